//! Takes thumbnails out of a stored sheet, without ffmpeg. Pure.

use std::fmt::Display;
use std::io::Cursor;
use std::ops::Range;

use jpeg_encoder::{ColorType, Encoder};
use zune_jpeg::JpegDecoder;

use super::{Grid, ImageSize};
use crate::Error;

const PIXEL_BYTES: usize = 3;
const QUALITY: u8 = 85;

/// One sheet of a sprite, decoded. Its places are numbered across, then down.
#[derive(Debug)]
pub struct Sheet {
    rgb: Vec<u8>,
    size: ImageSize,
    tile: ImageSize,
}

impl Sheet {
    /// Decodes a sheet that `grid` divides.
    pub fn decode(jpeg: &[u8], Grid { tile, columns, rows, .. }: &Grid) -> Result<Self, Error> {
        let rgb = JpegDecoder::new(Cursor::new(jpeg)).decode().map_err(bad)?;
        let size = ImageSize {
            width: tile.width.saturating_mul(*columns),
            height: tile.height.saturating_mul(*rows),
        };
        if rgb.len() / PIXEL_BYTES != size.width as usize * size.height as usize {
            return Err(bad("it does not have the size of its grid"));
        }
        Ok(Self { rgb, size, tile: *tile })
    }

    /// The sheet as a JPEG that is black but for the tiles at `places`.
    pub fn only(&self, places: &[u32]) -> Result<Vec<u8>, Error> {
        let mut rgb = vec![0; self.rgb.len()];
        for line in places.iter().flat_map(|&place| self.lines(place)) {
            rgb[line.clone()].copy_from_slice(&self.rgb[line]);
        }
        encode(&rgb, self.size)
    }

    /// The tile at `place` as a JPEG of its own.
    pub fn tile(&self, place: u32) -> Result<Vec<u8>, Error> {
        encode(&Vec::from_iter(self.lines(place).flat_map(|line| &self.rgb[line]).copied()), self.tile)
    }

    /// The bytes of each line of a tile; none for a place past the last.
    fn lines(&self, place: u32) -> impl Iterator<Item = Range<usize>> {
        let [place, width, height, across, down] =
            [place, self.tile.width, self.tile.height, self.size.width, self.size.height]
                .map(|it| it as usize);
        let (x, top) = (place * width % across, place * width / across * height);
        let starts = (top..down.min(top + height)).map(move |y| (y * across + x) * PIXEL_BYTES);
        starts.map(move |start| start..start + width * PIXEL_BYTES)
    }
}

fn encode(rgb: &[u8], ImageSize { width, height }: ImageSize) -> Result<Vec<u8>, Error> {
    let (mut jpeg, side) = (Vec::new(), |side| u16::try_from(side).map_err(bad));
    Encoder::new(&mut jpeg, QUALITY).encode(rgb, side(width)?, side(height)?, ColorType::Rgb).map_err(bad)?;
    Ok(jpeg)
}

fn bad(cause: impl Display) -> Error {
    Error::BadStrand(format!("a sheet of thumbnails is damaged: {cause}"))
}
