//! A video or audio file's way to strands: straight there if it can, and otherwise through ffmpeg.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::thread;

use bytes::Bytes;
use ropewalk_api::internal::{Conversion, Ingested};
use ropewalk_api::{JobStage, Ladder, ProblemKind};
use ropewalk_media::convert::checks::{self, OPENING_BYTES, ShapeWatch};
use ropewalk_media::convert::{self, Converted, Extras, Options, Rendition, SNIFF_BYTES};
use ropewalk_media::demux::Movie;
use ropewalk_media::{Error, ReadAt, tags};
use ropewalk_rope::strand::StrandIndex;
use ropewalk_rope::{Track, TrackId};

use super::movie::Claimed;
use super::silence::Silences;
use super::source::{Arriving, Source, Spool, Windowed};
use super::thumbnails::KeyframeCollector;
use super::{Failure, Job};
use crate::convert::problems::{conversion_problem, scratch_problem};

/// How much is copied to the scratch directory between looks at its free space.
const ROOM_STEP_BYTES: u64 = 16 << 20;
/// Sound up to this size is worth a copy to the scratch directory, to look for cover art.
const COVERED_BYTES_MAX: u64 = 256 << 20;
/// How far past its index a file is read into memory, to see its first frame.
const PEEK_BYTES_MAX: usize = 256 << 10;

/// How an upload is taken in.
enum Method<'a> {
    /// It is an MP4 that needs ffmpeg for its thumbnails at most.
    Straight(Claimed<'a>),
    /// ffmpeg only looks for cover art.
    CoverArtOnly,
    Convert,
}

impl Job {
    pub(crate) fn take_arriving(&self, mut body: Arriving, wanted: &Conversion) -> Result<Ingested, Failure> {
        let size_bytes = self.request.size_bytes;
        let mut claim = self.memory.reading.nothing();
        let method = match is_mp4(body.peek(SNIFF_BYTES)?)? {
            true => match self.inspect(&mut body, &mut claim) {
                Ok(Some(movie)) => {
                    *self.tags.lock() = tags::of_mp4(&mut body.peek(0)?);
                    body.expect(movie.end_bytes(), size_bytes)?;
                    if may_change_shape(&movie, &mut body)? {
                        // It is then converted, for which all of it must still be there.
                        drop(movie);
                        return self.take_whole(Spool::fill(self, &mut body, claim)?, wanted);
                    }
                    self.method(Ok((movie, claim)), wanted)?
                }
                // The file has to be kept until its index can be read, which costs a write and a read more.
                Ok(None) => return self.take_whole(Spool::fill(self, &mut body, claim)?, wanted),
                Err(Failure::Media(error)) => {
                    drop(claim);
                    self.method(Err(error), wanted)?
                }
                Err(failure) => return Err(failure),
            },
            false => Method::Convert,
        };
        match method {
            Method::Straight(movie) => self.store_straight(movie, &mut body, wanted)?.ok_or_else(|| {
                let cause = "its picture changes shape part-way, so it must be converted; send it again as a \
                             resumable upload, as `ropewalk upload` does";
                ProblemKind::UnsupportedMedia.because(cause).into()
            }),
            method => self.convert(method, size_bytes, || Ok(body.next()?), wanted),
        }
    }

    pub(crate) fn take_whole(
        &self,
        mut file: impl Source + ReadAt,
        wanted: &Conversion,
    ) -> Result<Ingested, Failure> {
        let size_bytes = file.size_bytes();
        let mut head = vec![0; size_bytes.min(SNIFF_BYTES as u64) as usize];
        file.read_exact_at(&mut head, 0)?;
        let method = match is_mp4(&head)? {
            true => {
                *self.tags.lock() = tags::of_mp4(&mut file);
                self.method(self.read_movie(&mut file)?, wanted)?
            }
            false => Method::Convert,
        };
        let method = match method {
            Method::Straight(movie) => match self.store_straight(movie, &mut file, wanted)? {
                Some(ingested) => return Ok(ingested),
                None => Method::Convert,
            },
            method => method,
        };
        let mut rest = 0..size_bytes;
        let next = move || {
            let bytes = (!rest.is_empty()).then(|| file.some_of(rest.clone())).transpose()?;
            Ok(bytes.inspect(|bytes| rest.start += bytes.len() as u64))
        };
        self.convert(method, Some(size_bytes), next, wanted)
    }

