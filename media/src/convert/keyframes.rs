//! Chooses the few keyframes that a poster and a sprite need, and makes a small MP4 of them. Pure.

use std::ops::Range;
use std::sync::Arc;

use ropewalk_rope::strand::{Builder, Granularity, Sample};
use ropewalk_rope::{Medium, RopeTime, Ticks, Timeline, Timescale, TrackId, UploadId};

use crate::Error;
use crate::boxes::find;
use crate::demux::{Edit, SourceTrack};
use crate::mp4::{Mp4, Selection};

/// The most thumbnails in a sprite.
pub const TILES_MAX: u32 = 200;
/// The most that the chosen keyframes take together.
pub const KEYFRAME_BYTES_MAX: u64 = 16 << 20;

const SECOND: i64 = RopeTime::SECOND.0;
/// The clock of the small MP4.
const TICKS_PER_S: u32 = 1000;
/// How far into a frame its moment lies. A cut in an image track is rounded to a millisecond, and must not
/// pass it.
const MARGIN_MAX: RopeTime = RopeTime(SECOND / 125);

/// Where a chosen keyframe is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Keyframe {
    /// Its place in [`SourceTrack::samples`].
    pub sample: usize,
    /// Where it starts among the track's samples laid end to end, as a strand's blocks are.
    pub track_offset: u64,
    /// Where it starts in the file that the track was read from.
    pub file_offset: u64,
    /// Its size.
    pub size_bytes: u32,
}

/// The keyframes for one track's poster and sprite. It is small, and outlives the track's tables.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Keyframes {
    frames: Vec<Keyframe>,
    /// The small MP4's track: the poster for a second, then a second for each tile.
    outline: SourceTrack,
    pub(super) interval: RopeTime,
    /// When the title shows the poster's frame.
    pub(super) poster_moment: RopeTime,
    /// The same for each tile.
    pub(super) tile_moments: Vec<RopeTime>,
}

impl Keyframes {
    /// `None` unless `track` is video and its keyframes can be kept within [`KEYFRAME_BYTES_MAX`].
    pub fn choose(track: &SourceTrack) -> Option<Self> {
        let candidates = Candidates::of(track).filter(|_| track.format.medium == Medium::Video)?;
        let length: RopeTime = track.edits.iter().map(|edit| edit.duration).sum();
        let poster = candidates.poster(length)?;
        let length_s = (length.0 as u64).div_ceil(SECOND as u64).max(1);
        // Tiles that are closer together than keyframes would only repeat each other.
        let spacing_s = (length.seconds() / candidates.frames.len() as f64).round() as u64;
        let mut interval_s = length_s.div_ceil(TILES_MAX.into()).max(spacing_s);
        loop {
            let (interval, tile_count) = (interval_s as i64 * SECOND, length_s.div_ceil(interval_s) as i64);
            let tiles =
                (0..tile_count).map(|tile| candidates.tile(RopeTime(tile * interval), RopeTime(interval)));
            let shown: Vec<_> = [Some(poster)].into_iter().chain(tiles).collect::<Option<_>>()?;
            let runs = || shown.chunk_by(|a, b| a == b);
            if runs().map(|run| u64::from(run[0].size_bytes)).sum::<u64>() <= KEYFRAME_BYTES_MAX {
                let samples = runs().map(|run| Sample {
                    duration: run.len() as u32 * TICKS_PER_S,
                    composition_offset: 0,
                    ..track.samples[run[0].sample]
                });
                return Some(Self {
                    frames: runs().map(|run| run[0]).collect(),
                    outline: outline(track, samples.collect(), RopeTime((tile_count + 1) * SECOND))?,
                    interval: RopeTime(interval),
                    poster_moment: candidates.moment(poster),
                    tile_moments: shown[1..].iter().map(|&frame| candidates.moment(frame)).collect(),
                });
            }
            if tile_count == 1 {
                return None;
            }
            interval_s += interval_s.div_ceil(4);
        }
    }

    /// What to read: the poster's frame, then the sprite's in the title's order. One may come twice.
    pub fn frames(&self) -> &[Keyframe] {
        &self.frames
    }

