//! Finds the packets of audio that are below a level (Rangan and Vin 1991, 4), by having ffmpeg decode them.
//!
//! The paper judges a block by its mean energy. Here each packet is judged, and a block is silent only if
//! all of its packets are, so that one short sound in a quiet second is kept.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use ropewalk_rope::strand::{Builder, Granularity, Sample};
use ropewalk_rope::{RopeTime, Ticks, Timeline, TrackId, UploadId};

use super::Portion;
use crate::ReadAt;
use crate::convert::arguments::Arguments;
use crate::convert::job::{Job, Work};
use crate::convert::{Container, Control, Converter, Error};
use crate::demux::{Edit, SourceTrack};
use crate::mp4::{Mp4, Selection};

/// What one run of ffmpeg is given: about seven minutes.
const BATCH_PACKETS_MAX: usize = 20_000;
const BATCH_BYTES_MAX: u64 = 16 << 20;
const LEVEL_KEY: &str = "lavfi.astats.Overall.RMS_level";
const LEVELS_FILE: &str = "levels.txt";

/// For each sample of `track`, whose runs lie in `file`, whether it can be played as silence.
///
/// It blocks, and writes to the path `scratch` and beside it.
pub fn find_silence(
    converter: &Converter,
    scratch: &Path,
    (track, file): (&SourceTrack, &mut dyn ReadAt),
    threshold_db: f64,
    control: Control,
) -> Result<Vec<bool>, Error> {
    let (mut runs, mut run) = (track.runs.iter().cloned(), 0..0);
    let mut quiet = Vec::with_capacity(track.samples.len());
    while quiet.len() < track.samples.len() {
        let (rest, mut size_bytes) = (&track.samples[quiet.len()..], 0);
        let fits = |sample: &&Sample| {
            let has_room = size_bytes < BATCH_BYTES_MAX && sample.entry == rest[0].entry;
            size_bytes += if has_room { sample.size_bytes.into() } else { 0 };
            has_room
        };
        let count = rest.iter().take(BATCH_PACKETS_MAX).take_while(fits).count();
        let mut bytes = vec![0; size_bytes as usize];
        let mut unfilled = &mut bytes[..];
        while !unfilled.is_empty() {
            if run.is_empty() {
                run = runs.next().ok_or_else(|| crate::Error::Truncated("its sound is cut short".into()))?;
            }
            let piece;
            (piece, unfilled) =
                unfilled.split_at_mut((run.end - run.start).min(unfilled.len() as u64) as usize);
            file.read_exact_at(piece, run.start)?;
            run.start += piece.len() as u64;
        }
        fs::write(scratch, to_mp4(track, &rest[..count], &bytes)?)?;
        let levels = Job::run(converter, scratch, control, measure)?;
        quiet.extend(quiet_packets(&levels, track, &rest[..count], threshold_db));
    }
    // Packets overlap: half of each is heard in the time of the next.
    Ok((0..quiet.len()).map(|number| quiet[number] && quiet.get(number + 1) != Some(&false)).collect())
}

/// The same for a portion of a recording, whose last packet is judged with the one that follows it.
pub fn find_silence_in_portion(
    converter: &Converter,
    scratch: &Path,
    portion: &Portion,
    threshold_db: f64,
    control: Control,
) -> Result<Vec<bool>, Error> {
    let (mut track, mut bytes) = (portion.track.clone(), portion.bytes.clone());
    if let Some((next, &last)) = portion.next_packet.as_ref().zip(portion.track.samples.last()) {
        track.samples.push(Sample { size_bytes: next.len() as u32, ..last });
        track.runs.push(bytes.len() as u64..(bytes.len() + next.len()) as u64);
        bytes.extend(next);
    }
    let mut silent = find_silence(converter, scratch, (&track, &mut &bytes[..]), threshold_db, control)?;
    silent.truncate(portion.track.samples.len());
    Ok(silent)
}

/// An MP4 of some packets of `track`, from time zero.
fn to_mp4(track: &SourceTrack, samples: &[Sample], bytes: &[u8]) -> Result<Vec<u8>, crate::Error> {
    let length = Ticks(samples.iter().map(|sample| i64::from(sample.duration)).sum());
    let outline = SourceTrack {
        format: track.format.clone(),
        sample_entries: track
            .sample_entries
            .get(usize::from(samples[0].entry))
            .cloned()
            .into_iter()
            .collect(),
        samples: samples.iter().map(|&sample| Sample { entry: 0, ..sample }).collect(),
        runs: Vec::new(),
        language: None,
        default: true,
        edits: vec![Edit {
            start: Some(Ticks(0)),
            duration: RopeTime::from_ticks(length, track.format.timescale),
        }],
    };
    let description = outline.description(UploadId::from([0; 16]).strand(0), TrackId(1));
    let timeline = Timeline { tracks: vec![description.origin.clone()] };
    let granularity = Granularity { duration: RopeTime::SECOND, size_bytes_max: u32::MAX };
    let mut builder = Builder::new(description, &outline.samples, granularity);
    builder.feed(bytes);
    let sealed =
        builder.seal().ok_or_else(|| crate::Error::BadStrand("its packets have the wrong size".into()))?;
    let (index, head) = (Arc::new(sealed.index), sealed.head);
    let tables = &head[index.sections.sample_tables().start as usize..];
    let mp4 = Mp4::plan(&timeline, std::slice::from_ref(&index), &Selection::default())?;
    Ok([&mp4.header(&|_, blocks| tables.get(index.blocks.sample_tables(blocks)))?, bytes].concat())
}

/// Two lines for each decoded packet: one with its time, and one with its level.
fn measure(job: &Job) -> Result<String, Error> {
    let mut arguments = Arguments::ffmpeg(job.input(&job.upload, Container::Mp4), "-copyts");
    arguments.add(format!(
        "-af astats=metadata=1:reset=1:measure_perchannel=none:measure_overall=RMS_level,\
         ametadata=mode=print:key={LEVEL_KEY}:file={LEVELS_FILE} -f null -"
    ));
    job.ffmpeg(&arguments, Work { length: RopeTime::ZERO, encoder_count: 0, done_at_end: 1.0 })?;
    Ok(fs::read_to_string(job.folder.join(LEVELS_FILE))?)
}

/// A packet for which ffmpeg gave no level is not quiet.
fn quiet_packets(levels: &str, track: &SourceTrack, samples: &[Sample], threshold_db: f64) -> Vec<bool> {
    let ticks_per_s = f64::from(track.format.timescale.get());
    let ends = samples.iter().scan(0.0, |end, sample| {
        *end += f64::from(sample.duration);
        Some(*end / ticks_per_s)
    });
    let ends_s: Vec<_> = ends.collect();
    let (mut quiet, mut packet) = (vec![None; samples.len()], None);
    for line in levels.lines() {
        if let Some((_, time_s)) = line.split_once("pts_time:") {
            // The time has six digits, so it may be a little early.
            let time_s = time_s.trim().parse::<f64>().ok();
            packet = time_s.map(|time_s| ends_s.partition_point(|&end_s| end_s <= time_s + 0.001));
        } else if let Some(level_db) = line.strip_prefix(LEVEL_KEY).and_then(|rest| rest.strip_prefix('='))
            && let Some(verdict) = packet.and_then(|packet| quiet.get_mut(packet))
        {
            let is_quiet = level_db.parse().is_ok_and(|level_db: f64| level_db < threshold_db);
            *verdict = Some(is_quiet && *verdict != Some(false));
        }
    }
    quiet.into_iter().map(|verdict| verdict == Some(true)).collect()
}
