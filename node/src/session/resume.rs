//! From a URL to its session and title, also after a lapse, a restart or on another node.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_api::internal::Playable;
use ropewalk_api::{Problem, ProblemKind};
use tokio::time::timeout;

use super::state::Session;
use super::ticket::{Ticket, bad_ticket, unix_s};
use super::{Sessions, access_check};
use crate::content::files::FileName;
use crate::content::plan::{self, Edition, Title};
use crate::http::body::Reader;
use crate::replica::choice::CATALOG_PATIENCE;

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
    pub async fn resume(self: &Arc<Self>, signed_ticket: &str, name: FileName) -> Result<Reader, Problem> {
        let ticket = Ticket::verify(signed_ticket, &self.key).filter(|ticket| !ticket.is_cdn());
        let ticket = ticket.ok_or_else(|| bad_ticket("the ticket was not issued here"))?;
        if name.edition == Edition::Live && ticket.extent.is_empty() {
            return Err(ProblemKind::NotFound.because("the session was not opened on a recording"));
        }
        let deadline = Instant::now() + RESUME_WAIT_MAX;
        loop {
            let (problem, may_pass) = match self.session_of(&ticket).await {
                Ok(session) => match self.file(&session, name).await {
                    Ok(file) => return Ok(Reader::new(self.clone(), session, file)),
                    Err(problem) => (problem, session.shelf.has_other_nodes()),
                },
                Err(problem) => (problem, true),
            };
            if !may_pass || problem.status < 500 || Instant::now() > deadline {
                return Err(problem);
            }
            tokio::time::sleep(RESUME_INTERVAL).await;
        }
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
        let playable = self.catalog.playable(ticket.rope, ticket.version).await?;
        self.check_room()?;
        let session = self.new_session(ticket.clone(), playable.into(), None);
        session.state.lock().review.expires_s = expires_s;
        Ok(self.enter(session))
    }

    /// Notes a request. A dormant session first asks what has changed, if a coordinator answers.
    pub(crate) async fn wake(&self, session: Arc<Session>) -> Result<Arc<Session>, Problem> {
        if session.stop.is_cancelled() {
            return Err(session.stopped());
        }
        let (ticket, now) = (&session.ticket, Instant::now());
        let (dormant, unused, expires_s) = {
            let mut state = session.state.lock();
            let unused = now.saturating_duration_since(state.touched.max(state.lease.renewed()));
            let stale = unused.as_secs() >= ticket.idle_s && state.lease.responses == 0;
            let stale = stale && !state.lease.paused && state.review.expires_s < unix_s();
            if !stale && !state.dormant {
                state.touched = now;
                drop(state);
                return Ok(session);
            }
            (state.dormant, stale, state.review.expires_s)
        };
        let playable = timeout(CATALOG_PATIENCE, self.catalog.playable(ticket.rope, ticket.version));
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

    /// The session's title, which is opened again if the session had closed it.
    pub(crate) fn title_of(&self, session: &Session, edition: Edition) -> Arc<Title> {
        let playable = {
            let state = session.state.lock();
            if let Some(title) = state.titles.get(&edition) {
                return title.clone();
            }
            state.playable.clone()
        };
        session.shelf.learn(&playable);
        let title = self.title(&session.ticket, &playable, edition);
        if session.stop.is_cancelled() {
            return title;
        }
        session.state.lock().titles.entry(edition).or_insert(title).clone()
    }

    /// The live title with all that has been recorded by now, or what is known if no coordinator answers.
    pub(crate) async fn follow(&self, session: &Session) -> Arc<Title> {
        let (ticket, known) = (&session.ticket, self.title_of(session, Edition::Live));
        if !known.playable.recording {
            return known;
        }
        let shared = self.titles.get(&plan::key(ticket, Edition::Live));
        let latest = match shared.filter(|title| title.confirmed.lock().elapsed() < LIVE_AGE_MAX) {
            Some(title) => title,
            None => {
                let asking =
                    timeout(4 * CATALOG_PATIENCE, self.catalog.playable(ticket.rope, ticket.version));
                let playable = match asking.await {
                    Ok(Ok(playable)) => playable,
                    // Deleted, so it has ended.
                    Ok(Err(problem)) if problem.is(ProblemKind::NotFound) => {
                        Playable { recording: false, ..Playable::clone(&known.playable) }
                    }
                    _ => return known,
                };
                let title = self.title(ticket, &playable.into(), Edition::Live);
                *title.confirmed.lock() = Instant::now();
                title
            }
        };
        let mut state = session.state.lock();
        let Some(own) = state.titles.get(&Edition::Live).cloned() else { return known };
        // Answers can overtake each other, and a playlist must never shrink.
        let progress = |title: &Title| (!title.playable.recording, title.timeline.duration());
        if Arc::ptr_eq(&own, &latest) || progress(&latest) < progress(&own) {
            return own;
        }
        state.playable = latest.playable.clone();
        state.titles.insert(Edition::Live, latest.clone());
        let supplied = state.supplies.values().map(|supply| &supply.title);
        let used: Vec<_> = state.titles.values().chain(supplied).chain([&own]).cloned().collect();
        session.shelf.keep_only(&used);
        session.shelf.learn(&latest.playable);
        latest
    }
}
