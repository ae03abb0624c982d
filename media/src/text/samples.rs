//! Cues as `wvtt` samples (ISO/IEC 14496-30, 6). Samples never overlap: each holds every cue that is
//! showing, so any stretch of them stands alone.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use ropewalk_rope::RopeTime;
use ropewalk_rope::strand::Sample;

use super::{Cue, Error, from_milliseconds, markup, to_milliseconds};
use crate::boxes::{Writer, children, find};
use crate::limits::{CUES_MAX, DURATION_HOURS_MAX, TEXT_BYTES_MAX};

/// A time in milliseconds at which a sample ends, with the cue that starts or ends then.
type Change = (i64, Option<usize>);

/// The samples of `cues`, in milliseconds from zero to at least `until_ms`, and their bytes.
pub(crate) fn encode(cues: &[Cue], until_ms: i64) -> Result<(Vec<Sample>, Vec<u8>), Error> {
    let changes = changes(cues, until_ms)?;
    let (mut samples, mut out, mut clock) = (Vec::new(), Writer::with_capacity(measure(cues, &changes)?), 0);
    let mut showing: BTreeMap<usize, Vec<u8>> = BTreeMap::new();
    for (time, number) in changes {
        if time > clock {
            let before = out.size_bytes();
            showing.values().for_each(|cue| out.put(cue));
            if showing.is_empty() {
                out.boxed(b"vtte", |_| ());
            }
            let (size_bytes, duration) = ((out.size_bytes() - before) as u32, (time - clock) as u32);
            samples.push(Sample { size_bytes, duration, composition_offset: 0, keyframe: true, entry: 0 });
            clock = time;
        }
        if let Some(number) = number
            && showing.remove(&number).is_none()
        {
            let cue = &cues[number];
            showing.insert(
                number,
                cue_box(Writer::with_capacity(cue.text.len() + 32), cue, number).into_bytes(),
            );
        }
    }
    Ok((samples, out.into_bytes()))
}

/// How many bytes [`encode`] would give, or its refusal.
pub(super) fn size_bytes(cues: &[Cue]) -> Result<usize, Error> {
    measure(cues, &changes(cues, 0)?)
}

fn changes(cues: &[Cue], until_ms: i64) -> Result<Vec<Change>, Error> {
    let mut changes = Vec::with_capacity(2 + 2 * cues.len());
    // ffmpeg stops reading a DASH presentation at the last sample of any stream, so one starts at the end.
    changes.extend([(until_ms - 1, None), (until_ms, None)]);
    for (number, cue) in cues.iter().enumerate() {
        let (start, end) = (to_milliseconds(cue.time.start).max(0), to_milliseconds(cue.time.end));
        if end > i64::from(DURATION_HOURS_MAX) * 3_600_000 {
            return Err(Error::TooLarge(format!("they last over {DURATION_HOURS_MAX} hours")));
        }
        if start < end {
            changes.extend([(start, Some(number)), (end, Some(number))]);
        }
    }
    changes.sort_unstable();
    Ok(changes)
}

/// Nested cues grow with the square of their number, so this adds sizes up and copies nothing.
fn measure(cues: &[Cue], changes: &[Change]) -> Result<usize, Error> {
    const EMPTY_BYTES: usize = 8;
    let (mut total_bytes, mut showing_bytes, mut clock) = (0, 0, 0);
    for &(time, number) in changes {
        if time > clock {
            (total_bytes, clock) = (total_bytes + EMPTY_BYTES.max(showing_bytes), time);
            if total_bytes > TEXT_BYTES_MAX {
                return Err(too_large());
            }
        }
        if let Some(number) = number {
            let bytes = cue_box(Writer::measuring(), &cues[number], number).size_bytes();
            let ends = time == to_milliseconds(cues[number].time.end);
            showing_bytes = if ends { showing_bytes - bytes } else { showing_bytes + bytes };
        }
    }
    Ok(total_bytes)
}

/// The source id tells a cue that goes on from one that is repeated.
fn cue_box(mut out: Writer, cue: &Cue, number: usize) -> Writer {
    out.boxed(b"vttc", |out| {
        out.boxed(b"vsid", |out| out.u32(number as u32));
        for (kind, text) in [(b"iden", &cue.id), (b"sttg", &cue.settings), (b"payl", &cue.text)] {
            if !text.is_empty() {
                out.boxed(kind, |out| out.put(text.as_bytes()));
            }
        }
    });
    out
}

fn too_large() -> Error {
    Error::TooLarge(format!(
        "they come to over {CUES_MAX} cues, or {TEXT_BYTES_MAX} bytes with their overlaps"
    ))
}

/// Puts cues together again from samples that come in order.
#[derive(Default)]
pub(crate) struct Assembler {
    cues: Vec<Cue>,
    /// The boxes of the last sample, and which cue each is.
    showing: HashMap<Vec<u8>, usize>,
    taken_bytes: usize,
}

impl Assembler {
    /// A `wvtt` sample that shows during `time`, which is `shift` later than its own track has it.
    pub fn add_sample(&mut self, time: Range<RopeTime>, shift: RopeTime, sample: &[u8]) -> Result<(), Error> {
        self.take(sample.len())?;
        let mut before = std::mem::take(&mut self.showing);
        for (_, body) in children(sample).filter(|(kind, _)| kind == b"vttc") {
            let goes_on = |&number: &usize| time.start - self.cues[number].time.end < from_milliseconds(1);
            let number = before.remove(body).filter(goes_on).unwrap_or(self.cues.len());
            if let Some(cue) = self.cues.get_mut(number) {
                cue.time.end = time.end;
            } else {
                let field =
                    |kind| String::from_utf8_lossy(find(body, kind).map_or(&[], |field| field.rest()));
                let text = markup::shift(&field(b"payl"), shift);
                let (id, settings) = (field(b"iden").into(), field(b"sttg").into());
                self.add_cue(Cue { time: time.clone(), id, settings, text }, 0)?;
            }
            self.showing.insert(body.to_vec(), number);
        }
        Ok(())
    }

    /// A cue that was made from `source_bytes` of some other format.
    pub fn add_cue(&mut self, cue: Cue, source_bytes: usize) -> Result<(), Error> {
        self.cues.push(cue);
        self.take(source_bytes)
    }

    pub fn finish(mut self) -> Vec<Cue> {
        let lasts = |cue: &Cue| to_milliseconds(cue.time.start) < to_milliseconds(cue.time.end);
        self.cues.retain(|cue| lasts(cue) && !cue.text.trim().is_empty());
        self.cues
    }

    /// Edits can repeat a stretch any number of times, so the source's size bounds nothing.
    fn take(&mut self, bytes: usize) -> Result<(), Error> {
        self.taken_bytes += bytes.max(1);
        if self.taken_bytes > TEXT_BYTES_MAX || self.cues.len() > CUES_MAX {
            Err(too_large())
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_size_that_is_measured_is_the_size_that_is_built() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..200 {
            let mut cue = || {
                let time = from_milliseconds(random.i64(-20..60))..from_milliseconds(random.i64(-20..60));
                Cue { id: "i".repeat(random.usize(..2)), ..Cue::plain(time, &"x".repeat(random.usize(..9))) }
            };
            let cues: Vec<_> = (0..12).map(|_| cue()).collect();
            assert_eq!(size_bytes(&cues), Ok(encode(&cues, 0).unwrap().1.len()));
        }
    }
}
