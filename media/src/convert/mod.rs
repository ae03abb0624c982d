//! Any ordinary file to MP4s that [`demux`](crate::demux) reads, with renditions, text and images.
//!
//! This is the one part of the crate that uses files and clocks, since it runs ffmpeg. Calls block.
//! Each takes a file in a private scratch folder and writes to `FILE.out/`, which it first empties and
//! which the caller removes. What to do is decided in `plan`, `ladder`, `keyframes` and `arguments`,
//! which are pure; `job` and `process` run it.

pub(crate) mod arguments;
mod error;
mod faults;
pub(crate) mod filters;
mod gaps;
mod image;
mod image_strand;
pub(crate) mod job;
mod keyframes;
mod ladder;
mod matroska;
pub(crate) mod needs;
mod packets;
#[doc(hidden)]
pub mod piped;
mod plan;
pub(crate) mod probe;
mod process;
mod renditions;
mod settings;
mod shapes;
mod sheet;
mod sniff;
mod text;
mod thumbnails;
mod title;
mod tone_map;
mod version;

use std::path::{Path, PathBuf};

use ropewalk_rope::TRACKS_MAX;

pub use self::error::Error;
use self::faults::Faults;
pub use self::image::{ImageFormat, ImageSize, check_image};
pub use self::image_strand::{Grid, IMAGE_BYTES_MAX, ImageTrack};
use self::job::Job;
pub use self::keyframes::{KEYFRAME_BYTES_MAX, Keyframe, Keyframes, TILES_MAX};
use self::ladder::Wanted;
pub use self::ladder::{LADDER_STEPS_MAX, Purpose, needs_rendition};
pub use self::needs::may_be_interlaced;
pub use self::renditions::Rendition;
pub use self::settings::{Control, Converter, Ladder, Options};
pub use self::sheet::Sheet;
pub use self::sniff::{Container, SNIFF_BYTES, sniff};
pub use self::text::{Chapter, Subtitles};
pub use self::thumbnails::{Poster, Sprite, Thumbnails};
use self::title::Title;
pub use self::title::{can_mend, main_picture, read_movie};
use crate::demux::Movie;

/// What a node asks about an MP4 that it would store without ffmpeg.
#[doc(hidden)]
pub mod checks {
    pub use super::faults::must_be_converted;
    pub use super::gaps::fill_gaps;
    pub use super::matroska::language_tags;
    pub use super::needs::may_need_rendition;
    pub use super::shapes::{OPENING_BYTES, ShapeWatch};
    pub use super::sniff::is_mp4;
}

/// A title that is ready to be stored.
#[derive(Debug)]
pub struct Converted {
    /// The MP4 with its video and audio, which is the upload itself if that needed no change.
    pub path: PathBuf,
    /// The tracks in that file. Store these: their edits and languages may be truer than the file's.
    pub movie: Movie,
    /// What goes with them.
    pub extras: Extras,
}

/// What goes with a title's own tracks. Together they fit in one rope.
#[derive(Debug, Default)]
pub struct Extras {
    /// For each of the title's own tracks, what the upload calls it.
    pub names: Vec<Option<String>>,
    /// In the order of their originals, and then largest first.
    pub renditions: Vec<Rendition>,
    /// In the upload's order. An MP4 that is used as it is has its own in [`Movie::text`] instead.
    pub subtitles: Vec<Subtitles>,
    /// In order, and not overlapping. Those of an MP4 that is used as it is are in [`Movie::text`] instead.
    pub chapters: Vec<Chapter>,
    /// From the picture, or else from cover art.
    pub poster: Option<Poster>,
    /// From the picture.
    pub sprite: Option<Sprite>,
    /// A sentence for each thing that was converted, added or left out, besides [`Movie::left_out`].
    pub notes: Vec<String>,
}

impl Extras {
    /// The notes in two lists: what was converted or added, and what is or may be missing.
    pub fn changes_and_losses(&self) -> (Vec<String>, Vec<String>) {
        let verbs = ["Converted ", "Kept ", "Added ", "Read "];
        self.notes.iter().cloned().partition(|note| verbs.iter().any(|verb| note.starts_with(verb)))
    }
}

impl Converter {
    /// The tags of `upload`. Call it before [`Self::convert`], whose folder it uses.
    #[doc(hidden)]
    pub fn tags(&self, upload: &Path, control: Control) -> Result<crate::tags::Tags, Error> {
        let demuxer = sniff::sniff_file(upload)?;
        Job::run(self, upload, control, |job| job.tags(job.input(&job.upload, demuxer)))
    }

