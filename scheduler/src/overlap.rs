//! Choosing the next operation while a read ends, so that a hard drive never waits for the choice.
//!
//! Choosing and submitting take a millisecond or two. Between reads of 50 ms that is 3% of the drive, and
//! near its limit, half of what it has left for starting viewers.

use super::stream::Stream;
use super::{Scheduler, Work};

/// How long before a read should end the next operation is chosen. It covers the luck of the rotation.
const OVERLAP_S: f64 = 0.008;

impl Scheduler {
    /// Lets a hard drive be given its next operation just before a read ends, and returns how many
    /// operations may then be in flight.
    pub fn allow_overlap(&mut self) -> usize {
        let model = &self.settings.model;
        self.overlaps = model.is_rotational() && model.queue_depth == 1;
        model.queue_depth + usize::from(self.overlaps)
    }

    pub(super) fn has_room_for_operation(&self, now_s: f64) -> bool {
        self.in_flight.len() < self.settings.model.queue_depth
            || self.overlap_at_s().is_some_and(|at_s| now_s >= at_s)
    }

    /// When a second operation may be issued. Tasks take unknown times, and guarantees count whole operations.
    pub(super) fn overlap_at_s(&self) -> Option<f64> {
        let [flight] = &self.in_flight[..] else { return None };
        let is_allowed = self.overlaps
            && self.rest_of_read.is_none()
            && matches!(flight.operation.work, Work::Read(..))
            && !self.streams.values().any(Stream::is_guaranteed);
        let slowness =
            self.settings.model.transfer_bytes_per_s / self.planning.conditions.expected.transfer_bytes_per_s;
        is_allowed
            .then(|| flight.issued_s.max(self.last_completion_s) + flight.expected_s * slowness - OVERLAP_S)
    }

    /// The disk time that the operations in flight still need.
    pub(super) fn in_flight_s(&self, now_s: f64) -> f64 {
        match self.overlap_at_s() {
            Some(at_s) => (at_s - now_s).max(0.0) + OVERLAP_S,
            None => self.in_flight.iter().map(|flight| flight.expected_s).sum(),
        }
    }
}
