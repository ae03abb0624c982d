//! What a strand holds, as far as anyone but a decoder needs to know.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::Timescale;

/// The kind of a strand or track.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Medium {
    /// Moving pictures.
    Video,
    /// Sound.
    Audio,
    /// Subtitles and chapters.
    Text,
    /// Still pictures: each sample is a whole JPEG or PNG file.
    Image,
}

impl Medium {
    /// Whether it is video or audio, which give a rope its length.
    pub fn is_continuous(self) -> bool {
        matches!(self, Self::Video | Self::Audio)
    }
}

impl fmt::Display for Medium {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Video => "video",
            Self::Audio => "audio",
            Self::Text => "text",
            Self::Image => "image",
        })
    }
}

/// The coding of a strand.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Format {
    /// What kind of thing it holds.
    pub medium: Medium,
    /// The codec as RFC 6381 names it, such as `avc1.64001f`.
    pub codec: String,
    /// The unit of the strand's times.
    pub timescale: Timescale,
    /// Present for video and images.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub picture: Option<Picture>,
    /// Present for audio.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sound: Option<Sound>,
    /// What else all samples of a track must share, where it is unusual: the size of NAL lengths if that
    /// is not 4 bytes, FLAC's bit depth if that is not 16, or 1 for AAC in no standard layout. Otherwise zero.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub packing: u8,
}

fn is_zero(value: &u8) -> bool {
    *value == 0
}

/// The size and orientation of video.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Picture {
    /// Coded width in pixels.
    pub width: u32,
    /// Coded height in pixels.
    pub height: u32,
    /// Displayed width and height before the matrix, in 16.16 fixed point.
    pub display_size: [u32; 2],
    /// The display transformation (ISO/IEC 14496-12, 6.2.2), kept whole because it may also mirror.
    pub matrix: [i32; 9],
}

impl Picture {
    /// The matrix that changes nothing.
    pub const UPRIGHT: [i32; 9] = [0x1_0000, 0, 0, 0, 0x1_0000, 0, 0, 0, 0x4000_0000];

    /// How far a player turns the picture clockwise, from 0 to 359.
    pub fn rotation_degrees(&self) -> u32 {
        let angle = f64::from(self.matrix[1]).atan2(self.matrix[0].into());
        (angle.to_degrees().round() as i32).rem_euclid(360) as u32
    }
}

/// The shape of audio.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sound {
    /// Samples a second, per channel.
    pub sample_rate_hz: u32,
    /// How many channels.
    pub channels: u16,
}
