//! The parts of a strand's file, how each is checked, and reading them from a strand that is open here.
//!
//! Those reads are in the interactive class, and are checked where they are made, so that damage is
//! reported by the node that has it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{try_join, try_join_all};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::StrandId;
use ropewalk_rope::strand::{StrandIndex, StrandInfo};
use ropewalk_rope::stripe::Outline;
use serde::{Deserialize, Serialize};

use crate::memory::pool::Pieces;
use crate::store::Disk;
use crate::store::strand::{StrandFile, check_sample_tables};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Part {
    Index,
    /// The sample tables of these blocks.
    Tables(Range<usize>),
    Blocks(Range<usize>),
}

impl Part {
    /// Where it lies in the file, if the strand has such blocks.
    pub(super) fn range(&self, index: &StrandIndex) -> Result<Range<u64>, Problem> {
        let (table, sections) = (&index.blocks, index.sections);
        let (base, start, end) = match self {
            Self::Tables(blocks) | Self::Blocks(blocks)
                if blocks.start > blocks.end || blocks.end > table.len() =>
            {
                return Err(ProblemKind::BadRequest.because("the strand has no such blocks"));
            }
            Self::Index => (0, 0, sections.index_bytes),
            Self::Tables(blocks) => {
                let tables = table.sample_tables(blocks.clone());
                (sections.index_bytes, tables.start as u64, tables.end as u64)
            }
            Self::Blocks(blocks) => {
                (sections.blocks_start(), table.offset_of(blocks.start), table.offset_of(blocks.end))
            }
        };
        Ok(base + start..base + end)
    }

    /// Says what is wrong with `bytes` as this part of the strand.
    pub(super) fn check(&self, index: &StrandIndex, mut bytes: Pieces) -> Result<(), String> {
        if !self.range(index).is_ok_and(|range| range.end - range.start == bytes.size_bytes() as u64) {
            return Err("a part has the wrong length".into());
        }
        match self {
            // It is checked when it is decoded.
            Self::Index => Ok(()),
            Self::Tables(blocks) => check_sample_tables(&index.blocks, blocks.clone(), &bytes.to_vec())
                .map_err(|it| it.to_string()),
            Self::Blocks(blocks) => blocks.clone().try_for_each(|number| {
                let block = &index.blocks[number];
                let own = bytes.split_to(block.size_bytes as usize);
                let is_intact = block.size_bytes == 0 || own.checksum() == block.checksum;
                is_intact.then_some(()).ok_or_else(|| format!("block {number} has the wrong checksum"))
            }),
        }
    }
}

/// The index that `bytes` start with, if it is that of `strand`.
pub(super) fn decode_index(strand: &StrandInfo, bytes: &[u8]) -> Result<Arc<StrandIndex>, String> {
    let index = StrandIndex::decode(bytes).map_err(|error| error.to_string())?;
    let is_own = index.description.id == strand.id && index.sections == strand.sections;
    is_own.then(|| index.into()).ok_or_else(|| "the file holds another strand".into())
}

/// The files of `strands`, in the same order. The `early` ones may come with their first blocks.
pub(crate) async fn open(
    disk: &Arc<Disk>,
    strands: &[StrandInfo],
    early: &[StrandId],
) -> Result<Vec<Arc<StrandFile>>, Problem> {
    let (first, others): (Vec<_>, Vec<_>) = strands.iter().partition(|info| early.contains(&info.id));
    // The early ones go last, so that the head is still there when their read-ahead is wanted.
    let opened = try_join(disk.open_strands(&others, false), disk.open_strands(&first, true)).await;
    let (others, first) = opened.map_err(|error| disk.problem("open the title's strands", &error))?;
    let (mut others, mut first) = (others.into_iter(), first.into_iter());
    let next = |info: &StrandInfo| if early.contains(&info.id) { first.next() } else { others.next() };
    Ok(strands.iter().filter_map(next).collect())
}

/// Opens those of `strands` that have an outline. While they are held, [`open`] reads nothing for them.
pub(crate) async fn open_shards(
    disk: &Arc<Disk>,
    strands: &[StrandInfo],
    outlines: &[(StrandId, Outline)],
) -> Result<Vec<Arc<StrandFile>>, Problem> {
    let mut opening = Vec::new();
    for own in outlines {
        opening.extend(strands.iter().find(|it| it.id == own.0).map(|info| disk.open_shard(info, &own.1)));
    }
    try_join_all(opening).await.map_err(|error| disk.problem("open the title's shards", &error))
}

/// One of `parts` from each of `files`.
pub(super) async fn read(
    disk: &Disk,
    files: &[Arc<StrandFile>],
    parts: &[Part],
) -> Result<Vec<Bytes>, Problem> {
    let reading: Vec<_> = files.iter().zip(parts).map(|(file, part)| read_one(disk, file, part)).collect();
    try_join_all(reading).await
}

async fn read_one(disk: &Disk, file: &Arc<StrandFile>, part: &Part) -> Result<Bytes, Problem> {
    let range = part.range(&file.index)?;
    let read = match part {
        // They may have come with the index.
        Part::Tables(blocks) => disk.sample_tables(file, blocks.clone()).await,
        _ => disk.read_bytes(file, range).await,
    };
    let checked = read.and_then(|bytes| match part.check(&file.index, bytes.clone().into()) {
        Ok(()) => Ok(bytes),
        Err(cause) => {
            disk.device.count_error("checksum");
            file.note_damage();
            Err(io::Error::other(format!("{file}: {cause}")))
        }
    });
    checked.map_err(|error| disk.problem("read a strand", &error))
}
