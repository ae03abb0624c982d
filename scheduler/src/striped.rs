//! Streams of striped tracks. Their reader takes most of its blocks from other disks, so it says where it is.

use std::time::Duration;

use ropewalk_placement::DiskModel;
use ropewalk_placement::units::OPERATIONS_PER_READ_MAX;

use super::lane::Lane;
use super::stream::Stream;
use super::{Scheduler, StreamId};

/// Times that differ by less are the same, but for rounding.
const ROUNDING_S: f64 = 1e-3;

/// Whether a reader who was at `from_s` only goes on at `to_s`, perhaps with the block that it is in.
pub(super) fn goes_on((from_s, to_s): (f64, f64), step_s: f64) -> bool {
    (from_s - 2.0 * step_s..from_s + ROUNDING_S).contains(&to_s)
}

impl Scheduler {
    /// The reader of a striped stream has taken all that is due before `at_s`, at normal speed.
    ///
    /// Returns whether that may have given the disk something to do.
    pub(super) fn follow(&mut self, now: Duration, id: StreamId, at_s: f64) -> bool {
        self.note_present(id);
        let Some(stream) = self.streams.get_mut(&id) else { return false };
        let reader_s = at_s / stream.speed;
        if stream.reader_s.is_none_or(|known_s| reader_s <= known_s) {
            return false;
        }
        stream.ask(now.as_secs_f64(), 0);
        stream.reader_s = Some(reader_s);
        stream.note_taken();
        for lane in stream.lanes.iter_mut().filter(|lane| lane.curve.is_left_behind(lane.first, reader_s)) {
            lane.first = lane.get;
        }
        stream.lanes.iter().any(|lane| stream.wanted_end(lane, &self.planning).is_some())
    }
}

impl Stream {
    /// Puts the reader of a striped stream at `at_s`, and says whether it only goes on. Any other always may.
    pub fn place_reader(&mut self, at_s: f64) -> bool {
        let Some((reader_s, lane)) = self.reader_s.as_mut().zip(self.lanes.first()) else { return true };
        let from_s = std::mem::replace(reader_s, at_s / self.speed);
        goes_on((from_s, *reader_s), lane.step_s(0))
    }

    /// Whether its reader's next block is on another disk.
    pub fn is_elsewhere(&self) -> bool {
        let is_later = |lane: &Lane, reader_s| lane.curve.due_s(lane.get) > reader_s + ROUNDING_S;
        self.reader_s.is_some_and(|reader_s| self.lanes.iter().all(|lane| is_later(lane, reader_s)))
    }
}

impl Lane {
    pub fn is_striped(&self) -> bool {
        self.curve.striped_step_s().is_some()
    }

    /// The end of the unit that `block` is in, if it is striped and the rest is to be read in one go.
    pub fn whole_unit_end(&self, model: &DiskModel, block: usize) -> Option<usize> {
        let end = self.is_striped().then(|| self.curve.unit_end(block))?;
        (self.curve.bytes(block..end) <= OPERATIONS_PER_READ_MAX * model.operation_bytes_max()).then_some(end)
    }

    /// If it is striped, the room in its FIFO that the rest of its next unit takes.
    pub fn unit_rest_s(&self) -> Option<f64> {
        let last = self.is_striped().then(|| self.curve.unit_end(self.put) - 1)?;
        Some(self.curve.due_s(last) - self.curve.due_s(self.put) + ROUNDING_S)
    }

    /// How far beyond its stock it is filled, for reads of `run_s`. A striped lane reads a unit at a time, and
    /// so that it holds as much on average as any other, it is filled less far.
    pub fn filled_s(&self, run_s: f64) -> f64 {
        let run_s = run_s * self.stretch;
        self.curve.unit_s().map_or(run_s, |unit_s| run_s.midpoint(unit_s.min(run_s)))
    }
}
