//! The start queue: a read-ahead is read when the others have slack for it, and its reader is released
//! when the state is safe (the start-up policy of Anderson, Osawa and Govindan 1992).

use ropewalk_placement::CUSHION_S;

use super::choose::Choice;
use super::guard::Guard;
use super::memory::Victims;
use super::stream::{Phase, Stream};
use super::survey::Survey;
use super::waiting::{Backlog, margin_s};
use super::{LaneId, Scheduler, StreamId, Traffic};

/// On a disk that can't keep up there is never any slack, so a viewer who seeks waits only this long for it.
const OVERLOADED_WAIT_S: f64 = 5.0;
/// A long read-ahead is read in steps of this much playing time.
const ADVANCE_STEP_S: f64 = 8.0;
/// The part of a round that is enough for streams that start together.
const FIRST_ROUND_SHARE: f64 = 0.6;
/// A first read is made in two parts if the second takes this long.
const REST_S_MIN: f64 = 0.03;
/// A crowd starts together if that spares the last of it this much waiting. Nobody waits longer for the others.
const CROWD_GAIN_S_MIN: f64 = 2.0;
const CROWD_WAIT_S_MAX: f64 = 15.0;

impl Scheduler {
    /// Releases the starting streams that hold their read-ahead and endanger nobody, in their order.
    pub(super) fn release_ready(&mut self, now_s: f64) {
        let mut queued = Vec::new();
        for id in self.starting() {
            if !self.holds_read_ahead(&self.streams[&id]) {
                continue;
            }
            self.join_plan(now_s, id);
            let stream = &self.streams[&id];
            if !self.holds_read_ahead(stream) {
                continue;
            } else if stream.is_guaranteed() {
                if self.is_safe_with(id) && self.make_room(0, Victims::Anyone, None) >= 0 {
                    self.run(now_s, id);
                    self.planning.guaranteed_round_s = self.planning.guaranteed_target_s;
                    self.replan(now_s);
                }
            } else if stream.booking.is_none()
                || !stream.has_more()
                || stream.is_elsewhere()
                || self.is_overdue(now_s, stream)
            {
                self.run(now_s, id);
            } else {
                queued.push(id);
            }
        }
        self.is_start_blocked = false;
        if queued.is_empty() {
            return;
        }
        self.catch_up(now_s);
        let backlog = self.backlog(now_s, &[], self.planning.longest_round_s);
        if backlog.unready > 0 && backlog.in_turn_s > backlog.together_s + CROWD_GAIN_S_MIN {
            let is_due = |stream: &Stream| now_s - stream.since_s > CROWD_WAIT_S_MAX;
            queued.retain(|id| is_due(&self.streams[id]));
        }
        let counts: Vec<_> = (1..=queued.len()).collect();
        let safe = counts.partition_point(|&count| self.is_safe_to_start(now_s, &queued[..count]));
        self.is_start_blocked = safe < queued.len();
        queued[..safe].iter().for_each(|&id| self.run(now_s, id));
    }

    /// Whether everyone would be in time with `starters` playing too, in the longer round that they need.
    fn is_safe_to_start(&self, now_s: f64, starters: &[StreamId]) -> bool {
        let model = &self.planning.conditions.expected;
        let bookings = starters.iter().filter_map(|id| self.streams[id].booking.as_ref());
        let effort = bookings.fold(self.planning.running, |effort, booking| effort.with(model, booking));
        let round_s = effort.safe_round_s(self.planning.longest_round_s);
        let survey = self.survey_with(now_s, round_s, starters);
        // Where memory is too small for any slack, there is none to wait for.
        let is_idle = self.in_flight.is_empty() && self.is_starved;
        (survey.slack_s >= 0.0 && survey.settled_slack_s >= margin_s(round_s))
            || (is_idle && starters.len() == 1)
    }

