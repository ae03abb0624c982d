//! A session's reservation: a count against its quota, a share of the network, and time on each disk.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use parking_lot::Mutex;
use ropewalk_api::internal::Quota;
use ropewalk_api::{Problem, ProblemKind, Resource};

use super::Sessions;
use super::state::{Session, State};
use crate::device::threads::Device;
use crate::network::Share;
use crate::prefetch::calls::{BookAnswer, BookCall};
use crate::prefetch::local::{self, LocalStream};
use crate::prefetch::refusal;
use crate::prefetch::stream::Prefetch;

/// How many of those with most reservations a report names.
const REPORTED_MAX: usize = 256;

/// The part that is not the disks'. While a session has one, its streams have or await their own.
pub(super) struct Reservation {
    pub share: Share,
    _quota: Option<QuotaUse>,
}

/// How many reservations each holder of a quota has here.
#[derive(Default, Clone)]
pub(super) struct QuotaCounts(Arc<Mutex<HashMap<u64, u32>>>);

struct QuotaUse(QuotaCounts, u64);

impl QuotaCounts {
    fn take(&self, quota: Quota, used_elsewhere: u32) -> Option<QuotaUse> {
        let mut counts = self.0.lock();
        let count = counts.get(&quota.holder).copied().unwrap_or(0);
        (count.saturating_add(used_elsewhere) < quota.max).then(|| {
            counts.insert(quota.holder, count + 1);
            QuotaUse(self.clone(), quota.holder)
        })
    }

    pub fn of(&self, holder: u64) -> u32 {
        self.0.lock().get(&holder).copied().unwrap_or(0)
    }

    pub fn fullest(&self) -> Vec<(u64, u32)> {
        let mut counts: Vec<_> = self.0.lock().iter().map(|(&holder, &count)| (holder, count)).collect();
        counts.sort_by_key(|&(holder, count)| (std::cmp::Reverse(count), holder));
        counts.truncate(REPORTED_MAX);
        counts
    }
}

impl Drop for QuotaUse {
    fn drop(&mut self) {
        let mut counts = self.0.0.lock();
        if let Some(count @ 2..) = counts.remove(&self.1) {
            counts.insert(self.1, count - 1);
        }
    }
}

pub(super) fn over_quota(quota: Quota) -> Problem {
    let detail = format!(
        "this viewer or address has the {} sessions that it may have; end one, or have the limit raised: a \
         grant's max_sessions, or else the setting sessions_per_user or sessions_per_address",
        quota.max
    );
    Problem { retry_after_s: Some(10), ..ProblemKind::TooManyRequests.because(detail) }
}

pub(super) fn local_streams<'a>(
    prefetches: impl IntoIterator<Item = &'a Arc<Prefetch>>,
) -> Vec<Arc<LocalStream>> {
    prefetches.into_iter().flat_map(|prefetch| prefetch.locals()).cloned().collect()
}

pub(super) fn network_bytes_per_s<'a>(
    prefetches: impl IntoIterator<Item = &'a Arc<Prefetch>>,
    speed: f64,
) -> f64 {
    let of = |prefetch: &Arc<Prefetch>| {
        prefetch.terms.network_bytes_per_s(prefetch.tracks.iter().map(|it| it.rate.clone()).collect(), speed)
    };
    prefetches.into_iter().map(of).sum()
}

/// Books `prefetches` on every disk, in place of `old`, as one session with those that are `staying`.
/// `max_wait_s` is present for a newcomer.
///
/// After a refusal they hold what they took over, so the same call the other way round undoes it.
pub(super) async fn book(
    prefetches: &[Arc<Prefetch>],
    old: &[Arc<Prefetch>],
    staying: &[Arc<Prefetch>],
    speed: f64,
    max_wait_s: Option<f64>,
) -> Result<(), Problem> {
    let locals = local_streams(prefetches);
    local::hand_over(&local_streams(old), &locals);
    let mut outcome =
        local::book(&[locals, local_streams(staying)].concat(), speed, max_wait_s.unwrap_or(0.0))
            .map_err(refusal);
    let remotes: Vec<_> = prefetches.iter().flat_map(|prefetch| prefetch.remotes()).collect();
    for remote in remotes {
        let before = old.iter().flat_map(|prefetch| prefetch.remotes());
        let before = before.filter(|it| it.holder.node == remote.holder.node).map(|it| it.id).collect();
        outcome = outcome.and(remote.book(before, speed, max_wait_s).await);
    }
    outcome
}

