//! Sessions: leases on disks, which no log records.
//!
//! A session plays a [`title`], whose plans give a [`course`] of blocks for each track. Its [`shelf`]
//! picks a replica of every strand. A [`supply`] reads courses ahead, with a [`leg`] on each of those
//! disks: a [`tap`], behind a [`relay`] where the disk is another node's. A response is a [`reader`] of
//! one of the session's [`files`], and takes its blocks through a [`cursor`]. What is [`generated`] for
//! one session is kept for the others.

pub(crate) mod access_check;
mod cdn;
mod commands;
mod lease;
pub(crate) mod metrics;
mod open;
pub(crate) mod reservation;
mod resume;
mod returning;
pub(crate) mod state;
pub(crate) mod switch;
mod table;
pub(crate) mod ticket;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_api::internal::{CatalogApi, Playable, Playing};
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, Resource};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::metrics::SessionMetrics;
use self::reservation::{Seats, refusal};
use self::returning::{CallerKey, Callers};
use self::state::{Session, State};
use self::table::Table;
use self::ticket::Ticket;
use crate::content::cache::Generated;
use crate::content::plan::Titles;
use crate::http::visit;
use crate::network::Network;
use crate::prefetch::local;
use crate::prefetch::remote_server::Guests;
use crate::replica::choice::Shelf;
use crate::store::disks::Disks;

/// Sessions that have a title open. Admission usually says no long before this does.
pub(crate) const LIVE_MAX: usize = 50_000;
/// The time between sweeps, and how much longer that is for each session, so that they take little of a core.
const SWEEP_INTERVAL_MIN: Duration = Duration::from_millis(100);
const SWEEP_INTERVAL_PER_SESSION: Duration = Duration::from_micros(50);
/// How many of the busiest ropes a report names.
const PLAYING_MAX: usize = 256;
/// How many text tracks, images and keyframes are read at once. Further ones wait.
const EXTRAS_MAX: usize = 32;

pub(crate) struct Sessions {
    pub disks: Arc<Disks>,
    pub network: Arc<Network>,
    /// Ends every response.
    pub shutdown: CancellationToken,
    pub catalog: Arc<dyn CatalogApi>,
    pub peer: Peer,
    key: Vec<u8>,
    metrics: SessionMetrics,
    pub table: Table,
    pub callers: Callers,
    pub titles: Titles,
    pub generated: Arc<Generated>,
    seats: Seats,
    pub guests: Guests,
    pub extras: Arc<Semaphore>,
    /// Held while the catalog is asked about sessions.
    reviewing: Arc<Semaphore>,
}

impl Sessions {
    pub fn new(
        disks: Arc<Disks>,
        network: Network,
        catalog: Arc<dyn CatalogApi>,
        peer: Peer,
        key: Vec<u8>,
        metrics: SessionMetrics,
    ) -> Self {
        Self {
            generated: Generated::new(disks.memory_bytes()).into(),
            disks,
            network: Arc::new(network),
            shutdown: CancellationToken::new(),
            catalog,
            peer,
            key,
            metrics,
            table: Table::default(),
            callers: Callers::default(),
            titles: Titles::default(),
            seats: Seats::default(),
            guests: Guests::default(),
            extras: Semaphore::new(EXTRAS_MAX).into(),
            reviewing: Semaphore::new(1).into(),
        }
    }

    /// The reservations for each rope and disk, busiest first.
    pub fn playing(&self) -> Vec<Playing> {
        let mut counts = HashMap::<_, (u32, HashSet<_>)>::new();
        let mut count = |rope, taps: &[Arc<local::LocalStream>]| {
            // One for each disk, however many feeds the session has there.
            let sources = taps.iter().rev().filter_map(|tap| Some((tap.disk.directory.id, tap.origin()?)));
            for (disk, source) in BTreeMap::from_iter(sources) {
                let (sessions, sources) = counts.entry((rope, disk)).or_default();
                *sessions += 1;
                sources.insert(source);
            }
        };
        for session in self.table.live_where(|_| true) {
            let taps = reservation::taps_of(session.state.lock().supplies.values());
            count(session.ticket.rope, &taps);
        }
        for guest in self.guests.all() {
            let guest = guest.lock();
            count(guest.rope, std::slice::from_ref(&guest.tap));
        }
        let describe = |((rope, disk), (sessions, sources)): (_, (_, HashSet<_>))| Playing {
            rope,
            disk,
            sessions,
            streams: sources.len() as u32,
        };
        let mut playing: Vec<_> = counts.into_iter().map(describe).collect();
        playing.sort_by_key(|playing| (std::cmp::Reverse(playing.sessions), playing.rope));
        playing.truncate(PLAYING_MAX);
        playing
    }

    /// The holders of quotas who have most reservations here, with how many.
    pub fn seats(&self) -> Vec<(u64, u32)> {
        self.seats.fullest()
    }

    /// How long to wait before the next sweep.
    pub fn sweep_interval(&self) -> Duration {
        SWEEP_INTERVAL_MIN.max(SWEEP_INTERVAL_PER_SESSION * self.table.live_count() as u32)
    }

    /// Lets leases lapse, moves sessions away from trouble, and finds reservations for viewers who are without.
    pub fn sweep(self: &Arc<Self>, now: Instant) {
        let sessions = self.table.live_where(|_| true);
        for session in &sessions {
            let mut state = session.state.lock();
            let stopped = session.stop.is_cancelled();
            if state.lease.has_lapsed(now) || stopped {
                state.release();
                state.lease.paused = false;
            }
            visit::end_surplus(&mut state.responses, now);
            let is_waiting = !session.ticket.is_cdn() && state.wants_reservation(now);
            let following = state.reservation.is_none() && state.habits.is_following(now);
            let watched =
                (state.reservation.is_some() || state.lease.responses > 0) && now >= state.next_move;
            let (abandoned, supplies) = (state.is_abandoned(now), watched.then(|| state.supplies.clone()));
            drop(state);
            if abandoned || stopped {
                self.table.retire(session, now);
                self.callers.forget(session);
            } else if is_waiting {
                self.table.note_waiting(session, now);
            } else if following {
                self.inherit(session);
            }
            for (slot, supply) in supplies.into_iter().flatten() {
                self.move_early(session, slot, supply, now);
            }
        }
        self.guests.sweep(now);
        self.titles.sweep(now);
        self.start_review(sessions, now);
        // Whoever still has none goes on from spare time.
        let _ = self.readmit_waiting(None);
    }

    /// A session that is not yet in the table.
    fn new_session(
        &self,
        ticket: Ticket,
        playable: Arc<Playable>,
        caller: Option<CallerKey>,
    ) -> Arc<Session> {
        Arc::new(Session {
            caller,
            signed_ticket: ticket.sign(&self.key),
            stop: self.shutdown.child_token(),
            shelf: Shelf::new(self, &playable),
            moving: Default::default(),
            header: Default::default(),
            state: State::new(&ticket, playable).into(),
            ticket,
        })
    }

    fn check_room(&self) -> Result<(), Problem> {
        if self.table.live_count() < LIVE_MAX { Ok(()) } else { Err(refusal(Resource::Sessions)) }
    }

    /// Makes a session live, and returns the one of that id, which another request may just have entered.
    fn enter(&self, session: Arc<Session>) -> Arc<Session> {
        let session = self.table.enter(session);
        self.callers.note(&session);
        session
    }
}
