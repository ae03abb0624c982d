//! Where a strand's frames and keyframes are. Someone is waiting, so it reads in the interactive class.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use ropewalk_api::internal::{FindKeyframes, ProbeStrand};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::Ticks;
use ropewalk_rope::edit::{Frames, Probe};
use ropewalk_rope::strand::{self, Block, StrandIndex, StrandInfo};
use ropewalk_rope::stripe::{INDEX_BLOCK, TABLES_BLOCK, is_shard};

use crate::store::Disk;
use crate::store::strand::StrandFile;

/// How many reads of sample tables are queued at once.
const READS_MAX: usize = 32;

pub(crate) async fn probe(disk: &Arc<Disk>, request: ProbeStrand) -> Result<Vec<Frames>, Problem> {
    let file = open(disk, &request.strand).await?;
    let answer = async |probe: &Probe| {
        let tables = sample_tables(disk, &file, probe.blocks(&file.index.blocks)).await?;
        probe.answer(&file.index.blocks, &tables).map_err(|error| damaged(&file, &error))
    };
    let mut answers = Vec::new();
    for probes in request.probes.chunks(READS_MAX) {
        answers.extend(try_join_all(probes.iter().map(answer)).await?);
    }
    Ok(answers)
}

/// For each stretch, the presentation times of its keyframes, until the limit is reached.
pub(crate) async fn find_keyframes(
    disk: &Arc<Disk>,
    request: FindKeyframes,
) -> Result<Vec<Vec<Ticks>>, Problem> {
    let (file, mut room) = (open(disk, &request.strand).await?, request.limit);
    let blocks = &file.index.blocks;
    let shown = |block: &Block| block.start + Ticks(block.first_composition_offset.into());
    // The block table gives the time of a keyframe that opens its block, as nearly all do.
    let needs_table = |block: &Block| block.keyframe_count > u16::from(block.starts_with_keyframe());
    let mut found = Vec::new();
    for within in request.within {
        let first = blocks.partition_point(|block| block.start <= within.start).saturating_sub(2);
        let (mut end, mut count) = (first, 0);
        while let Some(block) = blocks.get(end).filter(|block| block.start < within.end && count < room) {
            count += if block.start < within.start { 0 } else { usize::from(block.keyframe_count) };
            end += 1;
        }
        let tables = match blocks[first..end].iter().any(needs_table) {
            true => sample_tables(disk, &file, first..end).await?,
            false => Bytes::new(),
        };
        let (mut times, start) = (Vec::new(), blocks.sample_tables(first..end).start);
        for (block, number) in blocks[first..end].iter().zip(first..) {
            if !needs_table(block) {
                times.extend(block.starts_with_keyframe().then(|| shown(block)));
                continue;
            }
            let table = blocks.sample_tables(number..number + 1);
            let table = tables.get(table.start - start..table.end - start).unwrap_or_default();
            let mut clock = block.start;
            for sample in blocks.samples(number, table).map_err(|error| damaged(&file, &error))? {
                times.extend(sample.keyframe.then(|| clock + Ticks(sample.composition_offset.into())));
                clock = clock + Ticks(sample.duration.into());
            }
        }
        times.retain(|time| within.contains(time));
        times.truncate(room);
        room -= times.len();
        found.push(times);
    }
    Ok(found)
}

/// A strand's index, and the file that has its sample tables: a replica or a shard.
struct Opened {
    index: Arc<StrandIndex>,
    file: Arc<StrandFile>,
}

async fn open(disk: &Arc<Disk>, strand: &StrandInfo) -> Result<Opened, Problem> {
    let failed = |error| disk.problem("open a strand", &error);
    let file = disk.open_strand(strand, false).await.map_err(failed)?;
    let mut opened = Opened { index: file.index.clone(), file: file.clone() };
    if is_shard(&strand.format) {
        let bytes = disk.read_bytes(&file, file.range(INDEX_BLOCK..INDEX_BLOCK + 1)).await.map_err(failed)?;
        opened.index = StrandIndex::decode(&bytes).map_err(|error| damaged(&opened, &error))?.into();
    }
    Ok(opened)
}

async fn sample_tables(disk: &Disk, opened: &Opened, blocks: Range<usize>) -> Result<Bytes, Problem> {
    let Opened { index, file } = opened;
    let read = if is_shard(&file.index.description.format) {
        let (start, tables) =
            (file.range(TABLES_BLOCK..TABLES_BLOCK).start, index.blocks.sample_tables(blocks));
        disk.read_bytes(file, start + tables.start as u64..start + tables.end as u64).await
    } else {
        disk.sample_tables(file, blocks).await
    };
    read.map_err(|error| disk.problem("read a strand's index", &error))
}

fn damaged(opened: &Opened, error: &strand::Error) -> Problem {
    opened.file.note_damage();
    ProblemKind::Unavailable.because(format!("{error}; try again once it has been repaired"))
}
