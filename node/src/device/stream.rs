//! What a response reads blocks from: a place in a convoy, or a programme that is resident.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use ropewalk_placement::admission::Shortage;
use ropewalk_placement::{Class, Demand};

use super::convoy::{Rider, RiderId};
use super::convoys::{Convoys, Take};
use super::counts::Counted;
use super::plan::{OpenPlan, Resident};
use super::threads::Device;
use crate::memory::pool::Pieces;
use ropewalk_scheduler::{Progress, StreamId};

/// How soon a head that is held back for its tail asks again.
const EARLY_WAIT: Duration = Duration::from_millis(100);

/// Gives up its place on drop.
pub(crate) struct Feed {
    pub device: Arc<Device>,
    id: RiderId,
    programme: Option<Arc<OpenPlan>>,
    /// Taken before the device's.
    own: Mutex<Own>,
}

/// The right to read a feed. A later one ends it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Turn(u64);

#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum FeedError {
    #[error("another request has taken the session's place")]
    Displaced,
    /// A read of several blocks failed, so this one may yet be readable.
    #[error("{0}")]
    Unreadable(String),
    #[error("{0}")]
    Corrupt(String),
}

#[derive(Default)]
struct Own {
    turn: u64,
    place: Place,
    /// Present from its admission to its release.
    counted: Option<Counted>,
    has_played: bool,
}

enum Place {
    /// With where it is expected to start, or where it was.
    Aside(Option<Vec<usize>>),
    /// In a convoy of the device.
    Riding,
    Settled(Settled),
}

impl Default for Place {
    fn default() -> Self {
        Self::Aside(None)
    }
}

impl Own {
    fn is_riding(&self) -> bool {
        matches!(self.place, Place::Riding)
    }
}

/// The reads that feed a viewer, which may feed others too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum Origin {
    Stream(StreamId),
    /// By its address, which is its own for as long as anyone is settled on it.
    Resident(usize),
}

/// A reservation that is all memory.
struct Settled {
    resident: Arc<Resident>,
    demand: Demand,
    rider: Rider,
}

impl Feed {
    /// A feed with no reservation. Without a programme, it reads nothing.
    pub fn open(device: &Arc<Device>, programme: Option<Arc<OpenPlan>>) -> Self {
        static OPENED: AtomicU64 = AtomicU64::new(0);
        let id = RiderId(OPENED.fetch_add(1, Ordering::Relaxed));
        Self { device: device.clone(), id, programme, own: Mutex::default() }
    }

    /// Says that its first turn will be from the start, so that it can be admitted behind another.
    pub fn aim_at_start(&self) {
        if let Place::Aside(aim) = &mut self.own.lock().place {
            *aim = self.programme.as_ref().map(|programme| vec![0; programme.lanes.len()]);
        }
    }

    /// Books `demand` in place of any reservation that it has, or changes nothing.
    pub fn admit(&self, demand: Demand, max_wait_s: f64) -> Result<(), Shortage> {
        Self::admit_together(&[(self, demand)], Some(max_wait_s))
    }

    /// The same for the feeds of one session on one device: all or none. With no `max_wait_s`, only
    /// if that takes no disk time.
    pub fn admit_together(demands: &[(&Self, Demand)], max_wait_s: Option<f64>) -> Result<(), Shortage> {
        let were_reserved: Vec<_> = demands.iter().map(|it| it.0.own.lock().counted.is_some()).collect();
        let mut left: Vec<_> = demands.iter().filter(|(feed, demand)| !feed.settle(demand, false)).collect();
        let mut outcome = Self::ride(&left, max_wait_s);
        if outcome.is_err() && left.extract_if(.., |(feed, demand)| feed.settle(demand, true)).count() > 0 {
            outcome = Self::ride(&left, max_wait_s);
        }
        for (place, ((feed, demand), was_reserved)) in demands.iter().zip(were_reserved).enumerate() {
            if outcome.is_ok() {
                feed.count(&mut feed.own.lock(), demand.class, place == 0);
            } else if !was_reserved {
                feed.release();
            }
        }
        outcome
    }

