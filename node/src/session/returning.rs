//! Players that go back to `/play` on every seek. That must not cost a second reservation, and yet
//! thirty viewers behind one address are thirty.
//!
//! Callers with the same grant, address, user agent, rope version and terms can't be told apart, so their
//! reservations are interchangeable: a request that can only be a return takes whichever is idle.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_api::internal::OpenSession;

use super::Sessions;
use super::reservation::taps_of;
use super::state::{Session, State};
use super::tap;

/// How long a caller has to follow its redirect, or to close the connection that it is replacing.
const GRACE: Duration = Duration::from_secs(2);

/// What a session opened through `/play` knows of its caller.
#[derive(Debug, Default)]
pub(super) struct Habits {
    caller: Option<(IpAddr, String)>,
    /// Whether a request has ended since the caller was last sent here.
    pub visited: bool,
    /// Whether the caller has been seen to come back to `/play`.
    returns: bool,
    /// Until when it waits for a sibling's reservation rather than asking for its own.
    follows_until: Option<Instant>,
}

/// What a call to `/play` turns out to be.
pub(super) enum Arrival {
    Newcomer,
    Returning(Arc<Session>),
    /// A seek by a player that keeps its old connection until the new one answers.
    Overlapping(Arc<Session>),
}

impl Habits {
    pub fn of(request: &OpenSession, overlapping: bool) -> Self {
        Self {
            caller: request.caller.as_ref().map(|caller| (caller.address, caller.user_agent.clone())),
            visited: false,
            returns: overlapping,
            follows_until: overlapping.then(|| Instant::now() + GRACE),
        }
    }

    pub fn is_following(&self, now: Instant) -> bool {
        self.follows_until.is_some_and(|until| now < until)
    }
}

fn is_idle(state: &State) -> bool {
    state.lease.responses == 0 && state.habits.visited
}

impl Sessions {
    pub(super) fn recognise(&self, request: &OpenSession) -> Arrival {
        let Some(caller) = &request.caller else { return Arrival::Newcomer };
        let key = Some((caller.address, caller.user_agent.clone()));
        let mut siblings = self.live_where(|session| {
            let ticket = &session.ticket;
            let grant = Some(&request.grant);
            (ticket.rope, ticket.version, &ticket.terms, ticket.grant.as_ref())
                == (request.playable.rope, request.playable.version, &request.terms, grant)
                && !session.stop.is_cancelled()
        });
        siblings.retain(|session| session.state.lock().habits.caller == key);
        siblings.sort_by_cached_key(|session| {
            let state = session.state.lock();
            std::cmp::Reverse((state.reservation.is_some(), state.lease.renewed()))
        });
        // One without a reservation would ask for another while the viewer's own is about to come free.
        let reserved = |session: &Arc<Session>| session.state.lock().reservation.is_some();
        if siblings.first().is_some_and(reserved) {
            siblings.retain(reserved);
        }
        for session in &siblings {
            let mut state = session.state.lock();
            // From the first byte, it may be anyone, unless this session was only probed.
            let same_viewer = caller.mid_file
                || (state.reservation.is_some() && (!state.lease.mid_play || state.habits.returns));
            if is_idle(&state) && same_viewer {
                state.habits.visited = false;
                state.habits.returns |= caller.mid_file;
                state.lease.renew(Instant::now());
                state.touched = Instant::now();
                return Arrival::Returning(session.clone());
            }
        }
        siblings
            .into_iter()
            .next()
            .filter(|_| caller.mid_file)
            .map_or(Arrival::Newcomer, Arrival::Overlapping)
    }

    /// Moves the reservation of an idle sibling to `follower`, if there is one.
    pub(super) fn inherit(&self, follower: &Arc<Session>) {
        let Ok(_only) = follower.moving.try_lock() else { return };
        let (key, supplies) = {
            let state = follower.state.lock();
            (state.habits.caller.clone(), state.all_supplies())
        };
        let ticket = &follower.ticket;
        let siblings = self.live_where(|session| {
            let other = &session.ticket;
            other.session != ticket.session
                && (other.rope, other.version, &other.terms, &other.grant)
                    == (ticket.rope, ticket.version, &ticket.terms, &ticket.grant)
        });
        let inherited = siblings.iter().filter(|_| !supplies.is_empty()).find_map(|session| {
            let mut state = session.state.lock();
            let idle = state.habits.caller == key && is_idle(&state) && state.speed == ticket.terms.speed;
            let reservation = state.reservation.take_if(|_| idle)?;
            tap::hand_over(&taps_of(state.supplies.values()), &taps_of(&supplies));
            state.release();
            // It is not waiting for a reservation, and holds nothing that anyone will come back for.
            state.supplies.clear();
            state.lease.mid_play = false;
            Some(reservation)
        });
        if inherited.is_some() {
            let mut state = follower.state.lock();
            (state.reservation, state.habits.follows_until) = (inherited, None);
            supplies.iter().flat_map(|it| it.relays()).for_each(|relay| relay.want(Some(state.speed)));
        }
    }
}
