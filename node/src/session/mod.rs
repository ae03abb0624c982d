//! Sessions: leases on disks, which no log records.
//!
//! A session plays a [`title`], whose plans give a [`course`] of blocks for each track. Its [`shelf`]
//! picks a replica of every strand. A [`supply`] reads courses ahead through a [`tap`] on each of
//! those disks, over a [`relay`] where that is another node's. A response is a [`reader`] of one of
//! the session's [`files`], and takes its blocks through a [`cursor`].

mod cdn;
mod control;
mod course;
mod cursor;
mod extras;
mod files;
mod holds;
mod host;
mod lease;
mod moving;
mod opening;
mod parts;
mod reader;
mod relay;
mod reservation;
mod resuming;
mod returning;
mod review;
mod shelf;
mod state;
mod supply;
mod tap;
mod ticket;
mod title;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ropewalk_api::internal::{CatalogApi, Playable, Playing};
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, Resource};
use ropewalk_rope::SessionId;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

pub(crate) use self::files::{FileName, Lifetime};
use self::host::Guests;
pub(crate) use self::host::routes as relay_routes;
pub(crate) use self::reader::Reader;
use self::reservation::{Seats, refusal};
use self::shelf::Shelf;
use self::state::{Session, State};
use self::ticket::Ticket;
use self::title::Titles;
use crate::disk::Disks;
use crate::metrics::Metrics;
use crate::network::Network;

/// Sessions that have a title open. Admission usually says no long before this does.
const LIVE_MAX: usize = 20_000;
/// Lapsed and stopped sessions that are remembered. A forgotten one is taken up from its ticket.
const DORMANT_MAX: usize = 10_000;
const DORMANT_TIME_MAX: Duration = Duration::from_secs(6 * 3600);
/// How many of the busiest ropes a report names.
const PLAYING_MAX: usize = 256;
/// How many text tracks, images and keyframes are read at once. Further ones wait.
const EXTRAS_MAX: usize = 32;

pub(crate) struct Sessions {
    pub disks: Arc<Disks>,
    pub network: Arc<Network>,
    /// Ends every response.
    pub shutdown: CancellationToken,
    catalog: Arc<dyn CatalogApi>,
    peer: Peer,
    key: Vec<u8>,
    metrics: Metrics,
    /// Never taken while a session's own lock is held.
    table: Mutex<Table>,
    titles: Titles,
    seats: Seats,
    guests: Guests,
    extras: Arc<Semaphore>,
    /// Held while the catalog is asked about sessions.
    reviewing: Arc<Semaphore>,
}

#[derive(Default)]
struct Table {
    live: HashMap<SessionId, Arc<Session>>,
    dormant: HashMap<SessionId, (Instant, Arc<Session>)>,
}

impl Sessions {
    pub fn new(
        disks: Arc<Disks>,
        network: Network,
        catalog: Arc<dyn CatalogApi>,
        peer: Peer,
        key: Vec<u8>,
        metrics: Metrics,
    ) -> Self {
        Self {
            disks,
            network: Arc::new(network),
            shutdown: CancellationToken::new(),
            catalog,
            peer,
            key,
            metrics,
            table: Mutex::default(),
            titles: Titles::default(),
            seats: Seats::default(),
            guests: Guests::default(),
            extras: Semaphore::new(EXTRAS_MAX).into(),
            reviewing: Semaphore::new(1).into(),
        }
    }

    /// The reservations for each rope and disk, busiest first.
    pub fn playing(&self) -> Vec<Playing> {
        let mut counts = HashMap::<_, u32>::new();
        for session in self.live_where(|_| true) {
            let taps = reservation::taps_of(session.state.lock().supplies.values());
            let disks: BTreeSet<_> =
                taps.iter().filter(|tap| tap.is_booked()).map(|tap| tap.disk.directory.id).collect();
            disks.into_iter().for_each(|disk| *counts.entry((session.ticket.rope, disk)).or_default() += 1);
        }
        for guest in self.guests.all() {
            let guest = guest.lock();
            if guest.tap.is_booked() {
                *counts.entry((guest.rope, guest.tap.disk.directory.id)).or_default() += 1;
            }
        }
        let mut playing: Vec<_> =
            counts.into_iter().map(|((rope, disk), sessions)| Playing { rope, disk, sessions }).collect();
        playing.sort_by_key(|playing| (std::cmp::Reverse(playing.sessions), playing.rope));
        playing.truncate(PLAYING_MAX);
        playing
    }

