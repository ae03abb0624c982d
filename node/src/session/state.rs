//! One session: its reservation, its lease, and the titles and supplies that it has open.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use ropewalk_api::internal::{Playable, SessionStatus, Terms};
use ropewalk_api::{Delivery, Problem, ProblemKind, ServiceClass, SessionState};
use tokio_util::sync::CancellationToken;

use super::lease::Lease;
use super::reservation::Reservation;
use super::returning::{CallerKey, Habits};
use super::ticket::Ticket;
use crate::content::plan::{Edition, Title};
use crate::http::visit::Response;
use crate::prefetch::stream::{Slot, Supply};
use crate::replica::choice::Shelf;

/// How long it keeps its titles open after a request that renews no lease, as for a playlist.
const LINGER: Duration = Duration::from_secs(10);

pub(crate) struct Session {
    pub ticket: Ticket,
    pub signed_ticket: String,
    /// Ends its responses.
    pub stop: CancellationToken,
    pub shelf: Shelf,
    /// Stands for who opened it through `/play`, and for what.
    pub caller: Option<CallerKey>,
    /// Held while its supplies are opened, replaced or booked, so that two requests don't both do it.
    pub moving: tokio::sync::Mutex<()>,
    /// The MP4's header, while requests may be about to want it again.
    pub header: tokio::sync::Mutex<Option<Bytes>>,
    pub state: Mutex<State>,
}

pub(crate) struct State {
    /// As last heard.
    pub playable: Arc<Playable>,
    pub titles: BTreeMap<Edition, Arc<Title>>,
    pub supplies: BTreeMap<Slot, Arc<Supply>>,
    /// What to open supplies for if a command needs some.
    pub delivery: Delivery,
    pub speed: f64,
    pub reservation: Option<Reservation>,
    pub lease: Lease,
    /// When it last had a request of any kind.
    pub touched: Instant,
    /// Whether it has closed everything, and is only remembered.
    pub dormant: bool,
    /// Whether the player gave the reservation back, and has not asked for anything since.
    pub gave_back: bool,
    pub habits: Habits,
    /// Oldest first.
    pub responses: VecDeque<Response>,
    /// When it may next be moved for trouble that no response has met yet.
    pub next_move: Instant,
    /// When its switches so far will have been earned.
    pub switches_earned: Instant,
    pub review: Review,
    pub read_ahead_s: f64,
    /// When its player last reported, and whether it has told its start-up time.
    pub reported: (Instant, bool),
}

/// What the catalog last said of a session.
pub(crate) struct Review {
    pub at: Instant,
    /// Until when any node would take its ticket up, in Unix seconds.
    pub expires_s: u64,
    /// Since when its version has not been the rope's current one.
    pub superseded: Option<Instant>,
    pub withdrawn: bool,
}

impl State {
    pub fn new(ticket: &Ticket, playable: Arc<Playable>) -> Self {
        let now = Instant::now();
        Self {
            playable,
            titles: BTreeMap::new(),
            supplies: BTreeMap::new(),
            delivery: Delivery::Mp4,
            speed: ticket.terms.speed,
            reservation: None,
            lease: Lease::new(now),
            touched: now,
            dormant: false,
            gave_back: false,
            habits: Habits::default(),
            responses: VecDeque::new(),
            next_move: now,
            switches_earned: now,
            review: Review { at: now, expires_s: ticket.expires_s, superseded: None, withdrawn: false },
            read_ahead_s: 0.0,
            reported: (now, false),
        }
    }

    pub fn all_supplies(&self) -> Vec<Arc<Supply>> {
        self.supplies.values().cloned().collect()
    }

    /// Whether nobody has used it for so long that it may close everything.
    pub fn is_abandoned(&self, now: Instant) -> bool {
        self.lease.responses == 0 && self.lease.has_lapsed(now) && now > self.touched + LINGER
    }

    /// Whether it is being watched without all of a reservation that it should have.
    pub fn wants_reservation(&self, now: Instant) -> bool {
        let lacks = || self.supplies.values().any(|supply| supply.taps().any(|tap| !tap.is_booked()));
        let entitled = !self.supplies.is_empty() && !self.gave_back && !self.habits.is_following(now);
        entitled && if self.reservation.is_some() { lacks() } else { self.lease.is_playing(now) }
    }

    pub fn release(&mut self) {
        self.reservation = None;
        self.supplies.values().for_each(|supply| supply.release());
    }
}

impl Session {
    /// Why its URLs no longer play.
    pub fn stopped(&self) -> Problem {
        if self.state.lock().review.withdrawn {
            return super::access_check::withdrawn();
        }
        ProblemKind::Gone.because("the session was stopped; open another")
    }

    /// Ends its responses, and lets go of all that it has.
    pub fn end(&self) {
        self.stop.cancel();
        self.close(&mut self.state.lock());
    }

    pub fn close(&self, state: &mut State) {
        state.release();
        state.supplies.clear();
        state.titles.clear();
        self.shelf.keep_only(&[]);
        self.forget_header();
    }

    /// A long title's header is megabytes, and a player that has reached the media has read it.
    pub fn forget_header(&self) {
        if let Ok(mut kept) = self.header.try_lock() {
            *kept = None;
        }
    }

    /// The edition that a player of `delivery` gets.
    pub fn edition_for(&self, delivery: Delivery) -> Edition {
        if delivery == Delivery::Hls && !self.ticket.extent.is_empty() {
            Edition::Live
        } else {
            Edition::Fixed
        }
    }

    pub fn class_name(&self) -> &'static str {
        match self.ticket.terms.class {
            ServiceClass::Guaranteed => "guaranteed",
            ServiceClass::Predictive => "predictive",
        }
    }

    pub fn status(&self) -> SessionStatus {
        let (ticket, state) = (&self.ticket, self.state.lock());
        let all: Vec<_> = state.supplies.values().map(|supply| supply.progress()).collect();
        // The picture's, where sound has a supply of its own.
        let (position_s, gauge) = all.first().cloned().unwrap_or_default();
        let reserved = state.reservation.is_some() && state.supplies.values().all(|it| it.is_reserved());
        SessionStatus {
            id: ticket.session,
            rope: ticket.rope,
            version: ticket.version,
            terms: Terms { speed: state.speed, ..ticket.terms.clone() },
            grant: ticket.grant.clone().unwrap_or_default(),
            state: match (reserved, state.lease.paused) {
                (false, _) => SessionState::Released,
                (true, true) => SessionState::Paused,
                (true, false) => SessionState::Playing,
            },
            folder: format!("/stream/{}", self.signed_ticket),
            live: !ticket.extent.is_empty(),
            read_ahead_s: if gauge.read_ahead_s > 0.0 { gauge.read_ahead_s } else { state.read_ahead_s },
            position_s,
            buffered_s: gauge.buffered_s,
            late_s: all.iter().map(|it| it.1.late_s).fold(0.0, f64::max),
            lease_s: state.lease.length().as_secs_f64(),
        }
    }
}
