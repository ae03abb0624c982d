//! The command that makes a rope, or a new version of one.

use jiff::Timestamp;
use ropewalk_api::access::UserId;
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, RopeId, Timeline, UploadId};
use serde::{Deserialize, Serialize};

use super::Head;
use crate::catalog::access::RopeAccess;

/// A timeline, and what it is to become.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Commit {
    pub target: Target,
    /// It may name strands of the catalog and of `bundle`.
    pub timeline: Timeline,
    pub bundle: Option<NewBundle>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    Rope(NewRope),
    Version(NewVersion),
}

/// What the proposer chooses about a rope.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NewRope {
    pub id: RopeId,
    pub title: String,
    pub public: bool,
    pub access: RopeAccess,
    pub created_at: Timestamp,
    /// How it came about, for its history.
    pub summary: String,
    pub converted: Vec<String>,
    pub left_out: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub renditions: Option<WantedRenditions>,
}

/// What the proposer chooses about a version.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NewVersion {
    pub rope: RopeId,
    /// The version that it was made from, which must still be the current one.
    pub base: u64,
    pub author: UserId,
    pub summary: String,
    pub created_at: Timestamp,
    /// If absent, they stay as they are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub renditions: Option<WantedRenditions>,
    /// Whether it differs from its base only by renditions that were made in the background.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_equivalent: bool,
}

/// Which renditions a rope is to gain in the background.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct WantedRenditions {
    /// Whether its editor has said that it needs no fallback.
    pub declines_fallback: bool,
    /// The steps of a ladder that an edit could not keep, or that its channel asks for.
    pub heights: Vec<u32>,
    /// Whether it is to get a poster and a sprite, as a recording is.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub images: bool,
}

/// The strands that were made under an intent.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NewBundle {
    pub upload: UploadId,
    pub strands: Vec<StrandInfo>,
    /// Those that have them whole.
    pub disks: Vec<DiskId>,
}

impl NewRope {
    pub fn new(id: RopeId, title: String, public: bool, access: RopeAccess, summary: &str) -> Self {
        let (created_at, summary) = (Timestamp::now(), summary.into());
        Self {
            id,
            title,
            public,
            access,
            created_at,
            summary,
            converted: Vec::new(),
            left_out: Vec::new(),
            renditions: None,
        }
    }
}

impl NewVersion {
    /// The version after that of `head`.
    pub fn after(head: &Head, author: UserId, summary: String) -> Self {
        let (rope, base, created_at) = (head.id, head.version, Timestamp::now());
        Self { rope, base, author, summary, created_at, renditions: None, is_equivalent: false }
    }
}

impl Target {
    pub fn rope(&self) -> RopeId {
        match self {
            Self::Rope(rope) => rope.id,
            Self::Version(version) => version.rope,
        }
    }

    /// Changes the renditions that are wanted, which are those `before`. It needs cluster version 2 only if
    /// they then differ.
    pub fn want(&mut self, before: Option<&WantedRenditions>, change: impl FnOnce(&mut WantedRenditions)) {
        let before = before.cloned().unwrap_or_default();
        let mut wanted = before.clone();
        change(&mut wanted);
        let is_kept = wanted == before;
        match self {
            Self::Rope(rope) => {
                rope.renditions = Some(wanted).filter(|it| *it != WantedRenditions::default())
            }
            Self::Version(version) => version.renditions = Some(wanted).filter(|_| !is_kept),
        }
    }
}
