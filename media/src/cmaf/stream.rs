//! One track as a series of segments.

use std::ops::Range;
use std::sync::Arc;

use ropewalk_rope::strand::{SEAM_TOLERANCE, StrandIndex};
use ropewalk_rope::{Format, Medium, RopeTime, TrackId, browsers};

use super::boundaries::{REMAINDER_MIN, TOLERANCE};
use super::fragment::{self, Columns, Fragment};
use super::labels::Label;
use super::schedule::{EVENT_SEGMENT_MAX, Schedule};
use crate::Error;
use crate::convert::needs::LONG_DELAY;
use crate::mp4::lane::{LATE_START_MAX, Row, retime_video};
use crate::mp4::moov::Media;
use crate::mp4::stbl::read_samples;
use crate::mp4::{Lane, Run, Tables, tables_of};

/// A video or audio track of a presentation. It takes 24 bytes a segment and 16 an I-frame.
#[derive(Debug)]
pub struct Stream {
    /// Its track and blocks, and when each block is needed.
    pub lane: Lane,
    pub(super) label: Label,
    pub(super) schedule: Schedule,
    /// The decode time and the block of each entry of the I-frame playlist.
    keyframes: Vec<(i64, usize)>,
    pub(super) bandwidth: Bandwidth,
}

/// A head, then what [`Lane::render`] gives for some blocks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Segment {
    /// Numbered within the lane. The silence of a gap has none.
    pub blocks: Range<usize>,
    /// When it plays, as the playlist has it.
    pub time: Range<RopeTime>,
    /// The size of [`Stream::segment_head`].
    pub head_bytes: u64,
    /// The size of the head and the blocks together.
    pub size_bytes: u64,
}

/// The start of a segment that holds one keyframe.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct KeyframeHead {
    /// What comes first.
    pub head: Vec<u8>,
    /// How many bytes from the start of the stored block follow it.
    pub frame_bytes: u32,
}

/// In bits a second.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Bandwidth {
    pub peak: u64,
    pub mean: u64,
}

impl Stream {
    pub(super) fn plan(lane: Lane, label: Label, schedule: Schedule) -> Self {
        // The last entry of an I-frame playlist lasts until the next, so a growing rope can have none.
        let has_keyframes = lane.medium() == Medium::Video && !schedule.is_event;
        let keyframes = if has_keyframes { keyframes(&lane, &schedule) } else { Vec::new() };
        let mut this = Self { lane, label, schedule, keyframes, bandwidth: Bandwidth::default() };
        let segments = (0..this.segment_count()).filter_map(|number| this.segment(number));
        this.bandwidth = Bandwidth::of(segments.map(|segment| (segment.size_bytes, segment.time)));
        this
    }

    /// The track as uploaded, of which this is a rendition or which it is itself.
    pub fn group(&self) -> TrackId {
        self.label.track
    }

