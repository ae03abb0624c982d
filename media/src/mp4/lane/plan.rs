//! From a track's pieces to a lane's runs, with block tables alone.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use ropewalk_rope::strand::{Block, REORDER_FRAMES_MAX, SEAM_TOLERANCE, StrandIndex};
use ropewalk_rope::{Format, Medium, Piece, RopeTime, StrandId, Ticks, Track};

use super::{Clock, Lane, Placement, Run};
use crate::Error;
use crate::codec::nal::Framing;

/// Sound kept ahead of a selection of a whole track. ffmpeg starts decoding this early, so with it the
/// output is the same to the bit as from all of the track.
const PRE_ROLL_KEPT: RopeTime = RopeTime::SECOND;

/// What a lane is served as.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// A track of an MP4.
    File,
    /// A stream of segments.
    Segments,
    /// The same for a rope that grows: nothing about a piece may depend on those after it.
    Event,
}

/// Indexes by id.
pub(crate) struct Strands<'a>(HashMap<StrandId, &'a Arc<StrandIndex>>);

impl<'a> Strands<'a> {
    pub fn new(strands: &'a [Arc<StrandIndex>]) -> Self {
        Self(strands.iter().map(|strand| (strand.description.id, strand)).collect())
    }

    pub fn format(&self, id: StrandId) -> Option<&'a Format> {
        self.0.get(&id).map(|strand| &strand.description.format)
    }

    fn get(&self, id: StrandId) -> Result<&'a Arc<StrandIndex>, Error> {
        let strand = self.0.get(&id).filter(|strand| !strand.blocks.is_empty());
        strand.copied().ok_or_else(|| Error::BadStrand(format!("strand {id} is missing or empty")))
    }
}

impl Lane {
    /// The part of `track` within `window`, or `None` if it shows nothing there. It is labelled as
    /// `original` is.
    pub(crate) fn plan(
        track: &Track,
        original: &Track,
        strands: &Strands,
        window: &Range<RopeTime>,
        purpose: Purpose,
    ) -> Result<Option<Self>, Error> {
        let mut runs = runs(track, strands, window)?;
        let Some(first) = runs.first() else { return Ok(None) };
        let is_whole = purpose != Purpose::Event && is_as_uploaded(track, first);
        for run in &mut runs {
            let (strand, shown) = (&run.strand, run.shown());
            run.blocks = if is_whole { whole_blocks(strand, shown) } else { strand.blocks_showing(shown) };
        }
        let clock = Clock::place(&mut runs, is_whole, purpose);
        runs.shrink_to_fit();
        let mut count = 0;
        for run in &mut runs {
            (run.first, run.inner) = (count, inner_blocks(run));
            count += run.blocks.len();
        }
        let mut lane = Self {
            track: track.id,
            language: original.language.clone(),
            default: original.default,
            format: runs[0].strand.description.format.clone(),
            runs,
            is_whole,
            clock,
            chunks: Vec::new(),
            entry: Vec::new(),
            is_in_band: false,
            carries_gaps: purpose == Purpose::File && !is_whole,
            offsets: Vec::new(),
        };
        if !is_whole {
            lane.choose_entry(purpose)?;
            lane.measure()?;
        }
        Ok(Some(lane))
    }

    /// Browsers read only the first sample entry, so parameter sets that differ from it go in-band.
    fn choose_entry(&mut self, purpose: Purpose) -> Result<(), Error> {
        let first = &self.runs[0];
        let (description, number) = (&first.strand.description, usize::from(first.entries()[0].entry));
        let missing = || Error::BadStrand(format!("strand {} lacks a sample entry", description.id));
        self.entry = description.sample_entries.get(number).ok_or_else(missing)?.clone();
        let Some(own) = first.framing(&first.entries()[0]) else { return Ok(()) };
        let differs = |run: &Run| {
            let mut blocks = run.entries().chunk_by(|a, b| a.entry == b.entry);
            blocks.any(|alike| run.framing(&alike[0]) != Some(own))
        };
        // An encoder that reconnects may bring other parameters, and by then the earlier segments are out.
        self.is_in_band = purpose == Purpose::Event || self.runs.iter().any(differs);
        if self.is_in_band && purpose != Purpose::Event {
            let codecs = self.runs.iter().map(|run| &run.strand.description.format.codec);
            let hardest = codecs.max_by_key(|codec| demands(codec)).unwrap_or(&self.format.codec);
            let kind = match &self.entry[4..8] {
                b"avc1" | b"avc3" => "avc3",
                b"hvc1" | b"hev1" => "hev1",
                _ => "dvhe",
            };
            self.format.codec = format!("{kind}{}", hardest.get(4..).unwrap_or_default());
            self.entry[4..8].copy_from_slice(kind.as_bytes());
        }
        Ok(())
    }

    fn measure(&mut self) -> Result<(), Error> {
        let mut offsets = Vec::with_capacity(self.block_count() + 1);
        let mut total = 0;
        for run in &self.runs {
            for (stored, block) in run.blocks.clone().zip(run.entries()) {
                if block.is_silent() && run.silence.is_none() {
                    let id = run.strand.description.id;
                    return Err(Error::BadStrand(format!(
                        "strand {id} has silence in a codec that has none"
                    )));
                }
                let packets = self.gap_packets(run, stored)
                    + if block.is_silent() { usize::from(block.sample_count) } else { 0 };
                let added = packets * run.silent_packet().len()
                    + usize::from(block.keyframe_count) * self.parameter_sets(run, block).len();
                offsets.push(total);
                total += u64::from(block.size_bytes) + added as u64;
            }
        }
        offsets.push(total);
        self.offsets = offsets;
        Ok(())
    }
}

