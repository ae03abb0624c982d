//! Where viewers are, from one run of the node to the next.

use std::collections::BTreeMap;
use std::time::Instant;

use data_encoding::BASE64URL_NOPAD;
use sha2::{Digest, Sha256};

use super::Sessions;
use super::ticket::Ticket;
use crate::prefetch::playhead::Playhead;
use crate::store::last_run::{LastPlace, LastRun};

/// More viewers than this on one node share their reads, and need no seek each.
const PLACES_MAX: usize = 2000;

/// Those of the run before.
pub(crate) struct LastPlaces {
    at: Instant,
    places: BTreeMap<String, LastPlace>,
}

fn name_of(ticket: &Ticket) -> String {
    BASE64URL_NOPAD.encode(&Sha256::digest(ticket.session.to_bytes())[..9])
}

impl LastPlaces {
    pub fn of(run: LastRun) -> Self {
        let now = Instant::now();
        Self { at: now.checked_sub(run.age()).unwrap_or(now), places: run.viewers }
    }

    pub(super) fn playhead(&self, ticket: &Ticket) -> Playhead {
        self.places.get(&name_of(ticket)).map_or(Playhead::Unknown, |place| Playhead::Seen {
            at: self.at,
            position_s: place.position_ms as f64 / 1e3,
            lead_s: place.lead_ms as f64 / 1e3,
            speed: ticket.terms.speed,
        })
    }
}

impl Sessions {
    /// Those of the viewers who are playing now.
    pub fn places(&self) -> BTreeMap<String, LastPlace> {
        let (now, sessions) = (Instant::now(), self.table.live_where(|session| !session.ticket.is_cdn()));
        let places = sessions.iter().filter_map(|session| {
            let state = session.state.lock();
            let playhead = state.is_watched(now).then(|| state.playhead())??;
            let Playhead::Seen { position_s, lead_s, .. } = playhead else { return None };
            let [position_ms, lead_ms] = [position_s, lead_s].map(|it| (it * 1e3) as u64);
            Some((name_of(&session.ticket), LastPlace { position_ms, lead_ms }))
        });
        places.take(PLACES_MAX).collect()
    }
}
