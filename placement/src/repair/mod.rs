//! What to do next about a bundle: the strands of one upload, which are copied and moved together.
//!
//! Each step changes one replica, and follows from the catalog and the map alone. So whoever leads
//! can take up where another left off. A move is a new replica, and then the drop of a surplus one.

#[doc(hidden)]
pub mod arrangement;
mod planner;
#[doc(hidden)]
pub mod stripes;

use ropewalk_rope::{DiskId, UploadId};
use serde::{Deserialize, Serialize};

use crate::replicas::{Disk, Map, Presence, Service};
#[doc(hidden)]
pub use planner::{Arrangements, Task};
pub use planner::{Job, Planner, Shelf};

/// A replica moves for balance only to a disk that is less full than this share of its own.
const IMBALANCE: f64 = 0.75;

/// What the catalog knows of a replica.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    /// It was durable and right when last looked at.
    Whole,
    /// Some of it is wrong or missing.
    Damaged,
    /// It is named, and may be there in part.
    Copying,
}

/// Where a bundle lies. Many bundles share a layout, so the planner surveys layouts.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Layout {
    /// Its replicas.
    pub replicas: std::collections::BTreeMap<DiskId, Condition>,
    /// How many it should have beyond the cluster's setting, because it is in demand.
    pub extra: u8,
}

/// The settings that repair follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Policy {
    /// How many replicas a bundle should have: at least one.
    pub replicas: usize,
    /// Whether replicas move to even out the disks.
    pub rebalance: bool,
}

/// A change to one replica.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Step {
    /// Name a replica on the disk, unless there is one, and make it whole.
    Copy(DiskId),
    /// Drop the replica from the catalog. Its files are removed afterwards.
    Drop(DiskId),
}

impl Step {
    /// The disk that it changes.
    pub fn disk(self) -> DiskId {
        let (Self::Copy(disk) | Self::Drop(disk)) = self;
        disk
    }
}

impl Layout {
    /// The disks with a replica in `condition` that can be read now.
    pub fn readable(&self, map: &Map, condition: Condition) -> Vec<DiskId> {
        let listed = self.replicas.iter().filter(|replica| *replica.1 == condition).map(|replica| *replica.0);
        listed.filter(|id| map.disks.get(id).is_some_and(|disk| disk.is_readable())).collect()
    }

    /// The whole replicas that are to stay, with those that are expected back.
    pub fn kept(&self, map: &Map) -> Vec<DiskId> {
        let stays = |id| {
            let disk = map.disks.get(id);
            disk.is_some_and(|disk| disk.service == Service::Active && disk.presence != Presence::Lost)
        };
        let kept =
            self.replicas.iter().filter(|&(id, &condition)| condition == Condition::Whole && stays(id));
        kept.map(|replica| *replica.0).collect()
    }

    /// Whether it has just the replicas that it should, wherever they are.
    fn is_settled(&self, map: &Map, policy: Policy) -> bool {
        let (kept, wanted) = (self.kept(map), policy.replicas + usize::from(self.extra));
        let accounted_for = |(id, &condition): (&DiskId, &Condition)| {
            let disk = map.disks.get(id);
            let lost =
                disk.is_none_or(|disk| disk.presence == Presence::Lost && disk.service == Service::Active);
            kept.contains(id) || (lost && condition != Condition::Copying)
        };
        kept.len() == wanted && self.replicas.iter().all(accounted_for)
    }
}

/// The steps that would each be right for a bundle, best first; none if there is nothing to do or
/// nothing that can be done. No copy goes to a disk in `shunned`.
///
/// A replica on a lost disk stays listed, since it may be the one that is needed. If the disk comes
/// back, it is a surplus like any other.
pub fn next_steps(
    map: &Map,
    policy: Policy,
    layout: &Layout,
    (bundle, size_bytes): (UploadId, u64),
    shunned: &[DiskId],
) -> Vec<Step> {
    replica_steps(map, policy, layout, (bundle, size_bytes), shunned, false)
}

