//! Tells from each finished read whether the disk is keeping up. No decision depends on it.

use super::{LaneId, Scheduler};

/// What the time at which a read ended says of the disk.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Lateness {
    /// Its first block held up a session's clock. The others did not, since the clock waited.
    pub late_block: bool,
    /// It is the first of its round to find a lane with no workahead left, which makes that an overflow
    /// round (Vin, Goyal and Goyal 1995).
    pub overflow_round: bool,
}

impl Scheduler {
    /// For a read that has just added blocks to a lane, from `first` on.
    pub(super) fn judge_read(&mut self, now_s: f64, id: LaneId, first: usize) -> Lateness {
        let ((stream, lane), round_s) = (self.surveyed(id), self.planning.round_s);
        if !stream.is_promised() || stream.clock_s <= stream.start_s {
            return Lateness::default();
        }
        let late_block = stream.clock_s >= lane.curve.due_s(first);
        // A read-ahead is meant to be used up before the first round comes to it.
        let dipped = stream.workahead_s(lane, first) < 0.0 && now_s - stream.since_s > round_s;
        let overflow_round = (late_block || dipped) && now_s >= self.overflow_until_s;
        if overflow_round {
            self.overflow_until_s = now_s + round_s;
        }
        Lateness { late_block, overflow_round }
    }
}
