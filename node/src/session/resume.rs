//! From a URL to its session and plan, also after a lapse, a restart or on another node.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_api::internal::Playable;
use ropewalk_api::{Problem, ProblemKind};
use tokio::time::timeout;

use super::state::Session;
use super::ticket::{Ticket, bad_ticket, unix_s};
use super::{Sessions, access_check};
use crate::content::files::{File, FileName};
use crate::content::plan::{ContentPlan, Edition};

use crate::replica::reader::CATALOG_PATIENCE;

/// How long a request in mid-play waits for members that are restarting. An error would be the end
/// for a browser, which puts up with about 30 s of silence.
const RESUME_WAIT_MAX: Duration = Duration::from_secs(20);
const RESUME_INTERVAL: Duration = Duration::from_millis(250);
/// How long what the catalog said of a recording is passed on to all who follow it.
const LIVE_AGE_MAX: Duration = Duration::from_millis(250);

fn expired() -> Problem {
    bad_ticket("the ticket has expired")
}

impl Sessions {
    /// A file of the session that a ticket names. It is never refused for lack of room.
    pub async fn resume(
        &self,
        signed_ticket: &str,
        name: &FileName,
    ) -> Result<(Arc<Session>, File), Problem> {
        let ticket = Ticket::verify(signed_ticket, &self.key).filter(|ticket| !ticket.is_cdn());
        let ticket = ticket.ok_or_else(|| bad_ticket("the ticket was not issued here"))?;
        if name.edition == Edition::Live && ticket.extent.is_empty() {
            return Err(ProblemKind::NotFound.because("the session was not opened on a recording"));
        }
        let deadline = Instant::now() + RESUME_WAIT_MAX;
        loop {
            let (problem, may_pass) = match self.session_of(&ticket).await {
                Ok(session) => match self.file(&session, name).await {
                    Ok(file) => return Ok((session, file)),
                    Err(problem) => (problem, session.replicas.choice.has_other_nodes()),
                },
                Err(problem) => (problem, true),
            };
            // A player takes a 410 for the end, and waits out a 503.
            if self.has_ended() {
                return Err(
                    ProblemKind::Unavailable.because("the node is stopping; ask again, or ask another")
                );
            }
            if !may_pass || problem.status < 500 || Instant::now() > deadline {
                return Err(problem);
            }
            tokio::time::sleep(RESUME_INTERVAL).await;
        }
    }

    pub(super) async fn file(&self, session: &Session, name: &FileName) -> Result<File, Problem> {
        let mut plan = self.plan_of(session, name.edition);
        if name.edition == Edition::Live {
            // A segment that is not known here may have been listed by another node.
            if !name.is_playlist()
                && let Ok(file) = File::open(plan, &session.replicas, name).await
            {
                return Ok(file);
            }
            plan = Box::pin(self.follow(session)).await;
        }
        File::open(plan, &session.replicas, name).await
    }

    async fn session_of(&self, ticket: &Ticket) -> Result<Arc<Session>, Problem> {
        if let Some(session) = self.table.find(ticket.session) {
            return self.wake(session).await;
        }
        // It was opened elsewhere, or before a restart.
        Box::pin(self.take_up(ticket)).await
    }

    async fn take_up(&self, ticket: &Ticket) -> Result<Arc<Session>, Problem> {
        let verdict = self.ask_about(ticket).await?;
        let expires_s = ticket.expires_s.max(verdict.prolonged_to_s.unwrap_or(0));
        if expires_s < unix_s() {
            return Err(expired());
        }
        if !verdict.allowed {
            return Err(access_check::withdrawn());
        }
        let playable = self.access.catalog.playable(ticket.rope, ticket.version).await?;
        self.check_room()?;
        let session = self.new_session(ticket.clone(), playable.into(), None);
        session.replicas.choice.skip_openings();
        let mut state = session.state.lock();
        (state.access.expires_s, state.playhead) = (expires_s, Some(self.last_places.playhead(ticket)));
        state.watching.is_counted = true;
        drop(state);
        Ok(self.enter(session))
    }

