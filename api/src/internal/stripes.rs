//! What coordinators ask of nodes about stripes. All of it needs cluster version 2.
//!
//! Wherever strands are listed with their disks, a striped strand has only its whole replicas, if any, and
//! each of its shards is listed as a strand too.

use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::stripe::{self, Code, Label};
use ropewalk_rope::{DiskId, StrandId};
use serde::{Deserialize, Serialize};

use super::{Holder, StoredStrand};

/// Where strands can be read.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Sources {
    pub strands: Vec<StoredStrand>,
    pub holders: Vec<Holder>,
}

/// Asks what the shards of some strands will be. That takes their indexes, and writes nothing.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PlanShards {
    pub strands: Vec<StrandId>,
    pub code: Code,
    pub unit_bytes: u32,
    pub from: Sources,
}

/// Strands or shards that a disk is to gain, from replicas or from shards.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct MakeStrands {
    pub disk: DiskId,
    pub strands: Vec<StrandInfo>,
    pub from: Sources,
    /// Whether to read what was written, because its source will be dropped.
    pub reads_back: bool,
}

impl StoredStrand {
    /// Whether it is a shard of another strand.
    #[doc(hidden)]
    pub fn is_shard(&self) -> bool {
        stripe::is_shard(&self.info.format)
    }

    /// The strand that it is, or is a shard of.
    #[doc(hidden)]
    pub fn whole_id(&self) -> StrandId {
        Label::known(&self.info).map_or(self.info.id, |label| label.strand)
    }
}
