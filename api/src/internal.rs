//! The calls between coordinators and nodes, which know each other only through these traits.

use std::io;
use std::net::IpAddr;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::stream::BoxStream;
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, Medium, NodeId, RopeId, RopeTime, SessionId, StrandId, Timeline, UploadId};
use serde::{Deserialize, Serialize};

use crate::{Problem, ServiceClass, SessionCommand, SessionState};

/// A request body on its way to a node.
pub type ByteStream = BoxStream<'static, io::Result<Bytes>>;

/// What a coordinator asks of a node.
#[async_trait]
pub trait NodeApi: Send + Sync {
    /// The node's state, from memory: a hung disk does not delay it.
    async fn report(&self) -> Result<NodeReport, Problem>;

    /// Splits a file into strands, and answers once they are durable.
    ///
    /// Dropping the future abandons the upload. After any failure, call [`Self::discard_upload`].
    async fn ingest(&self, request: Ingest, body: ByteStream) -> Result<Ingested, Problem>;

    /// Stops an upload that was never committed and durably removes all that it left. Safe to repeat.
    async fn discard_upload(&self, disk: DiskId, upload: UploadId) -> Result<(), Problem>;

    /// Durably removes strands, except those that a session holds, and names those that are gone.
    ///
    /// A node removes nothing but what it is told to, so a new or stale catalog costs no media.
    async fn remove_strands(&self, disk: DiskId, strands: Vec<StrandId>) -> Result<Vec<StrandId>, Problem>;

    /// Admits a viewer or refuses at once. It answers when the read-ahead is in memory.
    async fn open_session(&self, request: OpenSession) -> Result<SessionStatus, Problem>;

    /// A session as it stands.
    async fn session(&self, id: SessionId) -> Result<SessionStatus, Problem>;

    /// Carries out a player's command.
    async fn control_session(&self, id: SessionId, command: SessionCommand)
    -> Result<SessionStatus, Problem>;

    /// Ends a session and its responses.
    async fn stop_session(&self, id: SessionId) -> Result<(), Problem>;
}

/// What a node asks of a coordinator.
#[async_trait]
pub trait CatalogApi: Send + Sync {
    /// A rope version, for a viewer whose ticket outlived the node's memory of the session.
    async fn playable(&self, rope: RopeId, version: u64) -> Result<Playable, Problem>;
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
}

/// What an upload became.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Ingested {
    /// The rope's first version.
    pub timeline: Timeline,
    /// Its strands.
    pub strands: Vec<StrandInfo>,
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
    /// What plays when.
    pub timeline: Timeline,
    /// Every strand of the timeline.
    pub strands: Vec<StoredStrand>,
}

/// What a viewer wants of a rope. The coordinator has checked it against the rope.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    /// How firm the reservation is.
    pub class: ServiceClass,
    /// The share of blocks that must be on time: above 0 and at most 1.
    pub tolerance: f64,
    /// Where to start; `None` for the rope's start.
    pub start: Option<RopeTime>,
    /// Where to end; `None` for the rope's end.
    pub end: Option<RopeTime>,
    /// The media to play; empty for all.
    pub media: Vec<Medium>,
}

/// A viewer who asks for a session.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct OpenSession {
    /// The rope version.
    pub playable: Playable,
    /// What the viewer wants of it.
    pub terms: Terms,
    /// How long the viewer would wait for a longer read-ahead rather than be refused.
    pub max_wait_s: f64,
    /// Present for `/play`, to which some players come back on every seek.
    pub caller: Option<Caller>,
}

/// What tells a returning player from a new one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Caller {
    /// Its address.
    pub address: IpAddr,
    /// Its `User-Agent`, cut to 256 bytes.
    pub user_agent: String,
    /// Whether its `Range` asks for anything but the file from its first byte.
    pub mid_file: bool,
}

/// A session as its node sees it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SessionStatus {
    /// The session.
    pub id: SessionId,
    /// The rope that it plays.
    pub rope: RopeId,
    /// The version that it is pinned to.
    pub version: u64,
    /// What the viewer asked for.
    pub terms: Terms,
    /// Where it stands.
    pub state: SessionState,
    /// The path of its MP4 on the node, with the ticket in it.
    pub mp4_path: String,
    /// The media that was in memory before playback was released.
    pub read_ahead_s: f64,
    /// Its logical clock.
    pub position_s: f64,
    /// The media in memory that it has not yet fetched.
    pub buffered_s: f64,
    /// How long its blocks have been late in all.
    pub late_s: f64,
    /// How long it keeps its reservation without a request.
    pub lease_s: f64,
}
