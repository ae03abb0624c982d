//! Which sessions a node has: the live, the dormant, and those that wait for a reservation.
//!
//! It is in shards, so that requests of different sessions seldom meet at a lock. None is taken while a
//! session's own is held.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ropewalk_rope::SessionId;

use super::state::Session;

const SHARDS: usize = 32;
/// Lapsed and stopped sessions that are remembered. A forgotten one is taken up from its ticket.
const DORMANT_PER_SHARD_MAX: usize = 10_000 / SHARDS;
const DORMANT_TIME_MAX: Duration = Duration::from_secs(6 * 3600);

/// Parts of a collection, each under its own lock.
#[derive(Default)]
pub(super) struct Sharded<T>([Mutex<T>; SHARDS]);

impl<T> Sharded<T> {
    pub fn of(&self, hash: u64) -> &Mutex<T> {
        &self.0[hash as usize % SHARDS]
    }

    pub fn iter(&self) -> impl Iterator<Item = &Mutex<T>> {
        self.0.iter()
    }
}

#[derive(Default)]
pub(super) struct Table {
    shards: Sharded<Shard>,
    live_count: AtomicUsize,
    /// Viewers who were last seen playing without a reservation.
    waiting: Mutex<HashMap<SessionId, (Instant, Arc<Session>)>>,
}

#[derive(Default)]
struct Shard {
    live: HashMap<SessionId, Arc<Session>>,
    dormant: HashMap<SessionId, (Instant, Arc<Session>)>,
}

impl Table {
    pub fn find(&self, id: SessionId) -> Option<Arc<Session>> {
        let shard = self.shard(id).lock();
        shard.live.get(&id).or_else(|| shard.dormant.get(&id).map(|dormant| &dormant.1)).cloned()
    }

    pub fn live_count(&self) -> usize {
        self.live_count.load(Ordering::Relaxed)
    }

    pub fn live_where(&self, wanted: impl Fn(&Session) -> bool) -> Vec<Arc<Session>> {
        let mut found = Vec::new();
        for shard in self.shards.iter() {
            found.extend(shard.lock().live.values().filter(|session| wanted(session)).cloned());
        }
        found
    }

    /// Makes a session live, and returns the one of that id, which another request may just have entered.
    pub fn enter(&self, session: Arc<Session>) -> Arc<Session> {
        let id = session.ticket.session;
        let mut shard = self.shard(id).lock();
        shard.dormant.remove(&id);
        self.live_count.fetch_add(usize::from(!shard.live.contains_key(&id)), Ordering::Relaxed);
        let session = shard.live.entry(id).or_insert(session).clone();
        let mut state = session.state.lock();
        (state.dormant, state.touched) = (false, Instant::now());
        drop(state);
        session
    }

    /// Closes a session that is stopped or abandoned, and only remembers it.
    pub fn retire(&self, session: &Arc<Session>, now: Instant) {
        let id = session.ticket.session;
        let mut shard = self.shard(id).lock();
        let mut state = session.state.lock();
        // A request may have come since the sweep looked, or may be waiting for a disk.
        let in_use = !state.is_abandoned(now) || session.moving.try_lock().is_err();
        if in_use && !session.stop.is_cancelled() {
            return;
        }
        session.close(&mut state);
        state.dormant = true;
        self.live_count.fetch_sub(shard.live.remove(&id).is_some().into(), Ordering::Relaxed);
        // A CDN has no ticket to be refused, and starts afresh.
        if !session.ticket.is_cdn() {
            shard.dormant.insert(id, (now, session.clone()));
        }
        if shard.dormant.len() > DORMANT_PER_SHARD_MAX {
            let mut times: Vec<_> = shard.dormant.values().map(|dormant| dormant.0).collect();
            let cut = *times.select_nth_unstable(DORMANT_PER_SHARD_MAX / 4).1;
            let is_kept = |since: Instant| since > cut && now - since < DORMANT_TIME_MAX;
            shard.dormant.retain(|other, dormant| *other == id || is_kept(dormant.0));
        }
    }

    pub fn note_waiting(&self, session: &Arc<Session>, now: Instant) {
        self.waiting.lock().entry(session.ticket.session).or_insert_with(|| (now, session.clone()));
    }

    pub fn note_served(&self, id: SessionId) {
        self.waiting.lock().remove(&id);
    }

    /// Those who wait for a reservation, the longest first.
    pub fn waiting(&self) -> Vec<Arc<Session>> {
        let mut waiting: Vec<_> = self.waiting.lock().values().cloned().collect();
        waiting.sort_by_key(|it| it.0);
        waiting.into_iter().map(|it| it.1).collect()
    }

    /// An id starts like its node's, and its end is random.
    fn shard(&self, id: SessionId) -> &Mutex<Shard> {
        self.shards.of(id.to_bytes()[15].into())
    }
}
