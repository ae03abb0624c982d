//! Encodes a stretch of a track anew: the frames at an exact cut, or a clip that does not fit its rope.
//!
//! The caller writes the stretch as an [MP4](crate::mp4) in a private scratch folder, and ffmpeg runs on
//! that under the bounds of [`convert`](crate::convert). `encoder` and `framing` are pure.

mod encoder;
mod framing;

use std::path::{Path, PathBuf};

use ropewalk_rope::strand::Sample;
use ropewalk_rope::{Format, Medium, RopeTime, Ticks, Timescale};

use self::encoder::Encoder;
use crate::codec::entry::{copy_projection, forget_hdr};
use crate::convert::arguments::{Arguments, frame_options};
use crate::convert::filters::{layout, tone_mapping};
use crate::convert::job::{Job, Work};
use crate::convert::probe::Stream;
use crate::convert::{Container, Control, Converter, Error, read_movie};
use crate::demux::SourceTrack;

const OUTPUT: &str = "recoded.mp4";

/// What to make of a file with one track.
#[derive(Debug, Clone, Copy)]
pub struct Recipe<'a> {
    /// The coding of that track.
    pub source: &'a Format,
    /// The coding of the track in which the result is to play.
    pub target: &'a Format,
    /// How much of the file is there only to be decoded.
    pub lead_in: RopeTime,
    /// How much after that is wanted.
    pub length: RopeTime,
    /// Whether every frame of the source is a keyframe.
    pub all_keyframes: bool,
}

/// A stretch in its new coding.
#[derive(Debug)]
pub struct Recoded {
    /// An MP4 with this track alone.
    pub path: PathBuf,
    /// The track in that file. Its first sample is a keyframe, and its edits say nothing.
    pub track: SourceTrack,
    /// Where on the track's clock the stretch begins. Sound has the encoder's own lead-in before it.
    pub start: Ticks,
}

impl Converter {
    /// Follows `recipe` on `file`, and writes to `FILE.out/`, which the caller removes.
    ///
    /// The result has no frame from outside the stretch, and keeps the keyframes that lie within it.
    pub fn recode(&self, file: &Path, recipe: Recipe, control: Control) -> Result<Recoded, Error> {
        let encoder = Encoder::of(recipe.target)?;
        Job::run(self, file, control, |job| {
            let input = job.input(&job.upload, Container::Mp4);
            let (mut arguments, mut tone_map) = (Arguments::ffmpeg(input, "-noautorotate -copyts"), false);
            if recipe.target.medium == Medium::Video {
                let probe = job.probe(input)?;
                let stream =
                    probe.streams.first().ok_or_else(|| Error::Failed("it finds no picture".into()))?;
                tone_map = !recipe.is_cut() && stream.is_hdr() && !encoder.is_deep();
                if tone_map {
                    job.prepare_tone_map(stream)?;
                }
                arguments.add(recipe.picture_options(encoder, stream, tone_map));
            } else {
                arguments.add(recipe.sound_options(encoder));
            }
            arguments.add("-strict experimental").mp4(input, OUTPUT);
            job.ffmpeg(&arguments, Work { length: recipe.length, encoder_count: 1, done_at_end: 1.0 })?;

            let path = job.folder.join(OUTPUT);
            let mut track = read_movie(&path)?.tracks.swap_remove(0);
            track.sample_entries.iter_mut().for_each(forget_bitrate);
            if tone_map {
                forget_hdr(&mut track.sample_entries);
            }
            let mut start = Ticks(0);
            match recipe.target.medium {
                Medium::Video => {
                    copy_projection(
                        &mut track.sample_entries,
                        &read_movie(&job.upload)?.tracks[0].sample_entries[0],
                    );
                    recipe.fit_picture(&mut track);
                }
                _ => start = track.edits.iter().find_map(|edit| edit.start).unwrap_or_default(),
            }
            Ok(Recoded { path, track, start })
        })
    }
}

