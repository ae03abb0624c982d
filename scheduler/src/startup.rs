//! Starting and seeking: the read-ahead is read when the others have slack for it, and the reader
//! is released when the state is safe (the start-up policy of Anderson, Osawa and Govindan 1992).

use std::time::Duration;

use ropewalk_placement::read_ahead::{self, Service};
use ropewalk_placement::{CUSHION_S, predictive};

use super::choose::Choice;
use super::guard::Guard;
use super::memory::Victims;
use super::stream::{Phase, Stream};
use super::survey::Survey;
use super::{Event, LaneId, Scheduler, StreamId, Traffic};

/// On a disk that can't keep up, a viewer who seeks waits no longer than this for slack.
const RESTART_WAIT_S_MAX: f64 = 5.0;
/// About how many short reads follow a seek before they are of full length again.
const RESTART_READS: f64 = 6.0;
/// A long read-ahead is read in steps of this much playing time.
const ADVANCE_STEP_S: f64 = 8.0;

impl Scheduler {
    /// Puts the reader before block `gets[n]` of each lane `n`.
    ///
    /// A running reader who merely goes on is not disturbed. Any other waits for
    /// [`Event::Released`]. Afterwards, drop what lies outside [`Self::held`].
    pub fn seek(&mut self, now: Duration, id: StreamId, gets: &[usize]) {
        let now_s = now.as_secs_f64();
        let model = self.planning.conditions.expected;
        // Lanes that were just loaded learn from the plan whether they are guaranteed.
        if self.planning.is_invalid() && self.streams.get(&id).is_some_and(|stream| stream.planned) {
            self.catch_up(now_s);
        }
        let Some(stream) = self.streams.get_mut(&id) else { return };
        stream.advance(now_s);
        let goes_on = stream.lanes.iter().zip(gets).all(|(lane, &get)| lane.continues_at(get));
        // What was read on the reservation and not yet played, here or in the player.
        let unplayed_bytes: u64 = (stream.lanes.iter())
            .map(|lane| {
                let paid_s = stream.clock_s + stream.paid_level_s(lane, &self.planning.plan) * 2.0;
                lane.curve.bytes(
                    lane.curve.blocks_before(stream.clock_s)
                        ..lane.curve.blocks_before(paid_s).min(lane.asked()),
                )
            })
            .sum();
        stream.lanes.iter_mut().zip(gets).for_each(|(lane, &get)| lane.move_to(get));
        stream.clock_s = stream.clock_s.min(stream.get_s());
        if goes_on && stream.is_active() {
            return;
        }
        // A reader who hung up may have dropped its buffer, even if it comes back for the next block.
        stream.clock_s = stream.get_s();
        if !goes_on {
            (stream.start_s, stream.sought) = (stream.get_s(), true);
            stream.seek_credit = (stream.seek_credit - 1.0).max(-1.0);
            if stream.booking.is_some() && stream.has_run {
                let wasted_s =
                    model.random_s(unplayed_bytes as f64) + RESTART_READS * model.ordered_positioning_s(1);
                self.planning.charge_seek(now_s, wasted_s);
            }
        }
        (stream.phase, stream.since_s) = (Phase::Starting, now_s);
        self.set_read_ahead(id);
        self.release_ready(now_s);
    }

    fn set_read_ahead(&mut self, id: StreamId) {
        let (plan, model) = (self.planning.plan, self.planning.conditions.expected);
        let Some(stream) = self.streams.get_mut(&id) else { return };
        // The next read waits for the operation in progress, and then takes its own time.
        let latency_s = CUSHION_S + 2.0 * model.random_s(model.operation_bytes_max() as f64);
        stream.read_ahead_s = stream.booking.as_ref().map_or(latency_s, |booking| {
            let lanes: Vec<_> = stream.lanes.iter().map(|lane| (&lane.curve, lane.get)).collect();
            let demand = &booking.demand;
            // In a busy scene it has the surge that admission allowed for, and the disk's headroom.
            let deviation: f64 = demand.flows().map(|lane| lane.deviation_bytes_per_s(1.0)).sum();
            let bytes_per_s = demand.mean_bytes_per_s()
                + predictive::deviations_for(demand.tolerance) * deviation
                + plan.headroom() * model.transfer_bytes_per_s;
            let service = Service { latency_s, bytes_per_s: bytes_per_s.min(model.transfer_bytes_per_s) };
            let least_s = read_ahead::least_s(&lanes, stream.get_s(), service, demand.tolerance);
            match booking.advance_bytes {
                bytes if bytes > 0 && !stream.has_run => {
                    least_s.max(read_ahead::span_of_bytes_s(&lanes, stream.get_s(), bytes))
                }
                // The memory that it was booked for bounds what it can hold.
                _ => least_s.min(latency_s.max(plan.stock_s + plan.run_s / 2.0)),
            }
        });
    }