    fn method<'a>(
        &self,
        read: Result<Claimed<'a>, Error>,
        wanted: &Conversion,
    ) -> Result<Method<'a>, Failure> {
        let (movie, claim) = match read {
            Err(error) if convert::can_mend(&error) => return Ok(Method::Convert),
            read => read?,
        };
        let unplayable = movie.tracks.iter().any(checks::may_need_rendition);
        let is_faulty = movie.tracks.iter().any(checks::must_be_converted);
        let has_picture = convert::main_picture(&movie).is_some();
        let is_small = |size_bytes| {
            size_bytes <= COVERED_BYTES_MAX
                && self.conversions.folder().is_ok_and(|folder| folder.check_room(2 * size_bytes).is_ok())
        };
        let has_ladder = has_picture && wanted.ladder != Ladder::None;
        Ok(if is_faulty || (wanted.renditions && unplayable) || has_ladder || wanted.silence.is_some() {
            Method::Convert
        } else if !has_picture && wanted.images && self.request.size_bytes.is_some_and(is_small) {
            Method::CoverArtOnly
        } else {
            Method::Straight((movie, claim))
        })
    }

    /// `None` if its picture turns out to change shape. Nothing is stored then.
    fn store_straight(
        &self,
        (mut movie, _claim): Claimed,
        source: &mut impl Source,
        wanted: &Conversion,
    ) -> Result<Option<Ingested>, Failure> {
        let filled = fill_gaps(&mut movie);
        let mut watches: Vec<_> = movie.tracks.iter().map(ShapeWatch::new).collect();
        let mut collector =
            if wanted.images { KeyframeCollector::new(&self.conversions, &movie) } else { None };
        let observe = |track: usize, bytes: &[u8]| {
            collector.iter_mut().for_each(|it| it.take(track, bytes));
            watches[track].iter_mut().for_each(|it| it.take(bytes));
        };
        let split = self.split((movie.tracks, Silences::new()), 0, source, |_, _| (), observe)?;
        if watches.iter().flatten().any(ShapeWatch::has_changed) {
            return self.discard(split).map(|()| None);
        }
        // ffmpeg makes the images while the disk syncs.
        let (strands, mut extras) = thread::scope(|scope| {
            let making = collector.map(|it| scope.spawn(|| it.finish(&self.conversions, &self.cancel)));
            (self.publish(split), making.and_then(|thread| thread.join().ok()).unwrap_or_default())
        });
        extras.notes.extend(filled);
        self.add_extras(strands?, movie.text, extras, movie.left_out).map(Some)
    }

    /// Copies the file that `next` gives to the scratch directory, and stores what ffmpeg makes of it.
    fn convert(
        &self,
        method: Method,
        size_bytes: Option<u64>,
        mut next: impl FnMut() -> Result<Option<Bytes>, Failure>,
        wanted: &Conversion,
    ) -> Result<Ingested, Failure> {
        let is_quick = matches!(method, Method::CoverArtOnly);
        if !is_quick {
            self.conversions.check_queue()?;
        }
        let folder = self.conversions.folder()?;
        folder.check_room(size_bytes.unwrap_or(0))?;
        let path = folder.path("upload");
        let (mut file, mut unchecked_bytes) = (File::create(&path).map_err(scratch_problem)?, 0);
        while let Some(bytes) = next()? {
            self.check_cancelled()?;
            unchecked_bytes += bytes.len() as u64;
            if unchecked_bytes > ROOM_STEP_BYTES {
                folder.check_room(std::mem::take(&mut unchecked_bytes))?;
            }
            file.write_all(&bytes).map_err(scratch_problem)?;
        }
        // Neither a spool nor a place among the uploads is held through the wait.
        drop((next, file, self.place.lock().take()));
        self.report(JobStage::Waiting, 0.0);

        let slot = self.conversions.slot_in(folder, is_quick, &self.cancel)?;
        let progress = |share| self.report(JobStage::Converting, share);
        progress(0.0);
        if !is_quick && self.tags.lock().is_empty() {
            // If this fails, so does the conversion, which says why.
            let found = slot.run(&self.cancel, &|_| (), |it, control| it.tags(&path, control));
            *self.tags.lock() = found.unwrap_or_default();
        }
        let converted =
            slot.run(&self.cancel, &progress, |it, control| it.convert(&path, &options(wanted), control));
        let Converted { path, movie, mut extras } =
            converted.or_else(|error| as_uploaded(&path, error, &method))?;

        let silences =
            self.find_silences(&slot, (&movie.tracks, &path), wanted.silence, &mut extras.notes)?;
        let name = |number: usize, track: &mut Track| {
            track.name = extras.names.get(number).cloned().flatten().or(track.name.take());
        };
        let mut strands = self.publish(self.split(
            (movie.tracks, silences),
            0,
            &mut Windowed::scratch(&path, &self.places)?,
            name,
            |_, _| (),
        )?)?;
        for rendition in std::mem::take(&mut extras.renditions) {
            let original = strands[rendition.of_kept_track].description.origin.clone();
            let file = (std::slice::from_ref(&rendition.track), &*rendition.path);
            let silences = self.find_silences(&slot, file, wanted.silence, &mut extras.notes)?;
            strands.extend(self.store_rendition(
                (rendition, silences),
                strands.len(),
                original.id,
                original.name,
            )?);
        }
        // Text may wait for memory that a plain MP4 holds while it waits for a quick slot.
        let _slot = (!is_quick).then_some(slot);
        self.add_extras(strands, movie.text, extras, movie.left_out)
    }

    pub(crate) fn store_rendition(
        &self,
        (rendition, silences): (Rendition, Silences),
        number: usize,
        original: TrackId,
        name: Option<String>,
    ) -> Result<Vec<StrandIndex>, Failure> {
        let label = |_, track: &mut Track| {
            (track.rendition_of, track.default, track.name) = (Some(original), false, name.clone());
        };
        let mut source = Windowed::scratch(&rendition.path, &self.places)?;
        self.publish(self.split((vec![rendition.track], silences), number, &mut source, label, |_, _| ())?)
    }
}

