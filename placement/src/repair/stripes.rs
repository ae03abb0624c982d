//! Which disks have the slots of a striped bundle, and what to do next about them.
//!
//! A slot is one shard of each large strand, and in `m + 1` of the slots a copy of each small one. So any `k`
//! slots have everything. A bundle with no large strand has the code `1+m`.

use std::collections::BTreeMap;

use ropewalk_rope::stripe::Code;
use ropewalk_rope::{DiskId, UploadId};
use serde::{Deserialize, Serialize};

use super::arrangement::Change;
use super::{Condition, Layout, evens_out, is_calm};
use crate::replicas::{Location, Map, Service};

/// Beyond this many sets of disks for each disk, new stripes use a set that there is. Every set is a layout,
/// and planning and the status take time for each.
const SETS_PER_DISK: usize = 8;

/// A bundle's stripes.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Stripes {
    /// Their code.
    pub code: Code,
    /// The disks of each slot: one, but for the time that it moves or is replaced.
    pub slots: Vec<BTreeMap<DiskId, Condition>>,
    /// Whether every slot has once been whole. Until then the bundle keeps its replicas.
    pub is_complete: bool,
}

/// By how many slots some disks are over their limits: one on a device, and `m` on a node and in a zone.
type Excess = [usize; 3];

fn excess(map: &Map, code: Code, disks: impl Iterator<Item = DiskId>) -> Excess {
    let all: Vec<_> = disks.filter_map(|id| Some(map.disks.get(&id)?.location)).collect();
    let over = |limit, same: fn(&Location, &Location) -> bool| {
        (0..all.len())
            .filter(|&at| all[..at].iter().filter(|earlier| same(earlier, &all[at])).count() >= limit)
            .count()
    };
    [
        over(1, |a, b| a.device == b.device),
        over(code.parity(), |a, b| a.node == b.node),
        over(code.parity(), |a, b| a.zone == b.zone),
    ]
}

/// The disks that can take a slot beside `others`, each on a device of its own, and that crowd no node or zone
/// more than they must. The best come first.
fn targets(
    map: &Map,
    code: Code,
    (bundle, slot_bytes): (UploadId, u64),
    others: &[DiskId],
    barred: &[DiskId],
) -> Vec<DiskId> {
    let taken: Vec<_> = others.iter().filter_map(|id| Some(map.disks.get(id)?.location)).collect();
    let open = map.disks.iter().filter(|(id, disk)| {
        let is_apart = taken.iter().all(|other| other.device != disk.location.device);
        disk.is_writable() && disk.room_bytes >= slot_bytes.max(1) && is_apart && !barred.contains(id)
    });
    let rate = |(&id, disk): (&DiskId, &crate::replicas::Disk)| {
        let on_node = taken.iter().filter(|other| other.node == disk.location.node).count();
        let in_zone = taken.iter().filter(|other| other.zone == disk.location.zone).count();
        let over = |count: usize| (count + 1).saturating_sub(code.parity());
        ((over(on_node), over(in_zone)), disk.cost((bundle, id), slot_bytes), id)
    };
    let mut rated: Vec<_> = open.map(rate).collect();
    let least = rated.iter().map(|rated| rated.0).min();
    rated.retain(|rated| Some(rated.0) == least);
    rated.sort_by(|a, b| a.1.total_cmp(&b.1));
    rated.into_iter().map(|rated| rated.2).collect()
}

/// The disks for new stripes of a bundle of `size_bytes`, if there are enough. `known` are those that there are.
pub fn choose<'a>(
    map: &Map,
    code: Code,
    (bundle, size_bytes): (UploadId, u64),
    known: impl Iterator<Item = &'a Stripes>,
) -> Option<Vec<DiskId>> {
    let (slot, mut chosen) = ((bundle, size_bytes / code.data() as u64), Vec::new());
    while chosen.len() < code.slots() {
        chosen.push(*targets(map, code, slot, &chosen, &[]).first()?);
    }
    chosen.sort();
    let sets: Vec<_> = known.filter(|it| it.code == code).map(|it| Vec::from_iter(it.disks())).collect();
    if sets.len() < SETS_PER_DISK * map.disks.len() {
        return Some(chosen);
    }
    let allowed = excess(map, code, chosen.iter().copied());
    let has_room =
        |id| map.disks.get(id).is_some_and(|disk| disk.is_writable() && disk.room_bytes >= slot.1.max(1));
    let cost = |set: &&Vec<DiskId>| {
        set.iter().map(|&id| map.disks[&id].cost((bundle, id), slot.1)).fold(0.0, f64::max)
    };
    let fit = sets.iter().filter(|set| {
        set.len() == code.slots()
            && set.iter().all(has_room)
            && excess(map, code, set.iter().copied()) <= allowed
    });
    Some(fit.min_by(|a, b| cost(a).total_cmp(&cost(b))).cloned().unwrap_or(chosen))
}

impl Stripes {
    /// Every disk that has a slot, in any condition.
    pub fn disks(&self) -> impl Iterator<Item = DiskId> {
        self.slots.iter().flat_map(|slot| slot.keys().copied())
    }

    /// Each slot, as if it were the replicas of something.
    pub fn layouts(&self) -> impl Iterator<Item = Layout> {
        self.slots.iter().map(|slot| Layout { replicas: slot.clone(), extra: 0 })
    }

