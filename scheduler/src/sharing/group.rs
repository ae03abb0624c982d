//! Viewers who are fed by one stream of the scheduler, and the blocks that they hold.
//!
//! Most groups have one sharer. With more, the stream reads for the *head*, who is furthest on, and
//! the blocks behind it are *retained* until the *tail* has passed.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::task::Waker;

use ropewalk_placement::{Class, Demand};

use super::plan::{BlockSource, PinnedBytes, ReadPlan};
use crate::striped;

/// Names a reader among those of its device.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct SharerId(pub u64);

/// A viewer's place, and its logical clock.
#[derive(Debug, Clone, Default)]
pub(super) struct Sharer {
    /// The next block of each lane; empty until that is known.
    pub gets: Vec<usize>,
    /// When the first of them is due, in real seconds from the start of the plan.
    pub get_s: f64,
    /// The moment at which its clock will have caught up with that.
    pub dry_at_s: f64,
    /// How long its blocks were late, less its group's count.
    pub late_s: f64,
    /// Whether the blocks that it needs next were let go.
    pub is_lost: bool,
    /// If its lanes are striped: where it is, at normal speed, and whether it has sought since its last turn.
    pub reader_s: f64,
    has_sought: bool,
    speed: f64,
}

impl Sharer {
    pub fn set_speed(&mut self, speed: f64) {
        self.get_s *= std::mem::replace(&mut self.speed, speed) / speed;
    }

    pub fn lead_s(&self, now_s: f64) -> f64 {
        (self.dry_at_s - now_s).max(0.0)
    }

    pub fn clock_s(&self, now_s: f64) -> f64 {
        self.get_s - self.lead_s(now_s)
    }

    /// Whether a turn from `gets` only goes on, perhaps with the block that it is in.
    pub fn continues_at(&self, gets: &[usize]) -> bool {
        let near = |(&own, &get): (&usize, &usize)| (own.saturating_sub(1)..=own).contains(&get);
        !self.has_sought && self.gets.len() == gets.len() && self.gets.iter().zip(gets).all(near)
    }

    /// Its clock goes on if it only continues, and otherwise starts at `gets`.
    pub fn move_to<S: BlockSource>(&mut self, now_s: f64, gets: &[usize], plan: &ReadPlan<S>, speed: f64) {
        self.set_speed(speed);
        let get_s = plan.due_s(gets, self.reader_s) / speed;
        let lead_s = if self.continues_at(gets) { self.lead_s(now_s) + get_s - self.get_s } else { 0.0 };
        (self.gets, self.get_s, self.dry_at_s) = (gets.to_vec(), get_s, now_s + lead_s.max(0.0));
        self.has_sought = false;
    }

    /// Says where in striped lanes its next turn starts.
    pub fn aim<S: BlockSource>(&mut self, at_s: f64, plan: &ReadPlan<S>) {
        let from_s = std::mem::replace(&mut self.reader_s, at_s);
        self.has_sought |=
            plan.striped_step_s().is_some_and(|step_s| !striped::goes_on((from_s, at_s), step_s));
    }

    /// It begins `block`.
    pub fn take<S: BlockSource>(
        &mut self,
        now_s: f64,
        (lane, block): (usize, usize),
        plan: &ReadPlan<S>,
        speed: f64,
    ) {
        self.gets[lane] = block + 1;
        self.go_on(now_s, plan, speed);
    }

    /// It has taken more, here or from another disk.
    pub fn go_on<S: BlockSource>(&mut self, now_s: f64, plan: &ReadPlan<S>, speed: f64) {
        self.set_speed(speed);
        let get_s = plan.due_s(&self.gets, self.reader_s) / speed;
        self.dry_at_s = self.dry_at_s.max(now_s) + get_s - std::mem::replace(&mut self.get_s, get_s);
    }
}

pub(super) struct ShareGroup<S: BlockSource> {
    /// `None` for a reservation that reads nothing.
    pub plan: Option<Arc<ReadPlan<S>>>,
    pub lanes: Vec<Buffer<S::Block>>,
    pub sharers: HashMap<SharerId, Sharer>,
    /// What each of its sharers wants reserved, and whether the stream has that.
    pub demand: Option<Demand>,
    pub booked: bool,
    /// The memory for the retained blocks, and when that was last compared with the need.
    pub pinned: Option<PinnedBytes>,
    pub sized_at_s: f64,
    pub counted_late_s: f64,
    /// Those who wait for it to change. By sharer, so that adding one does not look at a whole crowd.
    pub waiting: BTreeMap<SharerId, Vec<Waker>>,
}

/// Consecutive blocks of one lane.
pub(super) struct Buffer<Block> {
    pub first: usize,
    pub blocks: VecDeque<Block>,
    /// The first block that each sharer may still ask for. One that is lost has no place.
    pub places: BTreeSet<(usize, SharerId)>,
    /// The block at which reading failed, and why.
    pub failure: Option<(usize, String)>,
}

impl<Block> Buffer<Block> {
    pub fn get(&self, block: usize) -> Option<&Block> {
        self.blocks.get(block.checked_sub(self.first)?)
    }

    pub fn deliver(&mut self, first: usize, read: Result<Vec<Block>, String>) {
        match read {
            Ok(blocks) => {
                // The scheduler may just have given up some at the end.
                match first.checked_sub(self.first).filter(|&kept| kept <= self.blocks.len()) {
                    Some(kept) => self.blocks.truncate(kept),
                    None => (self.first, self.blocks) = (first, VecDeque::new()),
                }
                self.blocks.extend(blocks);
            }
            Err(cause) => self.failure = Some((first, cause)),
        }
    }

