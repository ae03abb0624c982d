//! What playlists and manifests say about a track, in forms that are safe to put there.

use ropewalk_rope::language::{self, Characteristic};
use ropewalk_rope::{Track, TrackId};

use super::Stream;
use crate::codec::entry;
use crate::codec::nal::Framing;

/// The longest name that a menu gets.
const NAME_CHARACTERS_MAX: usize = 200;

/// A track in a player's menu.
#[derive(Debug, Clone)]
pub(super) struct Label {
    pub track: TrackId,
    /// One line, never empty.
    pub name: String,
    /// An RFC 5646 tag: letters, digits and hyphens.
    pub language: Option<String>,
    pub characteristics: Vec<Characteristic>,
    pub default: bool,
}

impl Label {
    pub fn of(track: &Track) -> Self {
        let language = track.language.as_deref().and_then(language::spoken).and_then(language::shortest);
        let printable = |letter: &char| !letter.is_control() && !matches!(letter, '\u{fffe}' | '\u{ffff}');
        let words: Vec<_> = track.name.as_deref().unwrap_or_default().split_whitespace().collect();
        let given: String = words.join(" ").chars().filter(printable).take(NAME_CHARACTERS_MAX).collect();
        let characteristics = Characteristic::of(track);
        let is_characteristic = characteristics.iter().any(|it| given.eq_ignore_ascii_case(it.name()));
        let name = match given.is_empty() || (is_characteristic && language.is_some()) {
            true => name_of(track.id, language.as_deref(), &characteristics),
            false => given,
        };
        Self { track: track.id, name, language, characteristics, default: track.default }
    }

    pub fn heap_bytes(&self) -> usize {
        self.name.capacity() + self.language.as_ref().map_or(0, String::capacity)
    }
}

/// Such as "Portuguese (BR, Forced)".
fn name_of(track: TrackId, tag: Option<&str>, characteristics: &[Characteristic]) -> String {
    let (name, subtags) = match tag.map(|tag| (tag, language::known(tag))) {
        Some((tag, Some(known))) => (known.to_name().to_owned(), tag.split_once('-').map(|it| it.1)),
        Some((tag, None)) => (tag.to_owned(), None),
        None => (format!("Track {}", track.0), None),
    };
    let details: Vec<_> = subtags.into_iter().chain(characteristics.iter().map(|it| it.name())).collect();
    if details.is_empty() { name } else { format!("{name} ({})", details.join(", ")) }
}

impl Stream {
    /// [`entry::PQ`] or [`entry::HLG`], if the sample entry says so.
    pub(super) fn high_dynamic_range(&self) -> Option<u16> {
        entry::high_dynamic_range(self.lane.sample_entries().first()?)
    }

    /// Its sample entries. Apple plays HEVC only under the names that put the parameter sets there.
    pub(super) fn sample_entries(&self) -> Vec<Vec<u8>> {
        let mut entries = self.lane.sample_entries().to_vec();
        if let Some(kind) = self.kind_for_apple() {
            entries.iter_mut().for_each(|entry| entry[4..8].copy_from_slice(kind.as_bytes()));
        }
        entries
    }

    /// The codec string that goes with [`Self::sample_entries`].
    pub(super) fn codec(&self) -> String {
        let codec = &self.format().codec;
        self.kind_for_apple().map_or_else(|| codec.clone(), |kind| format!("{kind}{}", &codec[4..]))
    }

    fn kind_for_apple(&self) -> Option<&'static str> {
        let kind = match self.format().codec.get(..4)? {
            "hev1" => "hvc1",
            "dvhe" => "dvh1",
            _ => return None,
        };
        let is_complete =
            |entry: &Vec<u8>| Framing::of(entry).is_some_and(|it| it.sequence(&it.parameter_sets).is_some());
        let stays = !self.lane.is_in_band || self.schedule.is_event;
        (stays && self.lane.sample_entries().iter().all(is_complete)).then_some(kind)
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
