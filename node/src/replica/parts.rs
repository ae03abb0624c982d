//! Reads from one disk that need no reservation: indexes, sample tables and single blocks.
//!
//! All are in the interactive class, and all are checked where they are read, so that damage is
//! reported by the node that has it.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{try_join, try_join_all};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::StrandId;
use ropewalk_rope::strand::{BlockTable, StrandInfo};
use serde::{Deserialize, Serialize};

use crate::store::Disk;
use crate::store::strand::{StrandFile, check_sample_tables};

/// A part of a strand's file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Part {
    Index,
    Tables(Range<usize>),
    Blocks(Range<usize>),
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
    let (others, first) = opened.map_err(|error| disk.problem("open the rope's strands", &error))?;
    let (mut others, mut first) = (others.into_iter(), first.into_iter());
    let next = |info: &StrandInfo| if early.contains(&info.id) { first.next() } else { others.next() };
    Ok(strands.iter().filter_map(next).collect())
}

/// One of `parts` from each of `files`.
pub(crate) async fn read(
    disk: &Disk,
    files: &[Arc<StrandFile>],
    parts: &[Part],
) -> Result<Vec<Bytes>, Problem> {
    let reading: Vec<_> = files.iter().zip(parts).map(|(file, part)| read_one(disk, file, part)).collect();
    try_join_all(reading).await
}

async fn read_one(disk: &Disk, file: &Arc<StrandFile>, part: &Part) -> Result<Bytes, Problem> {
    let (table, sections) = (&file.index.blocks, file.index.sections);
    let read = match part {
        Part::Tables(blocks) | Part::Blocks(blocks)
            if blocks.start > blocks.end || blocks.end > table.len() =>
        {
            return Err(ProblemKind::BadRequest.because("the strand has no such blocks"));
        }
        Part::Index => disk.read_bytes(file, 0..sections.index_bytes).await,
        Part::Tables(blocks) => disk.sample_tables(file, blocks.clone()).await,
        Part::Blocks(blocks) => {
            let at = |block| sections.blocks_start() + table.offset_of(block);
            disk.read_bytes(file, at(blocks.start)..at(blocks.end)).await
        }
    };
    let bytes = read.map_err(|error| disk.problem("read a strand", &error))?;
    if part.is_intact(table, &bytes) {
        return Ok(bytes);
    }
    disk.device.count_error("checksum");
    file.note_damage();
    Err(disk.problem("read a strand", &io::Error::other(format!("{file} has a wrong checksum"))))
}

impl Part {
    /// An index is checked when it is decoded.
    pub fn is_intact(&self, table: &BlockTable, mut bytes: &[u8]) -> bool {
        match self {
            Self::Index => true,
            Self::Tables(blocks) => check_sample_tables(table, blocks.clone(), bytes).is_ok(),
            Self::Blocks(blocks) => {
                let whole = table[blocks.clone()].iter().all(|block| {
                    let own = bytes.split_off(..block.size_bytes as usize);
                    own.is_some_and(|own| own.is_empty() || crc32c::crc32c(own) == block.checksum)
                });
                whole && bytes.is_empty()
            }
        }
    }
}
