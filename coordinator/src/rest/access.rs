//! Who is calling, and what they may do.

use std::sync::Arc;

use axum::extract::{FromRequestParts, Request};
use axum::http::header;
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;
use ropewalk_api::{Problem, ProblemKind};

use crate::Shared;
use crate::catalog::Head;

/// The name under which the holder of the admin token makes ropes.
pub const ADMIN: &str = "admin";

/// A caller with the right token or with none. A wrong token is refused everywhere.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Admin,
    Anonymous,
}

impl Access {
    /// `rope` is `None` if it was deleted, which ends none of its sessions.
    pub fn may_play(self, rope: Option<&Head>) -> bool {
        self == Self::Admin || rope.is_some_and(|head| head.public)
    }

    /// One answer for what is private and for what doesn't exist, so that neither shows.
    pub fn not_found(self, thing: &str) -> Problem {
        ProblemKind::NotFound.because(match self {
            Self::Admin => format!("there is no {thing} with that id"),
            Self::Anonymous => {
                format!("there is no public {thing} with that id; a private one needs a token")
            }
        })
    }
}

impl FromRequestParts<Arc<Shared>> for Access {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self, Problem> {
        // Another scheme is meant for a proxy on the way.
        let token = parts.headers.get(header::AUTHORIZATION).and_then(|value| {
            let (scheme, token) = value.as_bytes().split_at_checked("Bearer ".len())?;
            scheme.eq_ignore_ascii_case(b"Bearer ").then_some(token.trim_ascii())
        });
        match token {
            None => Ok(Self::Anonymous),
            Some(token) if shared.identity.admin_token.matches(token) => Ok(Self::Admin),
            Some(_) => Err(ProblemKind::Unauthorized.because("the token is not one of this cluster's")),
        }
    }
}

pub async fn require_token(access: Access, request: Request, next: Next) -> Result<Response, Problem> {
    match access {
        Access::Admin => Ok(next.run(request).await),
        Access::Anonymous => {
            Err(ProblemKind::Unauthorized
                .because("this call needs a token; send Authorization: Bearer TOKEN"))
        }
    }
}
