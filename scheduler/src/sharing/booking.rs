//! Sharers' reservations: a place in another's group if there is one to be had, and else a stream.

use std::time::Duration;

use ropewalk_placement::Demand;
use ropewalk_placement::admission::Shortage;

use super::group::{Sharer, SharerId};
use super::{BlockSource, Sharing};

impl<S: BlockSource> Sharing<S> {
    /// Books each sharer's demand in place of what it has: all or none. Whoever can shares a stream.
    /// With no `max_wait_s`, none may have a new stream.
    pub(super) fn admit(
        &mut self,
        now: Duration,
        demands: &[(SharerId, Demand)],
        max_wait_s: Option<f64>,
    ) -> Result<(), Shortage> {
        if self.failure.is_some() {
            return Err(Shortage::DiskTime);
        }
        let (mut left, mut undo) = (Vec::new(), Vec::new());
        for (id, demand) in demands {
            let group = &self.groups[&self.streams[id]];
            let (is_lost, is_same) = (group.has_lost(*id), group.demand.as_ref() == Some(demand));
            if group.booked && is_same && !is_lost && group.is_shared() {
                continue;
            }
            if group.is_shared() || is_lost {
                self.separate(now, *id, None, None);
            }
            let group = self.group_mut(self.streams[id]);
            if !group.booked {
                group.want(demand.clone());
                if self.join_another(now, self.streams[id], false) {
                    undo.push(*id);
                    continue;
                }
            }
            left.push((*id, demand));
        }
        let mut outcome = self.book(now, &left, max_wait_s);
        if outcome.is_err() {
            for (id, _) in left.extract_if(.., |(id, _)| {
                !self.groups[&self.streams[id]].booked && self.join_another(now, self.streams[id], true)
            }) {
                undo.push(id);
            }
            outcome = if undo.is_empty() { outcome } else { self.book(now, &left, max_wait_s) };
        }
        undo.into_iter().filter(|_| outcome.is_err()).for_each(|id| self.separate(now, id, None, None));
        self.activity.has_work = true;
        outcome
    }

    fn book(
        &mut self,
        now: Duration,
        demands: &[(SharerId, &Demand)],
        max_wait_s: Option<f64>,
    ) -> Result<(), Shortage> {
        if demands.is_empty() {
            return Ok(());
        }
        let by_stream: Vec<_> = demands.iter().map(|(id, it)| (self.streams[id], (*it).clone())).collect();
        self.count_pins();
        self.scheduler.admit_together(now, by_stream.clone(), max_wait_s.ok_or(Shortage::DiskTime)?)?;
        for (stream, demand) in by_stream {
            let group = self.group_mut(stream);
            group.want(demand);
            group.booked = true;
        }
        Ok(())
    }

    /// Ends a sharer's reservation. One that rested on retained blocks leaves its group, and is returned.
    pub(super) fn release(&mut self, now: Duration, id: SharerId) -> Option<Sharer> {
        let stream = *self.streams.get(&id)?;
        if self.groups[&stream].is_shared() || self.groups[&stream].pinned.is_some() {
            return self.leave(now, id);
        }
        self.scheduler.release(stream);
        let group = self.group_mut(stream);
        (group.demand, group.booked, self.activity.has_work) = (None, false, true);
        None
    }

    /// Moves a stream's reservation to a sharer who has none. One who shares has none to give.
    pub(super) fn hand_over(&mut self, now: Duration, from: SharerId, to: SharerId) -> bool {
        let own = self
            .streams
            .get(&from)
            .copied()
            .filter(|it| self.groups[it].booked && !self.groups[it].is_shared());
        let heir = self.streams.get(&to).copied().filter(|it| !self.groups[it].is_shared());
        let Some((stream, heir)) = own.zip(heir) else { return false };
        self.scheduler.hand_over(now, stream, heir);
        let giver = self.group_mut(stream);
        let demand = giver.demand.take();
        giver.booked = false;
        let heir = self.group_mut(heir);
        (heir.demand, heir.booked, self.activity.has_work) = (demand, true, true);
        true
    }

    /// What the sharer has reserved.
    pub(super) fn booking(&self, id: SharerId) -> Option<&Demand> {
        let group = &self.groups[self.streams.get(&id)?];
        group.demand.as_ref().filter(|_| group.booked && !group.has_lost(id))
    }
}
