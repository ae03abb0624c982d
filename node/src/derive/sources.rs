//! The stored strands that a job reads, from whichever replica has each part intact. Calls block.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use ropewalk_api::internal::{Holder, StoredStrand};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::StrandId;
use ropewalk_rope::strand::{Sample, StrandIndex};
use tokio_util::sync::CancellationToken;

use super::{Deriver, STEP_BYTES, wait};
use crate::memory::pool::Pieces;
use crate::replica::reader::ReplicaReader;
use crate::replica::walk::Walk;

pub(crate) struct Sources<'a> {
    cancel: &'a CancellationToken,
    walks: HashMap<StrandId, Walk<'a>>,
}

/// Sample tables in memory: for each strand, those of one run of blocks.
pub(super) struct Tables(HashMap<StrandId, (Arc<StrandIndex>, usize, Vec<u8>)>);

impl<'a> Sources<'a> {
    pub fn new(
        deriver: &Deriver,
        cancel: &'a CancellationToken,
        sources: &'a [StoredStrand],
        holders: &[Holder],
    ) -> Result<Self, Problem> {
        let mut walks = HashMap::new();
        let is_far = |disk: &_| !holders.iter().any(|it| it.disk == *disk && it.node == deriver.disks.node);
        let shards: Vec<_> = sources.iter().filter(|source| source.is_shard()).collect();
        for source in sources.iter().filter(|source| !source.is_shard()) {
            let (id, mut own) = (source.info.id, vec![source.clone()]);
            own[0].disks.sort_by_key(is_far);
            own.extend(shards.iter().filter(|shard| shard.whole_id() == id).map(|&shard| shard.clone()));
            let replicas = ReplicaReader::in_background((&deriver.disks, &deriver.peer), id, &own, holders)?;
            walks.insert(id, Walk::new(&source.info, replicas));
        }
        Ok(Self { cancel, walks })
    }

    pub fn index(&mut self, strand: StrandId) -> Result<Arc<StrandIndex>, Problem> {
        wait(self.cancel, self.walk(strand)?.index())
    }

    /// The sample tables of all these blocks, in one read for each strand.
    pub(super) fn tables(
        &mut self,
        wanted: impl Iterator<Item = (StrandId, Range<usize>)>,
    ) -> Result<Tables, Problem> {
        let mut hulls = HashMap::new();
        for (strand, blocks) in wanted {
            let hull = hulls.entry(strand).or_insert(blocks.clone());
            *hull = hull.start.min(blocks.start)..hull.end.max(blocks.end);
        }
        let read = |(strand, blocks): (StrandId, Range<usize>)| {
            let index = self.index(strand)?;
            let start = index.blocks.sample_tables(blocks.clone()).start;
            Ok((strand, (index, start, wait(self.cancel, self.walk(strand)?.sample_tables(blocks))?)))
        };
        hulls.into_iter().map(read).collect::<Result<_, _>>().map(Tables)
    }

    pub fn first_sample(&mut self, strand: StrandId, block: usize) -> Result<Sample, Problem> {
        let table = wait(self.cancel, self.walk(strand)?.sample_tables(block..block + 1))?;
        let first =
            self.index(strand)?.blocks.samples(block, &table).ok().and_then(|all| all.first().copied());
        first.ok_or_else(|| {
            ProblemKind::DamagedMedia.because(format!("a table of strand {strand} is damaged"))
        })
    }

    /// Hands `take` each of `blocks` in turn.
    pub fn read(
        &mut self,
        strand: StrandId,
        mut blocks: Range<usize>,
        mut take: impl FnMut(Pieces) -> Result<(), Problem>,
    ) -> Result<(), Problem> {
        let index = self.index(strand)?;
        while !blocks.is_empty() {
            let first = blocks.start;
            let mut pieces = self.step(strand, &mut blocks, STEP_BYTES as u64)?;
            for block in &index.blocks[first..blocks.start] {
                take(pieces.split_to(block.size_bytes as usize))?;
            }
        }
        Ok(())
    }

    /// Takes about `step_bytes` off the front of `blocks`, which is not empty.
    pub(super) fn step(
        &mut self,
        strand: StrandId,
        blocks: &mut Range<usize>,
        step_bytes: u64,
    ) -> Result<Pieces, Problem> {
        wait(self.cancel, self.walk(strand)?.blocks(blocks, step_bytes))
    }

    fn walk(&mut self, strand: StrandId) -> Result<&mut Walk<'a>, Problem> {
        let missing = || ProblemKind::Internal.because(format!("strand {strand} is not among the sources"));
        self.walks.get_mut(&strand).ok_or_else(missing)
    }
}

impl Tables {
    pub fn get(&self, strand: StrandId, blocks: Range<usize>) -> Option<&[u8]> {
        let (index, start, bytes) = self.0.get(&strand)?;
        let wanted = index.blocks.sample_tables(blocks);
        bytes.get(wanted.start.checked_sub(*start)?..wanted.end.checked_sub(*start)?)
    }
}
