//! Whether two strands can play in one track.

use crate::{Format, Medium, Picture};

/// Shapes that differ by less than this factor look the same. Small renditions are rounded by nearly as much.
const SHAPE_RATIO_MAX: f64 = 1.03;

/// Whether a piece in the format `piece` can join a track in the format `track` with no conversion.
///
/// Time bases never matter. Pictures may differ in size, and H.264 and HEVC in any parameter, since those
/// travel with the keyframes. The codec, the shape, the rotation and all that describes sound must be the same.
pub fn fits(track: &Format, piece: &Format) -> bool {
    // The last row moves a turned picture back into view, so it follows from the size.
    let turn = |format: &Format| format.picture.map(|picture| [0, 1, 3, 4].map(|at| picture.matrix[at]));
    let is_alike = family(&track.codec) == family(&piece.codec)
        && (track.packing, track.sound, turn(track)) == (piece.packing, piece.sound, turn(piece))
        && track.picture.zip(piece.picture).is_none_or(|(track, piece)| has_same_shape(&track, &piece));
    track.medium == piece.medium && (is_alike || matches!(track.medium, Medium::Text | Medium::Image))
}

/// Players keep a track's first frame and pixel aspect, and would squeeze a picture that has others.
fn has_same_shape(first: &Picture, second: &Picture) -> bool {
    let ratio = |[across, down]: [u32; 2]| f64::from(across.max(1)) / f64::from(down.max(1));
    let shapes = |picture: &Picture| [ratio(picture.display_size), ratio([picture.width, picture.height])];
    shapes(first).into_iter().zip(shapes(second)).all(|(a, b)| a.max(b) / a.min(b) < SHAPE_RATIO_MAX)
}

pub(super) fn is_h264(format: &Format) -> bool {
    format.codec.starts_with("avc")
}

/// The parts of a codec string that can't change within a track.
fn family(codec: &str) -> [&str; 3] {
    let part = |number| codec.split('.').nth(number).unwrap_or_default();
    match part(0) {
        // Browsers decode no profile beyond High, so a track that plays in them must not take one in.
        "avc1" | "avc3" => ["avc", if part(1).get(..2) > Some("64") { "professional" } else { "" }, ""],
        "hvc1" | "hev1" => ["hevc", "", ""],
        "dvh1" | "dvhe" => ["dolby vision", part(1), ""],
        // The profile and the bit depth.
        kind @ ("vp09" | "av01") => [kind, part(1), part(3)],
        _ => [codec, "", ""],
    }
}
