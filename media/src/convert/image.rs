//! Checks that bytes are a whole JPEG or PNG, by its structure and without decoding it. Pure.

use crate::Error;

/// The longest side that every browser shows.
const SIDE_MAX: u32 = 16_384;

/// How an image is coded.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ImageFormat {
    /// JPEG.
    Jpeg,
    /// PNG.
    Png,
}

/// The size of an image as it is stored, in pixels.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ImageSize {
    /// Across.
    pub width: u32,
    /// Down.
    pub height: u32,
}

impl ImageFormat {
    /// Its media type.
    pub fn content_type(self) -> &'static str {
        match self {
            Self::Jpeg => "image/jpeg",
            Self::Png => "image/png",
        }
    }
}

/// What kind of image `bytes` are, if they are a whole one. Phones put more after the end, so that may be.
pub fn check_image(bytes: &[u8]) -> Result<(ImageFormat, ImageSize), Error> {
    let (format, size) = if let Some(segments) = bytes.strip_prefix(b"\xff\xd8") {
        (ImageFormat::Jpeg, jpeg_size(segments))
    } else if let Some(chunks) = bytes.strip_prefix(b"\x89PNG\r\n\x1a\n") {
        (ImageFormat::Png, png_size(chunks))
    } else {
        return Err(Error::Unsupported("the image is neither JPEG nor PNG; save it as one of those".into()));
    };
    let size = size.ok_or_else(|| Error::Truncated("the image breaks off or lacks a part".into()))?;
    if ![size.width, size.height].iter().all(|side| (1..=SIDE_MAX).contains(side)) {
        let ImageSize { width, height } = size;
        return Err(Error::Unsupported(format!(
            "the image is {width}x{height}; resize it so that each side is from 1 to {SIDE_MAX}"
        )));
    }
    Ok((format, size))
}

/// ITU-T T.81, B.2: a frame header, at least one scan, and the end marker.
fn jpeg_size(mut rest: &[u8]) -> Option<ImageSize> {
    let (mut size, mut scanned) = (None, false);
    loop {
        // This passes over coded data too, in which 0xff is followed by zero or a restart marker.
        let is_marker = |pair: &[u8]| pair[0] == 0xff && !matches!(pair[1], 0 | 1 | 0xd0..=0xd7 | 0xff);
        let at = rest.windows(2).position(is_marker)?;
        let marker = rest[at + 1];
        if marker == 0xd9 {
            return size.filter(|_| scanned);
        }
        let segment;
        rest = &rest[at + 2..];
        (segment, rest) = rest.split_at_checked(u16::from_be_bytes(*rest.first_chunk()?).into())?;
        let field = |at: usize| Some(u16::from_be_bytes(*segment.get(at..)?.first_chunk()?).into());
        match marker {
            // Baseline, extended and progressive: the kinds that browsers decode.
            0xc0..=0xc2 => size = Some(ImageSize { width: field(5)?, height: field(3)? }),
            0xda => scanned = size.is_some(),
            _ => {}
        }
    }
}

/// ISO/IEC 15948, 5.6: the header first, some data, and the end chunk.
fn png_size(mut rest: &[u8]) -> Option<ImageSize> {
    let word = |bytes: &[u8], at: usize| Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?));
    let size = ImageSize { width: word(rest, 8)?, height: word(rest, 12)? };
    let (has_header, mut has_data) = (rest.starts_with(b"\0\0\0\x0dIHDR"), false);
    loop {
        let chunk;
        (chunk, rest) = rest.split_at_checked((word(rest, 0)? as usize).checked_add(12)?)?;
        match &chunk[4..8] {
            b"IEND" => return (has_header && has_data).then_some(size),
            b"IDAT" => has_data = true,
            _ => {}
        }
    }
}
