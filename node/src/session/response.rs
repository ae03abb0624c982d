//! One open response of a session, and the bounds on how many a session has.
//!
//! A response that the disk reads for holds a buffer, so those are few. One that is sent from memory
//! holds a block, so there may be many as long as they end soon.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_api::Problem;
use ropewalk_rope::Medium;
use tokio_util::sync::CancellationToken;

use super::Sessions;
use super::state::Session;
use super::ticket::unix_s;
use crate::content::files::{File, Layout};
use crate::content::plan::ContentPlan;
use crate::content::track::TrackPlan;
use crate::memory::pool::Pieces;
use crate::prefetch::local::StreamStatus;
use crate::prefetch::pace;
use crate::prefetch::stream::{Prefetch, Slot};
use crate::replica::choice::Exclusion;
use crate::replica::reader::ReplicaReader;

/// A further response that the disk reads for ends the oldest such.
const MOVIE_RESPONSES_MAX: usize = 8;
const SEGMENT_RESPONSES_MAX: usize = 32;
const RESPONSES_MAX: usize = 1024;
/// Responses beyond the first two bounds are ended at this age.
const SURPLUS_AGE_MAX: Duration = Duration::from_secs(5);
/// How long a request for the next segment waits for the one before, as ffmpeg's do.
const QUEUE_WAIT_MAX: Duration = Duration::from_secs(10);
/// How long a session that found no other replica waits before it looks again.
pub(crate) const RETRY_INTERVAL: Duration = Duration::from_secs(2);

/// What a response reads.
pub(crate) struct Want {
    pub plan: Arc<ContentPlan>,
    pub slot: Slot,
    pub tracks: Vec<Arc<TrackPlan>>,
    /// For a segment, its blocks.
    pub blocks: Option<Range<usize>>,
}

/// A response with media, which is what keeps a reservation. It counts as open until [`Self::close`].
pub(crate) struct OpenResponse {
    sessions: Arc<Sessions>,
    session: Arc<Session>,
    number: u64,
    pub want: Want,
    pub stop: CancellationToken,
    /// Whether so many were open before it that this is no player, whose reading ahead could be followed.
    pub is_crowded: bool,
}

/// What a session keeps of each of its responses.
pub(super) struct ResponseEntry {
    number: u64,
    stop: CancellationToken,
    began: Instant,
    /// How many of its kind there may be.
    peers_max: usize,
    uses_disk: bool,
}

/// Ends the oldest of `responses` while they are too many and have lasted too long.
pub(super) fn end_surplus(responses: &mut VecDeque<ResponseEntry>, now: Instant) {
    while responses
        .front()
        .is_some_and(|it| responses.len() > it.peers_max && now > it.began + SURPLUS_AGE_MAX)
    {
        responses.pop_front().into_iter().for_each(|oldest| oldest.stop.cancel());
    }
}

impl Want {
    /// `None` for a file that has no media.
    pub fn of(file: &File) -> Option<Self> {
        let (slot, tracks, blocks) = match &file.layout {
            Layout::Built { .. } => return None,
            Layout::Movie(movie) => (Slot::Movie, movie.tracks.clone(), None),
            Layout::Segment { streams, track, segment, .. } => {
                let track = streams.track(*track)?;
                (Slot::Segments(track.medium), vec![track.clone()], Some(segment.blocks.clone()))
            }
        };
        Some(Self { plan: file.plan.clone(), slot, tracks, blocks })
    }

    /// The session's prefetch for it, if it has one.
    pub(super) fn prefetch(&self, session: &Session) -> Option<Arc<Prefetch>> {
        let same = |(theirs, own): (&Arc<TrackPlan>, &Arc<TrackPlan>)| {
            Arc::ptr_eq(theirs, own) || self.blocks.clone().is_some_and(|blocks| theirs.agrees(own, blocks))
        };
        let fits = |it: &&Arc<Prefetch>| {
            it.tracks.len() == self.tracks.len() && it.tracks.iter().zip(&self.tracks).all(same)
        };
        session.state.lock().prefetches.get(&self.slot).filter(fits).cloned()
    }
}

impl OpenResponse {
    pub fn new(sessions: Arc<Sessions>, session: Arc<Session>, want: Want) -> Self {
        let (number, stop) = (fastrand::u64(..), session.stop.child_token());
        let peers_max = match want.slot {
            _ if session.ticket.is_cdn() => RESPONSES_MAX,
            Slot::Movie => MOVIE_RESPONSES_MAX,
            Slot::Segments(_) => SEGMENT_RESPONSES_MAX,
        };
        let mut state = session.state.lock();
        let is_crowded = session.ticket.is_cdn() || state.responses.len() >= MOVIE_RESPONSES_MAX;
        let began = Instant::now();
        state.responses.push_back(ResponseEntry {
            number,
            stop: stop.clone(),
            began,
            peers_max,
            uses_disk: false,
        });
        if state.responses.len() > RESPONSES_MAX {
            state.responses.pop_front().into_iter().for_each(|oldest| oldest.stop.cancel());
        }
        state.lease.responses += 1;
        // Who comes back for more has read what came before.
        state.lease.reads |= state.lease.served;
        state.gave_back = false;
        drop(state);
        Self { sessions, session, number, want, stop, is_crowded }
    }

