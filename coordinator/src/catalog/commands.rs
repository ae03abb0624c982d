//! What goes into the Raft log. Ids and times are chosen by the proposer, so that members agree.

use jiff::Timestamp;
use ropewalk_api::internal::NodeRegistration;
use ropewalk_api::{Problem, ProblemKind, SettingsPatch};
use ropewalk_placement::repair::Condition;
use ropewalk_placement::replicas::Service;
use ropewalk_rope::{DiskId, NodeId, RopeId, StrandId, UploadId};
use serde::{Deserialize, Serialize};

use super::access::{AccessCommand, Denial, Note};
use super::records::{self, Garbage, Identity, Intent, Receipt, Scrub};
use super::{Commit, FORMAT_VERSION};
use crate::consensus::StoreError;

/// A change to the catalog. [`Self::needs`] says which cluster version has it.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// Changes a job or a resumable upload.
    Jobs(super::jobs::Command),
    /// Notes a backup, or makes a restored catalog safe to act on.
    Backup(super::backup::Command),
    /// Founds the cluster, raises its version, or sets what came after the first version.
    Cluster(super::cluster::Command),
    /// Sets the identity of a cluster at the first version, unless there is one.
    Found { identity: Identity },
    /// Comes before an upload's first byte is written, so that no file is ever unaccounted for.
    BeginUpload { intent: Intent },
    /// Names more disks in an intent.
    ExtendUpload { upload: UploadId, disks: Vec<DiskId> },
    /// Makes a rope or a version, and a bundle of the intent under which its new strands were made.
    Commit(Box<Commit>),
    /// Edits, gathers or forgets versions.
    Versions(super::versions::Command),
    /// Turns into garbage those of these intents that are still open.
    AbandonUploads { uploads: Vec<UploadId> },
    /// Sets what is given.
    UpdateRope { rope: RopeId, title: Option<String>, public: Option<bool>, at: Timestamp },
    /// Removes a rope with all its versions and their interests.
    DeleteRope { rope: RopeId },
    /// Comes before a node is told to remove strands.
    ClaimGarbage { disk: DiskId, garbage: Vec<Garbage>, claim: u64 },
    /// Forgets garbage that a node has removed under `claim`.
    Collected { disk: DiskId, garbage: Vec<Garbage>, claim: u64, at: Timestamp },
    /// Names, completes or drops a replica, if the bundle is still at `revision`.
    SetReplica { bundle: UploadId, revision: u64, disk: DiskId, condition: Option<Condition> },
    /// Begins or ends the stripes of a bundle, or changes one of their slots.
    Stripes(Box<super::stripes::Command>),
    /// Marks as damaged the whole replicas and slots on `disk` that have any of `strands`.
    ReportDamage { disk: DiskId, strands: Vec<StrandId> },
    /// Turns into garbage those of `strands` that are not to be on `disk`.
    Disown { disk: DiskId, strands: Vec<StrandId> },
    /// Sets how many replicas a bundle should have beyond the cluster's setting.
    SetExtra { bundle: UploadId, extra: u8 },
    /// Sets what is given.
    UpdateSettings { patch: SettingsPatch },
    /// Makes tickets that are in use hold for longer.
    Prolong(super::tickets::Prolong),
    /// Records a node, or its new address or zone.
    RegisterNode { node: NodeRegistration },
    /// Records a disk, or its new place. With `revive`, one that was removed is in service again.
    RegisterDisk { disk: DiskId, node: NodeId, path: String, revive: bool, at: Timestamp },
    /// Drains or removes a disk, or ends its drain. Only `force` removes a last whole replica.
    SetDiskService { disk: DiskId, service: Service, force: bool },
    /// The same for a node and all its disks.
    SetNodeService { node: NodeId, service: Service, force: bool },
    /// Starts a scrub from the beginning.
    StartScrub { disk: DiskId, at: Timestamp },
    /// Records how far a scrub has come, unless another has been started since.
    AdvanceScrub { disk: DiskId, scrub: Scrub, finished_at: Option<Timestamp> },
    /// Records what the listing of a disk found.
    ReportUnknown { disk: DiskId, files: u64 },
    /// Changes users, groups, tokens, share links or a rope's lists.
    Access(Box<AccessCommand>),
    /// Changes collections, the details and files of titles, the trash or the search index.
    Library(Box<super::library::Command>),
    /// Changes webhooks, their deliveries, or the troubles that have been announced.
    Events(Box<super::events::Command>),
    /// Adds to the viewing records, or removes some.
    Viewing(Box<super::viewing::Command>),
    /// Carries out `command`, if any, and puts it in the audit log.
    Noted { note: Note, command: Option<Box<Command>> },
    /// Begins, adds to or ends a recording.
    Recording(Box<super::recordings::Command>),
    /// Changes a channel, begins a recording for one, or notes a refused push.
    Channels(Box<super::channels::Command>),
    /// Carries out `command` unless a write with the same key was. Without one, it only keeps the receipt.
    Once { receipt: Receipt, command: Option<Box<Command>> },
}

