//! The cluster as an operator sees it: what there is, what is wrong, and what is being done.
//!
//! All of it follows from the catalog and the nodes' reports, so every coordinator tells the same.

pub mod quorum;
pub mod risk;
mod sentences;
mod stripes;

use std::collections::BTreeMap;

use ropewalk_api::{DiskStatus, MayFail, NodeStatus, Replica, ReplicaState, Replicas};
use ropewalk_placement::repair::Condition;
use ropewalk_placement::repair::arrangement::Arrangement;
use ropewalk_placement::replicas::{Location, Service};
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

/// How many whole replicas the weakest of `layouts` is as good as now, and how many it should be.
pub fn worst_counts(cluster: &ClusterView, layouts: &[Arrangement]) -> (u32, u32) {
    let goal = cluster.goal();
    let counts = layouts.iter().map(|layout| layout.copy_counts(&cluster.map, goal));
    let (copies, wanted) = counts.min_by_key(|it| (it.0 >= it.1, it.0)).unwrap_or((0, goal.policy.replicas));
    (copies as u32, wanted as u32)
}

/// The replicas of a rope whose bundles have `layouts`. Its headroom is that of the tightest.
pub fn replicas(cluster: &ClusterView, load: &Load, layouts: &[Arrangement]) -> Replicas {
    let mut disks = BTreeMap::new();
    for (disk, condition) in layouts.iter().flat_map(Arrangement::conditions) {
        disks.entry(disk).and_modify(|worst| *worst = condition.max(*worst)).or_insert(condition);
    }
    let copies: Vec<_> = layouts.iter().map(Arrangement::copies).collect();
    let items = disks.into_iter().filter_map(|(disk, condition)| {
        let state = match condition {
            _ if !cluster.is_readable(disk) => ReplicaState::Absent,
            Condition::Whole => ReplicaState::Whole,
            Condition::Damaged => ReplicaState::Damaged,
            Condition::Copying => ReplicaState::Copying,
        };
        Some(Replica {
            disk,
            node: cluster.node_of(disk)?,
            state,
            partial: !copies.iter().all(|it| it.replicas.contains_key(&disk)),
        })
    });
    let rooms = layouts
        .iter()
        .map(|it| load.total_headroom(it.conditions().filter(|it| it.1 == Condition::Whole).map(|it| it.0)));
    let (headroom, bytes_per_s) = rooms.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
    Replicas {
        items: items.collect(),
        wanted: worst_counts(cluster, layouts).1,
        extra: layouts.iter().map(|layout| layout.whole.extra).max().unwrap_or(0).into(),
        headroom,
        headroom_bps: (8.0 * bytes_per_s) as u64,
    }
}

fn strands_where(cluster: &ClusterView, holds: impl Fn(&Arrangement) -> bool) -> u64 {
    cluster.roster.tallies.iter().filter(|tally| holds(&tally.layout)).map(|tally| tally.usage.strands).sum()
}

/// How many strands lack a replica or a shard now.
pub fn strands_short(cluster: &ClusterView) -> u64 {
    let goal = cluster.goal();
    strands_where(
        cluster,
        |layout| matches!(layout.copy_counts(&cluster.map, goal), (copies, wanted) if copies < wanted),
    )
}

/// How many can't be read from what is whole.
pub fn strands_unavailable(cluster: &ClusterView) -> u64 {
    strands_where(cluster, |layout| !layout.is_available(&cluster.map))
}

/// What may fail with all that is available now still so.
pub fn may_fail(cluster: &ClusterView) -> Option<MayFail> {
    fn least<Group: PartialEq>(cluster: &ClusterView, group: fn(&Location) -> Group) -> Option<u32> {
        let counts =
            cluster.roster.tallies.iter().map(|tally| tally.layout.failures_to_lose(&cluster.map, group));
        counts.filter_map(|count| count.checked_sub(1)).min().map(|count| count as u32)
    }
    let mut found = MayFail::default();
    (found.devices, found.nodes, found.zones) =
        (least(cluster, |at| at.device)?, least(cluster, |at| at.node)?, least(cluster, |at| at.zone)?);
    Some(found)
}
