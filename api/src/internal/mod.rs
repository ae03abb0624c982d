//! The calls between coordinators and nodes, which know each other only through these traits.

#[doc(hidden)]
pub mod checked_json;
mod derive;
mod full_report;
mod ingest;
#[doc(hidden)]
pub mod original;
mod playback;
#[doc(hidden)]
#[allow(missing_docs)]
pub mod pushes;
mod recordings;
mod remote_catalog;
mod remote_node;
#[doc(hidden)]
#[allow(missing_docs)]
pub mod stripes;

use std::io;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use ropewalk_rope::Ticks;
use ropewalk_rope::edit::Frames;
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, NodeId, RopeId, SessionId, StrandId, Timeline, UploadId};
use serde::{Deserialize, Serialize};

pub use self::derive::{Derivation, Derive, Derived, FindKeyframes, ProbeStrand};
pub use self::full_report::FullReport;
pub use self::ingest::{Advance, Content, Conversion, Partial, PartialStep, StoredLadder};
pub use self::playback::{
    Caller, Extra, OTHER_NODES_PATH, OpenSession, Quota, ReadExtra, SessionStatus, Terms, UNKNOWN_WAIT_S,
    Verdict, Viewing,
};
pub use self::recordings::{
    DiskRefusal, OpenRecording, RecorderStatus, RecordingEnd, RecordingReport, SEAL_STRANDS_MAX,
    SEALS_AHEAD_MAX, Seal, seal_bundle,
};
pub use self::remote_catalog::{CONFIRM_RECORDING_PATH, RemoteCatalog, catalog_routes};
pub use self::remote_node::{RemoteNode, node_routes};
use crate::recordings::RecordingCommand;
use crate::sites::{PlayBatch, Watched};
use crate::{Problem, ProblemKind, SessionCommand};

/// A request body on its way to a node.
pub type ByteStream = BoxStream<'static, io::Result<Bytes>>;

/// What a coordinator asks of a node.
#[async_trait]
pub trait NodeApi: Send + Sync {
    /// The node's state, from memory: a hung disk does not delay it.
    async fn report(&self) -> Result<NodeReport, Problem>;

    /// The same, with the conditions of its disks.
    async fn full_report(&self) -> Result<FullReport, Problem> {
        self.report().await.map(FullReport::from)
    }

    /// Splits a file into strands, and answers once they are durable.
    ///
    /// Dropping the future abandons the upload. After any failure, call [`Self::discard_upload`].
    async fn ingest(&self, request: Ingest, body: ByteStream) -> Result<Ingested, Problem>;

    /// The same, and learns about the file. It needs cluster version 2.
    #[doc(hidden)]
    async fn ingest_file(
        &self,
        request: Ingest,
        keep: original::Keep,
        body: ByteStream,
    ) -> Result<original::IngestedFile, Problem> {
        match keep {
            original::Keep::Nothing => self.ingest(request, body).await.map(Into::into),
            _ => Err(ProblemKind::Unavailable.because("this node cannot keep originals; upgrade it")),
        }
    }

    /// An uploaded file. If its SHA-256 turns out wrong, the stream fails before its end.
    #[doc(hidden)]
    async fn read_original(&self, _request: original::ReadOriginal) -> Result<ByteStream, Problem> {
        Err(ProblemKind::Unavailable.because("this node cannot read originals; upgrade it"))
    }

    /// How far an upload has come, if it is running.
    async fn advance(&self, upload: UploadId) -> Result<Option<Advance>, Problem>;

    /// Works on a resumable upload's file, and gives its length afterwards, all of which is durable.
    async fn partial(&self, request: Partial, body: ByteStream) -> Result<u64, Problem>;

    /// The first `length_bytes` of a resumable upload's file, which is to move to another disk.
    async fn read_partial(
        &self,
        disk: DiskId,
        id: UploadId,
        length_bytes: u64,
    ) -> Result<ByteStream, Problem> {
        Err(ProblemKind::Unavailable
            .because(format!("the node of disk {disk} can't hand over {length_bytes} bytes of upload {id}")))
    }

    /// Makes a resumable upload's file from `body`, with `size_bytes` set aside, and gives its durable
    /// length. If the body breaks, nothing is left. If the file exists, it stays as it is.
    async fn write_partial(
        &self,
        disk: DiskId,
        id: UploadId,
        size_bytes: u64,
        body: ByteStream,
    ) -> Result<u64, Problem> {
        drop(body);
        Err(ProblemKind::Unavailable
            .because(format!("the node of disk {disk} can't take over {size_bytes} bytes of upload {id}")))
    }

    /// Stops an upload that was never committed and durably removes all that it left. Safe to repeat.
    async fn discard_upload(&self, disk: DiskId, upload: UploadId) -> Result<(), Problem>;

