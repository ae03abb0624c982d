//! One response's walk through a session's MP4, from whichever replica has the next bytes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use ropewalk_api::internal::ByteStream;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::DiskId;
use tokio_util::sync::CancellationToken;

use super::Sessions;
use super::cursor::Cursor;
use super::relay::Relay;
use super::source::{RETRY_INTERVAL, Reach, Search, Source};
use super::state::{Session, stopped};
use crate::disk::{GLANCE_INTERVAL, Pieces};

/// A further response ends the oldest.
const RESPONSES_MAX: usize = 8;

pub(crate) struct Reader {
    visit: Visit,
    source: Source,
    supply: Supply,
    /// The disks that have failed to give the next byte.
    tried: Vec<DiskId>,
    /// What is still to be fetched, after `ready`.
    range: Range<u64>,
    ready: Pieces,
}

/// One open response of a session.
pub(super) struct Visit {
    pub sessions: Arc<Sessions>,
    pub session: Arc<Session>,
    reach: Reach,
    number: u64,
    stop: CancellationToken,
}

/// A response's place in its source.
enum Supply {
    Here(Cursor),
    Away(Arc<Relay>, Option<ByteStream>),
}

impl Reader {
    /// A reader with nothing to read yet. It counts as an open response until it is dropped.
    pub fn new(sessions: Arc<Sessions>, session: Arc<Session>, source: Source, reach: Reach) -> Self {
        let (number, stop) = (fastrand::u64(..), session.stop.child_token());
        let mut state = session.state.lock();
        state.responses.push_back((number, stop.clone()));
        if state.responses.len() > RESPONSES_MAX {
            state.responses.pop_front().into_iter().for_each(|oldest| oldest.1.cancel());
        }
        state.lease.responses += 1;
        (state.gave_back, state.reach) = (false, reach);
        drop(state);
        let (visit, supply) = (Visit { sessions, session, reach, number, stop }, Supply::of(&source));
        Self { visit, source, supply, tried: Vec::new(), range: 0..0, ready: Pieces::default() }
    }

    pub fn start(&mut self, range: Range<u64>) {
        self.leave();
        (self.range, self.ready) = (range, Pieces::default());
    }

    /// The next bytes of the range, or `None` at its end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Problem> {
        let stop = self.visit.stop.clone();
        loop {
            if let Some(bytes) = self.ready.pop().filter(|_| !stop.is_cancelled()) {
                return Ok(Some(bytes));
            }
            if self.range.is_empty() && !stop.is_cancelled() {
                return Ok(None);
            }
            let (offset, mut pieces) = stop.run_until_cancelled(self.fetch()).await.ok_or_else(stopped)??;
            self.tried.clear();
            pieces.split_to((self.range.start - offset) as usize);
            self.ready = pieces.split_to((self.range.end - self.range.start).min(usize::MAX as u64) as usize);
            self.range.start += self.ready.iter().map(|piece| piece.len() as u64).sum::<u64>();
        }
    }

    /// A part of the file that holds the range's start, and where that part starts. It fails only
    /// when every replica has failed at this very place.
    async fn fetch(&mut self) -> Result<(u64, Pieces), Problem> {
        let (offset, reach) = (self.range.start, self.visit.reach);
        loop {
            let mut search = Search { reach, offset: Some(offset), tried: self.tried.clone() };
            if let Some(source) = self.visit.newer_source(&self.source, &search, offset) {
                self.switch_to(source)?;
            }
            let (visit, source) = (&self.visit, &self.source);
            let next = tokio::select! {
                biased;
                read = self.supply.read(visit, self.range.clone()) => match read {
                    Ok(part) => return Ok(part),
                    Err(problem) => {
                        visit.session.state.lock().failures.insert(source.disk(), Instant::now());
                        search.tried.push(source.disk());
                        let found = visit.sessions.find_source(&visit.session, &mut search).await;
                        self.tried = search.tried;
                        found.map_err(|_| problem)
                    }
                },
                way_out = visit.way_out(source, offset, self.tried.clone()) => way_out,
            };
            match (next, &mut self.supply) {
                (Ok(source), _) => self.switch_to(source)?,
                (Err(problem), Supply::Here(cursor)) => return cursor.salvage(offset).await.ok_or(problem),
                (Err(problem), Supply::Away(..)) => return Err(problem),
            }
        }
    }

    fn switch_to(&mut self, source: Source) -> Result<(), Problem> {
        if source.outline() != self.source.outline() {
            return Err(ProblemKind::Internal.because("the replicas give different files"));
        }
        (self.supply, self.source) = (Supply::of(&source), source);
        Ok(())
    }

    fn leave(&mut self) {
        match &mut self.supply {
            // A client that got all that it asked for will ask for what follows. One that hung up won't.
            Supply::Here(cursor) => cursor.leave(self.range.is_empty()),
            Supply::Away(_, body) => *body = None,
        }
    }
}

