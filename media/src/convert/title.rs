//! The title's own video and audio: one MP4, and how its tracks answer to those of the upload.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use ropewalk_rope::{Medium, RopeTime};

use super::job::{Job, Work};
use super::keyframes::presentation_times;
use super::plan::{Action, Plan, conversion_note};
use super::probe::{Probe, Stream};
use super::{Container, Error, Ladder, Options, arguments};
use crate::ReadAt;
use crate::demux::{self, Movie, SourceTrack};

const FILE_NAME: &str = "title.mp4";

pub(super) struct Title {
    /// The MP4.
    pub path: PathBuf,
    /// That of the upload.
    pub container: Container,
    /// What the upload holds.
    pub uploaded: Probe,
    /// The moment on the upload's clock at which the title starts; `None` if the MP4 is the upload, whose
    /// text the demuxer has placed already.
    pub zero: Option<RopeTime>,
    pub notes: Vec<String>,
    /// What the MP4 holds, if it is not the upload.
    converted: Option<Probe>,
    /// For each track of the movie, its place among the streams of the upload and of the MP4.
    places: Vec<(usize, usize)>,
}

impl Title {
    /// An upload that is the MP4, and holds `movie`.
    pub fn as_uploaded(job: &Job, movie: &Movie) -> Result<Self, Error> {
        let uploaded = job.probe(job.input(&job.upload, Container::Mp4))?;
        let places = find_streams(movie, &uploaded)?;
        Ok(Self {
            path: job.upload.clone(),
            container: Container::Mp4,
            zero: None,
            uploaded,
            notes: Vec::new(),
            converted: None,
            places: places.into_iter().map(|place| (place, place)).collect(),
        })
    }

    /// Copies and converts the upload's tracks into a new MP4.
    pub fn convert(job: &Job, container: Container, options: &Options) -> Result<(Self, Movie), Error> {
        let input = job.input(&job.upload, container);
        let uploaded = job.probe(input)?;
        let plan = Plan::new(&uploaded, container, options)?;
        let work = Work {
            length: uploaded.duration(),
            encoder_count: plan.encoder_count(),
            done_at_end: share_of_job(&plan, options),
        };
        let complaint = job.ffmpeg(&arguments::title(input, &plan, FILE_NAME), work)?;

        let path = job.folder.join(FILE_NAME);
        let mut movie = read_movie(&path).map_err(|error| match (error, &complaint) {
            (Error::Media(_), Some(complaint)) => Error::Failed(complaint.clone()),
            (Error::Media(crate::Error::Truncated(_) | crate::Error::Damaged(_)), None) => {
                Error::Failed("it gave no frames".into())
            }
            (error, _) => error,
        })?;
        let converted = job.probe(job.input(&path, Container::Mp4))?;
        let stored = find_streams(&movie, &converted)?;
        let number_in_plan = |place: usize| converted.streams[place].tags.get("handler_name")?.parse().ok();

        let (mut notes, mut places) = (Vec::new(), Vec::new());
        for (number, &(stream, action)) in plan.tracks.iter().enumerate() {
            let Some(kept) = stored.iter().position(|&place| number_in_plan(place) == Some(number)) else {
                notes.push(format!("Left out {}: it is empty or unreadable.", stream.label()));
                continue;
            };
            notes.extend(conversion_note(stream, action));
            places.push((stream.index, stored[kept]));
            mend(&mut movie.tracks[kept], stream, action, container);
        }
        if places.len() != movie.tracks.len() {
            return Err(Error::Failed("its tracks came out unlabelled".into()));
        }
        notes.extend(plan.notes);
        notes.extend(
            complaint.map(|words| format!("Parts of the file may be damaged; ffmpeg said: {words}.")),
        );
        // ffmpeg moves the upload's start to zero, and the demuxer then moves the first track's there.
        let first_start = stored.iter().map(|&place| converted.streams[place].start()).min();
        let zero = Some(uploaded.start() + first_start.unwrap_or_default());
        Ok((Self { path, container, uploaded, zero, notes, converted: Some(converted), places }, movie))
    }

    /// Each track of the movie as it was uploaded.
    pub fn sources(&self) -> impl Iterator<Item = &Stream> {
        self.places.iter().map(|&(place, _)| &self.uploaded.streams[place])
    }

    /// Each track of the movie as the MP4 holds it.
    pub fn streams(&self) -> impl Iterator<Item = &Stream> {
        let probe = self.converted.as_ref().unwrap_or(&self.uploaded);
        self.places.iter().map(|&(_, place)| &probe.streams[place])
    }
}

/// The number of the video track that a player shows unasked.
pub fn main_picture(movie: &Movie) -> Option<usize> {
    let video = movie.tracks.iter().enumerate().filter(|(_, track)| track.format.medium == Medium::Video);
    video.min_by_key(|(_, track)| !track.default).map(|(number, _)| number)
}

