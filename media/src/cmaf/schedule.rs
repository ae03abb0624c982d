//! A stream's clock: where each interval and segment lies on it, from the block table alone.
//!
//! Players disagree on everything but this: video is decoded from zero, each segment starts where the
//! playlist says, and one edit takes a constant `delay` off every time. All else is done by timing
//! single samples.

use std::ops::Range;

use ropewalk_rope::{Medium, RopeTime, Ticks, Timescale};

use super::boundaries::{TARGET, TOLERANCE, shown_at};
use super::silence;
use crate::mp4::Lane;
use crate::mp4::lane::{PRE_ROLL_NEEDED, Span, blocks_showing};

/// Browsers start without a track that begins this late. Beyond it they skip ahead or stall.
pub(super) const LATE_START_MAX: RopeTime = RopeTime::SECOND;

/// Players play on past a track that ends this early, since they have all the rest by then.
pub(super) const EARLY_END_MAX: RopeTime = RopeTime(RopeTime::SECOND.0 * 5);

/// Video gets a clock at least this fine, so that frames which are only decoded can take a tick each.
const VIDEO_TICKS_PER_S_MIN: u32 = 90_000;

/// Past either bound a segment ends even without a keyframe, so that its sizes fit in 32 bits.
const SEGMENT_BYTES_MAX: u64 = 1 << 30;
const SEGMENT_SAMPLES_MAX: u32 = 1 << 20;

/// Over a day. Silence takes no room in a file, so a tiny one could otherwise ask for a huge plan.
const SLOTS_WITH_SILENCE_MAX: usize = 25_000;

/// Times here are in ticks of `timescale`, and include `delay`.
#[derive(Debug)]
pub(super) struct Schedule {
    pub timescale: Timescale,
    /// Ticks of the stream in a tick of the strand.
    pub scale: i64,
    /// The composition time that is shown at the presentation's zero.
    pub delay: i64,
    /// The usual duration of a sample: at least one tick.
    pub sample_duration: i64,
    /// A packet of silence, where the codec has one.
    pub silence: Option<Vec<u8>>,
    /// One for each span of the lane.
    pub placements: Vec<Placement>,
    /// At least one. Their starts ascend, from zero unless sound starts late.
    pub slots: Vec<Slot>,
    /// Where the playlist ends.
    pub end: i64,
}

/// Where a span lies.
#[derive(Debug)]
pub(super) struct Placement {
    /// What turns a scaled time of the strand into one of the stream.
    pub shift: i64,
    /// The composition times of the samples that belong to it.
    pub shown: Range<i64>,
}

/// A segment.
#[derive(Debug)]
pub(super) struct Slot {
    /// The decode time of its first sample.
    pub start: i64,
    pub span: u32,
    /// Of the strand; none for silence.
    blocks: Range<u32>,
}

impl Slot {
    pub fn blocks(&self) -> Range<usize> {
        self.blocks.start as usize..self.blocks.end as usize
    }
}

impl Schedule {
    /// `boundaries` are where segments should begin, and `duration` is the whole presentation's.
    pub fn plan(lane: &Lane, boundaries: &[RopeTime], duration: RopeTime) -> Self {
        let is_video = lane.medium() == Medium::Video;
        let ticks_per_s = lane.timescale().get();
        let scale = if is_video { VIDEO_TICKS_PER_S_MIN.div_ceil(ticks_per_s) } else { 1 };
        let sample_duration = usual_duration(lane).saturating_mul(scale.into()).min(i32::MAX.into());
        let mut this = Self {
            timescale: Timescale::new(ticks_per_s * scale).unwrap_or(lane.timescale()),
            scale: scale.into(),
            delay: 0,
            sample_duration,
            silence: silence::packet(&lane.strand.description.format, sample_duration),
            placements: Vec::with_capacity(lane.spans.len()),
            slots: Vec::new(),
            end: 0,
        };
        let end = if duration - lane.duration() > EARLY_END_MAX { duration } else { lane.duration() };
        if is_video {
            this.place_video(lane, boundaries);
            this.end = this.ticks(end);
        } else {
            this.place_audio(lane, boundaries, end);
        }
        this.end = this.end.max(this.earliest_start());
        this.slots.shrink_to_fit();
        this
    }

