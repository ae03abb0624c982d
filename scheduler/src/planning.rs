//! Admission, and the plan that follows from the bookings and the disk's recent behaviour.

use std::time::Duration;

use ropewalk_placement::admission::{self, Conditions, Shortage};
use ropewalk_placement::predictive::{LEAD_S_MAX, Load, Plan, ROUND_S_MIN};
use ropewalk_placement::{Booking, Class, Demand, DiskModel, guaranteed};

use super::guard::Writing;
use super::stream::{Guarantee, Phase, Stream};
use super::{Scheduler, Settings, StreamId};

/// How often the plan follows the measurements when no booking changes.
const REPLAN_S: f64 = 0.5;
const ROUND_GROWTH_PER_S: f64 = 0.02;
/// The time over which the cost of seeks is averaged.
const SEEKING_WINDOW_S: f64 = 15.0;
/// That average lags behind a growing audience, and seeks come in bunches.
const SEEKING_MARGIN: f64 = 1.4;
/// Restless viewers may take this much from admission and no more.
const SEEKING_SHARE_MAX: f64 = 0.25;

/// How long a newcomer may have to wait behind others on a disk that is all but unpromised.
const CROWD_WAIT_S: f64 = 30.0;

/// A disk's load.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Status {
    /// The disk as it has lately behaved.
    pub model: DiskModel,
    /// The share of its time that is not yet promised.
    pub headroom: f64,
    /// How long it can leave its sessions alone; infinite if it has none.
    pub slack_s: f64,
    /// The length of its rounds.
    pub round_s: f64,
    /// The memory that its streams hold.
    pub used_bytes: u64,
    /// The memory that is kept for viewers who share blocks.
    pub pinned_bytes: u64,
}

#[derive(Debug)]
pub(super) struct Planning {
    pub conditions: Conditions,
    /// For the running streams and the newcomers who are starting.
    pub plan: Plan,
    /// The round in force, which follows the plan's step by step.
    pub round_s: f64,
    /// The round that the running guaranteed streams are safe in.
    pub guaranteed_round_s: f64,
    /// The round that they need with the newcomers too.
    pub guaranteed_target_s: f64,
    pub writing: Writing,
    planned_at_s: f64,
    stepped_at_s: f64,
    seeking_share: f64,
    seeking_at_s: f64,
}

impl Planning {
    pub fn new(settings: &Settings) -> Self {
        let conditions = Conditions::new(settings.model, settings.memory_bytes);
        Self {
            conditions,
            plan: plan(&conditions, &[], ROUND_S_MIN),
            round_s: ROUND_S_MIN,
            guaranteed_round_s: ROUND_S_MIN,
            guaranteed_target_s: ROUND_S_MIN,
            writing: Writing::default(),
            planned_at_s: f64::NEG_INFINITY,
            stepped_at_s: 0.0,
            seeking_share: 0.0,
            seeking_at_s: 0.0,
        }
    }

    pub fn invalidate(&mut self) {
        self.planned_at_s = f64::NEG_INFINITY;
    }

    pub fn is_invalid(&self) -> bool {
        self.planned_at_s == f64::NEG_INFINITY
    }

    /// Moves the round in force towards the plan's. Going there at once would have the first lanes'
    /// longer reads starve the last (Rangan and Vin 1991, 3.4), so it goes as far as `slack_s` pays for.
    pub fn step_round(&mut self, now_s: f64, slack_s: f64) {
        let elapsed_s = now_s - std::mem::replace(&mut self.stepped_at_s, now_s);
        // A round that is too short never yields any slack, so it also grows a little without.
        let step_s = (slack_s - self.plan.kept_slack_s()).max(self.round_s * ROUND_GROWTH_PER_S * elapsed_s);
        self.round_s = (self.round_s + step_s).min(self.plan.round_s);
    }

    /// Counts disk time that a seek made useless.
    pub fn charge_seek(&mut self, now_s: f64, wasted_s: f64) {
        self.seeking_share = self.seeking_share(now_s) + wasted_s / SEEKING_WINDOW_S;
        self.seeking_at_s = now_s;
    }

    fn seeking_share(&self, now_s: f64) -> f64 {
        (self.seeking_share * ((self.seeking_at_s - now_s) / SEEKING_WINDOW_S).exp()).min(SEEKING_SHARE_MAX)
    }
}

fn plan(conditions: &Conditions, bookings: &[&Booking], guaranteed_round_s: f64) -> Plan {
    let load = Load::new(conditions, bookings, guaranteed_round_s);
    load.plan().unwrap_or_else(|| load.plan_within(ROUND_S_MIN))
}

impl Scheduler {
    /// Gives `stream` a reservation for `demand`, in place of any that it has, or changes nothing.
    pub fn admit(
        &mut self,
        now: Duration,
        id: StreamId,
        demand: Demand,
        max_wait_s: f64,
    ) -> Result<(), Shortage> {
        self.admit_together(now, vec![(id, demand)], max_wait_s)
    }

