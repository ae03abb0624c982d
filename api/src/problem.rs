//! Errors as RFC 9457 problem documents.

use std::fmt;

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// An error that names its cause and, where there is one, the remedy.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema, thiserror::Error)]
#[error("{detail}")]
pub struct Problem {
    /// A URI for the kind of problem, such as `urn:ropewalk:problem:not-found`. Programs match on it.
    #[serde(rename = "type")]
    pub kind: String,
    /// The kind of problem in words.
    pub title: String,
    /// The HTTP status.
    pub status: u16,
    /// What happened, and what to do about it.
    pub detail: String,
    /// For a refused session, what ran out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub resource: Option<Resource>,
    /// When to try again; also sent as `Retry-After`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry_after_s: Option<u32>,
}

/// What a session needs a share of.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Resource {
    /// The time of the disk that holds the title.
    DiskTime,
    /// The node's `--memory`.
    Memory,
    /// The node's network rate.
    Network,
    /// The node's table of sessions.
    Sessions,
    /// The room beyond what is kept for the viewers of a disk or node that fails.
    Reserve,
}

impl Resource {
    /// Its name on the wire and in metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::DiskTime => "disk_time",
            Self::Memory => "memory",
            Self::Network => "network",
            Self::Sessions => "sessions",
            Self::Reserve => "reserve",
        }
    }
}

macro_rules! kinds {
    ($($name:ident = $status:literal $slug:literal $title:literal,)*) => {
        /// The kinds of problem.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum ProblemKind {
            $(#[doc = $title] $name,)*
        }

        impl ProblemKind {
            fn parts(self) -> (u16, &'static str, &'static str) {
                match self {
                    $(Self::$name => ($status, concat!("urn:ropewalk:problem:", $slug), $title),)*
                }
            }
        }
    };
}

kinds! {
    BadRequest = 400 "bad-request" "The request is not valid",
    Unauthorized = 401 "unauthorized" "A valid token is needed",
    Forbidden = 403 "forbidden" "The caller may not do this",
    BadTicket = 403 "bad-ticket" "The ticket is not valid",
    NotFound = 404 "not-found" "There is no such thing",
    MethodNotAllowed = 405 "method-not-allowed" "The route does not take this method",
    Timeout = 408 "timeout" "The request stopped arriving",
    Conflict = 409 "conflict" "The request does not fit the current state",
    Gone = 410 "gone" "The session is over",
    PreconditionFailed = 412 "precondition-failed" "A precondition does not hold",
    TooLarge = 413 "too-large" "The request is too large",
    UnsupportedMedia = 415 "unsupported-media" "The file is not of a kind that can be stored",
    BadRange = 416 "bad-range" "The range cannot be satisfied",
    DamagedMedia = 422 "damaged-media" "The file is damaged or incomplete",
    EncryptedMedia = 422 "encrypted-media" "The file is encrypted",
    KeyReused = 422 "idempotency-key-reused" "The Idempotency-Key belongs to another request",
    TooManyRequests = 429 "too-many-requests" "The caller has reached a limit",
    Internal = 500 "internal" "The server failed",
    Refused = 503 "refused" "There is no room for another viewer",
    Unavailable = 503 "unavailable" "The server cannot do this now",
    Stranger = 503 "stranger" "The members do not accept each other",
    DiskFull = 507 "disk-full" "There is no space for the file",
}

impl ProblemKind {
    /// A problem of this kind.
    pub fn because(self, detail: impl fmt::Display) -> Problem {
        let (status, kind, title) = self.parts();
        Problem {
            kind: kind.into(),
            title: title.into(),
            status,
            detail: detail.to_string(),
            resource: None,
            retry_after_s: (status == 503).then_some(5),
        }
    }
}

impl Problem {
    /// A session refused for lack of `resource`.
    pub fn refused(resource: Resource, retry_after_s: u32, detail: impl fmt::Display) -> Self {
        Self {
            resource: Some(resource),
            retry_after_s: Some(retry_after_s),
            ..ProblemKind::Refused.because(detail)
        }
    }

    /// Whether it is of `kind`.
    pub fn is(&self, kind: ProblemKind) -> bool {
        self.kind == kind.parts().1
    }
}

/// Why a session was not opened. A viewer who was refused for lack of room has a place in the waiting line.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Refusal {
    /// The cause.
    #[serde(flatten)]
    pub problem: Problem,
    /// The viewer's place.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<Box<LinePlace>>,
}

/// A place in the waiting line.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct LinePlace {
    /// Give this as `line` in the query when asking again, to keep the place.
    pub token: String,
    /// Which place it is; the first is 1.
    pub place: u32,
    /// About how long the wait will be. Absent if nothing says when room will come.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wait_s: Option<u32>,
}

impl Refusal {
    /// `problem`, for a viewer who can come back with `token`.
    #[doc(hidden)]
    pub fn in_line(problem: Problem, token: String, place: u32, wait_s: Option<u32>) -> Self {
        Self { problem, line: Some(Box::new(LinePlace { token, place, wait_s })) }
    }
}

impl From<Problem> for Refusal {
    fn from(problem: Problem) -> Self {
        Self { problem, line: None }
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        self.problem.respond_with(&self)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        self.respond_with(&self)
    }
}

impl Problem {
    fn respond_with(&self, document: &impl Serialize) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let content_type = [(header::CONTENT_TYPE, "application/problem+json")];
        let mut response = (status, content_type, axum::Json(document)).into_response();
        if let Some(seconds) = self.retry_after_s {
            response.headers_mut().insert(header::RETRY_AFTER, seconds.into());
        }
        if status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, header::HeaderValue::from_static("Bearer"));
        }
        response
    }
}
