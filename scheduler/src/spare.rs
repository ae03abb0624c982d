//! Time that no reservation needs: the interactive and background classes with their hysteresis
//! (Anderson, Osawa and Govindan 1992), and its fair sharing (Vin, Goyal and Goyal 1995, eq. 9).

use std::collections::VecDeque;

use ropewalk_placement::predictive::Plan;

use super::choose::Choice;
use super::guard::Guard;
use super::lane::Lane;
use super::stream::{Phase, Stream};
use super::survey::Survey;
use super::{LaneId, Scheduler, Task, TaskId, Traffic};

/// Interactive work stops below the first slack, and resumes above the second.
const INTERACTIVE_LIMITS_S: (f64, f64) = (0.25, 0.75);
/// Background work stops below this share of the most slack that memory allows.
const BACKGROUND_LOW_SHARE: f64 = 0.25;
/// It resumes this much higher. The paper's wider band would stop an upload for many seconds.
const BACKGROUND_BAND_S: f64 = 2.0;
/// A task that has waited this long goes ahead without slack, though only one in every such span.
const INTERACTIVE_PATIENCE_S: f64 = 0.25;
const BACKGROUND_PATIENCE_S: f64 = 5.0;
/// On a full disk that is keeping up, background work has this share of the time. Counting time
/// rather than tasks lets an upload's last, small steps pass quickly.
const BACKGROUND_SHARE_MIN: f64 = 0.02;

/// The slack below which spare work stops, and that above which it resumes.
pub(super) fn background_limits_s(plan: &Plan) -> (f64, f64) {
    let low_s = (plan.stock_s + plan.run_s) * BACKGROUND_LOW_SHARE;
    (low_s, low_s + BACKGROUND_BAND_S)
}

/// A switch that turns off below one limit, and on again only above another.
#[derive(Debug, Default)]
struct Hysteresis {
    closed: bool,
}

impl Hysteresis {
    fn is_open(&mut self, slack_s: f64, (low_s, high_s): (f64, f64)) -> bool {
        self.closed = slack_s < if self.closed { high_s } else { low_s };
        !self.closed
    }
}

#[derive(Debug, Default)]
struct Queue {
    tasks: VecDeque<(TaskId, Task)>,
    /// When a task last went ahead, or the queue last became non-empty.
    served_s: f64,
    gate: Hysteresis,
}

/// The queues, and the accounts of spare time.
#[derive(Debug, Default)]
pub(super) struct Spare {
    interactive: Queue,
    background: Queue,
    /// The spare time that background work has had; it claims a share like one stream.
    background_s: f64,
    /// When background work has next earned its least share.
    background_due_s: f64,
    /// The account of whoever was served last. Nobody's counts as lower, so idling earns no credit.
    floor_s: f64,
}

impl Spare {
    pub fn enqueue(&mut self, now_s: f64, id: TaskId, task: Task) {
        let queue = self.queue(task.interactive);
        if queue.tasks.is_empty() {
            queue.served_s = now_s;
        }
        queue.tasks.push_back((id, task));
    }

    pub fn dequeue(&mut self, now_s: f64, interactive: bool) -> Option<(TaskId, Task)> {
        let queue = self.queue(interactive);
        queue.served_s = now_s;
        queue.tasks.pop_front()
    }

    pub fn has_tasks(&self) -> bool {
        !self.interactive.tasks.is_empty() || !self.background.tasks.is_empty()
    }

    /// The account of a claimant that had `account_s`, once it is served for `cost_s`.
    pub fn charge(&mut self, account_s: f64, cost_s: f64) -> f64 {
        self.floor_s = self.floor_s.max(account_s);
        self.floor_s + cost_s
    }

    pub fn charge_background(&mut self, cost_s: f64) {
        self.background_s = self.charge(self.background_s, cost_s);
    }

    pub fn note_background(&mut self, now_s: f64, measured_s: f64) {
        self.background_due_s = now_s + measured_s / BACKGROUND_SHARE_MIN;
    }

    fn queue(&mut self, interactive: bool) -> &mut Queue {
        if interactive { &mut self.interactive } else { &mut self.background }
    }
}

impl Scheduler {
    /// The oldest interactive task, if there is slack for it or it has waited too long.
    pub(super) fn choose_interactive(
        &mut self,
        now_s: f64,
        survey: &Survey,
        guard: &Guard,
    ) -> Option<Choice> {
        let open = self.spare.interactive.gate.is_open(survey.settled_slack_s, INTERACTIVE_LIMITS_S);
        let queue = &self.spare.interactive;
        let (expected_s, worst_s) = self.task_costs_s(&queue.tasks.front()?.1);
        let wanted =
            (open && expected_s <= survey.slack_s) || now_s - queue.served_s > INTERACTIVE_PATIENCE_S;
        (wanted && worst_s <= guard.slack_s).then_some(Choice::Task { interactive: true })
    }