    /// Durably removes strands, except those that a session holds, and names those that are gone.
    ///
    /// A node removes nothing but what it is told to, so a new or stale catalog costs no media.
    async fn remove_strands(&self, disk: DiskId, strands: Vec<StrandId>) -> Result<Vec<StrandId>, Problem>;

    /// Copies strands to one of its disks, and answers once they are durable.
    ///
    /// It checks every checksum, replaces a damaged copy, and skips what is already whole, so a copy
    /// that broke off is resumed by asking again. Dropping the future stops it.
    async fn copy_strands(&self, request: CopyStrands) -> Result<(), Problem>;

    /// Copies each strand of a disk to the same disk under the id beside it, unless a whole strand has
    /// that id already. It answers once they are durable, and needs cluster version 2.
    async fn restore_strands(
        &self,
        disk: DiskId,
        strands: Vec<(StrandInfo, StrandId)>,
    ) -> Result<(), Problem> {
        let _ = (disk, strands);
        Err(crate::ProblemKind::Unavailable.because("this node cannot restore strands; upgrade it"))
    }

    /// The shards that each of some strands would have, in the order of their slots.
    #[doc(hidden)]
    async fn plan_shards(&self, _request: stripes::PlanShards) -> Result<Vec<Vec<StrandInfo>>, Problem> {
        Err(no_stripes())
    }

    /// Does what [`Self::copy_strands`] does, where stripes are read or written.
    #[doc(hidden)]
    async fn make_strands(&self, _request: stripes::MakeStrands) -> Result<(), Problem> {
        Err(no_stripes())
    }

    /// What a disk's files say of themselves. Those that are missing or have a damaged index are left out.
    #[doc(hidden)]
    async fn describe_strands(
        &self,
        _disk: DiskId,
        _files: Vec<StrandId>,
    ) -> Result<Vec<StrandInfo>, Problem> {
        Err(no_stripes())
    }

    /// Says where the frames are around places in a strand: one answer for each.
    async fn probe_strand(&self, request: ProbeStrand) -> Result<Vec<Frames>, Problem>;

    /// The presentation times of the keyframes in each of some stretches of a strand.
    async fn find_keyframes(&self, request: FindKeyframes) -> Result<Vec<Vec<Ticks>>, Problem>;

    /// Makes strands from stored ones, and answers once they are durable. It ends as [`Self::ingest`] does.
    async fn derive_strands(&self, request: Derive) -> Result<Derived, Problem>;

    /// Reads strands from end to end, and names those that are damaged or missing.
    async fn verify_strands(&self, disk: DiskId, strands: Vec<StrandInfo>) -> Result<Vec<StrandId>, Problem>;

    /// The first `limit` strands of a disk that sort after `after`, in order.
    ///
    /// A page shorter than `limit` is the last. `limit` is at most [`LISTED_STRANDS_MAX`].
    async fn list_strands(
        &self,
        disk: DiskId,
        after: Option<StrandId>,
        limit: usize,
    ) -> Result<Vec<StrandId>, Problem>;

    /// Puts the directory at an absolute path in service, also after restarts. Safe to repeat.
    ///
    /// A disk that was wiped becomes a new disk, with a new id.
    async fn add_disk(&self, path: String) -> Result<DiskId, Problem>;

    /// Takes a disk out of service, also after restarts, and leaves its files. Safe to repeat.
    async fn remove_disk(&self, disk: DiskId) -> Result<(), Problem>;

    /// Reserves for a recording on all its disks, or on none and names one that refused.
    async fn open_recording(&self, request: OpenRecording) -> Result<Option<DiskRefusal>, Problem>;

    /// The same for a channel's, which a stop of the node leaves for another to continue.
    #[doc(hidden)]
    async fn open_channel_recording(
        &self,
        _request: OpenRecording,
        _from: pushes::Continuation,
    ) -> Result<Option<DiskRefusal>, Problem> {
        Err(no_channels())
    }

    /// Answers once a recording has read what its last push had sent: with an error if that has ended it.
    #[doc(hidden)]
    async fn expect_push(&self, _rope: RopeId) -> Result<(), Problem> {
        Err(no_channels())
    }

    /// Gives a recording a stream, and answers when that has ended.
    #[doc(hidden)]
    async fn push_recording(&self, _rope: RopeId, _body: ByteStream) -> Result<(), Problem> {
        Err(no_channels())
    }

    /// Takes or renews a channel's reservation. If it is refused, it has a claim on what comes free.
    #[doc(hidden)]
    async fn hold_reservation(&self, _standing: pushes::Standing) -> Result<(), Problem> {
        Err(no_channels())
    }

