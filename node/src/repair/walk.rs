//! Reads a strand's file from end to end, each part from whichever replica has it intact.

use std::ops::Range;

use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::strand::{StrandIndex, StrandInfo};

use super::origin::Origin;
use crate::disk::{Pieces, check_sample_tables};

pub(super) struct Walk<'a> {
    strand: &'a StrandInfo,
    /// The one that last gave something intact comes first.
    origins: Vec<Origin>,
    index: Option<StrandIndex>,
    next_block: usize,
}

pub(super) fn no_origin() -> Problem {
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
        let (strand, origins) = (self.strand, &mut self.origins);
        let start = strand.sections.blocks_start();
        let Some(index) = &self.index else {
            let (index, head) = intact(origins, strand, 0..start, |head| check_head(strand, head)).await?;
            self.index = Some(index);
            return Ok(Some(head));
        };
        let (first, blocks) = (self.next_block, &index.blocks);
        if first == blocks.len() {
            return Ok(None);
        }
        let until = blocks.offset_of(first) + step_bytes;
        let mut end =
            blocks.partition_point(|block| block.offset_bytes + u64::from(block.size_bytes) <= until);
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
            match intact(origins, strand, range, check).await {
                // Each may be damaged in a different block.
                Err(problem)
                    if problem.is(ProblemKind::DamagedMedia) && origins.len() > 1 && end > first + 1 =>
                {
                    end = first.midpoint(end);
                }
                read => {
                    self.next_block = end;
                    return read.map(|((), pieces)| Some(pieces));
                }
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

fn check_head(strand: &StrandInfo, head: &Pieces) -> Result<StrandIndex, Problem> {
    let (head, tables) = (head.to_vec(), strand.sections.sample_tables());
    let index = StrandIndex::decode(&head).map_err(|error| damaged(strand, &error))?;
    if index.description.id != strand.id || index.sections != strand.sections {
        return Err(damaged(strand, &"the file holds another strand"));
    }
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
