//! One session: its reservation, its lease, and the title and feed that it has open.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use ropewalk_api::internal::{Playable, SessionStatus};
use ropewalk_api::{Problem, Resource, ServiceClass, SessionState};
use ropewalk_placement::Demand;
use ropewalk_placement::admission::{self, Shortage};
use tokio_util::sync::CancellationToken;

use super::lease::Lease;
use super::returning::Habits;
use super::ticket::Ticket;
use super::title::Title;
use crate::disk::Feed;
use crate::network::{Network, Share};

pub(crate) struct Session {
    pub ticket: Ticket,
    pub(super) signed_ticket: String,
    pub(super) playable: Playable,
    /// Ends its responses.
    pub(super) stop: CancellationToken,
    /// Held while the title is being opened again, so that two requests don't both do it.
    pub(super) reopening: tokio::sync::Mutex<()>,
    pub(super) state: Mutex<State>,
}

pub(super) struct State {
    /// `None` once the lease has lapsed with no response open.
    pub playback: Option<Arc<Playback>>,
    /// Present while it holds a reservation, on its disk too.
    pub share: Option<Share>,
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
        Resource::Sessions => "the server has too many sessions open",
    };
    // Spread out, so that a refused crowd doesn't come back as one.
    Problem::refused(resource, fastrand::u32(5..=10), format!("{cause}; try again shortly"))
}

impl State {
    /// Whether it is being watched without a reservation that it should have.
    pub fn wants_reservation(&self, now: Instant) -> bool {
        self.share.is_none() && self.playback.is_some() && !self.gave_back && self.lease.is_playing(now)
    }

    /// Asks for its reservation again.
    pub fn readmit(&mut self, network: &Arc<Network>) -> Result<(), Resource> {
        if let (None, Some(playback)) = (&self.share, &self.playback) {
            self.share = Some(reserve(network, &playback.feed, &playback.demand, 0.0)?);
        }
        Ok(())
    }

    pub fn release(&mut self) {
        if let (Some(_), Some(playback)) = (self.share.take(), &self.playback) {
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
        let progress = state.playback.as_ref().map(|playback| playback.feed.progress()).unwrap_or_default();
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