impl Supply {
    fn of(source: &Source) -> Self {
        match source {
            Source::Here(playback) => Self::Here(Cursor::new(playback.clone())),
            Source::Away(relay) => Self::Away(relay.clone(), None),
        }
    }

    async fn read(&mut self, visit: &Visit, range: Range<u64>) -> Result<(u64, Pieces), Problem> {
        match self {
            Self::Here(cursor) => cursor.read(visit, range.start).await,
            Self::Away(relay, body) => {
                visit.note_playing(false);
                let body = match body {
                    Some(body) => body,
                    None => body.insert(relay.read(&visit.session, range.clone()).await?),
                };
                Ok((range.start, relay.next(body).await?.into()))
            }
        }
    }
}

impl Visit {
    pub fn is_newest(&self) -> bool {
        self.session.state.lock().responses.back().is_some_and(|newest| newest.0 == self.number)
    }

    /// A response that is `starting` asks for a missing reservation at once. Later tries are the sweep's.
    pub fn note_playing(&self, starting: bool) {
        let (now, mut state) = (Instant::now(), self.session.state.lock());
        state.lease.renew(now);
        (state.lease.mid_play, state.lease.awaited) = (true, state.lease.awaited && !starting);
        if starting && state.wants_reservation(now) && !state.habits.is_following(now) {
            let _ = state.readmit(&self.sessions.network);
        }
    }

    /// The source that the session has moved to, if it has, and was read ahead there from `offset` or before.
    fn newer_source(&self, own: &Source, search: &Search, offset: u64) -> Option<Source> {
        let state = self.session.state.lock();
        state
            .source
            .as_ref()
            .filter(|it| !it.is(own) && search.accepts(it) && offset >= state.moved_at)
            .cloned()
    }

    /// While a read keeps the response waiting: renews the lease, and ends if it is better to stop waiting.
    async fn way_out(&self, own: &Source, offset: u64, tried: Vec<DiskId>) -> Result<Source, Problem> {
        let search = || Search { reach: self.reach, offset: Some(offset), tried: tried.clone() };
        let mut next_try = Instant::now();
        loop {
            tokio::time::sleep(GLANCE_INTERVAL).await;
            self.session.state.lock().lease.renew(Instant::now());
            if let Some(source) = self.newer_source(own, &search(), u64::MAX) {
                return Ok(source);
            }
            let overdue = matches!(own, Source::Here(playback) if playback.title.disk.trouble().is_some());
            if overdue && Instant::now() >= next_try {
                let mut search = search();
                search.tried.push(own.disk());
                let found = self.sessions.find_source(&self.session, &mut search).await;
                // With nowhere to go, it waits for the disk. A node that relays has more places to go.
                if found.is_ok() || self.reach == Reach::Here {
                    return found;
                }
                next_try = Instant::now() + RETRY_INTERVAL;
            }
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.leave();
        let mut state = self.visit.session.state.lock();
        state.responses.retain(|response| response.0 != self.visit.number);
        state.lease.responses -= 1;
        state.lease.renew(Instant::now());
        state.habits.visited = true;
        state.lease.finished = self.range.start == self.source.outline().size_bytes;
    }
}
