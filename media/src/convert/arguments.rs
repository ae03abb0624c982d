//! Turns decisions into command lines. Pure, and no text from the file ever becomes an argument.

use std::ffi::OsString;
use std::path::Path;

use super::ladder::Step;
use super::plan::{Action, Mix, Plan};
use super::probe::{ENTRIES, Stream};
use super::sniff::Demuxer;
use super::{Container, ImageSize, Sprite, filters};
use crate::demux::SourceTrack;

/// Tracks of every kind in a file.
const STREAMS_MAX: usize = 256;
/// The largest picture that is decoded: twice 8K each way.
const PIXELS_MAX: u64 = 15_360 * 8640;
/// A keyframe every two seconds, however uneven the frames.
pub(super) const EVERY_TWO_SECONDS: &str = "expr:if(isnan(prev_forced_t),1,gte(t,prev_forced_t+1.999))";

/// A command line.
#[derive(Debug, Default)]
pub(crate) struct Arguments(pub Vec<OsString>);

/// A file for ffmpeg to read.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Input<'a> {
    /// Absolute.
    pub path: &'a Path,
    pub demuxer: Demuxer,
    /// Whether to read an MP4's samples as they are stored, without its edit lists.
    pub unedited: bool,
    pub threads: usize,
}

impl Arguments {
    /// Adds the words of `text`.
    pub(crate) fn add(&mut self, text: impl AsRef<str>) -> &mut Self {
        self.0.extend(text.as_ref().split_whitespace().map(OsString::from));
        self
    }

    /// ffmpeg, up to and including its input.
    pub(crate) fn ffmpeg(input: Input, options: &str) -> Self {
        let mut this = Self::default();
        let threads = input.threads;
        this.add("-nostdin -v error -nostats -y -progress pipe:1");
        this.add(format!("-filter_threads {threads} -filter_complex_threads {threads} {options}"));
        this.input(input);
        this
    }

    /// The demuxer is named, so ffmpeg never guesses one that follows references to other files.
    fn input(&mut self, Input { path, demuxer, unedited, threads }: Input) {
        self.add(format!("-protocol_whitelist file -format_whitelist {0} -f {0}", demuxer.name()));
        self.add(format!("-max_streams {STREAMS_MAX} -max_pixels {PIXELS_MAX} -threads {threads}"));
        match demuxer {
            Demuxer::Of(Container::Mp4) => {
                self.add(format!("-enable_drefs 0 -ignore_editlist {}", u8::from(unedited)))
            }
            // These have no header, and a track may begin well after the others.
            Demuxer::Of(Container::MpegTs | Container::MpegPs | Container::Flv) => {
                self.add("-probesize 64M -analyzeduration 30M")
            }
            _ => self,
        };
        let mut url = OsString::from("file:");
        url.push(path);
        self.add("-i").0.push(url);
    }

