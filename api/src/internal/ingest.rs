//! What a coordinator says to a node about a file on its way in.

use ropewalk_rope::{DiskId, Role, Track, UploadId};
use serde::{Deserialize, Serialize};

use super::{Holder, StoredStrand};
use crate::{JobStage, Ladder, SilenceThreshold, SubtitleOptions, UploadOptions};

/// What a node is to make strands of.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Content {
    /// Video or audio, in the body.
    File(Conversion),
    /// The same, in the [`Partial`] file with this id on the same disk.
    Partial(UploadId, Conversion),
    /// An SRT or WebVTT file in the body, which becomes one track.
    Subtitles(SubtitleOptions),
    /// A JPEG or PNG file in the body, which becomes one track that outlasts any rope.
    ///
    /// From cluster version 2, the body for [`Role::Sprite`] is a [`StoredLadder`] in JSON, whose track gets a poster
    /// and a sprite.
    Image(Role),
    /// A track that is stored already, which gains renditions. There is no body.
    Ladder(Box<StoredLadder>),
}

/// Smaller renditions of a stored video track. With no steps, and from cluster version 2, any track's fallback.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredLadder {
    /// The track.
    pub track: Track,
    /// The steps.
    pub ladder: Ladder,
    /// The track's strands.
    pub sources: Vec<StoredStrand>,
    /// Where their disks are.
    pub holders: Vec<Holder>,
}

/// What is made besides a file's own tracks.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Conversion {
    /// H.264 or AAC for tracks that only some browsers play.
    pub renditions: bool,
    /// Smaller renditions of the picture.
    pub ladder: Ladder,
    /// A poster and a sprite.
    pub images: bool,
    /// Present if silence is to take no space.
    pub silence: Option<SilenceThreshold>,
}

impl From<&UploadOptions> for Conversion {
    fn from(options: &UploadOptions) -> Self {
        Self {
            renditions: options.renditions.unwrap_or(true),
            ladder: options.ladder.clone().unwrap_or_default(),
            images: options.images.unwrap_or(true),
            silence: SilenceThreshold::chosen(options.eliminate_silence, options.silence_threshold_db),
        }
    }
}

/// How far some work has come.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Advance {
    /// What is being done.
    pub stage: JobStage,
    /// How much of that stage is done, from 0 to 1.
    pub share: f64,
}

/// Something to do with the file that holds a resumable upload.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partial {
    /// The disk that has it.
    pub disk: DiskId,
    /// The resumable upload.
    pub id: UploadId,
    /// What to do.
    pub step: PartialStep,
}

/// What can be done with a [`Partial`] file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PartialStep {
    /// Makes it, empty, and sets this many bytes aside.
    Create(u64),
    /// Adds the body, if the file is this long. What came before a break in the body is kept.
    Append(u64),
    /// Only gives its length.
    Measure,
    /// Removes it. Safe to repeat.
    Remove,
}
