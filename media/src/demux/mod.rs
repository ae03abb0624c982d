//! Finds the tracks and samples of an MP4 or MOV file without reading any video or audio.

mod edits;
mod fragments;
pub(crate) mod language;
mod movie;
mod samples;
mod source;
pub(crate) mod stream;
mod tables;
mod text;
mod top_level;
mod trak;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io;
use std::ops::Range;

use ropewalk_rope::strand::{Description, Sample};
use ropewalk_rope::{Format, Interval, Piece, RopeTime, StrandId, Ticks, Track, TrackId};

use self::movie::Moov;
use self::samples::Budget;
use self::source::Source;
use self::top_level::Opening;
use crate::text::TextTrack;
use crate::{Error, ReadAt};

/// What a file holds.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Movie {
    /// Video and audio, in the file's order: at least one.
    pub tracks: Vec<SourceTrack>,
    /// Subtitles and chapters. With `tracks`, at most [`ropewalk_rope::TRACKS_MAX`].
    pub text: Vec<TextTrack>,
    /// A sentence for each thing that is not kept.
    pub left_out: Vec<String>,
}

/// A track of a file, which becomes one strand.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SourceTrack {
    /// Its coding.
    pub format: Format,
    /// Whole sample entry boxes.
    pub sample_entries: Vec<Vec<u8>>,
    /// In decode order: at least one.
    pub samples: Vec<Sample>,
    /// The samples' bytes in the file, in decode order, with neighbours merged. None is empty.
    pub runs: Vec<Range<u64>>,
    /// A language tag.
    pub language: Option<String>,
    /// Whether a player picks it unasked.
    pub default: bool,
    /// What plays when. The last is never a gap.
    pub edits: Vec<Edit>,
}

/// A [`Piece`] whose strand has no id yet.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Edit {
    /// The first presentation time shown, or `None` for a gap.
    pub start: Option<Ticks>,
    /// How long it plays.
    pub duration: RopeTime,
}

/// What the first bytes of a file say about how to take it in.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Head {
    /// Ask again with this many bytes in all, which is at most [`crate::limits::HEAD_BYTES_MAX`].
    /// If the file ends sooner, [`read`] says what is wrong with it.
    NeedBytes(usize),
    /// The file can be split as it arrives: every track's runs ascend, lie after the index and overlap
    /// no other run. The caller checks that the file reaches [`Movie::end_bytes`].
    Complete(Movie),
    /// Store the file, then call [`read`].
    NeedsWholeFile,
}

/// Is told of each further amount of memory before that is taken. Its error ends the reading, as
/// [`Error::Io`].
pub type Meter<'a> = &'a mut dyn FnMut(u64) -> io::Result<()>;

/// Reads the index and the text of a whole file, and checks that every sample lies within it.
pub fn read(file: &mut impl ReadAt) -> Result<Movie, Error> {
    read_metered(file, &mut |_| Ok(()))
}

/// [`read`], with the memory that `meter` allows.
pub fn read_metered(file: &mut impl ReadAt, meter: Meter) -> Result<Movie, Error> {
    let mut source = Source::metered(file, meter);
    let place = top_level::find_moov(&mut source)?;
    let mut moov = Moov::read(&mut source, place)?;
    let mut budget = Budget::new(source.size_bytes());
    moov.read_tables(&mut source, &mut budget)?;
    let mut cut_off_bytes = 0;
    if moov.fragmented {
        cut_off_bytes = fragments::read_whole_ones(&mut source, place.end, &mut moov.traks, &mut budget)?;
    }
    let mut movie = moov.finish(&mut source)?;
    movie.left_out.extend((cut_off_bytes > 0).then(|| {
        format!("Left out the last {cut_off_bytes} bytes: the file was cut off, so only its whole fragments are kept.")
    }));
    Ok(movie)
}

/// Looks at the first bytes of a file that is still arriving, and refuses it if they already show why.
pub fn inspect_head(head: &[u8]) -> Result<Head, Error> {
    inspect_head_metered(head, &mut |_| Ok(()))
}

/// [`inspect_head`], with the memory that `meter` allows.
pub fn inspect_head_metered(mut head: &[u8], meter: Meter) -> Result<Head, Error> {
    /// Samples that a head may describe beyond one per byte, as a table of one size for all does.
    const SAMPLES_ON_TRUST: u64 = 1 << 18;

    let place = match top_level::inspect_opening(head)? {
        Opening::NeedBytes(count) => return Ok(Head::NeedBytes(count)),
        Opening::NeedsWholeFile => return Ok(Head::NeedsWholeFile),
        Opening::Moov(place) => place,
    };
    let mut source = Source::metered(&mut head, meter);
    let mut moov = Moov::read(&mut source, place)?;
    let has_text = moov.traks.iter().any(trak::Trak::is_text);
    if moov.fragmented || has_text || moov.kept_sample_count() > place.end + SAMPLES_ON_TRUST {
        return Ok(Head::NeedsWholeFile);
    }
    moov.read_tables(&mut source, &mut Budget::new(u64::MAX))?;
    let movie = moov.finish(&mut source)?;
    Ok(if movie.is_in_order_from(place.end) { Head::Complete(movie) } else { Head::NeedsWholeFile })
}

impl Movie {
    /// Where the last sample ends in the file.
    pub fn end_bytes(&self) -> u64 {
        self.tracks.iter().flat_map(|track| &track.runs).map(|run| run.end).max().unwrap_or(0)
    }

    /// Whether one pass over the file from `position` meets each track's runs in turn, one at a time.
    fn is_in_order_from(&self, mut position: u64) -> bool {
        runs_in_file_order(&self.tracks)
            .all(|(_, run)| run.start >= std::mem::replace(&mut position, run.end))
    }
}

/// Every run with its track's place in `tracks`. Each track's keep their order, and whichever comes next
/// in the file goes next.
pub fn runs_in_file_order(tracks: &[SourceTrack]) -> impl Iterator<Item = (usize, Range<u64>)> {
    let run = |track: usize, number: usize| {
        tracks[track].runs.get(number).map(|run| Reverse((run.start, run.end, track, number)))
    };
    let mut next: BinaryHeap<_> = (0..tracks.len()).filter_map(|track| run(track, 0)).collect();
    std::iter::from_fn(move || {
        let Reverse((start, end, track, number)) = next.pop()?;
        next.extend(run(track, number + 1));
        Some((track, start..end))
    })
}

impl SourceTrack {
    /// The description of its strand, whose `origin` is its track in the rope.
    pub fn description(&self, strand: StrandId, track: TrackId) -> Description {
        let piece = |&Edit { start, duration }| {
            start.map_or(Piece::Gap(duration), |start| Piece::Interval(Interval { strand, start, duration }))
        };
        Description {
            id: strand,
            format: self.format.clone(),
            sample_entries: self.sample_entries.clone(),
            origin: Track {
                id: track,
                medium: self.format.medium,
                language: self.language.clone(),
                default: self.default,
                role: ropewalk_rope::Role::Main,
                name: None,
                rendition_of: None,
                pieces: self.edits.iter().map(piece).collect(),
            },
        }
    }
}
