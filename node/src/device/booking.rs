//! Riders' reservations: a place in another's convoy if there is one to be had, and else a stream.

use std::time::Duration;

use ropewalk_placement::Demand;
use ropewalk_placement::admission::Shortage;

use super::convoy::{Rider, RiderId};
use super::convoys::Convoys;

impl Convoys {
    /// Books each rider's demand in place of what it has: all or none. Whoever can rides with others.
    /// With no `max_wait_s`, none may have a new stream.
    pub fn admit(
        &mut self,
        now: Duration,
        demands: &[(RiderId, Demand)],
        max_wait_s: Option<f64>,
    ) -> Result<(), Shortage> {
        let (mut left, mut undo) = (Vec::new(), Vec::new());
        for (id, demand) in demands {
            let convoy = &self.all[&self.homes[id]];
            let (is_lost, is_same) = (convoy.has_lost(*id), convoy.demand.as_ref() == Some(demand));
            if convoy.booked && is_same && !is_lost && convoy.is_shared() {
                continue;
            }
            if convoy.is_shared() || is_lost {
                self.separate(now, *id, None, None);
            }
            let convoy = self.convoy(self.homes[id]);
            if !convoy.booked {
                convoy.want(demand.clone());
                if self.join_another(now, self.homes[id], false) {
                    undo.push(*id);
                    continue;
                }
            }
            left.push((*id, demand));
        }
        let mut outcome = self.book(now, &left, max_wait_s);
        if outcome.is_err() {
            for (id, _) in left.extract_if(.., |(id, _)| {
                !self.all[&self.homes[id]].booked && self.join_another(now, self.homes[id], true)
            }) {
                undo.push(id);
            }
            outcome = if undo.is_empty() { outcome } else { self.book(now, &left, max_wait_s) };
        }
        undo.into_iter().filter(|_| outcome.is_err()).for_each(|id| self.separate(now, id, None, None));
        self.news.work = true;
        outcome
    }

    fn book(
        &mut self,
        now: Duration,
        demands: &[(RiderId, &Demand)],
        max_wait_s: Option<f64>,
    ) -> Result<(), Shortage> {
        if demands.is_empty() {
            return Ok(());
        }
        let by_stream: Vec<_> = demands.iter().map(|(id, it)| (self.homes[id], (*it).clone())).collect();
        self.count_pins();
        self.scheduler.admit_together(now, by_stream.clone(), max_wait_s.ok_or(Shortage::DiskTime)?)?;
        for (stream, demand) in by_stream {
            let convoy = self.convoy(stream);
            convoy.want(demand);
            convoy.booked = true;
        }
        Ok(())
    }

    /// Ends a rider's reservation. One that rested on a trail leaves its convoy, and is returned.
    pub fn release(&mut self, now: Duration, id: RiderId) -> Option<Rider> {
        let stream = *self.homes.get(&id)?;
        if self.all[&stream].is_shared() || self.all[&stream].trail.is_some() {
            return self.leave(now, id);
        }
        self.scheduler.release(stream);
        let convoy = self.convoy(stream);
        (convoy.demand, convoy.booked, self.news.work) = (None, false, true);
        None
    }

    /// Moves a stream's reservation to a rider who has none. One who rides with others has none to give.
    pub fn hand_over(&mut self, now: Duration, from: RiderId, to: RiderId) -> bool {
        let own =
            self.homes.get(&from).copied().filter(|it| self.all[it].booked && !self.all[it].is_shared());
        let heir = self.homes[&to];
        let Some(stream) = own.filter(|_| !self.all[&heir].is_shared()) else { return false };
        self.scheduler.hand_over(now, stream, heir);
        let giver = self.convoy(stream);
        let demand = giver.demand.take();
        giver.booked = false;
        let heir = self.convoy(heir);
        (heir.demand, heir.booked, self.news.work) = (demand, true, true);
        true
    }

    /// What the rider has reserved.
    pub fn booking(&self, id: RiderId) -> Option<&Demand> {
        let convoy = &self.all[self.homes.get(&id)?];
        convoy.demand.as_ref().filter(|_| convoy.booked && !convoy.has_lost(id))
    }
}