    /// Releases every starting stream that holds its read-ahead and endangers nobody.
    pub(super) fn release_ready(&mut self, now_s: f64) {
        let mut slack_s = [None, None];
        for id in self.starting() {
            if !self.holds_read_ahead(&self.streams[&id]) {
                continue;
            }
            self.join_plan(now_s, id);
            let stream = &self.streams[&id];
            // A viewer who seeks is part of the load already, and needs no longer round.
            let round_s = if stream.has_run { self.planning.round_s } else { self.planning.plan.round_s };
            let safe = if !self.holds_read_ahead(stream) {
                false
            } else if stream.is_guaranteed() {
                self.is_safe_with(id) && self.make_room(0, Victims::Anyone, None) >= 0
            } else if stream.booking.is_some() && stream.put_s() - stream.get_s() < round_s {
                let slack_s = slack_s[usize::from(stream.has_run)]
                    .get_or_insert_with(|| self.survey(now_s, round_s).slack_s);
                let cost_s = self.round_cost_s(stream);
                let safe = cost_s <= *slack_s || is_overdue(now_s, stream);
                *slack_s -= if safe { cost_s } else { 0.0 };
                safe
            } else {
                true
            };
            if let Some(stream) = self.streams.get_mut(&id).filter(|_| safe) {
                (stream.phase, stream.since_s, stream.has_run) = (Phase::Running, now_s, true);
                self.events.push_back(Event::Released(id));
                if stream.is_guaranteed() {
                    self.planning.guaranteed_round_s = self.planning.guaranteed_target_s;
                    self.replan(now_s);
                }
            }
        }
    }

    /// A read towards the read-ahead of the stream that has waited longest.
    pub(super) fn choose_start(&mut self, now_s: f64, survey: &Survey, guard: &Guard) -> Option<Choice> {
        let starting = self.starting();
        let (id, _) = starting.iter().find_map(|&id| self.entitled_read(now_s, id))?;
        self.join_plan(now_s, id.stream);
        let (id, end) = self.entitled_read(now_s, id.stream)?;
        let (stream, lane) = self.surveyed(id);
        let model = &self.planning.conditions.expected;
        let least_end = lane.curve.blocks_before(stream.get_s() + self.read_ahead_s(stream)).min(end);
        let least_bytes = lane.curve.bytes(lane.put..least_end).min(model.operation_bytes_max());
        let least_s = lane.random_s(model, least_end.min(lane.longest_end(model)));
        // Those who play predictively may not keep a guaranteed viewer waiting.
        let patient = !stream.is_guaranteed() && !is_overdue(now_s, stream);
        let kept_s = if stream.has_run { 0.0 } else { self.planning.plan.kept_slack_s() / 2.0 };
        if patient && least_s > survey.slack_s.min(survey.settled_slack_s - kept_s) {
            return None;
        }
        // Beyond a round, it reads on only with its part of the slack that the others can spare.
        let spare_s = (survey.slack_s - self.planning.plan.kept_slack_s()) / starting.len() as f64;
        let affordable_end = lane.end_like(model, (spare_s * model.transfer_bytes_per_s) as u64);
        let round_end = lane.curve.blocks_before(stream.get_s() + self.planning.plan.round_s * lane.stretch);
        let end = end.min(affordable_end.max(round_end)).max(least_end);
        let needed_bytes = least_bytes.max(lane.curve.bytes(lane.put..lane.put + 1));
        let mut free_bytes = self.make_room(needed_bytes as i64, Victims::Anyone, Some(id));
        // Only the read-ahead itself may use what is kept free.
        free_bytes = free_bytes.min((needed_bytes as i64).max(free_bytes - self.watermark_bytes() as i64));
        self.clip(id, end, free_bytes, guard).map(|end| Choice::Read(id, end, Traffic::Realtime))
    }

