//! What supervisors and Prometheus ask.

use std::collections::BTreeMap;

use axum::Json;
use axum::http::header;
use axum::response::IntoResponse;
use prometheus::TextEncoder;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_placement::replicas::Service;
use serde::Serialize;
use utoipa::ToSchema;

use super::State;
use crate::catalog::Trouble;
use crate::{Shared, metrics};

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
    let answered = shared.catalog.identity().await;
    if let Some(trouble) = shared.catalog.trouble().or(answered.err().map(|_| Trouble::Failing)) {
        return Err(ProblemKind::Unavailable.because(trouble));
    }
    let cluster = shared.nodes.view();
    if !cluster.disks().any(|(_, disk)| disk.is_readable()) {
        return Err(not_ready("no disk is working; `ropewalk status` says why"));
    }
    if !cluster.disks().any(|(_, disk)| disk.is_writable() && disk.room_bytes > 0) {
        return Err(not_ready("every disk is full, draining or read-only; add a disk"));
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
    let registries = [shared.registry.clone(), metrics::of_cluster(&shared).await];
    // The process's own figures come from files, one for each open descriptor.
    let encode = move || TextEncoder::new().encode_to_string(&registries.map(|it| it.gather()).concat());
    let text = tokio::task::spawn_blocking(encode).await;
    let text = text.map_err(|error| ProblemKind::Internal.because(error))?;
    let text = text.map_err(|error| ProblemKind::Internal.because(error))?;
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}

/// One process for Prometheus to scrape.
#[derive(Serialize, ToSchema)]
pub struct ScrapeTarget {
    /// Its `HOST:PORT`, alone.
    targets: Vec<String>,
    /// `cluster` and `__scheme__`; and those that it has of `__meta_ropewalk_coordinator`,
    /// `__meta_ropewalk_node` and `__meta_ropewalk_zone`.
    labels: BTreeMap<String, String>,
}

/// List every member for Prometheus's HTTP service discovery
///
/// A member is listed, alive or not, until it is removed. This needs no quorum, and is open to the same
/// callers as `/metrics`.
#[utoipa::path(get, path = "/metrics/targets", tag = "operation", security((), ("token" = [])),
    responses((status = 200, description = "The members", body = Vec<ScrapeTarget>)))]
pub async fn list_scrape_targets(shared: State) -> Result<Json<Vec<ScrapeTarget>>, Problem> {
    // After an error Prometheus keeps the list that it has, which is better than a part of it.
    let nodes = shared.catalog.read_local(|view| view.nodes()).await?;
    let mut members = BTreeMap::<String, Vec<(&str, String)>>::new();
    for member in shared.catalog.members().await {
        members.entry(member.url).or_default().push(("__meta_ropewalk_coordinator", member.id));
    }
    for node in nodes.into_iter().filter(|node| node.service != Service::Removed).map(|it| it.registration) {
        let labels = members.entry(node.url).or_default();
        labels.push(("__meta_ropewalk_node", node.id.to_string()));
        labels.extend(node.zone.map(|zone| ("__meta_ropewalk_zone", zone)));
    }
    let targets = members.into_iter().map(|(url, mut labels)| {
        let (scheme, address) = metrics::scheme_and_address(&url);
        labels.extend([("__scheme__", scheme.into()), ("cluster", shared.identity.cluster.to_string())]);
        let labels = labels.into_iter().map(|(name, value)| (name.into(), value)).collect();
        ScrapeTarget { targets: vec![address], labels }
    });
    Ok(Json(targets.collect()))
}
