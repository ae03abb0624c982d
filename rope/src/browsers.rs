//! Which formats browsers and Apple's players take.

use crate::{Format, Medium, Picture};

/// The longest short side of a rendition. Few devices decode H.264 that is larger.
pub const RENDITION_SIDE_MAX: u32 = 2160;

/// Whether the usual desktop browsers fail on it or show it wrongly, so that it is not served without a rendition.
pub fn needs_rendition(format: &Format) -> bool {
    let parts: Vec<_> = format.codec.split('.').collect();
    let is_hdr = |transfer: Option<&&str>| matches!(transfer, Some(&("16" | "18")));
    match parts[..] {
        ["hvc1" | "hev1" | "dvh1" | "dvhe" | "ac-3" | "ec-3", ..] => true,
        ["mp4a", ..] => is_refused_in_segments(format),
        // Baseline, Main and High are the profiles that are 4:2:0 in eight bits.
        ["avc1" | "avc3", profile] => !matches!(profile.get(..2), Some("42" | "4d" | "64")),
        ["vp09", profile, ..] => !matches!(profile, "00" | "02") || is_hdr(parts.get(6)),
        ["av01", profile, ..] => profile != "0" || is_hdr(parts.get(7)),
        _ => false,
    }
}

/// Sound that Chromium plays in a whole MP4 at most: MP3, and AAC in a rare profile or layout.
pub fn is_refused_in_segments(format: &Format) -> bool {
    format.codec.strip_prefix("mp4a.").is_some_and(|kind| {
        format.packing != 0
            || matches!(kind, "69" | "6B" | "40.34" | "40.1" | "40.3" | "40.4" | "40.23" | "40.39")
    })
}

/// Whether every player takes it: upright H.264, or AAC in mono or stereo.
pub fn is_fallback(format: &Format) -> bool {
    let is_usual = match format.medium {
        Medium::Video => format.codec.starts_with("avc") && is_upright(format),
        _ => {
            matches!(format.codec.as_str(), "mp4a.40.2" | "mp4a.40.5" | "mp4a.40.29")
                && format.sound.is_some_and(|sound| sound.channels <= 2)
        }
    };
    is_usual && !needs_rendition(format)
}

/// Whether it looks right in a player that ignores its matrix, as WebKit does in HLS.
pub fn is_upright(format: &Format) -> bool {
    format.picture.is_none_or(|picture| turn(&picture) == [1, 0, 0, 1])
}

/// The nearest quarter turn or mirroring, as the signs in the matrix's upper left corner.
pub fn turn(picture: &Picture) -> [i32; 4] {
    let [a, b, _, c, d, ..] = picture.matrix;
    let sign = |value: i32| if value < 0 { -1 } else { 1 };
    if a.unsigned_abs() >= b.unsigned_abs() { [sign(a), 0, 0, sign(d)] } else { [0, sign(b), sign(c), 0] }
}

/// The shorter side of a picture, as in "720p". Sound has none.
pub fn short_side(format: &Format) -> Option<u32> {
    format.picture.map(|picture| picture.width.min(picture.height))
}

/// Whether `rendition` is large enough to stand in for `original`, and so is no step of a ladder.
pub fn is_full_size(rendition: &Format, original: &Format) -> bool {
    short_side(rendition) >= short_side(original).map(|side| (side & !1).min(RENDITION_SIDE_MAX))
}
