//! The sample tables of a spliced track (ISO/IEC 14496-12, 8.6 and 8.7).
//!
//! Block tables can't tell how many samples a cut leaves, so they give a bound on the size, and the header
//! is padded to that.

use ropewalk_rope::{Medium, RopeTime};

use super::lane::{Row, Run, retime_video};
use super::{Lane, Tables, stbl, tables_of};
use crate::Error;
use crate::boxes::{Kind, Writer};

/// Video is retimed in groups of about this many frames, so that a long piece takes little memory.
const GROUP_FRAMES: usize = 4096;

/// Beyond any time on a lane's clock.
const FAR: i64 = 1 << 61;

/// A lane's tables, as lists of 32-bit words.
#[derive(Default)]
pub(super) struct Built {
    durations: Vec<u32>,
    composition_offsets: Vec<u32>,
    keyframes: Vec<u32>,
    chunk_groups: Vec<u32>,
    sizes: Vec<u32>,
    chunk_offsets: Vec<u32>,
    chunk_count: u32,
    first_decoded: i64,
    /// The sum of the durations that are in the table.
    pub duration: i64,
    /// The last sample, whose duration lasts until the next is known.
    last: Option<Row>,
    /// Where the open chunk ends in the file, and how many samples it has.
    chunk: (u64, u32),
    is_wide: bool,
}

/// The most that [`Built::write`] adds to what it writes for a lane with no samples.
pub(super) fn bytes_max(lane: &Lane, is_wide: bool) -> u64 {
    /// The `ctts` and `stss` boxes with no rows, and the 64-bit forms of `mdhd` and `elst`.
    const FIXED_BYTES: u64 = 16 + 16 + 12 + 16;
    let is_video = lane.medium() == Medium::Video;
    let chunk_bytes = 12 + if is_wide { 8 } else { 4 };
    let mut bytes = FIXED_BYTES;
    for run in &lane.runs {
        bytes += 4 * run.placement.gap_packets as u64 + 16 + chunk_bytes;
        for (stored, block) in run.blocks.clone().zip(run.entries()) {
            let samples = u64::from(block.sample_count);
            let is_exact = lane.clock.is_exact_for(run);
            // A seam or the start of a group may retime a sample at either end of a block.
            let rows = |runs: u16| if is_exact { samples.min(u64::from(runs) + 2) } else { samples };
            let (durations, offsets) = match (is_video, run.is_inner(stored)) {
                (true, true) => (rows(block.duration_runs), rows(block.offset_runs)),
                (true, false) => (samples, samples),
                (false, _) => (rows(block.duration_runs), 0),
            };
            let keyframes = if is_video { block.keyframe_count.into() } else { 0 };
            bytes += 4 * (samples + keyframes) + 8 * (durations + offsets) + chunk_bytes;
        }
    }
    bytes
}

impl Built {
    /// The tables of a lane with no samples.
    pub fn empty(is_wide: bool) -> Self {
        Self { is_wide, ..Self::default() }
    }

    /// `offsets` says where each block of `lane` starts in the file.
    pub fn of(lane: &Lane, offsets: &[u64], is_wide: bool, tables: Tables) -> Result<Self, Error> {
        let mut this = Self::empty(is_wide);
        let mut rows = Vec::new();
        for (index, run) in lane.runs.iter().enumerate() {
            let placement = &run.placement;
            let size_bytes = run.silent_packet().len() as u32;
            for packet in 0..placement.gap_packets {
                let decoded = placement.gap().start + packet as i64 * placement.sample_duration;
                let offset = offsets[run.first] + packet as u64 * u64::from(size_bytes);
                this.push(lane, Row { decoded, offset, size_bytes, ..Row::default() });
            }
            let reader = lane.reader(run, run.blocks.clone(), tables_of(tables, run, run.blocks.clone())?)?;
            let mut opens_run = true;
            for number in run.numbers() {
                let (stored, before) = (run.stored(number), rows.len());
                reader.rows(stored, &mut rows)?;
                for row in &mut rows[before..] {
                    row.offset = row.offset - lane.bytes_before(number) + offsets[number];
                }
                let is_last = stored + 1 == run.blocks.end;
                if is_last || (rows.len() >= GROUP_FRAMES && run.is_inner(stored) && run.is_inner(stored + 1))
                {
                    if lane.medium() == Medium::Video {
                        fit(lane, index, &mut rows, opens_run, is_last);
                    }
                    rows.drain(..).for_each(|row| this.push(lane, row));
                    opens_run = false;
                }
            }
        }
        this.finish();
        Ok(this)
    }

