//! Stripes in words: which lack shards, and what repair has in hand.

use std::collections::BTreeSet;

use bytesize::ByteSize;
use ropewalk_placement::repair::Condition;
use ropewalk_placement::repair::arrangement::Change;
use ropewalk_placement::repair::stripes::{self, Stripes};
use ropewalk_placement::replicas::{Presence, Service};
use ropewalk_rope::DiskId;

use crate::catalog::records::Tally;
use crate::nodes::ClusterView;

/// The share of its transfer rate at which a drive does background work, and the least of its time that that gets.
const EFFICIENCY: f64 = 0.75;
const HEADROOM_MIN: f64 = 0.02;

/// How long `disks` take to move `bytes` between them, in the time that their viewers leave now.
pub fn time_left(cluster: &ClusterView, disks: &[DiskId], bytes: u64) -> String {
    let reports = disks.iter().filter_map(|&disk| cluster.disk_report(disk)).filter(|it| it.fault.is_none());
    let rate: f64 =
        reports.map(|it| EFFICIENCY * it.transfer_bytes_per_s as f64 * it.headroom.max(HEADROOM_MIN)).sum();
    match bytes as f64 / rate {
        left_s if !left_s.is_finite() => "for an unknown time".into(),
        left_s if left_s < 100.0 => format!("about {:.0} s left", left_s.ceil()),
        left_s if left_s < 6000.0 => format!("about {:.0} min left", left_s / 60.0),
        left_s => format!("about {:.1} h left", left_s / 3600.0),
    }
}

fn striped(cluster: &ClusterView) -> impl Iterator<Item = (&Tally, &Stripes)> {
    cluster.roster.tallies.iter().filter_map(|tally| Some((tally, tally.layout.stripes.as_ref()?)))
}

/// What repair would do next for those of a tally.
fn next(cluster: &ClusterView, tally: &Tally) -> Vec<Change> {
    let size_bytes = tally.usage.bytes / tally.usage.strands.max(1);
    tally.layout.next_changes(&cluster.map, cluster.goal(), ([0; 16].into(), size_bytes), &[])
}

/// How many strands have stripes that lack shards and can still be read, and the sentences for all that is wrong.
pub fn problems(cluster: &ClusterView) -> (u64, Vec<String>) {
    let (map, goal, mut degraded, mut stuck) = (&cluster.map, cluster.goal(), 0, 0);
    for (tally, stripes) in striped(cluster).filter(|it| goal.keeps(it.1) && it.0.layout.is_available(map)) {
        let (copies, wanted) = tally.layout.copy_counts(map, goal);
        degraded += if stripes.is_complete && copies < wanted { tally.usage.strands } else { 0 };
        let lacks_disk = stripes.layouts().any(|slot| slot.kept(map).is_empty());
        stuck += if lacks_disk && next(cluster, tally).is_empty() { tally.usage.strands } else { 0 };
    }
    let sentences = [
        (degraded > 0).then(|| {
            format!(
                "{degraded} striped strands lack a shard or a copy, and play from the others; `ropewalk status --titles` \
                 names their titles"
            )
        }),
        (stuck > 0).then(|| {
            format!(
                "{stuck} striped strands need a disk for a shard, and every device that has room holds one already; add a \
                 disk, or choose fewer units with `ropewalk cluster set --parity`"
            )
        }),
    ];
    (degraded, sentences.into_iter().flatten().collect())
}

pub fn notices(cluster: &ClusterView) -> Option<String> {
    let code = cluster.roster.parity.0?;
    let is_calm = cluster.disks().all(|(_, disk)| disk.presence != Presence::Away);
    (is_calm && stripes::choose(&cluster.map, code, ([0; 16].into(), 0), [].iter()).is_none()).then(|| {
        format!(
            "nothing more is striped, since parity {code} needs {} working devices with room; add a disk",
            code.slots()
        )
    })
}

/// A sentence for each kind of work on stripes.
pub fn repairs(cluster: &ClusterView) -> Vec<String> {
    let (map, goal) = (&cluster.map, cluster.goal());
    let (mut lacking_bytes, mut targets, mut leaving_bytes) = (0, BTreeSet::new(), 0);
    for (tally, stripes) in striped(cluster).filter(|it| it.0.layout.is_available(map)) {
        if !goal.keeps(stripes) {
            leaving_bytes += tally.usage.bytes;
        } else if stripes.is_complete {
            // A shard that only moves off a draining disk is counted with the drain.
            let is_there = |disk: &DiskId| map.disks[disk].service == Service::Draining;
            let lacks = stripes.layouts().filter(|it| {
                it.kept(map).is_empty() && !it.readable(map, Condition::Whole).iter().any(is_there)
            });
            let (count, changes) = (lacks.count() as u64, next(cluster, tally));
            if count > 0 && !changes.is_empty() {
                lacking_bytes += count * tally.usage.bytes / stripes.code.data() as u64;
                targets.extend(changes.into_iter().filter_map(Change::target));
            }
        }
    }
    let all: Vec<_> = cluster.disks().map(|(id, _)| id).collect();
    let mut repairs = Vec::new();
    if lacking_bytes > 0 {
        // Each byte is written once, from as many reads as the code has data.
        let (data, targets) = (goal.parity.map_or(1, |code| code.data()), Vec::from_iter(targets));
        let left = match targets.len() * (data + 1) < all.len() {
            true => time_left(cluster, &targets, lacking_bytes),
            false => time_left(cluster, &all, lacking_bytes * (data as u64 + 1)),
        };
        repairs.push(format!("rebuilding {} of shards, {left}", ByteSize(lacking_bytes)));
    }
    if leaving_bytes > 0 {
        let left = time_left(cluster, &all, leaving_bytes * 2 * goal.policy.replicas as u64);
        repairs.push(format!("turning {} of stripes back into replicas, {left}", ByteSize(leaving_bytes)));
    }
    let begun = striped(cluster).any(|it| goal.keeps(it.1) && !it.1.is_complete);
    if let Some(code) = goal.parity.filter(|_| begun) {
        let waiting = cluster
            .roster
            .tallies
            .iter()
            .filter(|it| it.layout.stripes.as_ref().is_none_or(|it| !it.is_complete));
        let bytes: u64 = waiting.map(|tally| tally.usage.bytes).sum();
        // Each unit of parity reads its stripe once more, and all that is written is read back.
        let moved_bytes =
            bytes * (1 + code.parity() as u64) + 2 * bytes * code.slots() as u64 / code.data() as u64;
        let left = time_left(cluster, &all, moved_bytes);
        repairs.push(format!(
            "striping as {code}: {} is still in replicas, {left} once all of it is old enough",
            ByteSize(bytes)
        ));
    }
    repairs
}