    /// The same for the streams of one session, whose player reads them independently: all or none.
    pub fn admit_together(
        &mut self,
        now: Duration,
        demands: Vec<(StreamId, Demand)>,
        max_wait_s: f64,
    ) -> Result<(), Shortage> {
        for (id, booking) in self.test(now.as_secs_f64(), demands, max_wait_s)? {
            self.book(now.as_secs_f64(), id, booking);
        }
        Ok(())
    }

    /// The bookings that change if `demands` take the place of what their streams have.
    fn test(
        &mut self,
        now_s: f64,
        mut demands: Vec<(StreamId, Demand)>,
        max_wait_s: f64,
    ) -> Result<Vec<(StreamId, Booking)>, Shortage> {
        let plain = |(id, demand)| (id, Booking { demand, advance_bytes: 0 });
        // Stepping down relieves the disk, so not even an overloaded one refuses it.
        let steps_down = demands.iter().all(|(id, demand)| {
            let held = self.streams.get(id).and_then(|stream| stream.booking.as_ref());
            held.is_some_and(|held| held.advance_bytes == 0 && demand.is_within(&held.demand))
        });
        demands.sort_by(|a, b| a.1.mean_bytes_per_s().total_cmp(&b.1.mean_bytes_per_s()));
        // Only the heaviest may have to wait for a longer read-ahead.
        let Some((id, heaviest)) = demands.pop_if(|_| !steps_down) else {
            return Ok(demands.into_iter().map(plain).collect());
        };
        if heaviest.writes.is_some() {
            self.catch_up(now_s);
        }
        let mut bookings: Vec<_> = demands.into_iter().map(plain).collect();
        let stays = |other: &StreamId| *other != id && bookings.iter().all(|new| new.0 != *other);
        let others = self.streams.iter().filter(|(other, _)| stays(other));
        let booked: Vec<_> = (others.filter_map(|(_, stream)| stream.booking.as_ref()))
            .chain(bookings.iter().map(|new| &new.1))
            .collect();
        let mut conditions = self.conditions(now_s);
        conditions.seeking_share = conditions.seeking_share * SEEKING_MARGIN + self.stand_by_share(id);
        let (booking, plan) = admission::admit(&conditions, &booked, heaviest, max_wait_s)?;
        // A recorder starts at once, so it can't wait for the guaranteed lanes to make room.
        if booking.demand.writes.is_some() && !self.has_slack_for(&[&booked[..], &[&booking]].concat()) {
            return Err(Shortage::DiskTime);
        }
        bookings.push((id, booking));
        self.catch_up(now_s);
        // Room in the long run is not enough: the others must build up the workahead for a longer
        // round first. A crowd at an idle disk can wait its turn, but near the limit that takes minutes.
        if self.transition_s(now_s, &bookings, &plan) > max_wait_s + 0.5 + CROWD_WAIT_S * plan.headroom() {
            return Err(Shortage::DiskTime);
        }
        Ok(bookings)
    }

    /// Takes a stream's reservation away. It goes on from spare time.
    pub fn release(&mut self, id: StreamId) {
        self.unbook(id);
    }

    /// Moves a reservation from one stream to another that is to take its place, with no test.
    pub fn hand_over(&mut self, now: Duration, from: StreamId, to: StreamId) {
        if let Some(booking) = self.unbook(from) {
            self.book(now.as_secs_f64(), to, booking);
        }
    }

    /// The disk's load now.
    pub fn status(&mut self, now: Duration) -> Status {
        let now_s = now.as_secs_f64();
        self.catch_up(now_s);
        let booked: Vec<_> = self.streams.values().filter_map(|stream| stream.booking.as_ref()).collect();
        let plan = plan(&self.planning.conditions, &booked, self.planning.guaranteed_target_s);
        Status {
            model: self.planning.conditions.expected,
            headroom: (plan.headroom() - self.stand_by_share).max(0.0),
            slack_s: self.survey(now_s, self.planning.round_s).slack_s,
            round_s: self.planning.round_s,
            used_bytes: self.used_bytes(),
            pinned_bytes: self.pinned_bytes,
        }
    }

    /// About how long it would be until the disk has the slack to start `newcomers` under `plan`.
    fn transition_s(&self, now_s: f64, newcomers: &[(StreamId, Booking)], plan: &Plan) -> f64 {
        let model = &self.planning.conditions.expected;
        // A lane that its player has left unread for long is not about to start.
        let waiting = (self.streams.iter())
            .filter(|(id, stream)| !stream.has_run && newcomers.iter().all(|new| new.0 != **id))
            .filter(|(_, stream)| stream.is_active() || now_s - stream.since_s < CROWD_WAIT_S)
            .filter_map(|(_, stream)| stream.booking.as_ref());
        let (mut first_reads_s, mut waiting_share) = (0.0, 0.0);
        let first_s = plan.round_s / 2.0 + plan.kept_slack_s();
        for lane in
            waiting.chain(newcomers.iter().map(|new| &new.1)).flat_map(|booking| booking.demand.flows())
        {
            let mean = lane.mean_bytes_per_s();
            first_reads_s += model.random_across_s(mean * first_s, lane.seams_per_s() * first_s);
            waiting_share += mean / model.transfer_bytes_per_s;
        }
        let slack_s = self.survey(now_s, plan.round_s).settled_slack_s.min(plan.stock_s + plan.run_s);
        let spare_share = 1.0 - plan.utilisation + waiting_share / 2.0;
        first_reads_s.max((first_reads_s + plan.kept_slack_s() - slack_s) / spare_share)
    }

