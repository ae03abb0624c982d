//! Who is watching, and on what terms. A session is a lease on disks, which no log records.
//!
//! [`Sessions`] admits newcomers ([`open`]), finds a session again from its [`ticket`] ([`resume`]), and moves
//! its [`reservation`] when it changes rendition or replica ([`switch`]). A request for media reaches all
//! that through one [`response::OpenResponse`]. Nothing here knows HTTP, or what bytes a file has.

mod access_check;
mod cdn;
mod commands;
pub(crate) mod last_places;
mod lease;
mod metrics;
mod open;
mod placeholders;
mod plays;
mod reservation;
pub(crate) mod response;
mod resume;
mod returning;
pub(crate) mod state;
mod stopping;
mod switch;
mod table;
mod ticket;
mod watching;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use ropewalk_api::internal::{Playable, Playing};
use ropewalk_api::{Problem, Resource};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::last_places::LastPlaces;
use self::metrics::{SessionMetrics, watch_network};
use self::plays::Plays;
use self::reservation::QuotaCounts;
use self::returning::{CallerKey, Callers};
use self::state::{Session, State};
use self::stopping::Stopping;
use self::table::Table;
use self::ticket::Ticket;
use crate::content::Content;
use crate::network::Network;
use crate::prefetch::disk_part::KnownParts;
use crate::prefetch::local::LocalStream;
use crate::prefetch::refusal;
use crate::prefetch::remote_server::StreamHost;
use crate::replica::ReplicaAccess;
use crate::replica::reader::ReplicaReader;

/// Sessions that have a plan open. Admission usually says no long before this does.
const LIVE_MAX: usize = 50_000;
/// The time between sweeps, and how much longer that is for each session, so that they take little of a core.
const SWEEP_INTERVAL_MIN: Duration = Duration::from_millis(100);
const SWEEP_INTERVAL_PER_SESSION: Duration = Duration::from_micros(50);
/// How many of the busiest ropes a report names.
const PLAYING_MAX: usize = 256;

pub(crate) struct Sessions {
    access: ReplicaAccess,
    content: Arc<Content>,
    network: Arc<Network>,
    host: Arc<StreamHost>,
    known_parts: KnownParts,
    /// Ends every response.
    shutdown: CancellationToken,
    key: Vec<u8>,
    metrics: SessionMetrics,
    table: Table,
    /// The count of fall-outs when the viewers without a reservation were last looked for.
    fall_outs_seen: AtomicU64,
    callers: Callers,
    quotas: QuotaCounts,
    last_places: LastPlaces,
    plays: Plays,
    stopping: Stopping,
    /// Held while the catalog is asked about sessions.
    checking_access: Arc<Semaphore>,
}

impl Sessions {
    pub fn new(
        access: ReplicaAccess,
        content: Arc<Content>,
        network: Arc<Network>,
        key: Vec<u8>,
        last_places: LastPlaces,
        registry: &prometheus::Registry,
    ) -> prometheus::Result<Self> {
        watch_network(registry, &network)?;
        Ok(Self {
            host: StreamHost::new(access.disks.clone(), network.clone()).into(),
            plays: Plays::new(access.disks.node),
            access,
            content,
            network,
            known_parts: KnownParts::default(),
            shutdown: CancellationToken::new(),
            key,
            metrics: SessionMetrics::new(registry)?,
            table: Table::default(),
            fall_outs_seen: AtomicU64::new(0),
            callers: Callers::default(),
            quotas: QuotaCounts::default(),
            last_places,
            stopping: Stopping::default(),
            checking_access: Semaphore::new(1).into(),
        })
    }

    /// The streams of other nodes' sessions, which share this node's disks and network.
    pub fn host(&self) -> &Arc<StreamHost> {
        &self.host
    }

    pub fn end_responses(&self) {
        self.shutdown.cancel();
    }

    pub fn has_ended(&self) -> bool {
        self.shutdown.is_cancelled()
    }

    /// The reservations for each rope and disk, busiest first.
    pub fn playing(&self) -> Vec<Playing> {
        let mut counts = HashMap::<_, (u32, HashSet<_>)>::new();
        let mut count = |rope, locals: &[Arc<LocalStream>]| {
            // One for each disk, however many streams the session has there.
            let sources = locals
                .iter()
                .rev()
                .filter(|local| !local.is_secondary)
                .filter_map(|local| Some((local.disk.directory.id, local.origin()?)));
            for (disk, source) in BTreeMap::from_iter(sources) {
                let (sessions, sources) = counts.entry((rope, disk)).or_default();
                *sessions += 1;
                sources.insert(source);
            }
        };
        for session in self.table.live_where(|_| true) {
            let locals = reservation::local_streams(session.state.lock().prefetches.values());
            count(session.ticket.rope, &locals);
        }
        for hosted in self.host.all() {
            let hosted = hosted.lock();
            count(hosted.rope, std::slice::from_ref(&hosted.stream));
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
    pub fn quota_counts(&self) -> Vec<(u64, u32)> {
        self.quotas.fullest()
    }

    pub fn quota_used(&self, holder: u64) -> u32 {
        self.quotas.of(holder)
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
            state.follow_quiet(now);
            response::end_surplus(&mut state.responses, now);
            let is_waiting = !session.ticket.is_cdn() && state.wants_reservation(now);
            let following = state.reservation.is_none() && state.habits.is_following(now);
            let watched =
                (state.reservation.is_some() || state.lease.responses > 0) && now >= state.next_move;
            let (abandoned, prefetches) =
                (state.is_abandoned(now), watched.then(|| state.prefetches.clone()));
            drop(state);
            if abandoned || stopped {
                self.table.retire(session, now);
                self.plays.collect(session, now, true);
                self.callers.forget(session);
            } else if is_waiting {
                self.table.note_waiting(session, now);
            } else if following {
                self.inherit(session);
            }
            for (slot, prefetch) in prefetches.into_iter().flatten() {
                self.move_early(session, slot, prefetch, now);
            }
        }
        self.host.sweep(now);
        self.content.sweep(now);
        self.known_parts.sweep();
        self.start_access_check(sessions, now);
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
            replicas: ReplicaReader::for_viewer(&self.access, &playable),
            moving: Default::default(),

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
