//! Where each segment lies on a stream's clock, from block tables alone.
//!
//! Video is decoded from zero, and each segment starts where the playlist says.

use std::ops::Range;

use ropewalk_rope::{Medium, RopeTime};

use super::boundaries::{TARGET, TOLERANCE};
use crate::mp4::lane::{Clock, Purpose};
use crate::mp4::{Lane, Run};

/// Players play on past a track that ends this early, since they have all the rest by then.
pub(super) const EARLY_END_MAX: RopeTime = RopeTime(RopeTime::SECOND.0 * 5);

/// The target duration of a growing rope. Players stay three of these behind its end.
pub(super) const EVENT_TARGET: RopeTime = RopeTime(RopeTime::SECOND.0 * 2);

/// The longest segment whose duration still rounds to that.
pub(super) const EVENT_SEGMENT_MAX: RopeTime = RopeTime(EVENT_TARGET.0 + RopeTime::SECOND.0 * 45 / 100);

/// A shorter gap in a growing rope fits into the segment beside it.
const FILLED_GAP_MIN: RopeTime = RopeTime(RopeTime::SECOND.0 * 4 / 10);

/// Past either bound a segment ends even without a keyframe, so that its sizes fit in 32 bits.
const SEGMENT_BYTES_MAX: u64 = 1 << 30;
const SEGMENT_BLOCKS_MAX: usize = 2000;

/// Over a day. Silence takes no room in a file, so a tiny one could otherwise ask for a huge plan.
const SILENT_SLOTS_MAX: usize = 25_000;

/// Times here are in ticks of `clock`, and include its delay.
#[derive(Debug)]
pub(super) struct Schedule {
    pub clock: Clock,
    /// At least one. Their starts ascend, from zero unless sound starts late.
    pub slots: Vec<Slot>,
    /// In order. Only an event has any.
    pub fillers: Vec<Filler>,
    /// Where the playlist ends.
    pub end: i64,
    pub is_event: bool,
    silent_count: usize,
}

/// A segment.
#[derive(Debug)]
pub(super) struct Slot {
    /// The decode time of its first sample.
    pub start: i64,
    /// The run of its first block, or the one whose silence it is.
    pub run: u32,
    /// Of the lane; none for silence.
    blocks: Range<u32>,
}

/// An entry of a playlist for a part of a gap that has no silence.
#[derive(Debug)]
pub(super) struct Filler {
    pub window: Range<i64>,
    /// The block whose keyframe it shows, if any.
    pub block: Option<usize>,
}

impl Slot {
    pub fn blocks(&self) -> Range<usize> {
        self.blocks.start as usize..self.blocks.end as usize
    }
}

impl Schedule {
    /// `boundaries` are where segments should begin, and `duration` is the whole presentation's.
    pub fn plan(lane: &Lane, boundaries: &[RopeTime], duration: RopeTime, purpose: Purpose) -> Self {
        let (clock, is_event) = (lane.clock, purpose == Purpose::Event);
        let is_video = lane.medium() == Medium::Video;
        let mut this =
            Self { clock, slots: Vec::new(), fillers: Vec::new(), end: 0, is_event, silent_count: 0 };
        let mut filled = 0;
        for (index, run) in lane.runs.iter().enumerate() {
            this.add_silence(index, run, run.placement.gap(), run.first);
            if is_event && run.silence.is_none() && (is_video || index > 0) {
                filled = this.add_fillers(run, filled, is_video);
            }
            // A segment that is out can't be made longer, so in an event a short gap goes with the one after it.
            let start =
                if is_video && (index == 0 || is_event) { filled } else { run.placement.decoded.start };
            this.add_run(lane, index, start, boundaries);
            filled = run.placement.decoded.end;
        }
        let (index, last) = (lane.runs.len() - 1, &lane.runs[lane.runs.len() - 1]);
        this.end = if is_event { filled } else { clock.ticks(lane.duration()) };
        if !is_event && duration - lane.duration() > EARLY_END_MAX && (is_video || last.silence.is_some()) {
            this.end = clock.ticks(duration);
            this.add_silence(index, last, filled..this.end, lane.block_count());
        }
        this.end = this.end.max(this.earliest_start());
        this.slots.shrink_to_fit();
        this
    }

    /// The decode times of segment `number`.
    pub fn window(&self, number: usize) -> Range<i64> {
        let (start, end) =
            (self.slots[number].start, self.slots.get(number + 1).map_or(self.end, |next| next.start));
        let filler = self.fillers.get(self.fillers.partition_point(|it| it.window.start <= start));
        start..filler.map_or(end, |it| it.window.start.min(end))
    }

    /// How many packets segment `number` holds, if it is the silence beside `run`.
    pub fn silent_packets(&self, number: usize, run: &Run) -> usize {
        let window = self.window(number);
        ((window.end - window.start).min(self.silent_segment_duration(run)) as u64)
            .div_ceil(run.placement.sample_duration as u64) as usize
    }

