//! ffmpeg's arguments for a live stream on its way through a pipe, which must be converted to be recorded. Pure.

use serde::Deserialize;

use super::arguments::{EVERY_TWO_SECONDS, aac_options, sound_bps};
use super::filters;
use super::plan::{Encoding, Mix};
use super::probe::{Probe, Stream};
pub use super::version::{check as check_version, named as named_version};
use crate::live::TRACKS_MAX;

/// It reads only its pipe, whatever the stream refers to.
const READING: &str = "-v error -protocol_whitelist pipe -analyzeduration 1M";

/// What ffprobe found in the stream.
#[derive(Deserialize)]
pub struct Found(Probe);

/// The arguments with which ffprobe prints a [`Found`].
pub fn probe_arguments() -> String {
    let entries = "stream=index,codec_type,codec_name,width,height,sample_aspect_ratio,pix_fmt,field_order,\
        sample_rate,channels:stream_disposition=attached_pic";
    format!("{READING} -show_entries {entries} -of json pipe:0")
}

impl Found {
    /// The arguments that make MPEG-TS of the first picture and the soundtracks, each copied if browsers play it.
    /// `None` if there is neither.
    pub fn arguments(&self, bitrate_bps: u64) -> Option<String> {
        let of = |kind: &'static str| self.0.streams.iter().filter(move |stream| stream.codec_type == kind);
        let kept: Vec<_> = of("video").take(1).chain(of("audio")).take(TRACKS_MAX).collect();
        let mix = |stream: &Stream| {
            if matches!(stream.channels, 1 | 2 | 6) { Mix::Same } else { Mix::at_most(stream.channels) }
        };
        let audio_bps: u64 = of("audio").map(|it| u64::from(sound_bps(mix(it).channels(it)))).sum();
        // The rest of the rate is for the container and for bursts.
        let video_bps = (bitrate_bps / 5 * 4).saturating_sub(audio_bps).max(bitrate_bps / 4);
        let options = kept.iter().enumerate().map(|(number, &stream)| {
            let codec = match (stream.codec_type.as_str(), stream.codec_name.as_str()) {
                (_, "h264" | "hevc" | "aac" | "mp3") => "copy".into(),
                ("video", _) => format!(
                    "libx264 -preset veryfast -tune zerolatency -maxrate {video_bps} -bufsize {video_bps} \
                     -fps_mode vfr -force_key_frames {EVERY_TWO_SECONDS} -filter:{number} {}",
                    live_picture(stream)
                ),
                _ => format!(
                    "aac {} -filter:{number} {}",
                    aac_options(number, mix(stream).channels(stream)),
                    filters::sound(stream, mix(stream))
                ),
            };
            format!("-map 0:{} -c:{number} {codec} ", stream.index)
        });
        let options: String = options.collect();
        (!kept.is_empty()).then(|| format!("{READING} -i pipe:0 {options}-f mpegts pipe:1"))
    }
}

fn live_picture(stream: &Stream) -> String {
    if stream.width == 0 || stream.height == 0 {
        // No keyframe came in time to tell its size.
        return "bwdif=mode=send_frame:deint=interlaced,scale=trunc(iw/2)*2:trunc(ih/2)*2,format=yuv420p"
            .into();
    }
    filters::picture(stream, Encoding::of(stream, u32::MAX, false), "yuv420p")
}
