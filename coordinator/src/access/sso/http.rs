//! Requests to the identity provider, bounded in time and size.

use std::error::Error;
use std::io;
use std::time::Duration;

use futures_util::future::BoxFuture;
use openidconnect::{AsyncHttpClient, HttpRequest, HttpResponse};
use ropewalk_api::http;
use serde_json::{Map, Value};

const PATIENCE: Duration = Duration::from_secs(5);
const ANSWER_BYTES_MAX: usize = 1 << 20;

pub struct Http(reqwest::Result<reqwest::Client>);

impl Http {
    pub fn new() -> Self {
        // Sign-ins are far apart, and a kept connection that has died meanwhile would fail one.
        Self(http::outside_client_builder().timeout(PATIENCE).pool_max_idle_per_host(0).build())
    }

    pub async fn user_info(&self, url: &str, access_token: &str) -> io::Result<Map<String, Value>> {
        let request = axum::http::Request::get(url).header("authorization", format!("Bearer {access_token}"));
        let request =
            request.header("accept", "application/json").body(Vec::new()).map_err(io::Error::other)?;
        let answer = self.send(request).await?;
        if !answer.status().is_success() {
            return Err(io::Error::other(format!("it answered {}", answer.status())));
        }
        serde_json::from_slice(answer.body()).map_err(|_| io::Error::other("its answer is not plain JSON"))
    }

    async fn send(&self, request: HttpRequest) -> io::Result<HttpResponse> {
        let client = self.0.as_ref().map_err(failure)?;
        let request = request.try_into().map_err(|error| failure(&error))?;
        let mut answer = client.execute(request).await.map_err(|error| failure(&error))?;
        let mut whole = HttpResponse::default();
        (*whole.status_mut(), *whole.headers_mut()) = (answer.status(), answer.headers().clone());
        while let Some(piece) = answer.chunk().await.map_err(|error| failure(&error))? {
            if whole.body().len() + piece.len() > ANSWER_BYTES_MAX {
                return Err(io::Error::other(format!("its answer has more than {ANSWER_BYTES_MAX} bytes")));
            }
            whole.body_mut().extend(piece);
        }
        Ok(whole)
    }
}

impl<'c> AsyncHttpClient<'c> for Http {
    type Error = io::Error;
    type Future = BoxFuture<'c, io::Result<HttpResponse>>;

    fn call(&'c self, request: HttpRequest) -> Self::Future {
        Box::pin(self.send(request))
    }
}

fn failure(error: &reqwest::Error) -> io::Error {
    io::Error::other(match error.is_timeout() {
        true => format!("it did not answer within {} s", PATIENCE.as_secs()),
        false => http::cause(error),
    })
}

/// An error with those that led to it, since the library's own words are often just "Request failed".
pub fn causes(error: &(dyn Error + 'static)) -> String {
    let all = std::iter::successors(Some(error), |&error| error.source()).map(ToString::to_string);
    all.filter(|words| words != "Request failed").collect::<Vec<_>>().join(": ").chars().take(400).collect()
}
