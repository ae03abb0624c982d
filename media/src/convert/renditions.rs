//! Makes renditions of a title's tracks.
//!
//! A rendition is made from every stored sample of its original and then given the original's edits, so
//! the two have the same frames and keyframes at the same times, whatever the edit list does.

use std::path::PathBuf;

use ropewalk_rope::{Picture, RopeTime, Ticks, browsers};

use super::arguments::{self, Input};
use super::job::{Job, Work};
use super::keyframes::presentation_times;
use super::ladder::{self, Purpose, Step, Wanted};
use super::plan::Action;
use super::title::{Title, check_length, main_picture, read_movie};
use super::{Container, Error};
use crate::codec::entry::{copy_projection, forget_hdr};
use crate::demux::{Edit, Movie, SourceTrack};

/// The share of a job that is done once its renditions are.
const DONE_AT_END: f64 = 0.95;

/// A track that repeats another in H.264 or AAC.
#[derive(Debug)]
pub struct Rendition {
    /// An MP4 with this track alone.
    pub path: PathBuf,
    /// The track in that file, with the edits that place it on the title's timeline, which the file
    /// lacks. It has its original's language and default flag.
    pub track: SourceTrack,
    /// Its original's place among all the tracks of the upload, from zero.
    pub of_file_track: usize,
    /// Its original's place in [`Movie::tracks`].
    pub of_kept_track: usize,
    /// Why it was made.
    pub purpose: Purpose,
}

/// Makes at most `room` renditions, decoding each original once.
pub(super) fn make(
    job: &Job,
    title: &Title,
    movie: &Movie,
    asked: Wanted,
    room: usize,
    notes: &mut Vec<String>,
) -> Result<Vec<Rendition>, Error> {
    let mut wanted: Vec<(usize, Step)> = Vec::new();
    for (kept, (track, stream)) in movie.tracks.iter().zip(title.streams()).enumerate() {
        let has_ladder = Some(kept) == main_picture(movie);
        let steps = ladder::steps(track, stream, asked, has_ladder, notes);
        wanted.extend(steps.into_iter().map(|step| (kept, step)));
    }
    if wanted.len() > room {
        notes.push(format!(
            "Left out {} renditions: the title has no room for more tracks.",
            wanted.len() - room
        ));
        wanted.truncate(room);
    }
    if wanted.is_empty() {
        return Ok(Vec::new());
    }

    let input = Input { unedited: true, ..job.input(&title.path, Container::Mp4) };
    let unedited = job.probe(input)?;
    let cost = |steps: &[(usize, Step)]| -> f64 {
        steps.iter().map(|(_, step)| if matches!(step.action, Action::Aac(_)) { 1.0 } else { 20.0 }).sum()
    };
    let share_per_cost = (DONE_AT_END - job.done()) / cost(&wanted);
    let (mut renditions, streams) = (Vec::new(), Vec::from_iter(title.streams().zip(title.sources())));
    for steps in wanted.chunk_by(|a, b| a.0 == b.0) {
        let kept = steps[0].0;
        let (original, (stream, source)) = (&movie.tracks[kept], streams[kept]);
        let stream =
            unedited.streams.get(stream.index).ok_or_else(|| Error::Failed("it lost a track".into()))?;
        let named = steps
            .iter()
            .enumerate()
            .map(|(number, &(_, step))| (step, format!("rendition-{kept}-{number}.mp4")));
        let outputs: Vec<_> = named.collect();
        let length = original.samples.iter().map(|sample| Ticks(sample.duration.into())).sum();
        let work = Work {
            length: RopeTime::from_ticks(length, original.format.timescale),
            encoder_count: steps.len() as u32,
            done_at_end: job.done() + share_per_cost * cost(steps),
        };
        if stream.is_hdr() {
            job.prepare_tone_map(stream)?;
        }
        let complaint = job.ffmpeg(&arguments::renditions(input, stream, original, &outputs), work)?;
        if let Some(words) = &complaint {
            notes.push(format!("Parts of {} may be damaged; ffmpeg said: {words}.", source.label()));
        }

        // All of them start with the first frame that could be decoded.
        let first = job.probe(job.input(&job.folder.join(&outputs[0].1), Container::Mp4))?;
        let start = first.streams.first().map(|stream| stream.start()).unwrap_or_default();
        for (step, name) in outputs {
            let path = job.folder.join(name);
            let mut track = read_movie(&path)?.tracks.swap_remove(0);
            let label = format!("a rendition of {}", source.label());
            notes.extend(check_length(span_s(&track), span_s(original), &label, complaint.is_some())?);
            if browsers::needs_rendition(&track.format) {
                return Err(Error::Failed(format!(
                    "it gave {label} in {}, which browsers do not play",
                    track.format.codec
                )));
            }
            follow(&mut track, start, original);
            if matches!(step.action, Action::H264(encoding) if encoding.tone_map) {
                forget_hdr(&mut track.sample_entries);
            }
            notes.push(ladder::note(step, stream, &source.label()));
            let purpose = step.purpose;
            renditions.push(Rendition {
                path,
                track,
                of_file_track: source.index,
                of_kept_track: kept,
                purpose,
            });
        }
    }
    Ok(renditions)
}

/// From its first keyframe to its last frame.
fn span_s(track: &SourceTrack) -> f64 {
    let samples = &track.samples[track.samples.iter().position(|it| it.keyframe).unwrap_or(0)..];
    let [first, last] = [presentation_times(samples).next(), presentation_times(samples).max()];
    RopeTime::from_ticks(last.unwrap_or_default() - first.unwrap_or_default(), track.format.timescale)
        .seconds()
}

/// Makes `track`, which starts at `start` on the clock of `original`, play as that does.
fn follow(track: &mut SourceTrack, start: RopeTime, original: &SourceTrack) {
    let timescale = track.format.timescale;
    let own_start = track.edits.iter().find_map(|edit| edit.start).unwrap_or_default();
    let first = presentation_times(&track.samples).min().unwrap_or_default();
    let mut edits = Vec::new();
    for &edit in &original.edits {
        let Some(from) = edit.start else {
            edits.push(edit);
            continue;
        };
        let from =
            own_start + (RopeTime::from_ticks(from, original.format.timescale) - start).to_ticks(timescale);
        // Frames that lead an open group of pictures at the very start can't be decoded.
        let missing = RopeTime::from_ticks(first - from, timescale).max(RopeTime::ZERO).min(edit.duration);
        let parts = [(None, missing), (Some(from.max(first)), edit.duration - missing)];
        let parts = parts.into_iter().filter(|&(_, duration)| duration > RopeTime::ZERO);
        edits.extend(parts.map(|(start, duration)| Edit { start, duration }));
    }
    match edits.iter().rposition(|edit| edit.start.is_some()) {
        Some(last) => track.edits = edits[..=last].to_vec(),
        None => track.edits.truncate(1),
    }
    track.language.clone_from(&original.language);
    track.default = original.default;
    if let Some(picture) = &mut track.format.picture {
        // Its frames have been turned.
        picture.matrix = Picture::UPRIGHT;
        copy_projection(&mut track.sample_entries, &original.sample_entries[0]);
    }
}