    /// The small MP4, given the bytes of [`Self::frames`] end to end.
    pub fn to_mp4(&self, mut bytes: Vec<u8>) -> Result<Vec<u8>, Error> {
        let description = self.outline.description(UploadId::from([0; 16]).strand(0), TrackId(1));
        let timeline = Timeline { tracks: vec![description.origin.clone()] };
        let granularity = Granularity { duration: RopeTime::SECOND, size_bytes_max: u32::MAX };
        let mut builder = Builder::new(description, &self.outline.samples, granularity);
        builder.feed(&bytes);
        let sealed =
            builder.seal().ok_or_else(|| Error::BadStrand("its keyframes have the wrong size".into()))?;
        let tables = sealed.index.sections.sample_tables();
        let mp4 = Mp4::plan(&timeline, &[Arc::new(sealed.index)], &Selection::default())?;
        let mut file = mp4.header(&|_, _| Some(&sealed.head[tables.start as usize..tables.end as usize]))?;

        let mut rest = &mut bytes[..];
        for sample in &self.outline.samples {
            let frame;
            (frame, rest) = rest.split_at_mut(sample.size_bytes as usize);
            if let Some(length_bytes) = hevc_length_bytes(&self.outline, sample.entry) {
                mark_as_spliced(frame, length_bytes);
            }
        }
        file.append(&mut bytes);
        Ok(file)
    }
}

fn outline(track: &SourceTrack, samples: Vec<Sample>, duration: RopeTime) -> Option<SourceTrack> {
    Some(SourceTrack {
        format: ropewalk_rope::Format { timescale: Timescale::new(TICKS_PER_S)?, ..track.format.clone() },
        sample_entries: track.sample_entries.clone(),
        samples,
        runs: Vec::new(),
        language: None,
        default: true,
        edits: vec![Edit { start: Some(Ticks(0)), duration }],
    })
}

/// When each sample is shown, on its track's clock.
pub(super) fn presentation_times(samples: &[Sample]) -> impl Iterator<Item = Ticks> {
    samples.iter().scan(0, |decode_time, sample| {
        let time = *decode_time + i64::from(sample.composition_offset);
        *decode_time += i64::from(sample.duration);
        Some(Ticks(time))
    })
}

/// A track's keyframes with their times, in order, and no more than four a second.
struct Candidates<'a> {
    track: &'a SourceTrack,
    frames: Vec<(Ticks, Keyframe)>,
}

impl<'a> Candidates<'a> {
    fn of(track: &'a SourceTrack) -> Option<Self> {
        let spacing = RopeTime(SECOND / 4).to_ticks(track.format.timescale);
        let (mut frames, mut track_offset) = (Vec::<(Ticks, Keyframe)>::new(), 0);
        let (mut runs, mut run) = (track.runs.iter(), 0..0);
        for (number, (sample, time)) in
            track.samples.iter().zip(presentation_times(&track.samples)).enumerate()
        {
            let size_bytes = sample.size_bytes;
            if run.is_empty() {
                run = runs.next().cloned().unwrap_or(run);
            }
            if sample.keyframe && size_bytes > 0 && frames.last().is_none_or(|last| time > last.0 + spacing) {
                frames.push((
                    time,
                    Keyframe { sample: number, track_offset, file_offset: run.start, size_bytes },
                ));
            }
            track_offset += u64::from(size_bytes);
            run.start += u64::from(size_bytes);
        }
        (!frames.is_empty()).then_some(Self { track, frames })
    }

    /// The largest early keyframe has the most detail, so it is no black or blank opening.
    fn poster(&self, length: RopeTime) -> Option<Keyframe> {
        let (start, edit_end) = self.locate(RopeTime::ZERO)?;
        let early = RopeTime((length.0 / 10).clamp(10 * SECOND, 60 * SECOND));
        let end = edit_end.min(start + early.to_ticks(self.track.format.timescale));
        let largest = self.within(start..end).iter().map(|it| it.1).max_by_key(|frame| frame.size_bytes);
        largest.or_else(|| self.tile(RopeTime::ZERO, early))
    }