impl Recipe<'_> {
    /// Whether the pictures stay as they are, down to their pixel format.
    fn is_cut(&self) -> bool {
        self.source == self.target
    }

    fn picture_options(&self, encoder: Encoder, stream: &Stream, tone_map: bool) -> String {
        let timescale = Timescale::new(stream.time_base().1).unwrap_or(self.source.timescale);
        let [start, end] = [self.lead_in, self.lead_in + self.length].map(|time| time.to_ticks(timescale).0);
        let mut filters = vec![format!("trim=start_pts={start}:end_pts={end},setpts=PTS-{start}")];
        let mut options = encoder.options(self.target, self.length, &frame_options(stream, true));
        if let (false, Some(from), Some(to)) = (self.is_cut(), self.source.picture, self.target.picture) {
            filters.extend(stream.is_interlaced().then(|| "bwdif=mode=send_frame".into()));
            filters.extend(tone_map.then(|| tone_mapping(stream)));
            filters.push(framing::filters(&from, &to));
            filters.push(format!("format={}", if encoder.is_deep() { "yuv420p10le" } else { "yuv420p" }));
        } else if stream.is_interlaced() && matches!(encoder, Encoder::H264 { .. }) {
            options += " -flags +ildct+ilme";
        }
        // The source's keyframes are those of the other renditions. Where all frames are, any line up.
        let keyframes = if self.all_keyframes { "expr:gte(t,2*n_forced)" } else { "source" };
        let (filters, timescale) = (filters.join(","), timescale.get());
        format!(
            "-vf {filters} {options} -force_key_frames {keyframes} -enc_time_base 1:{timescale} \
             -video_track_timescale {timescale} -movie_timescale {timescale}"
        )
    }

    fn sound_options(&self, encoder: Encoder) -> String {
        let (start, length) = (self.lead_in.seconds(), self.length.seconds());
        let (rate_hz, channels) =
            self.target.sound.map_or((48_000, 2), |it| (it.sample_rate_hz, it.channels));
        // Left to itself, ffmpeg gives AAC of three channels a layout that browsers don't read.
        let mix = if self.target.codec.starts_with("mp4a") {
            format!(",aformat=channel_layouts={}", layout(channels.into()))
        } else {
            String::new()
        };
        // Holes become silence, and so does whatever the sound falls short by.
        format!(
            "-af atrim=start={start:.6}:end={:.6},asetpts=PTS-{start:.6}/TB,\
             aresample={rate_hz}:async=1:min_hard_comp=0.02:first_pts=0,apad=whole_dur={length:.6}{mix} \
             -ac {channels} {} -movie_timescale {rate_hz}",
            start + length,
            encoder.options(self.target, self.length, "")
        )
    }

    /// Makes the frames, which are in the order shown, last exactly as long as the stretch.
    fn fit_picture(&self, track: &mut SourceTrack) {
        let timescale = track.format.timescale;
        let lengthen = |sample: Option<&mut Sample>, by: Ticks| {
            if let Some(sample) = sample {
                sample.duration = (i64::from(sample.duration) + by.0).clamp(1, u32::MAX.into()) as u32;
            }
        };
        // Frames at the start that could not be decoded leave their time to the first that could.
        let gap = track.edits.first().filter(|edit| edit.start.is_none()).map(|edit| edit.duration);
        lengthen(track.samples.first_mut(), gap.unwrap_or_default().to_ticks(timescale));
        let total = track.samples.iter().map(|sample| Ticks(sample.duration.into())).sum();
        lengthen(track.samples.last_mut(), self.length.to_ticks(timescale) - total);
        if let (Some(picture), Some(target)) = (&mut track.format.picture, self.target.picture) {
            (picture.matrix, picture.display_size) = (target.matrix, target.display_size);
        }
    }
}

/// Drops the `btrt` box that ffmpeg ends an entry with, so that equal codings have equal entries.
fn forget_bitrate(entry: &mut Vec<u8>) {
    const BOX_BYTES: usize = 20;
    let Some(size_bytes) = entry.len().checked_sub(BOX_BYTES).filter(|&size| size >= 8) else { return };
    if entry[size_bytes..].starts_with(b"\0\0\0\x14btrt") {
        entry.truncate(size_bytes);
        entry[..4].copy_from_slice(&(size_bytes as u32).to_be_bytes());
    }
}
