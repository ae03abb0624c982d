//! A striped title, and what each drive reads of it.

use std::collections::HashMap;
use std::sync::Arc;

use ropewalk_placement::units::Units;
use ropewalk_placement::{Class, Curve, Demand, Extent, Extents};
use ropewalk_rope::stripe::{Code, Geometry, Label, Step};
use ropewalk_scheduler::sharing::ReadPlan;

use crate::simulator::Title;
use crate::simulator::sharing::SharingWorld;
use crate::simulator::sharing::memory::{Track, Tracks};

const SEGMENT_BLOCKS: usize = 6;

pub(super) struct StripedTitle {
    number: usize,
    sizes: Vec<u64>,
    geometry: Geometry,
    /// Where on its drive each shard lies, as a share of the drive.
    places: Vec<f64>,
    /// By whether it is for a guarantee, whether in segments, and the slot that is lost.
    parts: HashMap<(bool, bool, Option<usize>), Vec<Arc<Part>>>,
}

/// One stream's lane.
pub(super) struct Part {
    pub drive: usize,
    pub is_sound: bool,
    pub plan: Arc<ReadPlan<Tracks>>,
    /// For each of its blocks: the title's block at which it is needed, and the first that has no use for it.
    pub needed_at: Vec<usize>,
    pub useful_until: Vec<usize>,
    step_blocks: usize,
}

impl Part {
    pub fn due_s(&self, block: usize) -> f64 {
        (block - block % self.step_blocks) as f64
    }
}

impl StripedTitle {
    pub fn new(
        number: usize,
        sizes: Vec<u64>,
        (code, unit_bytes): (Code, u32),
        random: &mut fastrand::Rng,
    ) -> Self {
        let label = Label { strand: random.u128(..).to_be_bytes().into(), code, unit_bytes, slot: 0 };
        let (geometry, places) =
            (Geometry::of_sizes(&label, sizes.clone()), (0..=code.slots()).map(|_| random.f64()));
        Self { number, sizes, geometry, places: places.collect(), parts: HashMap::new() }
    }

    pub fn count(&self) -> usize {
        self.sizes.len()
    }

    /// The same for all who play alike, so that they can share reads.
    pub fn parts(
        &mut self,
        drives: &[SharingWorld],
        class: Class,
        segmented: bool,
        lost: Option<usize>,
    ) -> Vec<Arc<Part>> {
        let (key, step_blocks) =
            ((class == Class::Guaranteed, segmented, lost), if segmented { SEGMENT_BLOCKS } else { 1 });
        if !self.parts.contains_key(&key) {
            let steps =
                self.geometry.steps(0..self.count(), |slot| Some(slot) == lost).expect("one slot is lost");
            let working: Vec<_> = (0..drives.len()).filter(|&slot| Some(slot) != lost).collect();
            let mut parts: Vec<_> = working
                .iter()
                .filter_map(|&slot| self.picture((slot, &drives[slot]), &steps, class, step_blocks))
                .collect();
            let slot = working[self.number % working.len()];
            parts.push(self.sound((slot, &drives[slot]), class, step_blocks));
            self.parts.insert(key, parts.into_iter().map(Arc::new).collect());
        }
        self.parts[&key].clone()
    }

    fn demand(&self, sizes: impl Iterator<Item = u64>, class: Class, step_blocks: usize) -> (Demand, Title) {
        let title = Title::of_blocks([sizes.map(|size| (1.0, size))]).in_segments(step_blocks as f64);
        (Demand { title: self.number as u64, ..title.demand(class) }, title)
    }

    fn picture(
        &self,
        (slot, world): (usize, &SharingWorld),
        steps: &[Step],
        class: Class,
        step_blocks: usize,
    ) -> Option<Part> {
        let (mut points, mut seams, mut extents, mut bytes) = (Vec::new(), Vec::new(), Vec::new(), 0);
        let (mut needed_at, mut useful_until, mut shard_blocks) = (Vec::new(), Vec::new(), Vec::new());
        let block_bytes = self.sizes.iter().sum::<u64>() / self.count() as u64;
        for step in steps {
            let lost_end =
                if let Step::Rebuild(it) = step { it.lost[it.lost.len() - 1].blocks.end } else { 0 };
            for unit in step.units().iter().filter(|unit| unit.slot == slot && !unit.shard_blocks.is_empty())
            {
                seams.extend((!points.is_empty()).then_some(points.len()));
                let start_bytes = (self.places[slot] * world.drive.capacity_bytes as f64 / 2.0) as u64;
                let position_bytes = start_bytes + unit.shard_blocks.start as u64 * block_bytes;
                extents.push(Extent { offset_bytes: bytes, position_bytes });
                for (place, (block, size)) in step.needed_at(unit).zip(self.geometry.sizes(unit)).enumerate()
                {
                    points.push(((block - block % step_blocks) as f64, bytes));
                    bytes += size;
                    needed_at.push(block);
                    useful_until.push((unit.blocks.start + place + 1).min(unit.blocks.end).max(lost_end));
                }
                shard_blocks.extend(unit.shard_blocks.clone());
            }
        }
        points.push((self.count() as f64, bytes));
        let (mut demand, _) = self.demand(self.sizes.iter().copied(), class, 1);
        let curve = Curve::striped(points, seams, (block_bytes as f64, step_blocks as f64));
        let share = bytes as f64 / demand.total_bytes() as f64;
        (demand.lanes[0], demand.seams[0]) = Units::lane(&curve, &demand.lanes[0], share, class);
        let (extents, shard_blocks) = (Extents::new(extents)?.into(), Some(shard_blocks.into()));
        let plan = plan(world, Track { number: 2 * self.number, curve, extents, shard_blocks }, demand);
        Some(Part { drive: slot, is_sound: false, plan, needed_at, useful_until, step_blocks })
    }

    fn sound(&self, (slot, world): (usize, &SharingWorld), class: Class, step_blocks: usize) -> Part {
        let (demand, title) = self.demand(self.sizes.iter().map(|_| 16_000), class, step_blocks);
        let start_bytes = self.places[self.places.len() - 1] * world.drive.capacity_bytes as f64 / 2.0;
        let (curve, extents) = (title.curves().remove(0), Extents::contiguous(start_bytes as u64).into());
        let plan =
            plan(world, Track { number: 2 * self.number + 1, curve, extents, shard_blocks: None }, demand);
        let (needed_at, useful_until) = (0..self.count()).map(|block| (block, block + 1)).unzip();
        Part { drive: slot, is_sound: true, plan, needed_at, useful_until, step_blocks }
    }
}

fn plan(world: &SharingWorld, track: Track, demand: Demand) -> Arc<ReadPlan<Tracks>> {
    let curves = vec![(track.curve.clone(), track.extents.clone())];
    Arc::new(ReadPlan::new(
        Tracks { tracks: vec![track], memory: world.memory.clone() },
        curves,
        demand,
        true,
    ))
}
