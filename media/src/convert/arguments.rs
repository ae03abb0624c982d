//! Turns decisions into command lines. Pure, and no text from the file but a checked language code
//! ever becomes an argument.

use std::ffi::OsString;
use std::path::Path;

use super::ladder::Step;
use super::plan::{Action, CHANNELS_MAX, Encoding, Plan};
use super::probe::{ENTRIES, Stream};
use super::{Container, ImageSize, Sprite};
use crate::demux::SourceTrack;

/// Tracks of every kind in a file.
const STREAMS_MAX: usize = 256;
/// The largest picture that is decoded: twice 8K each way.
const PIXELS_MAX: u64 = 15_360 * 8640;
/// A keyframe every two seconds, however uneven the frames.
const EVERY_TWO_SECONDS: &str = "expr:if(isnan(prev_forced_t),1,gte(t,prev_forced_t+1.999))";
/// To linear light with HDR's reference white (ITU-R BT.2408) at 1, rolling off what is brighter.
const TONE_MAP: &str = "zscale=t=linear:npl=203,format=gbrpf32le,zscale=p=bt709,\
    tonemap=mobius:desat=0:peak=5,zscale=t=bt709:m=bt709:r=tv,format=yuv420p";

/// A command line.
#[derive(Debug, Default)]
pub(crate) struct Arguments(pub Vec<OsString>);