    /// Options for output track `number`. `retime` is empty, or filters that each end in a comma.
    fn encode(&mut self, number: usize, stream: &Stream, action: Action, retime: &str, keyframes: &str) {
        if let Action::Aac(mix @ Mix::Pair(right)) = action {
            let (left, filters) = (stream.index, filters::sound(stream, mix));
            self.add(format!(
                "-filter_complex [0:{left}][0:{right}]amerge,{filters}[pair{left}] -map [pair{left}]"
            ));
            self.add(format!("-c:{number} aac {}", aac_options(number, 2)));
            return;
        }
        self.add(format!("-map 0:{}", stream.index));
        let encoding = match action {
            Action::Copy => {
                self.add(format!("-c:{number} copy"));
                if stream.codec_name == "hevc" {
                    // Under Apple's tag, ffmpeg 8 drops the parameter sets among the frames. It is put on later.
                    self.add(format!("-tag:{number} hev1"));
                }
                return;
            }
            Action::Aac(mix) => {
                self.add(format!("-c:{number} aac {}", aac_options(number, mix.channels(stream))));
                self.add(format!("-filter:{number} {retime}{}", filters::sound(stream, mix)));
                return;
            }
            Action::H264(encoding) => {
                self.add(format!("-c:{number} libx264 -x264-params:{number}"));
                self.add(format!(
                    "keyint=infinite:scenecut=0:{}",
                    frame_options(stream, encoding.is_in_order)
                ));
                encoding
            }
            Action::Hevc(encoding) => {
                self.add(format!("-c:{number} libx265 -tag:{number} hvc1 -x265-params:{number}"));
                let frames = frame_options(stream, encoding.is_in_order);
                self.add(format!("keyint=-1:scenecut=0:open-gop=0:log-level=error:pools=4:{frames}"));
                encoding
            }
        };
        let pixels = if matches!(action, Action::Hevc(_)) { "yuv420p10le" } else { "yuv420p" };
        let (seconds, per) = stream.time_base();
        self.add(format!("-filter:{number} {retime}{}", filters::picture(stream, encoding, pixels)));
        self.add(format!("-preset:{number} veryfast -enc_time_base:{number} {seconds}:{per}"));
        self.add(format!("-force_key_frames:{number} {keyframes} -forced-idr:{number} 1"));
        self.add(match encoding.bitrate_bps_max {
            Some(rate) => format!("-crf:{number} 23 -maxrate:{number} {rate} -bufsize:{number} {}", 2 * rate),
            None => format!("-crf:{number} 20"),
        });
    }

    /// Ends an MP4, with no tag of the source's: they include the place of recording.
    pub(crate) fn mp4(&mut self, input: Input, name: &str) {
        self.add(format!("-threads {} -max_muxing_queue_size 65536 -fps_mode passthrough", input.threads));
        self.add(format!("-map_metadata -1 -map_chapters -1 -write_tmcd 0 -f mp4 {name}"));
    }

    fn jpeg(&mut self, source: &str, quality: u8, name: &str) {
        self.add(format!(
            "-map {source} -map_metadata -1 -c:v mjpeg -q:v {quality} -fps_mode passthrough -threads 1 -f image2 {name}"
        ));
    }
}

/// The encoders choose a level by the frame rate, which ffmpeg 7 no longer knows after `setpts`.
pub(crate) fn frame_options(stream: &Stream, is_in_order: bool) -> String {
    let per_1000_s = (stream.frames_per_s().clamp(1.0, 240.0) * 1000.0).round();
    format!("fps={per_1000_s}/1000{}", if is_in_order { ":bframes=0" } else { "" })
}

/// For output track `number`.
pub(crate) fn aac_options(number: usize, channels: u32) -> String {
    format!("-b:{number} {} -aac_coder:{number} fast", sound_bps(channels))
}

pub(crate) fn sound_bps(channels: u32) -> u32 {
    match channels {
        1 => 96_000,
        2 => 160_000,
        _ => 64_000 * channels,
    }
}

/// A line for each of `entries`, for all packets or frames.
pub(super) fn list(input: Input, entries: &str) -> Arguments {
    let mut arguments = Arguments::default();
    arguments.add(format!("-v error -of default=noprint_wrappers=1 -show_entries {entries}")).input(input);
    arguments
}

pub(super) fn probe(input: Input) -> Arguments {
    show(input, ENTRIES)
}

pub(super) fn show(input: Input, entries: &str) -> Arguments {
    let mut arguments = Arguments::default();
    arguments.add(format!("-v error -of json=compact=1 -show_entries {entries}")).input(input);
    arguments
}

