//! What a session's holder can ask of it through the API.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_api::internal::SessionStatus;
use ropewalk_api::sites::Watched;
use ropewalk_api::{Problem, ProblemKind, Resource, SessionCommand};
use ropewalk_rope::{RopeTime, SessionId};

use super::Sessions;
use super::reservation;
use super::state::Session;
use super::ticket::unix_s;
use crate::prefetch::refusal;
use crate::prefetch::stream::Slot;

/// How long the answer to a seek waits in order to tell what was read ahead.
const SEEK_WAIT_MAX: Duration = Duration::from_secs(10);

impl Sessions {
    pub fn status(&self, id: SessionId) -> Result<SessionStatus, Problem> {
        Ok(self.named(id)?.status())
    }

    pub fn stop(&self, id: SessionId) -> Result<(), Problem> {
        self.named(id).map(|session| session.end())
    }

    pub fn note_watched(&self, id: SessionId, watched: &Watched) -> Result<(), Problem> {
        let (session, now) = (self.named(id)?, Instant::now());
        let mut state = session.state.lock();
        state.watching.note_report(watched, now, unix_s());
        let is_dormant = state.dormant;
        drop(state);
        if is_dormant {
            self.plays.collect(&session, now, true);
        }
        if watched.ends {
            session.end();
        }
        Ok(())
    }

    /// The first `limit` sessions in use whose ids come after `after`.
    pub fn list(&self, after: Option<SessionId>, limit: usize) -> Vec<SessionStatus> {
        let is_listed =
            |it: &Session| Some(it.ticket.session) > after && !it.ticket.is_cdn() && !it.stop.is_cancelled();
        let mut sessions = self.table.live_where(is_listed);
        sessions.sort_unstable_by_key(|session| session.ticket.session);
        sessions.iter().take(limit).map(|session| session.status()).collect()
    }

    pub async fn control(&self, id: SessionId, command: SessionCommand) -> Result<SessionStatus, Problem> {
        let session = self.wake(self.named(id)?).await?;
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
                let speed = session.state.lock().speed;
                self.rebook(&session, speed).await?;
                let mut state = session.state.lock();
                (state.lease.paused, state.gave_back) = (false, false);
            }
            SessionCommand::Speed { speed } if session.state.lock().reservation.is_some() => {
                self.rebook(&session, speed).await?;
            }
            SessionCommand::Speed { speed } => session.state.lock().speed = speed,
            SessionCommand::Seek { to_s } => self.seek(&session, to_s).await?,
            SessionCommand::Report { startup_s, stalls, stalled_s } => {
                self.count_report(&session, startup_s, stalls, stalled_s);
            }
        }
        Ok(session.status())
    }

    /// Gives the session a whole reservation at `speed`, or leaves it as it was.
    async fn rebook(&self, session: &Session, speed: f64) -> Result<(), Problem> {
        let _only = session.moving.lock().await;
        self.ensure_prefetches(session).await?;
        let (prefetches, speed_before, was_reserved) = {
            let mut state = session.state.lock();
            let bytes_per_s = reservation::network_bytes_per_s(state.prefetches.values(), speed);
            let was_reserved = state.reservation.is_some();
            match &mut state.reservation {
                Some(held) => {
                    held.share.resize(bytes_per_s).then_some(()).ok_or_else(|| refusal(Resource::Network))?
                }
                none => *none = Some(self.reserve(session.ticket.quota, 0, bytes_per_s)?),
            }
            (state.all_prefetches(), state.speed, was_reserved)
        };
        let booked = reservation::book(&prefetches, &[], &[], speed, None).await;
        if booked.is_err() && was_reserved {
            // What it had is never refused.
            let _ = reservation::book(&prefetches, &[], &[], speed_before, None).await;
        }
        let mut state = session.state.lock();
        state.speed = if booked.is_ok() { speed } else { speed_before };
        let bytes_per_s = reservation::network_bytes_per_s(&prefetches, state.speed);
        match &mut state.reservation {
            Some(held) if booked.is_ok() || was_reserved => drop(held.share.resize(bytes_per_s)),
            _ => state.release(),
        }
        booked
    }

    async fn seek(&self, session: &Session, to_s: f64) -> Result<(), Problem> {
        let only = session.moving.lock().await;
        self.ensure_prefetches(session).await?;
        drop(only);
        let prefetches = session.state.lock().prefetches.clone();
        let end_s =
            prefetches.values().flat_map(|prefetch| &prefetch.tracks).map(|it| it.end_s).fold(0.0, f64::max);
        let time = RopeTime::from_seconds(to_s).filter(|_| to_s <= end_s);
        let time = time
            .ok_or_else(|| ProblemKind::BadRequest.because(format!("to_s must be from 0 to {end_s:.3}")))?;
        for (slot, prefetch) in &prefetches {
            prefetch.expect(match slot {
                Slot::Movie => {
                    let mp4 = &prefetch.plan.movie(&session.replicas).await?.mp4;
                    mp4.blocks_before(mp4.chunk_to_start_at(time))
                }
                // Every block is due at the start of its segment.
                Slot::Segments(_) => {
                    let track = &prefetch.tracks[0];
                    vec![track.block_from(track.due_s(track.block_from(to_s.next_up()).saturating_sub(1)))]
                }
            });
        }
        for prefetch in prefetches.values() {
            // A failed read is the next request's to report.
            let _ = tokio::time::timeout(SEEK_WAIT_MAX, prefetch.released(&session.replicas)).await;
        }
        Ok(())
    }

    /// Players can say anything, so no session counts for more than the time that has passed allows.
    fn count_report(&self, session: &Session, startup_s: Option<f64>, stalls: u32, stalled_s: f64) {
        let (now, mut state) = (Instant::now(), session.state.lock());
        let (last, told) = state.reported;
        state.reported = (now, told || startup_s.is_some());
        let passed_s = (now - last).as_secs_f64();
        let (startup_s, stalled_s) = (startup_s.filter(|_| !told), stalled_s.min(passed_s).max(0.0));
        let stalls = u64::from(stalls).min(1 + (10.0 * passed_s) as u64);
        startup_s.into_iter().for_each(|it| self.metrics.player_startup_seconds.observe(it));
        self.metrics.player_stalls.inc_by(stalls);
        self.metrics.player_stalled_seconds.inc_by(stalled_s);
        state.watching.note_experience(startup_s, stalls, stalled_s, unix_s());
    }

    fn named(&self, id: SessionId) -> Result<Arc<Session>, Problem> {
        let session =
            self.table.find(id).filter(|session| !session.stop.is_cancelled() && !session.ticket.is_cdn());
        session.ok_or_else(|| ProblemKind::NotFound.because("there is no such session; open another"))
    }
}
