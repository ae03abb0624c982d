//! The cluster as an operator sees it: what there is, what is wrong, and what is being done.
//!
//! All of it follows from the catalog and the nodes' reports, so every coordinator tells the same.

use std::collections::BTreeMap;

use bytesize::ByteSize;
use ropewalk_api::{DiskStatus, NodeStatus, Replica, ReplicaState, Replicas};
use ropewalk_placement::repair::{Condition, Layout, next_steps};
use ropewalk_placement::replicas::{Presence, Service};
use ropewalk_placement::reserve::Load;
use ropewalk_rope::{DiskId, NodeId};

use crate::catalog::records::Usage;
use crate::nodes::ClusterView;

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

/// A sentence for each thing that is wrong, the gravest first.
pub fn problems(cluster: &ClusterView) -> Vec<String> {
    let (settings, mut problems) = (&cluster.roster.settings, Vec::new());
    let unavailable = strands_below(cluster, 1);
    if unavailable > 0 {
        problems.push(format!(
            "{unavailable} strands have no whole replica on a working disk; bring their disks back"
        ));
    }
    for node in nodes(cluster) {
        if let Some(fault) = &node.fault {
            let waiting =
                node.disks.iter().any(|disk| cluster.map.disks[&disk.id].presence == Presence::Away);
            let remedy = match waiting {
                true => format!("its replicas are replaced after {} s of absence", settings.repair_grace_s),
                false => format!("start it, or run `ropewalk cluster remove {}`", node.id),
            };
            problems.push(format!("node {} is absent ({fault}); {remedy}", node.id));
            continue;
        }
        for DiskStatus { id, path, fault, unknown_files, .. } in &node.disks {
            if let Some(fault) = fault {
                problems.push(format!(
                    "disk {id} is out of service ({fault}); mend it, or run `ropewalk disk remove {id}`"
                ));
            } else if cluster.map.disks[id].room_bytes == 0 {
                problems.push(format!("disk {id} ({path}) is full"));
            }
            if *unknown_files > 0 {
                problems.push(format!(
                    "disk {id} ({path}) has {unknown_files} strand files that the catalog does not know; they are left alone"
                ));
            }
        }
    }
    let short = strands_below(cluster, settings.replicas.into()) - unavailable;
    if short > 0 {
        problems.push(format!(
            "{short} strands have fewer than the {} replicas that are wanted",
            settings.replicas
        ));
    }
    let stuck = stuck_strands(cluster);
    if stuck > 0 {
        problems.push(format!(
            "{stuck} strands need another replica and no disk can take it; add a disk, or lower --replicas with \
             `ropewalk cluster set`"
        ));
    }
    problems
}

/// The strands that repair would copy if it had a disk to copy them to.
fn stuck_strands(cluster: &ClusterView) -> u64 {
    let stuck = cluster.roster.tallies.iter().filter(|tally| {
        let (map, policy, layout) = (&cluster.map, cluster.policy(), &tally.layout);
        let size_bytes = tally.usage.bytes / tally.usage.strands.max(1);
        layout.kept(map).len() < policy.replicas
            && !layout.readable(map, Condition::Whole).is_empty()
            && next_steps(map, policy, layout, ([0; 16].into(), size_bytes), &[]).is_empty()
    });
    stuck.map(|tally| tally.usage.strands).sum()
}

/// A sentence for each thing that repair has in hand.
pub fn repairs(cluster: &ClusterView) -> Vec<String> {
    let mut unfinished = BTreeMap::<(DiskId, Condition), Usage>::new();
    for tally in cluster.roster.tallies.iter() {
        for (&disk, &condition) in
            tally.layout.replicas.iter().filter(|replica| *replica.1 != Condition::Whole)
        {
            let sum = unfinished.entry((disk, condition)).or_default();
            (sum.strands, sum.bytes) = (sum.strands + tally.usage.strands, sum.bytes + tally.usage.bytes);
        }
    }
    let amount = |usage: &Usage| format!("{} strands ({})", usage.strands, ByteSize(usage.bytes));
    let mut repairs = Vec::new();
    for (id, place) in cluster.disks() {
        let (record, usage) = &cluster.roster.disks[&id];
        let name = format!("disk {id} ({})", record.path);
        if place.service == Service::Draining {
            repairs.push(match usage.strands {
                0 => format!("{name} is drained, and can be removed"),
                _ => format!("draining {name}: {} to go", amount(usage)),
            });
        }
        if !place.is_readable() {
            continue;
        }
        repairs.extend(
            unfinished.get(&(id, Condition::Copying)).map(|it| format!("copying {} to {name}", amount(it))),
        );
        repairs.extend(
            unfinished.get(&(id, Condition::Damaged)).map(|it| format!("mending {} on {name}", amount(it))),
        );
        // Ids are random, so how far one is among all says how far the scrub is.
        let percent = |after: ropewalk_rope::UploadId| u32::from(after.to_bytes()[0]) * 100 / 256;
        repairs.extend(
            record.scrub.map(|scrub| format!("scrubbing {name}: {}% done", scrub.after.map_or(0, percent))),
        );
    }
    repairs
}
