//! One open response of a session, and the bounds on how many a session has.
//!
//! A response that the disk reads for holds a buffer, so those are few. One that is sent from memory
//! holds a block, so there may be many as long as they end soon.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use crate::prefetch::stream::Slot;
use crate::session::Sessions;
use crate::session::state::Session;

/// A further response that the disk reads for ends the oldest such.
const MOVIE_RESPONSES_MAX: usize = 8;
const SEGMENT_RESPONSES_MAX: usize = 32;
const RESPONSES_MAX: usize = 1024;
/// Responses beyond the first two bounds are ended at this age.
const SURPLUS_AGE_MAX: Duration = Duration::from_secs(5);

pub(crate) struct Visit {
    pub sessions: Arc<Sessions>,
    pub session: Arc<Session>,
    pub number: u64,
    pub stop: CancellationToken,
    /// Whether so many were open before it that this is no player, whose reading ahead could be followed.
    pub is_crowded: bool,
}

/// What a session keeps of each of its responses.
pub(crate) struct Response {
    pub number: u64,
    stop: CancellationToken,
    began: Instant,
    /// How many of its kind there may be.
    peers_max: usize,
    uses_disk: bool,
}

/// Ends the oldest of `responses` while they are too many and have lasted too long.
pub(crate) fn end_surplus(responses: &mut VecDeque<Response>, now: Instant) {
    while responses
        .front()
        .is_some_and(|it| responses.len() > it.peers_max && now > it.began + SURPLUS_AGE_MAX)
    {
        responses.pop_front().into_iter().for_each(|oldest| oldest.stop.cancel());
    }
}

impl Visit {
    pub fn new(sessions: Arc<Sessions>, session: Arc<Session>, slot: Slot) -> Self {
        let (number, stop) = (fastrand::u64(..), session.stop.child_token());
        let peers_max = match slot {
            _ if session.ticket.is_cdn() => RESPONSES_MAX,
            Slot::Movie => MOVIE_RESPONSES_MAX,
            Slot::Segments(_) => SEGMENT_RESPONSES_MAX,
        };
        let mut state = session.state.lock();
        let is_crowded = session.ticket.is_cdn() || state.responses.len() >= MOVIE_RESPONSES_MAX;
        let began = Instant::now();
        state.responses.push_back(Response {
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
        Self { sessions, session, number, stop, is_crowded }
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
