//! The cluster's settings and its version.

use std::sync::Arc;

use axum::routing::{get, post};
use axum::{Json, Router};
use ropewalk_api::versions::ClusterVersion;
use ropewalk_api::{ClusterSettings, ClusterSettingsPatch, MinReplicas, Problem, ProblemKind, REPLICAS_MAX};
use utoipa::OpenApi;

use super::State;
use super::cluster::change;
use super::extract::JsonBody;
use super::idempotency::Retry;
use crate::Shared;
use crate::access::grants;
use crate::access::receipts::was_made;
use crate::catalog::access::text;
use crate::catalog::library::{self, LibrarySettings};
use crate::catalog::{Command, STRIPES, cluster};

#[derive(OpenApi)]
#[openapi(paths(get_settings, update_settings, get_cluster_version, upgrade_cluster))]
pub struct Description;

/// All of them need the admin's token.
pub fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/api/v1/cluster/settings", get(get_settings).patch(update_settings))
        .route("/api/v1/cluster/version", get(get_cluster_version))
        .route("/api/v1/cluster/upgrade", post(upgrade_cluster))
}

/// Show the cluster's settings
#[utoipa::path(get, path = "/api/v1/cluster/settings", tag = "operation",
    responses((status = 200, description = "The settings", body = ClusterSettings)))]
async fn get_settings(shared: State) -> Result<Json<ClusterSettings>, Problem> {
    shared.catalog.read(|view| view.cluster_settings()).await.map(Json)
}

/// Change the cluster's settings
#[utoipa::path(patch, path = "/api/v1/cluster/settings", tag = "operation", params(Retry), request_body = ClusterSettingsPatch,
    responses((status = 200, description = "All the settings", body = ClusterSettings),
        (status = 409, description = "A setting needs a higher cluster version, or min_replicas would exceed replicas, or parity needs more devices")))]
async fn update_settings(
    shared: State,
    retry: Retry,
    JsonBody(request): JsonBody<ClusterSettingsPatch>,
) -> Result<Json<ClusterSettings>, Problem> {
    let patch = request.base;
    if patch.replicas.is_some_and(|replicas| !(1..=REPLICAS_MAX).contains(&replicas)) {
        return Err(ProblemKind::BadRequest.because(format!("replicas must be from 1 to {REPLICAS_MAX}")));
    }
    text::check_settings(&patch)?;
    if patch.ticket_idle_s.is_some_and(|idle_s| idle_s < 4) {
        return Err(ProblemKind::BadRequest.because("ticket_idle_s must be at least 4"));
    }
    if request.viewing_keep_s == Some(0) {
        let remedy = "viewing_keep_s must be at least 1; to keep no records, turn viewing_records off";
        return Err(ProblemKind::BadRequest.because(remedy));
    }
    let sites = request.embed_sites.as_deref().unwrap_or_default();
    grants::check_sites(sites)
        .map_err(|why| ProblemKind::BadRequest.because(format!("embed_sites {why}")))?;
    let receipt = retry.receipt(&request);
    if was_made(&shared.catalog, receipt.as_ref()).await?.is_none() {
        check_replicas(shared.catalog.read(|view| view.cluster_settings()).await?, &request)?;
        check_parity(&shared, &request).await?;
    }
    let own = LibrarySettings {
        trash_keep_s: request.trash_keep_s,
        delete_to_trash: request.delete_to_trash,
        fallback_renditions: request.fallback_renditions,
        viewing_records: request.viewing_records,
        viewing_keep_s: request.viewing_keep_s,
        embed_sites: request.embed_sites,
        parity: request.parity,
        stripe_after_s: request.stripe_after_s,
    };
    let command = match request.min_replicas {
        min_replicas if own != LibrarySettings::default() => {
            library::Command::SetSettings { patch, min_replicas, own }.into()
        }
        Some(min_replicas) => cluster::Command::SetMinReplicas { patch, min_replicas }.into(),
        None => Command::UpdateSettings { patch },
    };
    change(&shared, command.once(receipt)).await?;
    shared.catalog.read_local(|view| view.cluster_settings()).await.map(Json)
}

async fn check_parity(shared: &Shared, request: &ClusterSettingsPatch) -> Result<(), Problem> {
    if request.parity.is_some() || request.stripe_after_s.is_some() {
        shared.catalog.require(STRIPES).await?;
    }
    let Some(code) = request.parity.and_then(|parity| parity.0) else { return Ok(()) };
    let (needed, devices) = (code.slots(), shared.nodes.survey().await?.device_count());
    if devices < needed {
        return Err(ProblemKind::Conflict.because(format!(
            "parity {code} needs {needed} disks on separate devices, and the cluster has {devices}; add disks, or \
             choose fewer units"
        )));
    }
    Ok(())
}

/// Two changes at once may still pass this. Then the minimum in force is `replicas`.
fn check_replicas(before: ClusterSettings, request: &ClusterSettingsPatch) -> Result<(), Problem> {
    let is_touched = request.base.replicas.is_some() || request.min_replicas.is_some();
    let replicas = request.base.replicas.unwrap_or(before.base.replicas);
    match request.min_replicas.unwrap_or(before.min_replicas) {
        MinReplicas::Count(count) if is_touched && count > replicas => Err(ProblemKind::Conflict.because(
            format!("min_replicas ({count}) can't be more than replicas ({replicas}); change both together"),
        )),
        _ => Ok(()),
    }
}

/// Show the active cluster version, and what each member supports
#[utoipa::path(get, path = "/api/v1/cluster/version", tag = "operation",
    responses((status = 200, description = "The version", body = ClusterVersion)))]
async fn get_cluster_version(shared: State) -> Result<Json<ClusterVersion>, Problem> {
    shared.catalog.catch_up().await?;
    Ok(Json(shared.versions.survey(&*shared.nodes.survey().await?).await))
}

/// Raise the cluster version to the newest
///
/// Afterwards no member can go back to a release that lacks it. The call is safe to repeat.
#[utoipa::path(post, path = "/api/v1/cluster/upgrade", tag = "operation",
    responses((status = 200, description = "The newest version is active", body = ClusterVersion),
        (status = 409, description = "A member does not support it, or does not answer")))]
async fn upgrade_cluster(shared: State) -> Result<Json<ClusterVersion>, Problem> {
    shared.versions.upgrade().await.map(Json)
}
