//! Who may read `/metrics`.

use std::net::IpAddr;

use axum::extract::{FromRequestParts, Request};
use axum::middleware::Next;
use axum::response::Response;
use ropewalk_api::access::{MetricsAudience, Scope, UserRole};
use ropewalk_api::{Origin, Problem, ProblemKind};

use super::Access;
use crate::rest::State;

pub async fn guard_metrics(
    shared: State,
    origin: Origin,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    // Metrics are needed most when the catalog is in trouble.
    let settings = shared.catalog.read_local(|view| view.settings()).await.unwrap_or_default();
    let (mut parts, body) = request.into_parts();
    let is_open = match settings.metrics_open_to {
        MetricsAudience::Nobody => false,
        MetricsAudience::Private => is_private_caller(&origin),
        MetricsAudience::Anybody => true,
    };
    if !is_open {
        let access = Access::from_request_parts(&mut parts, &shared.0).await?;
        let caller = access.known()?;
        if caller.user.role != UserRole::Admin || !matches!(caller.token.scope, Scope::Metrics | Scope::Full)
        {
            let detail = "metrics need an admin's token whose scope is metrics or full";
            return Err(ProblemKind::Forbidden.because(detail));
        }
    }
    Ok(next.run(Request::from_parts(parts, body)).await)
}

/// Whether a request comes from a loopback, link-local or private address.
///
/// One through a proxy that the operator has not named does not: it may have come from anywhere.
pub fn is_private_caller(origin: &Origin) -> bool {
    match origin.address {
        _ if origin.relayed => false,
        IpAddr::V4(it) => it.is_loopback() || it.is_private() || it.is_link_local(),
        IpAddr::V6(it) => it.is_loopback() || it.is_unique_local() || it.is_unicast_link_local(),
    }
}