    /// For each slot that is whole on a disk that can be read now, one such disk.
    pub fn whole(&self, map: &Map) -> Vec<DiskId> {
        self.layouts().filter_map(|slot| slot.readable(map, Condition::Whole).pop()).collect()
    }

    /// Whether there are enough slots to read, if those that are damaged count.
    pub fn may_be_read(&self, map: &Map) -> bool {
        let is_there = |slot: &Layout| {
            [Condition::Whole, Condition::Damaged].iter().any(|&it| !slot.readable(map, it).is_empty())
        };
        self.layouts().filter(is_there).count() >= self.code.data()
    }

    /// Whether every slot is whole on a disk that works and is to stay.
    pub fn is_safe(&self, map: &Map) -> bool {
        self.layouts().all(|slot| !safe(&slot, map).is_empty())
    }

    /// The disks that stay, or are being filled, of all slots but `number`.
    fn others(&self, map: &Map, number: usize) -> Vec<DiskId> {
        let place = |(_, slot): (usize, Layout)| {
            slot.kept(map).pop().or_else(|| {
                slot.replicas.into_keys().find(|id| map.disks.get(id).is_some_and(|it| it.is_writable()))
            })
        };
        self.layouts().enumerate().filter(|slot| slot.0 != number).filter_map(place).collect()
    }

    /// What mends, replaces or drops a slot's disk, best first. Nothing is made unless there `is_source`.
    pub(super) fn repairs(
        &self,
        map: &Map,
        slot_of: (UploadId, u64),
        shunned: &[DiskId],
        is_source: bool,
    ) -> Vec<Change> {
        let writable =
            |id| map.disks.get(&id).is_some_and(|disk| disk.is_writable()) && !shunned.contains(&id);
        let barred: Vec<_> = self.disks().chain(shunned.iter().copied()).collect();
        let (mut missing, mut needless) = (Vec::new(), None);
        for (number, slot) in self.layouts().enumerate() {
            let (safe, others) = (safe(&slot, map), self.others(map, number));
            for (&id, &condition) in &slot.replicas {
                let service = map.disks.get(&id).map_or(Service::Removed, |disk| disk.service);
                let is_replaced = !safe.is_empty()
                    && !safe.contains(&id)
                    && (service != Service::Active || condition != Condition::Whole);
                match condition {
                    Condition::Damaged | Condition::Copying
                        if writable(id)
                            && is_source
                            && (safe.is_empty() || condition == Condition::Copying) =>
                    {
                        return vec![Change::MakeSlot(number, id)];
                    }
                    Condition::Copying if !writable(id) => needless = Some(Change::DropSlot(number, id)),
                    _ if is_replaced || (service == Service::Removed && is_source) => {
                        needless = Some(Change::DropSlot(number, id))
                    }
                    _ => {}
                }
            }
            if slot.kept(map).is_empty() && is_source && missing.is_empty() {
                let targets = targets(map, self.code, slot_of, &others, &barred);
                missing.extend(targets.into_iter().map(|disk| Change::MakeSlot(number, disk)));
            }
            let worth = |id: DiskId| {
                (excess(map, self.code, others.iter().copied().chain([id])), map.disks[&id].fill(0.0))
            };
            let worst = safe
                .iter()
                .max_by(|&&a, &&b| worth(a).0.cmp(&worth(b).0).then(worth(a).1.total_cmp(&worth(b).1)));
            needless = needless.or(worst.filter(|_| safe.len() > 1).map(|&id| Change::DropSlot(number, id)));
        }
        // A drop comes first, since it is quick and may free the only disk that another slot can go to.
        needless.map_or(missing, |drop| vec![drop])
    }

    /// The moves that spread safe stripes further, or else that even out the disks.
    pub(super) fn moves(
        &self,
        map: &Map,
        slot_of: (UploadId, u64),
        shunned: &[DiskId],
        rebalance: bool,
    ) -> Vec<Change> {
        if !is_calm(map) || !self.is_safe(map) {
            return Vec::new();
        }
        let barred: Vec<_> = self.disks().chain(shunned.iter().copied()).collect();
        let (mut wider, mut emptier) = (Vec::new(), Vec::new());
        for (number, from) in self.layouts().filter_map(|slot| safe(&slot, map).pop()).enumerate() {
            let others = self.others(map, number);
            let with = |id| excess(map, self.code, others.iter().copied().chain([id]));
            let (now, targets) = (with(from), targets(map, self.code, slot_of, &others, &barred));
            // They are all as crowded as each other.
            let Some(after) = targets.first().map(|&to| with(to)) else { continue };
            let moves = targets.into_iter().map(|to| (to, Change::MakeSlot(number, to)));
            if after < now {
                wider.extend(moves.map(|it| it.1));
            } else if after == now && rebalance {
                emptier.extend(
                    moves
                        .filter(|it| evens_out(&map.disks[&from], &map.disks[&it.0], slot_of.1))
                        .map(|it| it.1),
                );
            }
        }
        if wider.is_empty() { emptier } else { wider }
    }
}

fn safe(slot: &Layout, map: &Map) -> Vec<DiskId> {
    let kept = slot.kept(map);
    slot.readable(map, Condition::Whole).into_iter().filter(|disk| kept.contains(disk)).collect()
}

#[cfg(test)]
mod tests;