    /// Whether slack is so ample that spare work comes before lanes that are due.
    pub(super) fn spare_comes_first(&mut self, now_s: f64, survey: &Survey) -> bool {
        let (low_s, high_s) = background_limits_s(&self.planning.plan);
        let queue = &mut self.spare.background;
        let open = queue.gate.is_open(survey.settled_slack_s, (low_s, high_s));
        let keeping_up = survey.settled_slack_s > self.planning.plan.kept_slack_s() / 2.0;
        let earned = keeping_up && now_s >= self.spare.background_due_s;
        let starved = !queue.tasks.is_empty() && (earned || now_s - queue.served_s > BACKGROUND_PATIENCE_S);
        starved
            || (open && !survey.needs.iter().any(|need| need.due_end.is_some() && need.workahead_s < low_s))
    }

    /// Work for whichever claimant has had the least spare time, if it fits in `slack_s`. When
    /// `memory_is_short`, it reads only for those who are waiting for a block.
    pub(super) fn choose_spare(
        &mut self,
        slack_s: f64,
        guard: &Guard,
        memory_is_short: bool,
    ) -> Option<Choice> {
        let (free_bytes, floor_s) = (self.free_bytes(), self.spare.floor_s);
        let model = &self.planning.conditions.expected;
        let lanes = self.lanes().filter(|(_, stream, lane)| !memory_is_short || stream.waits_for(lane));
        let reads = lanes.filter_map(|(id, stream, lane)| {
            let end = self.spare_end(id, stream, lane, free_bytes, guard)?;
            let fits = lane.random_s(model, end) <= slack_s;
            fits.then(|| {
                (
                    stream.spare_s.max(floor_s),
                    lane.curve.due_s(lane.put),
                    Choice::Read(id, end, Traffic::Spare),
                )
            })
        });
        let task = self.spare.background.tasks.front().and_then(|(_, task)| {
            let (expected_s, worst_s) = self.task_costs_s(task);
            let fits = expected_s <= slack_s && worst_s <= guard.slack_s;
            fits.then_some((self.spare.background_s.max(floor_s), 0.0, Choice::Task { interactive: false }))
        });
        task.into_iter()
            .chain(reads)
            .min_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)))
            .map(|best| best.2)
    }

    /// Where a read of `lane` from spare time would end.
    fn spare_end(
        &self,
        id: LaneId,
        stream: &Stream,
        lane: &Lane,
        free_bytes: i64,
        guard: &Guard,
    ) -> Option<usize> {
        let waiting = stream.waits_for(lane);
        // While spare work comes first, a reader who waits for a paid read would be last of all.
        let competes = waiting && !self.spare.background.gate.closed;
        let end = match stream.phase {
            Phase::Starting if stream.planned && (stream.has_advance() || stream.seek_credit < 0.0) => {
                let span_s = self.read_ahead_s(stream);
                self.start_read(id.stream, stream, span_s, span_s).filter(|read| read.0 == id)?.1
            }
            _ if stream.is_promised()
                && !competes
                && stream.workahead_s(lane, lane.put) < stream.paid_level_s(lane, &self.planning) =>
            {
                return None;
            }
            _ => stream.wanted_end(lane, &self.planning)?,
        };
        // A reader who is waiting makes do with a shorter read, and may dip into what is kept free.
        let watermark = self.watermark_bytes() as i64;
        let mut room_bytes = free_bytes - if waiting { watermark / 2 } else { watermark };
        // In a small memory that is less than a block, so one viewer without a reservation may overdraw.
        let own_bytes = || stream.lanes.iter().map(Lane::used_bytes).sum::<u64>() as i64;
        if waiting && stream.booking.is_none() && free_bytes + own_bytes() >= 0 {
            room_bytes = room_bytes.max(lane.curve.bytes(lane.put..lane.put + 1) as i64);
        }
        let clipped = self.clip(id, end, room_bytes, guard)?;
        (waiting || Some(clipped) == self.clip(id, end, i64::MAX / 2, guard)).then_some(clipped)
    }

    /// The expected time of a task, and the bound on it.
    pub(super) fn task_costs_s(&self, task: &Task) -> (f64, f64) {
        let (expected, worst) = (&self.planning.conditions.expected, &self.planning.conditions.worst);
        let moving_s = match task.span {
            Some(span) => expected.expected_s(self.head, span, task.bytes),
            None => expected.random_s(task.bytes as f64),
        };
        let visits = f64::from(task.visits);
        (
            moving_s + visits * expected.ordered_positioning_s(1),
            worst.worst_s(task.bytes) + visits * worst.positioning_s_max(),
        )
    }
}
