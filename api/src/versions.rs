//! The protocol, the formats and the cluster versions of this release.
//!
//! A cluster has one active version, which says what its members may send and store.
//!
//! | version | adds |
//! | --- | --- |
//! | 1 | all that release 0.1.0 has |
//! | 2 | the cluster version itself, and the minimum of replicas |

use reqwest::Method;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Client, ClientError};

/// Every member answers this internal route with its [`MemberVersions`].
pub const VERSIONS_PATH: &str = "/internal/v1/versions";
/// The version of a cluster that release 0.1.0 founded, until it is raised.
pub const CLUSTER_VERSION_FIRST: u32 = 1;
/// The newest version of the catalog's keys and records. A catalog's format is its cluster's version.
pub const CATALOG_FORMAT: u32 = VersionRange::OWN.max;
/// The version of a disk's marker and layout, and of a node's list of its disks.
pub const DISK_FORMAT: u32 = 1;

/// What a member speaks and writes. It reads each format up to the version that it writes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Versions {
    /// Where the other members reach it.
    pub url: String,
    /// Its Ropewalk release.
    pub release: String,
    /// The protocol between members, which must be the same on all.
    pub protocol: u32,
    /// The newest format of the catalog that it reads.
    pub catalog_format: u32,
    /// The format of a disk's layout.
    pub disk_format: u32,
    /// The format of a strand file.
    pub strand_format: u32,
}

impl Versions {
    /// Those of this process, which is at `url`.
    pub fn own(url: &str) -> Self {
        Self {
            url: url.into(),
            release: env!("CARGO_PKG_VERSION").into(),
            protocol: crate::peer::PROTOCOL,
            catalog_format: CATALOG_FORMAT,
            disk_format: DISK_FORMAT,
            strand_format: ropewalk_rope::strand::FORMAT_VERSION,
        }
    }
}

/// The cluster versions at which a release can work.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct VersionRange {
    /// The lowest.
    pub min: u32,
    /// The highest.
    pub max: u32,
}

impl VersionRange {
    /// That of this release.
    pub const OWN: Self = Self { min: CLUSTER_VERSION_FIRST, max: 2 };
    /// That of release 0.1.0, which states none.
    pub const FIRST: Self = Self { min: CLUSTER_VERSION_FIRST, max: CLUSTER_VERSION_FIRST };
}

/// What a member answers at [`VERSIONS_PATH`].
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct MemberVersions {
    /// Its release and formats.
    #[serde(flatten)]
    pub versions: Versions,
    /// The cluster versions that it supports.
    #[serde(default = "first_range")]
    pub supports: VersionRange,
}

fn first_range() -> VersionRange {
    VersionRange::FIRST
}

impl MemberVersions {
    /// Those of this process, which is at `url`.
    pub fn own(url: &str) -> Self {
        Self { versions: Versions::own(url), supports: VersionRange::OWN }
    }
}

/// The active cluster version, and how far the members would let it be raised.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct ClusterVersion {
    /// Members send and store only what this version has.
    pub active: u32,
    /// The highest that the coordinator which answers supports. An upgrade raises `active` to it.
    pub newest: u32,
    /// The members that answer, by URL.
    pub members: Vec<MemberVersions>,
    /// A sentence for each member that keeps `active` from being raised to `newest`.
    pub obstacles: Vec<String>,
}

impl Client {
    /// The active cluster version, and what each member supports.
    pub async fn cluster_version(&self) -> Result<ClusterVersion, ClientError> {
        self.fetch(self.call(Method::GET, "cluster/version")).await
    }

    /// Raises the cluster version for good, if every member supports the newest. Safe to repeat.
    pub async fn upgrade_cluster(&self) -> Result<ClusterVersion, ClientError> {
        self.fetch(self.call(Method::POST, "cluster/upgrade")).await
    }
}
