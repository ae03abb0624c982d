//! TTML files (W3C Timed Text Markup Language 2), also known as DFXP.

use std::collections::HashMap;

use quick_xml::Reader;
use quick_xml::escape::resolve_predefined_entity;
use quick_xml::events::{BytesStart, Event};
use ropewalk_rope::RopeTime;

use super::markup::Styled;
use super::parse::{Collected, wrong_line};
use super::{Cue, Error, from_milliseconds};

pub(super) const NOTE: &str =
    "Converted the subtitles from TTML to WebVTT, without their fonts, colours and regions.";

const DEPTH_MAX: usize = 64;
const ATTRIBUTES_MAX: usize = 256;

/// Whether bold, italics and underlining are set or unset.
type Faces = [Option<bool>; 3];

/// An element that is open. Its times are seconds from the title's start.
#[derive(Clone, Default)]
struct Element {
    begin_s: f64,
    end_s: Option<f64>,
    /// Where its next child begins, if they follow each other.
    next_s: Option<f64>,
    faces: [bool; 3],
    is_in_paragraph: bool,
    is_hidden: bool,
    keeps_spaces: bool,
    /// Whether its text is a cue: it is a paragraph, or a timed span in a paragraph that has no end.
    is_cue: bool,
}

#[derive(Default)]
struct Document {
    found: Collected,
    open: Vec<Element>,
    text: Styled,
    styles: HashMap<String, Faces>,
    frames_per_s: f64,
    ticks_per_s: f64,
}

pub(super) fn is_format_of(text: &str) -> bool {
    let mut reader = Reader::from_str(text.trim_start());
    loop {
        match reader.read_event() {
            Ok(Event::Start(root) | Event::Empty(root)) => return root.local_name().as_ref() == b"tt",
            Ok(Event::Decl(_) | Event::Comment(_) | Event::PI(_) | Event::DocType(_)) => {}
            Ok(Event::Text(space)) if space.trim_ascii().is_empty() => {}
            _ => return false,
        }
    }
}

pub(super) fn read(text: &str) -> Result<Collected, Error> {
    let (mut reader, mut document) = (Reader::from_str(text), Document::default());
    reader.config_mut().expand_empty_elements = true;
    loop {
        let offset = reader.buffer_position() as usize;
        let wrong = |problem: &str| {
            let (before, rest) = text.split_at_checked(offset).unwrap_or((text, ""));
            wrong_line(before.split('\n').count(), rest.lines().next().unwrap_or_default(), problem)
        };
        match reader.read_event().map_err(|error| wrong(&format!("is not valid XML: {error}")))? {
            Event::Start(_) if document.open.len() == DEPTH_MAX => return Err(wrong("is nested too deeply")),
            Event::Start(tag) => document.enter(&tag).map_err(wrong)?,
            Event::End(_) => document.leave(wrong)?,
            Event::Text(part) => document.add(&String::from_utf8_lossy(&part)),
            Event::CData(part) => document.add(&String::from_utf8_lossy(&part)),
            Event::GeneralRef(reference) => {
                let name = String::from_utf8_lossy(&reference);
                let letter = reference.resolve_char_ref().ok().flatten().map(String::from);
                let known = resolve_predefined_entity(&name).or((name == "nbsp").then_some("\u{a0}"));
                document.add(&letter.or(known.map(Into::into)).unwrap_or_else(|| format!("&{name};")));
            }
            Event::Eof if document.open.is_empty() => return Ok(document.found),
            Event::Eof => {
                return Err(wrong("is the last, and the XML is not complete; upload the whole file"));
            }
            _ => {}
        }
    }
}

impl Document {
    fn enter(&mut self, tag: &BytesStart) -> Result<(), &'static str> {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
        let mut attributes = HashMap::new();
        for attribute in tag.attributes().with_checks(false).take(ATTRIBUTES_MAX) {
            let attribute = attribute.map_err(|_| "has an attribute that is not valid XML")?;
            attributes.insert(text(attribute.key.local_name().as_ref()), text(&attribute.value));
        }
        let get = |name: &str| attributes.get(name).map(String::as_str);
        let (name, parent) = (text(tag.local_name().as_ref()), self.open.last().cloned().unwrap_or_default());
        if self.open.is_empty() {
            self.read_rates(get);
        }
        let mut faces = Faces::default();
        let named =
            get("style").unwrap_or_default().split_whitespace().filter_map(|id| self.styles.get(id).copied());
        let own = [("fontWeight", "bold"), ("fontStyle", "italic"), ("textDecoration", "underline")]
            .map(|(attribute, on)| get(attribute).map(|value| value.contains(on) || value == "oblique"));
        named.chain([own]).for_each(|later| faces = [0, 1, 2].map(|face| later[face].or(faces[face])));
        if let ("style", Some(id)) = (name.as_str(), get("id")) {
            self.styles.insert(id.into(), faces);
        }

