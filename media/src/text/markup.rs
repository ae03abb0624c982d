//! WebVTT cue text (W3C WebVTT, 4.2.2), and SRT's markup in its terms.

use ropewalk_rope::RopeTime;

use super::parse::timestamp;
use super::webvtt::Timestamp;

/// The longest thing that is looked at as a tag. Unbounded, a line of `<` would take quadratic time.
const TAG_BYTES_MAX: usize = 200;

/// The colour classes that every WebVTT player knows.
const COLOURS: [(&str, &str); 8] = [
    ("white", "ffffff"),
    ("lime", "00ff00"),
    ("cyan", "00ffff"),
    ("red", "ff0000"),
    ("yellow", "ffff00"),
    ("magenta", "ff00ff"),
    ("blue", "0000ff"),
    ("black", "000000"),
];

const REFERENCES: [(&str, &str); 8] = [
    ("&lt;", "<"),
    ("&gt;", ">"),
    ("&nbsp;", "\u{a0}"),
    ("&lrm;", "\u{200e}"),
    ("&rlm;", "\u{200f}"),
    ("&quot;", "\""),
    ("&#39;", "'"),
    ("&amp;", "&"),
];

/// Cue text that shows `text` as it is.
pub(crate) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

pub(super) fn plain(text: &str) -> String {
    let untagged = replace_tags(text, |_| String::new());
    REFERENCES.iter().fold(untagged, |text, (reference, letter)| text.replace(reference, letter))
}

/// Moves the timestamps within a karaoke cue.
pub(super) fn shift(text: &str, by: RopeTime) -> String {
    replace_tags(text, |tag| match timestamp(tag) {
        Some(time) => format!("<{}>", Timestamp(time + by)),
        None => format!("<{tag}>"),
    })
}

fn replace_tags(mut text: &str, replacement: impl Fn(&str) -> String) -> String {
    let mut out = String::new();
    while let Some((before, rest)) = text.split_once('<')
        && let Some((tag, after)) = rest.split_once('>')
    {
        out.extend([before, &replacement(tag)]);
        text = after;
    }
    out + text
}

/// The cue text and settings for the text of an SRT cue. What is not a known tag stays text.
pub(super) fn from_srt(mut text: &str) -> (String, String) {
    let (mut out, mut settings, mut open) = (String::new(), "", Vec::new());
    while let Some(at) = text.find(['<', '>', '&', '{']) {
        out += &text[..at];
        text = &text[at..];
        let enclosed = |close| text.bytes().take(TAG_BYTES_MAX).position(|byte| byte == close);
        let used = if text.starts_with("{\\") {
            enclosed(b'}').inspect(|&end| {
                for code in text[1..end].split('\\') {
                    settings = placement(code).unwrap_or(settings);
                    if let [tag @ (b'b' | b'i' | b'u'), state @ (b'0' | b'1')] = code.as_bytes() {
                        let slash = if *state == b'0' { "/" } else { "" };
                        write_tag(&mut out, &mut open, &format!("{slash}{}", char::from(*tag)));
                    }
                }
            })
        } else if text.starts_with('<') {
            enclosed(b'>').filter(|&end| write_tag(&mut out, &mut open, &text[1..end].to_ascii_lowercase()))
        } else {
            let known = REFERENCES.iter().find(|(reference, _)| text.starts_with(reference));
            known.map(|(reference, letter)| {
                out += &escape(letter);
                reference.len() - 1
            })
        };
        if used.is_none() {
            out += &escape(&text[..1]);
        }
        text = &text[used.unwrap_or(0) + 1..];
    }
    out += text;
    open.iter().rev().for_each(|name| out += &format!("</{name}>"));
    (out, settings.into())
}

/// Cue text that is put together from runs of plain text, each in its own style.
#[derive(Default)]
pub(super) struct Styled {
    text: String,
    /// Whether bold, italics and underlining are open.
    style: [bool; 3],
}

impl Styled {
    pub fn add(&mut self, text: &str, style: [bool; 3]) {
        if style != self.style && !text.trim().is_empty() {
            self.close();
            self.text.extend(Self::tags(style).map(|tag| format!("<{tag}>")));
            self.style = style;
        }
        self.text += &escape(text);
    }

    pub fn ends_in_space(&self) -> bool {
        self.text.chars().next_back().is_none_or(|last| matches!(last, ' ' | '\n'))
    }

    /// Without blank lines, or spaces around its lines.
    pub fn finish(mut self) -> String {
        self.close();
        Vec::from_iter(self.text.lines().map(|line| line.trim_matches(' ')).filter(|line| !line.is_empty()))
            .join("\n")
    }

    fn close(&mut self) {
        let spaces = self.text.split_off(self.text.trim_end_matches([' ', '\n']).len());
        self.text.extend(Self::tags(self.style).rev().map(|tag| format!("</{tag}>")).chain([spaces]));
    }

    fn tags(style: [bool; 3]) -> impl DoubleEndedIterator<Item = char> {
        ['b', 'i', 'u'].into_iter().zip(style).filter_map(|(tag, is_on)| is_on.then_some(tag))
    }
}

/// Says whether `tag` is one that SRT has. WebVTT wants tags nested, so those that are `open` are tracked.
fn write_tag(out: &mut String, open: &mut Vec<char>, tag: &str) -> bool {
    const DEPTH_MAX: usize = 16;
    let (closes, tag) = tag.strip_prefix('/').map_or((false, tag), |rest| (true, rest));
    let (name, attributes) = tag.trim().split_once(' ').unwrap_or((tag.trim(), ""));
    let (letter, class) = match (name, attributes) {
        ("b", "") => ('b', None),
        ("i", "") => ('i', None),
        ("u", "") => ('u', None),
        ("font", _) => ('c', colour(attributes)),
        ("s", "") => return true,
        ("br" | "br/", "" | "/") => {
            out.push('\n');
            return true;
        }
        _ => return false,
    };
    if closes {
        let depth = open.iter().rposition(|&other| other == letter).unwrap_or(open.len());
        open.drain(depth..).rev().for_each(|name| *out += &format!("</{name}>"));
    } else if open.len() < DEPTH_MAX {
        open.push(letter);
        *out += &class.map_or_else(|| format!("<{letter}>"), |class| format!("<c.{class}>"));
    }
    true
}

fn colour(attributes: &str) -> Option<&'static str> {
    let (_, value) = attributes.split_once("color")?;
    let value = value.split(|letter: char| !letter.is_ascii_alphanumeric()).find(|word| !word.is_empty())?;
    COLOURS.iter().find(|&&(name, code)| value == name || value == code).map(|colour| colour.0)
}

/// SubStation's positions, which are laid out as a numeric keypad is.
pub(super) fn placement(code: &str) -> Option<&'static str> {
    const SETTINGS: [&str; 9] = [
        "align:left",
        "",
        "align:right",
        "line:50% align:left",
        "line:50%",
        "line:50% align:right",
        "line:0 align:left",
        "line:0",
        "line:0 align:right",
    ];
    SETTINGS.get(code.strip_prefix("an")?.parse::<usize>().ok()?.checked_sub(1)?).copied()
}
