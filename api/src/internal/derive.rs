//! What edits ask of a node: where a strand's frames are, and new strands made from stored ones.

use std::ops::Range;

use ropewalk_rope::edit::{Probe, Recode};
use ropewalk_rope::gather::Gathering;
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, Interval, Ticks, UploadId};
use serde::{Deserialize, Serialize};

use super::{Holder, StoredStrand};

/// Places in a strand at which an edit cuts.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ProbeStrand {
    /// A disk that has the strand.
    pub disk: DiskId,
    /// The strand.
    pub strand: StrandInfo,
    /// The places.
    pub probes: Vec<Probe>,
}

/// Stretches of a strand whose keyframes an editor wants to see.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FindKeyframes {
    /// A disk that has the strand.
    pub disk: DiskId,
    /// The strand.
    pub strand: StrandInfo,
    /// By presentation time.
    pub within: Vec<Range<Ticks>>,
    /// How many to find in all stretches together.
    pub limit: usize,
}

/// Strands to make.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Derive {
    /// Names the strands; see [`UploadId::strand`].
    pub upload: UploadId,
    /// The disk to write to.
    pub disk: DiskId,
    /// How they are made.
    pub work: Derivation,
    /// What they are made from, each with its disks, best first.
    pub sources: Vec<StoredStrand>,
    /// Where those disks are.
    pub holders: Vec<Holder>,
}

/// How strands are made from others.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Derivation {
    /// By encoding stretches anew. Each gives one interval, and those of a track share strands.
    Recode(Vec<Recode>),
    /// By copying blocks. Each gives a strand, with an interval for each of its own.
    Gather(Vec<Gathering>),
}

/// Strands that were made.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Derived {
    /// The strands.
    pub strands: Vec<StrandInfo>,
    /// For each item of the work, where it now lies.
    pub intervals: Vec<Vec<Interval>>,
}
