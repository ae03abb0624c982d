//! SubViewer files, as YouTube writes them: a line of two times, and then text.

use std::ops::Range;

use ropewalk_rope::RopeTime;

use super::markup::Styled;
use super::parse::{Collected, timestamp, wrong_line};
use super::{Cue, Error};

pub(super) const NOTE: &str = "Converted the subtitles from SBV to WebVTT.";

/// SubViewer's own files open with lines in brackets.
pub(super) fn is_format_of(text: &str) -> bool {
    text.lines()
        .map(str::trim)
        .find(|line| !line.is_empty() && !line.starts_with('['))
        .and_then(times)
        .is_some()
}

pub(super) fn read(text: &str) -> Result<Collected, Error> {
    let (mut found, mut open, mut follows_blank) =
        (Collected::default(), None::<(Range<RopeTime>, Styled)>, true);
    let close = |found: &mut Collected, open: Option<(Range<RopeTime>, Styled)>| {
        open.into_iter()
            .for_each(|(time, text)| found.add(Cue { time, text: text.finish(), ..Cue::default() }));
    };
    for (index, line) in text.lines().map(str::trim).enumerate() {
        let wrong = |problem: &str| wrong_line(index + 1, line, problem);
        let is_clock = |letter: char| letter.is_ascii_digit() || ":.,".contains(letter);
        if let Some(time) = times(line) {
            close(&mut found, open.take());
            found.check(&time, wrong)?;
            open = Some((time, Styled::default()));
        } else if follows_blank && line.contains(':') && line.contains(',') && line.chars().all(is_clock) {
            return Err(wrong("has no valid times; write them as `0:00:01.000,0:00:02.000`"));
        } else if let Some((_, text)) = &mut open {
            text.add(&(line.replace("[br]", "\n") + "\n"), [false; 3]);
        }
        follows_blank = line.is_empty();
    }
    close(&mut found, open);
    Ok(found)
}

fn times(line: &str) -> Option<Range<RopeTime>> {
    let (start, end) = line.split_once(',').filter(|(start, _)| start.contains('.'))?;
    Some(timestamp(start.trim())?..timestamp(end.trim())?)
}
