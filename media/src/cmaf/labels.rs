//! What playlists and manifests say about a track, in forms that are safe to put there.

use isolang::Language;
use ropewalk_rope::{Track, TrackId};

use super::Stream;
use crate::boxes::find;

/// The longest name that a menu gets.
const NAME_CHARACTERS_MAX: usize = 200;

/// The ISO 639-2 codes for libraries, which Matroska uses, where they differ from the usual ones.
const BIBLIOGRAPHIC: &str = "alb:sq arm:hy baq:eu bur:my chi:zh cze:cs dut:nl fre:fr geo:ka ger:de gre:el \
    ice:is mac:mk mao:mi may:ms per:fa rum:ro slo:sk tib:bo wel:cy";

/// A track in a player's menu.
#[derive(Debug, Clone)]
pub(super) struct Label {
    pub track: TrackId,
    /// One line, never empty.
    pub name: String,
    /// An RFC 5646 tag: letters, digits and hyphens.
    pub language: Option<String>,
    pub default: bool,
}

impl Label {
    pub fn of(track: &Track) -> Self {
        let language = track.language.as_deref().and_then(language_tag);
        let printable = |letter: &char| !letter.is_control() && !matches!(letter, '\u{fffe}' | '\u{ffff}');
        let words: Vec<_> = track.name.as_deref().unwrap_or_default().split_whitespace().collect();
        let given: String = words.join(" ").chars().filter(printable).take(NAME_CHARACTERS_MAX).collect();
        let name = match &language {
            _ if !given.is_empty() => given,
            Some(tag) => known_language(tag).map_or(&**tag, |language| language.to_name()).to_owned(),
            None => format!("Track {}", track.id.0),
        };
        Self { track: track.id, name, language, default: track.default }
    }

    pub fn heap_bytes(&self) -> usize {
        self.name.capacity() + self.language.as_ref().map_or(0, String::capacity)
    }
}

/// Players match languages by their shortest code (RFC 5646, 2.2.1).
fn language_tag(code: &str) -> Option<String> {
    let mut parts: Vec<_> = code.split(['-', '_']).collect();
    let is_subtag =
        |part: &&str| (1..=8).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_alphanumeric());
    let primary = parts[0].to_ascii_lowercase();
    let bibliographic =
        BIBLIOGRAPHIC.split(' ').find_map(|pair| pair.strip_prefix(&primary)?.strip_prefix(':'));
    parts[0] = bibliographic.or_else(|| known_language(&primary)?.to_639_1()).unwrap_or(&primary);
    (primary != "und" && parts.iter().all(is_subtag)).then(|| parts.join("-"))
}

fn known_language(code: &str) -> Option<Language> {
    Language::from_639_1(code).or_else(|| Language::from_639_3(code))
}

/// Transfer characteristics (ITU-T H.273) that mean high dynamic range.
pub(super) const PQ: u16 = 16;
pub(super) const HLG: u16 = 18;

impl Stream {
    /// [`PQ`] or [`HLG`], if the sample entry says so.
    pub(super) fn high_dynamic_range(&self) -> Option<u16> {
        /// A box header and the fields of a visual sample entry.
        const FIXED_BYTES: usize = 8 + 78;
        let boxes = self.lane.sample_entries().first()?.get(FIXED_BYTES..)?;
        let transfer = match (find(boxes, b"colr").map(|colr| colr.rest()), find(boxes, b"vpcC")) {
            _ if self.format().codec.starts_with("dvh") => PQ,
            (Some([b'n', b'c', b'l', _, _, _, high, low, ..]), _) => u16::from_be_bytes([*high, *low]),
            (_, Some(record)) => (*record.rest().get(8)?).into(),
            _ => return None,
        };
        matches!(transfer, PQ | HLG).then_some(transfer)
    }

    pub(super) fn is_mp3(&self) -> bool {
        crate::silence::is_mp3(self.format())
    }

    /// The usual number of frames in a second, as a fraction in its lowest terms.
    pub(super) fn frame_rate(&self) -> (i64, i64) {
        reduced(self.lane.clock.timescale.get().into(), self.lane.runs[0].placement.sample_duration)
    }
}

pub(super) fn reduced(numerator: i64, denominator: i64) -> (i64, i64) {
    let divisor = crate::mp4::moov::greatest_common_divisor(numerator, denominator).max(1);
    (numerator / divisor, denominator / divisor)
}
