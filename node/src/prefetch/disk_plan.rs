//! The part of a title that one disk reads, in the form that is sent to another node.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::sync::Arc;

use ropewalk_api::{Problem, ProblemKind, ServiceClass};
use ropewalk_placement::{Class, Demand, admission};
use ropewalk_rope::strand::{Block, StrandInfo};
use ropewalk_rope::{RateProfile, RopeId, StrandId};
use serde::{Deserialize, Serialize};

use crate::content::plan;
use crate::device::plan::OpenPlan;
use crate::device::track::TrackBuilder;
use crate::memory::pool::PAGE_BYTES;
use crate::store::Disk;
use crate::store::strand::StrandFile;

/// What a connection's write buffer can hold on to.
const CONNECTION_BYTES: u64 = 128 << 10;
/// Per lane: the partly used pages at the ends of its reads.
const LANE_BYTES: u64 = 2 * PAGE_BYTES as u64;
/// Per block: its entries in the index, the curve, the course and the plan.
const BLOCK_BYTES: u64 = size_of::<Block>() as u64 + 32;

/// The part of a demand that is the same on every disk of a session.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct ServiceTerms {
    pub class: ServiceClass,
    pub tolerance: f64,
    pub duration_s: f64,
    pub rope: RopeId,
    /// Whether it follows a recording, and so will need blocks that don't exist yet.
    pub growing: bool,
}

/// All that a disk's node needs in order to read for a session, so that it asks no coordinator.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct DiskPlan {
    #[serde(rename = "promise")]
    pub terms: ServiceTerms,
    pub strands: Vec<StrandInfo>,
    pub early: Vec<StrandId>,
    #[serde(rename = "lanes")]
    pub tracks: Vec<DiskTrack>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct DiskTrack {
    pub rate: RateProfile,
    /// A place in the order's strands, and blocks of that strand.
    pub runs: Vec<(usize, Range<usize>)>,
    /// When each of those blocks is needed.
    pub due_s: Vec<f64>,
}

impl ServiceTerms {
    pub fn demand<'a>(
        &self,
        lanes: Vec<RateProfile>,
        strands: impl IntoIterator<Item = &'a StrandInfo>,
    ) -> Demand {
        let mut title = DefaultHasher::new();
        self.rope.hash(&mut title);
        let blocks: u64 = strands.into_iter().map(|strand| u64::from(strand.block_count)).sum();
        Demand {
            class: match self.class {
                ServiceClass::Guaranteed => Class::Guaranteed,
                ServiceClass::Predictive => Class::Predictive,
            },
            tolerance: self.tolerance,
            duration_s: self.duration_s,
            title: title.finish(),
            fixed_bytes: CONNECTION_BYTES + lanes.len() as u64 * LANE_BYTES + blocks * BLOCK_BYTES,
            lanes,
            ..Demand::default()
        }
    }

    pub fn network_bytes_per_s(&self, lanes: Vec<RateProfile>, speed: f64) -> f64 {
        admission::network_bytes_per_s(&Demand { speed, ..self.demand(lanes, []) })
    }
}

impl DiskPlan {
    /// What it reads from `files`, which are those of its strands. Equal orders share one.
    pub fn open(&self, disk: &Disk, files: Vec<Arc<StrandFile>>) -> Result<Arc<OpenPlan>, Problem> {
        let digest = plan::digest(&(disk.directory.id, self));
        if let Some(known) = disk.device.programme(&digest).filter(|known| known.reads(&files)) {
            return Ok(known);
        }
        let mut lanes = Vec::new();
        for lane in &self.tracks {
            let (mut builder, mut due_s) = (TrackBuilder::default(), &lane.due_s[..]);
            for (strand, blocks) in &lane.runs {
                let file = files.get(*strand).filter(|file| blocks.end <= file.index.blocks.len());
                let (Some(file), Some(due_s)) = (file, due_s.split_off(..blocks.len())) else {
                    return Err(
                        ProblemKind::BadRequest.because("the order names blocks that its strands lack")
                    );
                };
                builder.push(file, blocks.clone(), |block| due_s[block - blocks.start]);
            }
            lanes.push(builder.finish());
        }
        let rates = match self.terms.class {
            // The worst case must reckon with a whole segment falling due at once.
            ServiceClass::Guaranteed => lanes.iter().map(|lane| lane.rate()).collect(),
            ServiceClass::Predictive => self.tracks.iter().map(|lane| lane.rate.clone()).collect(),
        };
        let mut demand = self.terms.demand(rates, &self.strands);
        if self.tracks.iter().any(|lane| lane.runs.len() > 1) {
            demand.seams = lanes.iter().map(|lane| lane.seams()).collect();
        }
        let programme = Arc::new(OpenPlan::new(lanes, files, demand, !self.terms.growing));
        disk.device.share_programme(digest, &programme);
        Ok(programme)
    }
}