    /// The decode times of segment `number`.
    pub fn window(&self, number: usize) -> Range<i64> {
        self.slots[number].start..self.slots.get(number + 1).map_or(self.end, |next| next.start)
    }

    /// How many packets segment `number` holds, if it is silence.
    pub fn silent_packets(&self, number: usize) -> usize {
        let window = self.window(number);
        ((window.end - window.start).min(self.silent_segment_duration()) as u64)
            .div_ceil(self.sample_duration as u64) as usize
    }

    /// A time of the strand within span `span`.
    pub fn place(&self, span: usize, time: Ticks) -> i64 {
        self.scaled(time) + self.placements[span].shift
    }

    pub fn ticks(&self, time: RopeTime) -> i64 {
        bounded(time.to_ticks(self.timescale).0)
    }

    pub fn time(&self, ticks: i64) -> RopeTime {
        RopeTime::from_ticks(Ticks(ticks), self.timescale)
    }

    fn scaled(&self, time: Ticks) -> i64 {
        bounded(time.0.saturating_mul(self.scale))
    }

    /// With the reordering delay taken off, a keyframe is decoded at the time at which it is shown.
    fn place_video(&mut self, lane: &Lane, boundaries: &[RopeTime]) {
        let blocks = |span: &Span| blocks_showing(&lane.strand, span.shown(lane.timescale()));
        let offset = |span| lane.strand.blocks[blocks(span).start].first_composition_offset;
        self.delay = i64::from(lane.spans.iter().map(offset).fold(0, i32::max)) * self.scale;
        for span in &lane.spans {
            let at = self.ticks(span.at.start);
            let shown = at + self.delay..self.ticks(span.at.end) + self.delay;
            self.placements.push(Placement { shift: shown.start - self.scaled(span.start), shown });
            self.add_span(lane, blocks(span), if self.slots.is_empty() { 0 } else { at }, boundaries);
        }
    }

    /// Browsers play packets back to back whatever their times say. So all lie on one grid, each span as
    /// near to its place as that allows, and no number of seams adds up to a drift.
    fn place_audio(&mut self, lane: &Lane, boundaries: &[RopeTime], end: RopeTime) {
        let (blocks, packet) = (&lane.strand.blocks, self.sample_duration);
        let block_at = |time: i64| {
            let begun = lane.entries().partition_point(|block| block.start.0 <= time);
            lane.blocks.start + begun.saturating_sub(1)
        };
        // The first packet is one that lets the decoder settle, and the edit hides it.
        let first = &lane.spans[0];
        let is_opus = lane.strand.description.format.codec == "opus";
        let wanted =
            (self.scaled(first.start) - if is_opus { self.ticks(PRE_ROLL_NEEDED) } else { packet }).max(0);
        let block_start = self.scaled(blocks[block_at(wanted)].start);
        let lead = self.scaled(first.start) - wanted + (wanted - block_start).rem_euclid(packet);
        let mut origin = self.ticks(first.at.start) - lead;
        self.delay = (-origin).max(0);
        let fills_start = first.at.start > LATE_START_MAX && self.silence.is_some();
        if fills_start {
            self.delay += (-origin - self.delay).rem_euclid(packet);
        }
        origin += self.delay;

        let floor = |time: i64| time - (time - origin).rem_euclid(packet);
        let nearest = |time: i64| floor(time + packet / 2);
        let mut filled = if fills_start { 0 } else { origin };
        for (number, span) in lane.spans.iter().enumerate() {
            let (at, to) = (self.ticks(span.at.start) + self.delay, self.ticks(span.at.end) + self.delay);
            let (mut from, mut shift) = (origin, at - self.scaled(span.start));
            if number > 0 {
                let anchor = self.scaled(blocks[block_at(span.start.0)].start);
                (from, shift) = (nearest(at), nearest(anchor + shift) - anchor);
            }
            let is_last = number + 1 == lane.spans.len();
            let until = if is_last { floor(to + packet - 1) } else { nearest(to) };
            let shown = from - packet / 2..if is_last { to } else { until - packet / 2 };
            let needed = block_at(from - shift)..block_at(shown.end - 1 - shift) + 1;
            self.placements.push(Placement { shift, shown });
            if from < until || (is_last && self.slots.is_empty()) {
                self.add_silence(filled..from);
                self.add_span(lane, needed.start..needed.end.max(needed.start + 1), from, boundaries);
                filled = until;
            }
        }
        let fills_end = end > lane.duration() && self.silence.is_some();
        self.end = self.ticks(if fills_end { end } else { lane.duration() });
        if fills_end {
            self.add_silence(filled..self.end);
        }
    }

