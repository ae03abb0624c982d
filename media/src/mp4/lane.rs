//! One track of the virtual file: which blocks it takes, and when each is needed.

use std::ops::Range;
use std::sync::Arc;

use ropewalk_rope::strand::{Block, StrandIndex};
use ropewalk_rope::{Format, Medium, Piece, RopeTime, StrandId, Ticks, Timescale, Track, TrackId};

use crate::Error;

/// Sound kept ahead of an edit. ffmpeg starts decoding this early, so with it the output is the same
/// to the bit as from the whole track.
const PRE_ROLL_KEPT: RopeTime = RopeTime::SECOND;

/// Sound that a decoder needs ahead of a seek. Opus asks for the most: 80 ms (RFC 7845, 4.6).
pub(crate) const PRE_ROLL_NEEDED: RopeTime = RopeTime(RopeTime::SECOND.0 * 80 / 1000);

/// The most frames that H.264 and HEVC may hold back for reordering.
const REORDER_FRAMES_MAX: u32 = 16;

/// One track of an MP4, or one stream of a presentation.
#[derive(Debug)]
pub struct Lane {
    /// The strand that it plays.
    pub strand: Arc<StrandIndex>,
    /// The blocks of the strand that are in the file: at least one.
    pub blocks: Range<usize>,
    /// The rope's track.
    pub track: TrackId,
    pub(crate) language: Option<String>,
    pub(crate) default: bool,
    /// In playing order: at least one.
    pub(crate) spans: Vec<Span>,
    /// The chunk number of each block of an MP4.
    pub(crate) chunks: Vec<u32>,
}

/// An interval of the strand, placed on the file's timeline.
#[derive(Debug)]
pub(crate) struct Span {
    pub at: Range<RopeTime>,
    /// The presentation time in the strand that is shown first.
    pub start: Ticks,
    /// The end of the blocks that this span and those before it need.
    reach: usize,
}

impl Span {
    /// The presentation times of the strand that it shows.
    pub fn shown(&self, timescale: Timescale) -> Range<Ticks> {
        self.start..self.start + (self.at.end - self.at.start).to_ticks(timescale)
    }
}

impl Lane {
    /// The part of `track` within `window`, or `None` if it shows nothing there. It is labelled as
    /// `original` is.
    pub(crate) fn plan(
        track: &Track,
        original: &Track,
        strands: &[Arc<StrandIndex>],
        window: &Range<RopeTime>,
    ) -> Result<Option<Self>, Error> {
        let Some(id) = track.intervals().next().map(|interval| interval.strand) else { return Ok(None) };
        if track.intervals().any(|interval| interval.strand != id) {
            return Err(Error::Unsupported(format!(
                "track {} joins several strands, which this release can't play; upgrade Ropewalk",
                track.id.0
            )));
        }
        let strand = strands.iter().find(|strand| strand.description.id == id && !strand.blocks.is_empty());
        let strand = strand.ok_or_else(|| Error::BadStrand(format!("strand {id} is missing or empty")))?;
        let timescale = strand.description.format.timescale;

        let (mut clock, mut spans) = (RopeTime::ZERO, Vec::new());
        let (mut first, mut reach) = (usize::MAX, 0);
        for piece in &track.pieces {
            let piece_start = clock;
            clock = clock + piece.duration().max(RopeTime::ZERO);
            let (from, to) = (piece_start.max(window.start), clock.min(window.end));
            let (Piece::Interval(interval), true) = (piece, from < to) else { continue };
            if interval.start < Ticks(0) {
                return Err(Error::BadStrand(format!("an interval starts before strand {id} does")));
            }
            let start = interval.start + (from - piece_start).to_ticks(timescale);
            let span = Span { at: from - window.start..to - window.start, start, reach };
            let blocks = blocks_showing(strand, span.shown(timescale));
            (first, reach) = (first.min(blocks.start), reach.max(blocks.end));
            spans.push(Span { reach, ..span });
        }
        spans.shrink_to_fit();
        Ok((!spans.is_empty()).then(|| Self {
            strand: Arc::clone(strand),
            blocks: first..reach,
            track: track.id,
            language: original.language.clone(),
            default: original.default,
            spans,
            chunks: Vec::new(),
        }))
    }

    /// When a player needs `block`, counted from `blocks.start`, on the file's timeline.
    ///
    /// It never decreases and is never below zero. One past the last block, it is the lane's end.
    pub fn time_of(&self, block: usize) -> RopeTime {
        let number = self.blocks.start + block;
        let Some(span) = self.spans.get(self.spans.partition_point(|span| span.reach <= number)) else {
            return self.duration();
        };
        let into_span =
            RopeTime::from_ticks(self.strand.blocks.start_of(number) - span.start, self.timescale());
        (span.at.start + into_span).clamp(span.at.start, span.at.end)
    }

