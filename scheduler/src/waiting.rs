//! How long starting takes: for those who are admitted, and until there is room for one who is not.
//!
//! The disk must read a starter's first blocks, and bring the running streams up to the longer round that
//! more streams need. It does so in the time that the running streams leave, less what they can lend.

use ropewalk_placement::{Booking, CUSHION_S};

use super::effort::Effort;
use super::lane::Lane;
use super::stream::{Phase, Presence, Stream};
use super::{Scheduler, StreamId};

/// A newcomer is admitted if it will start within these times: on a full disk, on a busy one that still has this
/// much headroom, and on an idle one.
const WAIT_FULL_S: f64 = 0.25;
const WAIT_ROOMY_S: f64 = 2.5;
const ROOMY_HEADROOM: f64 = 0.12;
const WAIT_IDLE_S: f64 = 30.0;
/// How long a block usually plays, and a segment at most.
const BLOCK_S: f64 = 1.0;
const SEGMENT_S_MAX: f64 = 10.0;
/// Running lanes are not evenly staggered, so each is taken to need this much more than its place in a round.
const LENDING_CAUTION: f64 = 1.2;
/// A stream that was admitted this long ago and has not begun is not about to.
const OPENING_S_MAX: f64 = 30.0;
/// Waits are estimated between these.
const WAIT_S_MIN: f64 = 0.01;
const WAIT_S_MAX: f64 = 3600.0;
/// The time over which departures are counted.
const DEPARTURES_WINDOW_S: f64 = 60.0;

/// The starting that the disk has before it.
#[derive(Debug, Clone, Copy)]
pub(super) struct Backlog {
    /// The safe round once all have started.
    pub round_s: f64,
    /// How many have yet to get their read-ahead.
    pub unready: usize,
    /// How long until all can start, if none does sooner.
    pub together_s: f64,
    /// The same if each starts as soon as it can, and from then on takes its share of the disk.
    pub in_turn_s: f64,
}

/// How often viewers have lately left.
#[derive(Debug, Default)]
pub(super) struct Departures {
    count: f64,
    at_s: f64,
}

impl Departures {
    pub fn note(&mut self, now_s: f64) {
        (self.count, self.at_s) = (self.per_s(now_s) * DEPARTURES_WINDOW_S + 1.0, now_s);
    }

    fn per_s(&self, now_s: f64) -> f64 {
        self.count * ((self.at_s - now_s) / DEPARTURES_WINDOW_S).exp() / DEPARTURES_WINDOW_S
    }
}

/// The slack that starters leave to the others, without which reads could not be put in order.
pub(super) fn margin_s(round_s: f64) -> f64 {
    (round_s / 20.0).clamp(0.4, 1.5)
}

/// How much longer than with usual blocks a lane's reads are on average, if whole segments fall due at once.
fn rounding_s(lane: &Lane) -> f64 {
    (lane.step_s(lane.put).min(SEGMENT_S_MAX) - BLOCK_S).max(0.0) / 2.0
}

