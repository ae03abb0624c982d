//! Adding, draining, scrubbing and removing disks, and draining and removing nodes.

use std::sync::Arc;

use axum::http::StatusCode;
use axum::routing::{delete, get, post};
use axum::{Json, Router};
use jiff::Timestamp;
use ropewalk_api::{
    DiskDetails, DiskDetailsPage, DiskStatus, NewDisk, NodeStatus, Problem, ProblemKind, RemovalOptions,
};
use ropewalk_placement::repair::Condition;
use ropewalk_placement::replicas::Service;
use ropewalk_rope::{DiskId, NodeId};

use super::State;
use super::cluster::{change, look};
use super::extract::{JsonBody, QueryString, Segment};
use super::idempotency::Retry;
use crate::access::receipts::was_made;
use crate::catalog::{Command, Rejection};
use crate::nodes::ClusterView;
use crate::{Shared, status};

pub fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/api/v1/cluster/disks", get(list_disks).post(add_disk))
        .route("/api/v1/cluster/disks/{id}", delete(remove_disk))
        .route("/api/v1/cluster/disks/{id}/drain", post(drain_disk).delete(end_disk_drain))
        .route("/api/v1/cluster/disks/{id}/scrub", post(scrub_disk))
        .route("/api/v1/cluster/nodes/{id}", delete(remove_node))
        .route("/api/v1/cluster/nodes/{id}/drain", post(drain_node).delete(end_node_drain))
}

/// List the disks
#[utoipa::path(get, path = "/api/v1/cluster/disks", tag = "operation",
    responses((status = 200, description = "All of them, in one page", body = DiskDetailsPage)))]
pub async fn list_disks(shared: State) -> Result<Json<DiskDetailsPage>, Problem> {
    let (cluster, _) = look(&shared).await;
    let disks = status::nodes(&cluster).into_iter().flat_map(|node| node.disks);
    let details = |disk: DiskStatus| {
        let condition = cluster.condition(disk.id);
        DiskDetails::new(disk, condition)
    };
    Ok(Json(disks.map(details).collect()))
}

/// Put a directory of a node in service as a disk
#[utoipa::path(post, path = "/api/v1/cluster/disks", tag = "operation", params(Retry), request_body = NewDisk,
    responses((status = 201, description = "The disk", body = DiskStatus), (status = 404, description = "No such node")))]
pub async fn add_disk(
    shared: State,
    retry: Retry,
    JsonBody(request): JsonBody<NewDisk>,
) -> Result<(StatusCode, Json<DiskStatus>), Problem> {
    let receipt = retry.receipt(&request);
    was_made(&shared.catalog, receipt.as_ref()).await?;
    let node = match (request.node, &status::nodes(&look(&shared).await.0)[..]) {
        (Some(node), _) => node,
        (None, [only]) => only.id,
        (None, _) => {
            return Err(ProblemKind::BadRequest.because("node must say which node has the directory"));
        }
    };
    let disk = shared.nodes.on_node(node, async |api| api.add_disk(request.path.clone()).await).await?;
    let cluster = shared.nodes.survey().await?;
    let path = cluster.disk_report(disk).map_or(request.path, |report| report.path.clone());
    let command = Command::RegisterDisk { disk, node, path, revive: true, at: Timestamp::now() };
    Ok((StatusCode::CREATED, change_disk(&shared, disk, command.once(receipt)).await?))
}

/// Move every replica off a disk
///
/// It answers at once. The drain is over when the disk has no `strands`.
#[utoipa::path(post, path = "/api/v1/cluster/disks/{id}/drain", tag = "operation", params(("id" = String, Path), Retry),
    responses((status = 200, description = "The disk", body = DiskStatus), (status = 404, description = "No such disk")))]
pub async fn drain_disk(shared: State, path: Segment, retry: Retry) -> Result<Json<DiskStatus>, Problem> {
    set_disk_service(&shared, path.id()?, Service::Draining, retry).await
}

/// Let a draining disk keep replicas again
#[utoipa::path(delete, path = "/api/v1/cluster/disks/{id}/drain", tag = "operation", params(("id" = String, Path), Retry),
    responses((status = 200, description = "The disk", body = DiskStatus), (status = 404, description = "No such disk")))]
pub async fn end_disk_drain(shared: State, path: Segment, retry: Retry) -> Result<Json<DiskStatus>, Problem> {
    set_disk_service(&shared, path.id()?, Service::Active, retry).await
}

/// Read all of a disk's replicas, and repair those that are damaged
///
/// It answers at once. The scrub is over when the disk is no longer `scrubbing`.
#[utoipa::path(post, path = "/api/v1/cluster/disks/{id}/scrub", tag = "operation", params(("id" = String, Path), Retry),
    responses((status = 200, description = "The disk", body = DiskStatus), (status = 404, description = "No such disk")))]
pub async fn scrub_disk(shared: State, path: Segment, retry: Retry) -> Result<Json<DiskStatus>, Problem> {
    let disk = path.id()?;
    change_disk(&shared, disk, Command::StartScrub { disk, at: Timestamp::now() }.once(retry.receipt(&())))
        .await
}

/// Remove a disk that is drained or dead
#[utoipa::path(delete, path = "/api/v1/cluster/disks/{id}", tag = "operation",
    params(("id" = String, Path), RemovalOptions, Retry),
    responses((status = 204, description = "Removed"), (status = 404, description = "No such disk"),
        (status = 409, description = "It is still needed")))]
