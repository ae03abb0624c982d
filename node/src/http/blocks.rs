//! A response's place in a supply, and what it does when a block does not come.
//!
//! The newest response reads from the session's own supply, which has the reservation. An older one
//! that is still open takes what it finds in memory, and for the rest steps aside to a supply of its
//! own, which gets spare time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_api::{Problem, ProblemKind};

use super::visit::Visit;
use crate::memory::pool::Pieces;
use crate::network::Network;
use crate::prefetch::disk_plan::ServiceTerms;
use crate::prefetch::local::StreamStatus;
use crate::prefetch::stream::{Slot, Supply};
use crate::replica::choice::{Detour, no_replica};
use crate::replica::parts::Part;
use crate::session::switch::{RETRY_INTERVAL, Want};
use crate::store::health::GLANCE_INTERVAL;

/// On a network with a limit, a player may run this far ahead before it is paced as a download.
const UNPACED_LEAD_S: f64 = 30.0;
/// How long a request for the next segment waits for the one before, as ffmpeg's do.
const QUEUE_WAIT_MAX: Duration = Duration::from_secs(10);

pub(crate) struct Cursor {
    want: Want,
    place: Option<Place>,
    /// Whether it has had no place yet, and so is the newest reader of its supply.
    fresh: bool,
    displaced: bool,
}

struct Place {
    supply: Arc<Supply>,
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

impl Cursor {
    pub fn new(want: Want) -> Self {
        Self { want, place: None, fresh: true, displaced: false }
    }

    /// A block as it is stored. `gets` says where each course stands just before it. It fails only
    /// when every replica has failed at this very block.
    pub async fn block(
        &mut self,
        visit: &Visit,
        (course, block): (usize, usize),
        gets: impl Fn() -> Vec<usize>,
    ) -> Result<Pieces, Problem> {
        let session = &visit.session;
        let (mut tried, mut reopened, mut patient_until) = (Vec::new(), false, Instant::now());
        self.reconsider(visit, self.want.courses[course].due_s(block));
        loop {
            if self.place.is_none() {
                if let Some(pieces) = self.find(visit, course, block) {
                    visit.note_playing();
                    pace(&visit.sessions.network, &StreamStatus::default(), &pieces).await;
                    return Ok(pieces);
                }
                Box::pin(self.settle(visit, gets(), None)).await?;
            }
            visit.note_playing();
            let Some(Place { supply, turn, aside }) = &self.place else { continue };
            let (supply, aside) = (supply.clone(), *aside);
            let found = supply.strand(course, block).zip(supply.source(course, block));
            let (strand, disk) = found.ok_or_else(no_replica)?;
            let mut detour = Detour { strand, tried: [&tried[..], &[disk]].concat() };
            let setback = tokio::select! {
                biased;
                read = supply.block(*turn, course, block) => match read {
                    Ok((pieces, gauge)) => {
                        session.state.lock().lease.note_lead(gauge.lead_s);
                        pace(&visit.sessions.network, &gauge, &pieces).await;
                        return Ok(pieces);
                    }
                    Err(problem) => Setback::Failed(problem),
                },
                setback = self.watch(visit, (course, block), patient_until) => setback,
            };
            match &setback {
                Setback::Superseded => {
                    self.leave(false);
                    continue;
                }
                Setback::Failed(problem) if problem.is(ProblemKind::Conflict) => {
                    (self.place, self.displaced) = (None, true);
                    visit.note_disk_use(false);
                    continue;
                }
                // The other node has restarted, which is nothing against its disk.
                Setback::Failed(problem) if problem.is(ProblemKind::Gone) && !reopened => {
                    (reopened, detour.tried) = (true, tried.clone());
                }
                _ => session.shelf.note_failure(disk),
            }
            let moved = if aside {
                Box::pin(self.settle(visit, gets(), Some(&detour))).await
            } else {
                let moving = visit.sessions.relocate(session, (self.want.slot, &supply), &detour, gets());
                Box::pin(moving).await.inspect(|()| self.leave(false))
            };
            match (moved, setback) {
                (Ok(()), _) => tried = detour.tried,
                (Err(_), Setback::Failed(problem)) => {
                    return Box::pin(self.salvage(visit, course, block, problem)).await;
                }
                // With nowhere to go, it waits for the disk.
                (Err(_), _) => patient_until = Instant::now() + RETRY_INTERVAL,
            }
            if tried.iter().filter(|&&other| other == disk).count() > 2 {
                return Err(no_replica());
            }
        }
    }

    /// Reading ahead goes on only if the client is `expected_back` for what follows.
    pub fn leave(&mut self, expected_back: bool) {
        if let Some(place) = self.place.take() {
            place.supply.end_turn(place.turn, expected_back);
        }
    }

