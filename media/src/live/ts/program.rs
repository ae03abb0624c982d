//! The tables that say which packets carry what (ISO/IEC 13818-1, 2.4.4). Only the first program counts.

use ropewalk_rope::Medium;

use super::{audio, video};
use crate::live::{Error, unplayable};

const ASSOCIATION_PID: u16 = 0;
const ASSOCIATION_TABLE: u8 = 0;
const MAP_TABLE: u8 = 2;
const LANGUAGE_TAG: u8 = 0x0a;
const REGISTRATION_TAG: u8 = 0x05;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Codec {
    Video(video::Family),
    Audio(audio::Family),
}

impl Codec {
    pub fn medium(self) -> Medium {
        match self {
            Self::Video(_) => Medium::Video,
            Self::Audio(_) => Medium::Audio,
        }
    }
}

/// An elementary stream that can be recorded.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Member {
    pub pid: u16,
    pub codec: Codec,
    pub language: Option<String>,
}

/// A program's members, and a sentence for each stream that is left out.
type Program = (Vec<Member>, Vec<String>);

#[derive(Default)]
pub(super) struct Tables {
    /// The program's number, and where its map is.
    program: Option<([u8; 2], u16)>,
    /// The sections that are arriving, of the association table and of the map.
    sections: [Vec<u8>; 2],
}

impl Tables {
    /// Takes the payload of a packet that is no member's, and gives the program if that completes its map.
    pub fn take(&mut self, pid: u16, starts: bool, payload: &[u8]) -> Result<Option<Program>, Error> {
        if pid != ASSOCIATION_PID && self.program.is_none_or(|(_, map_pid)| map_pid != pid) {
            return Ok(None);
        }
        let section = &mut self.sections[usize::from(pid != ASSOCIATION_PID)];
        match payload.split_first() {
            Some((&pointer, rest)) if starts => {
                *section = rest.get(pointer.into()..).unwrap_or_default().to_vec()
            }
            _ if section.is_empty() => return Ok(None),
            _ => section.extend_from_slice(payload),
        }
        let size_bytes = section.get(1..).and_then(twelve_bits).map(|length| 3 + length);
        let Some(size_bytes) = size_bytes.filter(|&size_bytes| size_bytes <= section.len()) else {
            return Ok(None);
        };
        let section = std::mem::take(section);
        let [table, _, _, high, low, version, _, _, ref body @ .., _, _, _, _] = section[..size_bytes] else {
            return Ok(None);
        };
        if version & 1 == 0 || checksum(&section[..size_bytes]) != 0 {
            return Ok(None);
        }
        match (table, self.program) {
            (ASSOCIATION_TABLE, _) => {
                // Number zero is the network's own table.
                let first = body.as_chunks().0.iter().find(|[a, b, _, _]| [*a, *b] != [0, 0]);
                self.program = first.map(|&[a, b, c, d]| ([a, b], u16::from_be_bytes([c & 0x1f, d])));
                Ok(None)
            }
            (MAP_TABLE, Some((number, _))) if number == [high, low] => read_map(body).map(Some),
            _ => Ok(None),
        }
    }
}

fn twelve_bits(bytes: &[u8]) -> Option<usize> {
    Some(usize::from(u16::from_be_bytes(*bytes.first_chunk()?) & 0xfff))
}

/// A field that opens with its length, and what follows it.
fn counted(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    bytes.get(2..)?.split_at_checked(twelve_bits(bytes)?)
}

/// Annex A. Over a section together with its own checksum it is zero.
fn checksum(bytes: &[u8]) -> u32 {
    let step = |sum: u32, _| (sum << 1) ^ ((sum >> 31) * 0x04c1_1db7);
    bytes.iter().fold(!0, |sum, &byte| (0..8).fold(sum ^ u32::from(byte) << 24, step))
}

fn read_map(body: &[u8]) -> Result<Program, Error> {
    let mut rest = body.get(2..).and_then(counted).unwrap_or_default().1;
    let (mut members, mut left_out, mut others) = (Vec::<Member>::new(), Vec::new(), Vec::new());
    while let [kind, high, low, ref more @ ..] = *rest
        && let Some((described, after)) = counted(more)
    {
        rest = after;
        let pid = u16::from_be_bytes([high & 0x1f, low]);
        match identify(kind, described) {
            Ok(codec) => members.push(Member { pid, codec, language: language(described) }),
            Err(other) => {
                let contents = other.map_or("neither video nor audio", |(_, codec)| codec);
                left_out.push(format!("Left out stream {pid}: it holds {contents}."));
                others.extend(other);
            }
        }
    }
    // A further soundtrack may be missed, but not the only one.
    match others.into_iter().find(|(medium, _)| members.iter().all(|kept| kept.codec.medium() != *medium)) {
        Some((medium, codec)) => Err(unplayable(medium, codec)),
        None => Ok((members, left_out)),
    }
}

/// The codec of a stream, or else its medium and name if it is video or audio.
fn identify(kind: u8, described: &[u8]) -> Result<Codec, Option<(Medium, &'static str)>> {
    const PRIVATE: u8 = 0x06;
    let has = |tag| descriptor(described, tag).is_some();
    let registered = descriptor(described, REGISTRATION_TAG).unwrap_or_default();
    Err(Some(match kind {
        0x1b => return Ok(Codec::Video(video::Family::Avc)),
        0x24 => return Ok(Codec::Video(video::Family::Hevc)),
        0x0f => return Ok(Codec::Audio(audio::Family::Aac)),
        0x03 | 0x04 => return Ok(Codec::Audio(audio::Family::Mpeg)),
        0x01 | 0x02 => (Medium::Video, "MPEG-2"),
        0x10 => (Medium::Video, "MPEG-4 Visual"),
        0x33 => (Medium::Video, "VVC"),
        0xea => (Medium::Video, "VC-1"),
        0x11 => (Medium::Audio, "AAC in LATM"),
        0x81 | 0x87 => (Medium::Audio, "AC-3"),
        0x82 => (Medium::Audio, "DTS"),
        PRIVATE if has(0x6a) || has(0x7a) => (Medium::Audio, "AC-3"),
        PRIVATE if registered.starts_with(b"Opus") => (Medium::Audio, "Opus in MPEG-TS"),
        PRIVATE if registered.starts_with(b"BSSD") => (Medium::Audio, "PCM"),
        _ => return Err(None),
    }))
}

fn descriptor(mut described: &[u8], wanted: u8) -> Option<&[u8]> {
    loop {
        let [tag, length, ref rest @ ..] = *described else { return None };
        let body;
        (body, described) = rest.split_at_checked(length.into())?;
        if tag == wanted {
            return Some(body);
        }
    }
}

fn language(described: &[u8]) -> Option<String> {
    let code = descriptor(described, LANGUAGE_TAG)?.get(..3)?;
    (code.iter().all(u8::is_ascii_lowercase) && code != b"und").then(|| String::from_utf8_lossy(code).into())
}
