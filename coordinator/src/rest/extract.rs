//! Extractors that are bounded, and whose failures are problem documents.

use std::str::FromStr;

use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::request::Parts;
use futures_util::TryStreamExt;
use ropewalk_api::{JsonLimits, Problem, ProblemKind};
use ropewalk_rope::IdError;
use serde::de::DeserializeOwned;

/// A JSON body, whatever its `Content-Type` says, so that a plain `curl -d` works.
pub struct JsonBody<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for JsonBody<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let JsonLimits { bytes_max, patience } = request.extensions().get().copied().unwrap_or_default();
        let chunks = request.into_body().into_data_stream();
        let chunks = chunks.map_err(|_| ProblemKind::BadRequest.because("the body broke off before its end"));
        let whole = chunks.try_fold(Vec::new(), |mut bytes, chunk| async move {
            if bytes.len() + chunk.len() > bytes_max {
                return Err(
                    ProblemKind::TooLarge.because(format!("a JSON body has at most {bytes_max} bytes"))
                );
            }
            bytes.extend_from_slice(&chunk);
            Ok(bytes)
        });
        let bytes = tokio::time::timeout(patience, whole).await;
        let bytes = bytes.map_err(|_| ProblemKind::Timeout.because("the body did not arrive in time"))??;
        // serde would take an array for a struct's fields in their order.
        if bytes.trim_ascii_start().starts_with(b"[") {
            return Err(ProblemKind::BadRequest.because("the JSON body is not valid: it must be an object"));
        }
        let parsed = axum::Json::from_bytes(&bytes).map_err(|error| invalid("JSON body", &error))?;
        Ok(Self(parsed.0))
    }
}

/// The query string.
pub struct QueryString<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for QueryString<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        parse_query(parts.uri.query().unwrap_or_default()).map(Self)
    }
}

pub fn parse_query<T: DeserializeOwned>(query: &str) -> Result<T, Problem> {
    let uri = format!("/?{query}").parse().map_err(|error| invalid("query", &error))?;
    Ok(axum::extract::Query::try_from_uri(&uri).map_err(|error| invalid("query", &error))?.0)
}

/// A rejection's source names the field.
fn invalid(part: &str, rejection: &dyn std::error::Error) -> Problem {
    let cause = rejection.source().unwrap_or(rejection);
    ProblemKind::BadRequest.because(format_args!("the {part} is not valid: {cause}"))
}

/// A route's one parameter, as text.
pub struct Segment(pub String);

impl<S: Send + Sync> FromRequestParts<S> for Segment {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let text = Path::from_request_parts(parts, state).await;
        text.map(|Path(text)| Self(text))
            .map_err(|_| ProblemKind::NotFound.because("the path is not valid text"))
    }
}

impl Segment {
    /// Ids are opaque, so text that can't be one is simply not found.
    pub fn id<Id: FromStr<Err = IdError>>(&self) -> Result<Id, Problem> {
        self.0.parse().map_err(|error| ProblemKind::NotFound.because(error))
    }
}