        let invalid = "has a time that is not valid; write it as `00:00:01.000` or `1.5s`";
        let time = |name| get(name).map(|it| self.seconds(it).ok_or(invalid)).transpose();
        let zero_s = parent.next_s.unwrap_or(parent.begin_s);
        let (begin, end, duration) = (time("begin")?, time("end")?, time("dur")?);
        let begin_s = zero_s + begin.unwrap_or(0.0);
        let ends_s = [
            end.map(|it| zero_s + it),
            duration.map(|it| begin_s + it),
            parent.end_s.map(|it| it.max(begin_s)),
        ];
        let end_s = ends_s.into_iter().flatten().reduce(f64::min);
        let is_cue = match name.as_str() {
            "p" => !parent.is_in_paragraph,
            "span" => parent.is_in_paragraph && parent.end_s.is_none() && end_s.is_some(),
            _ => false,
        };
        if is_cue {
            self.text = Styled::default();
        } else if name == "br" {
            self.text.add("\n", parent.faces);
        }
        self.open.push(Element {
            begin_s,
            end_s,
            next_s: (get("timeContainer") == Some("seq")).then_some(begin_s),
            faces: [0, 1, 2].map(|face| faces[face].unwrap_or(parent.faces[face])),
            is_in_paragraph: parent.is_in_paragraph || name == "p",
            is_hidden: parent.is_hidden || !["tt", "body", "div", "p", "span"].contains(&name.as_str()),
            keeps_spaces: get("space").map_or(parent.keeps_spaces, |it| it == "preserve"),
            is_cue,
        });
        Ok(())
    }

    fn leave(&mut self, wrong: impl Fn(&str) -> Error) -> Result<(), Error> {
        let Some(Element { begin_s, end_s, is_cue, is_hidden, .. }) = self.open.pop() else { return Ok(()) };
        if let Some(next_s) = self.open.last_mut().and_then(|parent| parent.next_s.as_mut()) {
            *next_s = end_s.unwrap_or(*next_s);
        }
        if is_cue && !is_hidden {
            let text = std::mem::take(&mut self.text).finish();
            let time = |seconds: f64| -> RopeTime { from_milliseconds((seconds * 1000.0).round() as i64) };
            let time = time(begin_s)..time(end_s.unwrap_or(begin_s));
            self.found.check(&time, wrong)?;
            // A paragraph that only holds timed spans is no cue that is left out.
            if end_s.is_some() || !text.is_empty() {
                self.found.add(Cue { time, text, ..Cue::default() });
            }
        }
        Ok(())
    }

    fn add(&mut self, text: &str) {
        let Some(element) = self.open.last().filter(|it| it.is_in_paragraph && !it.is_hidden) else { return };
        if element.keeps_spaces {
            return self.text.add(text, element.faces);
        }
        for (place, word) in text.split([' ', '\t', '\n']).enumerate() {
            if place > 0 && !self.text.ends_in_space() {
                self.text.add(" ", element.faces);
            }
            self.text.add(word, element.faces);
        }
    }

    /// The same standard, 7.2.
    fn read_rates<'a>(&mut self, get: impl Fn(&str) -> Option<&'a str>) {
        let rate = |text: &str| number(text).filter(|&rate| rate > 0.0);
        let factor = get("frameRateMultiplier").and_then(|it| it.split_once(' '));
        let factor =
            factor.and_then(|(above, below)| Some(rate(above)? / rate(below.trim())?)).unwrap_or(1.0);
        let frames_per_s = get("frameRate").and_then(rate).map(|rate| rate * factor);
        self.frames_per_s = frames_per_s.unwrap_or(30.0 * factor);
        self.ticks_per_s = get("tickRate").and_then(rate).or(frames_per_s).unwrap_or(1.0);
    }

    /// The same standard, 12.3.1. YouTube leaves out the unit of seconds.
    fn seconds(&self, text: &str) -> Option<f64> {
        let fields: Vec<_> = text.splitn(5, ':').collect();
        if let [hours, minutes, seconds, ref rest @ ..] = fields[..] {
            let frames = match rest {
                [] => 0.0,
                [frames] => number(frames)?,
                _ => return None,
            };
            return Some(
                3600.0 * number(hours)?
                    + 60.0 * number(minutes)?
                    + number(seconds)?
                    + frames / self.frames_per_s,
            );
        }
        let (count, unit) =
            text.split_at(text.find(|letter: char| letter.is_ascii_alphabetic()).unwrap_or(text.len()));
        let unit_s = match unit {
            "h" => 3600.0,
            "m" => 60.0,
            "s" | "" => 1.0,
            "ms" => 0.001,
            "f" => 1.0 / self.frames_per_s,
            "t" => 1.0 / self.ticks_per_s,
            _ => return None,
        };
        Some(number(count)? * unit_s)
    }
}

fn number(text: &str) -> Option<f64> {
    (text.len() < 32 && text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.'))
        .then(|| text.parse().ok())?
}
