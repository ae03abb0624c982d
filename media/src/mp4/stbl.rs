//! A whole track's sample tables (ISO/IEC 14496-12, 8.5 to 8.9): sized from the block table, then filled
//! in one block at a time.

use std::ops::Range;

use ropewalk_rope::strand::{Block, PRE_ROLL, Sample, StrandIndex};

use super::Lane;
use crate::Error;
use crate::boxes::{Kind, Writer};

/// The parts of one track's tables that are still to be filled in.
pub(super) struct Blanks {
    durations: Range<usize>,
    composition_offsets: Option<Range<usize>>,
    keyframes: Option<Range<usize>>,
    sizes: Range<usize>,
    chunk_offsets: Range<usize>,
    wide_offsets: bool,
    samples_done: u32,
    /// The length of the last run of durations, which the next block may continue.
    run_length: u32,
}

/// Writes the tables of `stbl`, as far as the block table gives them.
pub(super) fn write(out: &mut Writer, lane: &Lane, wide_offsets: bool) -> Blanks {
    let blocks = lane.runs[0].entries();
    let total =
        |count: fn(&Block) -> u16| blocks.iter().map(|block| usize::from(count(block))).sum::<usize>();
    let (sample_count, keyframe_count) =
        (total(|block| block.sample_count), total(|block| block.keyframe_count));

    let continued = (0..blocks.len()).filter(|&block| continues_durations(lane, block)).count();
    let durations = blank_table(out, b"stts", 0, total(|block| block.duration_runs) - continued, 8);
    let composition_offsets = blocks.iter().any(Block::has_composition_offsets).then(|| {
        let signed = blocks.iter().any(Block::has_negative_offsets);
        blank_table(out, b"ctts", signed.into(), total(|block| block.offset_runs), 8)
    });
    let keyframes = (keyframe_count < sample_count).then(|| blank_table(out, b"stss", 0, keyframe_count, 4));
    write_chunk_groups(out, blocks);
    let sizes = out.full(b"stsz", 0, 0, |out| {
        out.u32(0);
        out.u32(sample_count as u32);
        out.zeros(4 * sample_count)
    });
    let (kind, row_bytes) = if wide_offsets { (b"co64", 8) } else { (b"stco", 4) };
    let chunk_offsets = blank_table(out, kind, 0, blocks.len(), row_bytes);
    write_roll_group(out, lane, sample_count);
    Blanks {
        durations,
        composition_offsets,
        keyframes,
        sizes,
        chunk_offsets,
        wide_offsets,
        samples_done: 0,
        run_length: 0,
    }
}

fn blank_table(out: &mut Writer, kind: &Kind, version: u8, rows: usize, row_bytes: usize) -> Range<usize> {
    out.full(kind, version, 0, |out| {
        out.u32(rows as u32);
        out.zeros(rows * row_bytes)
    })
}

/// Whether `block` and the one before have a single sample duration between them. Only then does the
/// block table show that a run goes on, which keeps a constant frame rate to one row.
fn continues_durations(lane: &Lane, block: usize) -> bool {
    let only_duration = |number: usize| {
        let run = &lane.runs[0];
        let (entry, duration) =
            (&run.entries()[number], run.decode_time(number + 1) - run.decode_time(number));
        duration.0.checked_div(entry.sample_count.into()).filter(|_| entry.duration_runs == 1)
    };
    block > 0 && only_duration(block).is_some_and(|duration| only_duration(block - 1) == Some(duration))
}

fn write_chunk_groups(out: &mut Writer, blocks: &[Block]) {
    let groups = || blocks.chunk_by(|a, b| (a.sample_count, a.entry) == (b.sample_count, b.entry));
    out.full(b"stsc", 0, 0, |out| {
        out.u32(groups().count() as u32);
        let mut first_chunk = 1;
        for group in groups() {
            out.u32(first_chunk);
            out.u32(group[0].sample_count.into());
            out.u32(u32::from(group[0].entry) + 1);
            first_chunk += group.len() as u32;
        }
    });
}

