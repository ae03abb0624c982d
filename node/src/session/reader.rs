//! One response's walk through a session's MP4.
//!
//! The newest response reads from the session's own feed, which has the reservation. An older one
//! that is still open makes do with spare time, and moves back when the feed is free.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use ropewalk_api::{Problem, ProblemKind};
use tokio_util::sync::CancellationToken;

use super::Sessions;
use super::state::{Playback, Session};
use crate::disk::{Feed, FeedError, Pieces, Turn};

/// A further response ends the oldest.
const RESPONSES_MAX: usize = 8;
/// On a network with a limit, a player may run this far ahead before it is paced as a download.
const UNPACED_LEAD_S: f64 = 30.0;
/// While it waits for the disk, a response renews the lease this often.
const RENEWAL: Duration = Duration::from_secs(1);

pub(crate) struct Reader {
    sessions: Arc<Sessions>,
    session: Arc<Session>,
    playback: Arc<Playback>,
    number: u64,
    stop: CancellationToken,
    /// What is still to be fetched, after `ready`.
    range: Range<u64>,
    ready: Pieces,
    place: Option<Place>,
}

/// Where in a feed the reader is.
struct Place {
    feed: Arc<Feed>,
    turn: Turn,
    next_chunk: usize,
}

impl Reader {
    /// A reader with nothing to read yet. It counts as an open response until it is dropped.
    pub fn new(sessions: Arc<Sessions>, session: Arc<Session>, playback: Arc<Playback>) -> Self {
        let (number, stop) = (fastrand::u64(..), session.stop.child_token());
        let mut state = session.state.lock();
        state.responses.push_back((number, stop.clone()));
        if state.responses.len() > RESPONSES_MAX {
            state.responses.pop_front().into_iter().for_each(|oldest| oldest.1.cancel());
        }
        state.lease.responses += 1;
        state.gave_back = false;
        drop(state);
        Self { sessions, session, playback, number, stop, range: 0..0, ready: Pieces::default(), place: None }
    }

    pub fn start(&mut self, range: Range<u64>) {
        self.leave_feed();
        (self.range, self.ready) = (range, Pieces::default());
    }

    /// The next bytes of the range, or `None` at its end.
    pub async fn next(&mut self) -> Result<Option<Bytes>, Problem> {
        loop {
            if let Some(bytes) = self.ready.pop().filter(|_| !self.stop.is_cancelled()) {
                return Ok(Some(bytes));
            }
            if self.range.is_empty() && !self.stop.is_cancelled() {
                return Ok(None);
            }
            let stopped = || ProblemKind::Gone.because("the session was stopped");
            let (offset, mut pieces) =
                self.stop.clone().run_until_cancelled(self.fetch()).await.ok_or_else(stopped)??;
            pieces.split_to((self.range.start - offset) as usize);
            self.ready = pieces.split_to((self.range.end - self.range.start).min(usize::MAX as u64) as usize);
            self.range.start += self.ready.iter().map(|piece| piece.len() as u64).sum::<u64>();
        }
    }

    /// The part of the file that holds the range's start, and where that part starts.
    async fn fetch(&mut self) -> Result<(u64, Pieces), Problem> {
        let title = self.playback.title.clone();
        if self.range.start < title.mp4.opening().len() as u64 {
            return Ok((0, Bytes::copy_from_slice(title.mp4.opening()).into()));
        }
        if self.range.start < title.mp4.header_bytes() {
            return Ok((0, title.header().await?.into()));
        }
        title.forget_header();
        let number = self
            .place
            .as_ref()
            .map_or_else(|| title.mp4.chunk_at(self.range.start), |place| place.next_chunk);
        let chunk = title.mp4.chunk(number);
        let mut displaced = false;
        loop {
            self.note_activity();
            let place = self.place_at(number, displaced);
            let (feed, turn) = (place.feed.clone(), place.turn);
            match tokio::time::timeout(RENEWAL, feed.block(turn, chunk.lane, chunk.block)).await {
                Ok(Ok(pieces)) => {
                    place.next_chunk = number + 1;
                    self.pace(&feed, &pieces).await;
                    return Ok((chunk.offset, pieces));
                }
                Ok(Err(FeedError::Displaced)) => (self.place, displaced) = (None, true),
                Ok(Err(error)) => {
                    return Err(title.disk.problem("read a block", &std::io::Error::other(error)));
                }
                Err(_) => {}
            }
        }
    }

    fn place_at(&mut self, chunk: usize, displaced: bool) -> &mut Place {
        let (own, title) = (self.playback.feed.clone(), self.playback.title.clone());
        let aside = self.place.as_ref().is_some_and(|place| !Arc::ptr_eq(&place.feed, &own));
        if aside && own.is_vacant() && self.is_newest() {
            self.place = None;
        }
        let step_aside = displaced && self.place.is_none() && !(own.is_vacant() && self.is_newest());
        self.place.get_or_insert_with(|| {
            let feed = if step_aside { Arc::new(Feed::open(&own.device)) } else { own };
            if step_aside {
                feed.load(&title.lanes);
            }
            Place { turn: feed.take_turn(&title.mp4.blocks_before(chunk)), feed, next_chunk: chunk }
        })
    }

    fn is_newest(&self) -> bool {
        self.session.state.lock().responses.back().is_some_and(|newest| newest.0 == self.number)
    }

    fn note_activity(&self) {
        let (now, mut state) = (Instant::now(), self.session.state.lock());
        state.lease.renew(now);
        state.lease.mid_play = true;
        // At once for a new request. Later tries are the sweep's.
        if self.place.is_none() && state.wants_reservation(now) && !state.habits.is_following(now) {
            let _ = state.readmit(&self.sessions.network);
        }
    }

    /// Holds a block back if sending it now would use network that others were promised.
    async fn pace(&self, feed: &Feed, pieces: &Pieces) {
        let progress = feed.progress();
        self.session.state.lock().lease.note_lead(progress.lead_s);
        let early = Duration::from_secs_f64((progress.lead_s - UNPACED_LEAD_S).max(0.0));
        let bytes = pieces.iter().map(|piece| piece.len() as u64).sum();
        let wait = self.sessions.network.pace(
            Instant::now(),
            bytes,
            if progress.reserved { early } else { Duration::MAX },
        );
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
    }

    fn leave_feed(&mut self) {
        if let Some(place) = self.place.take() {
            // A client that got all that it asked for will ask for what follows. One that hung up won't.
            place.feed.end_turn(place.turn, self.range.is_empty());
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let at_end = self.place.is_some() && self.range.start == self.playback.title.mp4.size_bytes();
        self.leave_feed();
        let mut state = self.session.state.lock();
        state.responses.retain(|response| response.0 != self.number);
        state.lease.responses -= 1;
        state.lease.renew(Instant::now());
        state.habits.visited = true;
        state.lease.finished = at_end;
    }
}
