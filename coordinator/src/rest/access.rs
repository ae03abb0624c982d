//! Who is calling, and what they may do.

use std::sync::Arc;

use axum::extract::{FromRequestParts, Request};
use axum::http::header;
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::Response;
use ropewalk_api::{Problem, ProblemKind};

use ropewalk_api::access::{Grant, UserId};
use ropewalk_rope::RopeId;

use crate::Shared;
use crate::access::{Right, RopeAccess};
use crate::catalog::{Entry, Head, NewRope};

/// The name under which the holder of the admin token makes ropes.
const ADMIN: &str = "admin";

/// A caller with the right token or with none. A wrong token is refused everywhere.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Access {
    Admin,
    Anonymous,
}

impl Access {
    /// The caller, who must be known.
    pub fn user(&self) -> Result<UserId, Problem> {
        match self {
            Self::Admin => Ok(UserId(ADMIN.into())),
            Self::Anonymous => Err(ProblemKind::Unauthorized
                .because("this call needs a token; send Authorization: Bearer TOKEN")),
        }
    }

    /// The caller, who must be allowed to make ropes.
    pub fn editor(&self) -> Result<UserId, Problem> {
        self.user()
    }

    /// Whether the caller is `user` or an admin.
    pub fn stands_for(&self, user: &UserId) -> bool {
        self.user().is_ok_and(|own| own == *user)
    }

    pub fn may(&self, right: Right, rope: &Head) -> bool {
        *self == Self::Admin || (right == Right::Play && rope.public)
    }

    /// A rope on which the caller has `right`. One that the caller may not play does not exist.
    pub async fn rope(&self, shared: &Shared, id: RopeId, right: Right) -> Result<Entry, Problem> {
        if right == Right::Edit {
            self.user()?;
        }
        let rope = shared.catalog.read(move |view| view.rope(id)).await?;
        rope.filter(|rope| self.may(right, &rope.head)).ok_or_else(|| self.not_found("rope"))
    }

    /// A rope of the caller's own, who must be an editor.
    pub fn new_rope(&self, title: String, public: bool, summary: &str) -> Result<NewRope, Problem> {
        Ok(NewRope::new(ropewalk_api::random_id(), title, public, RopeAccess::of(self.editor()?), summary))
    }

    /// What a session that the caller opens rests on.
    pub fn grant(&self) -> Grant {
        Grant { user: self.user().ok() }
    }

    /// One answer for what is private and for what doesn't exist, so that neither shows.
    pub fn not_found(&self, thing: &str) -> Problem {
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
    access.user()?;
    Ok(next.run(request).await)
}
