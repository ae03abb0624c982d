//! Takes out embedded subtitles and chapters, and moves them to the title's timeline.

use std::fs;

use ropewalk_rope::{Medium, RopeTime};

use super::job::{Job, Work};
use super::title::Title;
use super::{Error, arguments};
use crate::demux::Movie;

/// The subtitles of a title, all tracks together.
const SUBTITLES_BYTES_MAX: u64 = 64 << 20;
const CHAPTERS_MAX: usize = 10_000;
const MILLISECOND: i64 = RopeTime::SECOND.0 / 1000;

/// One track of subtitles.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Subtitles {
    /// A WebVTT file in UTF-8 with at least one cue, on the title's timeline.
    pub webvtt: Vec<u8>,
    /// A language tag.
    pub language: Option<String>,
    /// What the upload calls it.
    pub name: Option<String>,
    /// Whether the upload marks it as default or as forced.
    pub default: bool,
}

/// A named stretch of the title.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Chapter {
    /// Where it starts.
    pub start: RopeTime,
    /// Where it ends, which is later.
    pub end: RopeTime,
    /// One line, never empty.
    pub title: String,
}

/// At most `room` tracks, in one pass over the upload, on whose clock the title starts at `zero`.
pub(super) fn subtitles(
    job: &Job,
    title: &Title,
    zero: RopeTime,
    room: usize,
    notes: &mut Vec<String>,
) -> Result<Vec<Subtitles>, Error> {
    let mut outputs = Vec::new();
    for stream in title.uploaded.streams.iter().filter(|stream| stream.medium() == Some(Medium::Text)) {
        let reason = match stream.codec_name.as_str() {
            _ if outputs.len() == room => "the title has no room for more tracks",
            "subrip" | "ass" | "ssa" | "webvtt" | "mov_text" | "text" => {
                outputs.push((stream, format!("subtitles-{}.vtt", stream.index)));
                continue;
            }
            _ => "its subtitles are pictures or broadcast data, not text",
        };
        notes.push(format!("Left out {}: {reason}.", stream.label()));
    }
    if outputs.is_empty() {
        return Ok(Vec::new());
    }
    let work =
        Work { length: title.uploaded.duration(), encoder_count: 0, done_at_end: job.done().max(0.97) };
    if let Some(words) =
        job.ffmpeg(&arguments::subtitles(job.input(&job.upload, title.demuxer), &outputs), work)?
    {
        notes.push(format!("Some subtitles may be missing; ffmpeg said: {words}."));
    }

    let (mut tracks, mut room_bytes) = (Vec::new(), SUBTITLES_BYTES_MAX);
    for (stream, name) in outputs {
        let (path, label) = (job.folder.join(name), stream.label());
        let Some(left_bytes) = room_bytes.checked_sub(fs::metadata(&path)?.len()) else {
            notes.push(format!("Left out {label}: the subtitles pass {} MiB.", SUBTITLES_BYTES_MAX >> 20));
            continue;
        };
        room_bytes = left_bytes;
        let Some(webvtt) = shift(&String::from_utf8_lossy(&fs::read(path)?), zero.0 / MILLISECOND) else {
            notes.push(format!("Left out {label}: it is empty."));
            continue;
        };
        notes.push(format!("Kept {label} as WebVTT subtitles."));
        tracks.push(Subtitles {
            webvtt: webvtt.into_bytes(),
            language: stream.language(),
            name: stream.tags.title(),
            default: stream.is("default") || stream.is("forced"),
        });
    }
    Ok(tracks)
}

/// The chapters that lie within the title.
pub(super) fn chapters(
    title: &Title,
    zero: RopeTime,
    movie: &Movie,
    notes: &mut Vec<String>,
) -> Vec<Chapter> {
    let lengths = movie.tracks.iter().map(|track| track.edits.iter().map(|edit| edit.duration).sum());
    let length: RopeTime = lengths.max().unwrap_or_default();
    let place = |time: RopeTime| (time - zero).min(length).max(RopeTime::ZERO);
    let mut marks = Vec::from_iter(&title.uploaded.chapters);
    marks.sort_by_key(|mark| mark.start());

    let mut chapters = Vec::new();
    for (number, mark) in marks.iter().enumerate() {
        let next = marks.get(number + 1).map_or(length, |next| place(next.start()));
        let end = if mark.end() > mark.start() { place(mark.end()).min(next) } else { next };
        let title = mark.tags.title().unwrap_or_else(|| format!("Chapter {}", number + 1));
        chapters
            .extend(Some(Chapter { start: place(mark.start()), end, title }).filter(|it| it.start < it.end));
    }
    if chapters.len() > CHAPTERS_MAX {
        notes.push(format!("Left out the chapters after the first {CHAPTERS_MAX}."));
        chapters.truncate(CHAPTERS_MAX);
    }
    chapters
}

/// WebVTT as ffmpeg writes it, with every cue `zero_ms` earlier; `None` if no cue is left.
fn shift(webvtt: &str, zero_ms: i64) -> Option<String> {
    let shift_cue = |block: &str| {
        let (before, after) = block.trim_matches('\n').split_once(" --> ")?;
        let (identifier, start) = before.split_at(before.rfind('\n').map_or(0, |line_end| line_end + 1));
        let (end, rest) = after.split_at(after.find([' ', '\n'])?);
        let [start, end] = [parse_ms(start)?, parse_ms(end)?].map(|time| time.saturating_sub(zero_ms).max(0));
        (start < end).then(|| format!("\n{identifier}{} --> {}{rest}\n", format_ms(start), format_ms(end)))
    };
    let cues: String = webvtt.replace('\r', "").split("\n\n").filter_map(shift_cue).collect();
    (!cues.is_empty()).then(|| format!("WEBVTT\n{cues}"))
}

fn parse_ms(time: &str) -> Option<i64> {
    let (clock, milliseconds) = time.split_once('.')?;
    let number = |digits: &str| digits.parse::<u32>().ok().map(i64::from);
    let seconds = clock.splitn(3, ':').try_fold(0, |sum, part| Some(sum * 60 + number(part)?))?;
    Some(seconds * 1000 + number(milliseconds)?)
}

fn format_ms(time: i64) -> String {
    format!("{:02}:{:02}:{:02}.{:03}", time / 3_600_000, time / 60_000 % 60, time / 1000 % 60, time % 1000)
}
