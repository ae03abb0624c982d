//! Stripes. The guards here hold whatever a leader, old or new, asks for.

use std::collections::BTreeMap;

use ropewalk_placement::repair::Condition;
use ropewalk_placement::repair::stripes::Stripes;
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::stripe::{Code, Label};
use ropewalk_rope::{DiskId, StrandId};

use super::{Change, Result};
use crate::catalog::records::{self, Bundle, Strand};
use crate::catalog::stripes::{self, Command};
use crate::catalog::view::missing;
use crate::catalog::{Outcome, Rejection};

impl Change<'_> {
    pub fn change_stripes(&mut self, Command { bundle, revision, change }: Command) -> Result<Outcome> {
        let Some(before) = self.view.bundle(bundle)?.filter(|bundle| bundle.revision == revision) else {
            return Ok(Err(Rejection::Outdated));
        };
        let mut bundle = before.clone();
        let outcome = match change {
            stripes::Change::Begin { code, disks, shards } => {
                self.begin_stripes(&mut bundle, (code, disks), shards)?
            }
            stripes::Change::SetSlot { slot, disk, condition } => {
                self.set_slot(&mut bundle, (slot, disk), condition)?
            }
            stripes::Change::End => self.end_stripes(&mut bundle)?,
        };
        if outcome.is_ok() { self.replace_bundle(&before, bundle) } else { Ok(outcome) }
    }

    fn strand(&self, id: StrandId) -> Result<Strand> {
        self.get(&records::strand(id))?.ok_or_else(|| missing(format_args!("strand {id}")))
    }

    fn begin_stripes(
        &mut self,
        bundle: &mut Bundle,
        (code, disks): (Code, Vec<Option<DiskId>>),
        shards: Vec<Vec<StrandInfo>>,
    ) -> Result<Outcome> {
        // Only stripes that can no longer be read give way to others.
        if let Some(old) = &bundle.layout.stripes
            && (old.code == code || self.whole_slots(old)? >= old.code.data())
        {
            return Ok(Err(Rejection::Outdated));
        }
        let mut striped = BTreeMap::new();
        for own in shards {
            let label = own
                .first()
                .and_then(Label::known)
                .filter(|it| it.code == code && bundle.strands.contains(&it.strand));
            let fits = |label: &Label| {
                own.iter().map(|it| it.id).eq((0..code.slots()).map(|slot| Label { slot, ..*label }.id()))
            };
            let Some(label) = label.filter(fits) else { return Ok(Err(Rejection::Inconsistent)) };
            striped.insert(label.strand, own);
        }
        if disks.len() != code.slots() {
            return Ok(Err(Rejection::Inconsistent));
        }
        bundle.slot_files = vec![Vec::new(); code.slots()];
        // Bundles that share their disks begin their copies at different ones.
        let first = usize::from(bundle.id.to_bytes()[0]);
        for &id in &bundle.strands {
            let mut strand = self.strand(id)?;
            self.forget_shards(std::mem::take(&mut strand.shards))?;
            let own = striped.remove(&id).unwrap_or_default();
            for slot in (first..=first + code.parity()).filter(|_| own.is_empty()) {
                bundle.slot_files[slot % code.slots()].push((id, strand.info.sections.file_bytes()));
            }
            for (files, shard) in bundle.slot_files.iter_mut().zip(&own) {
                files.push((shard.id, shard.sections.file_bytes()));
                self.put(stripes::shard(shard.id), shard);
            }
            self.put(records::strand(id), &Strand { shards: own.iter().map(|it| it.id).collect(), ..strand });
        }
        let slots =
            disks.into_iter().map(|disk| disk.map(|it| (it, Condition::Copying)).into_iter().collect());
        bundle.layout.stripes = Some(Stripes { code, slots: slots.collect(), is_complete: false });
        Ok(Ok(()))
    }

    fn set_slot(
        &self,
        bundle: &mut Bundle,
        (slot, disk): (usize, DiskId),
        condition: Option<Condition>,
    ) -> Result<Outcome> {
        let Some(stripes) = bundle.layout.stripes.as_mut().filter(|it| slot < it.slots.len()) else {
            return Ok(Err(Rejection::Outdated));
        };
        let Some(condition) = condition else {
            let Some(dropped) = stripes.slots[slot].remove(&disk) else {
                return Ok(Err(Rejection::Outdated));
            };
            let is_needed = dropped == Condition::Whole
                && !self.is_removed(disk)?
                && !self.has_whole(&stripes.slots[slot])?;
            return Ok(if is_needed { Err(Rejection::LastReplica) } else { Ok(()) });
        };
        let is_named = stripes.disks().any(|named| named == disk);
        if stripes.slots[slot].insert(disk, condition).is_none()
            && (is_named || condition != Condition::Copying)
        {
            return Ok(Err(Rejection::Outdated));
        }
        stripes.is_complete |= self.whole_slots(stripes)? == stripes.slots.len();
        Ok(Ok(()))
    }

    fn end_stripes(&mut self, bundle: &mut Bundle) -> Result<Outcome> {
        if !self.has_whole(&bundle.layout.whole.replicas)? {
            return Ok(Err(Rejection::LastReplica));
        }
        for &id in &bundle.strands {
            let mut strand = self.strand(id)?;
            self.forget_shards(std::mem::take(&mut strand.shards))?;
            self.put(records::strand(id), &strand);
        }
        (bundle.layout.stripes, bundle.slot_files) = (None, Vec::new());
        Ok(Ok(()))
    }

    pub(super) fn forget_shards(&mut self, shards: Vec<StrandId>) -> Result<()> {
        shards.into_iter().try_for_each(|shard| self.remove(stripes::shard(shard)).map(drop))
    }

    pub(super) fn whole_slots(&self, stripes: &Stripes) -> Result<usize> {
        stripes.slots.iter().map(|slot| self.has_whole(slot).map(usize::from)).sum()
    }
}
