//! One request to a webhook, signed as Standard Webhooks 1.0 has it.

use std::time::Duration;

use data_encoding::BASE64;
use hmac::{Hmac, Mac};
use jiff::Timestamp;
use ropewalk_api::http;
use ropewalk_api::sites::{Attempt, Event};
use sha2::Sha256;

use crate::catalog::events::Webhook;

const PATIENCE: Duration = Duration::from_secs(15);

pub struct Receiver {
    client: reqwest::Result<reqwest::Client>,
    url: String,
    key: Vec<u8>,
}

impl Receiver {
    pub fn new(webhook: &Webhook) -> Self {
        let key = webhook.secret.0.rsplit('_').next().and_then(|text| BASE64.decode(text.as_bytes()).ok());
        let client = http::outside_client_builder().timeout(PATIENCE).pool_max_idle_per_host(1).build();
        Self { client, url: webhook.url.clone(), key: key.unwrap_or_default() }
    }

    /// The answer's body is not read, so no receiver can fill the memory or the log.
    pub async fn send(&self, event: &Event) -> Attempt {
        let (body, at_s) =
            (serde_json::to_string(event).expect("an event is plain data"), Timestamp::now().as_second());
        let answer = async {
            let request = self.client.as_ref().map_err(http::cause)?.post(&self.url);
            let request = request
                .header("content-type", "application/json")
                .header("webhook-id", &event.id)
                .header("webhook-timestamp", at_s)
                .header("webhook-signature", signature(&self.key, &event.id, at_s, &body));
            request.body(body).send().await.map(|answer| answer.status()).map_err(|error| {
                match error.is_timeout() {
                    true => format!("no answer came within {} s", PATIENCE.as_secs()),
                    false => http::cause(&error.without_url()),
                }
            })
        };
        let (status, error) = match answer.await {
            Ok(status) if status.is_success() => (Some(status), None),
            Ok(status) if status.is_redirection() => {
                (Some(status), Some(format!("it answered {status}, and redirects are not followed")))
            }
            Ok(status) => (Some(status), Some(format!("it answered {status}"))),
            Err(cause) => (None, Some(cause.chars().take(200).collect())),
        };
        Attempt { at: Timestamp::now(), status: status.map(Into::into), error }
    }
}

fn signature(key: &[u8], id: &str, at_s: i64, body: &str) -> String {
    let signer = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    format!(
        "v1,{}",
        BASE64.encode(&signer.chain_update(format!("{id}.{at_s}.{body}")).finalize().into_bytes())
    )
}
