//! Bytes to text, in whatever encoding an editor saved them.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use ropewalk_rope::language;

use super::Error;

/// Enough to tell an encoding by. The detector reads a few megabytes a second.
const SAMPLE_BYTES: usize = 256 << 10;

/// With fewer letters outside ASCII, the detector knows less than the language does.
const FEW_LETTERS: usize = 200;

/// Languages, the domain by which the detector knows them, and their code pages with the commonest first.
const CODE_PAGES: [(&str, &str, &str); 15] = [
    ("en de fr es it pt nl da sv no nb nn fi is ca gl eu af id ms", "fr", "windows-1252"),
    ("pl cs sk hu sl hr bs ro sq", "cz", "windows-1250 iso-8859-2"),
    ("ru uk bg be mk kk", "ru", "windows-1251 koi8-u ibm866 iso-8859-5"),
    ("sr", "ba", "windows-1250 windows-1251 iso-8859-2"),
    ("el", "gr", "windows-1253 iso-8859-7"),
    ("tr az", "tr", "windows-1254"),
    ("he yi", "il", "windows-1255"),
    ("ar fa ur", "sa", "windows-1256 iso-8859-6"),
    ("lt lv et", "lt", "windows-1257 iso-8859-13 iso-8859-4"),
    ("vi", "vn", "windows-1258"),
    ("th", "th", "windows-874"),
    ("ja", "jp", "shift_jis euc-jp"),
    ("ko", "kr", "euc-kr"),
    ("zh-TW zh-HK zh-Hant", "tw", "big5 gbk"),
    ("zh", "cn", "gbk big5"),
];

pub(super) struct Decoded {
    /// With `\n` for every line end.
    pub text: String,
    pub encoding: &'static str,
    pub guessed: bool,
}

/// What the file itself shows of its encoding outranks `label`, which outranks a guess.
pub(super) fn decode(bytes: &[u8], label: Option<&str>, language: Option<&str>) -> Result<Decoded, Error> {
    let named = label.map(|label| {
        Encoding::for_label_no_replacement(label.replace("latin-", "latin").as_bytes())
            .ok_or_else(|| Error::UnknownEncoding(label.chars().take(40).collect()))
    });
    let named = named.transpose()?;
    let (text, encoding, guessed) = if let Some((text, name)) = utf_32(bytes) {
        (text, name, false)
    } else {
        let (marked, mark_bytes) = Encoding::for_bom(bytes).unzip();
        let bytes = &bytes[mark_bytes.unwrap_or(0)..];
        let known = marked.or_else(|| utf_16(bytes)).or(named).or_else(|| is_utf_8(bytes).then_some(UTF_8));
        let known = known.or_else(|| declared(bytes));
        let encoding = known.unwrap_or_else(|| guess(bytes, language));
        let (text, is_damaged) = encoding.decode_without_bom_handling(bytes);
        if is_damaged {
            let before = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default();
            return Err(Error::Line {
                number: normalise(before).split('\n').count(),
                problem: format!(
                    "is not valid {}; save the file as UTF-8, or name its encoding",
                    encoding.name()
                ),
            });
        }
        (text.into_owned(), encoding.name(), known.is_none())
    };
    Ok(Decoded { text: normalise(&text), encoding, guessed })
}

/// Files that were joined have byte-order marks inside, and old editors leave NULs and a Ctrl-Z.
fn normalise(text: &str) -> String {
    // One pass, so that a large file is copied once.
    let (mut out, mut rest) = (String::with_capacity(text.len()), text.chars());
    while let Some(letter) = rest.next() {
        match letter {
            '\r' if ["\n", "\r\n", "\r\r\n"].iter().any(|end| rest.as_str().starts_with(end)) => {}
            '\r' | '\u{85}' | '\u{2028}' | '\u{2029}' => out.push('\n'),
            '\u{feff}' | '\0' | '\u{1a}' => {}
            _ => out.push(letter),
        }
    }
    out
}

fn utf_32(bytes: &[u8]) -> Option<(String, &'static str)> {
    let (read, name): (fn([u8; 4]) -> u32, _) = match bytes {
        [0xff, 0xfe, 0, 0, ..] => (u32::from_le_bytes, "UTF-32LE"),
        [0, 0, 0xfe, 0xff, ..] => (u32::from_be_bytes, "UTF-32BE"),
        _ => return None,
    };
    let text: Option<_> = bytes.as_chunks().0.iter().map(|&unit| char::from_u32(read(unit))).collect();
    Some((text?, name))
}

/// Times are ASCII in any language, so UTF-16 has a zero in one half of many units.
fn utf_16(bytes: &[u8]) -> Option<&'static Encoding> {
    let units = bytes[..bytes.len().min(SAMPLE_BYTES)].as_chunks::<2>().0;
    let count = |zero: usize| units.iter().filter(|unit| unit[zero] == 0 && unit[1 - zero] != 0).count();
    let (big, little) = (count(0), count(1));
    (big.max(little) * 10 > units.len()).then_some(if big > little { UTF_16BE } else { UTF_16LE })
}

/// UTF-8 with a few stray bytes is still UTF-8: read as a code page, all of it would be garbled.
fn is_utf_8(bytes: &[u8]) -> bool {
    let (mut valid, mut invalid) = (0, 0);
    for chunk in bytes.utf8_chunks() {
        valid += chunk.valid().chars().filter(|letter| !letter.is_ascii()).count();
        invalid += chunk.invalid().len();
    }
    valid >= invalid * 4
}

/// What an XML declaration names, unless that is Unicode, which the file has turned out not to be.
fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration =
        str::from_utf8(bytes.strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?).ok()?;
    let label = declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    Encoding::for_label_no_replacement(label.as_bytes())
        .filter(|it| ![UTF_8, UTF_16BE, UTF_16LE].contains(it))
}

/// From the lines that are not plain ASCII, since the rest tell nothing.
fn guess(bytes: &[u8], language: Option<&str>) -> &'static Encoding {
    let lines = bytes.split_inclusive(|byte| matches!(byte, b'\n' | b'\r')).filter(|line| !line.is_ascii());
    let sample: Vec<_> = lines.flatten().copied().take(SAMPLE_BYTES).collect();
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample, sample.len() < SAMPLE_BYTES);
    let tag = language.and_then(language::shortest).unwrap_or_default().to_ascii_lowercase() + "-";
    let has_tag = |list: &str| list.split(' ').any(|it| tag.starts_with(&(it.to_ascii_lowercase() + "-")));
    let Some(&(_, domain, labels)) = CODE_PAGES.iter().find(|it| has_tag(it.0)) else {
        return detector.guess(None, Utf8Detection::Deny);
    };
    let guessed = detector.guess(Some(domain.as_bytes()), Utf8Detection::Deny);
    let mut usual = labels.split(' ').filter_map(|label| Encoding::for_label(label.as_bytes()));
    if usual.clone().any(|it| it == guessed)
        || sample.iter().filter(|byte| !byte.is_ascii()).count() >= FEW_LETTERS
    {
        return guessed;
    }
    usual.find(|it| !it.decode_without_bom_handling(&sample).1).unwrap_or(guessed)
}
