//! Maps the stream's clock to the rope's, across reconnections, pauses and jumps.
//!
//! Wherever the clock breaks, frames are held until every track has shown its new time. One offset then
//! serves them all, so they stay in step, and it is the least with which no track overlaps its past.

use std::time::{Duration, Instant};

use ropewalk_rope::RopeTime;

use super::lane::{Lane, end_of};
use crate::live::Frame;

/// A step back of less than this is jitter.
const JITTER_MAX: RopeTime = RopeTime(RopeTime::SECOND.0 / 4);
/// A step forward of less than this, beyond the time that really passed, is a gap in the media.
const GAP_MAX: RopeTime = RopeTime(10 * RopeTime::SECOND.0);
/// How long a track is waited for, and how far it may be ahead of the others on one clock.
const HOLD_MAX: Duration = Duration::from_secs(2);
const LEAD_MAX: RopeTime = RopeTime(30 * RopeTime::SECOND.0);

#[derive(Default)]
pub(super) struct Splicer {
    clocks: Vec<Clock>,
    /// The offset that was last settled on; `None` from a cut until the next is.
    common: Option<RopeTime>,
    held_bytes: usize,
}

#[derive(Default)]
struct Clock {
    /// What turns the track's times into the rope's.
    offset: Option<RopeTime>,
    /// The last frame's decode time, and when it arrived. `None` until a keyframe follows a cut.
    last: Option<(RopeTime, Instant)>,
    /// When that keyframe is shown. What is shown before it leans on frames that never came.
    opening: Option<RopeTime>,
    held: Vec<(Frame, Instant)>,
}

impl Splicer {
    pub fn new(track_count: usize) -> Self {
        Self { clocks: (0..track_count).map(|_| Clock::default()).collect(), ..Self::default() }
    }

    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// What comes next has nothing to do with what came before.
    pub fn cut(&mut self, lanes: &mut [Lane]) {
        self.settle(lanes);
        lanes.iter_mut().for_each(Lane::close);
        *self = Self::new(lanes.len());
    }

    pub fn take(&mut self, frame: Frame, now: Instant, lanes: &mut [Lane]) {
        let track = frame.track;
        match self.clocks[track].last {
            None if !frame.keyframe => {
                // Sound without its picture is of no use at a cut.
                if self.common.is_none() {
                    self.clocks.iter_mut().zip(&*lanes).filter(|(_, lane)| lane.is_audio()).for_each(
                        |(clock, _)| self.held_bytes -= clock.held.drain(..).map(size_bytes).sum::<usize>(),
                    );
                }
                return;
            }
            None => {
                self.clocks[track].opening = Some(frame.shown);
                self.clocks[track].offset = self.common.map(|common| fit(common, frame.shown, track, lanes));
            }
            Some(last) if self.has_jumped(&frame, last, now) => {
                if !self.clocks[track].held.is_empty() {
                    self.settle(lanes);
                }
                // The others may have made the same jump already.
                let clock = &mut self.clocks[track];
                let followed = self.common.filter(|&common| Some(common) != clock.offset);
                clock.offset = followed.filter(|&common| fits(common, frame.shown, track, lanes));
                clock.opening = None;
            }
            Some(_) => {}
        }
        let clock = &mut self.clocks[track];
        clock.last = Some((frame.decoded, now));
        if !frame.keyframe && clock.opening.is_some_and(|opening| frame.shown < opening) {
            return;
        }
        if let Some(offset) = clock.offset {
            return lanes[track].place(frame, offset, now, false);
        }
        let span = clock.held.first().map(|(first, _)| frame.decoded - first.decoded);
        self.held_bytes += frame.bytes.len();
        clock.held.push((frame, now));
        if span > Some(LEAD_MAX) || self.clocks.iter().all(|clock| !clock.held.is_empty()) {
            self.settle(lanes);
        }
    }

    pub fn settle_if_overdue(&mut self, lanes: &mut [Lane], now: Instant, pressed: bool) {
        let since = self.clocks.iter().filter_map(|clock| Some(clock.held.first()?.1)).min();
        if since.is_some_and(|since| pressed || now.duration_since(since) >= HOLD_MAX) {
            self.settle(lanes);
        }
    }

    /// A track may rest for any time while another on the same clock goes on.
    fn has_jumped(&self, frame: &Frame, (decoded, arrived): (RopeTime, Instant), now: Instant) -> bool {
        let offset = self.clocks[frame.track].offset;
        let alike = self.clocks.iter().filter(|clock| offset.is_some() && clock.offset == offset);
        let latest = alike.filter_map(|clock| Some(clock.last?.0)).fold(decoded, RopeTime::max);
        let passed = RopeTime::from_seconds(now.duration_since(arrived).as_secs_f64()).unwrap_or_default();
        frame.decoded < decoded - JITTER_MAX || frame.decoded > latest.max(decoded + passed) + GAP_MAX
    }

    fn settle(&mut self, lanes: &mut [Lane]) {
        let first_shown = |clock: &Clock| clock.held.iter().map(|(frame, _)| frame.shown).min();
        let starts: Vec<_> = self.clocks.iter().map(first_shown).collect();
        // After a cut, the tracks that are still to come must find room too.
        let floor =
            if self.common.is_none() && starts.contains(&None) { end_of(lanes) } else { RopeTime::ZERO };
        let least =
            starts.iter().zip(&*lanes).filter_map(|(start, lane)| Some(lane.end().max(floor) - (*start)?));
        let Some(common) = least.max() else { return };
        (self.common, self.held_bytes) = (Some(common), 0);
        for (track, (clock, start)) in self.clocks.iter_mut().zip(starts).enumerate() {
            let Some(start) = start else {
                // Sound that was dropped while it was held joins like a track that is yet to come.
                clock.last = clock.last.filter(|_| clock.offset.is_some());
                continue;
            };
            let offset = *clock.offset.insert(fit(common, start, track, lanes));
            for (place, (frame, arrived)) in clock.held.drain(..).enumerate() {
                lanes[track].place(frame, offset, arrived, place == 0);
            }
        }
    }
}

fn size_bytes((frame, _): (Frame, Instant)) -> usize {
    frame.bytes.len()
}

/// Whether `offset` puts a frame after its track's past, and not far beyond the others.
fn fits(offset: RopeTime, shown: RopeTime, track: usize, lanes: &[Lane]) -> bool {
    (lanes[track].end() - JITTER_MAX..=end_of(lanes) + LEAD_MAX).contains(&(shown + offset))
}

/// `offset` if it fits. A track with a clock of its own goes on from its own end.
fn fit(offset: RopeTime, shown: RopeTime, track: usize, lanes: &[Lane]) -> RopeTime {
    if fits(offset, shown, track, lanes) { offset } else { lanes[track].end() - shown }
}