    /// `sent` is `None` if no bytes were asked for, and otherwise whether all were sent. `finished` says that
    /// they were the last that there are to play.
    pub fn close(&self, sent: Option<bool>, finished: bool) {
        let (now, mut state) = (Instant::now(), self.session.state.lock());
        state.responses.retain(|response| response.number != self.number);
        // Asking for headers alone, or hanging up long after the lapse, is no sign of a viewer.
        if sent.is_some_and(|all| all || !state.lease.has_lapsed(now)) {
            state.lease.renew(now);
        }
        state.lease.responses -= 1;
        state.lease.served |= sent == Some(true) && state.lease.mid_play;
        (state.habits.visited, state.touched, state.lease.finished) = (true, now, finished);
        let is_idle = state.lease.responses == 0;
        drop(state);
        if is_idle {
            self.sessions.callers.note(&self.session);
        }
    }

    pub fn replicas(&self) -> &ReplicaReader {
        &self.session.replicas
    }

    /// The session's prefetch for what it wants, if the session has one.
    pub fn own_prefetch(&self) -> Option<Arc<Prefetch>> {
        self.want.prefetch(&self.session)
    }

    /// The same for a new response that starts at `block`, to which the session switches if need be.
    pub async fn claim_prefetch(&self, block: usize) -> Result<Option<Arc<Prefetch>>, Problem> {
        let before = self.session.state.lock().prefetches.get(&self.want.slot).cloned();
        if let Some(before) = before.filter(|it| it.tracks[0].id == self.want.tracks[0].id) {
            let _ = tokio::time::timeout(QUEUE_WAIT_MAX, before.wait_behind(block)).await;
        }
        self.sessions.prefetch_for(&self.session, &self.want).await
    }

    /// A prefetch for this response alone, from `block` on, which gets spare time.
    pub async fn spare_prefetch(
        &self,
        block: usize,
        exclusion: Option<&Exclusion>,
    ) -> Result<Arc<Prefetch>, Problem> {
        let tracks = match &self.want.blocks {
            Some(blocks) => vec![Arc::new(self.want.tracks[0].cut(block..blocks.end))],
            None => self.want.tracks.clone(),
        };
        self.sessions.open_prefetch(&self.session, &self.want.plan, tracks, exclusion).await
    }

    /// Moves the session off `failed`, which did not give the block `at`, and reads ahead from `gets`.
    pub async fn relocate(
        &self,
        failed: &Arc<Prefetch>,
        at: (usize, usize),
        exclusion: &Exclusion,
        gets: Vec<usize>,
    ) -> Result<(), Problem> {
        self.sessions.relocate(&self.session, (self.want.slot, failed), at, exclusion, gets).await
    }

    /// Waits until a block may be sent. `status` is that of the stream that it came from, if any.
    pub async fn pace(&self, status: Option<StreamStatus>, pieces: &Pieces) {
        status.iter().for_each(|status| self.session.state.lock().lease.note_lead(status.lead_s));
        pace(&self.sessions.network, &status.unwrap_or_default(), pieces).await;
    }

    /// Notes for the viewing records that a block of one of its tracks is being sent.
    pub fn note_sent(&self, track: usize, block: usize) {
        let track = &self.want.tracks[track];
        if matches!(track.medium, Medium::Video | Medium::Audio) && !self.session.ticket.is_cdn() {
            let range_s = track.due_s(block)..track.due_s(block + 1).min(track.end_s);
            self.session.state.lock().watching.note_sent(range_s, unix_s());
        }
    }

    /// Renews the lease. `taken` is when the client was last handed bytes that it has now taken, and how many.
    pub fn renew(&self, taken: Option<(Instant, u64)>) {
        let lease = &mut self.session.state.lock().lease;
        lease.renew(Instant::now());
        taken.into_iter().for_each(|(when, bytes)| lease.note_taken(bytes, when.elapsed()));
    }

    /// Notes that the disk is to read for it, or no longer does.
    pub fn note_disk_use(&self, uses_disk: bool) {
        let responses = &mut self.session.state.lock().responses;
        let Some(own) = responses.iter_mut().find(|it| it.number == self.number) else { return };
        own.uses_disk = uses_disk;
        let peers_max = own.peers_max;
        if responses.iter().filter(|it| it.uses_disk).count() > peers_max {
            let oldest =
                responses.iter().position(|it| it.uses_disk).and_then(|place| responses.remove(place));
            oldest.into_iter().for_each(|oldest| oldest.stop.cancel());
        }
    }

    pub fn is_newest(&self) -> bool {
        self.session.state.lock().responses.back().is_some_and(|newest| newest.number == self.number)
    }

    pub fn note_playing(&self) {
        let lease = &mut self.session.state.lock().lease;
        lease.renew(Instant::now());
        lease.mid_play = true;
    }

    /// A response that starts asks for a missing reservation at once. Later tries are the sweep's.
    pub fn ask_for_reservation(&self) {
        self.note_playing();
        let (now, mut state) = (Instant::now(), self.session.state.lock());
        if state.wants_reservation(now) && self.sessions.readmit(&self.session, &mut state).is_err() {
            drop(state);
            self.sessions.table.note_waiting(&self.session, now);
        }
    }
}
