//! The order in which the classes of work get their turn.

use std::time::Duration;

use super::guard::Guard;
use super::memory::Victims;
use super::{InFlight, LaneId, Operation, OperationId, Scheduler, Traffic, Work};

#[derive(Debug, Clone, Copy)]
pub(super) enum Choice {
    /// Reads a lane from its put point up to this block.
    Read(LaneId, usize, Traffic),
    /// Runs the oldest task of a class.
    Task { interactive: bool },
    /// Runs the oldest of the recorders' booked writes.
    Write,
}

impl Scheduler {
    /// The next operation, if the disk has room for one and there is anything that it should do.
    pub fn poll_operation(&mut self, now: Duration) -> Option<Operation> {
        let now_s = now.as_secs_f64();
        self.catch_up(now_s);
        // Issued first, so that it counts as workahead when its stream is to be released.
        let rest = self.choose_rest_of_read().and_then(|choice| self.issue(now_s, choice));
        self.release_ready(now_s);
        if rest.is_some() || !self.has_room_for_operation(now_s) {
            return rest;
        }
        self.catch_up(now_s);
        let choice = self.choose(now_s);
        self.is_starved = choice.is_none() && self.in_flight.is_empty() && now_s >= self.anticipating_until_s;
        let choice = choice?;
        // A viewer without a reservation may overdraw, but only what nobody can give up first.
        if let Choice::Read(id, end, _) = choice
            && self.surveyed(id).0.booking.is_none()
        {
            self.make_room(self.lacking_bytes(id, end), Victims::Anyone, Some(id));
        }
        self.issue(now_s, choice)
    }

    fn choose(&mut self, now_s: f64) -> Option<Choice> {
        // Memory that is taken back for a lane that still lacks some must not go straight to whoever
        // gave it up, or the same blocks would be dropped and read again without end.
        let events = self.events.len();
        let has_trimmed = |scheduler: &Self| scheduler.events.len() > events;
        let free_bytes = self.make_room(0, Victims::Anyone, None);
        let guard = self.guard();
        let overdue = self.choose_write(now_s, 0.0, &guard);
        if let Some(choice) = overdue.or_else(|| self.choose_pressing(&guard, free_bytes)) {
            return Some(choice);
        }
        let survey = self.survey(now_s);
        let spare_first = self.spare_comes_first(now_s, &survey);
        let none_due = survey.needs.iter().all(|need| need.due_end.is_none());
        let anticipating = now_s < self.anticipating_until_s;
        let awaited = (self.choose_write(now_s, survey.slack_s, &guard).filter(|_| !anticipating))
            .or_else(|| self.choose_start(now_s, &survey, &guard))
            .or_else(|| self.choose_interactive(now_s, &survey, &guard));
        if awaited.is_some() || anticipating {
            return awaited;
        }
        // With nothing due, idling would buy nobody any slack.
        let last_slack_s = if none_due { f64::INFINITY } else { survey.slack_s };
        (spare_first.then(|| self.choose_spare(survey.slack_s, &guard, has_trimmed(self))).flatten())
            .or_else(|| self.choose_realtime(&survey, &guard))
            .or_else(|| self.choose_spare(last_slack_s, &guard, has_trimmed(self)))
    }

    /// Shortens a read to what memory, the guaranteed lanes and everyone's patience allow.
    pub(super) fn clip(&self, id: LaneId, end: usize, free_bytes: i64, guard: &Guard) -> Option<usize> {
        let (_, lane) = self.surveyed(id);
        let conditions = &self.planning.conditions;
        // A block is read whole even if it is larger than an operation should be.
        let end = (end.min(lane.longest_end(&conditions.expected).max(lane.put + 1)))
            .min(lane.end_within(&conditions.worst, guard.slack_s))
            .min(lane.curve.blocks_within(lane.put, self.room_bytes(lane, free_bytes)));
        (end > lane.put).then_some(end)
    }

    fn issue(&mut self, now_s: f64, choice: Choice) -> Option<Operation> {
        let (id, mut has_sequel) = (OperationId(self.next_id()), false);
        let (work, traffic, bytes, (expected_s, worst_s), span) = match choice {
            Choice::Read(lane_id, end, traffic) => {
                let stream = self.streams.get_mut(&lane_id.stream)?;
                let lane = &mut stream.lanes[lane_id.lane];
                let (blocks, model) = (lane.put..end, &self.settings.model);
                lane.reading = Some((id, end));
                let (bytes, span) =
                    (lane.curve.bytes(blocks.clone()), lane.extents.span(lane.curve.range(blocks.clone())));
                // By the model as measured at the start, which is what the window compares with.
                let costs_s = (model.expected_s(self.head, span, bytes), lane.worst_s(model, end));
                if traffic == Traffic::Spare {
                    stream.spare_s = self.spare.charge(stream.spare_s, costs_s.0 / stream.tolerance());
                }
                (Work::Read(lane_id, blocks), traffic, bytes, costs_s, Some(span))
            }
            Choice::Task { interactive } => {
                let (task_id, task) = self.spare.dequeue(now_s, interactive)?;
                let costs_s = self.task_costs_s(&task);
                has_sequel = task.has_sequel;
                if !interactive {
                    self.spare.charge_background(costs_s.0);
                }
                let traffic = if interactive { Traffic::Interactive } else { Traffic::Background };
                (Work::Task(task_id), traffic, task.bytes, costs_s, task.span)
            }
            Choice::Write => {
                let (_, task_id, task) = self.writes.pop_front()?;
                (Work::Task(task_id), Traffic::Realtime, task.bytes, self.task_costs_s(&task), task.span)
            }
        };
        // Silence is read without the disk.
        let is_sample = !std::mem::replace(&mut self.head_lost, span.is_none() || bytes == 0) && bytes > 0;
        self.head = span.map_or(self.head, |span| span.end);
        let operation = Operation { id, traffic, work };
        self.in_flight.push(InFlight {
            operation: operation.clone(),
            issued_s: now_s,
            bytes,
            expected_s,
            worst_s,
            has_sequel,
            is_sample,
        });
        Some(operation)
    }
}
