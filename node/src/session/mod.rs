//! Sessions: leases on this node's disks, which no log records.

mod cursor;
mod lease;
mod opening;
mod reader;
mod relay;
mod returning;
mod source;
mod state;
mod ticket;
mod title;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ropewalk_api::internal::{CatalogApi, Playing, SessionStatus};
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, ProblemKind, Resource, SessionCommand};
use ropewalk_rope::{RopeTime, SessionId};
use tokio_util::sync::CancellationToken;

pub(crate) use self::reader::Reader;
pub(crate) use self::relay::routes as relay_routes;
pub(crate) use self::source::Reach;
use self::source::Source;
use self::state::{Session, refusal};
use crate::disk::{Device, Disks};
use crate::metrics::Metrics;
use crate::network::Network;

/// Sessions that have a title open. Admission usually says no long before this does.
const LIVE_MAX: usize = 20_000;
/// Lapsed and stopped sessions that are remembered. A forgotten one is taken up from its ticket.
const DORMANT_MAX: usize = 10_000;
const DORMANT_TIME_MAX: Duration = Duration::from_secs(6 * 3600);
/// How many of the busiest ropes a report names.
const PLAYING_MAX: usize = 256;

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
        let (network, shutdown) = (Arc::new(network), CancellationToken::new());
        Self { disks, network, shutdown, catalog, peer, key, metrics, table: Mutex::default() }
    }

    pub async fn status(&self, id: SessionId, reach: Reach) -> Result<SessionStatus, Problem> {
        let session = self.named(id)?;
        self.ask_away(&session, None, reach).await.unwrap_or_else(|| Ok(session.status()))
    }

    /// The reservations for each rope and disk, busiest first.
    pub fn playing(&self) -> Vec<Playing> {
        let mut counts = HashMap::<_, u32>::new();
        for session in self.live_where(|_| true) {
            let state = session.state.lock();
            if let (Some(_), Some(source)) = (&state.share, &state.source) {
                *counts.entry((session.ticket.rope, source.disk())).or_default() += 1;
            }
        }
        let mut playing: Vec<_> =
            counts.into_iter().map(|((rope, disk), sessions)| Playing { rope, disk, sessions }).collect();
        playing.sort_by_key(|playing| (std::cmp::Reverse(playing.sessions), playing.rope));
        playing.truncate(PLAYING_MAX);
        playing
    }

    pub async fn control(
        &self,
        id: SessionId,
        command: SessionCommand,
        reach: Reach,
    ) -> Result<SessionStatus, Problem> {
        let session = self.named(id)?;
        if matches!(command, SessionCommand::Resume {} | SessionCommand::Seek { .. }) {
            self.source(&session, reach).await?;
        }
        session.state.lock().lease.renew(Instant::now());
        if let Some(answer) = self.ask_away(&session, Some(command), reach).await {
            return answer;
        }
        match command {
            SessionCommand::Renew {} => {}
            SessionCommand::Pause { release } => {
                let mut state = session.state.lock();
                state.lease.paused = !release;
                if release {
                    state.gave_back = true;
                    state.release();
                }
            }
            SessionCommand::Resume {} => {
                let mut state = session.state.lock();
                state.readmit(&self.network).map_err(refusal)?;
                (state.lease.paused, state.gave_back) = (false, false);
            }
            SessionCommand::Seek { to_s } => {
                let playback = session.state.lock().playback().cloned().ok_or_else(title::no_replica)?;
                let (mp4, feed) = (&playback.title.mp4, &playback.feed);
                let time =
                    RopeTime::from_seconds(to_s).filter(|&time| time <= mp4.duration()).ok_or_else(|| {
                        ProblemKind::BadRequest
                            .because(format!("to_s must be from 0 to {:.3}", mp4.duration().seconds()))
                    })?;
                feed.end_turn(feed.take_turn(&mp4.blocks_before(mp4.chunk_to_start_at(time))), true);
                // The answer tells what was read ahead. A failed read is the next request's to report.
                let _ = tokio::time::timeout(Duration::from_secs(10), feed.released()).await;
            }
        }
        Ok(session.status())
    }

    /// The answer of the node that reads for the session, if there is one and it still knows the session.
    async fn ask_away(
        &self,
        session: &Session,
        command: Option<SessionCommand>,
        reach: Reach,
    ) -> Option<Result<SessionStatus, Problem>> {
        let (Some(Source::Away(relay)), Reach::Anywhere) = (session.state.lock().source.clone(), reach)
        else {
            return None;
        };
        match relay.control(command).await {
            Err(problem) if problem.is(ProblemKind::NotFound) || problem.is(ProblemKind::Unavailable) => None,
            answer => Some(answer),
        }
    }

    pub async fn stop(&self, id: SessionId, reach: Reach) -> Result<(), Problem> {
        let session = self.named(id)?;
        session.stop.cancel();
        let source = {
            let mut state = session.state.lock();
            state.release();
            state.source.take()
        };
        if let (Some(Source::Away(relay)), Reach::Anywhere) = (source, reach) {
            relay.stop().await;
        }
        Ok(())
    }

    /// Lets leases lapse, moves sessions away from trouble, and finds reservations for viewers who are without.
    pub fn sweep(self: &Arc<Self>, now: Instant) {
        let mut troubled = HashMap::new();
        for session in self.live_where(|_| true) {
            let mut state = session.state.lock();
            if state.lease.has_lapsed(now) || session.stop.is_cancelled() {
                state.release();
                state.lease.paused = false;
                if state.lease.responses == 0 && state.playback().is_some() {
                    state.source = None;
                }
            }
            let (dormant, following) =
                (state.is_dormant(now), state.share.is_none() && state.habits.is_following(now));
            let active = state.share.is_some() || state.wants_reservation(now);
            let playback = state.playback().filter(|_| active).cloned();
            drop(state);
            if let Some(playback) = playback {
                let disk = &playback.title.disk;
                let trouble = troubled.entry(Arc::as_ptr(disk)).or_insert_with(|| disk.trouble().is_some());
                if *trouble || playback.feed.has_failed() {
                    self.move_early(&session, &playback, now);
                }
            }
            if dormant {
                self.retire(&session, now);
            } else if following {
                self.inherit(&session);
            }
        }
        // Whoever still has none goes on from spare time.
        let _ = self.readmit_waiting(None);
    }

    /// Readmits the viewers who play without a reservation, on `device` or on all.
    fn readmit_waiting(&self, device: Option<&Arc<Device>>) -> Result<(), Resource> {
        let (now, mut full) = (Instant::now(), Vec::<(Arc<Device>, Resource)>::new());
        for session in self.live_where(|_| true) {
            let mut state = session.state.lock();
            let waiting = state.wants_reservation(now) && !state.habits.is_following(now);
            let Some(own) = state.playback().filter(|_| waiting).map(|it| it.feed.device.clone()) else {
                continue;
            };
            if device.is_none_or(|device| Arc::ptr_eq(device, &own))
                && !full.iter().any(|it| Arc::ptr_eq(&it.0, &own))
            {
                full.extend(state.readmit(&self.network).err().map(|resource| (own, resource)));
            }
        }
        full.first().map_or(Ok(()), |first| Err(first.1))
    }

    fn named(&self, id: SessionId) -> Result<Arc<Session>, Problem> {
        let session = self.find(id).filter(|session| !session.stop.is_cancelled());
        session
            .ok_or_else(|| ProblemKind::NotFound.because(format!("there is no session {id}; open another")))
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

    /// Returns the session of that id, which another request may just have entered.
    fn insert(&self, session: Session) -> Arc<Session> {
        let (mut table, id) = (self.table.lock(), session.ticket.session);
        let session = table.dormant.remove(&id).map_or_else(|| Arc::new(session), |dormant| dormant.1);
        table.live.entry(id).or_insert(session).clone()
    }

    fn wake(&self, session: &Arc<Session>) {
        let mut table = self.table.lock();
        table.dormant.remove(&session.ticket.session);
        table.live.insert(session.ticket.session, session.clone());
    }

    fn retire(&self, session: &Arc<Session>, now: Instant) {
        let mut table = self.table.lock();
        // A request may have opened it again since the sweep looked.
        if !session.state.lock().is_dormant(now) {
            return;
        }
        table.live.remove(&session.ticket.session);
        table.dormant.insert(session.ticket.session, (now, session.clone()));
        if table.dormant.len() > DORMANT_MAX {
            let mut times: Vec<_> = table.dormant.values().map(|dormant| dormant.0).collect();
            let cut = *times.select_nth_unstable(DORMANT_MAX / 4).1;
            table.dormant.retain(|_, dormant| dormant.0 > cut && now - dormant.0 < DORMANT_TIME_MAX);
        }
    }
}
