//! What goes into the Raft log. Ids and times are chosen by the proposer, so that members agree.

use jiff::Timestamp;
use ropewalk_api::internal::Ingested;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::{DiskId, RopeId, UploadId};
use serde::{Deserialize, Serialize};

use super::records::{self, Garbage, Identity, Intent};
use crate::consensus::StoreError;

/// The command format that this release writes, and the newest that it applies.
pub const FORMAT_VERSION: u32 = 1;

/// A change to the catalog.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// Sets the identity, unless there is one.
    Found { identity: Identity },
    /// Comes before an upload's first byte is written, so that no file is ever unaccounted for.
    BeginUpload { intent: Intent },
    /// Turns an intent into a rope.
    CommitUpload { upload: UploadId, rope: NewRope, media: Ingested },
    /// Turns into garbage those of these intents that are still open.
    AbandonUploads { uploads: Vec<UploadId> },
    /// Sets what is given.
    UpdateRope { rope: RopeId, title: Option<String>, public: Option<bool>, at: Timestamp },
    /// Removes a rope with all its versions and their interests.
    DeleteRope { rope: RopeId },
    /// Forgets garbage that a node has removed.
    Collected { disk: DiskId, garbage: Vec<Garbage> },
}

/// What the proposer chooses about a rope.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NewRope {
    pub id: RopeId,
    pub title: String,
    pub public: bool,
    pub creator: String,
    pub created_at: Timestamp,
}

/// A rejected command changes nothing.
pub type Outcome = Result<(), Rejection>;

/// Why a command does not fit the catalog.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Rejection {
    NoRope,
    UploadAbandoned,
    /// The id is taken, or the media names a strand that it doesn't bring.
    Inconsistent,
}

impl From<Rejection> for Problem {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::NoRope => ProblemKind::NotFound.because("there is no rope with that id"),
            Rejection::UploadAbandoned => ProblemKind::Conflict
                .because("the upload was given up before it could be committed; send it again"),
            Rejection::Inconsistent => ProblemKind::Internal
                .because("the stored media does not fit the catalog; send the file again"),
        }
    }
}

impl Command {
    pub fn encode(&self) -> Vec<u8> {
        [&FORMAT_VERSION.to_be_bytes(), &records::encode(self)[..]].concat()
    }

    /// A command that can't be read stops the member: skipping it would fork the catalog.
    pub fn decode(bytes: &[u8]) -> Result<Self, StoreError> {
        let (version, json) =
            bytes.split_first_chunk().ok_or_else(|| StoreError::Damaged("a command".into()))?;
        match u32::from_be_bytes(*version) {
            found if found > FORMAT_VERSION => Err(StoreError::Newer {
                what: "a command in the catalog's log",
                found,
                known: FORMAT_VERSION,
            }),
            _ => records::decode(json),
        }
    }
}