    /// The holders of quotas who have most reservations here, with how many.
    pub fn seats(&self) -> Vec<(u64, u32)> {
        self.seats.fullest()
    }

    /// Lets leases lapse, moves sessions away from trouble, and finds reservations for viewers who are without.
    pub fn sweep(self: &Arc<Self>, now: Instant) {
        let sessions = self.live_where(|_| true);
        for session in &sessions {
            let mut state = session.state.lock();
            let stopped = session.stop.is_cancelled();
            if state.lease.has_lapsed(now) || stopped {
                state.release();
                state.lease.paused = false;
            }
            let following = state.reservation.is_none() && state.habits.is_following(now);
            let watched =
                (state.reservation.is_some() || state.lease.responses > 0) && now >= state.next_move;
            let (abandoned, supplies) = (state.is_abandoned(now), watched.then(|| state.supplies.clone()));
            drop(state);
            if abandoned || stopped {
                self.retire(session, now);
            } else if following {
                self.inherit(session);
            }
            for (slot, supply) in supplies.into_iter().flatten() {
                self.move_early(session, slot, supply, now);
            }
        }
        self.guests.sweep(now);
        self.titles.lock().retain(|_, title| title.strong_count() > 0);
        self.start_review(sessions, now);
        // Whoever still has none goes on from spare time.
        let _ = self.readmit_waiting(None);
    }

    /// A session that is not yet in the table.
    fn new_session(&self, ticket: Ticket, playable: Arc<Playable>) -> Arc<Session> {
        Arc::new(Session {
            signed_ticket: ticket.sign(&self.key),
            stop: self.shutdown.child_token(),
            shelf: Shelf::new(self, &playable),
            moving: Default::default(),
            header: Default::default(),
            state: State::new(&ticket, playable).into(),
            ticket,
        })
    }

    fn find(&self, id: SessionId) -> Option<Arc<Session>> {
        let table = self.table.lock();
        table.live.get(&id).or_else(|| table.dormant.get(&id).map(|dormant| &dormant.1)).cloned()
    }

    fn live_where(&self, wanted: impl Fn(&Session) -> bool) -> Vec<Arc<Session>> {
        self.table.lock().live.values().filter(|session| wanted(session)).cloned().collect()
    }

    fn check_room(&self) -> Result<(), Problem> {
        if self.table.lock().live.len() < LIVE_MAX { Ok(()) } else { Err(refusal(Resource::Sessions)) }
    }

    /// Makes a session live, and returns the one of that id, which another request may just have entered.
    fn enter(&self, session: Arc<Session>) -> Arc<Session> {
        let (mut table, id) = (self.table.lock(), session.ticket.session);
        table.dormant.remove(&id);
        let session = table.live.entry(id).or_insert(session).clone();
        let mut state = session.state.lock();
        (state.dormant, state.touched) = (false, Instant::now());
        drop(state);
        session
    }

    fn retire(&self, session: &Arc<Session>, now: Instant) {
        let mut table = self.table.lock();
        let mut state = session.state.lock();
        // A request may have come since the sweep looked, or may be waiting for a disk.
        let in_use = !state.is_abandoned(now) || session.moving.try_lock().is_err();
        if in_use && !session.stop.is_cancelled() {
            return;
        }
        session.close(&mut state);
        state.dormant = true;
        table.live.remove(&session.ticket.session);
        // A CDN has no ticket to be refused, and starts afresh.
        if !session.ticket.is_cdn() {
            table.dormant.insert(session.ticket.session, (now, session.clone()));
        }
        if table.dormant.len() > DORMANT_MAX {
            let mut times: Vec<_> = table.dormant.values().map(|dormant| dormant.0).collect();
            let cut = *times.select_nth_unstable(DORMANT_MAX / 4).1;
            table.dormant.retain(|_, dormant| dormant.0 > cut && now - dormant.0 < DORMANT_TIME_MAX);
        }
    }
}