    /// Leaves its place if the session's supply has become a better one for a block that is due at `due_s`.
    fn reconsider(&mut self, visit: &Visit, due_s: f64) {
        let (Some(place), Some(own)) = (&self.place, self.want.supply(&visit.session)) else { return };
        let better = if place.aside {
            self.want.slot == Slot::Movie && own.is_vacant() && visit.is_newest()
        } else {
            !Arc::ptr_eq(&own, &place.supply) && own.begins_s() <= due_s
        };
        if better {
            self.leave(false);
        }
    }

    /// Whether the session's own supply is for this response.
    fn is_entitled(&self, visit: &Visit) -> bool {
        self.fresh || if self.want.slot == Slot::Movie { visit.is_newest() } else { !self.displaced }
    }

    /// A block that is in memory, for a response that no reading ahead has to follow.
    fn find(&self, visit: &Visit, course: usize, block: usize) -> Option<Pieces> {
        let (strand, number) = self.want.courses[course].locate(block)?;
        let is_loose = visit.is_crowded || !self.is_entitled(visit);
        is_loose.then(|| visit.session.shelf.find(strand.description.id, number)).flatten()
    }

    /// Takes a place before `gets`. With a `detour`, that is one aside.
    async fn settle(
        &mut self,
        visit: &Visit,
        gets: Vec<usize>,
        detour: Option<&Detour>,
    ) -> Result<(), Problem> {
        let (session, want) = (&visit.session, &self.want);
        let until = want.blocks.as_ref().map(|blocks| blocks.end);
        let own = match (detour, self.is_entitled(visit)) {
            (None, true) if self.fresh => {
                let before = session.state.lock().supplies.get(&want.slot).cloned();
                if let Some(before) = before.filter(|it| it.courses[0].track == want.courses[0].track) {
                    let _ = tokio::time::timeout(QUEUE_WAIT_MAX, before.wait_behind(gets[0])).await;
                }
                visit.sessions.supply_for(session, want).await?
            }
            (None, true) => want.supply(session),
            _ => None,
        };
        let (aside, supply) = match own {
            Some(own) => (false, own),
            None => {
                let cut = |until| vec![Arc::new(want.courses[0].cut(gets[0]..until))];
                let (title, promise) = (want.title.clone(), ServiceTerms::of(&session.ticket, &want.title));
                let courses = until.map_or_else(|| want.courses.clone(), cut);
                (true, Supply::open(&session.shelf, title, courses, promise, detour).await?)
            }
        };
        if !aside {
            visit.ask_for_reservation();
        }
        visit.note_disk_use(true);
        self.leave(false);
        (self.place, self.fresh) =
            (Some(Place { turn: supply.take_turn(gets, until), supply, aside }), false);
        Ok(())
    }

    /// While a read keeps the response waiting: renews the lease, and ends if it is better to stop waiting.
    async fn watch(&self, visit: &Visit, at: (usize, usize), patient_until: Instant) -> Setback {
        let session = &visit.session;
        loop {
            tokio::time::sleep(GLANCE_INTERVAL).await;
            session.state.lock().lease.renew(Instant::now());
            let Some(place) = &self.place else { return Setback::Superseded };
            let own = self.want.supply(session).filter(|_| !place.aside);
            if own.is_some_and(|own| !Arc::ptr_eq(&own, &place.supply)) {
                return Setback::Superseded;
            }
            if Instant::now() >= patient_until && place.supply.is_troubled_at(at.0, at.1) {
                return Setback::Overdue;
            }
        }
    }

    /// The last resort: just the one block, since a long read fails for one bad sector anywhere in it.
    async fn salvage(
        &mut self,
        visit: &Visit,
        course: usize,
        block: usize,
        problem: Problem,
    ) -> Result<Pieces, Problem> {
        self.leave(false);
        let found =
            self.want.courses[course].locate(block).filter(|_| !problem.is(ProblemKind::DamagedMedia));
        let Some((strand, number)) = found else { return Err(problem) };
        let read = visit.session.shelf.read_one(&self.want.title, strand, Part::Blocks(number..number + 1));
        read.await.map(Pieces::from).map_err(|_| problem)
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.leave(false);
    }
}

/// Holds a block back if sending it now would use network that others were promised.
pub(crate) async fn pace(network: &Network, gauge: &StreamStatus, pieces: &Pieces) {
    let early = Duration::from_secs_f64((gauge.lead_s - UNPACED_LEAD_S).max(0.0));
    let bytes = pieces.size_bytes() as u64;
    let wait = network.pace(Instant::now(), bytes, if gauge.reserved { early } else { Duration::MAX });
    if !wait.is_zero() {
        tokio::time::sleep(wait).await;
    }
}