    /// Keeps what the scheduler counts as `held`, and what the tail has yet to take before that.
    pub fn retain(&mut self, held: Range<usize>) {
        let start = self.places.first().map_or(held.start, |tail| tail.0.min(held.start));
        self.blocks.truncate(held.end.saturating_sub(self.first));
        self.blocks.drain(..start.saturating_sub(self.first).min(self.blocks.len()));
        self.first = if self.blocks.is_empty() { held.end } else { self.first.max(start) };
    }

    fn leave(&mut self, id: SharerId, get: usize) -> bool {
        self.places.remove(&(get.saturating_sub(1), id)) || self.places.remove(&(get, id))
    }
}

impl<S: BlockSource> ShareGroup<S> {
    /// One sharer, whose place is not yet known, with no reservation.
    pub fn new(id: SharerId, plan: Option<Arc<ReadPlan<S>>>) -> Self {
        let empty = |_| Buffer { first: 0, blocks: VecDeque::new(), places: BTreeSet::new(), failure: None };
        Self {
            lanes: plan.iter().flat_map(|plan| &plan.curves).map(empty).collect(),
            plan,
            sharers: [(id, Sharer::default())].into(),
            demand: None,
            booked: false,
            pinned: None,
            sized_at_s: 0.0,
            counted_late_s: 0.0,
            waiting: BTreeMap::new(),
        }
    }

    pub fn take_waiting(&mut self) -> impl Iterator<Item = Waker> + use<S> {
        std::mem::take(&mut self.waiting).into_values().flatten()
    }

    pub fn is_shared(&self) -> bool {
        self.sharers.len() > 1
    }

    pub fn speed(&self) -> f64 {
        self.demand.as_ref().map_or(1.0, |demand| demand.speed)
    }

    /// Whether its sharers could do without a stream of their own. A guarantee is not given up.
    pub fn can_share(&self) -> bool {
        self.plan.as_ref().is_some_and(|plan| plan.is_shareable)
            && self.demand.as_ref().is_some_and(|demand| demand.class == Class::Predictive)
            && self.lanes.iter().all(|lane| lane.failure.is_none() && !lane.places.is_empty())
    }

    pub fn want(&mut self, demand: Demand) {
        self.sharers.values_mut().for_each(|sharer| sharer.set_speed(demand.speed));
        self.demand = Some(demand);
    }

    pub fn pinned_bytes(&self) -> u64 {
        self.pinned.as_ref().map_or(0, PinnedBytes::bytes)
    }

    pub fn has_lost(&self, id: SharerId) -> bool {
        self.sharers[&id].is_lost
    }

    /// Keeps nothing more for a sharer, which finds that out when it next asks.
    pub fn lose(&mut self, id: SharerId) {
        self.unplace(id);
        self.sharers.entry(id).and_modify(|sharer| sharer.is_lost = true);
    }

    /// The sharer who is furthest behind.
    pub fn tail(&self) -> Option<SharerId> {
        let tails = self.lanes.iter().filter_map(|lane| Some(lane.places.first()?.1));
        tails.min_by(|a, b| self.sharers[a].get_s.total_cmp(&self.sharers[b].get_s))
    }

    /// The clock of the sharer who will be last to play any block.
    pub fn earliest_clock_s(&self, now_s: f64) -> f64 {
        let placed = self.lanes.iter().take(1).flat_map(|lane| &lane.places);
        placed.map(|place| self.sharers[&place.1].clock_s(now_s)).fold(f64::INFINITY, f64::min)
    }

    /// Lets the blocks go that are kept for this sharer alone.
    pub fn unplace(&mut self, id: SharerId) {
        self.lanes.iter_mut().zip(&self.sharers[&id].gets).for_each(|(lane, &get)| _ = lane.leave(id, get));
    }

    pub fn place(&mut self, now_s: f64, id: SharerId, gets: &[usize]) {
        self.unplace(id);
        self.lanes.iter_mut().zip(gets).for_each(|(lane, &get)| _ = lane.places.insert((get, id)));
        let speed = self.speed();
        if let (Some(plan), Some(sharer)) = (&self.plan, self.sharers.get_mut(&id)) {
            sharer.move_to(now_s, gets, plan, speed);
            sharer.is_lost = false;
        }
    }

    /// A sharer of striped lanes has come to `at_s`.
    pub fn follow(&mut self, now_s: f64, id: SharerId, at_s: f64) {
        let speed = self.speed();
        let (Some(plan), Some(sharer)) = (&self.plan, self.sharers.get_mut(&id)) else { return };
        sharer.reader_s = at_s;
        sharer.go_on(now_s, plan, speed);
        for ((lane, &get), (curve, _)) in self.lanes.iter_mut().zip(&sharer.gets).zip(&plan.curves) {
            if get > 0 && curve.is_left_behind(get - 1, at_s) && lane.leave(id, get) {
                lane.places.insert((get, id));
            }
        }
    }

    pub fn note_take(&mut self, now_s: f64, id: SharerId, (lane, block): (usize, usize)) {
        let speed = self.speed();
        let (Some(plan), Some(sharer)) = (&self.plan, self.sharers.get_mut(&id)) else { return };
        self.lanes[lane].leave(id, sharer.gets[lane]);
        self.lanes[lane].places.insert((block, id));
        sharer.take(now_s, (lane, block), plan, speed);
    }
}