/// A run for each interval within `window`, as yet with no blocks.
fn runs(track: &Track, strands: &Strands, window: &Range<RopeTime>) -> Result<Vec<Run>, Error> {
    let (mut clock, mut runs, mut framings) = (RopeTime::ZERO, Vec::<Run>::new(), HashMap::new());
    for piece in &track.pieces {
        let piece_start = clock;
        clock = clock + piece.duration().max(RopeTime::ZERO);
        let (from, to) = (piece_start.max(window.start), clock.min(window.end));
        let (Piece::Interval(interval), true) = (piece, from < to) else { continue };
        let strand = strands.get(interval.strand)?;
        if interval.start < Ticks(0) {
            return Err(Error::BadStrand(format!(
                "an interval starts before strand {} does",
                interval.strand
            )));
        }
        let at = from - window.start..to - window.start;
        let start = interval.start + (from - piece_start).to_ticks(strand.description.format.timescale);
        // Frames that have no keyframe before them in their strand can be decoded only in one go.
        let goes_on = |last: &&mut Run| {
            Arc::ptr_eq(&last.strand, strand)
                && (last.at.end, last.shown().end) == (at.start, start)
                && !has_keyframe_by(strand, start)
        };
        if let Some(last) = runs.last_mut().filter(goes_on) {
            last.at.end = at.end;
            continue;
        }
        // The many strands of a recording share their entries.
        let entries = &strand.description.sample_entries;
        let framings: &Arc<[_]> = framings
            .entry(entries)
            .or_insert_with(|| entries.iter().map(|entry| Framing::of(entry)).collect());
        runs.push(Run {
            strand: Arc::clone(strand),
            blocks: 0..0,
            first: 0,
            at,
            start,
            placement: Placement::default(),
            inner: 0..0,
            framings: Arc::clone(framings),
            silence: None,
        });
    }
    Ok(runs)
}

/// Whether decoding can begin at or before `time`. In a gathered strand, a keyframe beyond a spacer belongs
/// to another piece and does not count.
fn has_keyframe_by(strand: &StrandIndex, time: Ticks) -> bool {
    let stretches = strand.blocks.split(Block::is_spacer);
    let own = stretches.take_while(|it| it.first().is_none_or(|first| first.start <= time));
    let own = own.filter(|it| !it.is_empty()).last().unwrap_or(&strand.blocks);
    own.iter().any(|block| block.opens_by(time))
}

/// Whether `track`, of which `run` is a part, is its strand's own, and needs nothing generated.
fn is_as_uploaded(track: &Track, run: &Run) -> bool {
    let StrandIndex { description, blocks, .. } = &*run.strand;
    track.intervals().count() == 1
        && track.intervals().eq(description.origin.intervals())
        && !blocks.iter().any(Block::is_silent)
        && (run.framings.len() < 2 || run.framings[0].is_none())
}

/// The blocks of a whole track that must be decoded to show the presentation times `shown`: at least one.
fn whole_blocks(strand: &StrandIndex, shown: Range<Ticks>) -> Range<usize> {
    let (format, blocks) = (&strand.description.format, &strand.blocks);
    let pre_roll = if format.medium == Medium::Audio { PRE_ROLL_KEPT } else { RopeTime::ZERO };
    let target = shown.start - pre_roll.to_ticks(format.timescale);
    // Blocks that last no time share a start, and at the strand's own start none may be passed over.
    let begun = if target > Ticks(0) { blocks.partition_point(|block| block.start <= target) } else { 0 };
    let first = blocks[..begun].iter().rposition(|block| block.opens_by(target)).unwrap_or(0);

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

/// The blocks between those that may hold a sample from before the run's start or after its end.
fn inner_blocks(run: &Run) -> Range<usize> {
    let (blocks, shown) = (run.entries(), run.shown());
    let (mut head, mut tail) = (1, blocks.len() - 1);
    if run.strand.description.format.medium == Medium::Video {
        let tolerance = SEAM_TOLERANCE.to_ticks(run.timescale());
        head = blocks.partition_point(|block| block.start <= shown.start + tolerance).max(1);
        head += usize::from(blocks.get(head).is_some_and(Block::has_negative_offsets));
        // A frame is shown within so many frames of where the keyframe's offset would put it.
        let last_decoded = shown.end - tolerance - Ticks(blocks[0].first_composition_offset.max(0).into());
        tail = blocks.partition_point(|block| block.start < last_decoded).saturating_sub(1);
        let mut frames = 0;
        while tail > 0 && frames < REORDER_FRAMES_MAX && blocks[tail - 1].has_composition_offsets() {
            tail -= 1;
            frames += u32::from(blocks[tail].sample_count);
        }
    }
    run.blocks.start + head.min(blocks.len())..run.blocks.start + tail
}

/// Orders the codec strings of H.264, or of HEVC, by profile and then by level.
fn demands(codec: &str) -> (u32, u32) {
    let parts: Vec<_> = codec.split('.').collect();
    let number = |text: &str| text.trim_start_matches(char::is_alphabetic).parse().unwrap_or(0);
    match parts[..] {
        [_, avc] => u32::from_str_radix(avc, 16).map_or((0, 0), |all| (all >> 16, all & 0xff)),
        [_, profile, level] | [_, profile, _, level, ..] => (number(profile), number(level)),
        _ => (0, 0),
    }
}
