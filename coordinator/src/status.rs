//! The cluster as an operator sees it: what there is, what is wrong, and what is being done.
//!
//! All of it follows from the catalog and the nodes' reports, so every coordinator tells the same.

pub mod quorum;
pub mod risk;
mod sentences;

use std::collections::BTreeMap;

use ropewalk_api::{DiskStatus, NodeStatus, Replica, ReplicaState, Replicas};
use ropewalk_placement::repair::{Condition, Layout};
use ropewalk_placement::replicas::Service;
use ropewalk_placement::reserve::Load;
use ropewalk_rope::{DiskId, NodeId};

use crate::nodes::ClusterView;
pub use sentences::{notices, problems, repairs};

pub fn nodes(cluster: &ClusterView) -> Vec<NodeStatus> {
    cluster.roster.nodes.keys().filter_map(|&id| node(cluster, id)).collect()
}

pub fn node(cluster: &ClusterView, id: NodeId) -> Option<NodeStatus> {
    let record = cluster.roster.nodes.get(&id).filter(|node| node.service != Service::Removed)?;
    let (known, report) = (&record.registration, cluster.node_report(id));
    let own = cluster.disks().filter(|(_, disk)| disk.location.node == id);
    let mut disks: Vec<_> = own.filter_map(|(id, _)| disk(cluster, id)).collect();
    disks.sort_by(|a, b| a.path.cmp(&b.path));
    Some(NodeStatus {
        id,
        url: known.public_url.as_ref().unwrap_or(&known.url).clone(),
        zone: known.zone.clone(),
        fault: cluster
            .heard
            .get(&id)
            .map_or(Some("it has not answered yet".into()), |it| it.report.clone().err()),
        draining: record.service == Service::Draining,
        sessions: report.map_or(0, |it| it.sessions),
        memory_bytes: report.map_or(0, |it| it.memory_bytes),
        memory_used_bytes: report.map_or(0, |it| it.memory_used_bytes),
        network_bps: report.and_then(|it| it.network_bps),
        network_booked_bps: report.map_or(0, |it| it.network_booked_bps),
        disks,
    })
}

pub fn disk(cluster: &ClusterView, id: DiskId) -> Option<DiskStatus> {
    let place = cluster.map.disks.get(&id).filter(|disk| disk.service != Service::Removed)?;
    let ((record, usage), report) = (cluster.roster.disks.get(&id)?, cluster.disk_report(id));
    Some(DiskStatus {
        id,
        node: record.node,
        path: record.path.clone(),
        device: report.map(|it| it.device.clone()).unwrap_or_default(),
        fault: cluster.fault(id),
        draining: place.service == Service::Draining,
        strands: usage.strands,
        stored_bytes: usage.bytes,
        unknown_files: record.unknown_files,
        scrubbing: record.scrub.is_some(),
        scrubbed_at: record.scrubbed_at,
        capacity_bytes: report.map_or(0, |it| it.capacity_bytes),
        free_bytes: report.map_or(0, |it| it.free_bytes),
        headroom: report.map_or(0.0, |it| it.headroom),
        sessions: report.map_or(0, |it| it.sessions),
        transfer_bytes_per_s: report.map_or(0, |it| it.transfer_bytes_per_s),
        positioning_s: report.map_or(0.0, |it| it.positioning_s),
        queue_depth: report.map_or(0, |it| it.queue_depth),
    })
}

/// How many whole replicas can be read now, and how many there should be.
pub fn replica_counts(cluster: &ClusterView, layout: &Layout) -> (u32, u32) {
    (layout.readable(&cluster.map, Condition::Whole).len() as u32, cluster.roster.settings.replicas.into())
}

/// The replicas of a rope whose bundles have `layouts`. Its headroom is that of the tightest.
pub fn replicas(cluster: &ClusterView, load: &Load, layouts: &[Layout]) -> Replicas {
    let mut disks = BTreeMap::new();
    for (&disk, &condition) in layouts.iter().flat_map(|layout| &layout.replicas) {
        let (worst, count) = disks.entry(disk).or_insert((condition, 0));
        (*worst, *count) = (condition.max(*worst), *count + 1);
    }
    let items = disks.into_iter().filter_map(|(disk, (condition, count))| {
        let state = match condition {
            _ if !cluster.is_readable(disk) => ReplicaState::Absent,
            Condition::Whole => ReplicaState::Whole,
            Condition::Damaged => ReplicaState::Damaged,
            Condition::Copying => ReplicaState::Copying,
        };
        Some(Replica { disk, node: cluster.node_of(disk)?, state, partial: count < layouts.len() })
    });
    let rooms = layouts.iter().map(|it| load.total_headroom(it.readable(&cluster.map, Condition::Whole)));
    let (headroom, bytes_per_s) = rooms.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
    Replicas {
        items: items.collect(),
        wanted: cluster.roster.settings.replicas.into(),
        extra: layouts.iter().map(|layout| layout.extra).max().unwrap_or(0).into(),
        headroom,
        headroom_bps: (8.0 * bytes_per_s) as u64,
    }
}

/// How many strands have fewer than `replicas` whole replicas that can be read now.
pub fn strands_below(cluster: &ClusterView, replicas: u32) -> u64 {
    let short =
        cluster.roster.tallies.iter().filter(|tally| replica_counts(cluster, &tally.layout).0 < replicas);
    short.map(|tally| tally.usage.strands).sum()
}