    /// The media type of its initialisation segment and its segments.
    pub fn content_type(&self) -> &'static str {
        if self.lane.medium() == Medium::Video { "video/mp4" } else { "audio/mp4" }
    }

    /// Its initialisation segment.
    pub fn init(&self) -> Vec<u8> {
        let entries = self.sample_entries();
        fragment::init(
            Media { entries: &entries, ..Media::of(&self.lane) },
            self.lane.clock.timescale,
            self.lane.clock.delay,
        )
    }

    /// How many segments it has: at least one.
    pub fn segment_count(&self) -> usize {
        self.schedule.slots.len()
    }

    /// Segment `number`, or `None` past the last.
    pub fn segment(&self, number: usize) -> Option<Segment> {
        let blocks = self.schedule.slots.get(number)?.blocks();
        let head_bytes = if blocks.is_empty() {
            let run = self.first_run(number);
            let count = self.schedule.silent_packets(number, run);
            self.columns(number).head_bytes(count, 1) + count * run.silent_packet().len()
        } else {
            let (mut count, mut stretches) = (0, 1);
            for (run, stored) in self.parts(number) {
                count += stored
                    .clone()
                    .map(|block| usize::from(run.strand.blocks[block].sample_count))
                    .sum::<usize>();
                stretches += stored.filter(|&block| !self.lane.is_whole && !run.is_inner(block)).count();
            }
            self.columns(number).head_bytes(count, stretches)
        } as u64;
        let size_bytes =
            head_bytes + self.lane.bytes_before(blocks.end) - self.lane.bytes_before(blocks.start);
        Some(Segment { blocks, time: self.times(self.schedule.window(number)), head_bytes, size_bytes })
    }

    /// The blocks of strands whose sample tables the head of segment `number` and its blocks' rendering
    /// need. There are none for the silence of a gap, and past the last segment.
    pub fn tables_needed(&self, number: usize) -> Vec<(Arc<StrandIndex>, Range<usize>)> {
        self.parts(number).map(|(run, stored)| (Arc::clone(&run.strand), run.context(stored))).collect()
    }

    /// What comes before the blocks of segment `number`. `tables` is asked for [`Self::tables_needed`].
    pub fn segment_head(&self, number: usize, tables: Tables) -> Result<Vec<u8>, Error> {
        let segment = self.segment(number).ok_or_else(|| self.lacks("segment", number))?;
        let (run, Range { start, end }) = (self.first_run(number), self.schedule.window(number));
        if segment.blocks.is_empty() {
            let (packet, count) = (run.silent_packet(), self.schedule.silent_packets(number, run));
            let (duration, size_bytes) = (run.placement.sample_duration, packet.len() as u32);
            let rows = vec![Row { duration, size_bytes, keyframe: true, ..Row::default() }; count];
            return Ok([
                Fragment::of(number, start, self.columns(number), rows).head(),
                packet.repeat(count),
            ]
            .concat());
        }
        let (mut rows, mut parts, mut from) = (Vec::new(), self.parts(number).peekable(), start);
        while let Some((run, stored)) = parts.next() {
            let (among, mut own) = (run.context(stored.clone()), Vec::new());
            let reader = self.lane.reader(run, among.clone(), tables_of(tables, run, among)?)?;
            for block in stored.clone() {
                reader.rows(block, &mut own)?;
            }
            let until = parts.peek().map_or(end, |(next, _)| next.placement.decoded.start);
            self.retime(number, run, stored.start == run.blocks.start, from..until, &mut own);
            rows.append(&mut own);
            from = until;
        }
        rows.iter_mut().for_each(|row| row.offset -= self.lane.bytes_before(segment.blocks.start));
        let fragment = Fragment {
            number,
            start,
            entry: self.lane.entry_of(self.lane.block(segment.blocks.start)),
            columns: self.columns(number),
            rows,
            head_bytes: segment.head_bytes as usize,
            media_bytes: segment.size_bytes - segment.head_bytes,
        };
        Ok(fragment.head())
    }

    /// Gives the samples that `run` has in segment `number` their final times.
    fn retime(&self, number: usize, run: &Run, opens_run: bool, window: Range<i64>, rows: &mut Vec<Row>) {
        if self.lane.medium() == Medium::Video {
            let is_late = opens_run
                && window.start < run.placement.decoded.start
                && (number > 0 || run.at.start > LATE_START_MAX);
            if let Some(first) = retime_video(rows, &window, &run.placement.shown).filter(|_| is_late) {
                first.shown = window.start + self.lane.clock.delay;
            }
            return;
        }
        rows.drain(..rows.iter().take_while(|row| row.size_bytes == 0).count());
        let is_last = number + 1 == self.segment_count() && !self.schedule.is_event;
        if let Some(last) = rows.last_mut().filter(|_| !is_last) {
            // A packet that the source cut short decodes to its full length.
            last.duration = (window.end - last.decoded).min(last.duration.max(run.placement.sample_duration));
        }
    }

    /// How many entries its I-frame playlist has: none for audio.
    pub fn keyframe_count(&self) -> usize {
        self.keyframes.len()
    }

    /// The block of the lane that opens with keyframe `number`, or `None` past the last.
    ///
    /// The keyframes of an event are those that fill its gaps.
    pub fn keyframe_block(&self, number: usize) -> Option<usize> {
        if self.schedule.is_event {
            return self.schedule.fillers.get(number)?.block;
        }
        self.keyframes.get(number).map(|&(_, block)| block)
    }

    /// The start of the segment for keyframe `number`, from exactly its block's sample table.
    pub fn keyframe_head(&self, number: usize, sample_table: &[u8]) -> Result<KeyframeHead, Error> {
        let block = self.keyframe_block(number).ok_or_else(|| self.lacks("keyframe", number))?;
        let (run, stored) = self.lane.locate(block);
        let samples = read_samples(&run.strand, &(stored..stored + 1), stored, sample_table)?;
        let frame_bytes = samples.first().ok_or_else(|| self.lacks("keyframe", number))?.size_bytes;
        let (block, Range { start, end }) = (&run.strand.blocks[stored], self.keyframe_window(number));
        let parameter_sets = self.lane.parameter_sets(run, block);
        let row = Row {
            decoded: start,
            shown: start + self.lane.clock.delay,
            duration: end - start,
            offset: 0,
            size_bytes: frame_bytes + parameter_sets.len() as u32,
            keyframe: true,
        };
        let fragment = Fragment {
            entry: self.lane.entry_of(block),
            ..Fragment::of(number, start, Columns::ALL, vec![row])
        };
        Ok(KeyframeHead { head: [&fragment.head(), parameter_sets].concat(), frame_bytes })
    }

    pub(super) fn format(&self) -> &Format {
        self.lane.format()
    }

    pub(super) fn keyframe_time(&self, number: usize) -> Range<RopeTime> {
        self.times(self.keyframe_window(number))
    }

    /// An upper bound, since the block table has the sizes of blocks and not of frames.
    pub(super) fn keyframe_bandwidth(&self) -> Bandwidth {
        Bandwidth::of(self.keyframes.iter().enumerate().map(|(number, &(_, block))| {
            let size_bytes = self.lane.served_bytes(block);
            (Columns::ALL.head_bytes(1, 1) as u64 + size_bytes, self.keyframe_time(number))
        }))
    }

    /// Whether no segment needs the one before, as the leading frames of an open group of pictures do.
    pub(super) fn is_independent(&self) -> bool {
        let opens = |number| {
            self.parts(number).next().is_none_or(|(run, stored)| {
                let block = &run.strand.blocks[stored.start];
                let are_left_out = !self.lane.is_whole && stored.start == run.blocks.start;
                block.starts_with_keyframe() && (are_left_out || !block.has_leading_frames())
            })
        };
        !self.schedule.is_event && (0..self.segment_count()).all(opens)
    }

    /// Whether some player fails on it or shows it wrongly, though it claims to take its codec.
    pub(super) fn is_troublesome(&self) -> bool {
        let (format, clock) = (self.format(), self.lane.clock);
        let has_long_delay = self.lane.medium() == Medium::Video && clock.time(clock.delay) >= LONG_DELAY;
        browsers::is_refused_in_segments(format) || !browsers::is_upright(format) || has_long_delay
    }

    /// The last segment with stored media that had been recorded when the track was `duration` long.
    pub(super) fn last_segment_before(&self, duration: RopeTime) -> Option<usize> {
        let is_earlier = |number: &usize| {
            self.parts(*number).next().is_some_and(|(run, stored)| {
                run.time_at(run.strand.blocks[stored.start].first_shown()).max(run.at.start) + TOLERANCE
                    < duration
            })
        };
        // Segments start at decode times, which are never far from the times at which they are shown.
        let near = self.lane.clock.ticks(duration + EVENT_SEGMENT_MAX) + self.lane.clock.delay;
        (0..self.schedule.slots.partition_point(|slot| slot.start <= near)).rev().find(is_earlier)
    }

    pub(super) fn longest_segment(&self) -> RopeTime {
        let times = (0..self.segment_count()).map(|number| self.times(self.schedule.window(number)));
        times.map(|time| time.end - time.start).max().unwrap_or_default()
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let tables = size_of_val(&self.schedule.slots[..])
            + size_of_val(&self.keyframes[..])
            + size_of_val(&self.schedule.fillers[..]);
        tables + self.lane.heap_bytes() + self.label.heap_bytes()
    }

    fn first_run(&self, number: usize) -> &Run {
        &self.lane.runs[self.schedule.slots[number].run as usize]
    }

    /// Each run with blocks in segment `number`, and those blocks as its strand numbers them.
    fn parts(&self, number: usize) -> impl Iterator<Item = (&Run, Range<usize>)> {
        let slot = self.schedule.slots.get(number);
        let (first, Range { start, end }) = slot.map_or((0, 0..0), |slot| (slot.run as usize, slot.blocks()));
        let runs = self.lane.runs[first..].iter().take_while(move |run| start < end && run.first < end);
        runs.map(move |run| (run, run.stored(start.max(run.first))..run.stored(end.min(run.numbers().end))))
    }

    fn columns(&self, number: usize) -> Columns {
        if self.lane.medium() == Medium::Video {
            return Columns::ALL;
        }
        let mut blocks = self.parts(number).flat_map(|(run, stored)| &run.strand.blocks[stored]);
        Columns { flags: blocks.any(|block| block.keyframe_count < block.sample_count), offsets: false }
    }

    fn keyframe_window(&self, number: usize) -> Range<i64> {
        if self.schedule.is_event {
            return self.schedule.fillers[number].window.clone();
        }
        self.keyframes[number].0..self.keyframes.get(number + 1).map_or(self.schedule.end, |next| next.0)
    }

    pub(super) fn times(&self, ticks: Range<i64>) -> Range<RopeTime> {
        self.lane.clock.time(ticks.start)..self.lane.clock.time(ticks.end)
    }

    fn lacks(&self, what: &str, number: usize) -> Error {
        Error::NothingSelected(format!("track {} has no {what} {number}", self.lane.track.0))
    }
}

