//! What goes over the wire: the REST types, their OpenAPI description, a typed client, and the
//! calls between coordinators and nodes.
//!
//! It makes no decisions and knows nothing of disks or Raft.

pub mod access;
mod backup;
#[doc(hidden)]
#[allow(missing_docs)]
pub mod channels;
mod client;
mod cluster;
mod disk_details;
pub mod edits;
pub mod http;
pub mod internal;
mod jobs;
// For the command line and the coordinator. Other programs use the REST routes.
#[doc(hidden)]
pub mod library;
mod members;
mod min_replicas;
mod origin;
mod parity;
pub mod peer;
mod problem;
pub mod recordings;
mod ropes;
mod sessions;
mod settings;
mod silence;
// As `library` is.
#[doc(hidden)]
pub mod sites;
mod status;
mod upload_calls;
mod uploads;
pub mod versions;

pub use client::{Client, ClientError};
pub use cluster::{
    Cluster, CoordinatorStatus, DiskPage, DiskStatus, NewDisk, NodeStatus, RemovalOptions, Role,
};
pub use disk_details::{DiskCondition, DiskDetails, DiskDetailsPage};
pub use jobs::{Job, JobId, JobKind, JobPage, JobStage, JobState};
pub use library::{Details, OriginalFile, TrashUsage};
pub use members::{Handover, Invitation};
pub use min_replicas::{ClusterSettings, ClusterSettingsPatch, MinReplicas, RopeReplicas};
pub use origin::{JsonLimits, KeepConnection, Origin};
pub use parity::{MayFail, Parity};
pub use problem::{LinePlace, Problem, ProblemKind, Refusal, Resource};
pub use ropes::{
    PAGE_ITEMS_MAX, PageOptions, Replica, ReplicaState, Replicas, Rope, RopePage, RopePatch, TITLE_CHARS_MAX,
    Track,
};
pub use sessions::{
    Delivery, NewSession, ServiceClass, Session, SessionCommand, SessionState, Slide, Slides,
};
pub use settings::{REPLICAS_MAX, ReserveSetting, Settings, SettingsPatch};
pub use silence::SilenceThreshold;
pub use status::{
    AtRisk, AtRiskPage, ClusterStatus, CoordinatorHealth, Quorum, Risk, RopeStatus, RopeStatusPage,
};
pub use uploads::{
    EarlierUpload, FingerprintQuery, Ladder, LadderOptions, ResumableUpload, SlideOptions, SubtitleOptions,
    TUS_CONTENT_TYPE, TUS_VERSION, UploadOptions,
};

/// A new id of any kind, or 16 secret bytes, from the system's random source.
pub fn random_id<Id: From<[u8; 16]>>() -> Id {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the system has a random source");
    bytes.into()
}