    /// When the lane begins to show, and the media time that it shows then.
    pub fn edit(&self, lane: &Lane) -> (RopeTime, i64) {
        let first = &lane.runs[0];
        let start = if first.placement.gap_packets > 0 { RopeTime::ZERO } else { first.at.start };
        (start, (lane.clock.ticks(start) + lane.clock.delay - self.first_decoded).max(0))
    }

    /// Writes what follows `stsd`.
    pub fn write(&self, out: &mut Writer, lane: &Lane) {
        let table = |out: &mut Writer, kind: &Kind, version, words: &[u32], row_words: usize| {
            out.full(kind, version, 0, |out| {
                if kind == b"stsz" {
                    out.u32(0);
                }
                out.u32((words.len() / row_words) as u32);
                words.iter().for_each(|&word| out.u32(word));
            });
        };
        table(out, b"stts", 0, &self.durations, 2);
        let offsets = || self.composition_offsets.chunks(2).map(|row| row[1] as i32);
        if offsets().any(|offset| offset != 0) {
            table(out, b"ctts", offsets().any(|offset| offset < 0).into(), &self.composition_offsets, 2);
        }
        if lane.medium() == Medium::Video && self.keyframes.len() < self.sizes.len() {
            table(out, b"stss", 0, &self.keyframes, 1);
        }
        table(out, b"stsc", 0, &self.chunk_groups, 3);
        table(out, b"stsz", 0, &self.sizes, 1);
        let (kind, row_words) = if self.is_wide { (b"co64", 2) } else { (b"stco", 1) };
        table(out, kind, 0, &self.chunk_offsets, row_words);
        stbl::write_roll_group(out, lane, self.sizes.len());
    }

    fn push(&mut self, lane: &Lane, row: Row) {
        if self.last.replace(row).is_none() {
            self.first_decoded = row.decoded;
        } else {
            self.add_duration(row.decoded - self.first_decoded - self.duration);
        }
        self.sizes.push(row.size_bytes);
        if lane.medium() == Medium::Video {
            let offset =
                (row.shown - self.first_decoded - self.duration).clamp(i32::MIN.into(), i32::MAX.into());
            extend_runs(&mut self.composition_offsets, offset as u32);
            self.keyframes.extend(row.keyframe.then_some(self.sizes.len() as u32));
        }
        if self.chunk.1 == 0 || self.chunk.0 != row.offset {
            self.close_chunk();
            self.chunk_offsets.extend(self.is_wide.then_some((row.offset >> 32) as u32));
            self.chunk_offsets.push(row.offset as u32);
        }
        self.chunk = (row.offset + u64::from(row.size_bytes), self.chunk.1 + 1);
    }

    fn add_duration(&mut self, duration: i64) {
        let duration = duration.clamp(0, i32::MAX.into());
        extend_runs(&mut self.durations, duration as u32);
        self.duration += duration;
    }

    fn close_chunk(&mut self) {
        let count = std::mem::take(&mut self.chunk.1);
        self.chunk_count += u32::from(count > 0);
        if count > 0 && !self.chunk_groups.ends_with(&[count, 1]) {
            self.chunk_groups.extend([self.chunk_count, count, 1]);
        }
    }

    fn finish(&mut self) {
        if let Some(last) = self.last {
            self.add_duration(last.duration);
        }
        self.close_chunk();
    }
}

/// Fits a group of frames of run `index` between its seams. The edit hides what lies beyond the lane's own
/// ends, so frames there keep their times.
fn fit(lane: &Lane, index: usize, rows: &mut [Row], opens_run: bool, closes_run: bool) {
    let (Some(&first), Some(&last)) = (rows.first(), rows.last()) else { return };
    let Run { placement, .. } = &lane.runs[index];
    let (mut window, mut shown) = (first.decoded..last.decoded + last.duration.max(1), -FAR..FAR);
    if opens_run && index > 0 {
        (window.start, shown.start) = (placement.decoded.start, placement.shown.start);
    } else if opens_run {
        window.start = window.start.min(placement.decoded.start);
    }
    match lane.runs.get(index + 1) {
        Some(next) if closes_run => {
            (window.end, shown.end) = (next.placement.decoded.start, placement.shown.end)
        }
        None if closes_run => window.end = window.end.max(placement.decoded.end),
        _ => {}
    }
    retime_video(rows, &window, &shown);
}

/// Adds `value` to rows of a count and a value.
fn extend_runs(words: &mut Vec<u32>, value: u32) {
    match words.last_chunk_mut() {
        Some([count, last]) if *last == value => *count += 1,
        _ => words.extend([1, value]),
    }
}