    /// Brings every clock, and the plan if it is stale, up to `now_s`.
    pub(super) fn catch_up(&mut self, now_s: f64) {
        self.streams.values_mut().for_each(|stream| stream.advance(now_s));
        if now_s - self.planning.planned_at_s >= REPLAN_S {
            self.replan(now_s);
        }
    }

    pub(super) fn replan(&mut self, now_s: f64) {
        let conditions = self.conditions(now_s);
        let planned = || self.streams.values().filter_map(planned_booking);
        let guaranteed: Vec<_> =
            planned().map(|booking| &booking.demand).filter(|it| it.class == Class::Guaranteed).collect();
        // On a disk that has slowed, the oldest guarantees that still fit are kept.
        let (kept, target_s) =
            guaranteed::longest_fitting(&conditions.worst, &guaranteed, conditions.memory_bytes);
        self.planning.plan = plan(&conditions, &planned().collect::<Vec<_>>(), target_s);
        self.planning.writing =
            Writing::of(&conditions.worst, self.streams.values().filter_map(Stream::writes));
        self.planning.conditions = conditions;
        self.planning.planned_at_s = now_s;
        self.planning.guaranteed_target_s = target_s;
        // A shorter round is safe at once. A longer one waits for slack, unless no newcomer is
        // waiting for it, in which case the disk has slowed and there is no safe state to keep.
        let is_guaranteed =
            |stream: &&Stream| planned_booking(stream).is_some_and(|it| it.demand.class == Class::Guaranteed);
        let all_running =
            self.streams.values().filter(is_guaranteed).all(|stream| stream.phase == Phase::Running);
        let round_s = if all_running { target_s } else { self.planning.guaranteed_round_s.min(target_s) };
        self.planning.guaranteed_round_s = round_s;

        let (model, mut places) = (&conditions.worst, kept);
        for stream in self.streams.values_mut() {
            let promised = places > 0 && is_guaranteed(&&*stream);
            places -= usize::from(promised);
            let profiles =
                stream.booking.iter().filter(|_| promised).flat_map(|booking| booking.demand.flows());
            let mut parts = profiles.map(|profile| Guarantee {
                read_s: guaranteed::read_s(model, profile, round_s),
                target_read_s: guaranteed::read_s(model, profile, target_s),
                buffer_s: guaranteed::buffer_s(model, profile, target_s),
                reserve_bytes: guaranteed::reserve_bytes(model, profile, target_s),
            });
            stream.lanes.iter_mut().for_each(|lane| lane.guarantee = parts.next());
        }
    }

    pub(super) fn conditions(&self, now_s: f64) -> Conditions {
        let (mut leads, mut rates) = (0.0, 0.0);
        for stream in self.streams.values().filter(|stream| stream.has_run) {
            let rate = stream.booking.as_ref().map_or(0.0, |booking| booking.demand.mean_bytes_per_s());
            leads += rate * stream.lead_s_max.min(LEAD_S_MAX);
            rates += rate;
        }
        Conditions {
            expected: self.settings.model.slowed(self.window.slowdown(now_s)),
            worst: self.settings.model.slowed(self.window.overrun(now_s)),
            memory_bytes: self.memory_bytes().saturating_sub(self.watermark_bytes()),
            seeking_share: self.planning.seeking_share(now_s),
            lead_s: if rates > 0.0 { leads / rates } else { 0.0 },
        }
    }

    fn book(&mut self, now_s: f64, id: StreamId, booking: Booking) {
        let Some(stream) = self.streams.get_mut(&id) else { return };
        stream.advance(now_s);
        if stream.booking.as_ref() == Some(&booking) {
            return;
        }
        stream.set_speed(booking.demand.speed);
        // A guarantee holds only from a safe state, so even a running stream must start afresh.
        let must_start = booking.demand.class == Class::Guaranteed
            && (stream.is_active() || booking.demand.writes.is_some());
        stream.booking = Some(booking);
        stream.lanes.iter_mut().for_each(|lane| lane.guarantee = None);
        stream.planned = stream.phase == Phase::Running && !must_start;
        if must_start {
            (stream.phase, stream.since_s) = (Phase::Starting, now_s);
        }
        self.planning.invalidate();
    }

    fn unbook(&mut self, id: StreamId) -> Option<Booking> {
        let stream = self.streams.get_mut(&id)?;
        let booking = stream.booking.take()?;
        stream.planned = false;
        stream.lanes.iter_mut().for_each(|lane| lane.guarantee = None);
        self.planning.invalidate();
        Some(booking)
    }
}

fn planned_booking(stream: &Stream) -> Option<&Booking> {
    stream.booking.as_ref().filter(|_| stream.planned)
}