    /// The first keyframe of this stretch, or else the nearest, keeping to what is shown if possible.
    fn tile(&self, time: RopeTime, length: RopeTime) -> Option<Keyframe> {
        let (start, edit_end) = self.locate(time)?;
        let next = self.frames.partition_point(|it| it.0 < start);
        let before = self.frames[next.saturating_sub(1)];
        let soon = start + length.to_ticks(self.track.format.timescale);
        let after = self.within(start..edit_end).first().filter(|it| it.0 < soon || !self.is_shown(before.0));
        Some(after.unwrap_or(&before).1)
    }

    /// What the track shows at `time` or next after it, and where that edit ends.
    fn locate(&self, mut time: RopeTime) -> Option<(Ticks, Ticks)> {
        let ticks = |time: RopeTime| time.to_ticks(self.track.format.timescale);
        for edit in &self.track.edits {
            if let Some(start) = edit.start.filter(|_| time < edit.duration) {
                return Some((start + ticks(time), start + ticks(edit.duration)));
            }
            time = (time - edit.duration).max(RopeTime::ZERO);
        }
        None
    }

    /// A moment at which the title shows `frame`, or else the first frame that may be made from it.
    fn moment(&self, frame: Keyframe) -> RopeTime {
        let timescale = self.track.format.timescale;
        let time = self.frames[self.frames.partition_point(|it| it.1.sample < frame.sample)].0;
        let length = RopeTime::from_ticks(Ticks(self.track.samples[frame.sample].duration.into()), timescale);
        let (mut clock, mut moments) = (RopeTime::ZERO, Vec::new());
        for edit in &self.track.edits {
            let into = edit.start.map(|start| RopeTime::from_ticks(time - start, timescale));
            if let Some(into) = into.filter(|&into| into < edit.duration) {
                let (early, into) = ((RopeTime::ZERO - into).max(RopeTime::ZERO), into.max(RopeTime::ZERO));
                let margin = RopeTime(length.min(edit.duration - into).0 / 2).min(MARGIN_MAX);
                moments.push((early, clock + into + margin));
            }
            clock = clock + edit.duration;
        }
        moments.into_iter().min().map_or(RopeTime::ZERO, |(_, moment)| moment)
    }

    fn is_shown(&self, time: Ticks) -> bool {
        let end = |start: Ticks, edit: &Edit| start + edit.duration.to_ticks(self.track.format.timescale);
        self.track
            .edits
            .iter()
            .any(|edit| edit.start.is_some_and(|start| (start..end(start, edit)).contains(&time)))
    }

    fn within(&self, times: Range<Ticks>) -> &[(Ticks, Keyframe)] {
        let from = &self.frames[self.frames.partition_point(|it| it.0 < times.start)..];
        &from[..from.partition_point(|it| it.0 < times.end)]
    }
}

/// The size of the length before each unit of an HEVC sample (ISO/IEC 14496-15, 8.3.3.1).
fn hevc_length_bytes(track: &SourceTrack, entry: u8) -> Option<usize> {
    let mut record = find(track.sample_entries.get(usize::from(entry))?.get(86..)?, b"hvcC")?;
    record.take(21).ok()?;
    Some(usize::from(record.u8().ok()? & 3) + 1)
}

/// Relabels an open group's keyframe as a broken link (ITU-T H.265, 7.4.2.2). A decoder would otherwise
/// order it among its new neighbours by a picture count that has wrapped in between.
fn mark_as_spliced(mut frame: &mut [u8], length_bytes: usize) {
    const CLEAN_RANDOM_ACCESS: u8 = 21;
    const BROKEN_LINK: u8 = 16;
    while let Some((length, rest)) = frame.split_at_mut_checked(length_bytes) {
        let length = length.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte));
        let Some(([header, ..], rest)) = rest.split_at_mut_checked(length) else { return };
        if *header >> 1 == CLEAN_RANDOM_ACCESS {
            *header = BROKEN_LINK << 1 | *header & 1;
        }
        frame = rest;
    }
}
