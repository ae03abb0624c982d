//! What keeps guaranteed lanes from starving, whatever the rest of the scheduler would like.
//!
//! The invariant is that the guaranteed lanes, served in order of workahead at the model's
//! worst-case times, would all be in time. Any operation that fits in that slack keeps it true. So
//! does a round's read for the most urgent lane, since a round outlasts all the reads in it.
//!
//! Recorders can't wait for a round to end. So everyone else sees less slack: what is left once the
//! recorders have had their worst-case share of the time until each lane's turn.

use ropewalk_placement::{Booking, CUSHION_S, Class, DiskModel, Writes, guaranteed};

use super::choose::Choice;
use super::lane::Guarantee;
use super::stream::Phase;
use super::{LaneId, Scheduler, StreamId, Traffic};

/// Below this slack, guaranteed lanes come before everything else. It also gives the model time to
/// notice a disk that has slowed.
const PRESSING_S: f64 = guaranteed::SLACK_RESERVE_S / 2.0;

#[derive(Debug, Clone, Copy)]
pub(super) struct Guard {
    /// The worst-case disk time that can be spent on anything.
    pub slack_s: f64,
    /// The same for recorders' writes, for which some is kept back.
    pub write_slack_s: f64,
    /// The most urgent guaranteed lane, if slack is low.
    pressing: Option<LaneId>,
}

/// What recorders take at worst.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Writing {
    share: f64,
    /// If their seals fall due together.
    burst_s: f64,
}

impl Writing {
    pub fn of(model: &DiskModel, recorders: impl Iterator<Item = Writes>) -> Self {
        let (mut share, mut burst_s) = (0.0, 0.0);
        for writes in recorders {
            let seal_s = writes.worst_s(model, writes.period_s);
            (share, burst_s) = (share + seal_s / writes.period_s, burst_s + seal_s);
        }
        // Within what the lanes' buffers can give, also on a disk that has slowed.
        Self { share: share.min(0.9), burst_s: burst_s.min(PRESSING_S / 2.0) }
    }
}

impl Scheduler {
    pub(super) fn guard(&self) -> Guard {
        let lanes = self.guaranteed_lanes(None);
        let (writing, read_s) = (self.planning.writing, |guarantee: &Guarantee| guarantee.read_s);
        let low = self.guaranteed_slack_s(&lanes, writing, |it| it.target_read_s) < PRESSING_S;
        Guard {
            slack_s: self.guaranteed_slack_s(&lanes, writing, read_s),
            write_slack_s: self.guaranteed_slack_s(&lanes, Writing::default(), read_s),
            pressing: lanes.first().filter(|_| low).map(|first| first.0),
        }
    }

    /// Whether the state would be safe in the longer round, with `newcomer` running too.
    pub(super) fn is_safe_with(&self, newcomer: StreamId) -> bool {
        self.guaranteed_slack_s(&self.guaranteed_lanes(Some(newcomer)), self.planning.writing, |it| {
            it.target_read_s
        }) >= 0.0
    }

    /// Whether the guaranteed lanes have the slack now for the round that all of `bookings` need, and
    /// for the recorders among them.
    pub(super) fn has_slack_for(&self, bookings: &[&Booking]) -> bool {
        let (model, mut lanes) = (&self.planning.conditions.worst, self.guaranteed_lanes(None));
        let demands = bookings.iter().map(|booking| &booking.demand);
        let guaranteed: Vec<_> = demands.filter(|demand| demand.class == Class::Guaranteed).collect();
        let Ok(round_s) = guaranteed::minimal_round_s(model, &guaranteed, u64::MAX) else { return false };
        for (id, _, guarantee) in &mut lanes {
            let flow =
                self.streams[&id.stream].booking.as_ref().and_then(|it| it.demand.flows().nth(id.lane));
            guarantee.read_s = flow.map_or(guarantee.read_s, |flow| guaranteed::read_s(model, flow, round_s));
        }
        let writing = Writing::of(model, guaranteed.iter().filter_map(|demand| demand.writes));
        self.guaranteed_slack_s(&lanes, writing, |it| it.read_s) >= 0.0
    }

    /// A read for the most urgent guaranteed lane: a round's worth, and more as slack allows.
    pub(super) fn choose_pressing(&self, guard: &Guard, free_bytes: i64) -> Option<Choice> {
        let id = guard.pressing?;
        let (stream, lane) = self.surveyed(id);
        let (guarantee, model) =
            (lane.guarantee.filter(|_| lane.can_read())?, &self.planning.conditions.worst);
        let (curve, round_s) = (&lane.curve, self.planning.guaranteed_round_s);
        // Enough to leave it a round's workahead when the read ends, and never more than a round.
        let until_s = (stream.clock_s + CUSHION_S + guarantee.read_s).min(curve.due_s(lane.put)) + round_s;
        let base_end = curve.blocks_before(until_s);

        let level_end = curve.blocks_before(stream.get_s() + stream.level_s(lane, &self.planning));
        let room_bytes = self.room_bytes(lane, free_bytes - self.watermark_bytes() as i64);
        let end = (level_end.min(lane.end_within(model, guard.slack_s.max(0.0) + guarantee.read_s)))
            .min(lane.longest_end(model))
            .min(curve.blocks_within(lane.put, room_bytes))
            .max(base_end);
        // The disk may finish operations in any order, so this one joins others only on slack.
        let fits = self.in_flight.is_empty() || lane.worst_s(model, end) <= guard.slack_s;
        (end > lane.put && fits).then_some(Choice::Read(id, end, Traffic::Realtime))
    }

    /// The running guaranteed lanes that have more to read, most urgent first.
    fn guaranteed_lanes(&self, newcomer: Option<StreamId>) -> Vec<(LaneId, f64, Guarantee)> {
        let mut lanes: Vec<_> = (self.lanes())
            .filter(|(id, stream, lane)| {
                lane.has_more() && (stream.phase == Phase::Running || Some(id.stream) == newcomer)
            })
            .filter_map(|(id, stream, lane)| Some((id, lane.guarantee?, stream, lane)))
            .map(|(id, guarantee, stream, lane)| (id, stream.workahead_s(lane, lane.put), guarantee))
            .collect();
        lanes.sort_by(|a, b| a.1.total_cmp(&b.1));
        lanes
    }

    fn guaranteed_slack_s(
        &self,
        lanes: &[(LaneId, f64, Guarantee)],
        writing: Writing,
        read_s: impl Fn(&Guarantee) -> f64,
    ) -> f64 {
        let mut busy_s: f64 = self.in_flight.iter().map(|flight| flight.worst_s).sum();
        lanes.iter().fold(f64::INFINITY, |slack_s, (_, workahead_s, guarantee)| {
            busy_s += read_s(guarantee);
            slack_s.min(workahead_s - busy_s / (1.0 - writing.share) - writing.burst_s)
        })
    }
}
