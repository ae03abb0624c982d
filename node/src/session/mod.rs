//! Sessions: leases on this node's disks, which no log records.

mod lease;
mod opening;
mod reader;
mod returning;
mod state;
mod ticket;
mod title;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ropewalk_api::internal::{CatalogApi, SessionStatus};
use ropewalk_api::{Problem, ProblemKind, Resource, SessionCommand};
use ropewalk_rope::{RopeTime, SessionId};
use tokio_util::sync::CancellationToken;

pub(crate) use self::reader::Reader;
use self::state::{Session, refusal};
use crate::disk::{Device, Disks};
use crate::metrics::Metrics;
use crate::network::Network;

/// Sessions that have a title open. Admission usually says no long before this does.
const LIVE_MAX: usize = 20_000;
/// Lapsed and stopped sessions that are remembered. A forgotten one is taken up from its ticket.
const DORMANT_MAX: usize = 10_000;
const DORMANT_TIME_MAX: Duration = Duration::from_secs(6 * 3600);

pub(crate) struct Sessions {
    pub disks: Arc<Disks>,
    pub network: Arc<Network>,
    /// Ends every response.
    pub shutdown: CancellationToken,
    catalog: Arc<dyn CatalogApi>,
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
        key: Vec<u8>,
        metrics: Metrics,
    ) -> Self {
        let (network, shutdown) = (Arc::new(network), CancellationToken::new());
        Self { disks, network, shutdown, catalog, key, metrics, table: Mutex::default() }
    }

    pub fn status(&self, id: SessionId) -> Result<SessionStatus, Problem> {
        Ok(self.named(id)?.status())
    }

    pub async fn control(&self, id: SessionId, command: SessionCommand) -> Result<SessionStatus, Problem> {
        let session = self.named(id)?;
        session.state.lock().lease.renew(Instant::now());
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
                self.playback(&session).await?;
                let mut state = session.state.lock();
                state.readmit(&self.network).map_err(refusal)?;
                (state.lease.paused, state.gave_back) = (false, false);
            }
            SessionCommand::Seek { to_s } => {
                let playback = self.playback(&session).await?;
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

    pub fn stop(&self, id: SessionId) -> Result<(), Problem> {
        let session = self.named(id)?;
        session.stop.cancel();
        let mut state = session.state.lock();
        state.release();
        state.playback = None;
        Ok(())
    }

    /// Lets leases lapse, and finds reservations for viewers who are without.
    pub fn sweep(&self, now: Instant) {
        for session in self.live_where(|_| true) {
            let mut state = session.state.lock();
            if state.lease.has_lapsed(now) || session.stop.is_cancelled() {
                state.release();
                state.lease.paused = false;
                if state.lease.responses == 0 {
                    state.playback = None;
                }
            }
            let (dormant, following) =
                (state.playback.is_none(), state.share.is_none() && state.habits.is_following(now));
            drop(state);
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
            let Some(own) = state.playback.as_ref().filter(|_| waiting).map(|it| it.feed.device.clone())
            else {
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
        if session.state.lock().playback.is_some() {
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
