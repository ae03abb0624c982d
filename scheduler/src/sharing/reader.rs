//! What one viewer reads blocks from: a place in a group, or a title that is pinned.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Poll, Waker};
use std::time::Duration;

use ropewalk_placement::Demand;
use ropewalk_placement::admission::Shortage;

use super::group::{Sharer, SharerId};
use super::plan::{BlockSource, PinnedTitle, ReadPlan};
use super::{Sharing, Take};
use crate::{Progress, StreamId};

/// How a reader gets at its disk's [`Sharing`]. On a node that takes a lock, which those who read a
/// pinned title do without.
pub trait SharingAccess<S: BlockSource> {
    /// The time as the disk's scheduler counts it.
    fn now(&self) -> Duration;

    /// Makes `call` with the time, and then acts on what came of it.
    fn call<T>(&self, call: impl FnOnce(&mut Sharing<S>, Duration) -> T) -> T;

    /// Counts bytes that a reader took from a pinned title.
    fn count_found(&self, bytes: u64);
}

/// One viewer's reading of one plan. Give every call the same disk, and [`Self::close`] it at the end.
pub struct Reader<S: BlockSource> {
    id: SharerId,
    plan: Option<Arc<ReadPlan<S>>>,
    place: Place<S::Block>,
    /// From its admission to its release, even while it has fallen out and lacks a reservation.
    is_admitted: bool,
    has_sought: bool,
    /// What [`Self::note_returning`] said, until it has a stream.
    returning_lead_s: Option<f64>,
    /// Where it is, if its lanes are striped.
    reader_s: f64,
}

enum Place<Block> {
    /// With where it is expected to start, or where it was.
    Ungrouped(Option<Vec<usize>>),
    Grouped,
    InMemory(InMemory<Block>),
}

/// A reservation that is all memory.
struct InMemory<Block> {
    title: Arc<PinnedTitle<Block>>,
    demand: Demand,
    sharer: Sharer,
}

/// The reads that feed a viewer, which may feed others too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FedBy {
    /// A stream of the scheduler.
    Stream(StreamId),
    /// By its address, which is its own for as long as anyone reads it.
    PinnedTitle(usize),
}

impl<S: BlockSource> Reader<S> {
    /// One with no reservation. Without a plan, it reads nothing.
    pub fn new(plan: Option<Arc<ReadPlan<S>>>) -> Self {
        static OPENED: AtomicU64 = AtomicU64::new(0);
        let id = SharerId(OPENED.fetch_add(1, Ordering::Relaxed));
        Self {
            id,
            plan,
            place: Place::Ungrouped(None),
            is_admitted: false,
            has_sought: false,
            returning_lead_s: None,
            reader_s: 0.0,
        }
    }

    /// What it reads.
    pub fn plan(&self) -> Option<&ReadPlan<S>> {
        self.plan.as_deref()
    }

    /// Says that it will read from the start, so that it can be admitted behind another.
    pub fn aim_at_start(&mut self) {
        if let Place::Ungrouped(aim) = &mut self.place {
            *aim = self.plan.as_ref().map(|plan| vec![0; plan.curves.len()]);
        }
    }

    /// Books each reader's demand in place of any reservation that it has: all or none. With no
    /// `max_wait_s`, only if that takes no disk time.
    pub fn admit(
        disk: &impl SharingAccess<S>,
        readers: &mut [(&mut Self, &Demand)],
        max_wait_s: Option<f64>,
    ) -> Result<(), Shortage> {
        let mut left: Vec<_> = readers.iter_mut().collect();
        left.retain_mut(|(reader, demand)| !reader.use_memory(disk, demand, false));
        let mut outcome = Self::admit_to_groups(disk, &mut left, max_wait_s);
        if outcome.is_err()
            && left.extract_if(.., |(it, demand)| it.use_memory(disk, demand, true)).count() > 0
        {
            outcome = Self::admit_to_groups(disk, &mut left, max_wait_s);
        }
        for (reader, _) in readers {
            reader.is_admitted |= outcome.is_ok();
            if !reader.is_admitted {
                reader.release(disk);
            }
        }
        outcome
    }

