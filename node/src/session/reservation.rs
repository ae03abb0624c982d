//! A session's reservation: a seat under its quota, a share of the network, and time on each disk.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use ropewalk_api::internal::Quota;
use ropewalk_api::{Problem, ProblemKind, Resource};

use super::Sessions;
use super::state::{Session, State};
use crate::device::threads::Device;
use crate::network::Share;
use crate::prefetch::local::{self, LocalStream};
use crate::prefetch::stream::Supply;

/// How many of those with most seats a report names.
const REPORTED_MAX: usize = 256;

/// The part that is not the disks'. While a session has one, its taps have or await their own.
pub(crate) struct Reservation {
    pub share: Share,
    _seat: Option<Seat>,
}

/// How many reservations each holder of a quota has here.
#[derive(Default, Clone)]
pub(crate) struct Seats(Arc<Mutex<HashMap<u64, u32>>>);

struct Seat(Seats, u64);

impl Seats {
    fn take(&self, quota: Quota, used_elsewhere: u32) -> Option<Seat> {
        let mut counts = self.0.lock();
        let count = counts.get(&quota.holder).copied().unwrap_or(0);
        (count.saturating_add(used_elsewhere) < quota.max).then(|| {
            counts.insert(quota.holder, count + 1);
            Seat(self.clone(), quota.holder)
        })
    }

    pub fn fullest(&self) -> Vec<(u64, u32)> {
        let mut counts: Vec<_> = self.0.lock().iter().map(|(&holder, &count)| (holder, count)).collect();
        counts.sort_by_key(|&(holder, count)| (std::cmp::Reverse(count), holder));
        counts.truncate(REPORTED_MAX);
        counts
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let mut counts = self.0.0.lock();
        if let Some(count @ 2..) = counts.remove(&self.1) {
            counts.insert(self.1, count - 1);
        }
    }
}

pub(crate) fn refusal(resource: Resource) -> Problem {
    let cause = match resource {
        Resource::DiskTime => "the disk that holds this rope has no time for another viewer",
        Resource::Memory => "the server has no memory for another viewer (its --memory is all promised)",
        Resource::Network => "the server's network has no room for another viewer",
        Resource::Reserve => "the room that is left is kept in reserve",
        Resource::Sessions => "the server has too many sessions open",
    };
    // Spread out, so that a refused crowd doesn't come back as one.
    Problem::refused(resource, fastrand::u32(5..=10), format!("{cause}; try again shortly"))
}

pub(crate) fn over_quota(quota: Quota) -> Problem {
    let detail = format!(
        "this user or address has the {} sessions that it may have; end one, or have an admin raise \
         sessions_per_user or sessions_per_address",
        quota.max
    );
    Problem { retry_after_s: Some(10), ..ProblemKind::TooManyRequests.because(detail) }
}

pub(crate) fn taps_of<'a>(supplies: impl IntoIterator<Item = &'a Arc<Supply>>) -> Vec<Arc<LocalStream>> {
    supplies.into_iter().flat_map(|supply| supply.taps()).cloned().collect()
}

pub(crate) fn network_bytes_per_s<'a>(
    supplies: impl IntoIterator<Item = &'a Arc<Supply>>,
    speed: f64,
) -> f64 {
    let of = |supply: &Arc<Supply>| {
        supply.promise.network_bytes_per_s(supply.courses.iter().map(|it| it.rate.clone()).collect(), speed)
    };
    supplies.into_iter().map(of).sum()
}