    /// Notes a request. A dormant session first asks what has changed, if a coordinator answers.
    pub(super) async fn wake(&self, session: Arc<Session>) -> Result<Arc<Session>, Problem> {
        if session.stop.is_cancelled() {
            return Err(session.stopped());
        }
        let (ticket, now) = (&session.ticket, Instant::now());
        let (dormant, unused, expires_s) = {
            let mut state = session.state.lock();
            let unused = now.saturating_duration_since(state.touched.max(state.lease.renewed()));
            let stale = unused.as_secs() >= ticket.idle_s && state.lease.responses == 0;
            let stale = stale && !state.lease.paused && state.access.expires_s < unix_s();
            if !stale && !state.dormant {
                state.touched = now;
                drop(state);
                return Ok(session);
            }
            (state.dormant, stale, state.access.expires_s)
        };
        let playable = timeout(CATALOG_PATIENCE, self.access.catalog.playable(ticket.rope, ticket.version));
        let (verdict, playable) = tokio::join!(timeout(CATALOG_PATIENCE, self.ask_about(ticket)), playable);
        let verdict = verdict.ok().and_then(Result::ok);
        // Another node may have had it in use meanwhile.
        if unused && verdict.and_then(|it| it.prolonged_to_s).unwrap_or(expires_s) < unix_s() {
            return Err(expired());
        }
        verdict.into_iter().for_each(|verdict| self.heed(&session, verdict));
        if session.stop.is_cancelled() {
            return Err(session.stopped());
        }
        if dormant {
            match playable {
                Ok(Ok(playable)) => session.state.lock().playable = playable.into(),
                Ok(Err(problem)) if problem.is(ProblemKind::NotFound) => return Err(problem),
                _ => {}
            }
        }
        Ok(self.enter(session))
    }

    /// The session's plan, which is opened again if the session had closed it.
    pub(super) fn plan_of(&self, session: &Session, edition: Edition) -> Arc<ContentPlan> {
        let playable = {
            let state = session.state.lock();
            if let Some(plan) = state.plans.get(&edition) {
                return plan.clone();
            }
            state.playable.clone()
        };
        session.replicas.choice.learn(&playable);
        let plan = self.content.plan(&session.ticket.plan_key(edition), &playable);
        if session.stop.is_cancelled() {
            return plan;
        }
        session.state.lock().plans.entry(edition).or_insert(plan).clone()
    }

    /// The live plan with all that has been recorded by now, or what is known if no coordinator answers.
    pub(super) async fn follow(&self, session: &Session) -> Arc<ContentPlan> {
        let (ticket, known) = (&session.ticket, self.plan_of(session, Edition::Live));
        if !known.playable.recording && known.knows_waits() {
            return known;
        }
        let progress = |plan: &ContentPlan| (!plan.playable.recording, plan.timeline.duration());
        let is_fresh = |plan: &Arc<ContentPlan>| {
            plan.confirmed.lock().elapsed() < LIVE_AGE_MAX
                && plan.knows_waits()
                && progress(plan) >= progress(&known)
        };
        let shared = self.content.find_plan(&ticket.plan_key(Edition::Live));
        let latest = match shared.filter(is_fresh) {
            Some(plan) => plan,
            None => {
                let asking = timeout(
                    4 * CATALOG_PATIENCE,
                    self.access.catalog.live_playable(ticket.rope, ticket.version),
                );
                let (playable, waits) = match asking.await {
                    Ok(Ok(found)) => found,
                    // Deleted, so it has ended.
                    Ok(Err(problem)) if problem.is(ProblemKind::NotFound) => {
                        (Playable { recording: false, ..Playable::clone(&known.playable) }, known.waits())
                    }
                    _ => return known,
                };
                let plan = self.content.plan(&ticket.plan_key(Edition::Live), &playable.into());
                plan.note_waits(waits);
                *plan.confirmed.lock() = Instant::now();
                plan
            }
        };
        let mut state = session.state.lock();
        let Some(own) = state.plans.get(&Edition::Live).cloned() else { return known };
        // Answers can overtake each other, and a playlist must never shrink.
        if Arc::ptr_eq(&own, &latest) || progress(&latest) < progress(&own) {
            return own;
        }
        latest.note_waits(own.waits());
        state.playable = latest.playable.clone();
        state.plans.insert(Edition::Live, latest.clone());
        let prefetched = state.prefetches.values().map(|prefetch| &prefetch.plan);
        let used: Vec<_> = state.plans.values().chain(prefetched).chain([&own]).cloned().collect();
        session.replicas.keep_only(|strand| used.iter().any(|plan| plan.info(strand).is_some()));
        session.replicas.choice.learn(&latest.playable);
        latest
    }
}
