//! Write sessions. What a recorder stores within its booked time goes ahead of viewers' reads, whose
//! admission has allowed for it. Anything beyond is background work.

use std::collections::VecDeque;
use std::time::Duration;

use ropewalk_placement::Writes;

use super::choose::Choice;
use super::guard::Guard;
use super::stream::Stream;
use super::{Scheduler, StreamId, Task, TaskId};

/// How long a booked write gives way to reads that are short of slack.
const PATIENCE_S: f64 = 0.5;
/// A recorder stores one seal at a time, so waits add up. Once it is this far behind, writes give way no more.
const LAG_S_MAX: f64 = 1.0;
/// A recorder whose encoder paused never catches up, so each seal makes up for a little more than a period.
const LAG_RECOVERY: f64 = 1.05;

/// The booked writes, each with the time at which it came.
pub(super) type Queue = VecDeque<(f64, TaskId, Task)>;

/// The time over which the cost of booked writes is averaged.
const COST_WINDOW_S: f64 = 20.0;
/// Recorders and those that wait to be admitted may keep this much of a disk from newcomers, and no more.
const CLAIMED_SHARE_MAX: f64 = 0.5;

/// What booked writes have lately taken.
#[derive(Debug, Default)]
pub(super) struct Cost {
    sum_s: f64,
    at_s: f64,
}

impl Cost {
    pub fn add(&mut self, now_s: f64, measured_s: f64) {
        *self = Self { sum_s: self.share(now_s) * COST_WINDOW_S + measured_s, at_s: now_s };
    }

    fn share(&self, now_s: f64) -> f64 {
        self.sum_s * ((self.at_s - now_s) / COST_WINDOW_S).exp() / COST_WINDOW_S
    }
}

impl Scheduler {
    /// Keeps time that comes free from newcomers, until the stream is admitted with `writes` or takes this back.
    pub fn claim(&mut self, id: StreamId, writes: Option<Writes>) {
        if let Some(stream) = self.streams.get_mut(&id) {
            stream.claim = writes;
        }
    }

    /// What recorders need beyond their bookings: for claims, and where a file system scatters a commit.
    pub(super) fn unbooked_writing_share(&self, now_s: f64) -> f64 {
        let (model, booked) =
            (&self.planning.conditions.expected, self.streams.values().filter_map(Stream::writes));
        let share = Writes::share_together(model, booked.clone());
        let apart: f64 = booked.clone().map(|writes| writes.share(model)).sum();
        let claimed =
            Writes::share_together(model, booked.chain(self.streams.values().filter_map(|it| it.claim)));
        (claimed.min(CLAIMED_SHARE_MAX) - share).max(0.0)
            + (self.write_cost.share(now_s).min(apart) - share).max(0.0)
    }

    /// Charges a write session for storing `strands` of `bytes` together, if its reservation covers
    /// that. If so, the work may go to [`Self::submit_booked`].
    pub fn charge_store(&mut self, now: Duration, id: StreamId, bytes: u64, strands: u32) -> bool {
        let (now_s, model) = (now.as_secs_f64(), &self.settings.model);
        let Some(stream) = self.streams.get_mut(&id) else { return false };
        let Some(writes) = stream.writes() else { return false };
        let interval_s = stream.stored_at_s.replace(now_s).map_or(0.0, |last_s| now_s - last_s);
        stream.store_lag_s =
            (stream.store_lag_s + interval_s - LAG_RECOVERY * writes.period_s).clamp(0.0, writes.buffer_s());
        // Time that went unused is kept for as long as the recorder's buffer lasts.
        let from_s = stream.written_until_s.max(now_s - writes.buffer_s());
        let until_s = from_s + Writes::store_s(model, bytes, strands) / writes.share(model);
        let covered = until_s <= now_s + 1e-6;
        if covered {
            stream.written_until_s = until_s;
        }
        covered
    }

    /// Queues a task that [`Self::charge_store`] has covered.
    pub fn submit_booked(&mut self, now: Duration, task: Task) -> TaskId {
        let id = TaskId(self.next_id());
        self.writes.push_back((now.as_secs_f64(), id, task));
        id
    }

    /// The oldest booked write, if it fits in `slack_s` or has waited long enough.
    pub(super) fn choose_write(&self, now_s: f64, slack_s: f64, guard: &Guard) -> Option<Choice> {
        let (since_s, _, task) = self.writes.front()?;
        let (expected_s, worst_s) = self.task_costs_s(task);
        let wanted = expected_s <= slack_s
            || now_s - since_s > PATIENCE_S
            || self.streams.values().any(|stream| stream.store_lag_s > LAG_S_MAX);
        (wanted && worst_s <= guard.write_slack_s).then_some(Choice::Write)
    }
}