    /// Makes a title of `upload`, whatever it is.
    pub fn convert(&self, upload: &Path, options: &Options, control: Control) -> Result<Converted, Error> {
        let demuxer = sniff::sniff_file(upload)?;
        let readable =
            if demuxer == Container::Mp4.into() { title::read_if_supported(upload)? } else { None };
        Job::run(self, upload, control, |job| {
            let uploaded = readable
                .map(|movie| Title::as_uploaded(job, &movie).map(|title| (title, movie)))
                .transpose()?;
            let faults = uploaded.as_ref().map_or(Ok(Faults::new()), |(title, movie)| title.faults(movie))?;
            let (title, mut movie) = match uploaded {
                Some(sound) if faults.is_empty() => sound,
                _ => Title::convert(job, demuxer, options, faults)?,
            };
            let mut extras = make_extras(job, &title, &movie, options)?;
            // Last, since renditions are made on the clock that the file has.
            for (track, source) in movie.tracks.iter_mut().zip(title.sources()) {
                extras.notes.extend(gaps::fill_gaps(track, source.index + 1));
            }
            Ok(Converted { extras, path: title.path, movie })
        })
    }

    /// Makes only the extras of an MP4 or MOV, in which [`demux::read`](crate::demux::read) found `movie`.
    pub fn extras(
        &self,
        upload: &Path,
        movie: &Movie,
        options: &Options,
        control: Control,
    ) -> Result<Extras, Error> {
        Job::run(self, upload, control, |job| {
            make_extras(job, &Title::as_uploaded(job, movie)?, movie, options)
        })
    }

    /// Makes a rendition of each track of the same, in the one format that every player takes.
    #[doc(hidden)]
    pub fn fallback(&self, upload: &Path, movie: &Movie, control: Control) -> Result<Extras, Error> {
        Job::run(self, upload, control, |job| {
            let (title, mut notes) = (Title::as_uploaded(job, movie)?, Vec::new());
            let renditions = renditions::make(job, &title, movie, Wanted::Fallback, TRACKS_MAX, &mut notes)?;
            Ok(Extras { renditions, notes, ..Extras::default() })
        })
    }

    /// Makes a poster and a sprite from `frames`, a file that holds [`Keyframes::to_mp4`] of `keyframes`.
    pub fn thumbnails(
        &self,
        frames: &Path,
        keyframes: &Keyframes,
        control: Control,
    ) -> Result<Thumbnails, Error> {
        Job::run(self, frames, control, |job| thumbnails::from_keyframes(job, &job.upload, keyframes))
    }
}

fn make_extras(job: &Job, title: &Title, movie: &Movie, options: &Options) -> Result<Extras, Error> {
    /// The tracks of a rope that are set aside for chapters, poster and sprite.
    const SET_ASIDE: usize = 3;
    let names = title.sources().map(|stream| stream.tags.title()).collect();
    let mut extras = Extras { names, notes: title.notes.clone(), ..Extras::default() };
    let Some(room) = TRACKS_MAX.checked_sub(movie.tracks.len() + movie.text.len() + SET_ASIDE) else {
        extras
            .notes
            .push(format!("Left out renditions, text and images: a title has at most {TRACKS_MAX} tracks."));
        return Ok(extras);
    };
    let wanted = Wanted::WithUpload(&options.ladder, options.renditions);
    extras.renditions = renditions::make(job, title, movie, wanted, room, &mut extras.notes)?;
    if let Some(zero) = title.zero {
        let made = text::subtitles(job, title, zero, room - extras.renditions.len(), &mut extras.notes);
        extras.subtitles = optional(made, "the subtitles", &mut extras.notes)?;
        extras.chapters = text::chapters(title, zero, movie, &mut extras.notes);
    }
    if options.images {
        (extras.poster, extras.sprite) =
            optional(thumbnails::make(job, title, movie), "the images", &mut extras.notes)?;
    }
    Ok(extras)
}

/// A title is worth having without `what`, so ffmpeg's failure to make that is only noted.
fn optional<T: Default>(made: Result<T, Error>, what: &str, notes: &mut Vec<String>) -> Result<T, Error> {
    let cause = match made {
        Err(Error::Failed(cause)) => cause,
        Err(error @ (Error::Media(_) | Error::OutOfMemory(_) | Error::TimedOut(_) | Error::Stalled(_))) => {
            error.to_string()
        }
        other => return other,
    };
    notes.push(format!("Left out {what}, which ffmpeg could not make: {cause}."));
    Ok(T::default())
}
