//! Sample entries: which codec each names, and the form in which it is stored.

mod audio;
pub(crate) mod entry;
pub(crate) mod frame_size;
mod mpeg4;
pub(crate) mod nal;
pub(crate) mod sequence;
mod video;

use ropewalk_rope::{Medium, Sound};

use crate::Error;
use crate::boxes::{Fields, Kind, Writer, children, find, name};
use crate::error::damaged;
use crate::limits::SAMPLE_ENTRIES_MAX;

/// One sample entry, ready to be stored.
pub(crate) struct Entry {
    /// The whole box.
    pub bytes: Vec<u8>,
    /// As RFC 6381 names it.
    pub codec: String,
    pub shape: Shape,
    /// Whether it is AAC whose channels are in none of the first seven configurations.
    has_rare_layout: bool,
}

impl Entry {
    /// See [`Format::packing`](ropewalk_rope::Format::packing).
    pub fn packing(&self) -> u8 {
        /// A box header and the fields of an audio sample entry.
        const SOUND_FIXED_BYTES: usize = 8 + 28;
        let flac_depth = || {
            let mut bits = find(self.bytes.get(SOUND_FIXED_BYTES..)?, b"dfLa")?.bits();
            bits.skip(8 * (4 + 4 + 10) + 20 + 3);
            Some(bits.take(5).ok()? as u8 + 1)
        };
        let unusual = match self.shape {
            Shape::Picture { .. } => nal::Framing::of(&self.bytes)
                .map(|framing| framing.length_bytes as u8)
                .filter(|&size| size != 4),
            Shape::Sound(_) if self.has_rare_layout => Some(1),
            Shape::Sound(_) => flac_depth().filter(|&depth| depth != 16),
            Shape::Text => None,
        };
        unusual.unwrap_or(0)
    }
}

/// What an entry says of its pictures or its sound.
#[derive(Clone, Copy)]
pub(crate) enum Shape {
    Picture { width: u16, height: u16 },
    Sound(Sound),
    Text,
}

/// The first six bytes of every entry are reserved, and the next two pick data reference 1.
const ENTRY_OPENING: [u8; 8] = [0, 0, 0, 0, 0, 0, 0, 1];

/// The entries in the body of a track's `stsd` box: at least one. `track` is its name in messages.
pub(crate) fn read_entries(stsd: &[u8], medium: Medium, track: &str) -> Result<Vec<Entry>, Error> {
    let mut fields = Fields::new(*b"stsd", stsd);
    let (version, _) = fields.version_and_flags()?;
    let count = fields.u32()? as usize;
    let mut entries: Vec<Entry> = Vec::new();
    for (kind, body) in children(fields.rest()).take(count) {
        if entries.len() == SAMPLE_ENTRIES_MAX {
            return Err(Error::TooLarge(format!(
                "{track} has over {SAMPLE_ENTRIES_MAX} codec configurations"
            )));
        }
        if matches!(&kind, b"encv" | b"enca" | b"drms" | b"drmi" | b"aavd") {
            return Err(Error::Encrypted(format!("{track} is stored as `{}`", name(kind))));
        }
        let entry = match medium {
            Medium::Video => video::read(kind, body, track)?,
            Medium::Text => text_entry(kind, body, track)?,
            _ => audio::read(kind, body, version, track)?,
        };
        if entries.first().is_some_and(|first| first.bytes[4..8] != entry.bytes[4..8]) {
            return Err(Error::Unsupported(format!(
                "{track} changes codec part-way; re-encode it in one codec"
            )));
        }
        entries.push(entry);
    }
    if entries.is_empty() {
        return Err(damaged(format!("{track} does not say which codec it is in")));
    }
    Ok(entries)
}

/// Text is stored in another form, so its entry serves only to read it.
fn text_entry(kind: Kind, body: &[u8], track: &str) -> Result<Entry, Error> {
    if !matches!(&kind, b"tx3g" | b"text" | b"wvtt") {
        return Err(Error::Unsupported(format!("{track} is in {}", familiar_name(kind))));
    }
    let mut out = Writer::with_capacity(body.len() + 8);
    out.boxed(&kind, |out| out.put(body));
    Ok(Entry { bytes: out.into_bytes(), codec: name(kind), shape: Shape::Text, has_rare_layout: false })
}

/// Whether the first entry of an `stsd` body is in a format made for single pictures.
pub(crate) fn is_still_image(stsd: &[u8]) -> bool {
    matches!(stsd.get(12..16), Some(b"jpeg" | b"png " | b"gif " | b"tiff" | b"WRLE" | b"mp4v"))
}

/// The configuration box that an entry can't do without.
fn configuration<'a>(boxes: &'a [u8], kind: &Kind, track: &str) -> Result<Fields<'a>, Error> {
    find(boxes, kind)
        .ok_or_else(|| damaged(format!("{track} lacks its codec configuration (`{}`)", name(*kind))))
}

/// The refusal of a codec that can't be copied.
fn unsupported(track: &str, codec: &str, medium: Medium) -> Error {
    let choice = match medium {
        Medium::Video => "H.264, HEVC, AV1 or VP9",
        _ => "AAC, Opus, MP3, FLAC, AC-3 or E-AC-3",
    };
    Error::Unsupported(format!("{track} is in {codec}, which is not supported; convert it to {choice}"))
}

/// A sample entry type as people know it.
fn familiar_name(kind: Kind) -> String {
    let familiar = match &kind {
        b"sowt" | b"twos" | b"lpcm" | b"ipcm" | b"fpcm" | b"in24" | b"in32" | b"fl32" | b"fl64" | b"NONE" => {
            "PCM"
        }
        b"ulaw" | b"alaw" => "G.711 PCM",
        b"raw " | b"2vuy" | b"v210" => "an uncompressed format",
        b"alac" => "Apple Lossless",
        b"samr" | b"sawb" => "AMR",
        b"dtsc" | b"dtsh" | b"dtsl" | b"dtse" => "DTS",
        b"apco" | b"apcs" | b"apcn" | b"apch" | b"ap4h" | b"ap4x" | b"aprn" | b"aprh" => "ProRes",
        b"AVdn" | b"AVdh" => "DNxHD",
        b"jpeg" | b"mjpa" | b"mjpb" => "Motion JPEG",
        b"mp4v" => "MPEG-4 Visual or an older video codec",
        b"s263" | b"h263" => "H.263",
        b"vp08" => "VP8",
        b"vvc1" | b"vvi1" => "VVC",
        _ => "an unknown codec",
    };
    format!("{familiar} (`{}`)", name(kind))
}
