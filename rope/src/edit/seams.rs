//! Which stretches of an edited rope must be encoded anew before it plays.

use std::collections::HashMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::fit::is_h264;
use super::pieces::{part, timed};
use super::strands::unless_needed;
use super::{Error, Probe, Strands, fits};
use crate::strand::SEAM_TOLERANCE;
use crate::{Format, Interval, Medium, Piece, RopeTime, StrandId, Ticks, Timeline, Track, TrackId};

/// If less than this is left of a track's own format, the rest is not converted for its sake.
const REMNANT_MAX: RopeTime = RopeTime(RopeTime::SECOND.0 / 4);

/// How many of a recording's strands are searched for the keyframe that a stretch depends on.
const LEAD_IN_MAX: usize = 32;

/// A stretch of a track that must be replaced by a new strand.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recode {
    /// The track.
    pub track: TrackId,
    /// When the stretch plays.
    pub time: Range<RopeTime>,
    /// What plays then: at least one.
    pub intervals: Vec<Interval>,
    /// What must be decoded first, where the first interval's strand has no keyframe before it.
    pub lead_in: Vec<Interval>,
    /// What the new strand must [fit](fits).
    pub format: Format,
    /// Why.
    pub reason: Reason,
    /// Where the strand of the last interval goes on after the stretch.
    resumes: Ticks,
}

/// Why a stretch can't stay as it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// Its frames depend on some that were cut out.
    Cut,
    /// It does not fit its track.
    Format,
}

/// The stretches of `result` that would not play, or would give away frames that were cut out.
///
/// `inputs` are the ropes that it was made from, the edited one first. Their seams are taken to be sound,
/// so the work does not grow with the number of earlier edits.
pub fn recodes(result: &Timeline, inputs: &[&Timeline], strands: &Strands) -> Result<Vec<Recode>, Error> {
    let mut survey = Survey { strands, known: HashMap::new(), needs: Vec::new(), recodes: Vec::new() };
    for track in inputs.iter().flat_map(|input| &input.tracks).filter(|track| track.medium == Medium::Video) {
        let mut before = None;
        for interval in track.intervals().map(Some).chain([None]) {
            survey.known.entry(interval.map(opening)).or_default().push(before);
            before = interval;
        }
    }
    for track in result.tracks.iter().filter(|track| track.medium.is_continuous()) {
        let mut earlier = inputs.iter().take(1).flat_map(|base| &base.tracks);
        let earlier = earlier.find(|earlier| (earlier.id, earlier.medium) == (track.id, track.medium));
        if let Some(format) = format_for(track, earlier, strands)? {
            survey.track(track, format)?;
        }
    }
    unless_needed(survey.needs, survey.recodes)
}

/// Puts `with` in place of the stretch of `recode`. It is cut or padded to the same length, so other
/// stretches keep their times.
pub fn substitute(timeline: &mut Timeline, recode: &Recode, with: Interval) {
    let Some(track) = timeline.tracks.iter_mut().find(|track| track.id == recode.track) else { return };
    let (Range { start, end }, mut pieces) = (recode.time.clone(), Vec::new());
    for (own, piece) in timed(&track.pieces) {
        if own.end <= start || own.start >= end {
            pieces.push(*piece);
            continue;
        }
        let Piece::Interval(interval) = *piece else { continue };
        if own.start < start {
            pieces.push(Piece::Interval(Interval { duration: start - own.start, ..interval }));
        }
        if own.start <= start {
            let missing = end - start - with.duration;
            let duration = if missing > SEAM_TOLERANCE { with.duration } else { end - start };
            pieces.push(Piece::Interval(Interval { duration, ..with }));
            pieces.extend((missing > SEAM_TOLERANCE).then_some(Piece::Gap(missing)));
        }
        if own.end > end {
            pieces.push(Piece::Interval(Interval {
                start: recode.resumes,
                duration: own.end - end,
                ..interval
            }));
        }
    }
    track.pieces = pieces;
}

