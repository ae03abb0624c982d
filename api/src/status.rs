//! How safe the cluster and its titles are. These wrap [`Cluster`] and [`Rope`], which cannot grow.

use std::collections::BTreeMap;

use reqwest::Method;
use ropewalk_rope::CollectionId;
use ropewalk_rope::{DiskId, RopeId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::access::LibraryOptions;
use crate::internal::ByteStream;
use crate::versions::ClusterVersion;
use crate::{Client, ClientError, Cluster, DiskCondition, DiskDetailsPage, PageOptions, Rope, UploadOptions};
use crate::{Details, OriginalFile, TrashUsage};

/// The cluster's members, what is wrong, and how much more may go wrong.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// Its members and its library.
    #[serde(flatten)]
    pub cluster: Cluster,
    /// Which coordinators work. Release 0.1.0 does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub quorum: Option<Quorum>,
    /// The version in force, and those that the members support. Release 0.1.0 does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cluster_version: Option<ClusterVersion>,
    /// The fewest replicas with which new media is acknowledged now. Release 0.1.0 does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min_replicas: Option<u32>,
    /// What may fail with no title lost. Absent if nothing is stored, and release 0.1.0 does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub may_fail: Option<crate::MayFail>,
    /// What the trash holds, which `ropes` does not count. Release 0.1.0 does not say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trash: Option<TrashUsage>,
    /// A sentence for each thing that is worth knowing, and is no fault.
    #[serde(default)]
    pub notices: Vec<String>,
    /// By their ids, the disks that serve reads and have something else amiss.
    #[serde(default)]
    #[schema(value_type = BTreeMap<String, DiskCondition>)]
    pub disk_conditions: BTreeMap<DiskId, DiskCondition>,
}

impl From<Cluster> for ClusterStatus {
    fn from(cluster: Cluster) -> Self {
        Self {
            cluster,
            quorum: None,
            cluster_version: None,
            min_replicas: None,
            may_fail: None,
            trash: None,
            notices: Vec::new(),
            disk_conditions: BTreeMap::new(),
        }
    }
}

/// The coordinators, as the one that answers finds them.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Quorum {
    /// Whether a majority confirmed this answer. If not, titles, disks and settings may be out of date.
    pub holds: bool,
    /// How many coordinators vote.
    pub voters: u32,
    /// How many of those have no fault.
    pub working_voters: u32,
    /// How many more voters may fail before writes and new sessions stop.
    pub may_fail: u32,
    /// Each coordinator, with a vote or without.
    pub coordinators: Vec<CoordinatorHealth>,
}

/// Whether a coordinator works.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct CoordinatorHealth {
    /// Its id.
    pub id: String,
    /// Whether it answers the coordinator that was asked.
    pub reachable: bool,
    /// Why it does not answer, or why its catalog is out of service; null while it works.
    #[schema(required)]
    pub fault: Option<String>,
}

/// What is wrong with the copies of a title's media.
///
/// `lost`: some of it is on no working disk. `damaged`: every copy of some of it has wrong or missing
/// parts. `under_replicated`: it is whole, on fewer working disks than wanted.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Risk {
    /// Some of it is on no working disk. It returns if such a disk does.
    Lost,
    /// Every copy of some of it has wrong or missing parts.
    Damaged,
    /// It is whole, on fewer working disks than wanted.
    UnderReplicated,
}

impl Risk {
    /// As the API spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Lost => "lost",
            Self::Damaged => "damaged",
            Self::UnderReplicated => "under_replicated",
        }
    }

    /// Whether there is no whole copy to play from or to repair from.
    pub fn lacks_media(self) -> bool {
        self != Self::UnderReplicated
    }
}

/// A title that lacks copies.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct AtRisk {
    /// Its id.
    #[schema(value_type = String)]
    pub rope: RopeId,
    /// What people call it.
    pub title: String,
    /// The worst that holds for any part of its current version.
    pub state: Risk,
}

impl AtRisk {
    /// The title `rope`, which is in `state`.
    pub fn new(rope: RopeId, title: String, state: Risk) -> Self {
        Self { rope, title, state }
    }
}

/// Some of the titles that lack copies.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct AtRiskPage {
    /// The titles, the gravest first.
    pub items: Vec<AtRisk>,
    /// The `cursor` of the next page; null on the last. A short page need not be the last.
    #[schema(required)]
    pub next: Option<String>,
    /// Whether there was no quorum, so that this may be out of date.
    pub stale: bool,
}

/// A title, and how safe it is.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct RopeStatus {
    /// The title.
    #[serde(flatten)]
    pub rope: Rope,
    /// What is wrong with its copies, if anything. A cluster of one disk marks none as `under_replicated`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub risk: Option<Risk>,
    /// In the answer to an upload: the file restored this title's media, and made no new title.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub healed: bool,
    /// The collection that it is in; null if there is none that the caller may see.
    #[serde(default)]
    #[schema(value_type = Option<String>, required)]
    pub collection: Option<CollectionId>,
    /// Whether it is public because a collection that it is in is.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub public_by_collection: bool,
    /// What is known about it.
    #[serde(flatten)]
    pub details: Details,
    /// For its editors: its uploaded file, if that is kept.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub original: Option<OriginalFile>,
    /// Whether the caller may edit it.
    #[serde(default)]
    #[schema(required)]
    pub may_edit: bool,
}

impl From<Rope> for RopeStatus {
    fn from(rope: Rope) -> Self {
        let (risk, healed, collection, public_by_collection, details, original) = Default::default();
        Self { rope, risk, healed, collection, public_by_collection, details, original, may_edit: false }
    }
}

/// Part of the library.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct RopeStatusPage {
    /// The titles.
    pub items: Vec<RopeStatus>,
    /// The `cursor` of the next page; null on the last.
    #[schema(required)]
    pub next: Option<String>,
}

impl Client {
    /// All that [`Self::cluster`] gives, and more. It needs no quorum.
    pub async fn status(&self) -> Result<ClusterStatus, ClientError> {
        self.fetch(self.call(Method::GET, "cluster")).await
    }

    /// All that [`Self::disks`] gives, with each disk's condition.
    pub async fn disk_details(&self) -> Result<DiskDetailsPage, ClientError> {
        self.fetch(self.call(Method::GET, "cluster/disks")).await
    }

    /// One page of the titles that are lost, damaged or short of copies. It needs no quorum.
    pub async fn at_risk(&self, page: &PageOptions) -> Result<AtRiskPage, ClientError> {
        self.fetch(self.call(Method::GET, "cluster/at-risk").query(page)).await
    }

    /// [`Self::rope`], with how safe it is.
    pub async fn rope_status(&self, id: RopeId) -> Result<RopeStatus, ClientError> {
        self.fetch(self.call(Method::GET, &format!("ropes/{id}"))).await
    }

    /// [`Self::search`], with how safe each title is.
    pub async fn search_with_status(
        &self,
        options: &LibraryOptions,
        page: &PageOptions,
    ) -> Result<RopeStatusPage, ClientError> {
        self.fetch(self.call(Method::GET, "ropes").query(options).query(page)).await
    }

    /// [`Self::upload`], with whether the file healed a title.
    pub async fn upload_with_status(
        &self,
        options: &UploadOptions,
        file: ByteStream,
        size_bytes: Option<u64>,
    ) -> Result<RopeStatus, ClientError> {
        self.fetch(self.upload_call(options, file, size_bytes)).await
    }
}
