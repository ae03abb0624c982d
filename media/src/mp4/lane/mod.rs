//! One track as it is served: which blocks it takes, when each is needed, and what is sent for it.
//!
//! A track that is still as it was uploaded is *whole*: its blocks are sent as they are stored. Any other
//! is *spliced*: its pieces share one clock and one sample entry, and the blocks at their edges are sent
//! without the samples that were cut out.

mod clock;
mod plan;
mod render;
mod samples;

use std::ops::Range;
use std::sync::Arc;

use ropewalk_rope::strand::{Block, PRE_ROLL, StrandIndex};
use ropewalk_rope::{Format, Medium, RateProfile, RopeTime, StrandId, Ticks, Timescale, TrackId};

pub(crate) use self::clock::{Clock, LATE_START_MAX, Placement};
pub(crate) use self::plan::{Purpose, Strands};
pub use self::render::Slice;
pub(crate) use self::samples::{Row, retime_video};
use crate::codec::nal::Framing;

/// Gives exactly the bytes that `BlockTable::sample_tables` names for some blocks of a strand.
pub type Tables<'a> = &'a dyn Fn(StrandId, Range<usize>) -> Option<&'a [u8]>;

/// One track of an MP4, or one stream of a presentation: a sequence of blocks, numbered from zero.
#[derive(Debug)]
pub struct Lane {
    /// The rope's track.
    pub track: TrackId,
    /// In playing order: at least one.
    pub(crate) runs: Vec<Run>,
    pub(crate) language: Option<String>,
    pub(crate) default: bool,
    pub(crate) is_whole: bool,
    pub(crate) clock: Clock,
    /// The chunk number of each block of an MP4.
    pub(crate) chunks: Vec<u32>,
    format: Format,
    /// The only sample entry of a spliced lane.
    entry: Vec<u8>,
    /// Whether each keyframe is sent with its parameter sets.
    pub(crate) is_in_band: bool,
    /// Whether the silence of a gap is sent with the block after it.
    carries_gaps: bool,
    /// Of a spliced lane: the served size of the blocks before each, and of all.
    offsets: Vec<u64>,
}

/// The blocks of a strand that one piece of the rope needs.
#[derive(Debug)]
pub struct Run {
    /// The strand.
    pub strand: Arc<StrandIndex>,
    /// Numbered within the strand: at least one.
    pub blocks: Range<usize>,
    /// The lane's number for the first of them.
    pub first: usize,
    /// When it plays.
    pub(crate) at: Range<RopeTime>,
    /// The presentation time in the strand that is shown first.
    pub(crate) start: Ticks,
    pub(crate) placement: Placement,
    /// The blocks that can hold no sample from outside the piece. It may be empty.
    inner: Range<usize>,
    /// For each sample entry of H.264 or HEVC.
    framings: Arc<[Option<Framing>]>,
    /// A silent packet as long as its own, where the codec has one.
    pub(crate) silence: Option<Arc<[u8]>>,
}

impl Run {
    /// The presentation times of the strand that it shows.
    pub(crate) fn shown(&self) -> Range<Ticks> {
        self.start..self.start + (self.at.end - self.at.start).to_ticks(self.timescale())
    }

    /// When it plays the strand's `time`.
    pub(crate) fn time_at(&self, time: Ticks) -> RopeTime {
        self.at.start + RopeTime::from_ticks(time - self.start, self.timescale())
    }

    pub(crate) fn timescale(&self) -> Timescale {
        self.strand.description.format.timescale
    }

    /// The index entries of its blocks.
    pub(crate) fn entries(&self) -> &[Block] {
        &self.strand.blocks[self.blocks.clone()]
    }

    /// The lane's numbers for its blocks.
    pub(crate) fn numbers(&self) -> Range<usize> {
        self.first..self.first + self.blocks.len()
    }

    /// The strand's number for the lane's block `number`.
    pub(crate) fn stored(&self, number: usize) -> usize {
        self.blocks.start + number - self.first
    }

    /// Ticks of the strand from the decode time of its first block to that of the one `count` later.
    pub(crate) fn decode_time(&self, count: usize) -> Ticks {
        self.strand.blocks.start_of(self.blocks.start + count)
            - self.strand.blocks.start_of(self.blocks.start)
    }

    pub(crate) fn is_inner(&self, stored: usize) -> bool {
        self.inner.contains(&stored)
    }
}

impl Lane {
    /// One for each piece that it plays, in order. A strand may come more than once.
    pub fn runs(&self) -> &[Run] {
        &self.runs
    }

    /// How many blocks it has: at least one.
    pub fn block_count(&self) -> usize {
        self.runs.last().map_or(0, |last| last.numbers().end)
    }

