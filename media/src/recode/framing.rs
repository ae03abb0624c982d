//! Turns and scales one track's pictures so that they look right in another's frame.

use ropewalk_rope::Picture;
use ropewalk_rope::browsers::turn;

use crate::convert::filters::turning;

/// Filters that make `from` look as it did when a player shows it as it does `to`: whole, the same
/// shape and the same way up, with black around it.
pub(super) fn filters(from: &Picture, to: &Picture) -> String {
    // The player will apply the target's matrix, so that is undone here. Its inverse is its transpose.
    let ([a, b, c, d], [e, f, g, h]) = (turn(from), turn(to));
    let [a, b, c, d] = [a * e + b * f, a * g + b * h, c * e + d * f, c * g + d * h];
    let steps = turning([a, b, c, d]);

    let (mut own, frame) = (shape(from), shape(to));
    if a == 0 {
        own.reverse();
    }
    let scale = (frame[0] / own[0]).min(frame[1] / own[1]);
    let even = |pixels: f64| ((pixels / 2.0).round() as u32).max(1) * 2;
    let size = [to.width, to.height].map(f64::from);
    let [width, height] = [0, 1].map(|side| even(own[side] * scale / frame[side] * size[side]));
    let pixel_aspect = frame[0] / size[0] / (frame[1] / size[1]);
    let [frame_width, frame_height] = size.map(even);
    format!(
        "{steps}scale={width}:{height},pad={frame_width}:{frame_height}:(ow-iw)/2:(oh-ih)/2,\
         setsar={pixel_aspect:.6}:max=1000"
    )
}

/// Width and height as displayed, before the matrix.
fn shape(picture: &Picture) -> [f64; 2] {
    match picture.display_size {
        [0, _] | [_, 0] => [picture.width, picture.height].map(|pixels| pixels.max(1).into()),
        size => size.map(|fixed| f64::from(fixed) / 65_536.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ONE: i32 = 0x1_0000;

    fn picture(width: u32, height: u32, [a, b, c, d]: [i32; 4]) -> Picture {
        let matrix = [a, b, 0, c, d, 0, 0, 0, 0x4000_0000];
        Picture { width, height, display_size: [width << 16, height << 16], matrix }
    }

    #[test]
    fn a_portrait_clip_stands_in_the_middle_of_a_landscape_frame_and_the_reverse() {
        let (upright, clockwise) = (picture(160, 90, [ONE, 0, 0, ONE]), picture(160, 90, [0, ONE, -ONE, 0]));
        assert!(
            filters(&clockwise, &upright).starts_with("transpose=cclock_flip,hflip,scale=50:90,pad=160:90:")
        );
        assert!(
            filters(&upright, &clockwise).starts_with("transpose=cclock_flip,vflip,scale=50:90,pad=160:90:")
        );
        assert!(filters(&clockwise, &clockwise).starts_with("scale=160:90,"));
    }

    #[test]
    fn wide_pixels_keep_a_clip_s_shape() {
        let anamorphic =
            Picture { display_size: [1024 << 16, 576 << 16], ..picture(720, 576, [ONE, 0, 0, ONE]) };
        let filters = filters(&picture(640, 480, [ONE, 0, 0, ONE]), &anamorphic);
        assert_eq!(filters, "scale=540:576,pad=720:576:(ow-iw)/2:(oh-ih)/2,setsar=1.422222:max=1000");
    }
}
