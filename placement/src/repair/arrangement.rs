//! All that a bundle has on the disks: replicas, stripes, or for a time both.

use ropewalk_rope::stripe::Code;
use ropewalk_rope::{DiskId, UploadId};
use serde::{Deserialize, Serialize};

use super::stripes::Stripes;
use super::{Condition, Layout, Policy, Step, replica_steps};
use crate::replicas::{Location, Map};

/// Without stripes, it is stored as a [`Layout`] is.
#[derive(Debug, Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Arrangement {
    /// Its whole copies.
    #[serde(flatten)]
    pub whole: Layout,
    /// Its stripes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stripes: Option<Stripes>,
}

/// The settings that repair follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Goal {
    /// Those for replicas.
    pub policy: Policy,
    /// The code that stripes should have. Any others turn back into replicas.
    pub parity: Option<Code>,
}

/// One step for a bundle.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Change {
    /// A change to one replica.
    Replica(Step),
    /// Name the disk for this slot, unless it is named, and make it whole there.
    MakeSlot(usize, DiskId),
    /// Drop the disk from this slot. Its files are removed afterwards.
    DropSlot(usize, DiskId),
    /// Drop all slots.
    DropStripes,
}

impl Change {
    /// The disk that it writes to.
    pub fn target(self) -> Option<DiskId> {
        match self {
            Self::Replica(Step::Copy(disk)) | Self::MakeSlot(_, disk) => Some(disk),
            _ => None,
        }
    }
}

impl From<Layout> for Arrangement {
    fn from(whole: Layout) -> Self {
        Self { whole, stripes: None }
    }
}

impl Arrangement {
    /// Every disk that has some of it, each with the condition of that.
    pub fn conditions(&self) -> impl Iterator<Item = (DiskId, Condition)> {
        let slots = self.stripes.iter().flat_map(|stripes| &stripes.slots).flatten();
        self.whole.replicas.iter().chain(slots).map(|(&disk, &condition)| (disk, condition))
    }

    /// The disks that have all of it: its replicas, and its slots if those are copies.
    pub fn copies(&self) -> Layout {
        let (mut copies, slots) = (self.whole.clone(), self.stripes.iter().filter(|it| it.code.data() == 1));
        for (&disk, &condition) in slots.flat_map(|stripes| &stripes.slots).flatten() {
            copies.replicas.entry(disk).and_modify(|own| *own = condition.min(*own)).or_insert(condition);
        }
        copies
    }

    /// Its stripes, if they are to stay and have taken the place of its replicas.
    fn lasting(&self, goal: Goal) -> Option<&Stripes> {
        self.stripes.as_ref().filter(|it| it.is_complete && goal.keeps(it))
    }

    /// How many replicas it should have, beside those for its demand.
    pub fn replicas_wanted(&self, goal: Goal) -> usize {
        if self.lasting(goal).is_some() { 0 } else { goal.policy.replicas }
    }

    /// How many whole copies it is as good as now, and how many it should be.
    pub fn copy_counts(&self, map: &Map, goal: Goal) -> (usize, usize) {
        let striped =
            self.stripes.as_ref().map_or(0, |it| (it.whole(map).len() + 1).saturating_sub(it.code.data()));
        let wanted = self.lasting(goal).map_or(goal.policy.replicas, |it| it.code.parity() + 1);
        (self.copies().readable(map, Condition::Whole).len().max(striped), wanted)
    }

    /// Whether all of it can be read from what is whole.
    pub fn is_available(&self, map: &Map) -> bool {
        !self.whole.readable(map, Condition::Whole).is_empty()
            || self.stripes.as_ref().is_some_and(|it| it.whole(map).len() >= it.code.data())
    }

    /// Whether some or all of it can be read, from what is damaged too.
    pub fn may_be_read(&self, map: &Map) -> bool {
        self.is_available(map)
            || !self.whole.readable(map, Condition::Damaged).is_empty()
            || self.stripes.as_ref().is_some_and(|it| it.may_be_read(map))
    }