    /// Video or audio.
    pub fn medium(&self) -> Medium {
        self.strand.description.format.medium
    }

    /// When it ends on the file's timeline.
    pub fn duration(&self) -> RopeTime {
        self.spans.last().map_or(RopeTime::ZERO, |span| span.at.end)
    }

    pub(crate) fn timescale(&self) -> Timescale {
        self.strand.description.format.timescale
    }

    /// The index entries of its blocks.
    pub(crate) fn entries(&self) -> &[Block] {
        &self.strand.blocks[self.blocks.clone()]
    }

    /// The decode time of `block` in the file, where the first is zero.
    pub(crate) fn decode_time(&self, block: usize) -> Ticks {
        self.strand.blocks.start_of(self.blocks.start + block)
            - self.strand.blocks.start_of(self.blocks.start)
    }

    /// The size of its first `block` blocks.
    pub(crate) fn bytes_before(&self, block: usize) -> u64 {
        self.strand.blocks.offset_of(self.blocks.start + block)
            - self.strand.blocks.offset_of(self.blocks.start)
    }

    pub(crate) fn blocks_before(&self, chunk: usize) -> usize {
        self.chunks.partition_point(|&number| (number as usize) < chunk)
    }

    /// The block with the keyframe for whatever it shows at `time` or next; `None` once it has ended.
    pub(crate) fn block_to_start_at(&self, time: RopeTime) -> Option<usize> {
        let span = self.spans.get(self.spans.partition_point(|span| span.at.end <= time))?;
        let pre_roll = if self.medium() == Medium::Audio { PRE_ROLL_NEEDED } else { RopeTime::ZERO };
        let target =
            span.start + ((time - span.at.start).max(RopeTime::ZERO) - pre_roll).to_ticks(self.timescale());
        let blocks = self.entries();
        let begun = &blocks[..blocks.partition_point(|block| block.start <= target)];
        // Where in a block a later keyframe lies is unknown, so it counts only once the next block shows.
        let found = (0..begun.len()).rev().find(|&number| {
            let is_past = begun.get(number + 1).is_some_and(|next| first_shown(next) <= target);
            opens_by(&begun[number], target) || (begun[number].keyframe_count > 0 && is_past)
        });
        Some(found.unwrap_or(0))
    }

    pub(crate) fn heap_bytes(&self) -> usize {
        self.chunks.capacity() * size_of::<u32>()
            + self.spans.capacity() * size_of::<Span>()
            + self.language.as_ref().map_or(0, String::capacity)
    }
}

pub(crate) fn format_of(strands: &[Arc<StrandIndex>], id: StrandId) -> Option<&Format> {
    strands.iter().find(|strand| strand.description.id == id).map(|strand| &strand.description.format)
}

/// The blocks that must be decoded to show the presentation times `shown`: at least one.
pub(crate) fn blocks_showing(strand: &StrandIndex, shown: Range<Ticks>) -> Range<usize> {
    let (format, blocks) = (&strand.description.format, &strand.blocks);
    let pre_roll = if format.medium == Medium::Audio { PRE_ROLL_KEPT } else { RopeTime::ZERO };
    let target = shown.start - pre_roll.to_ticks(format.timescale);
    // Blocks that last no time share a start, and at the strand's own start none may be passed over.
    let begun = if target > Ticks(0) { blocks.partition_point(|block| block.start <= target) } else { 0 };
    let first = blocks[..begun].iter().rposition(|block| opens_by(block, target)).unwrap_or(0);

    let mut end = blocks.partition_point(|block| block.start < shown.end).max(first + 1);
    // With negative offsets, a frame that is decoded after the end may still be shown before it.
    let mut frames = 0;
    let mut reach = end;
    while let Some(block) = blocks.get(reach).filter(|_| frames < REORDER_FRAMES_MAX) {
        frames += u32::from(block.sample_count);
        reach += 1;
        if block.has_negative_offsets() {
            end = reach;
        }
    }
    first..end
}

/// Whether decoding from `block` gives every frame from `time` on. In an open group of pictures,
/// the frames shown before the keyframe need the group before.
fn opens_by(block: &Block, time: Ticks) -> bool {
    block.starts_with_keyframe() && first_shown(block) <= time
}

pub(crate) fn first_shown(block: &Block) -> Ticks {
    block.start + Ticks(block.first_composition_offset.into())
}