/// Books `supplies` on every disk, in place of `old`, as one session with those that are `staying`.
/// `max_wait_s` is present for a newcomer.
///
/// After a refusal they hold what they took over, so the same call the other way round undoes it.
pub(crate) async fn book(
    supplies: &[Arc<Supply>],
    old: &[Arc<Supply>],
    staying: &[Arc<Supply>],
    speed: f64,
    max_wait_s: Option<f64>,
) -> Result<(), Problem> {
    let taps = taps_of(supplies);
    local::hand_over(&taps_of(old), &taps);
    let mut outcome =
        local::book(&[taps, taps_of(staying)].concat(), speed, max_wait_s.unwrap_or(0.0)).map_err(refusal);
    let relays: Vec<_> = supplies.iter().flat_map(|supply| supply.relays()).collect();
    for relay in relays {
        let before = old.iter().flat_map(|supply| supply.relays());
        let before = before.filter(|it| it.holder.node == relay.holder.node).map(|it| it.id).collect();
        outcome = outcome.and(relay.book(before, speed, max_wait_s).await);
    }
    outcome
}

impl Sessions {
    pub(crate) fn reserve(
        &self,
        quota: Option<Quota>,
        used_elsewhere: u32,
        bytes_per_s: f64,
    ) -> Result<Reservation, Problem> {
        let seat = quota.map(|quota| self.seats.take(quota, used_elsewhere).ok_or_else(|| over_quota(quota)));
        let _seat = seat.transpose()?;
        let share = self.network.book(bytes_per_s).ok_or_else(|| refusal(Resource::Network))?;
        Ok(Reservation { share, _seat })
    }

    /// Asks again for whatever a session lacks. Other nodes are told, and not waited for.
    pub(crate) fn readmit(&self, session: &Session, state: &mut State) -> Result<(), Resource> {
        // Whoever is changing its supplies is also booking them.
        let Ok(_only) = session.moving.try_lock() else { return Ok(()) };
        if state.reservation.is_none() {
            let bytes_per_s = network_bytes_per_s(state.supplies.values(), state.speed);
            match self.reserve(session.ticket.quota, 0, bytes_per_s) {
                Ok(reservation) => state.reservation = Some(reservation),
                // One who is over its quota plays from spare time, and keeps nobody out.
                Err(problem) => return problem.resource.map_or(Ok(()), Err),
            }
        }
        state.supplies.values().flat_map(|it| it.relays()).for_each(|relay| relay.want(Some(state.speed)));
        local::book(&taps_of(state.supplies.values()), state.speed, 0.0)
    }

    /// Readmits the viewers who play without a reservation, on `device` or on all.
    pub(crate) fn readmit_waiting(&self, device: Option<&Arc<Device>>) -> Result<(), Resource> {
        let (now, mut full) = (Instant::now(), Vec::<(Arc<Device>, Resource)>::new());
        let is_open = |full: &[(Arc<Device>, Resource)], own: &Arc<Device>| {
            device.is_none_or(|device| Arc::ptr_eq(device, own))
                && !full.iter().any(|it| Arc::ptr_eq(&it.0, own))
        };
        for guest in self.guests.all() {
            let mut guest = guest.lock();
            let own = guest.tap.disk.device.clone();
            if guest.is_waiting() && is_open(&full, &own) {
                full.extend(guest.admit(&self.network, 0.0).err().map(|resource| (own, resource)));
            }
        }
        for session in self.table.waiting() {
            let mut state = session.state.lock();
            if !state.wants_reservation(now) {
                drop(state);
                self.table.note_served(session.ticket.session);
                continue;
            }
            let lacking = |state: &State| -> Vec<_> {
                let taps = state.supplies.values().flat_map(|supply| supply.taps());
                taps.filter(|tap| !tap.is_booked()).map(|tap| tap.disk.device.clone()).collect()
            };
            let devices = lacking(&state);
            if (devices.iter().any(|own| is_open(&full, own)) || (devices.is_empty() && device.is_none()))
                && let Err(resource) = self.readmit(&session, &mut state)
            {
                full.extend(lacking(&state).into_iter().map(|own| (own, resource)));
            }
        }
        let first = full.iter().find(|it| device.is_none_or(|device| Arc::ptr_eq(device, &it.0)));
        first.map_or(Ok(()), |first| Err(first.1))
    }
}