    /// Divides the blocks of run `index` into segments, the first of them at `start`.
    fn add_run(&mut self, lane: &Lane, index: usize, mut start: i64, boundaries: &[RopeTime]) {
        let run = &lane.runs[index];
        let table = &run.strand.blocks;
        let mut ahead = &boundaries[boundaries.partition_point(|&time| time <= run.at.start)..];
        // A recording's strand may go on with the group of pictures that the one before began.
        let goes_on = |last: &mut Slot| {
            let blocks = last.blocks().start..run.first + 1;
            !self.is_event
                && lane.medium() == Medium::Video
                && !run.entries()[0].starts_with_keyframe()
                && !is_too_large(lane, blocks)
        };
        let (mut first, mut opening_run) = (run.first, index);
        if let Some(last) = self.slots.pop_if(goes_on) {
            (first, opening_run, start) = (last.blocks().start, last.run as usize, last.start);
        }
        for next in run.numbers().skip(1) {
            let (opener, block) = (lane.block(first), &table[run.stored(next)]);
            let (time, decoded) = (run.time_at(block.first_shown()), self.clock.decoded(run, block.start));
            let mut is_boundary = false;
            while let [boundary, rest @ ..] = ahead
                && block.starts_with_keyframe()
                && time < run.at.end
                && *boundary <= time + TOLERANCE
            {
                (is_boundary, ahead) = (true, rest);
            }
            if self.is_event {
                let end = self.clock.decoded(run, table.start_of(run.stored(next) + 1));
                let is_due = block.starts_with_keyframe()
                    && lane.medium() == Medium::Video
                    && (decoded - start >= self.clock.ticks(RopeTime::SECOND)
                        || !opener.starts_with_keyframe());
                let is_full =
                    end.min(run.placement.decoded.end) - start > self.clock.ticks(EVENT_SEGMENT_MAX);
                let is_within = decoded > start.max(run.placement.decoded.start) && time < run.at.end;
                is_boundary = is_within && (is_due || is_full);
            }
            if is_boundary
                || lane.entry_of(block) != lane.entry_of(opener)
                || is_too_large(lane, first..next + 1)
            {
                self.add_slot(start, opening_run, first..next);
                (first, opening_run, start) = (next, index, decoded);
            }
        }
        self.add_slot(start, opening_run, first..run.numbers().end);
    }

    /// Fills `gap` with packets like those of `run`. `next` is the block that follows.
    fn add_silence(&mut self, index: usize, run: &Run, gap: Range<i64>, next: usize) {
        if run.silence.is_some() {
            let starts = gap.step_by(self.silent_segment_duration(run) as usize);
            for start in starts.take(SILENT_SLOTS_MAX - self.silent_count) {
                self.add_slot(start, index, next..next);
                self.silent_count += 1;
            }
        }
    }

    /// Fills the time from `filled` up to `run`, if that is long, and gives where they end.
    fn add_fillers(&mut self, run: &Run, filled: i64, is_video: bool) -> i64 {
        let (start, end) = (filled.max(self.earliest_start()), run.placement.decoded.start);
        let count =
            ((end - start).max(0) as u64).div_ceil(self.clock.ticks(EVENT_TARGET).max(1) as u64) as i64;
        let is_short = is_video && end - start <= self.clock.ticks(FILLED_GAP_MIN);
        if is_short || count == 0 || count as usize + self.fillers.len() > SILENT_SLOTS_MAX {
            return filled;
        }
        let block = (is_video && run.entries()[0].starts_with_keyframe()).then_some(run.first);
        let edge = |number: i64| start + (end - start) * number / count;
        self.fillers
            .extend((0..count).map(|number| Filler { window: edge(number)..edge(number + 1), block }));
        end
    }

    fn silent_segment_duration(&self, run: &Run) -> i64 {
        let target = if self.is_event { EVENT_SEGMENT_MAX } else { TARGET };
        (self.clock.ticks(target) / run.placement.sample_duration).max(1) * run.placement.sample_duration
    }

    fn add_slot(&mut self, start: i64, run: usize, blocks: Range<usize>) {
        self.slots.push(Slot {
            start: start.max(self.earliest_start()),
            run: run as u32,
            blocks: blocks.start as u32..blocks.end as u32,
        });
    }

    fn earliest_start(&self) -> i64 {
        self.slots.last().map_or(0, |last| last.start + 1)
    }
}

fn is_too_large(lane: &Lane, blocks: Range<usize>) -> bool {
    blocks.len() > SEGMENT_BLOCKS_MAX
        || lane.bytes_before(blocks.end) - lane.bytes_before(blocks.start) > SEGMENT_BYTES_MAX
}
