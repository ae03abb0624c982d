//! One session: its reservation, its lease, and the plans and prefetches that it has open.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ropewalk_api::internal::{Playable, SessionStatus, Terms};
use ropewalk_api::{Delivery, Problem, ProblemKind, ServiceClass, SessionState};
use tokio_util::sync::CancellationToken;

use super::lease::Lease;
use super::reservation::Reservation;
use super::response::ResponseEntry;
use super::returning::{CallerKey, Habits};
use super::ticket::Ticket;
use super::watching::Watching;
use crate::content::plan::{ContentPlan, Edition};
use crate::prefetch::playhead::Playhead;
use crate::prefetch::stream::{Prefetch, Slot};
use crate::replica::reader::ReplicaReader;

/// How long it keeps its plans open after a request that renews no lease, as for a playlist.
const LINGER: Duration = Duration::from_secs(10);

pub(crate) struct Session {
    pub(super) ticket: Ticket,
    pub(super) signed_ticket: String,
    /// Ends its responses.
    pub(super) stop: CancellationToken,
    pub replicas: ReplicaReader,
    /// Stands for who opened it through `/play`, and for what.
    pub(super) caller: Option<CallerKey>,
    /// Held while its prefetches are opened, replaced or booked, so that two requests don't both do it.
    pub(super) moving: tokio::sync::Mutex<()>,
    pub(super) state: Mutex<State>,
}

pub(super) struct State {
    /// As last heard.
    pub playable: Arc<Playable>,
    pub plans: BTreeMap<Edition, Arc<ContentPlan>>,
    pub prefetches: BTreeMap<Slot, Arc<Prefetch>>,
    /// What to open prefetches for if a command needs some.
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
    pub responses: VecDeque<ResponseEntry>,
    /// When it may next be moved for trouble that no response has met yet.
    pub next_move: Instant,
    /// When it next looks for the shards that it lacks.
    pub next_move_back: Option<Instant>,
    /// When its switches so far will have been earned.
    pub switches_earned: Instant,
    pub access: AccessCheck,
    pub read_ahead_s: f64,
    /// Where its viewer was when it came from another node or an earlier run, until it has a prefetch.
    pub playhead: Option<Playhead>,
    /// Whether its disks were told that its player has probably left.
    pub is_quiet: bool,
    /// When its player last reported, and whether it has told its start-up time.
    pub reported: (Instant, bool),
    pub watching: Watching,
}

/// What the catalog last said of a session.
pub(super) struct AccessCheck {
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
            plans: BTreeMap::new(),
            prefetches: BTreeMap::new(),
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
            next_move_back: None,
            switches_earned: now,
            access: AccessCheck { at: now, expires_s: ticket.expires_s, superseded: None, withdrawn: false },
            read_ahead_s: 0.0,
            playhead: None,
            is_quiet: false,
            reported: (now, false),
            watching: Watching::new(now),
        }
    }

    pub fn all_prefetches(&self) -> Vec<Arc<Prefetch>> {
        self.prefetches.values().cloned().collect()
    }

    /// Where its viewer is, if that has begun to play.
    pub fn playhead(&self) -> Option<Playhead> {
        let own = self.prefetches.values().next().filter(|_| self.lease.mid_play);
        own.map(|prefetch| prefetch.playhead(self.speed)).or(self.playhead)
    }

    /// Whether its viewer is playing, or may well be.
    pub fn is_watched(&self, now: Instant) -> bool {
        let is_between_requests = self.lease.served && !self.lease.finished && !self.lease.is_quiet(now);
        self.lease.mid_play
            && !self.lease.has_lapsed(now)
            && (self.lease.responses > 0 || is_between_requests)
    }

    /// Tells its disks when its player falls quiet, and when it is heard again.
    pub fn follow_quiet(&mut self, now: Instant) {
        let is_quiet = self.lease.is_quiet(now);
        if std::mem::replace(&mut self.is_quiet, is_quiet) != is_quiet {
            self.prefetches.values().flat_map(|it| it.locals()).for_each(|local| local.note_quiet(is_quiet));
        }
    }

    /// Whether nobody has used it for so long that it may close everything.
    pub fn is_abandoned(&self, now: Instant) -> bool {
        self.lease.responses == 0 && self.lease.has_lapsed(now) && now > self.touched + LINGER
    }

    /// Whether it is being watched without all of a reservation that it should have.
    pub fn wants_reservation(&self, now: Instant) -> bool {
        let lacks =
            || self.prefetches.values().any(|prefetch| prefetch.locals().any(|local| !local.is_booked()));
        let entitled = !self.prefetches.is_empty() && !self.gave_back && !self.habits.is_following(now);
        entitled && if self.reservation.is_some() { lacks() } else { self.lease.is_playing(now) }
    }

    pub fn release(&mut self) {
        self.reservation = None;
        self.prefetches.values().for_each(|prefetch| prefetch.release());
    }
}

impl Session {
    /// Why its URLs no longer play.
    pub fn stopped(&self) -> Problem {
        if self.state.lock().access.withdrawn {
            return super::access_check::withdrawn();
        }
        ProblemKind::Gone.because("the session was stopped; open another")
    }

    /// Ends its responses, and lets go of all that it has.
    pub fn end(&self) {
        self.stop.cancel();
        self.close(&mut self.state.lock());
    }

    pub(super) fn close(&self, state: &mut State) {
        state.release();
        state.prefetches.clear();
        state.plans.clear();
        self.replicas.keep_only(|_| false);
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
        let all: Vec<_> = state.prefetches.values().map(|prefetch| prefetch.progress()).collect();
        // The picture's, where sound has a prefetch of its own.
        let (position_s, status) = all.first().cloned().unwrap_or_default();
        let reserved = state.reservation.is_some() && state.prefetches.values().all(|it| it.is_reserved());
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
            read_ahead_s: if status.read_ahead_s > 0.0 { status.read_ahead_s } else { state.read_ahead_s },
            position_s,
            buffered_s: status.buffered_s,
            late_s: all.iter().map(|it| it.1.late_s).fold(0.0, f64::max),
            lease_s: state.lease.length().as_secs_f64(),
        }
    }
}