impl Sessions {
    pub(super) fn reserve(
        &self,
        quota: Option<Quota>,
        used_elsewhere: u32,
        bytes_per_s: f64,
    ) -> Result<Reservation, Problem> {
        let counted =
            quota.map(|quota| self.quotas.take(quota, used_elsewhere).ok_or_else(|| over_quota(quota)));
        let _quota = counted.transpose()?;
        let share = self.network.book(bytes_per_s).ok_or_else(|| refusal(Resource::Network))?;
        Ok(Reservation { share, _quota })
    }

    /// Books a stream of another node's session. Viewers who play without a reservation come before a newcomer.
    pub fn book_hosted(&self, call: BookCall) -> Result<BookAnswer, Problem> {
        let hosted = self.host.get(call.stream)?;
        let device = hosted.lock().stream.disk.device.clone();
        Ok(match call.max_wait_s.and_then(|_| self.readmit_waiting(Some(&device)).err()) {
            None => self.host.book(&hosted, call),
            shortage => BookAnswer { status: hosted.lock().status(), shortage },
        })
    }

    /// Asks again for whatever a session lacks. Other nodes are told, and not waited for.
    pub(super) fn readmit(&self, session: &Session, state: &mut State) -> Result<(), Resource> {
        // Whoever is changing its prefetches is also booking them.
        let Ok(_only) = session.moving.try_lock() else { return Ok(()) };
        if state.reservation.is_none() {
            let bytes_per_s = network_bytes_per_s(state.prefetches.values(), state.speed);
            match self.reserve(session.ticket.quota, 0, bytes_per_s) {
                Ok(reservation) => state.reservation = Some(reservation),
                // One who is over its quota plays from spare time, and keeps nobody out.
                Err(problem) => return problem.resource.map_or(Ok(()), Err),
            }
        }
        state
            .prefetches
            .values()
            .flat_map(|it| it.remotes())
            .for_each(|remote| remote.want(Some(state.speed)));
        local::book(&local_streams(state.prefetches.values()), state.speed, 0.0)
    }

    /// Readmits the viewers who play without a reservation, on `device` or on all.
    pub(super) fn readmit_waiting(&self, device: Option<&Arc<Device>>) -> Result<(), Resource> {
        let (now, mut full) = (Instant::now(), Vec::<(Arc<Device>, Resource)>::new());
        // One who has just fallen out of a group comes before a newcomer too, although no sweep has seen it.
        if device
            .map(|it| it.fall_outs())
            .is_some_and(|count| self.fall_outs_seen.fetch_max(count, Relaxed) < count)
        {
            for session in self.table.live_where(|it| !it.ticket.is_cdn()) {
                if session.state.lock().wants_reservation(now) {
                    self.table.note_waiting(&session, now);
                }
            }
        }
        let is_open = |full: &[(Arc<Device>, Resource)], own: &Arc<Device>| {
            device.is_none_or(|device| Arc::ptr_eq(device, own))
                && !full.iter().any(|it| Arc::ptr_eq(&it.0, own))
        };
        for hosted in self.host.all() {
            let mut hosted = hosted.lock();
            let own = hosted.stream.disk.device.clone();
            if hosted.is_waiting() && is_open(&full, &own) {
                full.extend(hosted.admit(&self.network, 0.0).err().map(|resource| (own, resource)));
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
                let locals = state.prefetches.values().flat_map(|prefetch| prefetch.locals());
                locals.filter(|local| !local.is_booked()).map(|local| local.disk.device.clone()).collect()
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
