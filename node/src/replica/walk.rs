//! Background work's way through one strand's file, from end to end or in part.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use ropewalk_api::Problem;
use ropewalk_rope::strand::{StrandIndex, StrandInfo};

use super::part::{Part, decode_index};
use super::reader::ReplicaReader;
use crate::memory::pool::Pieces;

/// Its reads fail as `DamagedMedia` only if every replica answered and none has the part.
pub(crate) struct Walk<'a> {
    strand: &'a StrandInfo,
    replicas: ReplicaReader,
    index: Option<Arc<StrandIndex>>,
    next_block: usize,
}

impl<'a> Walk<'a> {
    pub fn new(strand: &'a StrandInfo, replicas: ReplicaReader) -> Self {
        Self { strand, replicas, index: None, next_block: 0 }
    }

    /// The next part: all that comes before the blocks, and then about `step_bytes` of those.
    pub async fn next(&mut self, step_bytes: u64) -> Result<Option<Pieces>, Problem> {
        let Some(index) = &self.index else { return self.head().await.map(Some) };
        let mut rest = self.next_block..index.blocks.len();
        if rest.is_empty() {
            return Ok(None);
        }
        let pieces = self.blocks(&mut rest, step_bytes).await?;
        self.next_block = rest.start;
        Ok(Some(pieces))
    }

    /// For a reader who wants only some of the strand, and so does not call [`Self::next`].
    pub async fn index(&mut self) -> Result<Arc<StrandIndex>, Problem> {
        match &self.index {
            Some(index) => Ok(index.clone()),
            None => Ok(self.read_index().await?.0),
        }
    }

    pub async fn sample_tables(&mut self, blocks: Range<usize>) -> Result<Vec<u8>, Problem> {
        let index = self.index().await?;
        Ok(self.replicas.read_by_offset(&index, &Part::Tables(blocks)).await?.to_vec())
    }

    /// Takes about `step_bytes` off the front of `wanted`, which is not empty.
    pub async fn blocks(&mut self, wanted: &mut Range<usize>, step_bytes: u64) -> Result<Pieces, Problem> {
        let index = self.index().await?;
        self.replicas.read_step(&index, Part::Blocks, wanted, step_bytes).await
    }

    /// All of a stripe's `blocks`, so that a lost unit costs no further read of the others.
    pub async fn stripe(&mut self, mut blocks: Range<usize>, step_bytes: u64) -> Result<Pieces, Problem> {
        let step_bytes = if self.replicas.prefers_stripes(self.strand.id) { u64::MAX } else { step_bytes };
        let mut all = Pieces::default();
        while !blocks.is_empty() {
            all.append(self.blocks(&mut blocks, step_bytes).await?);
        }
        Ok(all)
    }

    async fn read_index(&mut self) -> Result<(Arc<StrandIndex>, Pieces), Problem> {
        let strand = self.strand;
        let check = |pieces: Pieces| Ok((decode_index(strand, &pieces.to_vec())?, pieces));
        let (index, pieces) =
            self.replicas.read_head(strand.id, 0..strand.sections.index_bytes, check).await?;
        Ok((self.index.insert(index).clone(), pieces))
    }

    /// The index, the sample tables and their padding: in one read, if a replica has them all.
    async fn head(&mut self) -> Result<Pieces, Problem> {
        let (strand, sections) = (self.strand, self.strand.sections);
        let check = |head: Pieces| {
            let mut rest = head.clone();
            let index = decode_index(strand, &rest.split_to(sections.index_bytes as usize).to_vec())?;
            let tables = rest.split_to(sections.sample_tables_bytes as usize);
            Part::Tables(0..index.blocks.len()).check(&index, tables).map(|()| (index, head))
        };
        let mut head = match self.replicas.read_head(strand.id, 0..sections.sample_tables().end, check).await
        {
            Ok((index, head)) => {
                self.index = Some(index);
                head
            }
            Err(problem) if self.replicas.may_be_intact_in_parts(strand.id, &problem) => {
                let (index, mut head) = self.read_index().await?;
                head.append(Bytes::from(self.sample_tables(0..index.blocks.len()).await?).into());
                head
            }
            Err(problem) => return Err(problem),
        };
        head.append(
            Bytes::from(vec![0; (sections.blocks_start() - sections.sample_tables().end) as usize]).into(),
        );
        Ok(head)
    }
}
