//! Bytes to text, in whatever encoding an editor saved them.

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::Error;

/// Enough to tell an encoding by. The detector reads a few megabytes a second.
const SAMPLE_BYTES: usize = 256 << 10;

pub(super) struct Decoded {
    /// With `\n` for every line end.
    pub text: String,
    pub encoding: &'static str,
    pub guessed: bool,
}

/// What the file itself shows of its encoding outranks `label`, which outranks a guess.
pub(super) fn decode(bytes: &[u8], label: Option<&str>) -> Result<Decoded, Error> {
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
        let encoding = known.unwrap_or_else(|| guess(bytes));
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

/// From the lines that are not plain ASCII, since the rest tell nothing.
fn guess(bytes: &[u8]) -> &'static Encoding {
    let lines = bytes.split_inclusive(|byte| matches!(byte, b'\n' | b'\r')).filter(|line| !line.is_ascii());
    let sample: Vec<_> = lines.flatten().copied().take(SAMPLE_BYTES).collect();
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&sample, sample.len() < SAMPLE_BYTES);
    detector.guess(None, Utf8Detection::Deny)
}
