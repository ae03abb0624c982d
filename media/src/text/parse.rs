//! Subtitle files of every format, and SRT and WebVTT themselves. Their cues are found by their lines of times, since blank lines can't be relied on.

use std::ops::Range;

use ropewalk_rope::RopeTime;

use super::{Cue, Cues, Error, encoding, from_milliseconds, markup, sbv, substation, ttml};
use crate::limits::{CUE_LINES_MAX, CUES_MAX, DURATION_HOURS_MAX, SUBTITLE_FILE_BYTES_MAX};

/// What a subtitle file holds, and how it was read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Parsed {
    /// At least one.
    pub cues: Cues,
    /// The name of its encoding, such as `UTF-16LE` or `windows-1251`.
    pub encoding: &'static str,
    /// A sentence for each thing that was guessed or left out.
    pub notes: Vec<String>,
}

/// About how much memory a file of `size_bytes` and what [`parse`] makes of it take at most.
pub fn parsing_bytes(size_bytes: u64) -> u64 {
    10 * size_bytes
}

/// Reads an SRT, WebVTT, ASS, SSA, TTML or SBV file, which is told by content.
///
/// `encoding` is a WHATWG label such as `windows-1250`. A file that is evidently UTF-16, or has a
/// byte-order mark, is read as that all the same.
pub fn parse(bytes: &[u8], encoding: Option<&str>) -> Result<Parsed, Error> {
    parse_in_language(bytes, encoding, None)
}

/// The same for a file whose language tag is known, which helps to guess a code page.
pub fn parse_in_language(
    bytes: &[u8],
    encoding: Option<&str>,
    language: Option<&str>,
) -> Result<Parsed, Error> {
    if bytes.len() > SUBTITLE_FILE_BYTES_MAX {
        return Err(Error::TooLarge(format!("the file has over {SUBTITLE_FILE_BYTES_MAX} bytes")));
    }
    let encoding::Decoded { text, encoding, guessed } = encoding::decode(bytes, encoding, language)?;
    let (Collected { mut cues, unseen_count }, note) = if substation::is_format_of(&text) {
        (substation::read(&text)?, Some(substation::NOTE))
    } else if ttml::is_format_of(&text) {
        (ttml::read(&text)?, Some(ttml::NOTE))
    } else if sbv::is_format_of(&text) {
        (sbv::read(&text)?, Some(sbv::NOTE))
    } else {
        (read_srt_or_webvtt(&text)?, None)
    };
    if cues.cues.is_empty() {
        return Err(Error::NoCues(match text.trim_start() {
            "" => "the file is empty",
            _ if note.is_some() => "no text in the file has times",
            text if text.starts_with('<') => "the file is XML or HTML",
            _ => "no text follows a line such as `00:00:01,000 --> 00:00:02,000`",
        }));
    }
    cues.cues.sort_by_key(|cue| cue.time.start);

    let mut notes = Vec::from_iter(note.map(String::from));
    if guessed {
        notes.push(format!("Read the file as {encoding}; if its letters look wrong, name its encoding."));
    }
    if unseen_count > 0 {
        notes.push(format!("Left out the cues that have no text or no duration: {unseen_count} in all."));
    }
    Ok(Parsed { cues, encoding, notes })
}

/// The cues of a file so far, within the limits.
#[derive(Default)]
pub(super) struct Collected {
    cues: Cues,
    unseen_count: usize,
}

impl Collected {
    /// Refuses times that no cue may have. `wrong` makes the error for the line that they are on.
    pub fn check(&self, time: &Range<RopeTime>, wrong: impl Fn(&str) -> Error) -> Result<(), Error> {
        if time.end < time.start {
            Err(wrong("ends before it starts; correct its times"))
        } else if time.end > from_milliseconds(i64::from(DURATION_HOURS_MAX) * 3_600_000) {
            Err(wrong(&format!("ends after {DURATION_HOURS_MAX} hours; correct its times")))
        } else if self.cues.cues.len() >= CUES_MAX {
            Err(Error::TooLarge(format!("they have over {CUES_MAX} cues")))
        } else {
            Ok(())
        }
    }

    pub fn add(&mut self, cue: Cue) {
        if cue.text.trim().is_empty() || cue.time.is_empty() {
            self.unseen_count += 1;
        } else {
            self.cues.cues.push(cue);
        }
    }

    pub fn last(&self) -> Option<&Cue> {
        self.cues.cues.last()
    }
}

/// The error for line `number`, which reads `line`.
pub(super) fn wrong_line(number: usize, line: &str, problem: &str) -> Error {
    let excerpt: String = line.chars().take(80).collect();
    Error::Line { number, problem: format!("({excerpt:?}) {problem}") }
}

fn read_srt_or_webvtt(text: &str) -> Result<Collected, Error> {
    let mut reader = Reader { is_webvtt: text.trim_start().starts_with("WEBVTT"), ..Reader::default() };
    for (index, line) in text.lines().enumerate() {
        reader.take(index + 1, line.trim_end())?;
    }
    reader.finish_cue(false);
    Ok(reader.found)
}

#[derive(Default)]
struct Reader<'a> {
    is_webvtt: bool,
    found: Collected,
    /// The cue whose times came last.
    open: Option<Cue>,
    /// The lines since then, with one blank for each run of them.
    lines: Vec<&'a str>,
    /// Whether that cue had a number.
    numbered: bool,
}

