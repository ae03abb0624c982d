//! What supervisors and Prometheus ask.

use axum::http::header;
use axum::response::IntoResponse;
use prometheus::TextEncoder;
use ropewalk_api::{Problem, ProblemKind};

use super::State;
use crate::Shared;

/// Whether the process is running
#[utoipa::path(get, path = "/healthz", tag = "operation", security(),
    responses((status = 200, description = "It is", body = String)))]
pub async fn get_health() -> &'static str {
    "ok\n"
}

/// Whether the server can take an upload and admit a viewer
#[utoipa::path(get, path = "/readyz", tag = "operation", security(),
    responses((status = 200, description = "It can", body = String), (status = 503, description = "Why it can't")))]
pub async fn get_readiness(shared: State) -> Result<&'static str, Problem> {
    readiness(&shared).await.map(|()| "ready\n")
}

/// Anyone may ask, so the answer names no path.
pub async fn readiness(shared: &Shared) -> Result<(), Problem> {
    let not_ready = |why: &str| ProblemKind::Unavailable.because(why);
    shared
        .catalog
        .identity()
        .await
        .map_err(|_| not_ready("the catalog is out of service; the log says why"))?;
    let disks = shared.node.report().await?.disks;
    if disks.iter().all(|disk| disk.fault.is_some()) {
        return Err(not_ready("no disk is working; `ropewalk status` says why"));
    }
    if !shared.collector.has_recovered(&disks) {
        return Err(not_ready("unfinished uploads from before the last start are still being removed"));
    }
    Ok(())
}

/// Metrics in Prometheus's text format
#[utoipa::path(get, path = "/metrics", tag = "operation", security(),
    responses((status = 200, description = "The metrics", body = String)))]
pub async fn get_metrics(shared: State) -> Result<impl IntoResponse, Problem> {
    let registry = shared.registry.clone();
    // The process's own figures come from files, one for each open descriptor.
    let text =
        tokio::task::spawn_blocking(move || TextEncoder::new().encode_to_string(&registry.gather())).await;
    let text = text.map_err(|error| ProblemKind::Internal.because(error))?;
    let text = text.map_err(|error| ProblemKind::Internal.because(error))?;
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}
