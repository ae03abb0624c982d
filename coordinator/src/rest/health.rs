//! What supervisors and Prometheus ask.

use axum::http::header;
use axum::response::IntoResponse;
use prometheus::{IntGauge, Registry, TextEncoder};
use ropewalk_api::{Problem, ProblemKind};

use super::State;
use crate::{Shared, register, status};

/// Set when they are asked for.
pub struct ReplicaMetrics {
    under_replicated: IntGauge,
    unavailable: IntGauge,
}

impl ReplicaMetrics {
    pub fn new(registry: &Registry) -> Self {
        let gauge = |name, help| register(registry, IntGauge::new(name, help));
        Self {
            under_replicated: gauge(
                "ropewalk_under_replicated_strands",
                "Strands with fewer working replicas than wanted",
            ),
            unavailable: gauge(
                "ropewalk_unavailable_strands",
                "Strands with no whole replica on a working disk",
            ),
        }
    }
}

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
    let picture = shared.fleet.picture();
    if !picture.disks().any(|(_, disk)| disk.is_readable()) {
        return Err(not_ready("no disk is working; `ropewalk status` says why"));
    }
    if !picture.disks().any(|(_, disk)| disk.is_writable() && disk.room_bytes > 0) {
        return Err(not_ready("every disk is full or draining; add a disk"));
    }
    if !shared.recovered.is_cancelled() {
        return Err(not_ready("unfinished uploads from before the last start are still being removed"));
    }
    Ok(())
}

/// Metrics in Prometheus's text format
///
/// The setting `metrics_open_to` says who needs no token: by default, callers at private addresses.
#[utoipa::path(get, path = "/metrics", tag = "operation", security((), ("token" = [])),
    responses((status = 200, description = "The metrics", body = String)))]
pub async fn get_metrics(shared: State) -> Result<impl IntoResponse, Problem> {
    let (picture, metrics) = (shared.fleet.picture(), &shared.replica_metrics);
    metrics
        .under_replicated
        .set(status::strands_below(&picture, picture.roster.settings.replicas.into()) as i64);
    metrics.unavailable.set(status::strands_below(&picture, 1) as i64);
    let registry = shared.registry.clone();
    // The process's own figures come from files, one for each open descriptor.
    let text =
        tokio::task::spawn_blocking(move || TextEncoder::new().encode_to_string(&registry.gather())).await;
    let text = text.map_err(|error| ProblemKind::Internal.because(error))?;
    let text = text.map_err(|error| ProblemKind::Internal.because(error))?;
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}