    /// The next read that a starting stream's reservation pays for.
    fn entitled_read(&self, now_s: f64, id: StreamId) -> Option<(LaneId, usize)> {
        let stream = &self.streams[&id];
        let booking = stream.booking.as_ref().filter(|_| stream.seek_credit >= 0.0)?;
        let mut span_s = self.read_ahead_s(stream);
        if stream.has_advance() {
            let earned_s = booking.share() * (now_s - stream.since_s);
            span_s = span_s.min(((earned_s / ADVANCE_STEP_S).floor() + 1.0) * ADVANCE_STEP_S);
        }
        self.start_read(id, stream, span_s)
    }

    /// The next read towards `span_s` of read-ahead. Light lanes go first.
    pub(super) fn start_read(&self, id: StreamId, stream: &Stream, span_s: f64) -> Option<(LaneId, usize)> {
        let get_s = stream.get_s();
        let (number, lane) = (stream.lanes.iter().enumerate())
            .filter(|(_, lane)| lane.can_read() && lane.curve.due_s(lane.put) < get_s + span_s)
            .min_by(|a, b| a.1.mean_bytes_per_s.total_cmp(&b.1.mean_bytes_per_s))?;
        // Reading on for a whole run saves a seek, unless the viewer is likely to seek again.
        let run_s = if stream.sought || stream.has_advance() { span_s } else { self.planning.plan.run_s };
        let longer_s = (run_s * lane.stretch).min(stream.level_s(lane, &self.planning));
        Some((LaneId { stream: id, lane: number }, lane.curve.blocks_before(get_s + span_s.max(longer_s))))
    }

    /// A guaranteed stream starts with a whole round, so that its turn can come last.
    pub(super) fn read_ahead_s(&self, stream: &Stream) -> f64 {
        let guaranteed_s =
            if stream.is_guaranteed() { self.planning.guaranteed_target_s + CUSHION_S } else { 0.0 };
        stream.read_ahead_s.max(guaranteed_s)
    }

    fn holds_read_ahead(&self, stream: &Stream) -> bool {
        // Without a reservation nothing is promised, and there is nothing to wait for.
        let until_s = stream.get_s() + self.read_ahead_s(stream);
        stream.booking.is_none()
            || stream.lanes.iter().all(|lane| !lane.has_more() || lane.curve.due_s(lane.put) >= until_s)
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

    /// The disk time that the first round for `stream` will take.
    fn round_cost_s(&self, stream: &Stream) -> f64 {
        let round_s = if stream.sought { stream.read_ahead_s } else { self.planning.plan.round_s };
        let lanes = stream.lanes.iter().filter(|lane| lane.has_more());
        let model = &self.planning.conditions.expected;
        lanes
            .map(|lane| {
                model.random_across_s(lane.mean_bytes_per_s * round_s, lane.curve.seams_per_s() * round_s)
            })
            .sum()
    }

    /// Viewers who seek come before newcomers, and each kind in order of arrival.
    fn starting(&self) -> Vec<StreamId> {
        let mut starting: Vec<_> =
            self.streams.iter().filter(|(_, stream)| stream.phase == Phase::Starting).collect();
        starting.sort_by(|a, b| b.1.has_run.cmp(&a.1.has_run).then(a.1.since_s.total_cmp(&b.1.since_s)));
        starting.into_iter().map(|(&id, _)| id).collect()
    }
}

fn is_overdue(now_s: f64, stream: &Stream) -> bool {
    stream.has_run && now_s - stream.since_s > RESTART_WAIT_S_MAX
}
