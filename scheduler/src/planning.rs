//! Admission, and the plan that follows from the bookings and the disk's recent behaviour.

use std::time::Duration;

use ropewalk_placement::admission::{self, Conditions, Shortage};
use ropewalk_placement::predictive::{LEAD_S_MAX, Load, Plan, ROUND_S_MIN, UTILISATION_MAX};
use ropewalk_placement::{Booking, Class, Demand, DiskModel, guaranteed};

use super::effort::{Effort, UTILISATION_SAFE};
use super::guard::Writing;
use super::lane::Guarantee;
use super::stream::{Phase, Presence, Stream};
use super::waste::Waste;
use super::{Scheduler, Settings, StreamId};

/// How often the plan follows the measurements when no booking changes.
const REPLAN_S: f64 = 0.5;
/// The share of a disk's time up to which viewers in mid-play get a stream.
const UTILISATION_RETURNING_MAX: f64 = 0.995;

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
    /// What the running streams take.
    pub running: Effort,
    /// The round in force: the shortest that is safe for them. Slack makes reads longer than this.
    pub round_s: f64,
    /// The longest that is of use, within memory, for all who are admitted.
    pub longest_round_s: f64,
    pub waste: Waste,
    /// The round that the running guaranteed streams are safe in.
    pub guaranteed_round_s: f64,
    /// The round that they need with the newcomers too.
    pub guaranteed_target_s: f64,
    pub writing: Writing,
    planned_at_s: f64,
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
            running: Effort::default(),
            longest_round_s: ROUND_S_MIN,
            waste: Waste::default(),
        }
    }

    pub fn invalidate(&mut self) {
        self.planned_at_s = f64::NEG_INFINITY;
    }

    pub fn is_invalid(&self) -> bool {
        self.planned_at_s == f64::NEG_INFINITY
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
        self.catch_up(now_s);
        let mut bookings: Vec<_> = demands.into_iter().map(plain).collect();
        let stays = |other: &StreamId| *other != id && bookings.iter().all(|new| new.0 != *other);
        let others = self.streams.iter().filter(|(other, _)| stays(other));
        let booked: Vec<_> = (others.filter_map(|(_, stream)| stream.present_booking()))
            .chain(bookings.iter().map(|new| &new.1))
            .collect();
        let is_returning =
            self.streams.get(&id).is_some_and(|it| it.has_run && (it.booking.is_none() || !it.has_taken));
        let mut conditions = self.conditions(now_s);
        if is_returning {
            let is_playing = (self.streams.get(&id))
                .is_some_and(|it| it.returning_lead_s.is_some() || it.phase == Phase::Running);
            if is_playing {
                // After a restart, nothing is known yet of the players' buffers that it was admitted on.
                conditions.lead_s = conditions.lead_s.max(LEAD_S_MAX);
            }
            // What was kept back is for such as it. A seek can wait, so it leaves the disk time to catch up.
            let utilisation = if is_playing { UTILISATION_RETURNING_MAX } else { UTILISATION_SAFE };
            conditions.seeking_share = UTILISATION_MAX - utilisation;
        } else {
            conditions.seeking_share = self.kept_share(now_s);
        }
        self.refused_for_s = self.next_departure_s(now_s);
        let (booking, plan) = admission::admit(&conditions, &booked, heaviest, max_wait_s)?;
        // A recorder starts at once, so it can't wait for the guaranteed lanes to make room.
        if booking.demand.writes.is_some() && !self.has_slack_for(&[&booked[..], &[&booking]].concat()) {
            return Err(Shortage::DiskTime);
        }
        bookings.push((id, booking));
        // Room in the long run is not enough: the start queue is bounded by how long it takes.
        let late_s = self.backlog(now_s, &bookings, plan.run_s).together_s - max_wait_s - self.patience_s();
        if late_s > 0.0 && !is_returning {
            self.refused_for_s = late_s;
            return Err(Shortage::DiskTime);
        }
        Ok(bookings)
    }

    /// Takes a stream's reservation away. It goes on from spare time.
    pub fn release(&mut self, id: StreamId) {
        let was_playing =
            self.streams.get(&id).is_some_and(|it| it.present_booking().is_some() && it.has_taken);
        if was_playing {
            self.departures.note(self.streams[&id].updated_s);
        }
        self.await_booking(id, false);
        self.unbook(id);
    }

    /// Moves a reservation from one stream to another that is to take its place, with no test.
    pub fn hand_over(&mut self, now: Duration, from: StreamId, to: StreamId) {
        if let Some(booking) = self.unbook(from) {
            self.book(now.as_secs_f64(), to, booking);
            self.streams.entry(from).and_modify(|stream| stream.is_draining = stream.reader_s.is_some());
        }
    }

    /// The disk's load now.
    pub fn status(&mut self, now: Duration) -> Status {
        let now_s = now.as_secs_f64();
        self.catch_up(now_s);
        let conditions = Conditions { seeking_share: self.kept_share(now_s), ..self.planning.conditions };
        Status {
            model: conditions.expected,
            headroom: plan(&conditions, &self.present_bookings(), self.planning.guaranteed_target_s)
                .headroom(),
            slack_s: self.survey(now_s).slack_s,
            round_s: self.planning.round_s,
            used_bytes: self.used_bytes(),
            pinned_bytes: self.pinned_bytes,
        }
    }

    /// The share of the disk's time that is kept from newcomers, beside what is booked.
    fn kept_share(&self, now_s: f64) -> f64 {
        self.planning.waste.share(now_s) + self.stand_by_share(now_s) + self.unbooked_writing_share(now_s)
    }

    /// The bookings of all whose players are there.
    pub(super) fn present_bookings(&self) -> Vec<&Booking> {
        self.streams.values().filter_map(Stream::present_booking).collect()
    }

    /// Brings every clock, and the plan if it is stale, up to `now_s`.
    pub(super) fn catch_up(&mut self, now_s: f64) {
        self.streams.values_mut().for_each(|stream| stream.advance(now_s));
        self.find_absent(now_s);
        if now_s - self.planning.planned_at_s >= REPLAN_S {
            self.stand_by.follow(now_s);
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
        let booked = self.present_bookings();
        let is_all = booked.len() == planned().count();
        let goal = if is_all { self.planning.plan } else { plan(&conditions, &booked, target_s) };
        let playing = self.streams.values().filter(|it| it.is_promised() || it.writes().is_some());
        let playing: Vec<_> = playing.filter_map(Stream::present_booking).collect();
        let positioning_s = self.positioning_s * self.window.slowdown(now_s);
        self.planning.running = Effort::of(&conditions, &playing, self.planning.plan.round_s, positioning_s);
        self.planning.round_s = self.planning.running.safe_round_s(self.planning.plan.run_s);
        self.planning.longest_round_s = goal.run_s.max(self.planning.round_s);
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
            let rate = stream.present_booking().map_or(0.0, |booking| booking.demand.mean_bytes_per_s());
            leads += rate * stream.lead_s_max.min(LEAD_S_MAX);
            rates += rate;
        }
        Conditions {
            expected: self.settings.model.slowed(self.window.slowdown(now_s)),
            worst: self.settings.model.slowed(self.window.overrun(now_s)),
            memory_bytes: self.memory_bytes().saturating_sub(self.watermark_bytes()),
            seeking_share: 0.0,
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
        (stream.booking, stream.awaits_booking) = (Some(booking), false);
        stream.is_draining = false;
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
        (stream.planned, stream.presence) = (false, Presence::Here);
        stream.lanes.iter_mut().for_each(|lane| lane.guarantee = None);
        self.planning.invalidate();
        Some(booking)
    }
}

fn planned_booking(stream: &Stream) -> Option<&Booking> {
    stream.present_booking().filter(|_| stream.planned)
}