/// A rejected command changes nothing.
pub type Outcome = Result<(), Rejection>;

/// Why a command does not fit the catalog.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rejection {
    Access(Denial),
    Library(super::library::Misfit),
    Events(super::events::Misfit),
    NoRope,
    NoDisk,
    NoNode,
    /// The rope has a newer version than the one that was edited.
    Superseded,
    /// The bundle has changed since the step was decided, or is gone.
    Outdated,
    LastReplica,
    /// An earlier copy of the strands is still to be removed from the disk.
    RemovalPending,
    KeyReused,
    GrantInUse,
    NoChannel,
    TooManyChannels,
    UploadAbandoned,
    /// The id is taken, or the media names a strand that it doesn't bring.
    Inconsistent,
}

impl From<Rejection> for Problem {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Access(denial) => denial.into(),
            Rejection::Library(misfit) => misfit.into(),
            Rejection::Events(misfit) => misfit.into(),
            Rejection::NoRope => ProblemKind::NotFound.because("there is no title with that id"),
            Rejection::NoDisk => ProblemKind::NotFound.because("there is no disk with that id"),
            Rejection::NoNode => ProblemKind::NotFound.because("there is no node with that id"),
            Rejection::Superseded => ProblemKind::PreconditionFailed
                .because("the title was edited meanwhile; fetch it and try again"),
            Rejection::Outdated => {
                ProblemKind::PreconditionFailed.because("the replicas have changed meanwhile")
            }
            Rejection::LastReplica => ProblemKind::Conflict.because(
                "it has the last whole replica of some titles; drain it or bring it back first, \
                 or force the removal and lose them",
            ),
            Rejection::RemovalPending => {
                ProblemKind::Conflict.because("an earlier copy is still being removed from the disk")
            }
            Rejection::NoChannel => ProblemKind::NotFound.because("there is no channel with that id"),
            Rejection::TooManyChannels => ProblemKind::Conflict
                .because(format!("there are at most {} channels; remove one", super::channels::CHANNELS_MAX)),
            Rejection::GrantInUse => ProblemKind::Conflict.because(
                "the grant is for one file, and that is being sent or has been; ask for a new grant",
            ),
            Rejection::KeyReused => ProblemKind::KeyReused
                .because("this Idempotency-Key was used for another request; give each request its own"),
            Rejection::UploadAbandoned => ProblemKind::Conflict
                .because("the upload was given up before it could be committed; send it again"),
            Rejection::Inconsistent => ProblemKind::Internal
                .because("the stored media does not fit the catalog; send the file again"),
        }
    }
}

impl Command {
    /// The same, to be carried out only once for `receipt`, if there is one.
    pub fn once(self, receipt: Option<Receipt>) -> Self {
        match receipt {
            Some(receipt) => Self::Once { receipt, command: Some(Box::new(self)) },
            None => self,
        }
    }

    /// The cluster version that it takes to apply it, in 4 bytes, and then JSON.
    pub(super) fn encode(&self) -> Vec<u8> {
        [&self.format_version().to_be_bytes(), &records::encode(self)[..]].concat()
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
