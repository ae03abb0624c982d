//! A live stream to a series of short strands.
//!
//! `ts`, `fragmented` and `flv` find the frames in their containers, and `rtmp` makes FLV of RTMP. A [`Reel`] puts the frames of
//! any number of connections on one timeline, and says where to seal. They do no I/O and are handed
//! the time. [`find_silence`] alone runs a program.

mod flv;
mod fragmented;
mod reel;
#[doc(hidden)]
pub mod rtmp;
mod silence;
mod ts;

use std::sync::Arc;

use ropewalk_rope::{Format, Medium, RopeTime};

pub use self::reel::{Portion, Reel};
pub use self::silence::{find_silence, find_silence_in_portion};

/// The most tracks in a live stream.
pub const TRACKS_MAX: usize = 8;

/// The most bytes in a frame, or in a fragment of MP4. Each is held whole.
pub const UNIT_BYTES_MAX: usize = 128 << 20;

/// How many bytes tell one container from another.
const OPENING_BYTES: usize = 8;

/// Why a stream can't be recorded any further.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// Valid, but not something that can be recorded. The text includes the remedy.
    #[error("{0}")]
    Unsupported(String),
    /// It stopped making sense.
    #[error("the stream turned to garbage: {0}; check the encoder, and start a new recording")]
    Garbage(String),
    /// It is no longer of the kind that it was.
    #[error("the stream changed codec: {0}; start a new recording for the new one")]
    Changed(String),
}

impl From<crate::Error> for Error {
    fn from(error: crate::Error) -> Self {
        use crate::Error::{Damaged, TooLarge, Truncated};
        match error {
            Damaged(cause) | Truncated(cause) | TooLarge(cause) => Self::Garbage(cause),
            other => Self::Unsupported(other.to_string()),
        }
    }
}

/// How some frames are coded.
#[derive(Debug, PartialEq, Eq)]
struct Coding {
    format: Format,
    /// A whole sample entry box.
    entry: Vec<u8>,
}

/// A track as its stream announces it.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Label {
    medium: Medium,
    language: Option<String>,
}

/// A frame of video or a packet of audio, on its stream's own clock.
#[derive(Debug)]
struct Frame {
    /// Its track's place among the labels.
    track: usize,
    coding: Arc<Coding>,
    decoded: RopeTime,
    shown: RopeTime,
    /// If the container or the codec gives one.
    duration: Option<RopeTime>,
    keyframe: bool,
    /// Whether a keyframe is likely to follow.
    ends_group: bool,
    bytes: Vec<u8>,
}

#[derive(Debug)]
enum Event {
    /// Comes before any frame, with a sentence for each track that is left out.
    Tracks(Vec<Label>, Vec<String>),
    Frame(Frame),
    /// A sentence for one more track that is left out.
    LeftOut(String),
    /// Some of the stream is missing or damaged, and so is dropped with what leans on it.
    Loss,
}

/// One connection's bytes.
enum Demuxer {
    Opening(Vec<u8>),
    Ts(ts::Demuxer),
    Fragmented(Box<fragmented::Demuxer>),
    Flv(Box<flv::Demuxer>),
}

impl Default for Demuxer {
    fn default() -> Self {
        Self::Opening(Vec::new())
    }
}

impl Demuxer {
    /// What came before an error is in `events` all the same.
    fn push(&mut self, bytes: &[u8], events: &mut Vec<Event>) -> Result<(), Error> {
        match self {
            Self::Ts(demuxer) => demuxer.push(bytes, events),
            Self::Fragmented(demuxer) => demuxer.push(bytes, events),
            Self::Flv(demuxer) => demuxer.push(bytes, events),
            Self::Opening(opening) => {
                opening.extend_from_slice(bytes);
                if opening.len() < OPENING_BYTES {
                    return Ok(());
                }
                let opening = std::mem::take(opening);
                // A transport stream may be joined anywhere, so it is whatever is nothing else.
                *self = match &opening[..] {
                    [_, _, _, _, b'f', b't', b'y', b'p', ..] | [_, _, _, _, b'm', b'o', b'o', b'v', ..] => {
                        Self::Fragmented(Box::default())
                    }
                    [b'F', b'L', b'V', 1, ..] => Self::Flv(flv::Demuxer::new().into()),
                    [0x1a, 0x45, 0xdf, 0xa3, ..] => return Err(not_a_stream()),
                    _ => Self::Ts(ts::Demuxer::default()),
                };
                self.push(&opening, events)
            }
        }
    }

    /// Gives what is left. A stream that is not `whole` broke off, perhaps within a frame.
    fn finish(self, whole: bool, events: &mut Vec<Event>) -> Result<(), Error> {
        match self {
            Self::Ts(demuxer) => demuxer.finish(whole, events),
            Self::Flv(demuxer) => {
                demuxer.finish(events);
                Ok(())
            }
            Self::Opening(bytes) if whole && !bytes.is_empty() => Err(not_a_stream()),
            Self::Opening(_) | Self::Fragmented(_) => Ok(()),
        }
    }
}

/// Whether a stream that starts with `opening` can be recorded as it is, or `None` if more must be seen.
pub fn can_record(opening: &[u8]) -> Option<bool> {
    let mut probe = Probe::default();
    probe.push(opening).map_or(Some(false), |()| probe.has_every_track().then_some(true))
}

/// Reads the start of a stream, to find what is wrong with it before anything is reserved.
#[doc(hidden)]
#[derive(Default)]
pub struct Probe {
    demuxer: Demuxer,
    /// Whether each track has had a frame.
    tracks: Vec<bool>,
}

impl Probe {
    pub fn push(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let mut events = Vec::new();
        self.demuxer.push(bytes, &mut events).map(|()| self.note(events))
    }

    /// For a stream that has ended properly.
    pub fn finish(&mut self) -> Result<(), Error> {
        let mut events = Vec::new();
        std::mem::take(&mut self.demuxer).finish(true, &mut events).map(|()| self.note(events))
    }

    pub fn has_frame(&self) -> bool {
        self.tracks.contains(&true)
    }

    pub fn has_every_track(&self) -> bool {
        !self.tracks.contains(&false) && self.has_frame()
    }

    fn note(&mut self, events: Vec<Event>) {
        for event in events {
            match event {
                Event::Tracks(labels, _) => self.tracks = vec![false; labels.len()],
                Event::Frame(frame) => self.tracks[frame.track] = true,
                Event::LeftOut(_) | Event::Loss => {}
            }
        }
    }
}

fn not_a_stream() -> Error {
    Error::Unsupported("the stream is not MPEG-TS, FLV or fragmented MP4; give ffmpeg -f mpegts".into())
}

/// The refusal of a codec that can't be recorded from a transport stream.
fn unplayable(medium: Medium, codec: &str) -> Error {
    let flags = if medium == Medium::Video { "-c:v libx264 -pix_fmt yuv420p -g 50" } else { "-c:a aac" };
    Error::Unsupported(format!(
        "the stream's {medium} is {codec}, which can't be recorded for browsers to play; give ffmpeg {flags}, \
         or pipe the stream into `ropewalk record`, which converts it"
    ))
}
