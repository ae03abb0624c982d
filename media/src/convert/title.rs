//! The title's own video and audio: one MP4, and how its tracks answer to those of the upload.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use ropewalk_rope::{Medium, RopeTime};

use super::faults::{self, Fault, Faults};
use super::job::{Job, Work};
use super::keyframes::presentation_times;
use super::packets::{self, Packets};
use super::plan::{Action, Plan, conversion_note, starts_slowly};
use super::probe::{Probe, Stream};
use super::sniff::Demuxer;
use super::{Container, Error, Ladder, Options, arguments, matroska};
use crate::ReadAt;
use crate::codec::entry::{forget_hdr, make_hvc1};
use crate::demux::{self, Movie, SourceTrack};

const FILE_NAME: &str = "title.mp4";

pub(super) struct Title {
    /// The MP4.
    pub path: PathBuf,
    /// That of the upload.
    pub demuxer: Demuxer,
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
            demuxer: Container::Mp4.into(),
            zero: None,
            uploaded,
            notes: Vec::new(),
            converted: None,
            places: places.into_iter().map(|place| (place, place)).collect(),
        })
    }

    /// What keeps the tracks of `movie` from being stored as the MP4 has them.
    pub fn faults(&self, movie: &Movie) -> Result<Faults, Error> {
        let mut faults = Faults::new();
        for (track, source) in movie.tracks.iter().zip(self.sources()) {
            faults.extend(faults::of_track(&self.path, track)?.map(|fault| (source.index, fault)));
        }
        Ok(faults)
    }

    /// Copies and converts the upload's tracks into a new MP4. Those with `faults` are not copied.
    pub fn convert(
        job: &Job,
        demuxer: Demuxer,
        options: &Options,
        mut faults: Faults,
    ) -> Result<(Self, Movie), Error> {
        let input = job.input(&job.upload, demuxer);
        let mut uploaded = job.probe(input)?;
        // A file that is refused is refused before all of it is read.
        Plan::new(&uploaded, demuxer, options, &faults)?;
        let packets = packets::read(job, input, &uploaded)?;
        for (index, fault) in packets::faults(&packets, &uploaded, input) {
            faults.entry(index).or_insert(fault);
        }
        if demuxer == Container::Matroska.into() {
            let tags = matroska::language_tags(&mut Opened::new(&job.upload)?);
            let is_track = |it: &&mut Stream| it.codec_type != "attachment" && !it.is("attached_pic");
            let tracks: Vec<_> = uploaded.streams.iter_mut().filter(is_track).collect();
            let is_matched = tracks.len() == tags.len();
            tracks
                .into_iter()
                .zip(tags)
                .filter(|_| is_matched)
                .for_each(|(stream, tag)| stream.language_tag = tag);
        }
        for stream in &mut uploaded.streams {
            stream.starts_slowly =
                packets.get(&stream.index).is_some_and(|it| starts_slowly(it.opening_span_s()));
        }
        // Some faults show only in the copy. Each round adds one, so this ends.
        loop {
            let (title, movie) = Self::write(job, (uploaded, &packets), demuxer, options, &faults)?;
            let found = title.faults(&movie)?;
            if found.keys().all(|index| faults.contains_key(index)) {
                return Ok((title, movie));
            }
            faults.extend(found);
            uploaded = title.uploaded;
        }
    }

    fn write(
        job: &Job,
        (mut uploaded, packets): (Probe, &BTreeMap<usize, Packets>),
        demuxer: Demuxer,
        options: &Options,
        faults: &Faults,
    ) -> Result<(Self, Movie), Error> {
        for stream in &mut uploaded.streams {
            if let Some(Fault::ChangingPicture(Some(frame))) = faults.get(&stream.index) {
                stream.set_shape(frame.size, frame.pixel_aspect);
            }
        }
        let plan = Plan::new(&uploaded, demuxer, options, faults)?;
        let is_tone_mapped = |action: &Action| matches!(action, Action::H264(encoding) if encoding.tone_map);
        plan.tracks
            .iter()
            .filter(|it| is_tone_mapped(&it.1))
            .try_for_each(|it| job.prepare_tone_map(it.0))?;
        let work = Work {
            length: uploaded.duration(),
            encoder_count: plan.encoder_count(),
            done_at_end: share_of_job(&plan, options),
        };
        let complaint =
            job.ffmpeg(&arguments::title(job.input(&job.upload, demuxer), &plan, FILE_NAME), work)?;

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
            let kept = stored.iter().position(|&place| number_in_plan(place) == Some(number));
            let wanted_s = packets.get(&stream.index).map_or(0.0, |it| it.length_s);
            let length_s = kept.map_or(0.0, |kept| played_s(&movie.tracks[kept]));
            notes.extend(check_length(length_s, wanted_s, &stream.label(), complaint.is_some())?);
            let Some(kept) = kept else {
                notes.push(format!("Left out {}: it is empty or unreadable.", stream.label()));
                continue;
            };
            notes.extend(conversion_note(stream, action, faults.get(&stream.index).copied()));
            places.push((stream.index, stored[kept]));
            mend(&mut movie.tracks[kept], stream, action, demuxer);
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
        Ok((Self { path, demuxer, uploaded, zero, notes, converted: Some(converted), places }, movie))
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

struct Opened(File, u64);

impl Opened {
    fn new(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let size_bytes = file.metadata()?.len();
        Ok(Self(file, size_bytes))
    }
}

impl ReadAt for Opened {
    fn size_bytes(&self) -> u64 {
        self.1
    }

    fn read_exact_at(&mut self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }
}

/// [`demux::read`] of the file at `path`.
pub fn read_movie(path: &Path) -> Result<Movie, Error> {
    Ok(demux::read(&mut Opened::new(path)?)?)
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

/// From the first thing that it shows to the last.
pub(super) fn played_s(track: &SourceTrack) -> f64 {
    track.edits.iter().skip_while(|edit| edit.start.is_none()).map(|edit| edit.duration.seconds()).sum()
}

/// Refuses a result that is shorter than its source, unless damage to that explains it. Then it gives a sentence.
pub(super) fn check_length(
    length_s: f64,
    wanted_s: f64,
    label: &str,
    is_damaged: bool,
) -> Result<Option<String>, Error> {
    let missing_s = wanted_s - length_s;
    if missing_s <= 0.5 + wanted_s.min(1000.0) / 500.0 {
        Ok(None)
    } else if is_damaged {
        Ok(Some(format!("Left out {missing_s:.1} s of {label}, which could not be decoded.")))
    } else {
        Err(Error::Failed(format!("it gave only {length_s:.1} s of the {wanted_s:.1} s of {label}")))
    }
}

/// Puts right what ffmpeg's MP4 does not say, or says wrongly.
fn mend(track: &mut SourceTrack, source: &Stream, action: Action, demuxer: Demuxer) {
    track.language = source.language();
    if let Some((picture, matrix)) = track.format.picture.as_mut().zip(source.matrix()) {
        // Some versions drop it from a picture that they encode.
        picture.matrix = matrix;
    }
    if let Some(rest) = track.format.codec.strip_prefix("hev1") {
        track.format.codec = format!("hvc1{rest}");
        track.sample_entries.iter_mut().for_each(|entry| _ = make_hvc1(entry));
    }
    match action {
        Action::H264(encoding) if encoding.tone_map => forget_hdr(&mut track.sample_entries),
        // ffmpeg copies whole groups of pictures, and would show what the upload's edit list trims off.
        Action::Copy if demuxer == Container::Mp4.into() && source.frame_count().is_some() => {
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
