//! A response's place in a prefetch, and when it gives that up for another.
//!
//! The newest response reads from the session's own prefetch, which has the reservation. An older one
//! that is still open takes what it finds in memory, and for the rest steps aside to a prefetch of its
//! own, which gets spare time.

use std::sync::Arc;
use std::time::Instant;

use ropewalk_api::{Problem, ProblemKind};

use crate::memory::pool::Pieces;
use crate::prefetch::stream::{Prefetch, Slot};
use crate::replica::choice::{Exclusion, no_replica};
use crate::session::response::{OpenResponse, RETRY_INTERVAL};
use crate::store::health::GLANCE_INTERVAL;

pub(super) struct BlockReader {
    pub response: OpenResponse,
    place: Option<Place>,
    /// Whether it has had no place yet, and so is the newest reader of its prefetch.
    fresh: bool,
    displaced: bool,
}

struct Place {
    prefetch: Arc<Prefetch>,
    turn: u64,
    aside: bool,
}

/// Why a response stopped waiting for a block.
enum Setback {
    Failed(Problem),
    /// The disk is in trouble.
    Overdue,
    /// The session has moved.
    Superseded,
}

impl BlockReader {
    pub fn new(response: OpenResponse) -> Self {
        Self { response, place: None, fresh: true, displaced: false }
    }

    /// A block as it is stored. `gets` says where each track stands just before it. It fails only
    /// when every replica has failed at this very block.
    pub async fn block(
        &mut self,
        at @ (track, block): (usize, usize),
        gets: impl Fn() -> Vec<usize>,
    ) -> Result<Pieces, Problem> {
        let (mut tried, mut reopened, mut patient_until) = (Vec::new(), false, Instant::now());
        self.reconsider(self.response.want.tracks[track].due_s(block));
        loop {
            if self.place.is_none() {
                if let Some(pieces) = self.find(track, block) {
                    self.response.note_playing();
                    self.response.pace(None, &pieces).await;
                    return Ok(pieces);
                }
                Box::pin(self.take_place(gets(), None)).await?;
            }
            self.response.note_playing();
            let Some(place) = &self.place else { continue };
            let setback = tokio::select! {
                biased;
                read = place.prefetch.block(place.turn, track, block) => match read {
                    Ok((pieces, status)) => {
                        self.response.pace(Some(status), &pieces).await;
                        return Ok(pieces);
                    }
                    Err(problem) => Setback::Failed(problem),
                },
                setback = self.watch(place, at, patient_until) => setback,
            };
            let (prefetch, aside) = (place.prefetch.clone(), place.aside);
            let found = prefetch.strand(track, block).zip(prefetch.source(track, block));
            let (strand, disk) = found.ok_or_else(no_replica)?;
            let mut exclusion = Exclusion { strand, tried: tried.clone() };
            match &setback {
                Setback::Superseded => {
                    self.leave(false);
                    continue;
                }
                Setback::Failed(problem) if problem.is(ProblemKind::Conflict) => {
                    (self.place, self.displaced) = (None, true);
                    self.response.note_disk_use(false);
                    continue;
                }
                // The other node has restarted, which is nothing against its disk.
                Setback::Failed(problem) if problem.is(ProblemKind::Gone) && !reopened => reopened = true,
                _ => {
                    self.response.replicas().choice.note_failure(disk);
                    exclusion.tried.push(disk);
                }
            }
            let moved = if aside {
                Box::pin(self.take_place(gets(), Some(&exclusion))).await
            } else {
                let moved = Box::pin(self.response.relocate(&prefetch, at, &exclusion, gets())).await;
                moved.inspect(|()| self.leave(false))
            };
            match (moved, setback) {
                (Ok(()), _) => tried = exclusion.tried,
                // No other replica can be read ahead, but some replica may have this one block.
                (Err(_), Setback::Failed(problem)) => {
                    self.leave(false);
                    let reading =
                        self.response.want.tracks[track].read_block(self.response.replicas(), block);
                    return Box::pin(reading).await.map_err(|_| problem);
                }
                // With nowhere to go, it waits for the disk.
                (Err(_), _) => patient_until = Instant::now() + RETRY_INTERVAL,
            }
            // Other responses can move the session back to this disk.
            if tried.iter().filter(|&&other| other == disk).count() > 2 {
                return Err(no_replica());
            }
        }
    }

    /// Reading ahead goes on only if the client is `expected_back` for what follows.
    pub fn leave(&mut self, expected_back: bool) {
        if let Some(place) = self.place.take() {
            place.prefetch.end_turn(place.turn, expected_back);
        }
    }

    /// Leaves its place if the session's prefetch has become a better one for a block that is due at `due_s`.
    fn reconsider(&mut self, due_s: f64) {
        let (Some(place), Some(own)) = (&self.place, self.response.own_prefetch()) else { return };
        let better = if place.aside {
            self.response.want.slot == Slot::Movie && own.is_vacant() && self.response.is_newest()
        } else {
            !Arc::ptr_eq(&own, &place.prefetch) && own.begins_s() <= due_s
        };
        if better {
            self.leave(false);
        }
    }

    /// Whether the session's own prefetch is for this response.
    fn is_entitled(&self) -> bool {
        let is_movie = self.response.want.slot == Slot::Movie;
        self.fresh || if is_movie { self.response.is_newest() } else { !self.displaced }
    }

    /// A block that is in memory, for a response that no reading ahead has to follow.
    fn find(&self, track: usize, block: usize) -> Option<Pieces> {
        let (strand, number) = self.response.want.tracks[track].locate(block)?;
        let is_loose = self.response.is_crowded || !self.is_entitled();
        is_loose.then(|| self.response.replicas().choice.find(strand.description.id, number)).flatten()
    }

    /// Takes a place before `gets`. With an `exclusion`, that is one aside.
    async fn take_place(&mut self, gets: Vec<usize>, exclusion: Option<&Exclusion>) -> Result<(), Problem> {
        let response = &self.response;
        let own = match (exclusion, self.is_entitled()) {
            (None, true) if self.fresh => response.claim_prefetch(gets[0]).await?,
            (None, true) => response.own_prefetch(),
            _ => None,
        };
        let (aside, prefetch) = match own {
            Some(own) => (false, own),
            None => (true, response.spare_prefetch(gets[0], exclusion).await?),
        };
        if !aside {
            response.ask_for_reservation();
        }
        response.note_disk_use(true);
        let until = response.want.blocks.as_ref().map(|blocks| blocks.end);
        self.leave(false);
        (self.place, self.fresh) =
            (Some(Place { turn: prefetch.take_turn(gets, until), prefetch, aside }), false);
        Ok(())
    }

    /// While a read keeps the response waiting: renews the lease, and ends if it is better to stop waiting.
    async fn watch(&self, place: &Place, (track, block): (usize, usize), patient_until: Instant) -> Setback {
        loop {
            tokio::time::sleep(GLANCE_INTERVAL).await;
            self.response.renew(None);
            let own = self.response.own_prefetch().filter(|_| !place.aside);
            if own.is_some_and(|own| !Arc::ptr_eq(&own, &place.prefetch)) {
                return Setback::Superseded;
            }
            if Instant::now() >= patient_until && place.prefetch.is_troubled_at(track, block) {
                return Setback::Overdue;
            }
        }
    }
}
