//! SubStation Alpha files (SSA), and the advanced kind (ASS).

use std::collections::HashMap;

use super::markup::{Styled, placement};
use super::parse::{Collected, timestamp, wrong_line};
use super::{Cue, Error};

pub(super) const NOTE: &str = "Converted the subtitles from SubStation Alpha to WebVTT, without their fonts, colours, drawings and effects.";

/// The columns of events in a file that names none. In SSA the first has another name.
const EVENT_COLUMNS: &str = "layer,start,end,style,name,marginl,marginr,marginv,effect,text";
const COLUMNS_MAX: usize = 64;

/// What WebVTT can show of a style.
#[derive(Clone, Copy, Default)]
struct Style {
    /// Bold, italics and underlining.
    faces: [bool; 3],
    settings: &'static str,
}

pub(super) fn is_format_of(text: &str) -> bool {
    let first = text.lines().map(str::trim).find(|line| !line.is_empty() && !line.starts_with(';'));
    ["[script info]", "[v4+ styles]", "[v4 styles]", "[events]"]
        .contains(&&*first.unwrap_or_default().to_ascii_lowercase())
}

pub(super) fn read(text: &str) -> Result<Collected, Error> {
    let columns_of = |list: &str| {
        Vec::from_iter(list.split(',').take(COLUMNS_MAX).map(|it| it.trim().to_ascii_lowercase()))
    };
    let (mut found, mut styles) = (Collected::default(), HashMap::new());
    let (mut section, mut columns) = (String::new(), Vec::new());
    for (index, line) in text.lines().map(str::trim).enumerate() {
        if line.starts_with('[') && line.ends_with(']') {
            (section, columns) = (line.to_ascii_lowercase(), columns_of(EVENT_COLUMNS));
        }
        let Some((kind, values)) = line.split_once(':') else { continue };
        // The last column takes whatever commas are left.
        let value = |name: &str| {
            values
                .splitn(columns.len(), ',')
                .nth(columns.iter().position(|column| column == name)?)
                .map(str::trim)
        };
        match kind.to_ascii_lowercase().as_str() {
            "format" => columns = columns_of(values),
            "style" if section.ends_with("styles]") => {
                let faces =
                    ["bold", "italic", "underline"].map(|face| value(face).is_some_and(|it| it != "0"));
                let code = if section == "[v4 styles]" { "a" } else { "an" };
                let settings =
                    value("alignment").and_then(|it| aligned(&format!("{code}{it}"))).unwrap_or_default();
                styles.insert(value("name").unwrap_or_default(), Style { faces, settings });
            }
            "dialogue" if section == "[events]" => {
                let wrong = |problem: &str| wrong_line(index + 1, line, problem);
                let time = |name| value(name).and_then(timestamp);
                let Some(((start, end), text)) = time("start").zip(time("end")).zip(value("text")) else {
                    return Err(wrong("lacks valid times or its text; write times as `0:00:01.00`"));
                };
                found.check(&(start..end), wrong)?;
                let style = value("style").and_then(|name| styles.get(name.trim_start_matches('*')));
                let (text, settings) = cue_text(text, style.copied().unwrap_or_default());
                let cue = Cue { time: start..end, text, settings: settings.into(), ..Cue::default() };
                // An outline or a shadow is the same line again, in another layer.
                if found.last() != Some(&cue) {
                    found.add(cue);
                }
            }
            _ => {}
        }
    }
    Ok(found)
}

/// The cue text and the settings for an event's text, in which codes stand between braces.
fn cue_text(mut text: &str, style: Style) -> (String, &'static str) {
    let (mut out, mut now, mut is_drawing) = (Styled::default(), style, false);
    while !text.is_empty() {
        let split = text.split_once('{').and_then(|(plain, rest)| Some((plain, rest.split_once('}')?)));
        let (plain, (codes, rest)) = split.unwrap_or((text, ("", "")));
        if !is_drawing {
            out.add(&plain.replace("\\N", "\n").replace("\\n", " ").replace("\\h", "\u{a0}"), now.faces);
        }
        for code in codes.split('\\').skip(1).map(str::trim) {
            let number = code.get(1..).and_then(|digits| digits.parse::<u32>().ok());
            match (code.bytes().next(), number) {
                (Some(b'b'), Some(weight)) => now.faces[0] = weight == 1 || weight >= 600,
                (Some(b'i'), Some(state)) => now.faces[1] = state != 0,
                (Some(b'u'), Some(state)) => now.faces[2] = state != 0,
                (Some(b'p'), Some(scale)) => is_drawing = scale != 0,
                (Some(b'r'), _) => now.faces = style.faces,
                _ => now.settings = aligned(code).unwrap_or(now.settings),
            }
        }
        text = rest;
    }
    (out.finish(), now.settings)
}

/// The settings for a code such as `an8`. SSA's older `a` adds 4 to a column for the top, and 8 for the middle.
fn aligned(code: &str) -> Option<&'static str> {
    match code.strip_prefix('a')?.parse::<u8>() {
        Ok(old @ 1..=11) if old % 4 > 0 => {
            placement(&format!("an{}", old % 4 + [0, 6, 3][usize::from(old / 4)]))
        }
        _ => placement(code),
    }
}
