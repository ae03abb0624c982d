//! The command that makes a rope, or a new version of one.

use jiff::Timestamp;
use ropewalk_api::access::UserId;
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, RopeId, Timeline, UploadId};
use serde::{Deserialize, Serialize};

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
        Self { id, title, public, access, created_at, summary, converted: Vec::new(), left_out: Vec::new() }
    }
}

impl Target {
    pub fn rope(&self) -> RopeId {
        match self {
            Self::Rope(rope) => rope.id,
            Self::Version(version) => version.rope,
        }
    }
}
