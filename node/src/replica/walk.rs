//! Reads a strand's file from end to end or in part, each part from whichever replica has it intact.

use std::ops::Range;
use std::sync::Arc;

use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::strand::{StrandIndex, StrandInfo};

use super::source::Origin;
use crate::memory::pool::Pieces;
use crate::store::strand::check_sample_tables;

pub(crate) struct Walk<'a> {
    strand: &'a StrandInfo,
    /// The one that last gave something intact comes first.
    origins: Vec<Origin>,
    index: Option<Arc<StrandIndex>>,
    next_block: usize,
}

pub(crate) fn no_origin() -> Problem {
    ProblemKind::Unavailable.because("there is no replica to copy from")
}

impl<'a> Walk<'a> {
    pub fn new(strand: &'a StrandInfo, origins: Vec<Origin>) -> Self {
        Self { strand, origins, index: None, next_block: 0 }
    }

    /// The next part, checked: all that comes before the blocks, and then about `step_bytes` of those.
    ///
    /// It fails as `DamagedMedia` only if every replica answered and none has the part.
    pub async fn next(&mut self, step_bytes: u64) -> Result<Option<Pieces>, Problem> {
        let strand = self.strand;
        let Some(index) = &self.index else {
            let head = 0..strand.sections.blocks_start();
            let (index, head) = intact(&mut self.origins, strand, head, |it| check_head(strand, it)).await?;
            self.index = Some(index.into());
            return Ok(Some(head));
        };
        let rest = self.next_block..index.blocks.len();
        if rest.is_empty() {
            return Ok(None);
        }
        let pieces;
        (self.next_block, pieces) = self.blocks(rest, step_bytes).await?;
        Ok(Some(pieces))
    }

    /// For a reader who wants only some of the strand, and so does not call [`Self::next`].
    pub async fn index(&mut self) -> Result<Arc<StrandIndex>, Problem> {
        if let Some(index) = &self.index {
            return Ok(index.clone());
        }
        let (strand, range) = (self.strand, 0..self.strand.sections.index_bytes);
        let (index, _) =
            intact(&mut self.origins, strand, range, |it| check_index(strand, &it.to_vec())).await?;
        Ok(self.index.insert(index.into()).clone())
    }

    pub async fn sample_tables(&mut self, blocks: Range<usize>) -> Result<Vec<u8>, Problem> {
        let (strand, index) = (self.strand, self.index().await?);
        let (start, tables) = (strand.sections.index_bytes, index.blocks.sample_tables(blocks.clone()));
        let check = |pieces: &Pieces| {
            let bytes = pieces.to_vec();
            check_sample_tables(&index.blocks, blocks.clone(), &bytes).map_err(|it| damaged(strand, &it))?;
            Ok(bytes)
        };
        let range = start + tables.start as u64..start + tables.end as u64;
        Ok(intact(&mut self.origins, strand, range, check).await?.0)
    }

    /// About `step_bytes` from the start of `wanted`, which is not empty, and the block that comes next.
    pub async fn blocks(
        &mut self,
        wanted: Range<usize>,
        step_bytes: u64,
    ) -> Result<(usize, Pieces), Problem> {
        let (strand, index) = (self.strand, self.index().await?);
        let (start, first, blocks) = (strand.sections.blocks_start(), wanted.start, &index.blocks);
        let until = blocks.offset_of(first) + step_bytes;
        let fitting =
            blocks.partition_point(|block| block.offset_bytes + u64::from(block.size_bytes) <= until);
        let mut end = fitting.min(wanted.end);
        loop {
            end = end.max(first + 1);
            let check = |pieces: &Pieces| {
                let mut rest = pieces.clone();
                let bad = (first..end).find(|&number| {
                    rest.split_to(blocks[number].size_bytes as usize).checksum() != blocks[number].checksum
                });
                bad.map_or(Ok(()), |number| {
                    Err(damaged(strand, &format!("block {number} has the wrong checksum")))
                })
            };
            let range = start + blocks.offset_of(first)..start + blocks.offset_of(end);
            if range.is_empty() {
                return Ok((end, Pieces::default()));
            }
            match intact(&mut self.origins, strand, range, check).await {
                // Each may be damaged in a different block.
                Err(problem)
                    if problem.is(ProblemKind::DamagedMedia) && self.origins.len() > 1 && end > first + 1 =>
                {
                    end = first.midpoint(end);
                }
                read => return read.map(|((), pieces)| (end, pieces)),
            }
        }
    }
}

/// `range` from the first origin whose bytes pass `check`.
async fn intact<T>(
    origins: &mut [Origin],
    strand: &StrandInfo,
    range: Range<u64>,
    check: impl Fn(&Pieces) -> Result<T, Problem>,
) -> Result<(T, Pieces), Problem> {
    let mut worst = None;
    for (place, origin) in origins.iter().enumerate() {
        match origin.read(strand.id, range.clone()).await.and_then(|pieces| Ok((check(&pieces)?, pieces))) {
            Ok(found) => {
                origins[..=place].rotate_right(1);
                return Ok(found);
            }
            Err(problem) if problem.is(ProblemKind::DamagedMedia) => {
                tracing::warn!(%problem, "found a damaged replica");
                origin.note_damage(strand.id).await;
                worst.get_or_insert(problem);
            }
            Err(problem) => worst = Some(problem),
        }
    }
    Err(worst.unwrap_or_else(no_origin))
}

fn check_index(strand: &StrandInfo, bytes: &[u8]) -> Result<StrandIndex, Problem> {
    let index = StrandIndex::decode(bytes).map_err(|error| damaged(strand, &error))?;
    if index.description.id != strand.id || index.sections != strand.sections {
        return Err(damaged(strand, &"the file holds another strand"));
    }
    Ok(index)
}

fn check_head(strand: &StrandInfo, head: &Pieces) -> Result<StrandIndex, Problem> {
    let (head, tables) = (head.to_vec(), strand.sections.sample_tables());
    let index = check_index(strand, &head)?;
    check_sample_tables(
        &index.blocks,
        0..index.blocks.len(),
        &head[tables.start as usize..tables.end as usize],
    )
    .map_err(|error| damaged(strand, &error))?;
    Ok(index)
}

fn damaged(strand: &StrandInfo, cause: &dyn std::fmt::Display) -> Problem {
    ProblemKind::DamagedMedia.because(format!("strand {}: {cause}", strand.id))
}
