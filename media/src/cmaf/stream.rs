//! One track as a series of segments.

use std::ops::Range;

use ropewalk_rope::{Format, Medium, RopeTime, Ticks, TrackId};

use super::boundaries::REMAINDER_MIN;
use super::fragment::{self, Columns, Fragment, Row};
use super::labels::Label;
use super::schedule::Schedule;
use crate::Error;
use crate::mp4::Lane;
use crate::mp4::lane::first_shown;
use crate::mp4::moov::Media;
use crate::mp4::stbl::read_samples;

/// A video or audio track of a presentation. It takes 24 bytes a segment and 16 an I-frame.
#[derive(Debug)]
pub struct Stream {
    /// Its track, strand and blocks, and when each block is needed.
    pub lane: Lane,
    pub(super) label: Label,
    pub(super) schedule: Schedule,
    /// The decode time and the block of each entry of the I-frame playlist.
    keyframes: Vec<(i64, usize)>,
    pub(super) bandwidth: Bandwidth,
}

/// A head, then whole blocks.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Segment {
    /// Numbered within the strand, and among the lane's. Silence has none.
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
    /// How many bytes from the start of the block follow it.
    pub frame_bytes: u32,
}

/// In bits a second.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Bandwidth {
    pub peak: u64,
    pub mean: u64,
}

impl Stream {
    pub(super) fn plan(lane: Lane, label: Label, boundaries: &[RopeTime], duration: RopeTime) -> Self {
        let schedule = Schedule::plan(&lane, boundaries, duration);
        let keyframes = if lane.medium() == Medium::Video { keyframes(&lane, &schedule) } else { Vec::new() };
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
        fragment::init(Media::of(&self.lane), self.schedule.timescale, self.schedule.delay)
    }

    /// How many segments it has: at least one.
    pub fn segment_count(&self) -> usize {
        self.schedule.slots.len()
    }

    /// Segment `number`, or `None` past the last.
    pub fn segment(&self, number: usize) -> Option<Segment> {
        let (blocks, table) = (self.schedule.slots.get(number)?.blocks(), &self.lane.strand.blocks);
        let head_bytes = match self.silence(number) {
            Some((packet, count)) => self.columns(number).head_bytes(count) + count * packet.len(),
            None => {
                let count = table[blocks.clone()].iter().map(|block| usize::from(block.sample_count)).sum();
                self.columns(number).head_bytes(count)
            }
        } as u64;
        let size_bytes = head_bytes + table.offset_of(blocks.end) - table.offset_of(blocks.start);
        Some(Segment { blocks, time: self.times(self.schedule.window(number)), head_bytes, size_bytes })
    }

    /// The segment that plays at `time`: the last, once the stream has ended.
    pub fn segment_at(&self, time: RopeTime) -> usize {
        let ticks = self.schedule.ticks(time);
        self.schedule.slots.partition_point(|slot| slot.start <= ticks).saturating_sub(1)
    }

    /// What comes before the blocks of segment `number`.
    ///
    /// `sample_tables` is exactly the bytes that `BlockTable::sample_tables` names for those blocks.
    pub fn segment_head(&self, number: usize, sample_tables: &[u8]) -> Result<Vec<u8>, Error> {
        let segment = self.segment(number).ok_or_else(|| self.lacks("segment", number))?;
        let (slot, strand) = (&self.schedule.slots[number], &self.lane.strand);
        let mut fragment = Fragment {
            number,
            start: slot.start,
            entry: strand.blocks[segment.blocks.start].entry,
            columns: self.columns(number),
            rows: Vec::new(),
            media_bytes: segment.size_bytes - segment.head_bytes,
        };
        if let Some((packet, count)) = self.silence(number) {
            let (duration, size_bytes) = (self.schedule.sample_duration, packet.len() as u32);
            fragment.rows = vec![Row { decoded: 0, shown: 0, duration, size_bytes, keyframe: true }; count];
            fragment.media_bytes = (count * packet.len()) as u64;
            return Ok([fragment.head(0..count), packet.repeat(count)].concat());
        }
        let place = |time| self.schedule.place(slot.span as usize, time);
        for block in segment.blocks.clone() {
            let mut time = strand.blocks[block].start;
            for sample in read_samples(strand, &segment.blocks, block, sample_tables)? {
                let next = time + Ticks(sample.duration.into());
                fragment.rows.push(Row {
                    decoded: place(time),
                    shown: place(time + Ticks(sample.composition_offset.into())),
                    duration: place(next) - place(time),
                    size_bytes: sample.size_bytes,
                    keyframe: sample.keyframe,
                });
                time = next;
            }
        }
        if fragment.rows.is_empty() {
            return Err(Error::BadStrand(format!("strand {} has an empty block", strand.description.id)));
        }
        let kept = fragment.retime(&self.lane, &self.schedule);
        Ok(fragment.head(kept))
    }

