//! Recordings in the catalog: their commands, their records and the queries on them.

use jiff::Timestamp;
use ropewalk_api::access::UserId;
use ropewalk_api::internal::pushes::Wait;
use ropewalk_api::internal::{RecordingEnd, RecordingReport, SEALS_AHEAD_MAX, seal_bundle};
use ropewalk_api::recordings::{RecordingState, RecordingTerms};
use ropewalk_rope::{ChannelId, DiskId, NodeId, RopeId, RopeTime, UploadId};
use serde::{Deserialize, Serialize};

use super::records::{Key, key};
use super::view::missing;
use super::{NewRope, View};
use crate::consensus::StoreError;

type Result<T> = std::result::Result<T, StoreError>;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// Makes an empty rope. It comes before the node is sent a byte, and names the files that it will write.
    Begin { rope: NewRope, node: NodeId, disks: Vec<DiskId>, terms: RecordingTerms },
    /// Names a further disk that its node may write to, since one of the others takes no writes.
    AddDisk { rope: RopeId, disk: DiskId },
    /// Gives a channel's recording to another recorder, unless it has gained seals or been handed over meanwhile.
    HandOver { rope: RopeId, seals: u64, node: NodeId, disks: Vec<DiskId> },
    /// Adds an entry without media to its live playlists, unless it has gained seals meanwhile.
    Wait { rope: RopeId, seals: u64 },
    /// Adds the seals that are new to the rope's version, and ends the recording if the report does.
    Report { report: RecordingReport, at: Timestamp },
    /// Drops the records of those that have ended. Their ropes stay.
    Forget { ropes: Vec<RopeId> },
}

impl From<Command> for super::Command {
    fn from(command: Command) -> Self {
        Self::Recording(Box::new(command))
    }
}

impl Command {
    /// Ends a recording on behalf of a node that can't.
    pub fn interrupt(record: &Record, reason: &str) -> Self {
        let end = RecordingEnd {
            state: RecordingState::Interrupted,
            reason: Some(reason.into()),
            seals_begun: None,
        };
        let (rope, warnings) = (record.rope, record.warnings.clone());
        let report =
            RecordingReport { rope, seals: Vec::new(), left_out: Vec::new(), warnings, end: Some(end) };
        Self::Report { report, at: Timestamp::now() }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Record {
    pub rope: RopeId,
    /// Its rope's.
    pub sequence: u64,
    pub creator: UserId,
    /// The node that takes its stream.
    pub node: NodeId,
    pub disks: Vec<DiskId>,
    pub terms: RecordingTerms,
    pub created_at: Timestamp,
    /// The number of its next seal.
    pub seals: u64,
    pub duration: RopeTime,
    pub size_bytes: u64,
    pub warnings: Vec<String>,
    pub ended: Option<Ended>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub channel: Option<ChannelId>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub handovers: Vec<Handover>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub waits: Vec<Wait>,
}

/// The numbers that a recorder may have used before it was replaced, and one more, are skipped. So the numbers in a
/// report tell which recorder it is from.
pub const SEALS_SKIPPED: u64 = SEALS_AHEAD_MAX + 1;
pub const HANDOVERS_MAX: usize = 100;

/// A recorder that has been replaced.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Handover {
    pub first_skipped: u64,
    pub disks: Vec<DiskId>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Ended {
    pub state: RecordingState,
    pub reason: Option<String>,
    pub at: Timestamp,
}

pub(super) fn record(rope: RopeId) -> Key<Record> {
    key(&[b"lr", &rope.to_bytes()])
}

fn all_under_way() -> Key<RopeId> {
    key(&[b"la"])
}

pub(super) fn under_way(rope: RopeId) -> Key<RopeId> {
    key(&[&all_under_way().0, &rope.to_bytes()])
}

fn listings() -> Key<RopeId> {
    key(&[b"ln"])
}

/// Inverted, so that the newest comes first in a forward scan.
pub(super) fn listing(sequence: u64) -> Key<RopeId> {
    key(&[&listings().0, &(!sequence).to_be_bytes()])
}

impl View<'_> {
    pub fn recording(&self, rope: RopeId) -> Result<Option<Record>> {
        self.get(&record(rope))
    }

    pub fn recordings_under_way(&self) -> Result<Vec<Record>> {
        self.recordings_of(self.scan(&all_under_way(), None, usize::MAX)?)
    }

    /// The bundles that recorders may be writing, and that are in no rope yet.
    pub fn seals_ahead(&self) -> Result<Vec<UploadId>> {
        let ahead = |it: Record| (it.seals..it.seals + SEALS_AHEAD_MAX).map(move |n| seal_bundle(it.rope, n));
        Ok(self.recordings_under_way()?.into_iter().flat_map(ahead).collect())
    }

    /// The newest recordings whose sequence is below `before`.
    pub fn newest_recordings(&self, before: Option<u64>, limit: usize) -> Result<Vec<Record>> {
        self.recordings_of(self.scan(&listings(), before.map(listing), limit)?)
    }

    fn recordings_of(&self, ropes: Vec<RopeId>) -> Result<Vec<Record>> {
        let read = |rope| {
            self.recording(rope)?.ok_or_else(|| missing(format_args!("the recording of title {rope}")))
        };
        ropes.into_iter().map(read).collect()
    }
}
