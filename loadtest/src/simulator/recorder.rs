//! A recorder: an encoder that seals strands every period, and stores one seal at a time.

use std::time::Duration;

use ropewalk_placement::{COMMIT_VISITS, Writes};
use ropewalk_scheduler::{Scheduler, StreamId, Task, TaskId};

/// A recorder in a [`super::World`].
#[derive(Debug)]
pub struct Recorder {
    /// What it booked.
    pub writes: Writes,
    /// How many times its booked rate it really sends.
    pub excess: f64,
    /// The longest that a seal has taken to become durable.
    pub delay_s_max: f64,
    /// How many of its stores were beyond its reservation.
    pub spare_stores: usize,
    /// How much of the recording is durable.
    pub stored_s: f64,
    /// Whether it has stopped.
    pub gone: bool,
    pub(super) stream: StreamId,
    began_s: f64,
    /// The store under way, and how much of the recording it completes.
    storing: Option<(TaskId, f64)>,
}

impl Recorder {
    pub(super) fn new(stream: StreamId, writes: Writes, began_s: f64) -> Self {
        Self {
            writes,
            excess: 1.0,
            delay_s_max: 0.0,
            spare_stores: 0,
            stored_s: 0.0,
            gone: false,
            stream,
            began_s,
            storing: None,
        }
    }

    /// Stores the oldest seal that is waiting, unless a store is under way.
    pub(super) fn seal(&mut self, now: Duration, scheduler: &mut Scheduler) -> Option<(TaskId, Task)> {
        let (Writes { period_s, strands, .. }, unstored_s) =
            (self.writes, self.unstored_s(now.as_secs_f64()));
        self.delay_s_max = self.delay_s_max.max(unstored_s - period_s);
        if self.storing.is_some() || unstored_s < period_s {
            return None;
        }
        let bytes = (self.writes.seal_bytes() as f64 * self.excess) as u64;
        let task = Task { bytes, ..Task::upkeep(strands - 1 + COMMIT_VISITS) };
        let booked = scheduler.charge_store(now, self.stream, bytes, strands);
        let id = if booked { scheduler.submit_booked(now, task) } else { scheduler.submit(now, task) };
        self.spare_stores += usize::from(!booked);
        self.storing = Some((id, self.stored_s + period_s));
        Some((id, task))
    }

    pub(super) fn handle_done(&mut self, task: TaskId) {
        if let Some((_, stored_s)) = self.storing.take_if(|storing| storing.0 == task) {
            self.stored_s = stored_s;
        }
    }

    fn unstored_s(&self, now_s: f64) -> f64 {
        now_s - self.began_s - self.stored_s
    }
}