impl Scheduler {
    /// With `newcomers` in place of what their streams have, and rounds of at most `longest_s`.
    pub(super) fn backlog(&self, now_s: f64, newcomers: &[(StreamId, Booking)], longest_s: f64) -> Backlog {
        let model = &self.planning.conditions.expected;
        let is_waiting = |stream: &Stream| match stream.phase {
            Phase::Starting => !stream.has_advance() && stream.seek_credit >= 0.0,
            Phase::Suspended => !stream.has_run && now_s - stream.since_s < OPENING_S_MAX,
            Phase::Running => false,
        };
        let others = self.streams.iter().filter(|it| newcomers.iter().all(|new| new.0 != *it.0));
        let waiting: Vec<(&Stream, &Booking)> = (others.filter(|it| is_waiting(it.1)))
            .filter_map(|(_, stream)| Some((stream, stream.booking.as_ref()?)))
            .chain(newcomers.iter().filter_map(|(id, booking)| Some((self.streams.get(id)?, booking))))
            .collect();
        let running = self.planning.running;
        let with = |effort: Effort, waiter: &(&Stream, &Booking)| effort.with(model, waiter.1);
        let all = waiting.iter().fold(running, with);
        let is_ready =
            |waiter: &&(&Stream, &Booking)| waiter.0.is_active() && self.holds_read_ahead(waiter.0);
        let with_ready = waiting.iter().filter(is_ready).fold(running, with);
        let round_s = all.safe_round_s(longest_s);

        // Staggered lanes hold half a round on average, and their reads end with whole blocks.
        let mean_s = round_s / 2.0 + margin_s(round_s) + BLOCK_S;
        let (mut least_s, mut work_s) = (0.0, 0.0);
        for waiter in &waiting {
            let (stream, demand) = (waiter.0, &waiter.1.demand);
            let held_s = if stream.is_active() { stream.put_s() - stream.get_s() } else { 0.0 };
            let held_s = if demand.is_striped() { held_s.min(mean_s) } else { held_s };
            let share = demand.mean_bytes_per_s() / model.transfer_bytes_per_s;
            let seams: f64 = demand.flows().map(|lane| lane.seams_per_s() * mean_s).sum();
            let seeks_s = (demand.lanes.len() as f64 + seams) * model.ordered_positioning_s(1);
            if !is_ready(&waiter) {
                least_s += seeks_s + 2.0 * CUSHION_S * share;
                work_s += seeks_s;
            }
            work_s += (CUSHION_S + mean_s - held_s) * share;
        }
        let [now, first, last] = [running, with_ready, all].map(|effort| 1.0 - effort.spare_share(round_s));
        let lenders = self.lenders(round_s, now);
        // By then the disk must have done that work, and left every running lane where it belongs.
        let ends_s = |starters_share: f64| {
            let is_enough = |span_s: f64| {
                let running_s: f64 =
                    lenders.iter().map(|(lent_s, share)| (span_s - lent_s).max(0.0) * share).sum();
                work_s + running_s + starters_share * span_s <= span_s
            };
            let (mut low_s, mut high_s) = (least_s.max(work_s).clamp(WAIT_S_MIN, WAIT_S_MAX), WAIT_S_MAX);
            while high_s > 1.05 * low_s {
                let middle_s = (low_s * high_s).sqrt();
                if is_enough(middle_s) { high_s = middle_s } else { low_s = middle_s }
            }
            low_s
        };
        Backlog {
            round_s,
            unready: waiting.len() - waiting.iter().filter(is_ready).count(),
            together_s: ends_s(0.0),
            in_turn_s: ends_s((first + last) / 2.0 - now),
        }
    }

    /// For each running lane: how long it can go unread and still have its place in a round of `round_s`,
    /// and its part of `running_share`.
    fn lenders(&self, round_s: f64, running_share: f64) -> Vec<(f64, f64)> {
        let running = self.lanes().filter(|it| it.1.is_promised() && it.2.has_more());
        // A striped lane whose reader is far away holds nothing that it could lend.
        let is_near =
            |it: &(_, &Stream, &Lane)| !it.2.is_striped() || it.2.put > it.2.get || !it.1.is_elsewhere();
        let running = running.filter(is_near);
        let mut lanes: Vec<_> = running
            .map(|(_, stream, lane)| {
                let held_s = lane.curve.due_s(lane.asked().saturating_sub(1)) - stream.clock_s;
                let workahead_s = stream.workahead_s(lane, lane.asked());
                let workahead_s = if lane.is_striped() { workahead_s.min(held_s) } else { workahead_s };
                (workahead_s - rounding_s(lane), lane.mean_bytes_per_s)
            })
            .collect();
        lanes.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let (all, mut before): (f64, f64) = (lanes.iter().map(|it| it.1).sum(), 0.0);
        let lender = |(workahead_s, rate): (f64, f64)| {
            before += rate;
            (
                workahead_s - LENDING_CAUTION * (margin_s(round_s) + round_s * before / all),
                running_share * rate / all,
            )
        };
        lanes.into_iter().map(lender).collect()
    }

    /// How long a newcomer may be kept waiting. A crowd at an idle disk is served as fast as it can be,
    /// but on a busy one the wait would grow with every arrival.
    pub(super) fn patience_s(&self) -> f64 {
        let room = (self.planning.plan.headroom() / ROOMY_HEADROOM).min(1.0);
        let idleness = self.planning.running.spare_share(self.planning.round_s * 4.0);
        WAIT_FULL_S
            + (WAIT_ROOMY_S - WAIT_FULL_S) * room.powi(2)
            + (WAIT_IDLE_S - WAIT_ROOMY_S) * idleness.powi(3)
    }

    /// About how long it will be until a viewer leaves or comes to the end of its title.
    pub(super) fn next_departure_s(&self, now_s: f64) -> f64 {
        let present =
            self.streams.values().filter(|it| it.booking.is_some() && it.presence != Presence::Absent);
        let ending_s = present.filter(|it| !it.lanes.is_empty()).map(|it| it.end_s() - it.clock_s);
        ending_s.fold(1.0 / self.departures.per_s(now_s), f64::min)
    }

    /// About how long the demand that was last refused must wait until there is room; infinite if nothing
    /// says when that will be.
    pub fn refused_for_s(&self) -> f64 {
        self.refused_for_s
    }
}