    /// The fewest groups of disks, such as nodes, whose failure would leave it unavailable.
    pub fn failures_to_lose<Group: PartialEq>(&self, map: &Map, group: impl Fn(&Location) -> Group) -> usize {
        let groups =
            |disks: Vec<DiskId>| Vec::from_iter(disks.into_iter().map(|id| group(&map.disks[&id].location)));
        let mut failed = Vec::new();
        for own in groups(self.whole.readable(map, Condition::Whole)) {
            if !failed.contains(&own) {
                failed.push(own);
            }
        }
        let Some(stripes) = &self.stripes else { return failed.len() };
        let (mut left, mut count) = (groups(stripes.whole(map)), failed.len());
        left.retain(|own| !failed.contains(own));
        while left.len() >= stripes.code.data() {
            let fullest =
                (0..left.len()).max_by_key(|&at| left.iter().filter(|other| **other == left[at]).count());
            let gone = left.swap_remove(fullest.unwrap_or(0));
            left.retain(|own| *own != gone);
            count += 1;
        }
        count
    }

    /// Whether it has just what it should, wherever that is.
    pub fn is_settled(&self, map: &Map, goal: Goal) -> bool {
        let with = |replicas| Policy { replicas, ..goal.policy };
        self.whole.is_settled(map, with(self.replicas_wanted(goal)))
            && (self.stripes.is_none()
                || self
                    .lasting(goal)
                    .is_some_and(|it| it.layouts().all(|slot| slot.is_settled(map, with(1)))))
    }

    /// The changes that would each be right for a bundle, best first, as [`super::next_steps`] gives them.
    pub fn next_changes(
        &self,
        map: &Map,
        goal: Goal,
        bundle: (UploadId, u64),
        shunned: &[DiskId],
    ) -> Vec<Change> {
        let has_stripes = self.stripes.as_ref().is_some_and(|it| it.may_be_read(map));
        let replicas = |replicas, shunned: &[DiskId]| {
            let steps = replica_steps(
                map,
                Policy { replicas, ..goal.policy },
                &self.whole,
                bundle,
                shunned,
                has_stripes,
            );
            Vec::from_iter(steps.into_iter().map(Change::Replica))
        };
        let Some(stripes) = &self.stripes else { return replicas(goal.policy.replicas, shunned) };
        let slot_of = (bundle.0, bundle.1 / stripes.code.data() as u64);
        let repairs = stripes.repairs(map, slot_of, shunned, has_stripes || self.is_available(map));
        let first = |one: Vec<Change>, other| if one.is_empty() { other } else { one };
        if !goal.keeps(stripes) {
            let (kept, whole) = (self.whole.kept(map), self.whole.readable(map, Condition::Whole));
            return match kept.iter().filter(|disk| whole.contains(disk)).count() >= goal.policy.replicas {
                true => vec![Change::DropStripes],
                false => first(replicas(goal.policy.replicas, shunned), repairs),
            };
        }
        if !stripes.is_complete {
            return first(replicas(goal.policy.replicas, shunned), repairs);
        }
        if !repairs.is_empty() {
            return repairs;
        }
        // A replica for its demand is best on another disk, and no use beside a slot that is a copy.
        let apart: Vec<_> = stripes.disks().chain(shunned.iter().copied()).collect();
        let has_copying = self.whole.replicas.values().any(|&it| it != Condition::Whole);
        let mut extra = replicas(0, if has_copying { shunned } else { &apart });
        if extra.is_empty() && stripes.code.data() > 1 {
            extra = replicas(0, shunned);
        }
        // Until the stripes are safe again, every whole replica stays.
        extra.retain(|change| match change {
            Change::Replica(Step::Drop(disk)) => {
                stripes.is_safe(map) || self.whole.replicas[disk] == Condition::Copying
            }
            _ => true,
        });
        first(extra, stripes.moves(map, slot_of, shunned, goal.policy.rebalance))
    }
}

impl Goal {
    /// Whether `stripes` have the code that they should.
    pub fn keeps(self, stripes: &Stripes) -> bool {
        self.parity.is_some_and(|code| stripes.code == code || stripes.code == code.as_copies())
    }
}
