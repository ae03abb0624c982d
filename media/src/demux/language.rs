//! The language field of a media header.

/// QuickTime's codes from zero, as far as they are in common use.
const MACINTOSH: [&str; 46] = [
    "eng", "fra", "deu", "ita", "nld", "swe", "spa", "dan", "por", "nor", "heb", "jpn", "ara", "fin", "ell",
    "isl", "mlt", "tur", "hrv", "zho", "urd", "hin", "tha", "kor", "lit", "pol", "hun", "est", "lav", "smi",
    "fao", "fas", "rus", "zho", "nld", "gle", "sqi", "ron", "ces", "slk", "slv", "yid", "srp", "mkd", "bul",
    "ukr",
];

/// The ISO 639-2 code that `packed` stands for; `None` if it is undetermined or nonsense.
pub(super) fn decode(packed: u16) -> Option<String> {
    if let Some(code) = MACINTOSH.get(usize::from(packed)) {
        return Some((*code).into());
    }
    let code: String =
        [10, 5, 0].into_iter().map(|shift| char::from(0x60 | (packed >> shift & 0x1f) as u8)).collect();
    (code != "und" && code.bytes().all(|letter| letter.is_ascii_lowercase())).then_some(code)
}
