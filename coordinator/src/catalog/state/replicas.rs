//! Replicas and garbage. The guards here hold whatever a leader, old or new, asks for.

use jiff::{SignedDuration, Timestamp};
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
        let Some(mut bundle) = self.view.bundle(id)?.filter(|bundle| bundle.revision == revision) else {
            return Ok(Err(Rejection::Outdated));
        };
        match condition {
            Some(condition) => {
                if bundle.layout.replicas.insert(disk, condition).is_none() && condition != Condition::Copying
                {
                    return Ok(Err(Rejection::Outdated));
                }
                for &strand in &bundle.strands {
                    if self.view.removal(disk, Garbage::Strand(strand))?.is_some() {
                        return Ok(Err(Rejection::RemovalPending));
                    }
                }
            }
            None => {
                if bundle.layout.replicas.remove(&disk).is_none() {
                    return Ok(Err(Rejection::Outdated));
                }
                if !self.has_whole_replica(&bundle.layout)? {
                    return Ok(Err(Rejection::LastReplica));
                }
                bundle.strands.iter().try_for_each(|&strand| self.discard(disk, Garbage::Strand(strand)))?;
            }
        }
        self.store_bundle(bundle).map(Ok)
    }

    pub fn report_damage(&mut self, disk: DiskId, strands: Vec<StrandId>) -> Result<Outcome> {
        for strand in strands {
            let Some(strand) = self.get(&records::strand(strand))? else { continue };
            if let Some(mut bundle) = self.get(&records::bundle(strand.bundle))?
                && let Some(condition @ Condition::Whole) = bundle.layout.replicas.get_mut(&disk)
            {
                *condition = Condition::Damaged;
                self.store_bundle(bundle)?;
            }
        }
        Ok(Ok(()))
    }

    pub fn disown(&mut self, disk: DiskId, strands: Vec<StrandId>) -> Result<Outcome> {
        for strand in strands {
            let needless = match self.view.bundle_of(strand)? {
                Some(Bundle { layout, .. }) => {
                    !layout.replicas.contains_key(&disk) && self.has_whole_replica(&layout)?
                }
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
            bundle.layout.extra = extra;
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

    fn is_removed(&self, disk: DiskId) -> Result<bool> {
        Ok(self.get(&records::disk(disk))?.is_some_and(|disk| disk.service == Service::Removed))
    }

    pub(super) fn has_whole_replica(&self, layout: &Layout) -> Result<bool> {
        for (&disk, &condition) in &layout.replicas {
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
            for &disk in old.layout.replicas.keys() {
                self.remove(records::bundle_on(disk, old.id))?;
            }
            self.count(&old, u64::saturating_sub)?;
        }
        if !bundle.strands.is_empty() {
            bundle.revision += 1;
            self.put(records::bundle(bundle.id), &bundle);
            self.put(records::bundle_with(&bundle.layout, bundle.id), &(bundle.id, bundle.size_bytes));
            for &disk in bundle.layout.replicas.keys() {
                self.put(records::bundle_on(disk, bundle.id), &bundle.id);
            }
            self.count(&bundle, u64::saturating_add)?;
        }
        self.update(records::totals(), |totals| totals.revision += 1).map(drop)
    }

    fn count(&mut self, bundle: &Bundle, combine: fn(u64, u64) -> u64) -> Result<()> {
        let change = |usage: &mut Usage| {
            usage.strands = combine(usage.strands, bundle.strands.len() as u64);
            usage.bytes = combine(usage.bytes, bundle.size_bytes);
        };
        for &disk in bundle.layout.replicas.keys() {
            self.update(records::usage(disk), change)?;
        }
        let tally = self.update(records::tally(&bundle.layout), |tally| {
            tally.layout.clone_from(&bundle.layout);
            change(&mut tally.usage);
        })?;
        if tally.usage.strands == 0 {
            self.remove(records::tally(&bundle.layout))?;
        }
        Ok(())
    }
}
