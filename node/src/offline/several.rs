//! The strands of several stopped disks together, each from a replica or from its shards.

use std::collections::{BTreeMap, BTreeSet};

use ropewalk_rope::StrandId;
use ropewalk_rope::stripe::Label;

use super::strand::StrandFile;
use super::{Fault, StoppedDisk};

#[derive(Default)]
pub(super) struct Found<'a> {
    replicas: BTreeMap<StrandId, Vec<&'a StoppedDisk>>,
    /// By the strand that they are of.
    shards: BTreeMap<StrandId, Vec<(Label, &'a StoppedDisk)>>,
}

impl StoppedDisk {
    /// The strand that one of its files is a shard of, if it is one.
    pub fn shard_of(&self, file: StrandId) -> Option<StrandId> {
        self.label(file).map(|label| label.strand)
    }

    fn label(&self, file: StrandId) -> Option<Label> {
        StrandFile::label(&self.file(file)).filter(|label| label.id() == file)
    }
}

impl<'a> Found<'a> {
    pub fn on(disks: impl Iterator<Item = &'a StoppedDisk>) -> Self {
        let mut found = Self::default();
        for (disk, &id) in disks.flat_map(|disk| disk.strands.iter().map(move |id| (disk, id))) {
            match disk.label(id) {
                Some(label) => found.shards.entry(label.strand).or_default().push((label, disk)),
                None => found.replicas.entry(id).or_default().push(disk),
            }
        }
        found
    }

    /// Ascending.
    pub fn strands(&self) -> Vec<StrandId> {
        BTreeSet::from_iter(self.replicas.keys().chain(self.shards.keys()).copied()).into_iter().collect()
    }

    pub fn file_count(&self, id: StrandId) -> usize {
        self.replicas.get(&id).map_or(0, Vec::len) + self.shards.get(&id).map_or(0, Vec::len)
    }

    /// The best that the disks have of a strand. `faults` gets what is wrong with that, and nothing of the rest.
    pub fn examine(&self, id: StrandId, faults: &mut Vec<Fault>) -> Option<StrandFile> {
        let replicas = self.replicas.get(&id).into_iter().flatten().map(|disk| {
            let mut own = Vec::new();
            (disk.examine(id, &mut own), own)
        });
        let mut best: Option<(Option<StrandFile>, Vec<Fault>)> = None;
        let loss = |it: &(Option<StrandFile>, Vec<Fault>)| {
            (it.0.as_ref().map_or(usize::MAX, |it| it.damaged.len()), it.1.len())
        };
        for next in replicas.chain(self.shards.get(&id).into_iter().map(|shards| assemble(id, shards))) {
            best = best.filter(|best| loss(best) <= loss(&next)).or(Some(next));
            if best.as_ref().is_some_and(|best| best.1.is_empty()) {
                break;
            }
        }
        best.and_then(|(strand, own)| {
            faults.extend(own);
            strand
        })
    }
}

fn assemble(id: StrandId, found: &[(Label, &StoppedDisk)]) -> (Option<StrandFile>, Vec<Fault>) {
    // A disk may still have a shard from before the code was changed.
    let of_set = |set: Label| found.iter().filter(move |it| it.0 == Label { slot: it.0.slot, ..set });
    let label = found
        .iter()
        .map(|it| it.0)
        .max_by_key(|&it| of_set(it).count() * 100 / it.code.data())
        .unwrap_or(found[0].0);
    let shards = (0..label.code.slots()).map(|slot| {
        let own = of_set(label).filter(|it| it.0.slot == slot);
        own.filter_map(|(label, disk)| disk.examine(label.id(), &mut Vec::new()))
            .min_by_key(|it| it.damaged.len())
    });
    let shards: Vec<_> = shards.collect();
    let (count, needed) = (shards.iter().flatten().count(), label.code.data());
    let strand = StrandFile::of_shards(label, shards);
    let detail = match strand.as_ref().map_or_else(|error| Some(error.to_string()), StrandFile::damage) {
        Some(_) if count < needed => Some(format!(
            "it is striped, and these disks have {count} of the {needed} shards that it needs; name more with --with"
        )),
        detail => detail,
    };
    (strand.ok(), Vec::from_iter(detail.map(|detail| Fault::of(id, detail))))
}