/// A file for ffmpeg to read.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Input<'a> {
    /// Absolute.
    pub path: &'a Path,
    pub container: Container,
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
        this.add("-nostdin -v error -nostats -y -progress pipe:1 -vsync passthrough");
        this.add(format!("-filter_threads {threads} -filter_complex_threads {threads} {options}"));
        this.input(input);
        this
    }

    /// The demuxer is named, so ffmpeg never guesses one that follows references to other files.
    fn input(&mut self, Input { path, container, unedited, threads }: Input) {
        let demuxer = container.demuxer();
        self.add(format!("-protocol_whitelist file -format_whitelist {demuxer} -f {demuxer}"));
        self.add(format!("-max_streams {STREAMS_MAX} -max_pixels {PIXELS_MAX} -threads {threads}"));
        match container {
            Container::Mp4 => self.add(format!("-enable_drefs 0 -ignore_editlist {}", u8::from(unedited))),
            // These have no header, and a track may begin well after the others.
            Container::MpegTs | Container::MpegPs | Container::Flv => {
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
        self.add(format!("-map 0:{}", stream.index));
        let encoding = match action {
            Action::Copy => {
                self.add(format!("-c:{number} copy"));
                if stream.codec_name == "hevc" {
                    // Apple's players take no other tag.
                    self.add(format!("-tag:{number} hvc1"));
                }
                return;
            }
            Action::Aac => {
                let kbit_per_s = match stream.channels {
                    1 => 96,
                    channels @ 3..=CHANNELS_MAX => 64 * channels,
                    _ => 160,
                };
                self.add(format!("-c:{number} aac -b:{number} {kbit_per_s}k -aac_coder:{number} fast"));
                self.add(format!("-filter:{number} {retime}{}", sound_filters(stream)));
                return;
            }
            Action::H264(encoding) => {
                self.add(format!("-c:{number} libx264 -x264-params:{number} keyint=infinite:scenecut=0"));
                encoding
            }
            Action::Hevc(encoding) => {
                self.add(format!("-c:{number} libx265 -tag:{number} hvc1 -x265-params:{number}"));
                self.add("keyint=-1:scenecut=0:open-gop=0:log-level=error:pools=4");
                encoding
            }
        };
        let pixels = if matches!(action, Action::Hevc(_)) { "yuv420p10le" } else { "yuv420p" };
        let (seconds, per) = stream.time_base();
        self.add(format!("-filter:{number} {retime}{},format={pixels}", picture_filters(stream, encoding)));
        self.add(format!("-preset:{number} veryfast -enc_time_base:{number} {seconds}:{per}"));
        self.add(format!("-force_key_frames:{number} {keyframes} -forced-idr:{number} 1"));
        self.add(match encoding.bitrate_bps_max {
            Some(rate) => format!("-crf:{number} 23 -maxrate:{number} {rate} -bufsize:{number} {}", 2 * rate),
            None => format!("-crf:{number} 20"),
        });
    }

    /// Ends an MP4, with no tag of the source's: they include the place of recording.
    pub(crate) fn mp4(&mut self, input: Input, name: &str) {
        self.add(format!("-threads {} -max_muxing_queue_size 65536", input.threads));
        self.add(format!("-map_metadata -1 -map_chapters -1 -write_tmcd 0 -f mp4 {name}"));
    }

    fn jpeg(&mut self, source: &str, quality: u8, name: &str) {
        self.add(format!(
            "-map {source} -map_metadata -1 -c:v mjpeg -q:v {quality} -threads 1 -f image2 {name}"
        ));
    }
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
        if action == Action::Copy && stream.width > 0 && !input.container.times_every_frame() {
            // Such a picture is copied only if its frames are shown in the order in which they are decoded.
            arguments.add(format!("-bsf:{number} setts=ts=DTS"));
        }
        let disposition = if stream.is("default") { "default" } else { "0" };
        arguments
            .add(format!("-disposition:{number} {disposition} -metadata:s:{number} handler_name={number}"));
        if let Some(language) = stream.tags.language() {
            arguments.add(format!("-metadata:s:{number} language={language}"));
        }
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
    arguments.add(format!("-vf {} -frames:v 1", still_filters(stream, size, false)));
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
    let [poster, tile] = [poster, tile].map(|size| still_filters(stream, size, tone_map));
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

/// Gaps in the sound become silence, so that what follows them stays in its place.
fn sound_filters(stream: &Stream) -> String {
    let rate_hz = match stream.sample_rate_hz() {
        rate @ (16_000 | 22_050 | 24_000 | 32_000 | 44_100) => rate,
        _ => 48_000,
    };
    let first_two = if stream.channels > CHANNELS_MAX { "pan=stereo|c0=c0|c1=c1," } else { "" };
    // Any other layout needs a description that browsers don't read.
    let layouts = "mono|stereo|3.0|4.0|5.0|5.1|7.1";
    format!("{first_two}aresample={rate_hz}:async=1:min_hard_comp=0.02,aformat=channel_layouts={layouts}")
}

/// Scaling keeps the displayed shape, by way of the pixel aspect.
fn picture_filters(stream: &Stream, Encoding { width, height, tone_map, .. }: Encoding) -> String {
    let scale = format!("{}scale={width}:{height}", deinterlace(stream));
    let is_rgb = ["rgb", "bgr", "gbr", "pal8"].iter().any(|part| stream.pix_fmt.contains(part));
    if tone_map {
        format!("{scale},{}", tone_map_filters(stream))
    } else if is_rgb {
        format!("{scale}:out_range=tv:out_color_matrix=bt709,format=yuv420p,setparams=colorspace=bt709")
    } else {
        format!("{scale}:out_range=tv")
    }
}

/// JPEG has square pixels, the full range and the matrix of BT.601.
fn still_filters(stream: &Stream, ImageSize { width, height }: ImageSize, tone_map: bool) -> String {
    let size = format!("scale={width}:{height}");
    let mapped = if tone_map { format!("{size},{},", tone_map_filters(stream)) } else { String::new() };
    format!("{mapped}{size}:out_range=pc:out_color_matrix=bt601,format=yuvj420p,setsar=1")
}

/// `zscale` fails on a frame whose colours are only partly described.
pub(crate) fn tone_map_filters(stream: &Stream) -> String {
    let transfer = if stream.color_transfer == "smpte2084" { "smpte2084" } else { "arib-std-b67" };
    let primaries = if stream.color_primaries.is_empty() { ":color_primaries=bt2020" } else { "" };
    let matrix = if stream.color_space.is_empty() { ":colorspace=bt2020nc" } else { "" };
    format!("setparams=color_trc={transfer}{primaries}{matrix},{TONE_MAP}")
}

/// One frame out for each frame in. These three codecs mark each frame, whatever the container says.
fn deinterlace(stream: &Stream) -> &'static str {
    match (stream.codec_name.as_str(), stream.is_interlaced()) {
        ("mpeg2video" | "dvvideo", _) | ("h264", true) => "bwdif=mode=send_frame:deint=interlaced,",
        (_, true) => "bwdif=mode=send_frame,",
        _ => "",
    }
}