/// The title's own tracks. Each one's handler is named with its number in `plan`, since ffmpeg leaves
/// out a track that turns out to be empty.
pub(super) fn title(input: Input, plan: &Plan, name: &str) -> Arguments {
    let mut arguments = Arguments::ffmpeg(input, "-noautorotate");
    for (number, &(stream, action)) in plan.tracks.iter().enumerate() {
        arguments.encode(number, stream, action, "", EVERY_TWO_SECONDS);
        if action == Action::Copy && stream.width > 0 && !input.demuxer.times_every_frame() {
            // Such a picture is copied only if its frames are shown in the order in which they are decoded.
            arguments.add(format!("-bsf:{number} setts=ts=DTS"));
        }
        let disposition = if stream.is("default") { "default" } else { "0" };
        arguments
            .add(format!("-disposition:{number} {disposition} -metadata:s:{number} handler_name={number}"));
    }
    // FLAC and Dolby Vision are written only with `-strict`. The usual timescale rounds starts to 1 ms.
    arguments.add("-strict experimental -movie_timescale 90000").mp4(input, name);
    arguments
}

/// Renditions of every stored sample of `track`, on the track's own clock, from an unedited `input`.
pub(super) fn renditions(
    input: Input,
    stream: &Stream,
    track: &SourceTrack,
    outputs: &[(Step, String)],
) -> Arguments {
    let timescale = track.format.timescale.get();
    let first = track.samples.first().map_or(0, |sample| sample.composition_offset);
    let shift = i64::from(first).saturating_sub(stream.start_pts.unwrap_or(0));
    let filter = if track.format.picture.is_some() { "setpts" } else { "asetpts" };
    let retime = format!("{filter}=PTS+round({shift}/{timescale}/TB),");
    // Where every frame is a keyframe, any choice lines up, and making them all so would waste the bits.
    let keyframes =
        if track.samples.iter().all(|sample| sample.keyframe) { EVERY_TWO_SECONDS } else { "source" };

    let mut arguments = Arguments::ffmpeg(input, "-noautorotate -copyts");
    for (step, name) in outputs {
        arguments.encode(0, stream, step.action, &retime, keyframes);
        arguments.add(format!("-video_track_timescale {timescale} -movie_timescale {timescale}"));
        arguments.mp4(input, name);
    }
    arguments
}

/// A WebVTT file for each stream, on the input's clock.
pub(super) fn subtitles(input: Input, outputs: &[(&Stream, String)]) -> Arguments {
    let mut arguments = Arguments::ffmpeg(input, "-copyts");
    for (stream, name) in outputs {
        let codec = if stream.codec_name == "webvtt" { "copy" } else { "webvtt" };
        arguments.add(format!("-map 0:{} -c {codec} -f webvtt {name}", stream.index));
    }
    arguments
}

/// A poster from cover art.
pub(super) fn cover(input: Input, stream: &Stream, size: ImageSize, name: &str) -> Arguments {
    let mut arguments = Arguments::ffmpeg(input, "");
    arguments.add(format!("-vf {} -frames:v 1", filters::still(stream, size, false)));
    arguments.jpeg(&format!("0:{}", stream.index), 3, name);
    arguments
}

/// A poster from the first frame, and then a tile for each second. `names[1]` is a pattern.
pub(super) fn thumbnails(
    input: Input,
    stream: &Stream,
    tone_map: bool,
    poster: ImageSize,
    sprite: &Sprite,
    names: [&str; 2],
) -> Arguments {
    let Sprite { tile, tile_count, columns, rows, .. } = *sprite;
    let [poster, tile] = [poster, tile].map(|size| filters::still(stream, size, tone_map));
    // A change of picture size must not restart the filters, which would begin a new sheet.
    let mut arguments = Arguments::ffmpeg(input, "-copyts -reinit_filter 0");
    arguments.add(format!(
        "-filter_complex [0:v]split[a][b];[a]trim=end_frame=1,{poster}[poster];\
         [b]{tile},fps=1:start_time=1,tpad=stop_mode=clone:stop={tile_count},\
         trim=end_frame={tile_count},tile={columns}x{rows}[sheets]"
    ));
    arguments.jpeg("[poster]", 3, names[0]);
    arguments.jpeg("[sheets]", 5, names[1]);
    arguments
}
