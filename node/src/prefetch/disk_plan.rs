//! The part of a title that one disk reads, in the form that is sent to another node.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use ropewalk_api::{Problem, ProblemKind, ServiceClass};
use ropewalk_placement::units::Units;
use ropewalk_placement::{Class, Demand, Extents, Seams, admission};
use ropewalk_rope::strand::{Block, StrandIndex, StrandInfo};
use ropewalk_rope::stripe::Outline;
use ropewalk_rope::{RateProfile, RopeId, StrandId};
use serde::{Deserialize, Serialize};

use crate::content::plan;
use crate::device::plan::{OpenPlan, OpenTracks};
use crate::device::track::{BlockFile, Lane, OpenTrack};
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
    /// Whether another stream stands for the session. Like all that follows from stripes, it needs cluster version 2.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_secondary: bool,
    /// Of shards among its strands, on the way to another node. That takes them out, since equal plans may differ here.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub outlines: Vec<(StrandId, Outline)>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct DiskTrack {
    pub rate: RateProfile,
    /// A place in the plan's strands, and blocks of that strand.
    pub runs: Vec<(usize, Range<usize>)>,
    /// When each of those blocks is needed.
    pub due_s: Vec<f64>,
    /// Present if it is the disk's part in a striped track. Each run is then a unit, and the rate is the track's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub striped: Option<StripedTrack>,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct StripedTrack {
    /// The share of the track that the disk reads.
    pub share: f64,
    /// How much of the track falls due at a time, and when it ends.
    pub step_s: f64,
    pub end_s: f64,
    /// The disk's part in the memory for rebuilding lost units.
    pub rebuilding_bytes: u64,
}

impl ServiceTerms {
    fn placement_class(&self) -> Class {
        match self.class {
            ServiceClass::Guaranteed => Class::Guaranteed,
            ServiceClass::Predictive => Class::Predictive,
        }
    }

    pub fn demand<'a>(
        &self,
        lanes: Vec<RateProfile>,
        strands: impl IntoIterator<Item = &'a StrandInfo>,
    ) -> Demand {
        let mut title = DefaultHasher::new();
        self.rope.hash(&mut title);
        let blocks: u64 = strands.into_iter().map(|strand| u64::from(strand.block_count)).sum();
        Demand {
            class: self.placement_class(),
            tolerance: self.tolerance,
            duration_s: self.duration_s,
            title: title.finish(),
            fixed_bytes: CONNECTION_BYTES + lanes.len() as u64 * LANE_BYTES + blocks * BLOCK_BYTES,
            lanes,
            ..Demand::default()
        }
    }

    /// The same for a disk's part in striped tracks, each with the `seams` between its units.
    pub fn striped_demand<'a>(
        &self,
        lanes: impl IntoIterator<Item = (RateProfile, Seams)>,
        shards: impl IntoIterator<Item = &'a StrandInfo>,
    ) -> Demand {
        let (lanes, seams) = lanes.into_iter().unzip();
        let mut demand = Demand { seams, ..self.demand(lanes, shards) };
        // Its buffers and pages are in use only while the viewer is here.
        let share = demand.flows().map(|lane| lane.share()).fold(0.0, f64::max).min(1.0);
        let shared_bytes = CONNECTION_BYTES + demand.lanes.len() as u64 * LANE_BYTES;
        demand.fixed_bytes -= ((1.0 - share) * shared_bytes as f64) as u64;
        demand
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
                let due_s = |block| due_s[block - blocks.start];
                match track.striped {
                    Some(_) => open.push_unit(file.clone(), blocks.clone(), due_s),
                    None => open.push(file.clone(), blocks.clone(), due_s),
                }
            }
            tracks.push(open);
        }
        let (curves, demand) = self.schedule_striped(&tracks).unwrap_or_else(|| self.schedule(&tracks));
        let files = files.into_iter().map(|file| file as _).collect();
        let plan = Arc::new(OpenPlan::new(
            OpenTracks { tracks: tracks.into(), files },
            curves,
            demand,
            !self.terms.growing,
        ));
        disk.device.share_plan(digest, &plan);
        Ok(plan)
    }

    fn schedule(&self, tracks: &[OpenTrack]) -> (Vec<Lane>, Demand) {
        let rates = match self.terms.class {
            // The worst case must reckon with a whole segment falling due at once.
            ServiceClass::Guaranteed => tracks.iter().map(|track| track.rate()).collect(),
            ServiceClass::Predictive => self.tracks.iter().map(|track| track.rate.clone()).collect(),
        };
        let mut demand = self.terms.demand(rates, &self.strands);
        if self.tracks.iter().any(|track| track.runs.len() > 1) {
            demand.seams = tracks.iter().map(|track| track.seams()).collect();
        }
        (OpenTrack::schedule(tracks), demand)
    }

    /// `None` unless its tracks are striped.
    fn schedule_striped(&self, tracks: &[OpenTrack]) -> Option<(Vec<Lane>, Demand)> {
        let (mut curves, mut lanes, mut rebuilding_bytes) = (Vec::new(), Vec::new(), 0);
        for (DiskTrack { rate, striped, .. }, open) in self.tracks.iter().zip(tracks) {
            let own = (*striped)?;
            let (curve, extents) = open.schedule_units(rate.mean_bytes_per_s as f64, own.step_s, own.end_s);
            lanes.push(Units::lane(&curve, rate, own.share, self.terms.placement_class()));
            curves.push((curve, extents));
            rebuilding_bytes += own.rebuilding_bytes;
        }
        let demand = self.terms.striped_demand(lanes, &self.strands);
        Some((curves, Demand { fixed_bytes: demand.fixed_bytes + rebuilding_bytes, ..demand }))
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
