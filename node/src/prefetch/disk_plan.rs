//! The part of a title that one disk reads, in the form that is sent to another node.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use ropewalk_api::{Problem, ProblemKind, ServiceClass};
use ropewalk_placement::{Class, Demand, Extents, admission};
use ropewalk_rope::strand::{Block, StrandIndex, StrandInfo};
use ropewalk_rope::{RateProfile, RopeId, StrandId};
use serde::{Deserialize, Serialize};

use crate::content::plan;
use crate::device::plan::{OpenPlan, OpenTracks};
use crate::device::track::{BlockFile, OpenTrack};
use crate::memory::cache::{self, StrandCache};
use crate::memory::pool::{PAGE_BYTES, Page, Pieces};
use crate::store::Disk;
use crate::store::strand::StrandFile;

/// What a connection's write buffer can hold on to.
const CONNECTION_BYTES: u64 = 128 << 10;
/// Per lane: the partly used pages at the ends of its reads.
const LANE_BYTES: u64 = 2 * PAGE_BYTES as u64;
/// Per block: its entries in the index, the curve, the track's plan and the disk's.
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
    /// A place in the plan's strands, and blocks of that strand.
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
    /// What it reads from `files`, which are those of its strands. Equal plans share one.
    pub fn open(&self, disk: &Disk, files: Vec<Arc<StrandFile>>) -> Result<Arc<OpenPlan>, Problem> {
        let digest = plan::digest(&(disk.directory.id, self));
        if let Some(known) = disk.device.plan(&digest).filter(|known| known.reads(&files)) {
            return Ok(known);
        }
        let mut tracks = Vec::new();
        for track in &self.tracks {
            let (mut open, mut due_s) = (OpenTrack::with_capacity(track.due_s.len()), &track.due_s[..]);
            for (strand, blocks) in &track.runs {
                let file = files.get(*strand).filter(|file| blocks.end <= file.index.blocks.len());
                let (Some(file), Some(due_s)) = (file, due_s.split_off(..blocks.len())) else {
                    return Err(
                        ProblemKind::BadRequest.because("the plan names blocks that its strands lack")
                    );
                };
                open.push(file.clone(), blocks.clone(), |block| due_s[block - blocks.start]);
            }
            tracks.push(open);
        }
        let rates = match self.terms.class {
            // The worst case must reckon with a whole segment falling due at once.
            ServiceClass::Guaranteed => tracks.iter().map(|track| track.rate()).collect(),
            ServiceClass::Predictive => self.tracks.iter().map(|track| track.rate.clone()).collect(),
        };
        let mut demand = self.terms.demand(rates, &self.strands);
        if self.tracks.iter().any(|track| track.runs.len() > 1) {
            demand.seams = tracks.iter().map(|track| track.seams()).collect();
        }
        let (curves, files) =
            (OpenTrack::schedule(&tracks), files.into_iter().map(|file| file as _).collect());
        let plan = Arc::new(OpenPlan::new(
            OpenTracks { tracks: tracks.into(), files },
            curves,
            demand,
            !self.terms.growing,
        ));
        disk.device.share_plan(digest, &plan);
        Ok(plan)
    }
}

impl BlockFile for StrandFile {
    fn index(&self) -> &StrandIndex {
        &self.index
    }

    fn extents(&self) -> &Extents {
        &self.extents
    }

    fn cache(&self) -> &StrandCache {
        &self.cache
    }

    fn range(&self, blocks: Range<usize>) -> Range<u64> {
        self.range(blocks)
    }

    fn read_into(&self, pages: &mut [Page], at: usize, range: Range<u64>) -> io::Result<()> {
        self.read_into(pages, at, range)
    }

    fn keep(&self, number: usize, read: &mut Pieces) -> Arc<cache::Block> {
        self.keep(number, read)
    }

    fn check(&self, number: usize, block: &cache::Block) -> io::Result<Pieces> {
        self.check(number, block)
    }
}
