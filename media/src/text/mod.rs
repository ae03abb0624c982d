//! Subtitles and chapters: subtitle files to cues, cues to text strands, and those to WebVTT.

mod encoding;
mod markup;
mod parse;
mod samples;
mod sbv;
mod strand;
mod substation;
mod ttml;
mod webvtt;

use std::ops::Range;

use ropewalk_rope::{Role, RopeTime};

pub(crate) use self::markup::escape;
pub use self::parse::{Parsed, parse, parse_in_language, parsing_bytes};
pub(crate) use self::samples::{Assembler, encode};
pub(crate) use self::strand::format;
pub use self::strand::{GRANULARITY, StoredText, TextStrand};

/// Text that is shown for a while, or the title of a chapter.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Cue {
    /// When it is shown. Cues may overlap.
    pub time: Range<RopeTime>,
    /// Its name in a WebVTT file, or nothing.
    pub id: String,
    /// WebVTT cue settings, such as `line:0 align:start`, or nothing.
    pub settings: String,
    /// WebVTT cue text, with its tags and character references.
    pub text: String,
}

/// All that a WebVTT file says.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Cues {
    /// Its `STYLE` and `REGION` blocks, each followed by a blank line.
    pub header: String,
    /// By their starts.
    pub cues: Vec<Cue>,
}

/// Cues that are to become a track of a rope.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TextTrack {
    /// [`Role::Subtitles`] or [`Role::Chapters`].
    pub role: Role,
    /// A language tag.
    pub language: Option<String>,
    /// What a player's menu calls it.
    pub name: Option<String>,
    /// Whether a player shows it unasked.
    pub default: bool,
    /// On the rope's timeline.
    pub cues: Cues,
}

/// Why a subtitle file can't be taken in.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// A line is wrong. The text includes the remedy.
    #[error("line {number} of the subtitles {problem}")]
    Line {
        /// From one.
        number: usize,
        /// What is wrong with it.
        problem: String,
    },
    /// Nothing in the file is a cue.
    #[error("the subtitles have no cues: {0}; upload an SRT, WebVTT, ASS, SSA, TTML or SBV file")]
    NoCues(&'static str),
    /// The caller named an encoding that does not exist.
    #[error("{0:?} is not a known encoding; name one such as utf-8, windows-1251 or shift_jis")]
    UnknownEncoding(String),
    /// Past one of the [`limits`](crate::limits).
    #[error("the subtitles are too large: {0}; split them into smaller files")]
    TooLarge(String),
}

impl Cue {
    /// A cue that shows `text` as it is, whatever characters it has.
    pub fn plain(time: Range<RopeTime>, text: &str) -> Self {
        Self { time, text: escape(text), ..Self::default() }
    }

    /// Its text with no tags or character references, as for a chapter's title.
    pub fn plain_text(&self) -> String {
        markup::plain(&self.text)
    }
}

/// Subtitle files and text strands count in milliseconds.
const MILLISECOND: i64 = RopeTime::SECOND.0 / 1000;

fn to_milliseconds(time: RopeTime) -> i64 {
    (time + RopeTime(MILLISECOND / 2)).0.div_euclid(MILLISECOND)
}

fn from_milliseconds(milliseconds: i64) -> RopeTime {
    RopeTime(milliseconds.saturating_mul(MILLISECOND))
}
