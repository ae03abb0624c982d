//! The cluster as an operator sees it.

use jiff::Timestamp;
use ropewalk_rope::{ClusterId, DiskId, NodeId};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::ReserveSetting;
use crate::versions::Versions;

/// The cluster's members and the size of its library.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Cluster {
    /// Its id, from its first start on.
    #[schema(value_type = String)]
    pub id: ClusterId,
    /// The Ropewalk release of the coordinator that answers.
    pub release: String,
    /// The members that keep the catalog.
    pub coordinators: Vec<CoordinatorStatus>,
    /// The members that keep the media.
    pub nodes: Vec<NodeStatus>,
    /// What each member that answers speaks and writes.
    pub versions: Vec<Versions>,
    /// How many titles there are.
    pub ropes: u64,
    /// How many strands have fewer working replicas than wanted.
    pub under_replicated: u64,
    /// How many of those have none.
    pub unavailable: u64,
    /// The reserve that is in force; never `auto`.
    pub reserve: ReserveSetting,
    /// The headroom beyond the reserve, added up over the working devices: 1 is an idle one.
    pub headroom: f64,
    /// An estimate of the same as a rate.
    pub headroom_bps: u64,
    /// A sentence for each thing that is wrong, the gravest first.
    pub problems: Vec<String>,
    /// A sentence for each thing that repair has in hand.
    pub repairs: Vec<String>,
}

/// A member that keeps the catalog.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct CoordinatorStatus {
    /// Its id, never used again for another.
    pub id: String,
    /// Where it takes calls.
    pub url: String,
    /// Its part in Raft.
    pub role: Role,
}

/// A coordinator's part in Raft.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// It orders the writes.
    Leader,
    /// It votes and keeps a copy.
    Follower,
    /// It keeps a copy and has no vote.
    Learner,
}

/// A member that keeps media.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct NodeStatus {
    /// Its id, whatever its address.
    #[schema(value_type = String)]
    pub id: NodeId,
    /// Where it serves media.
    pub url: String,
    /// Its `--zone`.
    #[schema(required)]
    pub zone: Option<String>,
    /// Why it is absent; null while it answers. The figures of an absent node are 0.
    #[schema(required)]
    pub fault: Option<String>,
    /// Whether its replicas are to move elsewhere.
    pub draining: bool,
    /// Sessions that hold a reservation.
    pub sessions: u32,
    /// Its `--memory`.
    pub memory_bytes: u64,
    /// How much of that holds media now.
    pub memory_used_bytes: u64,
    /// The rate that it may send at; null for no limit.
    #[schema(required)]
    pub network_bps: Option<u64>,
    /// How much of that is promised.
    pub network_booked_bps: u64,
    /// Its `--disk` directories.
    pub disks: Vec<DiskStatus>,
}

/// A `--disk` directory. Those on one device show the same device and the same figures.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct DiskStatus {
    /// Its id, wherever it is mounted.
    #[schema(value_type = String)]
    pub id: DiskId,
    /// Its node.
    #[schema(value_type = String)]
    pub node: NodeId,
    /// The directory.
    pub path: String,
    /// The device under it, such as `sda`.
    pub device: String,
    /// What is wrong with it; null while it works.
    #[schema(required)]
    pub fault: Option<String>,
    /// Whether its replicas are to move elsewhere.
    pub draining: bool,
    /// How many strands the catalog lists on it.
    pub strands: u64,
    /// Their size.
    pub stored_bytes: u64,
    /// How many strand files it has that the catalog does not know. They are left alone.
    pub unknown_files: u64,
    /// Whether a scrub is under way.
    pub scrubbing: bool,
    /// When its last scrub ended.
    #[schema(required, value_type = Option<String>, format = DateTime)]
    pub scrubbed_at: Option<Timestamp>,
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

/// The cluster's disks.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct DiskPage {
    /// The disks, by node.
    pub items: Vec<DiskStatus>,
    /// Null, since one page has them all.
    #[schema(required)]
    pub next: Option<String>,
}

/// A directory to put in service.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewDisk {
    /// The node that has it; needed if there are several.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub node: Option<NodeId>,
    /// Its absolute path there.
    pub path: String,
}

/// How to remove a disk or a node.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(default, deny_unknown_fields)]
pub struct RemovalOptions {
    /// Remove it though it holds replicas, even the last of a title.
    pub force: bool,
}
