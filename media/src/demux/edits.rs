//! Turns an edit list (ISO/IEC 14496-12, 8.6.6) into what a track shows when.
//!
//! Times here are 128 bits wide, because a live stream's clock may start anywhere.

use std::ops::Range;

use ropewalk_rope::{RopeTime, Ticks, Timescale};

use super::Edit;
use super::samples::Gathered;
use super::source::{Place, Source};
use crate::error::{Error, damaged};
use crate::limits::{DURATION_HOURS_MAX, EDITS_MAX};

const NORMAL_SPEED: u32 = 0x1_0000;

/// A track's `elst` box; empty if it has none.
#[derive(Default)]
pub(super) struct EditList(Vec<Row>);

#[derive(Clone, Copy)]
struct Row {
    /// In rope time.
    duration: i128,
    /// `None` for an empty edit.
    media_time: Option<i128>,
    speed: u32,
}

/// What a track shows, on the file's own timeline.
pub(super) struct Presentation {
    /// When it first shows anything, in rope time.
    pub start: i128,
    /// From then on.
    pub edits: Vec<Edit>,
}

impl EditList {
    pub fn read(
        source: &mut Source,
        elst: Option<Place>,
        timescale: Option<Timescale>,
    ) -> Result<Self, Error> {
        let Some(elst) = elst else { return Ok(Self::default()) };
        let mut fields = source.body(elst)?;
        let ((version, _), count) = (fields.version_and_flags()?, fields.u32()?);
        if count > EDITS_MAX {
            return Err(Error::TooLarge(format!("a track has over {EDITS_MAX} edits")));
        }
        let rows = (0..count).map(|_| {
            let timescale = timescale.ok_or_else(|| damaged("the movie's timescale is zero"))?;
            let duration = rope_time(fields.versioned(version)?.into(), timescale);
            let media_time = if version == 1 { fields.u64()? as i64 } else { (fields.u32()? as i32).into() };
            Ok(Row {
                duration,
                media_time: (media_time != -1).then_some(media_time.into()),
                speed: fields.u32()?,
            })
        });
        rows.collect::<Result<_, Error>>().map(Self)
    }

    /// Whether it asks for anything but normal speed, which browsers ignore too.
    pub fn changes_speed(&self) -> bool {
        self.0.iter().any(|row| row.media_time.is_some() && row.speed != NORMAL_SPEED)
    }

    /// What the track shows, or `None` if nothing.
    pub fn apply(
        &self,
        track: &mut Gathered,
        timescale: Timescale,
        fragmented: bool,
    ) -> Result<Option<Presentation>, Error> {
        let shown = presentation_times(track, timescale)?;
        let zero = track.first_decode_time;
        let mut rows = self.0.clone();
        // With no edit that shows media, all of it plays, from wherever its own times begin.
        let implicit = rows.iter().all(|row| row.media_time.is_none());
        if implicit {
            rows.push(Row { duration: 0, media_time: Some(0), speed: NORMAL_SPEED });
        }
        let last = rows.iter().rposition(|row| row.media_time.is_some());

        let (mut clock, mut parts) = (0, Vec::new());
        for (number, row) in rows.iter().enumerate() {
            let (mut at, mut end) = (clock, clock + row.duration);
            clock = end;
            let Some(mut start) = row.media_time.map(|time| time - zero) else { continue };
            // Players disagree on an edit that starts before the first frame. Where a plain file has one,
            // it is kept, so that each player does with it what it did with the file.
            if implicit || (start < shown.start && (fragmented || start < 0)) {
                at += rope_time(shown.start - start, timescale);
                start = shown.start;
            }
            if Some(number) == last {
                // A fragmented file's edit list was written before its length was known.
                let media_end = at + rope_time(shown.end - start, timescale);
                end = if row.duration == 0 || fragmented { media_end } else { end.min(media_end) };
            }
            if at < end && start < shown.end {
                parts.push((at..end, Ticks(start as i64)));
            }
        }
        Presentation::of(&parts)
    }
}

impl Presentation {
    fn of(parts: &[(Range<i128>, Ticks)]) -> Result<Option<Self>, Error> {
        let Some(start) = parts.first().map(|(when, _)| when.start) else { return Ok(None) };
        let (mut clock, mut edits) = (start, Vec::new());
        for (when, media_start) in parts {
            if when.start > clock {
                edits.push(Edit { start: None, duration: bounded(when.start - clock)? });
            }
            edits.push(Edit { start: Some(*media_start), duration: bounded(when.end - when.start)? });
            clock = when.end;
        }
        Ok(Some(Self { start, edits }))
    }

    /// Its edits on a timeline whose zero is the file's `origin`, which is no later than its start.
    pub fn edits_from(mut self, origin: i128) -> Result<Vec<Edit>, Error> {
        if self.start > origin {
            self.edits.insert(0, Edit { start: None, duration: bounded(self.start - origin)? });
        }
        bounded(self.edits.iter().map(|edit| i128::from(edit.duration.0)).sum())?;
        Ok(self.edits)
    }
}

/// From the first frame shown to the end of the last, counted from the first decode time.
///
/// If any sample is shown before it is decoded, all are shown later and the track's clock is set back
/// to match: in fragments, ffmpeg takes negative offsets for a delay of the whole track.
fn presentation_times(track: &mut Gathered, timescale: Timescale) -> Result<Range<i128>, Error> {
    let (mut decode_time, mut first, mut end) = (0i64, i64::MAX, i64::MIN);
    for sample in &track.samples {
        let time = decode_time + i64::from(sample.composition_offset);
        (first, end) = (first.min(time), end.max(time + i64::from(sample.duration.max(1))));
        decode_time += i64::from(sample.duration);
    }
    bounded(rope_time(decode_time.into(), timescale))?;
    let least = track.samples.iter().map(|sample| i64::from(sample.composition_offset)).min();
    let shift = -least.unwrap_or(0).min(0);
    if shift > 0 {
        for sample in &mut track.samples {
            let offset = i32::try_from(i64::from(sample.composition_offset) + shift);
            sample.composition_offset =
                offset.map_err(|_| damaged("a track's frames are shown hours out of order"))?;
        }
        track.first_decode_time -= i128::from(shift);
    }
    Ok((first + shift).into()..(end + shift).into())
}

/// [`RopeTime::from_ticks`] for values of any size.
fn rope_time(ticks: i128, timescale: Timescale) -> i128 {
    let ticks_per_s = i128::from(timescale.get());
    let rest = RopeTime::from_ticks(Ticks(ticks.rem_euclid(ticks_per_s) as i64), timescale);
    ticks.div_euclid(ticks_per_s) * i128::from(RopeTime::SECOND.0) + i128::from(rest.0)
}

fn bounded(duration: i128) -> Result<RopeTime, Error> {
    if duration > i128::from(DURATION_HOURS_MAX) * 3600 * i128::from(RopeTime::SECOND.0) {
        return Err(Error::TooLarge(format!("a track lasts over {DURATION_HOURS_MAX} hours")));
    }
    Ok(RopeTime(duration as i64))
}
