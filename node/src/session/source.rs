//! Where a session's bytes come from, and how it moves to another replica.
//!
//! A move opens the other replica and reads ahead there from where this one's memory ends. Responses
//! meanwhile send what is in memory, and then cross over.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_api::internal::{Holder, is_session_of};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_placement::admission;
use ropewalk_rope::DiskId;

use super::Sessions;
use super::relay::Relay;
use super::state::{Playback, Session, stopped};
use super::title::{self, Outline};
use crate::disk::{Disk, Feed};

/// How long a replica that has failed a session is not tried again unless a response needs it.
const SHUNNED: Duration = Duration::from_secs(30);
/// How long a session that found no other replica waits before it looks again.
pub(super) const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// With no coordinator to answer in this time, a session goes by what it knows.
const CATALOG_PATIENCE: Duration = Duration::from_millis(500);

/// Which replicas a request may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reach {
    /// Only this node's. A request that was relayed is never relayed again, so none can loop.
    Here,
    Anywhere,
}

#[derive(Clone)]
pub(crate) enum Source {
    Here(Arc<Playback>),
    Away(Arc<Relay>),
}

/// A replica that is not open yet.
pub(super) enum Replica {
    Here(Arc<Disk>),
    Away(Holder),
}

/// What a session is looking for in a replica.
pub(super) struct Search {
    pub reach: Reach,
    /// Where in the file it will go on, if that is known.
    pub offset: Option<u64>,
    /// Disks that won't do. It grows as others fail.
    pub tried: Vec<DiskId>,
}

impl Source {
    pub fn disk(&self) -> DiskId {
        match self {
            Self::Here(playback) => playback.title.disk.directory.id,
            Self::Away(relay) => relay.holder.disk,
        }
    }

    pub fn outline(&self) -> &Outline {
        match self {
            Self::Here(playback) => &playback.title.outline,
            Self::Away(relay) => &relay.outline,
        }
    }

    pub fn is(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Here(one), Self::Here(other)) => Arc::ptr_eq(one, other),
            (Self::Away(one), Self::Away(other)) => Arc::ptr_eq(one, other),
            _ => false,
        }
    }
}

impl Replica {
    fn disk(&self) -> DiskId {
        match self {
            Self::Here(disk) => disk.directory.id,
            Self::Away(holder) => holder.disk,
        }
    }
}

impl Search {
    pub fn new(reach: Reach, offset: Option<u64>) -> Self {
        Self { reach, offset, tried: Vec::new() }
    }

    pub fn accepts(&self, source: &Source) -> bool {
        (self.reach == Reach::Anywhere || matches!(source, Source::Here(_)))
            && !self.tried.contains(&source.disk())
    }
}

impl Sessions {
    /// The session's source if that will do, or else another, to which the session moves.
    ///
    /// It is never refused for lack of room: where there is none, it waits ahead of newcomers.
    pub(super) async fn find_source(
        &self,
        session: &Arc<Session>,
        search: &mut Search,
    ) -> Result<Source, Problem> {
        let current = |search: &Search| {
            let source = session.state.lock().source.clone().filter(|source| search.accepts(source));
            if session.stop.is_cancelled() { Some(Err(stopped())) } else { source.map(Ok) }
        };
        if let Some(found) = current(search) {
            return found;
        }
        let _only = session.moving.lock().await;
        if let Some(found) = current(search) {
            return found;
        }
        let mut failure = None;
        for refresh in [false, true] {
            // Repair may have made replicas since the session was opened.
            if refresh && (search.reach == Reach::Here || self.refresh(session).await.is_err()) {
                break;
            }
            for replica in self.replicas(session, search, &mut failure) {
                let disk = replica.disk();
                match self.open_replica(session, replica, search.offset).await {
                    Ok(source) => return Ok(self.settle(session, source, search.offset)),
                    Err(problem) => failure = Some(problem),
                }
                search.tried.push(disk);
                session.state.lock().failures.insert(disk, Instant::now());
            }
        }
        Err(failure.unwrap_or_else(title::no_replica))
    }

    /// Asks where the replicas are now. The only error is that the rope has been deleted.
    pub(super) async fn refresh(&self, session: &Session) -> Result<(), Problem> {
        let asking = self.catalog.playable(session.ticket.rope, session.ticket.version);
        match tokio::time::timeout(CATALOG_PATIENCE, asking).await {
            Ok(Ok(playable)) => session.state.lock().playable = playable.into(),
            Ok(Err(problem)) if problem.is(ProblemKind::NotFound) => return Err(problem),
            _ => {}
        }
        Ok(())
    }