    fn ride(demands: &[&(&Self, Demand)], max_wait_s: Option<f64>) -> Result<(), Shortage> {
        let Some((first, _)) = demands.first() else { return Ok(()) };
        let together = demands.iter().all(|(feed, _)| Arc::ptr_eq(&feed.device, &first.device));
        assert!(together, "feeds that are booked together are on one device");
        // In one order, since a session's feeds may be booked from two threads.
        let mut feeds: Vec<_> = demands.iter().map(|it| it.0).collect();
        feeds.sort_by_key(|feed| feed.id);
        let mut owns: Vec<_> = feeds.iter().map(|feed| feed.own.lock()).collect();
        first.device.call(|convoys, now| {
            feeds.iter().zip(&mut owns).for_each(|(feed, own)| feed.enter(own, convoys, now));
            let asked: Vec<_> = demands.iter().map(|(feed, demand)| (feed.id, demand.clone())).collect();
            convoys.admit(now, &asked, max_wait_s)
        })
    }

    /// Gives it a reservation on its resident programme, in place of any other, if it can have one.
    fn settle(&self, demand: &Demand, at_any_price: bool) -> bool {
        self.settle_locked(&mut self.own.lock(), demand, at_any_price)
    }

    fn settle_locked(&self, own: &mut Own, demand: &Demand, at_any_price: bool) -> bool {
        let Some(programme) = self.programme.as_ref().filter(|it| it.creditable) else { return false };
        if let Place::Settled(settled) = &mut own.place {
            settled.rider.set_speed(demand.speed);
            settled.demand = demand.clone();
            return true;
        }
        // Each feed and each convoy has a reference, and so has the title.
        let viewers = (Arc::strong_count(programme) / 2).max(1);
        let pin =
            || self.device.call(|convoys, now| convoys.pin_whole(now, programme, viewers, at_any_price));
        let Some(resident) = programme.resident().or_else(pin) else { return false };
        let (mut rider, aim) = match std::mem::take(&mut own.place) {
            Place::Aside(aim) => (Rider::default(), aim),
            _ => (self.device.call(|it, now| it.leave(now, self.id)).unwrap_or_default(), None),
        };
        rider.set_speed(demand.speed);
        if let Some(gets) = aim {
            rider.move_to(self.device.now().as_secs_f64(), &gets, programme, demand.speed);
        }
        own.place = Place::Settled(Settled { resident, demand: demand.clone(), rider });
        true
    }

    /// Makes sure that it has a convoy, unless it needs none.
    fn enter(&self, own: &mut Own, convoys: &mut Convoys, now: Duration) {
        let aim = match std::mem::replace(&mut own.place, Place::Riding) {
            Place::Aside(aim) => aim,
            Place::Riding => return,
            Place::Settled(settled) => {
                return convoys.resume(now, self.id, self.programme.as_ref(), settled.rider, None, None);
            }
        };
        let stream = convoys.enter(now, self.id, self.programme.as_ref());
        match aim {
            Some(gets) if own.turn > 0 => convoys.turn(now, self.id, &gets),
            Some(gets) => convoys.convoy(stream).place(now.as_secs_f64(), self.id, &gets),
            None => {}
        }
    }

    fn count(&self, own: &mut Own, class: Class, stands_for_session: bool) {
        own.counted = Some(self.device.tally.count(class, stands_for_session));
        if !std::mem::replace(&mut own.has_played, true) {
            self.programme.iter().for_each(|programme| programme.note_play());
        }
    }

    /// Whether a recorder's reservation covers storing this much now. If so, it is charged.
    pub(crate) fn charge_store(&self, bytes: u64, strands: u32) -> bool {
        self.device.call(|convoys, now| {
            let stream = convoys.homes.get(&self.id).copied();
            stream.is_some_and(|stream| convoys.scheduler.charge_store(now, stream, bytes, strands))
        })
    }