    fn admit_to_groups(
        disk: &impl SharingAccess<S>,
        readers: &mut [&mut (&mut Self, &Demand)],
        max_wait_s: Option<f64>,
    ) -> Result<(), Shortage> {
        if readers.is_empty() {
            return Ok(());
        }
        disk.call(|sharing, now| {
            readers.iter_mut().for_each(|(reader, _)| reader.enter(sharing, now));
            let demands: Vec<_> =
                readers.iter().map(|(reader, demand)| (reader.id, (*demand).clone())).collect();
            sharing.admit(now, &demands, max_wait_s)
        })
    }

    /// Gives it a reservation on its pinned title, in place of any other, if it can have one.
    fn use_memory(&mut self, disk: &impl SharingAccess<S>, demand: &Demand, at_any_price: bool) -> bool {
        let Some(plan) = self.plan.as_ref().filter(|it| it.is_shareable) else { return false };
        if let Place::InMemory(place) = &mut self.place {
            place.sharer.set_speed(demand.speed);
            place.demand = demand.clone();
            return true;
        }
        // Each reader and each group has a reference, and so has whoever made the plan.
        let viewers = (Arc::strong_count(plan) / 2).max(1);
        let pin = || disk.call(|sharing, now| sharing.pin_whole(now, plan, viewers, at_any_price));
        let Some(title) = plan.pinned().or_else(pin) else { return false };
        let (mut sharer, aim) = match &mut self.place {
            Place::Ungrouped(aim) => (Sharer::default(), aim.take()),
            _ => (disk.call(|sharing, now| sharing.leave(now, self.id)).unwrap_or_default(), None),
        };
        sharer.set_speed(demand.speed);
        sharer.reader_s = self.reader_s;
        if let Some(gets) = aim {
            sharer.move_to(disk.now().as_secs_f64(), &gets, plan, demand.speed);
        }
        self.place = Place::InMemory(InMemory { title, demand: demand.clone(), sharer });
        true
    }

    /// Trades a place in a group for one on the pinned title.
    fn try_memory(&mut self, disk: &impl SharingAccess<S>) {
        if self.is_grouped() && self.is_admitted {
            let wanted = disk.call(|it, _| it.groups[it.streams.get(&self.id)?].demand.clone());
            wanted.inspect(|demand| _ = self.use_memory(disk, demand, false));
        }
    }

    /// Makes sure that it has a group, unless it needs none.
    fn enter(&mut self, sharing: &mut Sharing<S>, now: Duration) {
        let Place::Ungrouped(aim) = &mut self.place else { return };
        let (aim, stream) = (aim.take(), sharing.enter(now, self.id, self.plan.as_ref()));
        self.tell_returning(sharing, now);
        sharing.aim(self.id, self.reader_s);
        match aim {
            Some(gets) if self.has_sought => sharing.turn(now, self.id, &gets),
            Some(gets) => sharing.group_mut(stream).place(now.as_secs_f64(), self.id, &gets),
            None => {}
        }
        self.place = Place::Grouped;
    }

    /// Whether it has a reservation that satisfies `wanted`.
    pub fn has_booking(&self, disk: &impl SharingAccess<S>, wanted: impl FnOnce(&Demand) -> bool) -> bool {
        match &self.place {
            Place::Ungrouped(_) => false,
            Place::Grouped => disk.call(|sharing, _| sharing.booking(self.id).is_some_and(wanted)),
            Place::InMemory(place) => wanted(&place.demand),
        }
    }

    /// What feeds it, if it has a reservation.
    pub fn fed_by(&self, disk: &impl SharingAccess<S>) -> Option<FedBy> {
        match &self.place {
            Place::Ungrouped(_) => None,
            Place::Grouped => {
                disk.call(|it, _| it.booking(self.id).map(|_| FedBy::Stream(it.streams[&self.id])))
            }
            Place::InMemory(place) => Some(FedBy::PinnedTitle(Arc::as_ptr(&place.title).addr())),
        }
    }

