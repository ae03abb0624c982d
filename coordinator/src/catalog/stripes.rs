//! Stripes in the catalog: the commands that change them, and which files a bundle has where.

use std::collections::{BTreeMap, BTreeSet};

use ropewalk_api::internal::StoredStrand;
use ropewalk_placement::repair::Condition;
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::stripe::{Code, Label};
use ropewalk_rope::{DiskId, StrandId, UploadId};
use serde::{Deserialize, Serialize};

use super::View;
use super::records::{self, Bundle, Key, Strand, key};
use super::view::missing;
use crate::consensus::StoreError;

type Result<T> = std::result::Result<T, StoreError>;

/// A change to a bundle's stripes, which has no effect unless the bundle is still at `revision`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Command {
    pub bundle: UploadId,
    pub revision: u64,
    pub change: Change,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Change {
    /// Names the disk of each slot, where there is one, and the shards of each strand that is striped.
    Begin { code: Code, disks: Vec<Option<DiskId>>, shards: Vec<Vec<StrandInfo>> },
    /// Names, completes or drops a disk of one slot.
    SetSlot { slot: usize, disk: DiskId, condition: Option<Condition> },
    /// Drops all slots.
    End,
}

impl Change {
    pub fn of(self, bundle: &Bundle) -> super::Command {
        super::Command::Stripes(Command { bundle: bundle.id, revision: bundle.revision, change: self }.into())
    }
}

pub fn shard(shard: StrandId) -> Key<StrandInfo> {
    key(&[b"ms", &shard.to_bytes()])
}

impl Bundle {
    /// The slots that `disk` has, each with its condition there.
    pub fn slots_on(&self, disk: DiskId) -> impl Iterator<Item = (usize, Condition)> {
        let slots = self.layout.stripes.iter().flat_map(|stripes| stripes.slots.iter().enumerate());
        slots.filter_map(move |(slot, disks)| Some((slot, *disks.get(&disk)?)))
    }

    pub fn files_of(&self, slot: usize) -> Vec<StrandId> {
        self.slot_files.get(slot).into_iter().flatten().map(|file| file.0).collect()
    }

    /// Every file that it has or is to have on `disk`. A small strand may be there for a replica and a slot alike.
    pub fn files_on(&self, disk: DiskId) -> BTreeSet<StrandId> {
        let whole = self.strands.iter().copied().filter(|_| self.layout.whole.replicas.contains_key(&disk));
        whole.chain(self.slots_on(disk).flat_map(|(slot, _)| self.files_of(slot))).collect()
    }

    /// Its strands and all their shards.
    pub fn files(&self) -> BTreeSet<StrandId> {
        self.strands.iter().copied().chain(self.slot_files.iter().flatten().map(|file| file.0)).collect()
    }

    pub fn disks(&self) -> BTreeSet<DiskId> {
        self.layout.conditions().map(|it| it.0).collect()
    }

    /// What its files on `disk` take.
    pub fn bytes_on(&self, disk: DiskId) -> u64 {
        let has_replica = self.layout.whole.replicas.contains_key(&disk);
        let files = self.slots_on(disk).flat_map(|(slot, _)| &self.slot_files[slot]);
        let further =
            files.filter(|file| !(has_replica && self.strands.contains(&file.0))).map(|file| file.1);
        further.sum::<u64>() + if has_replica { self.size_bytes } else { 0 }
    }

    /// Where one of its files can be read. A damaged one comes last: most of its blocks may still stand in.
    pub fn disks_of(&self, file: StrandId) -> Vec<DiskId> {
        let slots = self.layout.stripes.iter().flat_map(|stripes| stripes.slots.iter().zip(&self.slot_files));
        let slots = slots.filter(|(_, files)| files.iter().any(|own| own.0 == file)).map(|slot| slot.0);
        let mut best = BTreeMap::new();
        for (&disk, &condition) in
            slots.chain(self.strands.contains(&file).then_some(&self.layout.whole.replicas)).flatten()
        {
            best.entry(disk).and_modify(|own| *own = condition.min(*own)).or_insert(condition);
        }
        let mut disks: Vec<_> = best.into_iter().filter(|it| it.1 != Condition::Copying).collect();
        disks.sort_by_key(|it| it.1);
        disks.into_iter().map(|it| it.0).collect()
    }

    /// Marks the replica and the slot on `disk` that have `file`, and says whether that is news.
    pub fn mark_damaged(&mut self, disk: DiskId, file: StrandId) -> bool {
        let slots =
            self.layout.stripes.iter_mut().flat_map(|stripes| stripes.slots.iter_mut().zip(&self.slot_files));
        let slots = slots.filter(|(_, files)| files.iter().any(|own| own.0 == file)).map(|slot| slot.0);
        let places = slots.chain(self.strands.contains(&file).then_some(&mut self.layout.whole.replicas));
        let whole = places.filter_map(|disks| disks.get_mut(&disk)).filter(|it| **it == Condition::Whole);
        whole.map(|condition| *condition = Condition::Damaged).count() > 0
    }

    /// Whether enough of its slots have been made for anything to be read from them.
    fn has_shards(&self) -> bool {
        let is_made = |slot: &&BTreeMap<_, _>| slot.values().any(|&it| it != Condition::Copying);
        self.layout
            .stripes
            .as_ref()
            .is_some_and(|it| it.is_complete || it.slots.iter().filter(is_made).count() >= it.code.data())
    }
}

impl View<'_> {
    /// The strand that a file is, or is a shard of.
    pub fn strand_of(&self, file: StrandId) -> Result<Option<Strand>> {
        if let Some(strand) = self.get(&records::strand(file))? {
            return Ok(Some(strand));
        }
        let label = self.get(&shard(file))?.as_ref().and_then(Label::known);
        label.map_or(Ok(None), |label| self.get(&records::strand(label.strand)))
    }

    /// What the catalog keeps of strands and shards.
    pub fn infos(&self, files: impl IntoIterator<Item = StrandId>) -> Result<Vec<StrandInfo>> {
        let info = |id| match self.get(&records::strand(id))? {
            Some(strand) => Ok(strand.info),
            None => self.get(&shard(id))?.ok_or_else(|| missing(format_args!("strand {id}"))),
        };
        files.into_iter().map(info).collect()
    }

    /// The shards of one of the strands of `bundle`, if it can be read from them.
    pub(super) fn shards_of(&self, strand: &Strand, bundle: &Bundle) -> Result<Vec<StoredStrand>> {
        let infos = self.infos(strand.shards.iter().copied().filter(|_| bundle.has_shards()))?;
        Ok(infos.into_iter().map(|info| StoredStrand { disks: bundle.disks_of(info.id), info }).collect())
    }
}
