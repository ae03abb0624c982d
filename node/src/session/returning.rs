//! Players that go back to `/play` on every seek. That must not cost a second reservation, and yet
//! thirty viewers behind one address are thirty.
//!
//! Callers with the same grant, address, user agent, rope version and terms can't be told apart, so their
//! reservations are interchangeable: a request that can only be a return takes whichever is idle.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use ropewalk_api::internal::OpenSession;
use sha2::{Digest, Sha256};

use super::Sessions;
use super::reservation::local_streams;
use super::state::{Session, State};
use super::table::Sharded;
use crate::prefetch::local;

/// How many of the sessions that can't be told apart are looked at for one that has come back.
const SIBLINGS_MAX: usize = 64;
/// How long a caller has to follow its redirect, or to close the connection that it is replacing.
const GRACE: Duration = Duration::from_secs(2);

/// What a session opened through `/play` knows of its caller.
#[derive(Debug, Default)]
pub(super) struct Habits {
    /// Whether a request has ended since the caller was last sent here.
    pub visited: bool,
    /// Whether the caller has been seen to come back to `/play`.
    returns: bool,
    /// Until when it waits for a sibling's reservation rather than asking for its own.
    follows_until: Option<Instant>,
}

/// What a call to `/play` turns out to be.
pub(super) enum Arrival {
    Newcomer,
    Returning(Arc<Session>),
    /// A seek by a player that keeps its old connection until the new one answers.
    Overlapping(Arc<Session>),
}

/// The same for callers who can't be told apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct CallerKey([u8; 32]);

impl CallerKey {
    pub fn of(request: &OpenSession) -> Option<Self> {
        let (caller, playable) = (request.caller.as_ref()?, &request.playable);
        let who = (caller.address, &caller.user_agent, &request.grant);
        let named = serde_json::to_vec(&(who, playable.rope, playable.version, &request.terms)).ok()?;
        Some(Self(Sha256::digest(named).into()))
    }
}

/// For each key, the sessions that were last opened or last fell idle, the latest first.
#[derive(Default)]
pub(super) struct Callers(Sharded<HashMap<CallerKey, VecDeque<Weak<Session>>>>);

impl Callers {
    pub fn note(&self, session: &Arc<Session>) {
        let Some(key) = session.caller else { return };
        let mut shard = self.0.of(key.0[0].into()).lock();
        // A stopped session may have been forgotten already, and would then stay for good.
        if session.stop.is_cancelled() {
            return;
        }
        let siblings = shard.entry(key).or_default();
        siblings.retain(|other| other.as_ptr() != Arc::as_ptr(session));
        siblings.truncate(SIBLINGS_MAX - 1);
        siblings.push_front(Arc::downgrade(session));
    }

    pub fn forget(&self, session: &Arc<Session>) {
        let Some(key) = session.caller else { return };
        let mut shard = self.0.of(key.0[0].into()).lock();
        let Some(siblings) = shard.get_mut(&key) else { return };
        siblings.retain(|other| other.as_ptr() != Arc::as_ptr(session) && other.strong_count() > 0);
        if siblings.is_empty() {
            shard.remove(&key);
        }
    }

    fn live(&self, key: CallerKey) -> Vec<Arc<Session>> {
        let shard = self.0.of(key.0[0].into()).lock();
        let mut siblings: Vec<_> = shard.get(&key).into_iter().flatten().filter_map(Weak::upgrade).collect();
        drop(shard);
        siblings.retain(|session| !session.stop.is_cancelled() && !session.state.lock().dormant);
        siblings
    }
}

impl Habits {
    /// Those of a caller who keeps its old connection until the new one answers.
    pub fn of_follower() -> Self {
        Self { visited: false, returns: true, follows_until: Some(Instant::now() + GRACE) }
    }

    pub fn is_following(&self, now: Instant) -> bool {
        self.follows_until.is_some_and(|until| now < until)
    }
}

fn is_idle(state: &State) -> bool {
    state.lease.responses == 0 && state.habits.visited
}

impl Sessions {
    pub(super) fn recognise(&self, request: &OpenSession) -> Arrival {
        let Some((caller, key)) = request.caller.as_ref().zip(CallerKey::of(request)) else {
            return Arrival::Newcomer;
        };
        let mut siblings = self.callers.live(key);
        siblings.sort_by_cached_key(|session| {
            let state = session.state.lock();
            std::cmp::Reverse((state.reservation.is_some(), state.lease.renewed()))
        });
        // One without a reservation would ask for another while the viewer's own is about to come free.
        let reserved = |session: &Arc<Session>| session.state.lock().reservation.is_some();
        if siblings.first().is_some_and(reserved) {
            siblings.retain(reserved);
        }
        for session in &siblings {
            let mut state = session.state.lock();
            // From the first byte, it may be anyone, unless this session was only probed.
            let same_viewer = caller.mid_file
                || (state.reservation.is_some() && (!state.lease.mid_play || state.habits.returns));
            if is_idle(&state) && same_viewer {
                state.habits.visited = false;
                state.habits.returns |= caller.mid_file;
                state.lease.renew(Instant::now());
                state.touched = Instant::now();
                return Arrival::Returning(session.clone());
            }
        }
        siblings
            .into_iter()
            .next()
            .filter(|_| caller.mid_file)
            .map_or(Arrival::Newcomer, Arrival::Overlapping)
    }

    /// Moves the reservation of an idle sibling to `follower`, if there is one.
    pub(super) fn inherit(&self, follower: &Arc<Session>) {
        let Ok(_only) = follower.moving.try_lock() else { return };
        let (ticket, prefetches) = (&follower.ticket, follower.state.lock().all_prefetches());
        let mut siblings = follower.caller.map(|key| self.callers.live(key)).unwrap_or_default();
        siblings.retain(|session| session.ticket.session != ticket.session);
        let inherited = siblings.iter().filter(|_| !prefetches.is_empty()).find_map(|session| {
            let mut state = session.state.lock();
            let idle = is_idle(&state) && state.speed == ticket.terms.speed;
            let reservation = state.reservation.take_if(|_| idle)?;
            local::hand_over(&local_streams(state.prefetches.values()), &local_streams(&prefetches));
            state.release();
            // It is not waiting for a reservation, and holds nothing that anyone will come back for.
            state.prefetches.clear();
            state.lease.mid_play = false;
            Some(reservation)
        });
        if inherited.is_some() {
            let mut state = follower.state.lock();
            (state.reservation, state.habits.follows_until) = (inherited, None);
            prefetches.iter().flat_map(|it| it.remotes()).for_each(|remote| remote.want(Some(state.speed)));
        }
    }
}