    /// Ends its reservation. It can go on from spare time.
    pub fn release(&mut self, disk: &impl SharingAccess<S>) {
        self.is_admitted = false;
        let left = match &mut self.place {
            Place::Ungrouped(_) => None,
            Place::Grouped => disk.call(|sharing, now| sharing.release(now, self.id)),
            Place::InMemory(place) => Some(std::mem::take(&mut place.sharer)),
        };
        // It gets a group of its own if it reads again, which most never do.
        if let Some(sharer) = left {
            self.place = Place::Ungrouped(Some(sharer.gets).filter(|gets| !gets.is_empty()));
        }
    }

    /// Gives up its reservation. Returns whether `heir` has it now, untested: only a stream that it
    /// does not share can be passed on.
    pub fn hand_over(&mut self, disk: &impl SharingAccess<S>, heir: &mut Self) -> bool {
        let passed = self.is_admitted
            && self.is_grouped()
            && disk.call(|sharing, now| {
                heir.enter(sharing, now);
                sharing.hand_over(now, self.id, heir.id)
            });
        heir.is_admitted |= passed;
        self.release(disk);
        passed
    }

    /// Puts it before block `gets[n]` of each lane `n`.
    pub fn seek(&mut self, disk: &impl SharingAccess<S>, gets: &[usize]) {
        self.seek_at(disk, gets, 0.0);
    }

    /// The same for any lanes. In striped ones, its next block on any disk is due at `at_s`.
    #[doc(hidden)]
    pub fn seek_at(&mut self, disk: &impl SharingAccess<S>, gets: &[usize], at_s: f64) {
        self.has_sought = true;
        if let Place::Ungrouped(aim) = &mut self.place {
            *aim = None;
        }
        let Some(plan) = &self.plan else { return };
        let gets: Vec<_> = gets.iter().zip(plan.counts()).map(|(&get, count)| get.min(count)).collect();
        self.try_memory(disk);
        self.reader_s = at_s;
        if let (Place::InMemory(place), Some(plan)) = (&mut self.place, &self.plan) {
            place.sharer.aim(at_s, plan);
            place.sharer.move_to(disk.now().as_secs_f64(), &gets, plan, place.demand.speed);
        } else {
            disk.call(|sharing, now| {
                self.enter(sharing, now);
                sharing.aim(self.id, at_s);
                sharing.turn(now, self.id, &gets);
            });
        }
    }

    /// Says that it has taken all that is due before `at_s`, from whichever disks. Only striped lanes care.
    #[doc(hidden)]
    pub fn follow(&mut self, disk: &impl SharingAccess<S>, at_s: f64) {
        let Some(plan) = self.plan.as_ref().filter(|plan| plan.striped_step_s().is_some()) else { return };
        if at_s <= self.reader_s || !self.has_sought {
            return;
        }
        self.reader_s = at_s;
        if let Place::InMemory(place) = &mut self.place {
            place.sharer.reader_s = at_s;
            return place.sharer.go_on(disk.now().as_secs_f64(), plan, place.demand.speed);
        }
        disk.call(|sharing, now| {
            self.enter(sharing, now);
            sharing.follow(now, self.id, at_s);
        });
    }

    /// Its viewer is gone, so nothing more is read for it until it seeks.
    pub fn suspend(&self, disk: &impl SharingAccess<S>) {
        if self.is_grouped() {
            disk.call(|it, now| it.own_stream(self.id).map(|stream| it.scheduler.suspend(now, stream)));
        }
    }

    /// Says whether its player has asked for nothing for so long that it has probably left.
    pub fn note_quiet(&self, disk: &impl SharingAccess<S>, is_quiet: bool) {
        if self.is_grouped() {
            disk.call(|sharing, now| match sharing.own_stream(self.id) {
                Some(stream) if is_quiet => sharing.scheduler.note_quiet(now, stream),
                Some(stream) => sharing.scheduler.note_present(stream),
                None => {}
            });
        }
    }

    /// Says that its viewer is in mid-play, with about `lead_s` in hand.
    pub fn note_returning(&mut self, disk: &impl SharingAccess<S>, lead_s: f64) {
        self.returning_lead_s = Some(lead_s);
        if self.is_grouped() {
            disk.call(|sharing, now| self.tell_returning(sharing, now));
        }
    }

