//! The full language tags of a Matroska file's tracks (RFC 9559, 5.1.4.1.20), which ffmpeg does not read.

use ropewalk_rope::language;

use crate::ReadAt;

const SEGMENT: u64 = 0x1853_8067;
const TRACKS: u64 = 0x1654_ae6b;
const TRACK_ENTRY: u64 = 0xae;
const TRACK_TYPE: u64 = 0x83;
const LANGUAGE_TAG: u64 = 0x22_b59d;
/// Video, audio, subtitles and metadata: the tracks that ffmpeg makes streams of.
const LISTED_TYPES: [u8; 4] = [1, 2, 0x11, 0x21];
/// An editor may have moved the tracks behind all clusters.
const ELEMENTS_MAX: usize = 200_000;
const TRACKS_BYTES_MAX: u64 = 4 << 20;

/// One for each track that ffmpeg lists, or none if the tracks can't be found.
pub fn language_tags(file: &mut impl ReadAt) -> Vec<Option<String>> {
    let tracks = read_tracks(file).unwrap_or_default();
    let field = |entry, wanted| elements(entry).find(|it| it.0 == wanted).map(|it| it.1);
    let is_listed =
        |entry| field(entry, TRACK_TYPE).and_then(<[u8]>::last).is_some_and(|it| LISTED_TYPES.contains(it));
    let entries = elements(&tracks).filter(|&(id, entry)| id == TRACK_ENTRY && is_listed(entry));
    let tag =
        |entry| language::checked(str::from_utf8(field(entry, LANGUAGE_TAG)?).ok()?.trim_end_matches('\0'));
    entries.map(|(_, entry)| tag(entry)).collect()
}

fn read_tracks(file: &mut impl ReadAt) -> Option<Vec<u8>> {
    let mut position = 0;
    for _ in 0..ELEMENTS_MAX {
        let mut opening = vec![0; file.size_bytes().checked_sub(position)?.min(16) as usize];
        file.read_exact_at(&mut opening, position).ok()?;
        let (id, size_bytes, rest) = header(&opening)?;
        position += (opening.len() - rest.len()) as u64;
        match id {
            SEGMENT => {}
            TRACKS if size_bytes <= TRACKS_BYTES_MAX.min(file.size_bytes() - position) => {
                let mut body = vec![0; size_bytes as usize];
                return file.read_exact_at(&mut body, position).ok().map(|()| body);
            }
            _ => position = position.checked_add(size_bytes)?,
        }
    }
    None
}

/// The ids and bodies of the elements in `bytes`, up to the first thing that is not one.
fn elements(mut bytes: &[u8]) -> impl Iterator<Item = (u64, &[u8])> {
    std::iter::from_fn(move || {
        let (id, size_bytes, rest) = header(bytes)?;
        let body;
        (body, bytes) = rest.split_at_checked(size_bytes.try_into().ok()?)?;
        Some((id, body))
    })
}

/// An element's id and size, and what follows them (RFC 8794, 4).
fn header(bytes: &[u8]) -> Option<(u64, u64, &[u8])> {
    fn number(bytes: &[u8]) -> Option<(u64, usize, &[u8])> {
        let length = bytes.first().filter(|&&first| first != 0)?.leading_zeros() as usize + 1;
        let (own, rest) = bytes.split_at_checked(length)?;
        Some((own.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte)), length, rest))
    }
    let (id, _, rest) = number(bytes)?;
    let (marked, length, rest) = number(rest)?;
    Some((id, marked ^ 1 << (7 * length), rest))
}
