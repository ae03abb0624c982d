//! A response's place in a replica on this node.
//!
//! The newest response reads from the session's own feed, which has the reservation. An older one
//! that is still open makes do with spare time, and moves back when the feed is free.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use ropewalk_api::Problem;

use super::reader::Visit;
use super::state::Playback;
use crate::disk::{Feed, FeedError, Pieces, Turn};

/// On a network with a limit, a player may run this far ahead before it is paced as a download.
const UNPACED_LEAD_S: f64 = 30.0;

pub(super) struct Cursor {
    playback: Arc<Playback>,
    place: Option<Place>,
    /// Whether the last failure was that of a long read, which says little about one block.
    salvageable: bool,
}

/// Where in a feed the reader is.
struct Place {
    feed: Arc<Feed>,
    turn: Turn,
    next_chunk: usize,
}

impl Cursor {
    pub fn new(playback: Arc<Playback>) -> Self {
        Self { playback, place: None, salvageable: false }
    }

    /// The part of the file that holds `offset`, and where that part starts.
    pub async fn read(&mut self, visit: &Visit, offset: u64) -> Result<(u64, Pieces), Problem> {
        let title = self.playback.title.clone();
        if offset < title.mp4.opening().len() as u64 {
            return Ok((0, Bytes::copy_from_slice(title.mp4.opening()).into()));
        }
        if offset < title.mp4.header_bytes() {
            return Ok((0, title.header().await?.into()));
        }
        title.forget_header();
        let number = self.place.as_ref().map_or_else(|| title.mp4.chunk_at(offset), |place| place.next_chunk);
        let chunk = title.mp4.chunk(number);
        let mut displaced = false;
        loop {
            visit.note_playing(self.place.is_none());
            let place = self.place_at(visit, number, displaced);
            let (feed, turn) = (place.feed.clone(), place.turn);
            match feed.block(turn, chunk.lane, chunk.block).await {
                Ok(pieces) => {
                    place.next_chunk = number + 1;
                    pace(visit, &feed, &pieces).await;
                    return Ok((chunk.offset, pieces));
                }
                Err(FeedError::Displaced) => (self.place, displaced) = (None, true),
                Err(error) => {
                    self.salvageable = matches!(error, FeedError::Unreadable(_));
                    return Err(title.disk.problem("read a block", &std::io::Error::other(error)));
                }
            }
        }
    }

    /// The last resort after [`Self::read`] has failed: just the block that holds `offset`.
    pub async fn salvage(&mut self, offset: u64) -> Option<(u64, Pieces)> {
        self.leave(false);
        let Playback { title, feed, .. } = &*self.playback;
        if !std::mem::take(&mut self.salvageable) || title.disk.trouble().is_some() {
            return None;
        }
        let chunk = title.mp4.chunk(title.mp4.chunk_at(offset));
        let reading = async { Ok(feed.salvage(chunk.lane, chunk.block).await.ok()) };
        Some((chunk.offset, title.disk.while_usable(reading).await.ok()??))
    }

    /// Reading ahead goes on only if the client is `expected_back` for what follows.
    pub fn leave(&mut self, expected_back: bool) {
        if let Some(place) = self.place.take() {
            place.feed.end_turn(place.turn, expected_back);
        }
    }

    fn place_at(&mut self, visit: &Visit, chunk: usize, displaced: bool) -> &mut Place {
        let (own, title) = (self.playback.feed.clone(), self.playback.title.clone());
        let aside = self.place.as_ref().is_some_and(|place| !Arc::ptr_eq(&place.feed, &own));
        if aside && own.is_vacant() && visit.is_newest() {
            self.place = None;
        }
        let step_aside = displaced && self.place.is_none() && !(own.is_vacant() && visit.is_newest());
        self.place.get_or_insert_with(|| {
            let feed = if step_aside { Arc::new(Feed::open(&own.device)) } else { own };
            if step_aside {
                feed.load(&title.lanes);
            }
            Place { turn: feed.take_turn(&title.mp4.blocks_before(chunk)), feed, next_chunk: chunk }
        })
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.leave(false);
    }
}

/// Holds a block back if sending it now would use network that others were promised.
async fn pace(visit: &Visit, feed: &Feed, pieces: &Pieces) {
    let progress = feed.progress();
    visit.session.state.lock().lease.note_lead(progress.lead_s);
    let early = Duration::from_secs_f64((progress.lead_s - UNPACED_LEAD_S).max(0.0));
    let bytes = pieces.iter().map(|piece| piece.len() as u64).sum();
    let covered_in = if progress.reserved { early } else { Duration::MAX };
    let wait = visit.sessions.network.pace(Instant::now(), bytes, covered_in);
    if !wait.is_zero() {
        tokio::time::sleep(wait).await;
    }
}