    /// A read for the stream that is first in the queue.
    pub(super) fn choose_start(&mut self, now_s: f64, survey: &Survey, guard: &Guard) -> Option<Choice> {
        let starting = self.starting();
        if starting.is_empty() {
            return None;
        }
        let backlog = self.backlog(now_s, &[], self.planning.longest_round_s);
        let mut is_behind_one = false;
        let (id, span_s) = starting.iter().find_map(|&id| {
            let stream = &self.streams[&id];
            let mut span_s = self.paid_read_ahead_s(now_s, stream)?;
            if self.is_start_blocked && !stream.is_guaranteed() {
                // The first that can't start is filled up to a round. Those behind it would only take its slack.
                if is_behind_one {
                    return None;
                } else if self.holds_read_ahead(stream) {
                    (span_s, is_behind_one) = (span_s.max(CUSHION_S + backlog.round_s), true);
                }
            }
            self.start_read(id, stream, span_s, span_s).map(|_| (id, span_s))
        })?;
        self.join_plan(now_s, id);
        let stream = &self.streams[&id];
        let span_s = span_s.max(self.paid_read_ahead_s(now_s, stream)?);
        let (id, least_end) = self.start_read(id, stream, span_s, span_s)?;
        let (_, end) = self.start_read(id.stream, stream, span_s, self.first_read_s(id, survey, &backlog))?;
        let (model, lane) = (&self.planning.conditions.expected, &stream.lanes[id.lane]);
        let least_end = least_end.min(lane.curve.blocks_before(stream.get_s() + span_s));
        let least_bytes = lane.curve.bytes(lane.put..least_end).min(model.operation_bytes_max());
        let spare_s = survey.slack_s.min(survey.settled_slack_s - margin_s(self.planning.round_s));
        // Those who play predictively may not keep a guaranteed viewer waiting.
        let is_patient = !stream.is_guaranteed() && !self.is_overdue(now_s, stream) && !self.is_starved;
        if is_patient && lane.random_s(model, least_end.min(lane.longest_end(model))) > spare_s {
            return None;
        }
        let end = end.min(lane.end_like(model, (spare_s * model.transfer_bytes_per_s) as u64)).max(least_end);
        let needed_bytes = least_bytes.max(lane.curve.bytes(lane.put..lane.put + 1));
        let mut free_bytes = self.make_room(needed_bytes as i64, Victims::Anyone, Some(id));
        // Only the read-ahead itself may use what is kept free.
        free_bytes = free_bytes.min((needed_bytes as i64).max(free_bytes - self.watermark_bytes() as i64));
        let end = self.clip(id, end, free_bytes, guard)?;
        let end = if guard.slack_s.is_infinite() { self.split_read(id, least_end, end) } else { end };
        Some(Choice::Read(id, end, Traffic::Realtime))
    }

    /// Ends a long read at `least_end`, so that its viewer need not wait for the rest, which follows at once.
    /// A guarantee would count a second seek for that.
    fn split_read(&mut self, id: LaneId, least_end: usize, end: usize) -> usize {
        let (model, lane) = (&self.planning.conditions.expected, self.surveyed(id).1);
        let rest_s = lane.curve.bytes(least_end.min(end)..end) as f64 / model.transfer_bytes_per_s;
        if rest_s <= REST_S_MIN || model.queue_depth > 1 || least_end <= lane.put {
            return end;
        }
        self.rest_of_read = Some((id, least_end..end));
        least_end
    }

    /// The second part of a starter's read, as soon as the first is done and while the head is still there.
    pub(super) fn choose_rest_of_read(&mut self) -> Option<Choice> {
        let (id, blocks) = self.rest_of_read.take_if(|_| self.in_flight.is_empty())?;
        self.lane(id).filter(|lane| lane.can_read() && lane.put == blocks.start)?;
        let end = self.clip(id, blocks.end, self.free_bytes(), &self.guard())?;
        self.streams[&id.stream].is_active().then_some(Choice::Read(id, end, Traffic::Realtime))
    }

