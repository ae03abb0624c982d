//! One track of a stream: its FIFO, and what a read for it costs.

use std::ops::Range;
use std::sync::Arc;

use ropewalk_placement::{Curve, DiskModel, Extents, predictive};

use super::OperationId;

#[derive(Debug)]
pub(super) struct Lane {
    pub curve: Curve,
    pub extents: Arc<Extents>,
    pub mean_bytes_per_s: f64,
    pub stretch: f64,
    /// The block that the reader is in, which a range request may ask for again.
    pub first: usize,
    /// The get point: the next block that the reader will begin.
    pub get: usize,
    /// The put point: the first block that is not in memory.
    pub put: usize,
    /// The read in flight, and where it ends.
    pub reading: Option<(OperationId, usize)>,
    failed: bool,
    /// What it was promised, if it is guaranteed.
    pub guarantee: Option<Guarantee>,
}

/// A guaranteed lane's part in the schedule.
#[derive(Debug, Clone, Copy)]
pub(super) struct Guarantee {
    /// The bound on its read in the round that is in force.
    pub read_s: f64,
    /// The same in the round that a newcomer is waiting for.
    pub target_read_s: f64,
    pub buffer_s: f64,
    pub reserve_bytes: u64,
}

impl Lane {
    pub fn new(curve: Curve, extents: Arc<Extents>) -> Self {
        let mut lane = Self {
            curve: curve.clone(),
            extents,
            mean_bytes_per_s: 0.0,
            stretch: 0.0,
            first: 0,
            get: 0,
            put: 0,
            reading: None,
            failed: false,
            guarantee: None,
        };
        lane.set_curve(curve);
        lane
    }

    pub fn set_curve(&mut self, curve: Curve) {
        self.mean_bytes_per_s = curve.mean_bytes_per_s().max(1.0);
        self.stretch = predictive::stretch(self.mean_bytes_per_s);
        self.curve = curve;
    }

    /// The expected time of a read up to `end`, from a random place.
    pub fn random_s(&self, model: &DiskModel, end: usize) -> f64 {
        model.random_across_s(self.curve.bytes(self.put..end) as f64, self.curve.seams(self.put..end).into())
    }

    /// The bound on it.
    pub fn worst_s(&self, model: &DiskModel, end: usize) -> f64 {
        model.worst_across_s(self.curve.bytes(self.put..end), self.curve.seams(self.put..end))
    }

    /// The end of the longest read that is sure to take at most `time_s`.
    pub fn end_within(&self, model: &DiskModel, time_s: f64) -> usize {
        if time_s < model.positioning_s_max() {
            return self.put;
        }
        let seam_bytes = model.bytes_within(2.0 * model.positioning_s_max()) + 1;
        self.curve.blocks_weighing(self.put, model.bytes_within(time_s), seam_bytes)
    }

    /// The end of the longest read that is expected to take as long as `bytes` in one piece.
    pub fn end_like(&self, model: &DiskModel, bytes: u64) -> usize {
        let seam_bytes = model.ordered_positioning_s(1) * model.transfer_bytes_per_s;
        self.curve.blocks_weighing(self.put, bytes, seam_bytes as u64)
    }

    /// The end of the longest read that one operation should be.
    pub fn longest_end(&self, model: &DiskModel) -> usize {
        self.whole_unit_end(model, self.put)
            .unwrap_or_else(|| self.end_like(model, model.operation_bytes_max()))
    }

    /// The playing time of the blocks that fall due together, from `block` on.
    pub fn step_s(&self, block: usize) -> f64 {
        if let Some(step_s) = self.curve.striped_step_s() {
            return step_s;
        }
        let due_s = self.curve.due_s(block);
        self.curve.due_s(self.curve.blocks_before(due_s + f64::EPSILON.sqrt())) - due_s
    }

    pub fn held(&self) -> Range<usize> {
        self.first..self.put
    }

    /// The put point once the read in flight is done.
    pub fn asked(&self) -> usize {
        self.reading.map_or(self.put, |(_, end)| end)
    }

    /// The memory that it holds or is reading into.
    pub fn used_bytes(&self) -> u64 {
        self.curve.bytes(self.first..self.asked())
    }

    /// Whether the disk will have to read for it again.
    pub fn has_more(&self) -> bool {
        !self.failed && self.put < self.curve.count()
    }

    pub fn can_read(&self) -> bool {
        self.has_more() && self.reading.is_none()
    }

    /// Whether `get` is where the reader is, or the block that it is in.
    pub fn continues_at(&self, get: usize) -> bool {
        (self.first..=self.get).contains(&get)
    }

    /// Moves the get point, keeping whatever still lies ahead of it.
    pub fn move_to(&mut self, get: usize) {
        let get = get.min(self.curve.count());
        if !self.continues_at(get) {
            if !(self.first..=self.put).contains(&get) {
                (self.put, self.reading) = (get, None);
            }
            self.first = get;
        }
        (self.get, self.failed) = (get, false);
    }

    /// Returns whether the operation was the one that this lane was waiting for.
    pub fn complete(&mut self, id: OperationId, succeeded: bool) -> bool {
        let Some((_, end)) = self.reading.take_if(|reading| reading.0 == id) else { return false };
        if succeeded {
            self.put = end;
        }
        self.failed = !succeeded;
        true
    }
}
