//! One version of a rope: for each track, a list of intervals of strands (Rangan and Vin 1991, 4).

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{Medium, RopeTime, StrandId, Ticks};

/// The most tracks in a rope, and so the most strands that one upload makes.
pub const TRACKS_MAX: usize = 64;

/// What plays when. Every track starts at rope time zero.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timeline {
    /// In the order that players list them.
    pub tracks: Vec<Track>,
}

/// Names a track within its rope, across versions. The first is 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct TrackId(pub u32);

/// One medium along the rope.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Track {
    /// Its name within the rope.
    pub id: TrackId,
    /// The medium of all its strands.
    pub medium: Medium,
    /// What it is for.
    #[serde(default)]
    pub role: Role,
    /// What a player's menu calls it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// An ISO 639 code.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub language: Option<String>,
    /// Whether a player picks it unasked.
    pub default: bool,
    /// The track that this one repeats in another codec or bitrate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rendition_of: Option<TrackId>,
    /// Played one after the other.
    pub pieces: Vec<Piece>,
}

/// What a track is for. Text and images are the triggers of Rangan and Vin 1991, figure 8.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// The picture or the sound.
    #[default]
    Main,
    /// Text to show over the picture.
    Subtitles,
    /// Text that names stretches of the rope.
    Chapters,
    /// The image that stands for the rope.
    Poster,
    /// Sheets of thumbnails for scrubbing.
    Sprite,
    /// Images to show beside the picture, each from its own time on.
    Slides,
}

/// A stretch of a track.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Piece {
    /// Nothing for this long.
    Gap(RopeTime),
    /// Part of a strand.
    Interval(Interval),
}

/// Part of a strand, by presentation time. It may start between keyframes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Interval {
    /// The strand.
    pub strand: StrandId,
    /// The first moment shown: a sample's decode time plus its composition offset.
    pub start: Ticks,
    /// How long it plays.
    pub duration: RopeTime,
}

impl Piece {
    /// How long it plays.
    pub fn duration(&self) -> RopeTime {
        match self {
            Self::Gap(duration) => *duration,
            Self::Interval(interval) => interval.duration,
        }
    }
}

impl Track {
    /// When its last piece ends.
    pub fn duration(&self) -> RopeTime {
        self.pieces.iter().map(Piece::duration).sum()
    }

    /// Its pieces that are not gaps.
    pub fn intervals(&self) -> impl Iterator<Item = &Interval> {
        self.pieces.iter().filter_map(|piece| match piece {
            Piece::Gap(_) => None,
            Piece::Interval(interval) => Some(interval),
        })
    }
}

impl Timeline {
    /// When its longest video or audio track ends.
    pub fn duration(&self) -> RopeTime {
        self.tracks
            .iter()
            .filter(|track| track.medium.is_continuous())
            .map(Track::duration)
            .max()
            .unwrap_or_default()
    }

    /// The strands in which it holds an interest.
    pub fn strands(&self) -> BTreeSet<StrandId> {
        self.tracks.iter().flat_map(Track::intervals).map(|interval| interval.strand).collect()
    }
}