    /// Moves a session whose reading ahead has failed or is overdue, while it has media in hand.
    pub(super) fn move_early(self: &Arc<Self>, session: &Arc<Session>, playback: &Playback, now: Instant) {
        let Some(offset) = playback.first_unread() else { return };
        let mut state = session.state.lock();
        if state.next_move > now {
            return;
        }
        // Until it has been tried.
        state.next_move = now + SHUNNED;
        state.failures.insert(playback.title.disk.directory.id, now);
        let shunned =
            state.failures.iter().filter(|(_, when)| now.saturating_duration_since(**when) < SHUNNED);
        let tried = shunned.map(|(&disk, _)| disk).collect();
        let mut search = Search { reach: state.reach, offset: Some(offset), tried };
        drop(state);
        let (sessions, session) = (self.clone(), session.clone());
        tokio::spawn(async move {
            let moved = sessions.find_source(&session, &mut search).await.is_ok();
            session.state.lock().next_move =
                Instant::now() + if moved { Duration::ZERO } else { RETRY_INTERVAL };
        });
    }

    /// The replicas that may do, best first. One of each other node stands for all that it has.
    fn replicas(&self, session: &Session, search: &Search, failure: &mut Option<Problem>) -> Vec<Replica> {
        let (ticket, playable) = (&session.ticket, session.state.lock().playable.clone());
        let mut replicas = Vec::new();
        let mut nodes = vec![self.disks.node];
        for disk in title::whole_disks(&playable, &ticket.terms) {
            let holder = playable.holders.iter().find(|holder| holder.disk == disk);
            match (self.disks.get(disk), holder) {
                (Ok(disk), _) => replicas.push(Replica::Here(disk)),
                (_, Some(holder)) if search.reach == Reach::Anywhere && !nodes.contains(&holder.node) => {
                    nodes.push(holder.node);
                    replicas.push(Replica::Away(holder.clone()));
                }
                (Err(problem), Some(holder)) if holder.node == self.disks.node => *failure = Some(problem),
                _ => {}
            }
        }
        replicas.retain(|replica| !search.tried.contains(&replica.disk()));
        let failures = session.state.lock().failures.clone();
        replicas.sort_by_cached_key(|replica| {
            let rank = match replica {
                Replica::Here(disk) => (0, u64::MAX - (disk.device.status().headroom * 1e6) as u64),
                // The node that opened the session may still have its reservation.
                Replica::Away(holder) if is_session_of(ticket.session, holder.node) => (1, 0),
                // The same choice each time for one session, and an even spread for many.
                Replica::Away(holder) => {
                    let mut hasher = DefaultHasher::new();
                    (ticket.session, holder.node).hash(&mut hasher);
                    (2, hasher.finish())
                }
            };
            (failures.get(&replica.disk()).copied(), rank)
        });
        replicas
    }

    async fn open_replica(
        &self,
        session: &Session,
        replica: Replica,
        offset: Option<u64>,
    ) -> Result<Source, Problem> {
        match replica {
            Replica::Here(disk) => {
                self.check_room()?;
                let (playable, terms) = (session.state.lock().playable.clone(), &session.ticket.terms);
                let opening = Playback::open(&disk, Feed::open(&disk.device), &playable, terms);
                Ok(Source::Here(title::unless_overdue(&disk, &playable, terms, opening).await?.into()))
            }
            Replica::Away(holder) => {
                Ok(Source::Away(Relay::open(&self.peer, holder, session, offset).await?.into()))
            }
        }
    }

    /// Makes `source` the session's, and moves the reservation.
    fn settle(&self, session: &Arc<Session>, source: Source, offset: Option<u64>) -> Source {
        let mut state = session.state.lock();
        state.release();
        let left = state.source.replace(source.clone());
        state.lease.renew(Instant::now());
        state.moved_at = offset.unwrap_or(0);
        match (&source, offset) {
            (Source::Here(_), Some(offset)) => state.expect_at(offset, &self.network),
            (Source::Here(_), None) => {}
            (Source::Away(_), _) => {
                // Its bytes still leave through this node.
                let demand = title::demand(&state.playable, &session.ticket.terms);
                state.relay_share = self.network.book(admission::network_bytes_per_s(&demand));
            }
        }
        drop(state);
        self.wake(session);
        if let Some(left) = left {
            let to = if matches!(source, Source::Here(_)) { "disk" } else { "node" };
            self.metrics.failovers.with_label_values(&[to]).inc();
            tracing::info!(session = %session.ticket.session, from = %left.disk(), to = %source.disk(), "a session moved");
            if let Source::Away(relay) = left {
                tokio::spawn(async move { relay.release().await });
            }
        }
        source
    }
}

impl Playback {
    /// Where in the file the first block starts that is neither sent nor in memory, if there is one.
    fn first_unread(&self) -> Option<u64> {
        let (mp4, puts) = (&self.title.mp4, self.feed.put_points());
        let (mut read, mut unread) = (0, mp4.chunk_count() + 1);
        while unread - read > 1 {
            let middle = read.midpoint(unread);
            let covered = mp4.blocks_before(middle).iter().zip(&puts).all(|(needed, put)| needed <= put);
            if covered { read = middle } else { unread = middle }
        }
        (read < mp4.chunk_count()).then(|| mp4.chunk(read).offset)
    }
}