/// The same. If it `has_stripes` that can be read, those are a source too.
fn replica_steps(
    map: &Map,
    policy: Policy,
    layout: &Layout,
    (bundle, size_bytes): (UploadId, u64),
    shunned: &[DiskId],
    has_stripes: bool,
) -> Vec<Step> {
    let wanted = policy.replicas + usize::from(layout.extra);
    let (whole, kept) = (layout.readable(map, Condition::Whole), layout.kept(map));
    let safe: Vec<_> = kept.iter().copied().filter(|disk| whole.contains(disk)).collect();
    let writable = |id| map.disks.get(&id).is_some_and(|disk| disk.is_writable()) && !shunned.contains(&id);
    let (damaged, has_whole) = (layout.readable(map, Condition::Damaged), has_stripes || !whole.is_empty());

    for (&disk, &condition) in &layout.replicas {
        // Two damaged replicas may each have what the other lacks.
        let has_source = has_whole || damaged.iter().any(|&other| other != disk);
        match condition {
            Condition::Damaged | Condition::Copying if writable(disk) && has_source => {
                return vec![Step::Copy(disk)];
            }
            Condition::Copying if !writable(disk) && has_whole => return vec![Step::Drop(disk)],
            _ => {}
        }
    }
    let barred: Vec<_> = layout.replicas.keys().chain(shunned).copied().collect();
    let copies = |targets: Vec<DiskId>| targets.into_iter().map(Step::Copy).collect::<Vec<_>>();
    if kept.len() < wanted && (has_whole || damaged.len() > 1) {
        let targets = map.targets(bundle, size_bytes, &kept, &barred);
        if !targets.is_empty() {
            return copies(targets);
        }
    }
    for (&id, &condition) in &layout.replicas {
        let Some(disk) = map.disks.get(&id) else { continue };
        let needless = match disk.service {
            Service::Removed => has_whole,
            Service::Draining => safe.len() >= policy.replicas,
            Service::Active => condition == Condition::Damaged && safe.len() >= policy.replicas,
        };
        if needless {
            return vec![Step::Drop(id)];
        }
    }
    let without = |gone: DiskId| safe.iter().copied().filter(move |&disk| disk != gone);
    if safe.len() > wanted {
        let worth = |disk| (map.spread(without(disk)), map.disks[&disk].fill(0.0));
        let least = safe
            .iter()
            .max_by(|&&a, &&b| worth(a).0.cmp(&worth(b).0).then(worth(a).1.total_cmp(&worth(b).1)));
        return least.map(|&disk| Step::Drop(disk)).into_iter().collect();
    }
    if !is_calm(map) || safe.len() < wanted {
        return Vec::new();
    }
    let spread = map.spread(safe.iter().copied());
    let (mut wider, mut emptier) = (Vec::new(), Vec::new());
    for &from in &safe {
        let (rest, source) = (without(from).collect::<Vec<_>>(), &map.disks[&from]);
        for to in map.targets(bundle, size_bytes, &rest, &barred) {
            let (after, target) = (map.spread(rest.iter().copied().chain([to])), &map.disks[&to]);
            if after > spread {
                wider.push(to);
            } else if after == spread && policy.rebalance && evens_out(source, target, size_bytes) {
                emptier.push(to);
            }
        }
    }
    copies(if wider.is_empty() { emptier } else { wider })
}

/// Whether moving `size_bytes` is worth it. It leaves the source the fuller of the two, so no move is ever undone.
fn evens_out(source: &Disk, target: &Disk, size_bytes: u64) -> bool {
    let size = size_bytes as f64;
    target.fill(0.0) < IMBALANCE * source.fill(0.0) && target.fill(size) <= source.fill(-size)
}

/// Moves that can wait do so while a disk is away, so that a reboot moves nothing.
fn is_calm(map: &Map) -> bool {
    map.disks.values().all(|disk| disk.presence != Presence::Away || disk.service == Service::Removed)
}

#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