pub(super) fn is_mp4(head: &[u8]) -> Result<bool, Failure> {
    Ok(checks::is_mp4(head).map_err(conversion_problem)?)
}

/// Whether a picture of `movie` is of a kind that can change shape unannounced, as far as the file's opening shows.
fn may_change_shape(movie: &Movie, body: &mut Arriving) -> Result<bool, Failure> {
    let reach_bytes = body.peek(0)?.len() + PEEK_BYTES_MAX;
    for track in &movie.tracks {
        let Some((watch, run)) = ShapeWatch::new(track).zip(track.runs.first()) else { continue };
        let (start, end) = (run.start as usize, (run.start as usize).saturating_add(OPENING_BYTES));
        if end > reach_bytes {
            return Ok(true);
        }
        let head = body.peek(end)?;
        if watch.may_change(head.get(start..end.min(head.len())).unwrap_or_default()) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Gives a sentence for each track that had gaps.
fn fill_gaps(movie: &mut Movie) -> Vec<String> {
    (1..).zip(&mut movie.tracks).filter_map(|(number, track)| checks::fill_gaps(track, number)).collect()
}

/// An MP4 that can be stored as it is does not need ffmpeg to be there, nor to find its cover art.
fn as_uploaded(path: &Path, error: convert::Error, method: &Method) -> Result<Converted, Failure> {
    let what = match (&error, method) {
        (convert::Error::NotInstalled { .. }, Method::Convert) => Some("the renditions and images"),
        (convert::Error::Cancelled, _) | (_, Method::Convert) => None,
        _ => Some("any cover art"),
    };
    let Some((what, mut movie)) = what.and_then(|what| Some((what, convert::read_movie(path).ok()?))) else {
        return Err(conversion_problem(error).into());
    };
    let notes = [error.as_note(what)].into_iter().chain(fill_gaps(&mut movie)).collect();
    let extras = Extras { notes, ..Extras::default() };
    Ok(Converted { path: path.into(), movie, extras })
}

pub(crate) fn options(wanted: &Conversion) -> Options {
    let ladder = match &wanted.ladder {
        Ladder::None => convert::Ladder::None,
        Ladder::Auto => convert::Ladder::Automatic,
        Ladder::Heights(heights) => convert::Ladder::Heights(heights.clone()),
    };
    Options { renditions: wanted.renditions, ladder, images: wanted.images }
}