    /// The recordings whose streams it takes, from memory.
    async fn recordings(&self) -> Result<Vec<RecorderStatus>, Problem>;

    /// Has a recording store its further seals on those of `holders` that it does not use yet, too.
    async fn extend_recording(&self, rope: RopeId, holders: Vec<Holder>) -> Result<(), Problem> {
        drop(holders);
        Err(ProblemKind::Unavailable.because(format!("the node can't move recording {rope} to other disks")))
    }

    /// Carries out a command. A stop is answered once the catalog has all of the rope.
    async fn control_recording(&self, rope: RopeId, command: RecordingCommand) -> Result<(), Problem>;

    /// Admits a viewer or refuses at once. It answers when the read-ahead is in memory.
    async fn open_session(&self, request: OpenSession) -> Result<SessionStatus, Problem>;

    /// A rope's text or one of its images, from whichever disks have it.
    async fn read_extra(&self, request: ReadExtra) -> Result<Bytes, Problem>;

    /// A session as it stands.
    async fn session(&self, id: SessionId) -> Result<SessionStatus, Problem>;

    /// Carries out a player's command.
    async fn control_session(&self, id: SessionId, command: SessionCommand)
    -> Result<SessionStatus, Problem>;

    /// Ends a session and its responses.
    async fn stop_session(&self, id: SessionId) -> Result<(), Problem>;

    /// Takes a player's word for what it has shown.
    #[doc(hidden)]
    async fn note_watched(&self, _id: SessionId, _watched: Watched) -> Result<(), Problem> {
        Err(ProblemKind::Unavailable.because("this node keeps no viewing records; upgrade it"))
    }

    /// The first `limit` sessions in use whose ids come after `after`, in order.
    #[doc(hidden)]
    async fn live_sessions(
        &self,
        _after: Option<SessionId>,
        _limit: usize,
    ) -> Result<Vec<SessionStatus>, Problem> {
        Err(ProblemKind::Unavailable.because("this node cannot list its sessions; upgrade it"))
    }

    /// How many reservations the holder of a [`Quota`] has here.
    #[doc(hidden)]
    async fn quota_used(&self, _holder: u64) -> Result<u32, Problem> {
        Err(ProblemKind::Unavailable.because("this node cannot count reservations; upgrade it"))
    }
}

/// What a node asks of a coordinator.
#[async_trait]
pub trait CatalogApi: Send + Sync {
    /// A rope version, for a viewer whose ticket outlived the node's memory of the session.
    async fn playable(&self, rope: RopeId, version: u64) -> Result<Playable, Problem>;

    /// The same, with the times for which its recording has stood still.
    #[doc(hidden)]
    async fn live_playable(
        &self,
        rope: RopeId,
        version: u64,
    ) -> Result<(Playable, Vec<pushes::Wait>), Problem> {
        Ok((self.playable(rope, version).await?, Vec::new()))
    }

    /// Only [`pushes::PushCall::Open`] is answered with a target.
    #[doc(hidden)]
    async fn ask_about_push(&self, _call: pushes::PushCall) -> Result<Option<pushes::PushTarget>, Problem> {
        Err(no_channels())
    }

    /// Adds to a recording's rope, and says whether the recording goes on.
    async fn report_recording(&self, report: RecordingReport) -> Result<bool, Problem>;

    /// Answers once a recording that has ended has the cluster's minimum of replicas, or says why it has not.
    async fn confirm_recording(&self, _rope: RopeId) -> Result<(), Problem> {
        Ok(())
    }

    /// Adds to the viewing records, if they are kept. It needs cluster version 2.
    #[doc(hidden)]
    async fn record_plays(&self, _batch: PlayBatch) -> Result<(), Problem> {
        Err(ProblemKind::Unavailable.because("this catalog keeps no viewing records"))
    }

    /// Whether sessions may go on: one verdict for each, in order.
    async fn review(&self, viewings: Vec<Viewing>) -> Result<Vec<Verdict>, Problem>;

    /// Makes a node known, or says that it still is, and gives the coordinators' URLs.
    async fn register_node(&self, node: NodeRegistration) -> Result<Vec<String>, Problem>;
}

fn no_stripes() -> Problem {
    ProblemKind::Unavailable.because("this node knows no stripes; upgrade it")
}

fn no_channels() -> Problem {
    ProblemKind::Unavailable.because("this member takes no pushes to channels yet")
}

/// The most strands that one call lists.
pub const LISTED_STRANDS_MAX: usize = 10_000;
/// How much of a session's id is its node's. The other 96 bits are random.
const NODE_PREFIX_BYTES: usize = 4;

/// An id for a session that `node` opens.
pub fn new_session_id(node: NodeId) -> SessionId {
    let mut bytes: [u8; 16] = crate::random_id();
    bytes[..NODE_PREFIX_BYTES].copy_from_slice(&node.to_bytes()[..NODE_PREFIX_BYTES]);
    bytes.into()
}