    /// How much a starter should get while the head is there. It saves a seek, but others may be waiting, and a
    /// viewer who has sought may well seek again.
    fn first_read_s(&self, id: LaneId, survey: &Survey, backlog: &Backlog) -> f64 {
        let stream = &self.streams[&id.stream];
        let shared_s = CUSHION_S + margin_s(backlog.round_s) + FIRST_ROUND_SHARE * backlog.round_s;
        match backlog.unready {
            _ if stream.has_advance() => 0.0,
            0 | 1 if !stream.sought => {
                shared_s.max(self.affordable_round_s(survey, id).min(self.planning.plan.run_s))
            }
            _ => shared_s,
        }
    }

    /// The read-ahead that a starting stream's reservation pays for by now.
    fn paid_read_ahead_s(&self, now_s: f64, stream: &Stream) -> Option<f64> {
        let booking = stream.booking.as_ref().filter(|_| stream.seek_credit >= 0.0)?;
        let earned_s = booking.share() * (now_s - stream.since_s);
        let steps_s = ((earned_s / ADVANCE_STEP_S).floor() + 1.0) * ADVANCE_STEP_S;
        Some(self.read_ahead_s(stream).min(if stream.has_advance() { steps_s } else { f64::INFINITY }))
    }

    /// The next read towards `span_s` of read-ahead, which goes on for `run_s`. Light lanes go first.
    pub(super) fn start_read(
        &self,
        id: StreamId,
        stream: &Stream,
        span_s: f64,
        run_s: f64,
    ) -> Option<(LaneId, usize)> {
        let get_s = stream.get_s();
        let (number, lane) = (stream.lanes.iter().enumerate())
            .filter(|(_, lane)| lane.can_read() && lane.curve.due_s(lane.put) < get_s + span_s)
            .min_by(|a, b| a.1.mean_bytes_per_s.total_cmp(&b.1.mean_bytes_per_s))?;
        let longer_s = (run_s * lane.stretch).min(stream.level_s(lane, &self.planning));
        Some((LaneId { stream: id, lane: number }, lane.curve.blocks_before(get_s + span_s.max(longer_s))))
    }

    /// A guaranteed stream starts with a whole round, so that its turn can come last.
    pub(super) fn read_ahead_s(&self, stream: &Stream) -> f64 {
        let guaranteed_s =
            if stream.is_guaranteed() { self.planning.guaranteed_target_s + CUSHION_S } else { 0.0 };
        stream.read_ahead_s.max(guaranteed_s)
    }

    pub(super) fn holds_read_ahead(&self, stream: &Stream) -> bool {
        // Without a reservation nothing is promised, and there is nothing to wait for but perhaps one.
        if stream.booking.is_none() {
            return !stream.awaits_booking || stream.is_elsewhere();
        }
        let until_s = stream.get_s() + self.read_ahead_s(stream);
        stream.lanes.iter().all(|lane| !lane.has_more() || lane.curve.due_s(lane.put) >= until_s)
    }

    fn join_plan(&mut self, now_s: f64, id: StreamId) {
        if let Some(stream) =
            self.streams.get_mut(&id).filter(|stream| stream.booking.is_some() && !stream.planned)
        {
            stream.planned = true;
            self.replan(now_s);
        }
        let read_ahead_s = self.read_ahead_s(&self.streams[&id]);
        self.streams.entry(id).and_modify(|stream| stream.read_ahead_s = read_ahead_s);
    }

    /// Viewers who seek come before newcomers, and each kind in order of arrival.
    fn starting(&self) -> Vec<StreamId> {
        let mut starting: Vec<_> =
            self.streams.iter().filter(|(_, stream)| stream.phase == Phase::Starting).collect();
        starting.sort_by(|a, b| b.1.has_run.cmp(&a.1.has_run).then(a.1.since_s.total_cmp(&b.1.since_s)));
        starting.into_iter().map(|(&id, _)| id).collect()
    }

    fn is_overdue(&self, now_s: f64, stream: &Stream) -> bool {
        let is_overloaded = self.planning.running.utilisation(self.planning.plan.round_s) > 1.0;
        stream.has_run && is_overloaded && now_s - stream.since_s > OVERLOADED_WAIT_S
    }
}
