//! One session: its reservation, its lease, and the title and feed that it has open.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use ropewalk_api::internal::{Playable, SessionStatus};
use ropewalk_api::{Problem, ProblemKind, Resource, ServiceClass, SessionState};
use ropewalk_placement::Demand;
use ropewalk_placement::admission::{self, Shortage};
use ropewalk_rope::DiskId;
use tokio_util::sync::CancellationToken;

use super::lease::Lease;
use super::returning::Habits;
use super::source::{Reach, Source};
use super::ticket::Ticket;
use super::title::Title;
use crate::disk::Feed;
use crate::network::{Network, Share};

pub(crate) struct Session {
    pub ticket: Ticket,
    pub(super) signed_ticket: String,
    /// Ends its responses.
    pub(super) stop: CancellationToken,
    /// Held while a replica is being opened, so that two requests don't both do it.
    pub(super) moving: tokio::sync::Mutex<()>,
    pub(super) state: Mutex<State>,
}

pub(super) struct State {
    /// As last heard, which may have been from another node.
    pub playable: Arc<Playable>,
    /// A replica on this node is closed once the lease has lapsed with no response open.
    pub source: Option<Source>,
    /// Present while it holds a reservation, on its disk too.
    pub share: Option<Share>,
    /// The network that it uses while another node reads for it.
    pub relay_share: Option<Share>,
    /// That of its latest request.
    pub reach: Reach,
    /// Where in the file its source began to read ahead.
    pub moved_at: u64,
    /// When it may next be moved for trouble that no response has met yet.
    pub next_move: Instant,
    /// When each disk last failed it.
    pub failures: HashMap<DiskId, Instant>,
    pub lease: Lease,
    /// Whether the player gave the reservation back, and has not asked for anything since.
    pub gave_back: bool,
    pub habits: Habits,
    /// Ends each open response, oldest first.
    pub responses: VecDeque<(u64, CancellationToken)>,
    pub read_ahead_s: f64,
}

/// A title, and the feed that reads it ahead.
pub(crate) struct Playback {
    pub title: Arc<Title>,
    pub feed: Arc<Feed>,
    pub demand: Demand,
}

/// Books `demand` on the network and on the feed's disk, or on neither.
pub(super) fn reserve(
    network: &Arc<Network>,
    feed: &Feed,
    demand: &Demand,
    max_wait_s: f64,
) -> Result<Share, Resource> {
    let share = network.book(admission::network_bytes_per_s(demand)).ok_or(Resource::Network)?;
    feed.admit(demand.clone(), max_wait_s).map_err(|shortage| match shortage {
        Shortage::DiskTime => Resource::DiskTime,
        Shortage::Memory => Resource::Memory,
    })?;
    Ok(share)
}

pub(super) fn refusal(resource: Resource) -> Problem {
    let cause = match resource {
        Resource::DiskTime => "the disk that holds this rope has no time for another viewer",
        Resource::Memory => "the server has no memory for another viewer (its --memory is all promised)",
        Resource::Network => "the server's network has no room for another viewer",
        Resource::Reserve => "the room that is left is kept in reserve",
        Resource::Sessions => "the server has too many sessions open",
    };
    // Spread out, so that a refused crowd doesn't come back as one.
    Problem::refused(resource, fastrand::u32(5..=10), format!("{cause}; try again shortly"))
}

pub(super) fn stopped() -> Problem {
    ProblemKind::Gone.because("the session was stopped; open another")
}

impl State {
    pub fn new(playable: Arc<Playable>, habits: Habits) -> Self {
        let now = Instant::now();
        Self {
            playable,
            source: None,
            share: None,
            relay_share: None,
            reach: Reach::Anywhere,
            moved_at: 0,
            next_move: now,
            failures: HashMap::new(),
            lease: Lease::new(now),
            gave_back: false,
            habits,
            responses: VecDeque::new(),
            read_ahead_s: 0.0,
        }
    }

    /// Its source, if that is on this node.
    pub fn playback(&self) -> Option<&Arc<Playback>> {
        if let Some(Source::Here(playback)) = &self.source { Some(playback) } else { None }
    }

    /// Whether it has a reservation here, or is another node's to reserve for.
    pub fn is_reserved(&self) -> bool {
        self.share.is_some() || matches!(self.source, Some(Source::Away(_)))
    }

    /// Whether it holds nothing here that is worth sweeping.
    pub fn is_dormant(&self, now: Instant) -> bool {
        let unused = self.lease.responses == 0 && self.lease.has_lapsed(now);
        self.playback().is_none() && (self.source.is_none() || unused)
    }

    /// Whether it is being watched without a reservation that it should have.
    pub fn wants_reservation(&self, now: Instant) -> bool {
        self.share.is_none() && self.playback().is_some() && !self.gave_back && self.lease.is_playing(now)
    }

    /// Asks for its reservation again.
    pub fn readmit(&mut self, network: &Arc<Network>) -> Result<(), Resource> {
        if let (None, Some(playback)) = (&self.share, self.playback()) {
            self.share = Some(reserve(network, &playback.feed, &playback.demand, 0.0)?);
        }
        Ok(())
    }

    /// Reserves and reads ahead for a viewer who is about to come over from another replica.
    pub fn expect_at(&mut self, offset: u64, network: &Arc<Network>) {
        let Some(playback) = self.playback().filter(|it| it.feed.is_vacant()).cloned() else { return };
        (self.lease.awaited, self.lease.mid_play, self.gave_back) = (true, true, false);
        // Without one it goes on from spare time, and the sweep asks again ahead of newcomers.
        let _ = self.readmit(network);
        let (mp4, feed) = (&playback.title.mp4, &playback.feed);
        feed.end_turn(feed.take_turn(&mp4.blocks_before(mp4.chunk_at(offset))), true);
    }

    pub fn release(&mut self) {
        (self.relay_share, self.lease.awaited) = (None, false);
        if let (Some(_), Some(playback)) = (self.share.take(), self.playback()) {
            playback.feed.release();
        }
    }
}

impl Session {
    pub(super) fn class_name(&self) -> &'static str {
        match self.ticket.terms.class {
            ServiceClass::Guaranteed => "guaranteed",
            ServiceClass::Predictive => "predictive",
        }
    }

    pub(super) fn status(&self) -> SessionStatus {
        let state = self.state.lock();
        let progress = state.playback().map(|playback| playback.feed.progress()).unwrap_or_default();
        SessionStatus {
            id: self.ticket.session,
            rope: self.ticket.rope,
            version: self.ticket.version,
            terms: self.ticket.terms.clone(),
            state: match (&state.share, state.lease.paused) {
                (None, _) => SessionState::Released,
                (Some(_), true) => SessionState::Paused,
                (Some(_), false) => SessionState::Playing,
            },
            mp4_path: format!("/stream/{}/video.mp4", self.signed_ticket),
            read_ahead_s: if progress.read_ahead_s > 0.0 {
                progress.read_ahead_s
            } else {
                state.read_ahead_s
            },
            position_s: progress.clock_s,
            buffered_s: progress.buffered_s,
            late_s: progress.late_s,
            lease_s: state.lease.length().as_secs_f64(),
        }
    }
}