    /// Divides the blocks of the span that was placed last into segments, the first of them at `start`.
    fn add_span(&mut self, lane: &Lane, blocks: Range<usize>, mut start: i64, boundaries: &[RopeTime]) {
        let (table, number) = (&lane.strand.blocks, self.placements.len() - 1);
        let span = &lane.spans[number];
        let mut ahead = &boundaries[boundaries.partition_point(|&time| time <= span.at.start)..];
        let mut first = blocks.start;
        for next in blocks.start + 1..blocks.end {
            let (block, time) = (&table[next], shown_at(lane, span, &table[next]));
            let mut is_boundary = false;
            while let [boundary, rest @ ..] = ahead
                && block.starts_with_keyframe()
                && time < span.at.end
                && *boundary <= time + TOLERANCE
            {
                (is_boundary, ahead) = (true, rest);
            }
            if is_boundary
                || block.entry != table[first].entry
                || table.offset_of(next + 1) - table.offset_of(first) > SEGMENT_BYTES_MAX
                || block.first_sample - table[first].first_sample > SEGMENT_SAMPLES_MAX
            {
                self.add_slot(start, first..next);
                (first, start) = (next, self.place(number, block.start));
            }
        }
        self.add_slot(start, first..blocks.end);
    }

    fn add_silence(&mut self, gap: Range<i64>) {
        if self.silence.is_some() {
            let room = SLOTS_WITH_SILENCE_MAX.saturating_sub(self.slots.len());
            let starts = gap.step_by(self.silent_segment_duration() as usize).take(room);
            starts.for_each(|start| self.add_slot(start, 0..0));
        }
    }

    fn silent_segment_duration(&self) -> i64 {
        (self.ticks(TARGET) / self.sample_duration).max(1) * self.sample_duration
    }

    fn add_slot(&mut self, start: i64, blocks: Range<usize>) {
        self.slots.push(Slot {
            start: start.max(self.earliest_start()),
            span: self.placements.len() as u32 - 1,
            blocks: blocks.start as u32..blocks.end as u32,
        });
    }

    fn earliest_start(&self) -> i64 {
        self.slots.last().map_or(0, |last| last.start + 1)
    }
}

/// Far beyond any real time, and small enough that a few such values can be added.
fn bounded(ticks: i64) -> i64 {
    ticks.clamp(-1 << 58, 1 << 58)
}

/// The mean duration of a sample in the strand's first even block, or else in its first.
fn usual_duration(lane: &Lane) -> i64 {
    let blocks = &lane.strand.blocks;
    let even = blocks.iter().position(|block| block.duration_runs == 1 && block.sample_count > 1);
    let number = even.unwrap_or(0);
    let count = i64::from(blocks[number].sample_count.max(1));
    ((blocks.start_of(number + 1) - blocks.start_of(number) + Ticks(count / 2)).0 / count).max(1)
}
