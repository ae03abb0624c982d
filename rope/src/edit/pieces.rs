//! Puts a track together from stretches of others.

use std::ops::Range;

use super::{Error, Strands};
use crate::{Interval, Piece, RopeTime, Track};

/// A growing list of pieces, in which neighbours that go on from each other are one.
pub(super) struct Pieces<'a> {
    strands: &'a Strands,
    pieces: Vec<Piece>,
    duration: RopeTime,
}

/// Each piece with the time at which it plays.
pub(super) fn timed(pieces: &[Piece]) -> impl Iterator<Item = (Range<RopeTime>, &Piece)> {
    pieces.iter().scan(RopeTime::ZERO, |clock, piece| {
        let start = *clock;
        *clock = start + piece.duration().max(RopeTime::ZERO);
        Some((start..*clock, piece))
    })
}

/// The part of `interval` that plays during `time`, counted from its own start.
pub(super) fn part(interval: &Interval, time: Range<RopeTime>, strands: &Strands) -> Result<Interval, Error> {
    let start = strands.end_of(&Interval { duration: time.start, ..*interval })?;
    Ok(Interval { strand: interval.strand, start, duration: time.end - time.start })
}

impl<'a> Pieces<'a> {
    pub fn new(strands: &'a Strands) -> Self {
        Self { strands, pieces: Vec::new(), duration: RopeTime::ZERO }
    }

    /// Adds what `source` plays during `time`, and a gap for as much of that as lies past its end.
    pub fn add(&mut self, source: &[Piece], time: &Range<RopeTime>) -> Result<(), Error> {
        let (end, mut is_seam) = (self.duration + (time.end - time.start), true);
        for (own, piece) in timed(source).take_while(|(own, _)| own.start < time.end) {
            let (from, to) = (own.start.max(time.start), own.end.min(time.end));
            match piece {
                _ if from >= to => continue,
                Piece::Gap(_) => self.pad_to(self.duration + (to - from)),
                Piece::Interval(whole) if (from..to) == own => self.push(*whole, is_seam)?,
                Piece::Interval(whole) => {
                    self.push(part(whole, from - own.start..to - own.start, self.strands)?, is_seam)?;
                }
            }
            is_seam = false;
        }
        self.pad_to(end);
        Ok(())
    }

    /// Adds a gap that lasts until `time`, if that is still to come.
    pub fn pad_to(&mut self, time: RopeTime) {
        let missing = time - self.duration;
        match self.pieces.last_mut() {
            _ if missing <= RopeTime::ZERO => return,
            Some(Piece::Gap(gap)) => *gap = *gap + missing,
            _ => self.pieces.push(Piece::Gap(missing)),
        }
        self.duration = time;
    }

    /// The pieces, but for a gap at the end, as a track that is otherwise like `label`.
    pub fn into_track(mut self, label: &Track) -> Track {
        self.pieces.pop_if(|last| matches!(last, Piece::Gap(_)));
        let Track { id, medium, role, default, rendition_of, .. } = *label;
        let (name, language) = (label.name.clone(), label.language.clone());
        Track { id, medium, role, name, language, default, rendition_of, pieces: self.pieces }
    }

    fn push(&mut self, interval: Interval, is_seam: bool) -> Result<(), Error> {
        self.duration = self.duration + interval.duration;
        if let Some(Piece::Interval(last)) = self.pieces.last_mut().filter(|_| is_seam)
            && last.strand == interval.strand
            && self.strands.end_of(last)? == interval.start
        {
            last.duration = last.duration + interval.duration;
        } else {
            self.pieces.push(Piece::Interval(interval));
        }
        Ok(())
    }
}