/// The keyframes that open a block. In a whole track, one from before the start stands for the start.
fn keyframes(lane: &Lane, schedule: &Schedule) -> Vec<(i64, usize)> {
    let mut keyframes: Vec<(i64, usize)> = Vec::new();
    for run in &lane.runs {
        let shown = &run.placement.shown;
        for (number, block) in
            run.numbers().zip(run.entries()).filter(|(_, block)| block.starts_with_keyframe())
        {
            let time = lane.clock.shown(run, block.first_shown());
            let is_cut_out = !lane.is_whole && time < shown.start - lane.clock.ticks(SEAM_TOLERANCE);
            let start = if keyframes.is_empty() { 0 } else { time.max(shown.start) - lane.clock.delay };
            let is_new = keyframes.last().is_none_or(|last| last.0 < start);
            if time < shown.end && start < schedule.end && is_new && !is_cut_out {
                keyframes.push((start, number));
            }
        }
    }
    keyframes.shrink_to_fit();
    keyframes
}

impl Bandwidth {
    /// From the size and time of each segment (RFC 8216, 4.1). A sliver between two edits sets no peak.
    fn of(segments: impl Iterator<Item = (u64, Range<RopeTime>)>) -> Self {
        let rate = |bytes: u64, duration: RopeTime| (bytes as f64 * 8.0 / duration.seconds()).ceil() as u64;
        let (mut peak, mut total_bytes, mut duration) = (1, 0, RopeTime::ZERO);
        for (size_bytes, time) in segments {
            peak = peak.max(rate(size_bytes, (time.end - time.start).max(REMAINDER_MIN)));
            (total_bytes, duration) = (total_bytes + size_bytes, duration + time.end - time.start);
        }
        let mean = rate(total_bytes, duration.max(RopeTime(RopeTime::SECOND.0 / 1000)));
        Self { peak: peak.max(mean), mean }
    }
}
