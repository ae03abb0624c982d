//! The index of a fragmented MP4 that is still arriving, read one `moov` or `moof` box at a time.

use std::io;

use ropewalk_rope::strand::Sample;
use ropewalk_rope::{Format, RopeTime};

use super::edits::EditList;
use super::fragments;
use super::movie::Moov;
use super::samples::{Budget, Gathered};
use super::source::Source;
use super::trak::{Role, Trak};
use crate::ReadAt;
use crate::error::{Error, damaged};
use crate::limits::SAMPLES_MAX;

/// Samples in one fragment. A minute at 120 frames a second with sound has a tenth of this.
const FRAGMENT_SAMPLES_MAX: u64 = 100_000;

/// What the `moov` box said, and where each track's clock stands.
pub(crate) struct Index {
    /// Video and audio.
    pub tracks: Vec<Track>,
    /// A sentence for each other track.
    pub left_out: Vec<String>,
    traks: Vec<Trak>,
}

pub(crate) struct Track {
    pub format: Format,
    pub entries: Vec<Vec<u8>>,
    pub language: Option<String>,
    /// Its place among the `traks`.
    place: usize,
    /// The ticks that its edit list adds to its times.
    shift: i64,
}

/// One track's samples in a fragment.
pub(crate) struct Listed {
    /// That of the first.
    pub decode_time: i64,
    /// Each with where it lies in the stream.
    pub samples: Vec<(Sample, u64)>,
}

/// One box, as part of the stream in which its offsets count.
struct Window<'a> {
    start: u64,
    bytes: &'a [u8],
}

impl ReadAt for Window<'_> {
    fn size_bytes(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    fn read_exact_at(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.bytes.read_exact_at(buffer, offset.checked_sub(self.start).ok_or(io::ErrorKind::UnexpectedEof)?)
    }
}

impl Index {
    /// From the whole box, which lies at `start` and may list the first samples itself. `None` if no
    /// fragments are to follow.
    pub fn read(bytes: &[u8], start: u64) -> Result<Option<(Self, Vec<Listed>)>, Error> {
        let mut window = Window { start, bytes };
        let mut source = Source::new(&mut window);
        let place = source.header(start, source.size_bytes())?;
        let mut moov = Moov::read(&mut source, place.ok_or_else(|| damaged("its index is cut short"))?)?;
        if !moov.fragmented {
            return Ok(None);
        }
        moov.read_tables(&mut source, &mut budget()?)?;
        let mut this = Self { tracks: Vec::new(), left_out: Vec::new(), traks: Vec::new() };
        for (place, (mut trak, edit_list)) in moov.traks.into_iter().zip(moov.edit_lists).enumerate() {
            if trak.is_text() {
                trak.role = Role::Other("text".into());
            }
            match trak.role {
                Role::Refused { error, .. } => return Err(error),
                Role::Other(ref contents) => {
                    this.left_out.push(format!("Left out {}: it holds {contents}.", trak.name));
                }
                Role::Kept(ref kept) => this.tracks.push(Track {
                    format: kept.format.clone(),
                    entries: kept.entries.iter().map(|entry| entry.bytes.clone()).collect(),
                    language: kept.language.clone(),
                    place,
                    shift: shift(&edit_list, &kept.format)?,
                }),
            }
            this.traks.push(trak);
        }
        let listed = this.take_samples();
        Ok(Some((this, listed)))
    }

    /// What the whole `moof` box at `start` lists, for each track.
    pub fn read_fragment(&mut self, bytes: &[u8], start: u64) -> Result<Vec<Listed>, Error> {
        let mut window = Window { start, bytes };
        let mut source = Source::new(&mut window);
        let place = source.header(start, source.size_bytes())?.filter(|it| it.end <= source.size_bytes());
        let place = place.ok_or_else(|| damaged("a fragment is cut short"))?;
        fragments::read_one(&mut source, place, &mut self.traks, &mut budget()?)?;
        Ok(self.take_samples())
    }

    fn take_samples(&mut self) -> Vec<Listed> {
        let take = |track: &Track| {
            let gathered = &mut self.traks[track.place].gathered;
            // A fragment that gives no time follows the one before.
            let time = gathered.next_decode_time;
            let next = Gathered { first_decode_time: time, next_decode_time: time, ..Gathered::default() };
            let Gathered { samples, runs, first_decode_time, .. } = std::mem::replace(gathered, next);
            let (mut runs, mut run) = (runs.into_iter(), 0..0);
            let locate = |sample: Sample| {
                if run.is_empty() {
                    run = runs.next().unwrap_or_default();
                }
                let offset = run.start;
                run.start += u64::from(sample.size_bytes);
                (sample, offset)
            };
            let decode_time = (first_decode_time as i64).saturating_add(track.shift);
            Listed { decode_time, samples: samples.into_iter().map(locate).collect() }
        };
        self.tracks.iter().map(take).collect()
    }
}

/// The stream has no size to check claims against, so only the count of samples is bounded.
fn budget() -> Result<Budget, Error> {
    let mut budget = Budget::new(u64::MAX);
    budget.claim_samples((SAMPLES_MAX - FRAGMENT_SAMPLES_MAX) as u32, 0)?;
    Ok(budget)
}

/// Found by asking what the edit list does to a track of one sample that lasts an hour.
fn shift(edit_list: &EditList, format: &Format) -> Result<i64, Error> {
    let duration = format.timescale.get().saturating_mul(3600);
    let sample = Sample { size_bytes: 0, duration, composition_offset: 0, keyframe: true, entry: 0 };
    let mut track = Gathered { samples: vec![sample], ..Gathered::default() };
    let Some(shown) = edit_list.apply(&mut track, format.timescale, true)? else { return Ok(0) };
    let media_start = shown.edits.first().and_then(|edit| edit.start).unwrap_or_default();
    Ok((RopeTime(shown.start as i64).to_ticks(format.timescale) - media_start).0)
}
