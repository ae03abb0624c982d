//! Which of ffmpeg's encoders makes a format, and with what options.

use ropewalk_rope::{Format, RopeTime};

use crate::Error;
use crate::convert::arguments::sound_bps;

/// Up to this length someone is waiting for a cut, and speed counts for more than size.
const BRIEF: RopeTime = RopeTime(20 * RopeTime::SECOND.0);

/// `deep` means more than eight bits a component.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Encoder {
    H264 { deep: bool },
    Hevc { deep: bool },
    Vp9 { deep: bool },
    Av1 { deep: bool },
    Sound(&'static str),
}

impl Encoder {
    pub fn of(format: &Format) -> Result<Self, Error> {
        let codec = format.codec.to_ascii_lowercase();
        let fields: Vec<_> = codec.split('.').collect();
        Ok(match fields[..] {
            ["avc1" | "avc3", profile] => Self::H264 { deep: profile.starts_with("6e") },
            ["hvc1" | "hev1", profile, ..] => Self::Hevc { deep: profile == "2" },
            ["vp09", _, _, depth, ..] => Self::Vp9 { deep: depth != "08" },
            ["av01", _, _, depth, ..] => Self::Av1 { deep: depth != "08" },
            ["mp4a", "40", "2"] => Self::Sound("aac -aac_coder fast"),
            ["mp4a", "40", "34"] | ["mp4a", "69" | "6b"] | ["mp3"] => Self::Sound("libmp3lame"),
            ["opus"] => Self::Sound("libopus"),
            ["flac"] => Self::Sound("flac"),
            ["ac-3"] => Self::Sound("ac3"),
            ["ec-3"] => Self::Sound("eac3"),
            _ => return Err(Error::Unsupported(format!("ffmpeg cannot encode {}", format.codec))),
        })
    }

    pub fn is_deep(self) -> bool {
        match self {
            Self::H264 { deep } | Self::Hevc { deep } | Self::Vp9 { deep } | Self::Av1 { deep } => deep,
            Self::Sound(_) => false,
        }
    }

    /// Pictures have no keyframes but those that are asked for. `frames` are further options for x264 and x265.
    pub fn options(self, target: &Format, length: RopeTime, frames: &str) -> String {
        const NEVER: u32 = 1 << 30;
        let preset = if length <= BRIEF { "superfast" } else { "veryfast" };
        match self {
            Self::H264 { .. } => {
                // A decoder that plays the rest of the track must be able to play this.
                let profile = match target.codec.get(5..7) {
                    Some("42") => "-profile:v baseline",
                    Some("4d") => "-profile:v main",
                    _ => "",
                };
                format!(
                    "-c:v libx264 -preset {preset} -crf 18 {profile} -forced-idr 1 \
                     -x264-params keyint=infinite:scenecut=0:{frames}"
                )
            }
            Self::Hevc { .. } => format!(
                "-c:v libx265 -preset {preset} -crf 20 -tag:v hvc1 -forced-idr 1 \
                 -x265-params keyint=-1:scenecut=0:open-gop=0:{frames}:info=0:log-level=error:pools=4"
            ),
            Self::Vp9 { .. } => {
                format!("-c:v libvpx-vp9 -deadline realtime -cpu-used 6 -row-mt 1 -crf 20 -b:v 0 -g {NEVER}")
            }
            Self::Av1 { .. } => format!(
                "-c:v libaom-av1 -usage realtime -cpu-used 8 -lag-in-frames 0 -row-mt 1 -crf 20 -b:v 0 -g {NEVER}"
            ),
            Self::Sound(encoder) => {
                let channels = target.sound.map_or(2, |sound| u32::from(sound.channels));
                format!("-c:a {encoder} -b:a {}", sound_bps(channels.min(7)))
            }
        }
    }
}
