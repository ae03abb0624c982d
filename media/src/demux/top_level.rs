//! Recognises a file by its first bytes, and finds its `moov` box.

use super::source::{Place, Source};
use crate::error::{Error, damaged};
use crate::limits::{BOXES_MAX, HEAD_BYTES_MAX};

/// The longest box header, and enough to name the commonest other formats.
const HEADER_BYTES: usize = 16;

/// What comes first in a file.
pub(super) enum Opening {
    NeedBytes(usize),
    NeedsWholeFile,
    Moov(Place),
}

/// Finds the `moov` box of a whole file, passing over media without reading it.
pub(super) fn find_moov(source: &mut Source) -> Result<Place, Error> {
    let size_bytes = source.size_bytes();
    if size_bytes == 0 {
        return Err(Error::Empty);
    }
    recognise(source.bytes(0, size_bytes.min(HEADER_BYTES as u64) as usize)?)?;
    let (mut position, mut has_items) = (0, false);
    for _ in 0..BOXES_MAX {
        let Some(place) = source.header(position, size_bytes)? else {
            return Err(if has_items {
                Error::Unsupported("the file is a still image; upload video or audio".into())
            } else {
                Error::Truncated("it ends with no index, as an interrupted recording does".into())
            });
        };
        check_within(place, size_bytes)?;
        match &place.kind {
            b"moov" => return Ok(place),
            b"moof" => return Err(damaged("it is a stream's segment without the initialisation segment")),
            b"meta" => has_items = true,
            _ => {}
        }
        position = place.end;
    }
    Err(too_many_boxes())
}

/// Finds a `moov` box that comes before any media.
pub(super) fn inspect_opening(mut head: &[u8]) -> Result<Opening, Error> {
    /// With more boxes than this in front, asking for each in turn would take quadratic time.
    const LEADING_BOXES_MAX: usize = 64;

    if head.len() < HEADER_BYTES {
        return Ok(Opening::NeedBytes(HEADER_BYTES));
    }
    recognise(head)?;
    let known_bytes = head.len() as u64;
    let mut source = Source::new(&mut head);
    let mut position = 0;
    for _ in 0..LEADING_BOXES_MAX {
        // The file's end is unknown, so a box that runs to it comes out as too large to wait for.
        let Some(place) = source.header(position, u64::MAX)? else { break };
        let wanted =
            if &place.kind == b"moov" { place.end } else { place.end.saturating_add(HEADER_BYTES as u64) };
        match &place.kind {
            b"mdat" | b"moof" => break,
            _ if wanted > HEAD_BYTES_MAX as u64 => break,
            _ if wanted > known_bytes => return Ok(Opening::NeedBytes(wanted as usize)),
            b"moov" => return Ok(Opening::Moov(place)),
            _ => position = place.end,
        }
    }
    Ok(Opening::NeedsWholeFile)
}

/// Refuses a top-level box that runs past the end of the file.
pub(super) fn check_within(place: Place, size_bytes: u64) -> Result<(), Error> {
    if place.end > size_bytes {
        return Err(Error::Truncated(format!(
            "it has {size_bytes} bytes, and should have at least {}",
            place.end
        )));
    }
    Ok(())
}

pub(super) fn too_many_boxes() -> Error {
    Error::TooLarge(format!("it has over {BOXES_MAX} boxes in a row that describe no media"))
}

/// Old QuickTime files have no `ftyp`, so any box that can stand first will do.
fn recognise(first: &[u8]) -> Result<(), Error> {
    const FIRST_BOXES: [&[u8]; 10] =
        [b"ftyp", b"moov", b"mdat", b"free", b"skip", b"wide", b"pnot", b"styp", b"sidx", b"moof"];
    if first.get(4..8).is_some_and(|kind| FIRST_BOXES.contains(&kind)) {
        return Ok(());
    }
    let format = match first {
        [0x1a, 0x45, 0xdf, 0xa3, ..] => "Matroska or WebM",
        [b'R', b'I', b'F', b'F', _, _, _, _, b'A', b'V', b'I', ..] => "AVI",
        [b'R', b'I', b'F', b'F', _, _, _, _, b'W', b'A', b'V', ..] => "WAV",
        [b'F', b'L', b'V', 1, ..] => "FLV",
        [b'O', b'g', b'g', b'S', ..] => "Ogg",
        [b'f', b'L', b'a', b'C', ..] => "FLAC",
        [b'I', b'D', b'3', ..] | [0xff, 0xfb | 0xf3, ..] => "MP3",
        [0x47, 0x40, ..] => "MPEG-TS",
        _ => return Err(Error::NotMp4("it does not start as one does".into())),
    };
    Err(Error::NotMp4(format!("it looks like {format}")))
}
