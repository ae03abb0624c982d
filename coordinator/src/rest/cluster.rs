//! The cluster's state.

use axum::Json;
use ropewalk_api::internal::{DiskReport, NodeReport};
use ropewalk_api::{Cluster, CoordinatorStatus, DiskStatus, NodeStatus, Problem, Role};

use super::State;

/// Show the cluster's members and disks
#[utoipa::path(get, path = "/api/v1/cluster", tag = "operation",
    responses((status = 200, description = "The cluster", body = Cluster)))]
pub async fn get_cluster(shared: State) -> Result<Json<Cluster>, Problem> {
    let report = shared.node.report().await?;
    let working: Vec<_> =
        report.disks.iter().filter(|disk| disk.fault.is_none()).map(|disk| disk.id).collect();
    let counts = shared.catalog.read(move |view| {
        let reachable = working.into_iter().map(|disk| view.replicas_on(disk)).sum::<Result<u64, _>>()?;
        Ok((view.totals()?, reachable))
    });
    let (totals, reachable) = counts.await?;
    let url = shared.config.public_url.as_ref().unwrap_or(&shared.config.listen_url);
    let role = if shared.catalog.leading() { Role::Leader } else { Role::Follower };
    let id = format!("{:016x}", shared.catalog.member());
    Ok(Json(Cluster {
        id: shared.identity.cluster,
        release: env!("CARGO_PKG_VERSION").into(),
        coordinators: vec![CoordinatorStatus { id, url: url.clone(), role }],
        nodes: vec![node_status(report, url)],
        ropes: totals.ropes,
        // A strand has one replica.
        under_replicated: totals.replicas.saturating_sub(reachable),
    }))
}

fn node_status(node: NodeReport, url: &str) -> NodeStatus {
    NodeStatus {
        id: node.id,
        url: url.into(),
        sessions: node.sessions,
        memory_bytes: node.memory_bytes,
        memory_used_bytes: node.memory_used_bytes,
        network_bps: node.network_bps,
        network_booked_bps: node.network_booked_bps,
        disks: node.disks.into_iter().map(disk_status).collect(),
    }
}

fn disk_status(disk: DiskReport) -> DiskStatus {
    DiskStatus {
        id: disk.id,
        path: disk.path,
        device: disk.device,
        fault: disk.fault,
        capacity_bytes: disk.capacity_bytes,
        free_bytes: disk.free_bytes,
        headroom: disk.headroom,
        sessions: disk.sessions,
        transfer_bytes_per_s: disk.transfer_bytes_per_s,
        positioning_s: disk.positioning_s,
        queue_depth: disk.queue_depth,
    }
}
