//! The cluster's storage in words: what is wrong, what is worth knowing, and what repair has in hand.

use std::collections::{BTreeMap, BTreeSet};

use bytesize::ByteSize;
use ropewalk_api::DiskStatus;
use ropewalk_placement::repair::Condition;
use ropewalk_placement::replicas::{Presence, Service};
use ropewalk_rope::DiskId;

use super::risk::Count;
use super::stripes::{self, time_left};
use super::{nodes, strands_short, strands_unavailable};
use crate::catalog::records::Usage;
use crate::nodes::ClusterView;

/// A sentence for each thing that is wrong, the gravest first. `titles` is how many are lost and how
/// many damaged, if the catalog could be read.
pub fn problems(cluster: &ClusterView, titles: Option<[Count; 2]>) -> Vec<String> {
    let (settings, mut problems) = (&cluster.roster.settings, Vec::new());
    let unavailable = strands_unavailable(cluster);
    problems.extend((unavailable > 0).then(|| without_source(unavailable, titles)));
    for node in nodes(cluster) {
        if let Some(fault) = &node.fault {
            let waiting =
                node.disks.iter().find(|disk| cluster.map.disks[&disk.id].presence == Presence::Away);
            let remedy = match waiting.map(|disk| cluster.grace_left(disk.id).as_secs()) {
                Some(left_s) => format!(
                    "its replicas are replaced after {} s of absence, which is in {}:{:02}",
                    settings.repair_grace_s,
                    left_s / 60,
                    left_s % 60
                ),
                None => format!("start it, or run `ropewalk cluster remove {}`", node.id),
            };
            problems.push(format!("node {} is absent ({fault}); {remedy}", node.id));
            continue;
        }
        for DiskStatus { id, path, fault, unknown_files, .. } in &node.disks {
            if let Some(fault) = fault {
                problems.push(format!(
                    "disk {id} is out of service ({fault}); mend it, or run `ropewalk disk remove {id}`"
                ));
            } else if let Some(cause) = cluster.write_fault(*id) {
                problems.push(format!(
                    "disk {id} ({path}) can't be written ({cause}), so it only serves reads; mend it, or run \
                     `ropewalk disk drain {id}`"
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
    // A lone disk has a notice instead.
    if cluster.disks().count() == 1 {
        return problems;
    }
    let stuck = stuck_strands(cluster);
    let (degraded, sentences) = stripes::problems(cluster);
    problems.extend(sentences);
    let short = strands_short(cluster).saturating_sub(unavailable + stuck + degraded);
    if short > 0 {
        problems.push(format!(
            "{short} strands have fewer than the {} replicas that are wanted; `ropewalk status --titles` names \
             their titles",
            settings.replicas
        ));
    }
    if stuck > 0 {
        problems.push(format!(
            "{stuck} strands need another replica and no disk can take it; add a disk, or lower --replicas with \
             `ropewalk cluster set`"
        ));
    }
    problems
}

fn without_source(strands: u64, titles: Option<[Count; 2]>) -> String {
    let strands = format!("{strands} strands have no whole replica on a working disk");
    let Some(counts) = titles else { return format!("{strands}; bring their disks back") };
    let words = |(count, state): (Count, &str)| match count {
        Count { titles: 0, or_more: false } => None,
        Count { titles: 1, or_more: false } => Some(format!("1 title is {state}")),
        Count { titles, or_more: false } => Some(format!("{titles} titles are {state}")),
        Count { titles, or_more: true } => Some(format!("{titles} or more titles are {state}")),
    };
    let titles: Vec<_> = counts.into_iter().zip(["lost", "damaged"]).filter_map(words).collect();
    if titles.is_empty() {
        return format!("{strands}; only old versions of titles use them, until those expire");
    }
    format!(
        "{}: {strands}, so repair has no source; bring their disks back, or upload the same files again \
         (`ropewalk status --titles` names them)",
        titles.join(" and ")
    )
}

/// A sentence for each thing that is worth knowing, and is no fault.
pub fn notices(cluster: &ClusterView) -> Vec<String> {
    let unmeasured = cluster.conditions().filter_map(|(id, condition)| {
        Some(format!(
            "disk {id} ({}): {}",
            cluster.roster.disks.get(&id)?.0.path,
            condition.measurement_warning?
        ))
    });
    let unconverting = cluster.roster.nodes.keys().filter_map(|id| {
        let cause = cluster.heard.get(id)?.ffmpeg_fault.as_ref()?;
        Some(format!("node {id} converts nothing, since its ffmpeg can't be used ({cause}); install ffmpeg 5.1 or later"))
    });
    lone_device(cluster)
        .into_iter()
        .chain(stripes::notices(cluster))
        .chain(unmeasured)
        .chain(unconverting)
        .collect()
}

fn lone_device(cluster: &ClusterView) -> Option<String> {
    let devices: BTreeSet<_> = cluster.disks().map(|(_, disk)| disk.location.device).collect();
    let notice = match cluster.disks().count() {
        _ if devices.len() != 1 || cluster.roster.settings.replicas == 1 => return None,
        1 => {
            "there is one disk, so titles have no second copy; add a disk with `ropewalk disk add`, and they \
             are copied to it"
        }
        _ => "all disks are on one device, so a title's copies would fail together; add a disk on another",
    };
    Some(notice.into())
}

/// The strands that repair would copy if it had a disk to copy them to.
fn stuck_strands(cluster: &ClusterView) -> u64 {
    let stuck = cluster.roster.tallies.iter().filter(|tally| {
        let (map, goal, layout) = (&cluster.map, cluster.goal(), &tally.layout);
        let size_bytes = tally.usage.bytes / tally.usage.strands.max(1);
        layout.whole.kept(map).len() < layout.replicas_wanted(goal)
            && layout.is_available(map)
            && layout.next_changes(map, goal, ([0; 16].into(), size_bytes), &[]).is_empty()
    });
    stuck.map(|tally| tally.usage.strands).sum()
}

/// A sentence for each thing that repair has in hand. What has no whole replica is among the problems.
pub fn repairs(cluster: &ClusterView) -> Vec<String> {
    let mut unfinished = BTreeMap::<(DiskId, Condition), Usage>::new();
    let mut sourceless = BTreeMap::<DiskId, u64>::new();
    for tally in cluster.roster.tallies.iter() {
        let has_source = tally.layout.is_available(&cluster.map);
        for (disk, condition) in tally.layout.conditions() {
            if !has_source {
                *sourceless.entry(disk).or_default() += tally.usage.strands;
            } else if condition != Condition::Whole
                && tally.layout.whole.replicas.get(&disk) == Some(&condition)
            {
                let sum = unfinished.entry((disk, condition)).or_default();
                (sum.strands, sum.bytes) = (sum.strands + tally.usage.strands, sum.bytes + tally.usage.bytes);
            }
        }
    }
    let amount = |usage: &Usage| format!("{} strands ({})", usage.strands, ByteSize(usage.bytes));
    let mut repairs = stripes::repairs(cluster);
    for (id, place) in cluster.disks() {
        let (record, usage) = &cluster.roster.disks[&id];
        let name = format!("disk {id} ({})", record.path);
        if place.service == Service::Draining {
            repairs.push(match (usage.strands, sourceless.get(&id)) {
                (0, _) => format!("{name} is drained, and can be removed"),
                (_, None) => format!(
                    "draining {name}: {} to go, {}",
                    amount(usage),
                    time_left(cluster, &[id], usage.bytes)
                ),
                (_, Some(stuck)) => {
                    format!("{name} cannot finish draining: {stuck} of its strands have no whole replica")
                }
            });
        }
        for (condition, doing, at) in
            [(Condition::Copying, "copying", "to"), (Condition::Damaged, "mending", "on")]
        {
            let work = unfinished.get(&(id, condition)).filter(|_| cluster.takes_writes(id));
            repairs.extend(work.map(|it| format!("{doing} {} {at} {name}", amount(it))));
        }
        // Ids are random, so how far one is among all says how far the scrub is.
        let percent = |after: ropewalk_rope::UploadId| u32::from(after.to_bytes()[0]) * 100 / 256;
        let scrub = record.scrub.filter(|_| place.is_readable());
        repairs.extend(scrub.map(|it| it.after.map_or(0, percent)).map(|done| {
            let left = time_left(cluster, &[id], usage.bytes / 100 * u64::from(100 - done));
            format!("scrubbing {name}: {done}% done, {left}")
        }));
    }
    repairs
}