/// [`demux::read`] of the file at `path`.
pub fn read_movie(path: &Path) -> Result<Movie, Error> {
    struct Opened(File, u64);

    impl ReadAt for Opened {
        fn size_bytes(&self) -> u64 {
            self.1
        }

        fn read_exact_at(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
            self.0.read_exact_at(buffer, offset)
        }
    }

    let file = File::open(path)?;
    let size_bytes = file.metadata()?.len();
    Ok(demux::read(&mut Opened(file, size_bytes))?)
}

/// Whether an MP4 or MOV that the demuxer refused with `error` is one for ffmpeg.
pub fn can_mend(error: &crate::Error) -> bool {
    matches!(error, crate::Error::Unsupported(cause) if !cause.contains("in another file"))
}

/// The movie in an MP4 or MOV, or `None` if the file is sound but needs ffmpeg.
pub(super) fn read_if_supported(path: &Path) -> Result<Option<Movie>, Error> {
    match read_movie(path) {
        Err(Error::Media(error)) if can_mend(&error) => Ok(None),
        other => other.map(Some),
    }
}

/// Drops the boxes that describe HDR, which ffmpeg carries over to a picture that it has tone-mapped.
pub(crate) fn forget_hdr(track: &mut SourceTrack) {
    /// The fields of a visual sample entry, between its header and its boxes.
    const FIELDS: std::ops::Range<usize> = 8..86;
    for entry in &mut track.sample_entries {
        let (Some(&[_, _, _, _, kind @ ..]), Some(fields)) = (entry.first_chunk::<8>(), entry.get(FIELDS))
        else {
            continue;
        };
        let mut out = crate::boxes::Writer::with_capacity(entry.len());
        out.boxed(&kind, |out| {
            out.put(fields);
            crate::boxes::children(&entry[FIELDS.end..])
                .filter(|(kind, _)| !matches!(kind, b"mdcv" | b"clli" | b"dvcC" | b"dvvC"))
                .for_each(|(kind, body)| out.boxed(&kind, |out| out.put(body)));
        });
        *entry = out.into_bytes();
    }
}

/// Puts right what ffmpeg's MP4 does not say, or says wrongly.
fn mend(track: &mut SourceTrack, source: &Stream, action: Action, container: Container) {
    track.language = source.tags.language();
    match action {
        Action::H264(encoding) if encoding.tone_map => forget_hdr(track),
        // ffmpeg copies whole groups of pictures, and would show what the upload's edit list trims off.
        Action::Copy if container == Container::Mp4 && source.frame_count().is_some() => {
            if let (Some(last), Some(duration)) = (track.edits.last_mut(), source.duration()) {
                last.duration = last.duration.min(duration);
            }
        }
        Action::Copy if track.format.medium == Medium::Video => _ = hold_last_frame(track),
        _ => {}
    }
}

/// Matroska and FLV may not say how long the last frame lasts, and ffmpeg then gives it one tick.
fn hold_last_frame(track: &mut SourceTrack) -> Option<()> {
    let timescale = track.format.timescale;
    let last = presentation_times(&track.samples).max()?;
    let before = presentation_times(&track.samples).filter(|&time| time < last).max()?;
    let usual = RopeTime::from_ticks(last - before, timescale).min(RopeTime(RopeTime::SECOND.0 / 10));
    let edit = track.edits.last_mut()?;
    let missing = RopeTime::from_ticks(last - edit.start?, timescale) + usual - edit.duration;
    if missing + missing > usual && missing <= usual {
        edit.duration = edit.duration + missing;
        let sample = track.samples.last_mut()?;
        sample.duration = sample.duration.saturating_add(missing.to_ticks(timescale).0 as u32);
    }
    Some(())
}

/// A guess at how much of the job the title's own tracks are.
fn share_of_job(plan: &Plan, options: &Options) -> f64 {
    let is_hevc = |&(stream, action): &(&Stream, Action)| {
        stream.codec_name == "hevc" || matches!(action, Action::Hevc(_))
    };
    let more_follows =
        options.ladder != Ladder::None || (options.renditions && plan.tracks.iter().any(is_hevc));
    match (plan.encoder_count() > 0, more_follows) {
        (_, false) => 0.85,
        (true, true) => 0.5,
        (false, true) => 0.05,
    }
}

/// The place of each track of `movie` among the streams of its file, which also has those left out.
fn find_streams(movie: &Movie, probe: &Probe) -> Result<Vec<usize>, Error> {
    let mut next = 0;
    let find = |track: &SourceTrack| {
        let alike = probe.streams.iter().enumerate().skip(next).filter(|(_, stream)| {
            stream.medium() == Some(track.format.medium)
                && stream.time_base() == (1, track.format.timescale.get())
        });
        // ffprobe does not count the frames in fragments, and an empty track has no length.
        let unlikeness = |stream: &Stream| {
            (stream.frame_count() != Some(track.samples.len()), stream.duration().is_none())
        };
        let (place, _) = alike.min_by_key(|(_, stream)| unlikeness(stream))?;
        next = place + 1;
        Some(place)
    };
    let places: Option<_> = movie.tracks.iter().map(find).collect();
    places.ok_or_else(|| Error::Failed("it does not find all of the tracks".into()))
}