    fn tell_returning(&mut self, sharing: &mut Sharing<S>, now: Duration) {
        if let Some((lead_s, stream)) = self.returning_lead_s.take().zip(sharing.own_stream(self.id)) {
            sharing.scheduler.note_returning(now, stream, lead_s);
        }
    }

    /// Where it stands.
    pub fn progress(&self, disk: &impl SharingAccess<S>) -> Progress {
        let (Place::InMemory(InMemory { sharer, demand, .. }), Some(plan)) = (&self.place, &self.plan) else {
            return disk.call(|sharing, now| sharing.progress(now, self.id));
        };
        let (now_s, buffered_s) = (disk.now().as_secs_f64(), plan.end_s() / demand.speed - sharer.get_s);
        Progress {
            released: true,
            reserved: true,
            read_ahead_s: buffered_s,
            clock_s: sharer.clock_s(now_s),
            lead_s: sharer.lead_s(now_s),
            buffered_s,
            late_s: sharer.late_s,
        }
    }

    /// Whether its read-ahead is in memory, or why it never will be.
    pub fn poll_released(&self, disk: &impl SharingAccess<S>, waker: &Waker) -> Poll<Result<(), String>> {
        if !self.is_grouped() {
            return Poll::Ready(Ok(()));
        }
        disk.call(|sharing, now| match sharing.failure(self.id).cloned() {
            Some(cause) => Poll::Ready(Err(cause)),
            None if sharing.progress(now, self.id).released => Poll::Ready(Ok(())),
            None => {
                sharing.wait(self.id, waker);
                Poll::Pending
            }
        })
    }

    /// Asks for the next block of a lane, after a seek.
    pub fn take(
        &mut self,
        disk: &impl SharingAccess<S>,
        (lane, block): (usize, usize),
        waker: &Waker,
    ) -> Take<S::Block> {
        if self.is_grouped() && self.plan.as_ref().is_some_and(|plan| plan.pinned().is_some()) {
            self.try_memory(disk);
        }
        let plan = self.plan.as_ref();
        let Some(plan) = plan.filter(|it| it.curves.get(lane).is_some_and(|lane| block < lane.0.count()))
        else {
            return Take::Failed(format!("its plan has no block {block} in track {lane}"));
        };
        if let Place::InMemory(InMemory { title, demand, sharer }) = &mut self.place {
            let found = &title.lanes[lane][block];
            sharer.take(disk.now().as_secs_f64(), (lane, block), plan, demand.speed);
            disk.count_found(S::size_bytes(found));
            return Take::Ready(found.clone());
        }
        disk.call(|sharing, now| {
            self.enter(sharing, now);
            let take = sharing.take(now, self.id, (lane, block));
            if matches!(take, Take::Awaited) {
                sharing.wait(self.id, waker);
            }
            take
        })
    }

    /// Whether it will never need its disk again.
    pub fn is_in_memory(&self) -> bool {
        matches!(self.place, Place::InMemory(_))
    }

    /// Whether reading ahead has failed, though it may not have got there yet.
    pub fn has_failed(&self, disk: &impl SharingAccess<S>) -> bool {
        !self.is_in_memory() && disk.call(|sharing, _| sharing.failure(self.id).is_some())
    }

    /// For each lane, the first block that is neither taken nor in memory.
    pub fn put_points(&self, disk: &impl SharingAccess<S>) -> Vec<usize> {
        match self.plan.as_ref().filter(|_| self.is_in_memory()) {
            Some(plan) => plan.counts().collect(),
            None => disk.call(|sharing, _| sharing.put_points(self.id)),
        }
    }

    /// Gives up its reservation and its place.
    pub fn close(&mut self, disk: &impl SharingAccess<S>) {
        if self.is_grouped() {
            disk.call(|sharing, now| sharing.leave(now, self.id));
        }
        (self.place, self.is_admitted) = (Place::Ungrouped(None), false);
    }

    fn is_grouped(&self) -> bool {
        matches!(self.place, Place::Grouped)
    }
}