    /// Whether it has a reservation that satisfies `wanted`.
    pub fn has_booking(&self, wanted: impl FnOnce(&Demand) -> bool) -> bool {
        match &self.own.lock().place {
            Place::Aside(_) => false,
            Place::Riding => self.device.call(|convoys, _| convoys.booking(self.id).is_some_and(wanted)),
            Place::Settled(settled) => wanted(&settled.demand),
        }
    }

    /// What it has reserved, if anything.
    pub fn origin(&self) -> Option<Origin> {
        match &self.own.lock().place {
            Place::Aside(_) => None,
            Place::Riding => self
                .device
                .call(|convoys, _| convoys.booking(self.id).map(|_| Origin::Stream(convoys.homes[&self.id]))),
            Place::Settled(settled) => Some(Origin::Resident(Arc::as_ptr(&settled.resident).addr())),
        }
    }

    pub fn release(&self) {
        let mut own = self.own.lock();
        own.counted = None;
        let left = match &mut own.place {
            Place::Aside(_) => None,
            Place::Riding => self.device.call(|convoys, now| convoys.release(now, self.id)),
            Place::Settled(settled) => Some(std::mem::take(&mut settled.rider)),
        };
        // It gets a convoy of its own if it reads again, which most never do.
        if let Some(rider) = left {
            own.place = Place::Aside(Some(rider.gets).filter(|gets| !gets.is_empty()));
        }
    }

    /// Gives its reservation to another feed on the same device, untested, if it has one of its own.
    pub fn hand_over(&self, to: &Self) {
        let (counted, is_riding) = {
            let mut own = self.own.lock();
            (own.counted.take(), own.is_riding())
        };
        let mut heir = to.own.lock();
        let passes = |convoys: &mut Convoys, now| {
            to.enter(&mut heir, convoys, now);
            convoys.hand_over(now, self.id, to.id)
        };
        if let Some(counted) = counted.filter(|_| is_riding && self.device.call(passes)) {
            to.count(&mut heir, counted.class, counted.stands_for_session);
        }
        drop(heir);
        self.release();
    }

    /// Starts a turn that reads each lane `n` from block `gets[n]`.
    pub fn take_turn(&self, gets: &[usize]) -> Turn {
        let mut own = self.own.lock();
        own.turn += 1;
        if let Place::Aside(aim) = &mut own.place {
            *aim = None;
        }
        let Some(programme) = &self.programme else { return Turn(own.turn) };
        let gets: Vec<_> = gets.iter().zip(programme.counts()).map(|(&get, count)| get.min(count)).collect();
        self.try_settling(&mut own);
        if let Place::Settled(Settled { rider, demand, .. }) = &mut own.place {
            rider.move_to(self.device.now().as_secs_f64(), &gets, programme, demand.speed);
        } else {
            self.device.call(|convoys, now| {
                self.enter(&mut own, convoys, now);
                convoys.turn(now, self.id, &gets);
            });
        }
        Turn(own.turn)
    }

    /// Trades a place in a convoy for one on the resident programme.
    fn try_settling(&self, own: &mut Own) {
        if own.is_riding() && own.counted.is_some() {
            let wanted = self.device.call(|convoys, _| convoys.all[&convoys.homes[&self.id]].demand.clone());
            wanted.inspect(|demand| _ = self.settle_locked(own, demand, false));
        }
    }

    /// Ends a turn. Reading ahead goes on only if the reader is `expected_back` for what follows.
    pub fn end_turn(&self, turn: Turn, expected_back: bool) {
        let own = self.own.lock();
        if own.turn == turn.0 && !expected_back && own.is_riding() {
            self.device.call(|convoys, now| convoys.suspend(now, self.id));
        }
    }

