//! Replicas and garbage. The guards here hold whatever a leader, old or new, asks for.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use ropewalk_placement::repair::arrangement::Arrangement;
use ropewalk_placement::repair::stripes::Stripes;
use ropewalk_placement::repair::{Condition, Layout};
use ropewalk_placement::replicas::Service;
use ropewalk_rope::{DiskId, StrandId, UploadId};

use super::{Change, Result};
use crate::catalog::records::{self, Bundle, Garbage, Removal, Usage};
use crate::catalog::{Outcome, Rejection};

/// Longer than a collector's lease, the age at which a node refuses a call, and the members' clock
/// difference together, which are a minute each.
const REST: SignedDuration = SignedDuration::from_mins(5);

impl Change<'_> {
    pub fn set_replica(
        &mut self,
        id: UploadId,
        revision: u64,
        disk: DiskId,
        condition: Option<Condition>,
    ) -> Result<Outcome> {
        let Some(before) = self.view.bundle(id)?.filter(|bundle| bundle.revision == revision) else {
            return Ok(Err(Rejection::Outdated));
        };
        let mut bundle = before.clone();
        let Arrangement { whole: Layout { replicas, .. }, stripes } = &mut bundle.layout;
        let earlier = match condition {
            Some(condition) => replicas.insert(disk, condition),
            None => replicas.remove(&disk),
        };
        if earlier.is_none() && condition != Some(Condition::Copying) {
            return Ok(Err(Rejection::Outdated));
        }
        if condition.is_none() && !self.has_whole(replicas)? {
            // A whole replica gives way only to stripes that lack nothing.
            let is_loss = earlier == Some(Condition::Whole) && !self.is_removed(disk)?;
            let needed = |it: &Stripes| if is_loss { it.code.slots() } else { it.code.data() };
            if stripes.as_ref().map_or(Ok(true), |it| self.whole_slots(it).map(|count| count < needed(it)))? {
                return Ok(Err(Rejection::LastReplica));
            }
        }
        self.replace_bundle(&before, bundle)
    }

    /// Stores `after`, and makes garbage of the files that only `before` had.
    pub(super) fn replace_bundle(&mut self, before: &Bundle, after: Bundle) -> Result<Outcome> {
        for &disk in before.disks().union(&after.disks()) {
            let (had, has) = (before.files_on(disk), after.files_on(disk));
            for &file in has.difference(&had) {
                if self.view.removal(disk, Garbage::Strand(file))?.is_some() {
                    return Ok(Err(Rejection::RemovalPending));
                }
            }
            had.difference(&has).try_for_each(|&file| self.discard(disk, Garbage::Strand(file)))?;
        }
        self.store_bundle(after).map(Ok)
    }

    pub fn report_damage(&mut self, disk: DiskId, files: Vec<StrandId>) -> Result<Outcome> {
        for file in files {
            let Some(strand) = self.view.strand_of(file)? else { continue };
            let Some(mut bundle) = self.get(&records::bundle(strand.bundle))? else { continue };
            if bundle.mark_damaged(disk, file) {
                self.store_bundle(bundle)?;
            }
        }
        Ok(Ok(()))
    }

    pub fn disown(&mut self, disk: DiskId, strands: Vec<StrandId>) -> Result<Outcome> {
        for strand in strands {
            let needless = match self.view.bundle_of(strand)? {
                Some(bundle) => !bundle.files_on(disk).contains(&strand) && self.is_whole(&bundle.layout)?,
                None => true,
            };
            if needless {
                self.discard(disk, Garbage::Strand(strand))?;
            }
        }
        Ok(Ok(()))
    }

    pub fn set_extra(&mut self, id: UploadId, extra: u8) -> Result<Outcome> {
        if let Some(mut bundle) = self.view.bundle(id)? {
            bundle.layout.whole.extra = extra;
            self.store_bundle(bundle)?;
        }
        Ok(Ok(()))
    }

    pub fn claim_garbage(&mut self, disk: DiskId, garbage: Vec<Garbage>, claim: u64) -> Result<Outcome> {
        for item in garbage {
            if let Some(removal) = self.view.removal(disk, item)? {
                let doubtful = removal.doubtful || removal.claim.is_some_and(|earlier| earlier != claim);
                self.put(records::garbage(disk, item), &Removal { claim: Some(claim), doubtful, ..removal });
            }
        }
        Ok(Ok(()))
    }

    pub fn collected(
        &mut self,
        disk: DiskId,
        garbage: Vec<Garbage>,
        claim: u64,
        at: Timestamp,
    ) -> Result<Outcome> {
        for item in garbage {
            let (key, claimed) =
                (records::garbage(disk, item), |removal: &Removal| removal.claim == Some(claim));
            match (item, self.get(&key)?.filter(claimed)) {
                (Garbage::Strand(_), None) => {}
                (Garbage::Strand(_), Some(Removal { doubtful: true, .. })) => {
                    let rests_until = at.checked_add(REST).ok();
                    self.put(key, &Removal { item, claim: None, doubtful: false, rests_until });
                }
                // An abandoned upload's strands are never copied, so its removal races with nothing.
                _ => drop(self.remove(key)?),
            }
        }
        Ok(Ok(()))
    }

    /// Nothing is removed from a disk that has left the cluster.
    pub(super) fn discard(&mut self, disk: DiskId, item: Garbage) -> Result<()> {
        if !self.is_removed(disk)? {
            let key = records::garbage(disk, item);
            let earlier = self.get(&key)?;
            let doubtful =
                earlier.is_some_and(|it| it.doubtful || it.claim.is_some() || it.rests_until.is_some());
            self.put(key, &Removal { item, claim: None, doubtful, rests_until: None });
        }
        Ok(())
    }

    pub(super) fn is_removed(&self, disk: DiskId) -> Result<bool> {
        Ok(self.get(&records::disk(disk))?.is_some_and(|disk| disk.service == Service::Removed))
    }

    /// Whether disks that are in the cluster have a whole replica, or enough whole slots.
    pub(super) fn is_whole(&self, layout: &Arrangement) -> Result<bool> {
        let has_slots = |it: &Stripes| self.whole_slots(it).map(|count| count >= it.code.data());
        Ok(self.has_whole(&layout.whole.replicas)? || layout.stripes.as_ref().map_or(Ok(false), has_slots)?)
    }

    /// Whether one of `disks` is whole and in the cluster.
    pub(super) fn has_whole(&self, disks: &BTreeMap<DiskId, Condition>) -> Result<bool> {
        for (&disk, &condition) in disks {
            if condition == Condition::Whole && !self.is_removed(disk)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Replaces a bundle, or removes one without strands, and keeps its indexes and counts true.
    pub(super) fn store_bundle(&mut self, mut bundle: Bundle) -> Result<()> {
        if let Some(old) = self.remove(records::bundle(bundle.id))? {
            self.remove(records::bundle_with(&old.layout, old.id))?;
            for disk in old.disks() {
                self.remove(records::bundle_on(disk, old.id))?;
            }
            self.count(&old, u64::saturating_sub)?;
        }
        if !bundle.strands.is_empty() {
            bundle.revision += 1;
            self.put(records::bundle(bundle.id), &bundle);
            self.put(records::bundle_with(&bundle.layout, bundle.id), &(bundle.id, bundle.size_bytes));
            for disk in bundle.disks() {
                self.put(records::bundle_on(disk, bundle.id), &bundle.id);
            }
            self.count(&bundle, u64::saturating_add)?;
        }
        self.update(records::totals(), |totals| totals.revision += 1).map(drop)
    }

    fn count(&mut self, bundle: &Bundle, combine: fn(u64, u64) -> u64) -> Result<()> {
        let change = |usage: &mut Usage, strands: usize, bytes| {
            (usage.strands, usage.bytes) =
                (combine(usage.strands, strands as u64), combine(usage.bytes, bytes));
        };
        for disk in bundle.disks() {
            self.update(records::usage(disk), |it| {
                change(it, bundle.files_on(disk).len(), bundle.bytes_on(disk))
            })?;
        }
        let tally = self.update(records::tally(&bundle.layout), |tally| {
            tally.layout.clone_from(&bundle.layout);
            change(&mut tally.usage, bundle.strands.len(), bundle.size_bytes);
        })?;
        if tally.usage.strands == 0 {
            self.remove(records::tally(&bundle.layout))?;
        }
        Ok(())
    }
}