/// Whether `node` is one to ask about `session`. It answers even after a failover to another node.
pub fn is_session_of(session: SessionId, node: NodeId) -> bool {
    session.to_bytes()[..NODE_PREFIX_BYTES] == node.to_bytes()[..NODE_PREFIX_BYTES]
}

/// A node as it introduces itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRegistration {
    /// The node.
    pub id: NodeId,
    /// Where members reach it.
    pub url: String,
    /// Where viewers reach it, if not at `url`.
    pub public_url: Option<String>,
    /// What it may fail together with, such as a rack.
    pub zone: Option<String>,
}

/// Where a replica is.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    /// The disk.
    pub disk: DiskId,
    /// The node that has the disk.
    pub node: NodeId,
    /// Where members reach that node.
    pub url: String,
}

/// Strands that a disk is to gain.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CopyStrands {
    /// The disk to write to.
    pub disk: DiskId,
    /// The strands.
    pub strands: Vec<StrandInfo>,
    /// Where to read them, best first. Where one is damaged, the next fills in.
    pub from: Vec<Holder>,
}

/// The reservations for one rope on one disk.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Playing {
    /// The rope.
    pub rope: RopeId,
    /// The disk.
    pub disk: DiskId,
    /// How many.
    pub sessions: u32,
    /// How many streams would feed them from a disk. Viewers who share blocks have one between them.
    pub streams: u32,
}

/// A node's state.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NodeReport {
    /// The node.
    pub id: NodeId,
    /// Its `--disk` directories.
    pub disks: Vec<DiskReport>,
    /// Sessions that hold a reservation.
    pub sessions: u32,
    /// Its `--memory`.
    pub memory_bytes: u64,
    /// How much of that holds media now.
    pub memory_used_bytes: u64,
    /// The rate that it may send at; `None` for no limit.
    pub network_bps: Option<u64>,
    /// How much of that is promised.
    pub network_booked_bps: u64,
    /// What is played most, busiest first.
    pub playing: Vec<Playing>,
    /// The holders of a [`Quota`] who have most reservations here, with how many.
    pub seats: Vec<(u64, u32)>,
}

/// A disk's state. Directories on one device report the same device and the same figures.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct DiskReport {
    /// The disk.
    pub id: DiskId,
    /// Its directory.
    pub path: String,
    /// The device under it, such as `sda`.
    pub device: String,
    /// What is wrong with it, if it can't be used.
    pub fault: Option<String>,
    /// The size of its file system.
    pub capacity_bytes: u64,
    /// The space left on that.
    pub free_bytes: u64,
    /// The share of its time that is not yet promised, from 0 to 1.
    pub headroom: f64,
    /// The share of its time that is promised, on the same scale. A fault does not change it.
    pub booked: f64,
    /// Strands that were found damaged or missing, until they are replaced or removed.
    pub damaged: Vec<StrandId>,
    /// Sessions that hold a reservation on it.
    pub sessions: u32,
    /// Its measured transfer rate.
    pub transfer_bytes_per_s: u64,
    /// Its measured mean time to reach a place at random.
    pub positioning_s: f64,
    /// How many operations it usefully takes at once.
    pub queue_depth: u32,
}

/// Where an upload goes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Ingest {
    /// Names the strands; see [`UploadId::strand`].
    pub upload: UploadId,
    /// The disk to write to.
    pub disk: DiskId,
    /// The body's length, if the client gave it.
    pub size_bytes: Option<u64>,
    /// What the file is.
    pub content: Content,
}

/// What an upload became.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Ingested {
    /// The rope's first version.
    pub timeline: Timeline,
    /// Its strands.
    pub strands: Vec<StrandInfo>,
    /// A sentence for each track that was converted.
    pub converted: Vec<String>,
    /// A sentence for each track that was left out.
    pub left_out: Vec<String>,
}

/// A strand and the disks that hold it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StoredStrand {
    /// The strand.
    pub info: StrandInfo,
    /// One disk per replica.
    pub disks: Vec<DiskId>,
}

/// All that a node needs to play one version of a rope.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Playable {
    /// The rope.
    pub rope: RopeId,
    /// Its version.
    pub version: u64,
    /// Stands for what the version plays. It stays when the same media moves to other strands.
    pub identity: String,
    /// Whether a recording is still adding to this version.
    pub recording: bool,
    /// What plays when.
    pub timeline: Timeline,
    /// Every strand of the timeline, and then the shards of those that are striped.
    pub strands: Vec<StoredStrand>,
    /// Where the disks of those strands are.
    pub holders: Vec<Holder>,
}