    /// How many entries its I-frame playlist has: none for audio.
    pub fn keyframe_count(&self) -> usize {
        self.keyframes.len()
    }

    /// The block of the strand that opens with keyframe `number`, or `None` past the last.
    pub fn keyframe_block(&self, number: usize) -> Option<usize> {
        self.keyframes.get(number).map(|&(_, block)| block)
    }

    /// The start of the segment for keyframe `number`, from exactly its block's sample table.
    pub fn keyframe_head(&self, number: usize, sample_table: &[u8]) -> Result<KeyframeHead, Error> {
        let block = self.keyframe_block(number).ok_or_else(|| self.lacks("keyframe", number))?;
        let samples = read_samples(&self.lane.strand, &(block..block + 1), block, sample_table)?;
        let sample = samples.first().ok_or_else(|| self.lacks("keyframe", number))?;
        let Range { start, end } = self.keyframe_window(number);
        let (shown, size_bytes) = (start + self.schedule.delay, sample.size_bytes);
        let rows = vec![Row { decoded: start, shown, duration: end - start, size_bytes, keyframe: true }];
        let (entry, media_bytes) = (sample.entry, size_bytes.into());
        let fragment = Fragment { number, start, entry, columns: Columns::ALL, rows, media_bytes };
        Ok(KeyframeHead { head: fragment.head(0..1), frame_bytes: size_bytes })
    }

    pub(super) fn format(&self) -> &Format {
        &self.lane.strand.description.format
    }

    pub(super) fn keyframe_time(&self, number: usize) -> Range<RopeTime> {
        self.times(self.keyframe_window(number))
    }

    /// An upper bound, since the block table has the sizes of blocks and not of frames.
    pub(super) fn keyframe_bandwidth(&self) -> Bandwidth {
        Bandwidth::of(self.keyframes.iter().enumerate().map(|(number, &(_, block))| {
            let size_bytes = u64::from(self.lane.strand.blocks[block].size_bytes);
            (Columns::ALL.head_bytes(1) as u64 + size_bytes, self.keyframe_time(number))
        }))
    }

    /// Whether no segment needs the one before. Frames that are shown ahead of their keyframe, as in an
    /// open group of pictures, give it a greater offset than the strand's first has.
    pub(super) fn is_independent(&self) -> bool {
        let blocks = &self.lane.strand.blocks;
        let mut openers = self.schedule.slots.iter().map(|slot| &blocks[slot.blocks().start]);
        openers.all(|block| {
            block.starts_with_keyframe()
                && block.first_composition_offset <= blocks[0].first_composition_offset
        })
    }

    pub(super) fn heap_bytes(&self) -> usize {
        let Schedule { slots, placements, .. } = &self.schedule;
        let tables =
            size_of_val(&slots[..]) + size_of_val(&placements[..]) + size_of_val(&self.keyframes[..]);
        tables + self.lane.heap_bytes() + self.label.heap_bytes()
    }

    fn columns(&self, number: usize) -> Columns {
        if self.lane.medium() == Medium::Video {
            return Columns::ALL;
        }
        let blocks = &self.lane.strand.blocks[self.schedule.slots[number].blocks()];
        Columns {
            flags: blocks.iter().any(|block| block.keyframe_count < block.sample_count),
            offsets: false,
        }
    }

    /// The packet that segment `number` repeats and how often, if it is silence.
    fn silence(&self, number: usize) -> Option<(&[u8], usize)> {
        let packet =
            self.schedule.silence.as_deref().filter(|_| self.schedule.slots[number].blocks().is_empty());
        packet.map(|packet| (packet, self.schedule.silent_packets(number)))
    }

    fn keyframe_window(&self, number: usize) -> Range<i64> {
        self.keyframes[number].0..self.keyframes.get(number + 1).map_or(self.schedule.end, |next| next.0)
    }

    fn times(&self, ticks: Range<i64>) -> Range<RopeTime> {
        self.schedule.time(ticks.start)..self.schedule.time(ticks.end)
    }

    fn lacks(&self, what: &str, number: usize) -> Error {
        Error::NothingSelected(format!("track {} has no {what} {number}", self.lane.track.0))
    }
}

/// The keyframes that open a block. One from before a cut stands for the start of its interval.
fn keyframes(lane: &Lane, schedule: &Schedule) -> Vec<(i64, usize)> {
    let mut keyframes: Vec<(i64, usize)> = Vec::new();
    for slot in &schedule.slots {
        let shown = &schedule.placements[slot.span as usize].shown;
        for block in slot.blocks().filter(|&block| lane.strand.blocks[block].starts_with_keyframe()) {
            let time = schedule.place(slot.span as usize, first_shown(&lane.strand.blocks[block]));
            let start = if keyframes.is_empty() { 0 } else { time.max(shown.start) - schedule.delay };
            if time < shown.end && keyframes.last().is_none_or(|last| last.0 < start) {
                keyframes.push((start, block));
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
