//! A track's language tag (RFC 5646), which also holds its characteristics as private-use subtags.
//!
//! So `en-x-forced` is forced English. Every release stores such a tag, and carries it through edits.

use isolang::Language;

use crate::Track;

/// The ISO 639-2 codes for libraries, which Matroska uses, where they differ from the usual ones.
const BIBLIOGRAPHIC: &str = "alb:sq arm:hy baq:eu bur:my chi:zh cze:cs dut:nl fre:fr geo:ka ger:de gre:el \
    ice:is mac:mk mao:mi may:ms per:fa rum:ro slo:sk tib:bo wel:cy";
const TAG_BYTES_MAX: usize = 35;

/// What sets a track apart from another in the same language.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Characteristic {
    /// Subtitles for foreign speech and signs, which are shown even when subtitles are off.
    Forced,
    /// Subtitles that also describe sounds.
    Captions,
    /// A commentary.
    Commentary,
    /// It describes the picture.
    Description,
}

impl Characteristic {
    pub const ALL: [Self; 4] = [Self::Forced, Self::Captions, Self::Commentary, Self::Description];

    /// What a menu calls it.
    pub fn name(self) -> &'static str {
        ["Forced", "SDH", "Commentary", "Audio description"][self as usize]
    }

    /// Its value in the scheme `urn:mpeg:dash:role:2011`, which MP4 files use too.
    pub fn dash_role(self) -> &'static str {
        ["forced-subtitle", "caption", "commentary", "description"][self as usize]
    }

    fn subtag(self) -> &'static str {
        ["forced", "captions", "comment", "describe"][self as usize]
    }

    /// Those in a tag.
    pub fn in_tag(tag: &str) -> Vec<Self> {
        let own = tag.split_once("-x-").map_or("", |it| it.1);
        Self::ALL.into_iter().filter(|it| own.split('-').any(|subtag| subtag == it.subtag())).collect()
    }

    /// Those of a track. A name such as that of `film.en.forced.srt` counts too.
    pub fn of(track: &Track) -> Vec<Self> {
        let (mut all, name) = (Self::in_tag(track.language.as_deref().unwrap_or_default()), &track.name);
        let is_named = |it: &Self| name.as_ref().is_some_and(|name| name.eq_ignore_ascii_case(it.name()));
        all.extend(Self::ALL.into_iter().find(is_named).filter(|it| !all.contains(it)));
        all
    }
}

/// The tag to store.
pub fn with_characteristics(language: Option<String>, characteristics: &[Characteristic]) -> Option<String> {
    if characteristics.is_empty() {
        return language;
    }
    let own = Characteristic::ALL.into_iter().filter(|it| characteristics.contains(it));
    let opening = format!("{}-x", language.as_deref().and_then(spoken).unwrap_or("und"));
    Some(own.fold(opening, |tag, it| tag + "-" + it.subtag()))
}

/// A stored tag without its characteristics.
pub fn spoken(tag: &str) -> Option<&str> {
    match tag.split_once("-x-") {
        Some((language, _)) if !Characteristic::in_tag(tag).is_empty() => {
            Some(language).filter(|&it| it != "und")
        }
        _ => Some(tag),
    }
}

/// What a file says, in the usual capitals; `None` if it is undetermined or no tag.
pub fn checked(text: &str) -> Option<String> {
    let mut subtags = text.split(['-', '_']);
    let mut tag = subtags.next()?.to_ascii_lowercase();
    if !matches!(tag.len(), 2 | 3) || !tag.bytes().all(|letter| letter.is_ascii_lowercase()) || tag == "und" {
        return None;
    }
    // A subtag of one letter opens an extension.
    let is_subtag =
        |it: &&str| (2..=8).contains(&it.len()) && it.bytes().all(|byte| byte.is_ascii_alphanumeric());
    for subtag in subtags.take_while(is_subtag) {
        if tag.len() + subtag.len() >= TAG_BYTES_MAX {
            break;
        }
        let capitals = match subtag.len() {
            2 => 2,
            4 => 1,
            _ => 0,
        };
        tag = format!(
            "{tag}-{}{}",
            subtag[..capitals].to_ascii_uppercase(),
            subtag[capitals..].to_ascii_lowercase()
        );
    }
    Some(tag)
}

/// The tag with the shortest code of its language, by which players match it (RFC 5646, 2.2.1).
pub fn shortest(tag: &str) -> Option<String> {
    let mut parts: Vec<_> = tag.split(['-', '_']).collect();
    let is_subtag =
        |part: &&str| (1..=8).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_alphanumeric());
    let primary = parts[0].to_ascii_lowercase();
    let bibliographic =
        BIBLIOGRAPHIC.split(' ').find_map(|pair| pair.strip_prefix(&primary)?.strip_prefix(':'));
    parts[0] = bibliographic.or_else(|| known(&primary)?.to_639_1()).unwrap_or(&primary);
    (primary != "und" && parts.iter().all(is_subtag)).then(|| parts.join("-"))
}

/// The language that a tag opens with.
pub fn known(tag: &str) -> Option<Language> {
    let code = tag.split('-').next()?;
    Language::from_639_1(code).or_else(|| Language::from_639_3(code))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn characteristics_come_out_of_a_tag_as_they_went_in() {
        let both = [Characteristic::Forced, Characteristic::Captions];
        for language in [None, Some("pt-BR")] {
            let tag = with_characteristics(language.map(Into::into), &both).unwrap();
            assert_eq!((spoken(&tag), Characteristic::in_tag(&tag)), (language, both.into()));
        }
        assert_eq!(spoken("de-x-bavarian"), Some("de-x-bavarian"));
    }

    #[test]
    fn a_file_s_tag_keeps_its_script_and_region_and_nothing_else() {
        for (text, tag) in
            [("PT_br", "pt-BR"), ("zh-hant-tw", "zh-Hant-TW"), ("en-x-forced", "en"), ("en-\"", "en")]
        {
            assert_eq!(checked(text).as_deref(), Some(tag));
        }
        assert_eq!(["und", "", "English", "é"].map(checked), [None, None, None, None]);
    }
}
