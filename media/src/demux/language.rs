//! A track's language and characteristics, from the several boxes that may state them.

use ropewalk_rope::language::{self, Characteristic};

use super::source::{Children, Source};
use crate::Error;
use crate::boxes::children;

pub(crate) const ROLE_SCHEME: &[u8] = b"urn:mpeg:dash:role:2011\0";

/// QuickTime's codes from zero, as far as they are in common use.
const MACINTOSH: [&str; 46] = [
    "eng", "fra", "deu", "ita", "nld", "swe", "spa", "dan", "por", "nor", "heb", "jpn", "ara", "fin", "ell",
    "isl", "mlt", "tur", "hrv", "zho", "urd", "hin", "tha", "kor", "lit", "pol", "hun", "est", "lav", "smi",
    "fao", "fas", "rus", "zho", "nld", "gle", "sqi", "ron", "ces", "slk", "slv", "yid", "srp", "mkd", "bul",
    "ukr",
];

/// The tag to store for a track whose media header has the language `stated`, and whose first sample entry is `entry`.
pub(super) fn of_track(
    source: &mut Source,
    (trak, mdia): (&Children, &Children),
    stated: Option<String>,
    entry: &[u8],
) -> Result<Option<String>, Error> {
    // A faulty label is no reason to refuse the track.
    let mut body = |place| match Option::map(place, |place| source.body(place)) {
        Some(Err(error @ Error::Io(_))) => Err(error),
        found => Ok(found.and_then(Result::ok).map(|it| it.rest().to_vec()).unwrap_or_default()),
    };
    let (extended, user_data) = (body(mdia.get(b"elng"))?, body(trak.get(b"udta"))?);
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim_end_matches('\0').to_owned();
    let extended = language::checked(&text(extended.get(4..).unwrap_or_default()));
    let language = extended.filter(|tag| tag.contains('-') || stated.is_none()).or(stated);

    let kinds = children(&user_data).filter(|(kind, _)| kind == b"kind");
    let roles = kinds.filter_map(|(_, body)| body.get(4..)?.strip_prefix(ROLE_SCHEME)).map(text);
    let mut characteristics: Vec<_> =
        roles.filter_map(|role| Characteristic::ALL.into_iter().find(|it| it.dash_role() == role)).collect();
    // The first display flag of 3GPP text says that all its samples are forced.
    let is_forced = entry.get(4..8) == Some(b"tx3g") && entry.get(16).is_some_and(|flags| flags & 0x80 != 0);
    characteristics.extend(is_forced.then_some(Characteristic::Forced));
    Ok(language::with_characteristics(language, &characteristics))
}

/// The ISO 639-2 code that `packed` stands for; `None` if it is undetermined or nonsense.
pub(super) fn decode(packed: u16) -> Option<String> {
    if let Some(code) = MACINTOSH.get(usize::from(packed)) {
        return Some((*code).into());
    }
    let code: String =
        [10, 5, 0].into_iter().map(|shift| char::from(0x60 | (packed >> shift & 0x1f) as u8)).collect();
    (code != "und" && code.bytes().all(|letter| letter.is_ascii_lowercase())).then_some(code)
}
