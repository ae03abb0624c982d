//! Surgery on boxes, for layouts that ffmpeg does not write. A path takes the first box of each type.

use std::ops::Range;

pub const STBL: &str = "moov/trak/mdia/minf/stbl";

pub fn words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}

pub fn word_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(bytes[at..at + 4].try_into().unwrap())
}

pub fn boxed(kind: &str, body: &[u8]) -> Vec<u8> {
    [&words(&[body.len() as u32 + 8]), kind.as_bytes(), body].concat()
}

/// Where each box of `kind` lies among the boxes in `bytes`.
pub fn places(bytes: &[u8], kind: &str) -> Vec<Range<usize>> {
    let (mut found, mut at) = (Vec::new(), 0);
    while at < bytes.len() {
        let end = at + word_at(bytes, at) as usize;
        if &bytes[at + 4..at + 8] == kind.as_bytes() {
            found.push(at..end);
        }
        at = end;
    }
    found
}

pub fn body<'a>(bytes: &'a [u8], path: &str) -> &'a [u8] {
    path.split('/').fold(bytes, |bytes, kind| &bytes[places(bytes, kind).remove(0)][8..])
}

/// Puts `new`, which is whole boxes, in place of the box at `path`.
pub fn replace(bytes: &[u8], path: &str, new: &[u8]) -> Vec<u8> {
    let (kind, rest) = path.split_once('/').map_or((path, None), |(kind, rest)| (kind, Some(rest)));
    let place = places(bytes, kind).remove(0);
    let new = rest.map_or(new.to_vec(), |rest| boxed(kind, &replace(body(bytes, kind), rest, new)));
    [&bytes[..place.start], &new, &bytes[place.end..]].concat()
}

/// Replaces the first track's table of `kind` with one of these words, after its version and flags.
pub fn with_table(file: &[u8], kind: &str, values: &[u32]) -> Vec<u8> {
    replace(file, &format!("{STBL}/{kind}"), &boxed(kind, &words(&[&[0], values].concat())))
}

/// Gives the first track an edit list of durations and media times.
pub fn with_edits(file: &[u8], edits: &[(u32, i32)]) -> Vec<u8> {
    let rows = edits.iter().flat_map(|&(duration, time)| [duration, time as u32, 0x1_0000]);
    let values: Vec<_> = [0, edits.len() as u32].into_iter().chain(rows).collect();
    replace(file, "moov/trak/edts/elst", &boxed("elst", &words(&values)))
}

/// Where the body of each box of `kind` starts, found by its name alone, at any depth.
pub fn bodies_named(bytes: &[u8], kind: &str) -> Vec<usize> {
    bytes.windows(4).enumerate().filter(|(_, name)| *name == kind.as_bytes()).map(|(at, _)| at + 4).collect()
}
