//! H.264 and HEVC from the byte stream form (annex B of each) to that of MP4 (ISO/IEC 14496-15).

use std::sync::Arc;

use ropewalk_rope::RopeTime;

use super::Times;
use super::parameters;
use crate::live::{Coding, Error, Event, Frame};

/// The frame rate that is assumed until two timestamps have been seen.
const STEP_DEFAULT: RopeTime = RopeTime(RopeTime::SECOND.0 / 25);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::live) enum Family {
    Avc,
    Hevc,
}

/// What a NAL unit is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Unit {
    Slice,
    /// A slice of a picture at which decoding can start.
    KeySlice,
    /// A message that decoding can start at the picture that follows.
    RecoveryPoint,
    VideoSet,
    SequenceSet,
    PictureSet,
    /// The mark between frames, which MP4 does without.
    Delimiter,
    Other,
}

impl Unit {
    fn is_set(self) -> bool {
        matches!(self, Self::VideoSet | Self::SequenceSet | Self::PictureSet)
    }
}

impl Family {
    fn classify(self, unit: &[u8]) -> Unit {
        match (self, unit[0] & 0x1f, unit[0] >> 1 & 0x3f) {
            (Self::Avc, 5, _) | (Self::Hevc, _, 16..=21) => Unit::KeySlice,
            (Self::Avc, 1..=4, _) | (Self::Hevc, _, 0..=31) => Unit::Slice,
            (Self::Avc, 6, _) if unit.get(1) == Some(&6) => Unit::RecoveryPoint,
            (Self::Hevc, _, 32) => Unit::VideoSet,
            (Self::Avc, 7, _) | (Self::Hevc, _, 33) => Unit::SequenceSet,
            (Self::Avc, 8, _) | (Self::Hevc, _, 34) => Unit::PictureSet,
            (Self::Avc, 9, _) | (Self::Hevc, _, 35) => Unit::Delimiter,
            _ => Unit::Other,
        }
    }
}

pub(in crate::live) struct Parser {
    family: Family,
    coding: Option<Arc<Coding>>,
    /// The parameter sets in that coding's sample entry.
    sets: Vec<(Unit, Vec<u8>)>,
    /// Whether the stream has since overridden any of them, so that all must stay among the frames.
    overridden: bool,
    awaits_keyframe: bool,
    /// The last frame's times, and how long after the one before it came.
    last: Option<(Times, RopeTime)>,
}

impl Parser {
    pub fn new(family: Family) -> Self {
        Self { family, coding: None, sets: Vec::new(), overridden: false, awaits_keyframe: false, last: None }
    }

    pub fn has_coding(&self) -> bool {
        self.coding.is_some()
    }

    pub fn note_loss(&mut self) {
        self.awaits_keyframe = true;
    }

    /// Takes the payload of a PES packet, which is one frame, and says whether it made sense.
    pub fn take(
        &mut self,
        track: usize,
        times: Option<Times>,
        payload: &[u8],
        events: &mut Vec<Event>,
    ) -> Result<bool, Error> {
        self.take_units(track, times, units(payload), events)
    }

    /// The same for a frame's NAL units, of which none is empty.
    pub fn take_units<'a>(
        &mut self,
        track: usize,
        times: Option<Times>,
        units: impl Iterator<Item = &'a [u8]>,
        events: &mut Vec<Event>,
    ) -> Result<bool, Error> {
        let units: Vec<_> = units.map(|unit| (self.family.classify(unit), unit)).collect();
        // Every unit's first bit is zero.
        if units.is_empty() || units.iter().any(|(_, unit)| unit[0] & 0x80 != 0) {
            return Ok(false);
        }
        let has = |wanted| units.iter().any(|(kind, _)| *kind == wanted);
        let keyframe = has(Unit::KeySlice) || has(Unit::RecoveryPoint);
        let is_picture = has(Unit::Slice) || has(Unit::KeySlice);
        let is_new =
            |&(kind, unit): &(Unit, &[u8])| kind.is_set() && !self.sets.iter().any(|set| set.1 == unit);
        let is_new_sequence = units.iter().any(|unit| unit.0 == Unit::SequenceSet && is_new(unit));
        self.overridden |= units.iter().any(is_new);
        if is_new_sequence && has(Unit::PictureSet) && (keyframe || !is_picture) {
            let sets =
                units.iter().filter(|(kind, _)| kind.is_set()).map(|&(kind, unit)| (kind, unit.to_vec()));
            let sets: Vec<_> = sets.collect();
            let Some(coding) = parameters::coding(self.family, &sets)? else { return Ok(false) };
            (self.coding, self.sets, self.overridden) = (Some(Arc::new(coding)), sets, false);
        }
        self.awaits_keyframe &= !keyframe;
        let Some(coding) = self.coding.clone().filter(|_| is_picture && !self.awaits_keyframe) else {
            return Ok(true);
        };
        let Some(Times { decoded, shown }) = self.advance(times) else { return Ok(true) };

        let mut bytes = Vec::with_capacity(units.iter().map(|(_, unit)| 4 + unit.len()).sum());
        for (kind, unit) in units {
            if kind != Unit::Delimiter && (self.overridden || !kind.is_set()) {
                bytes.extend((unit.len() as u32).to_be_bytes());
                bytes.extend_from_slice(unit);
            }
        }
        let (duration, ends_group) = (None, false);
        events.push(Event::Frame(Frame {
            track,
            coding,
            decoded,
            shown,
            duration,
            keyframe,
            ends_group,
            bytes,
        }));
        Ok(true)
    }

    /// A frame without a timestamp follows the one before at the same pace.
    fn advance(&mut self, times: Option<Times>) -> Option<Times> {
        let guess =
            |(last, step): (Times, _)| Times { decoded: last.decoded + step, shown: last.shown + step };
        let times = times.or(self.last.map(guess))?;
        self.last = Some((times, self.last.map_or(STEP_DEFAULT, |(last, _)| times.decoded - last.decoded)));
        Some(times)
    }
}

/// The NAL units between start codes. None is empty.
fn units(payload: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut starts = memchr::memmem::find_iter(payload, &[0, 0, 1]).peekable();
    let units = std::iter::from_fn(move || {
        let unit = &payload[starts.next()? + 3..starts.peek().copied().unwrap_or(payload.len())];
        Some(&unit[..unit.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)])
    });
    units.filter(|unit| !unit.is_empty())
}