    pub fn progress(&self) -> Progress {
        let own = self.own.lock();
        let (Place::Settled(Settled { rider, demand, .. }), Some(programme)) = (&own.place, &self.programme)
        else {
            return self.device.call(|convoys, now| convoys.progress(now, self.id));
        };
        let (now_s, buffered_s) =
            (self.device.now().as_secs_f64(), programme.end_s() / demand.speed - rider.get_s);
        Progress {
            released: true,
            reserved: true,
            read_ahead_s: buffered_s,
            clock_s: rider.clock_s(now_s),
            lead_s: rider.lead_s(now_s),
            buffered_s,
            late_s: rider.late_s,
        }
    }

    /// Waits until the read-ahead is in memory.
    pub async fn released(&self) -> Result<(), FeedError> {
        loop {
            let changed = {
                let own = self.own.lock();
                if !own.is_riding() {
                    return Ok(());
                }
                self.device.call(|convoys, now| match convoys.failure(self.id).cloned() {
                    Some(cause) => Err(FeedError::Unreadable(cause)),
                    None if convoys.progress(now, self.id).released => Ok(None),
                    None => Ok(convoys.changes(self.id).map(|it| it.notified_owned())),
                })?
            };
            let Some(changed) = changed else { return Ok(()) };
            changed.await;
        }
    }

    /// The lane's next block, checked against its checksum. Dropping the future loses nothing.
    pub async fn block(&self, turn: Turn, lane: usize, block: usize) -> Result<Pieces, FeedError> {
        let programme = self.programme.as_ref().ok_or(FeedError::Displaced)?;
        loop {
            let (take, changed) = self.try_block(programme, turn, (lane, block))?;
            match (take, changed) {
                (Take::Ready(found), _) => {
                    // Here rather than on the disk's thread, which would idle the disk meanwhile.
                    let (file, number) = programme.lanes[lane].locate(block);
                    let checked = file.check(number, &found).inspect_err(|_| programme.unpin(true));
                    return checked.map_err(|error| FeedError::Corrupt(error.to_string()));
                }
                (Take::Failed(cause), _) => return Err(FeedError::Unreadable(cause)),
                (Take::Awaited, Some(changed)) => changed.await,
                _ => tokio::time::sleep(EARLY_WAIT).await,
            }
        }
    }

    fn try_block(
        &self,
        programme: &OpenPlan,
        turn: Turn,
        (lane, block): (usize, usize),
    ) -> Result<(Take, Option<tokio::sync::futures::OwnedNotified>), FeedError> {
        let mut own = self.own.lock();
        if own.turn != turn.0 {
            return Err(FeedError::Displaced);
        }
        if own.is_riding() && programme.resident().is_some() {
            self.try_settling(&mut own);
        }
        if let Place::Settled(Settled { resident, demand, rider }) = &mut own.place {
            let found = resident.lanes[lane].get(block).ok_or(FeedError::Displaced)?;
            rider.take(self.device.now().as_secs_f64(), (lane, block), programme, demand.speed);
            self.device.count_found(found.pieces.size_bytes() as u64);
            return Ok((Take::Ready(found.clone()), None));
        }
        Ok(self.device.call(|convoys, now| {
            self.enter(&mut own, convoys, now);
            let take = convoys.take(now, self.id, (lane, block));
            // Made under the lock, so that no change is missed.
            let changes = matches!(take, Take::Awaited).then(|| convoys.changes(self.id)).flatten();
            (take, changes.map(|it| it.notified_owned()))
        }))
    }

    /// Whether it will never need its disk again.
    pub fn is_settled(&self) -> bool {
        matches!(self.own.lock().place, Place::Settled(_))
    }

    /// Whether reading ahead has failed, though the reader may not have got there yet.
    pub fn has_failed(&self) -> bool {
        self.device.call(|convoys, _| convoys.failure(self.id).is_some())
    }

    /// For each lane, the first block that is neither sent nor in memory.
    pub fn put_points(&self) -> Vec<usize> {
        match self.programme.as_ref().filter(|_| self.is_settled()) {
            Some(programme) => programme.counts(),
            None => self.device.call(|convoys, _| convoys.put_points(self.id)),
        }
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        if self.own.get_mut().is_riding() {
            self.device.call(|convoys, now| convoys.leave(now, self.id));
        }
    }
}
