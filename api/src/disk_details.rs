//! What may be amiss with a disk that still serves reads.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::DiskStatus;

/// What is amiss with a disk, short of a `fault`.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct DiskCondition {
    /// Why it can't be written; null while it can. It keeps serving reads, and takes no new media.
    #[schema(required)]
    pub write_fault: Option<String>,
    /// Why its speed could not be measured, so that a hard drive's is assumed; null if it was
    /// measured, or given with `--drive-profile`.
    #[schema(required)]
    pub measurement_warning: Option<String>,
}

/// A disk with its condition.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct DiskDetails {
    /// Its place, size and load.
    #[serde(flatten)]
    pub status: DiskStatus,
    /// What is amiss with it.
    #[serde(flatten)]
    pub condition: DiskCondition,
}

/// The cluster's disks, with their conditions.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct DiskDetailsPage {
    /// The disks, by node.
    pub items: Vec<DiskDetails>,
    /// Null, since one page has them all.
    #[schema(required)]
    pub next: Option<String>,
}

impl DiskDetails {
    /// A disk in `condition`.
    pub fn new(status: DiskStatus, condition: DiskCondition) -> Self {
        Self { status, condition }
    }
}

impl FromIterator<DiskDetails> for DiskDetailsPage {
    fn from_iter<Items: IntoIterator<Item = DiskDetails>>(items: Items) -> Self {
        Self { items: items.into_iter().collect(), next: None }
    }
}