fn opening(interval: &Interval) -> (StrandId, Ticks) {
    (interval.strand, interval.start)
}

/// The format that `track` had `earlier`, or else that of its longest piece.
fn format_for<'a>(
    track: &Track,
    earlier: Option<&Track>,
    strands: &'a Strands,
) -> Result<Option<&'a Format>, Error> {
    if let Some(format) = earlier.map(|earlier| strands.format_of(earlier)).transpose()?.flatten() {
        let mut left = RopeTime::ZERO;
        for interval in track.intervals() {
            if fits(format, strands.format(interval.strand)?) {
                left = left + interval.duration;
            }
        }
        if left > REMNANT_MAX {
            return Ok(Some(format));
        }
    }
    let longest = track.intervals().max_by_key(|interval| interval.duration);
    longest.map(|interval| strands.format(interval.strand)).transpose()
}

struct Survey<'a> {
    strands: &'a Strands,
    /// The inputs' seams: for the start of an interval or the end of a track, what has come before it.
    known: HashMap<Option<(StrandId, Ticks)>, Vec<Option<&'a Interval>>>,
    needs: Vec<Probe>,
    recodes: Vec<Recode>,
}

impl Survey<'_> {
    fn track(&mut self, track: &Track, format: &Format) -> Result<(), Error> {
        let intervals = timed(&track.pieces).filter_map(|(own, piece)| match piece {
            Piece::Interval(interval) => Some((own.start, interval)),
            Piece::Gap(_) => None,
        });
        let mut intervals = intervals.peekable();
        // Whether the interval before goes on as it did in an input, to its last frame.
        let (mut is_first, mut is_intact) = (true, self.is_known(None, track.intervals().next())?);
        while let Some((at, interval)) = intervals.next() {
            let (all, next) = (RopeTime::ZERO..interval.duration, intervals.peek().map(|next| next.1));
            let add = |this: &mut Self, time, reason| this.add(track, format, at, interval, time, reason);
            if !fits(format, self.strands.format(interval.strand)?) {
                add(self, all, Reason::Format)?;
                is_intact = false;
            } else if track.medium == Medium::Video {
                let is_known = self.is_known(Some(interval), next)?;
                let from = if is_intact { all.start } else { self.clean_start(interval, is_first)? };
                let to = if is_known { all.end } else { self.clean_end(interval)? };
                if from >= to {
                    add(self, all, Reason::Cut)?;
                } else {
                    add(self, all.start..from, Reason::Cut)?;
                    add(self, to..all.end, Reason::Cut)?;
                }
                is_intact = is_known && from < to;
            }
            is_first = false;
        }
        Ok(())
    }

    /// Whether an input has the seam between these two; `None` is the start or end of a track.
    fn is_known(&self, before: Option<&Interval>, after: Option<&Interval>) -> Result<bool, Error> {
        for &known in self.known.get(&after.map(opening)).into_iter().flatten() {
            let is_same = match (known, before) {
                // Cutting off a piece's start may round its end the other way.
                (Some(known), Some(before)) if known.strand == before.strand => {
                    (self.strands.end_of(known)? - self.strands.end_of(before)?).0.abs() <= 1
                }
                _ => known == before,
            };
            if is_same {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// How far into `interval` the first keyframe is that a decoder can take up after other pictures.
    fn clean_start(&mut self, interval: &Interval, is_first: bool) -> Result<RopeTime, Error> {
        let format = self.strands.format(interval.strand)?;
        let Some(frames) = self.strands.frames(interval.strand, interval.start, &mut self.needs) else {
            return Ok(RopeTime::ZERO);
        };
        let into = |time| RopeTime::from_ticks(time - interval.start, format.timescale);
        let keyframe = frames.times(true).find(|&time| into(time) >= RopeTime::ZERO - SEAM_TOLERANCE);
        Ok(match keyframe.map(|time| (into(time), is_h264(format) && frames.may_be_open(time))) {
            Some((into, is_open)) if into <= SEAM_TOLERANCE && (is_first || !is_open) => RopeTime::ZERO,
            // HEVC can mark an open keyframe as spliced. In H.264 only an IDR picture restarts the count
            // of pictures, and a decoder drops frames that seem to come before those it has shown.
            Some((into, false)) if into + SEAM_TOLERANCE < interval.duration => into,
            _ => interval.duration,
        })
    }

    /// How much of `interval` needs no frame from after its end.
    fn clean_end(&mut self, interval: &Interval) -> Result<RopeTime, Error> {
        let (timescale, end) =
            (self.strands.format(interval.strand)?.timescale, self.strands.end_of(interval)?);
        let frames = self.strands.frames(interval.strand, end, &mut self.needs);
        let clean =
            frames.and_then(|frames| frames.clean_end_before(end - SEAM_TOLERANCE.to_ticks(timescale)));
        let into = clean.map(|time| RopeTime::from_ticks(time - interval.start, timescale));
        Ok(into.map_or(interval.duration, |into| if into > SEAM_TOLERANCE { into } else { RopeTime::ZERO }))
    }

    /// Notes `time` of `interval`, which plays from `at`, unless it is empty.
    fn add(
        &mut self,
        track: &Track,
        format: &Format,
        at: RopeTime,
        interval: &Interval,
        time: Range<RopeTime>,
        reason: Reason,
    ) -> Result<(), Error> {
        if time.is_empty() {
            return Ok(());
        }
        let resumes = part(interval, time.end..interval.duration, self.strands)?.start;
        let (own, time) = (part(interval, time.clone(), self.strands)?, at + time.start..at + time.end);
        let lead_in = if track.medium == Medium::Video { self.lead_in(interval, own)? } else { Vec::new() };
        let strands = self.strands;
        let goes_on = |last: &&mut Recode| {
            let ends = [last.intervals.last(), lead_in.last()]
                .map(|end| end.map(|end| (end.strand, strands.end_of(end))));
            (last.track, last.time.end) == (track.id, time.start)
                && own.start == interval.start
                && ends[0] == ends[1]
        };
        if let Some(last) = self.recodes.last_mut().filter(goes_on) {
            (last.time.end, last.resumes) = (time.end, resumes);
            last.intervals.push(own);
        } else {
            let (track, format) = (track.id, format.clone());
            self.recodes.push(Recode { track, time, intervals: vec![own], lead_in, format, reason, resumes });
        }
        Ok(())
    }

    /// What the inputs have before `own`, a part of `interval`, back to a strand with a keyframe.
    fn lead_in(&mut self, interval: &Interval, own: Interval) -> Result<Vec<Interval>, Error> {
        let (mut lead_in, mut first, mut at) = (Vec::new(), *interval, own.start);
        while lead_in.len() < LEAD_IN_MAX {
            let timescale = self.strands.format(first.strand)?.timescale;
            let frames = self.strands.frames(first.strand, at, &mut self.needs);
            if !frames.is_some_and(|frames| frames.continues(at + SEAM_TOLERANCE.to_ticks(timescale))) {
                break;
            }
            // The interval may be the rest of one that started earlier.
            let seams = self.known.iter().filter_map(|(opening, before)| Some(((*opening)?, before)));
            let seams = seams.filter(|&((strand, start), _)| strand == first.strand && start <= at);
            let Some(((_, start), before)) = seams.max_by_key(|&((_, start), _)| start) else { break };
            let Some(&before) = before.iter().flatten().next() else { break };
            if lead_in.is_empty() && start < at {
                let duration = RopeTime::from_ticks(at - start, timescale);
                lead_in.push(Interval { strand: first.strand, start, duration });
            }
            lead_in.push(*before);
            (first, at) = (*before, before.start);
            let end = self.strands.end_of(before)?;
            let frames = self.strands.frames(first.strand, end, &mut self.needs);
            if frames.is_some_and(|frames| !frames.continues(end - Ticks(1))) {
                break;
            }
        }
        lead_in.reverse();
        Ok(lead_in)
    }
}