pub async fn remove_disk(
    shared: State,
    path: Segment,
    QueryString(RemovalOptions { force }): QueryString<RemovalOptions>,
    retry: Retry,
) -> Result<StatusCode, Problem> {
    let (disk, receipt) = (path.id()?, retry.receipt(&()));
    if was_made(&shared.catalog, receipt.as_ref()).await?.is_none() {
        let (cluster, _) = look(&shared).await;
        let node = status::disk(&cluster, disk).ok_or(Rejection::NoDisk)?.node;
        if !force {
            check_removal(&shared, &cluster, vec![disk]).await?;
        }
        change(&shared, Command::SetDiskService { disk, service: Service::Removed, force }.once(receipt))
            .await?;
        // The cluster no longer uses the disk, whether or not its node lets go of it.
        if let Err(problem) = shared.nodes.on_node(node, async |api| api.remove_disk(disk).await).await {
            tracing::warn!(%disk, %problem, "the node keeps a removed disk open");
        }
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Move every replica off a node
#[utoipa::path(post, path = "/api/v1/cluster/nodes/{id}/drain", tag = "operation", params(("id" = String, Path), Retry),
    responses((status = 200, description = "The node", body = NodeStatus), (status = 404, description = "No such node")))]
pub async fn drain_node(shared: State, path: Segment, retry: Retry) -> Result<Json<NodeStatus>, Problem> {
    set_node_service(&shared, path.id()?, Service::Draining, retry).await
}

/// Let a draining node keep replicas again
#[utoipa::path(delete, path = "/api/v1/cluster/nodes/{id}/drain", tag = "operation", params(("id" = String, Path), Retry),
    responses((status = 200, description = "The node", body = NodeStatus), (status = 404, description = "No such node")))]
pub async fn end_node_drain(shared: State, path: Segment, retry: Retry) -> Result<Json<NodeStatus>, Problem> {
    set_node_service(&shared, path.id()?, Service::Active, retry).await
}

/// Remove a node that is drained or dead, for good
#[utoipa::path(delete, path = "/api/v1/cluster/nodes/{id}", tag = "operation",
    params(("id" = String, Path), RemovalOptions, Retry),
    responses((status = 204, description = "Removed"), (status = 404, description = "No such node"),
        (status = 409, description = "It is still needed")))]
pub async fn remove_node(
    shared: State,
    path: Segment,
    QueryString(RemovalOptions { force }): QueryString<RemovalOptions>,
    retry: Retry,
) -> Result<StatusCode, Problem> {
    let (node, receipt) = (path.id()?, retry.receipt(&()));
    if was_made(&shared.catalog, receipt.as_ref()).await?.is_none() {
        let (cluster, _) = look(&shared).await;
        let disks = status::node(&cluster, node).ok_or(Rejection::NoNode)?.disks;
        if !force {
            check_removal(&shared, &cluster, disks.iter().map(|disk| disk.id).collect()).await?;
        }
        change(&shared, Command::SetNodeService { node, service: Service::Removed, force }.once(receipt))
            .await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Refuses unless each of `disks` is empty, or is dead and has nothing that no working disk has.
async fn check_removal(
    shared: &Shared,
    cluster: &ClusterView,
    mut disks: Vec<DiskId>,
) -> Result<(), Problem> {
    let needed = cluster.roster.tallies.iter().any(|tally| {
        let has_whole = |(disk, condition)| disks.contains(&disk) && condition == Condition::Whole;
        tally.layout.conditions().any(has_whole) && !tally.layout.is_available(&cluster.map)
    });
    if needed {
        return Err(Rejection::LastReplica.into());
    }
    disks.retain(|&disk| cluster.is_readable(disk));
    for disk in disks {
        let strands = cluster.roster.disks[&disk].1.strands;
        if strands > 0 {
            let detail = format!(
                "disk {disk} still has {strands} strands; drain it first, and wait until it has none"
            );
            return Err(ProblemKind::Conflict.because(detail));
        }
        let garbage = shared.catalog.read(move |view| view.garbage(disk, None, 1000)).await?;
        if garbage.iter().any(|removal| removal.rests_until.is_none()) {
            let detail =
                format!("the last files on disk {disk} are still being played or removed; try again shortly");
            return Err(ProblemKind::Conflict.because(detail));
        }
    }
    Ok(())
}

async fn change_disk(shared: &Shared, disk: DiskId, command: Command) -> Result<Json<DiskStatus>, Problem> {
    let cluster = change(shared, command).await?;
    Ok(Json(status::disk(&cluster, disk).ok_or(Rejection::NoDisk)?))
}

async fn set_disk_service(
    shared: &Shared,
    disk: DiskId,
    service: Service,
    retry: Retry,
) -> Result<Json<DiskStatus>, Problem> {
    change_disk(
        shared,
        disk,
        Command::SetDiskService { disk, service, force: false }.once(retry.receipt(&())),
    )
    .await
}

async fn set_node_service(
    shared: &Shared,
    node: NodeId,
    service: Service,
    retry: Retry,
) -> Result<Json<NodeStatus>, Problem> {
    let cluster =
        change(shared, Command::SetNodeService { node, service, force: false }.once(retry.receipt(&())))
            .await?;
    Ok(Json(status::node(&cluster, node).ok_or(Rejection::NoNode)?))
}