/// Says how many packets to decode ahead of a seek. Opus requires it, and without it Apple's players
/// trim AAC by a guess on top of the edit list.
pub(super) fn write_roll_group(out: &mut Writer, lane: &Lane, sample_count: usize) {
    let packets = match lane.format().codec.as_str() {
        "opus" => {
            let shortest = lane.runs.iter().map(|run| run.placement.sample_duration).min().unwrap_or(1);
            // No packet is shorter than 2.5 ms.
            (lane.clock.ticks(PRE_ROLL) as u64).div_ceil(shortest as u64).clamp(1, 32) as i16
        }
        "mp4a.40.2" | "mp4a.40.5" | "mp4a.40.29" => 1,
        _ => return,
    };
    out.full(b"sgpd", 1, 0, |out| {
        let (entry_bytes, entry_count) = (2, 1);
        out.put(b"roll");
        out.u32(entry_bytes);
        out.u32(entry_count);
        out.put(&(-packets).to_be_bytes());
    });
    out.full(b"sbgp", 0, 0, |out| {
        let (run_count, group) = (1, 1);
        out.put(b"roll");
        [run_count, sample_count as u32, group].into_iter().for_each(|value| out.u32(value));
    });
}

impl Blanks {
    /// Fills in the lane's next `block`, which starts at `offset` in the file. `tables` is the lane's.
    pub fn fill(
        &mut self,
        header: &mut [u8],
        lane: &Lane,
        block: usize,
        tables: &[u8],
        offset: u64,
    ) -> Result<(), Error> {
        let run = &lane.runs[0];
        let samples = read_samples(&run.strand, &run.blocks, run.stored(block), tables)?;
        let mut put = |blank: &mut Range<usize>, value: u32| {
            header[blank.start..blank.end][..4].copy_from_slice(&value.to_be_bytes());
            blank.start += 4;
        };
        let continues = continues_durations(lane, block);
        for run in samples.chunk_by(same_duration) {
            if continues {
                self.durations.start -= 8;
            } else {
                self.run_length = 0;
            }
            self.run_length += run.len() as u32;
            put(&mut self.durations, self.run_length);
            put(&mut self.durations, run[0].duration);
        }
        if let Some(blank) = &mut self.composition_offsets {
            for run in samples.chunk_by(same_offset) {
                put(blank, run.len() as u32);
                put(blank, run[0].composition_offset as u32);
            }
        }
        for sample in &samples {
            self.samples_done += 1;
            put(&mut self.sizes, sample.size_bytes);
            if let Some(blank) = self.keyframes.as_mut().filter(|_| sample.keyframe) {
                put(blank, self.samples_done);
            }
        }
        if self.wide_offsets {
            put(&mut self.chunk_offsets, (offset >> 32) as u32);
        }
        put(&mut self.chunk_offsets, offset as u32);
        Ok(())
    }
}

fn same_duration(a: &Sample, b: &Sample) -> bool {
    a.duration == b.duration
}

fn same_offset(a: &Sample, b: &Sample) -> bool {
    a.composition_offset == b.composition_offset
}

/// The samples of block `number`, from the sample tables of the blocks `among`. They are checked against
/// the counts by which sizes were promised.
pub(crate) fn read_samples(
    strand: &StrandIndex,
    among: &Range<usize>,
    number: usize,
    tables: &[u8],
) -> Result<Vec<Sample>, Error> {
    let blocks = &strand.blocks;
    let (all, own) = (blocks.sample_tables(among.clone()), blocks.sample_tables(number..number + 1));
    let entry = &blocks[number];
    let agrees = |samples: &Vec<Sample>| {
        samples.iter().map(|sample| u64::from(sample.size_bytes)).sum::<u64>() == u64::from(entry.size_bytes)
            && samples.chunk_by(same_duration).count() == usize::from(entry.duration_runs)
            && samples.chunk_by(same_offset).count() == usize::from(entry.offset_runs)
            && samples.iter().filter(|sample| sample.keyframe).count() == usize::from(entry.keyframe_count)
    };
    (tables.len() == all.len())
        .then(|| blocks.samples(number, &tables[own.start - all.start..own.end - all.start]).ok())
        .flatten()
        .filter(agrees)
        .ok_or_else(|| {
            let id = strand.description.id;
            Error::BadStrand(format!("the sample table of block {number} of strand {id} is damaged"))
        })
}