    /// The run that holds block `number`, and that block's number in the run's strand.
    pub fn locate(&self, number: usize) -> (&Run, usize) {
        let run = &self.runs[self.run_of(number)];
        (run, run.stored(number))
    }

    /// The index entry of block `number`, which must be below [`Self::block_count`].
    pub fn block(&self, number: usize) -> &Block {
        let (run, stored) = self.locate(number);
        &run.strand.blocks[stored]
    }

    /// When a player needs block `number`, on the file's timeline.
    ///
    /// It never decreases and is never below zero. One past the last block, it is the lane's end.
    pub fn time_of(&self, number: usize) -> RopeTime {
        if number >= self.block_count() {
            return self.duration();
        }
        let index = self.run_of(number);
        let run = &self.runs[index];
        if self.gap_packets(run, run.stored(number)) > 0 {
            return self.runs[..index].last().map_or(RopeTime::ZERO, |before| before.at.end);
        }
        run.time_at(run.strand.blocks[run.stored(number)].start).clamp(run.at.start, run.at.end)
    }

    /// The statistics of its stored bytes, by when they are needed.
    pub fn rate(&self) -> RateProfile {
        if let [run] = &self.runs[..] {
            return run.strand.blocks.rate(run.blocks.clone(), run.timescale());
        }
        let point = |number| (self.time_of(number), self.block(number).size_bytes.into());
        RateProfile::of_blocks((0..self.block_count()).map(point), self.duration())
    }

    /// The format of its first strand, but with a codec string that covers them all.
    pub fn format(&self) -> &Format {
        &self.format
    }

    /// Video or audio.
    pub fn medium(&self) -> Medium {
        self.format.medium
    }

    /// When it ends on the file's timeline.
    pub fn duration(&self) -> RopeTime {
        self.runs.last().map_or(RopeTime::ZERO, |run| run.at.end)
    }

    /// How many bytes are sent for block `number`.
    pub fn served_bytes(&self, number: usize) -> u64 {
        self.bytes_before(number + 1) - self.bytes_before(number)
    }

    /// The served size of the blocks before `number`.
    pub(crate) fn bytes_before(&self, number: usize) -> u64 {
        if !self.is_whole {
            return self.offsets[number];
        }
        let Run { strand, blocks, .. } = &self.runs[0];
        strand.blocks.offset_of(blocks.start + number) - strand.blocks.offset_of(blocks.start)
    }

    /// What its `stsd` box holds.
    pub(crate) fn sample_entries(&self) -> &[Vec<u8>] {
        if self.is_whole {
            &self.runs[0].strand.description.sample_entries
        } else {
            std::slice::from_ref(&self.entry)
        }
    }

    /// Which of [`Self::sample_entries`] describes `block`.
    pub(crate) fn entry_of(&self, block: &Block) -> u8 {
        if self.is_whole { block.entry } else { 0 }
    }

    pub(crate) fn run_of(&self, number: usize) -> usize {
        self.runs.partition_point(|run| run.first <= number) - 1
    }

    pub(crate) fn blocks_before(&self, chunk: usize) -> usize {
        self.chunks.partition_point(|&number| (number as usize) < chunk)
    }

    /// The block with the keyframe for whatever it shows at `time` or next; `None` once it has ended.
    pub(crate) fn block_to_start_at(&self, time: RopeTime) -> Option<usize> {
        let run = self.runs.get(self.runs.partition_point(|run| run.at.end <= time))?;
        let pre_roll = if self.medium() == Medium::Audio { PRE_ROLL } else { RopeTime::ZERO };
        let target =
            run.start + ((time - run.at.start).max(RopeTime::ZERO) - pre_roll).to_ticks(run.timescale());
        let blocks = run.entries();
        let begun = &blocks[..blocks.partition_point(|block| block.start <= target)];
        // Where in a block a later keyframe lies is unknown, so it counts only once the next block shows.
        let found = (0..begun.len()).rev().find(|&number| {
            let is_past = begun.get(number + 1).is_some_and(|next| next.first_shown() <= target);
            begun[number].opens_by(target) || (begun[number].keyframe_count > 0 && is_past)
        });
        // A recording's strands may start between keyframes.
        let before = || (0..=run.first).rev().find(|&number| self.block(number).starts_with_keyframe());
        Some(found.map(|number| run.first + number).or_else(before).unwrap_or(0))
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.chunks.capacity() * size_of::<u32>()
            + self.runs.capacity() * size_of::<Run>()
            + self.offsets.capacity() * size_of::<u64>()
            + self.entry.capacity()
            + self.language.as_ref().map_or(0, String::capacity)
    }
}
