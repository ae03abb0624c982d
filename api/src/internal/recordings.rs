//! What coordinators and nodes tell each other about a recording, which they know by its rope.

use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, RopeId, TRACKS_MAX, Track, UploadId};
use serde::{Deserialize, Serialize};

use super::Holder;
use crate::Problem;
use crate::recordings::{RecordingState, RecordingTerms};

/// How many seals a node may have begun beyond those in the catalog.
///
/// With this bound the catalog can name every file that a lost node may have left.
pub const SEALS_AHEAD_MAX: u64 = 64;
/// The most strands in a seal.
pub const SEAL_STRANDS_MAX: usize = 8;

/// The bundle of a recording's seal `number`. Its strands are numbered from zero, as an upload's are.
pub fn seal_bundle(rope: RopeId, number: u64) -> UploadId {
    let offset = u128::from(number) * TRACKS_MAX as u128;
    u128::from_be_bytes(rope.to_bytes()).wrapping_add(offset).to_be_bytes().into()
}

/// A recording that a node is to take on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OpenRecording {
    /// Its rope, which is not in the catalog yet.
    pub rope: RopeId,
    /// What it was asked for.
    pub terms: RecordingTerms,
    /// Where its replicas go.
    pub holders: Vec<Holder>,
}

/// A disk that would not take a recording.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DiskRefusal {
    /// The disk.
    pub disk: DiskId,
    /// Why not.
    pub problem: Problem,
}

/// A recording as its node sees it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RecorderStatus {
    /// Its rope.
    pub rope: RopeId,
    /// Waiting, recording or paused. Only the catalog says that it is over.
    pub state: RecordingState,
    /// Where on the node it takes its stream, with the secret in it.
    pub push_path: String,
    /// Whether it holds its reservation.
    pub reserved: bool,
    /// What has gone wrong without ending it.
    pub warnings: Vec<String>,
}

/// A node's news of a recording. It is safe to repeat.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RecordingReport {
    /// Its rope.
    pub rope: RopeId,
    /// In order, from the first that has not been acknowledged.
    pub seals: Vec<Seal>,
    /// A sentence for each track of the stream that is not recorded.
    pub left_out: Vec<String>,
    /// What has gone wrong without ending it.
    pub warnings: Vec<String>,
    /// Present once the node will write no more.
    pub end: Option<RecordingEnd>,
}

/// The next stretch of a recording, durable on some disks.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Seal {
    /// From zero.
    pub number: u64,
    /// Tracks, with the pieces that each gains.
    pub tracks: Vec<Track>,
    /// The strands of those pieces.
    pub strands: Vec<StrandInfo>,
    /// The disks that have them.
    pub disks: Vec<DiskId>,
}

/// How a recording ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RecordingEnd {
    /// One that [is over](RecordingState::is_over).
    pub state: RecordingState,
    /// Why, unless it was stopped.
    pub reason: Option<String>,
    /// How many seals were begun, if that is known.
    pub seals_begun: Option<u64>,
}
