//! Checks the times of a request, and moves each to the nearest keyframe or frame.

use std::ops::Range;

use super::pieces::timed;
use super::strands::unless_needed;
use super::{Cut, Error, Probe, Strands, invalid};
use crate::strand::SEAM_TOLERANCE;
use crate::{Interval, Piece, RopeTime, Track};

/// People copy a rope's length from where it was rounded, so this much past the end still means the end.
const END_TOLERANCE: RopeTime = RopeTime(RopeTime::SECOND.0 / 20);

/// How many of a recording's strands are searched for a keyframe, on each side of a cut.
const NEIGHBOURS_MAX: usize = 16;

/// Makes the cuts of one edit.
pub(super) struct Cutter<'a> {
    strands: &'a Strands,
    exact: bool,
    cuts: Vec<Cut>,
    needs: Vec<Probe>,
}

/// The places to cut within a piece, near some time.
struct Places {
    times: Vec<RopeTime>,
    /// Whether the piece starts within a group of pictures that another began.
    continues: bool,
}

impl<'a> Cutter<'a> {
    pub fn new(strands: &'a Strands, exact: bool) -> Self {
        Self { strands, exact, cuts: Vec::new(), needs: Vec::new() }
    }

    /// Where `asked` lands in a rope of `duration`, on the frames of `lead`.
    pub fn cut(
        &mut self,
        field: &'static str,
        asked: RopeTime,
        duration: RopeTime,
        lead: Option<&Track>,
    ) -> Result<RopeTime, Error> {
        if asked < RopeTime::ZERO || asked > duration + END_TOLERANCE {
            let reason =
                format!("is {} s, but must be from 0 to {:.3} s", asked.seconds(), duration.seconds());
            return Err(invalid(field, reason));
        }
        let landed = match lead {
            _ if asked + SEAM_TOLERANCE >= duration => duration,
            Some(track) if asked > RopeTime::ZERO => self.snap(&track.pieces, asked)?,
            _ => asked,
        };
        self.cuts.push(Cut { field, asked, landed });
        Ok(landed)
    }

    /// The same for both ends of a stretch, which must hold some time.
    pub fn stretch(
        &mut self,
        [start_field, end_field]: [&'static str; 2],
        start: Option<RopeTime>,
        end: Option<RopeTime>,
        duration: RopeTime,
        lead: Option<&Track>,
    ) -> Result<Range<RopeTime>, Error> {
        let from = start.map_or(Ok(RopeTime::ZERO), |time| self.cut(start_field, time, duration, lead))?;
        let to = end.map_or(Ok(duration), |time| self.cut(end_field, time, duration, lead))?;
        if start.unwrap_or_default() >= duration {
            return Err(invalid(start_field, format!("must be before the end, {:.3} s", duration.seconds())));
        }
        if end.is_some_and(|end| end <= start.unwrap_or_default()) {
            return Err(invalid(end_field, format!("must be after `{start_field}`")));
        }
        if from >= to && self.needs.is_empty() {
            let remedy = if self.exact { "" } else { ", or set `exact`" };
            let reason = format!(
                "lands where `{start_field}` does, at {:.3} s, which leaves nothing; choose a longer stretch{remedy}",
                to.seconds()
            );
            return Err(invalid(end_field, reason));
        }
        Ok(from..to)
    }

    pub fn finish(self) -> Result<Vec<Cut>, Error> {
        unless_needed(self.needs, self.cuts)
    }

    /// The nearest place to cut, and the earlier of two. A gap can be cut anywhere.
    fn snap(&mut self, pieces: &[Piece], time: RopeTime) -> Result<RopeTime, Error> {
        let pieces: Vec<_> = timed(pieces).collect();
        let interval = |number: usize| match pieces.get(number)? {
            (own, Piece::Interval(interval)) => Some((own, interval)),
            _ => None,
        };
        let number = pieces.partition_point(|(own, _)| own.end <= time);
        let Some((own, here)) = interval(number) else { return Ok(time) };
        let Some(places) = self.places(own, here, time)? else { return Ok(time) };

        let (mut before, mut continues) =
            (places.times.iter().copied().filter(|&at| at <= time).max(), places.continues);
        let mut start = own.start;
        for (own, earlier) in (0..number).rev().take(NEIGHBOURS_MAX).map_while(interval) {
            if before.is_some() || !continues {
                break;
            }
            // While frames are missing the search goes on, so that all are asked for at once.
            if let Some(places) = self.places(own, earlier, own.end)? {
                (before, continues, start) = (places.times.into_iter().max(), places.continues, own.start);
            }
        }
        let before = before.unwrap_or(start);

        let (mut after, mut end) = (places.times.iter().copied().filter(|&at| at > time).min(), own.end);
        for (own, later) in (number + 1..).take(NEIGHBOURS_MAX).map_while(interval) {
            if after.is_some() || self.exact || own.start - time >= time - before {
                break;
            }
            if let Some(places) = self.places(own, later, own.start)? {
                after = if places.continues { places.times.into_iter().min() } else { Some(own.start) };
            }
            end = own.end;
        }
        let after = after.unwrap_or(end);
        Ok(if time - before <= after - time { before } else { after })
    }

    /// `None` if the frames around `time` are not known yet.
    fn places(
        &mut self,
        own: &Range<RopeTime>,
        interval: &Interval,
        time: RopeTime,
    ) -> Result<Option<Places>, Error> {
        let timescale = self.strands.format(interval.strand)?.timescale;
        let at = interval.start + (time - own.start).to_ticks(timescale);
        Ok(self.strands.frames(interval.strand, at, &mut self.needs).map(|frames| {
            let on_rope = |shown| own.start + RopeTime::from_ticks(shown - interval.start, timescale);
            let within = own.start - SEAM_TOLERANCE..own.end - SEAM_TOLERANCE;
            let times = frames.times(!self.exact).map(on_rope).filter(|time| within.contains(time));
            Places {
                times: times
                    .map(|time| if time - own.start <= SEAM_TOLERANCE { own.start } else { time })
                    .collect(),
                continues: !self.exact
                    && frames.continues(interval.start + SEAM_TOLERANCE.to_ticks(timescale)),
            }
        }))
    }
}