impl<'a> Reader<'a> {
    fn take(&mut self, number: usize, line: &'a str) -> Result<(), Error> {
        let wrong = |problem: &str| wrong_line(number, line, problem);
        let Some((time, settings)) = times(line) else {
            if self.should_be_times(line) {
                return Err(wrong("has no valid times; write them as `00:00:01,000 --> 00:00:02,000`"));
            }
            if !line.is_empty() || self.lines.last() != Some(&"") {
                self.lines.push(line);
            }
            if self.lines.len() > CUE_LINES_MAX {
                return Err(wrong(&format!(
                    "follows {CUE_LINES_MAX} lines with no times; upload a subtitle file"
                )));
            }
            return Ok(());
        };
        let id = self.finish_cue(true);
        self.found.check(&time, wrong)?;
        self.numbered = is_number(id);
        let (id, settings) =
            if self.is_webvtt { (id.into(), known_settings(settings)) } else { Default::default() };
        self.open = Some(Cue { time, id, settings, text: String::new() });
        Ok(())
    }

    /// Whether taking `line` for text would swallow a cue.
    fn should_be_times(&self, line: &str) -> bool {
        let has_clock =
            line.trim_start_matches([' ', '\t', '-']).split_once(':').is_some_and(|(hours, rest)| {
                is_number(hours) && rest.starts_with(|letter: char| letter.is_ascii_digit())
            });
        let follows_number = match self.lines[..] {
            [.., "", last] => is_number(last),
            [only] => self.open.is_none() && is_number(only),
            _ => false,
        };
        let has_two_clocks =
            has_clock && line.matches(':').count() >= 4 && !line.contains(char::is_alphabetic);
        if line.contains("-->") {
            has_clock || follows_number
        } else {
            has_two_clocks || (has_clock && follows_number)
        }
    }

    /// Gives the open cue its text, and returns the id or number of the one that `follows`.
    fn finish_cue(&mut self, follows: bool) -> &'a str {
        let mut lines = std::mem::take(&mut self.lines);
        let touches_next = lines.pop_if(|last| last.is_empty()).is_none();
        let is_id = match lines[..] {
            [.., "", last] => is_number(last) || (self.is_webvtt && touches_next),
            [.., last] => is_number(last) && touches_next && (self.numbered || self.open.is_none()),
            [] => false,
        };
        let id = lines.pop_if(|_| follows && is_id).unwrap_or_default().trim();

        let mut text = Vec::new();
        for (number, block) in lines.split(|line| line.is_empty()).enumerate() {
            let keyword = block.first().and_then(|line| line.split_whitespace().next());
            match keyword.filter(|_| self.is_webvtt && number > 0) {
                Some("STYLE" | "REGION") if self.open.is_none() => {
                    self.found.cues.header += &(block.join("\n") + "\n\n");
                }
                Some("NOTE" | "STYLE" | "REGION" | "WEBVTT") => {}
                _ => text.extend(block.iter().map(|line| line.trim_start())),
            }
        }
        if let Some(mut cue) = self.open.take() {
            cue.text = text.join("\n");
            if !self.is_webvtt {
                (cue.text, cue.settings) = markup::from_srt(&cue.text);
            }
            self.found.add(cue);
        }
        id
    }
}

fn is_number(text: &str) -> bool {
    !text.trim().is_empty() && text.trim().bytes().all(|byte| byte.is_ascii_digit())
}

/// The times of a line that has two, and whatever follows them. Word processors alter the arrow.
fn times(line: &str) -> Option<(Range<RopeTime>, &str)> {
    const DASHES: [char; 3] = ['-', '\u{2013}', '\u{2014}'];
    let (start, rest) = line.split_at(line.find(|letter| DASHES.contains(&letter) || letter == '\u{2192}')?);
    let rest = rest.trim_start_matches(|letter| DASHES.contains(&letter) || letter == ' ');
    let rest = rest.strip_prefix(['>', '\u{2192}'])?.trim_start();
    let (end, settings) = rest.split_once(char::is_whitespace).unwrap_or((rest, ""));
    Some((timestamp(start.trim())?..timestamp(end)?, settings))
}

/// `[hours:]minutes:seconds`, then perhaps a fraction after a comma, a point or a further colon.
pub(super) fn timestamp(text: &str) -> Option<RopeTime> {
    let after_colon =
        text.rsplit_once(':').filter(|(clock, rest)| clock.matches(':').count() == 2 && rest.len() == 3);
    let (clock, fraction) = text.split_once([',', '.']).or(after_colon).unwrap_or((text, "0"));
    let number = |digits: &str| {
        digits.bytes().all(|byte| byte.is_ascii_digit()).then(|| digits.parse::<u32>().ok())?
    };
    let fields: Vec<_> =
        clock.splitn(4, ':').map(|field| number(field).map(i64::from)).collect::<Option<_>>()?;
    let seconds = match fields[..] {
        [minutes, seconds @ 0..60] => minutes * 60 + seconds,
        [hours, minutes @ 0..60, seconds @ 0..60] => hours * 3600 + minutes * 60 + seconds,
        _ => return None,
    };
    let milliseconds = i64::from(number(fraction)?) * 1000 / 10i64.checked_pow(fraction.len() as u32)?;
    Some(from_milliseconds(seconds * 1000 + milliseconds))
}

/// The settings that WebVTT has, with the values of its early drafts brought up to date.
fn known_settings(settings: &str) -> String {
    let known = settings.split_whitespace().filter_map(|setting| {
        let (name, value) = setting.split_once(':')?;
        let value = match name {
            "position" => {
                value.replace("start", "line-left").replace("end", "line-right").replace("middle", "center")
            }
            "align" | "line" => value.replace("middle", "center"),
            "vertical" | "size" | "region" => value.into(),
            _ => return None,
        };
        Some(format!("{name}:{value}"))
    });
    known.collect::<Vec<_>>().join(" ")
}
