//! The protocol and the formats of this release.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// Every member answers this internal route with its [`Versions`].
pub const VERSIONS_PATH: &str = "/internal/v1/versions";
/// The version of the catalog's keys and records.
pub const CATALOG_FORMAT: u32 = 1;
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
    /// The format of the catalog.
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
