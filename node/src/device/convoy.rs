//! Viewers who are fed by one stream of the scheduler, and the blocks that they hold.
//!
//! Most convoys have one rider. With more, the stream reads for the *head*, who is furthest on, and
//! the blocks behind it are the *trail*, which is kept until the *tail* has passed.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use ropewalk_placement::{Class, Demand};
use tokio::sync::Notify;

use super::plan::{OpenPlan, Pin};
use crate::memory::cache::Block;

/// Names a feed among those of its device.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RiderId(pub u64);

/// A viewer's place, and its logical clock.
#[derive(Debug, Clone, Default)]
pub(crate) struct Rider {
    /// The next block of each lane; empty until that is known.
    pub gets: Vec<usize>,
    /// When the first of them is due, in real seconds from the start of the programme.
    pub get_s: f64,
    /// The moment at which its clock will have caught up with that.
    pub dry_at_s: f64,
    /// How long its blocks were late, less its convoy's count.
    pub late_s: f64,
    /// Whether the blocks that it needs next were let go.
    pub is_lost: bool,
    speed: f64,
}

impl Rider {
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
        self.gets.len() == gets.len() && self.gets.iter().zip(gets).all(near)
    }

    /// Its clock goes on if it only continues, and otherwise starts at `gets`.
    pub fn move_to(&mut self, now_s: f64, gets: &[usize], programme: &OpenPlan, speed: f64) {
        self.set_speed(speed);
        let get_s = programme.due_s(gets) / speed;
        let lead_s = if self.continues_at(gets) { self.lead_s(now_s) + get_s - self.get_s } else { 0.0 };
        (self.gets, self.get_s, self.dry_at_s) = (gets.to_vec(), get_s, now_s + lead_s.max(0.0));
    }

    /// It begins `block`.
    pub fn take(&mut self, now_s: f64, (lane, block): (usize, usize), programme: &OpenPlan, speed: f64) {
        self.set_speed(speed);
        self.gets[lane] = block + 1;
        let get_s = programme.due_s(&self.gets) / speed;
        self.dry_at_s = self.dry_at_s.max(now_s) + get_s - std::mem::replace(&mut self.get_s, get_s);
    }
}

#[derive(Default)]
pub(crate) struct Convoy {
    /// `None` for a reservation that reads nothing.
    pub programme: Option<Arc<OpenPlan>>,
    pub lanes: Vec<Buffer>,
    pub riders: HashMap<RiderId, Rider>,
    /// What each of its riders wants reserved, and whether the stream has that.
    pub demand: Option<Demand>,
    pub booked: bool,
    /// The memory for the trail, and when that was last compared with the need.
    pub trail: Option<Pin>,
    pub sized_at_s: f64,
    pub counted_late_s: f64,
    pub changed: Arc<Notify>,
}

/// Consecutive blocks of one lane.
#[derive(Default)]
pub(crate) struct Buffer {
    pub first: usize,
    pub blocks: VecDeque<Arc<Block>>,
    /// The first block that each rider may still ask for. One that is lost has no place.
    pub places: BTreeSet<(usize, RiderId)>,
    /// The block at which reading failed, and why.
    pub failure: Option<(usize, String)>,
}

impl Buffer {
    pub fn get(&self, block: usize) -> Option<&Arc<Block>> {
        self.blocks.get(block.checked_sub(self.first)?)
    }

    pub fn deliver(&mut self, first: usize, read: io::Result<Vec<Arc<Block>>>) {
        match read {
            Ok(blocks) => {
                // The scheduler may just have given up some at the end.
                match first.checked_sub(self.first).filter(|&kept| kept <= self.blocks.len()) {
                    Some(kept) => self.blocks.truncate(kept),
                    None => (self.first, self.blocks) = (first, VecDeque::new()),
                }
                self.blocks.extend(blocks);
            }
            Err(error) => self.failure = Some((first, error.to_string())),
        }
    }

    /// Keeps what the scheduler counts as `held`, and the trail before it.
    pub fn retain(&mut self, held: Range<usize>) {
        let start = self.places.first().map_or(held.start, |tail| tail.0.min(held.start));
        self.blocks.truncate(held.end.saturating_sub(self.first));
        self.blocks.drain(..start.saturating_sub(self.first).min(self.blocks.len()));
        self.first = if self.blocks.is_empty() { held.end } else { self.first.max(start) };
    }

    fn leave(&mut self, id: RiderId, get: usize) -> bool {
        self.places.remove(&(get.saturating_sub(1), id)) || self.places.remove(&(get, id))
    }
}

impl Convoy {
    pub fn is_shared(&self) -> bool {
        self.riders.len() > 1
    }

    pub fn speed(&self) -> f64 {
        self.demand.as_ref().map_or(1.0, |demand| demand.speed)
    }

    /// Whether its riders could do without a stream of their own. A guarantee is not given up.
    pub fn is_sociable(&self) -> bool {
        self.programme.as_ref().is_some_and(|programme| programme.creditable)
            && self.demand.as_ref().is_some_and(|demand| demand.class == Class::Predictive)
            && self.lanes.iter().all(|lane| lane.failure.is_none() && !lane.places.is_empty())
    }

    pub fn want(&mut self, demand: Demand) {
        self.riders.values_mut().for_each(|rider| rider.set_speed(demand.speed));
        self.demand = Some(demand);
    }

    pub fn trail_pinned_bytes(&self) -> u64 {
        self.trail.as_ref().map_or(0, Pin::bytes)
    }

    pub fn has_lost(&self, id: RiderId) -> bool {
        self.riders[&id].is_lost
    }

    /// Keeps nothing more for a rider, which finds that out when it next asks.
    pub fn lose(&mut self, id: RiderId) {
        self.unplace(id);
        self.riders.entry(id).and_modify(|rider| rider.is_lost = true);
    }

    /// The rider who is furthest behind.
    pub fn tail(&self) -> Option<RiderId> {
        let tails = self.lanes.iter().filter_map(|lane| Some(lane.places.first()?.1));
        tails.min_by(|a, b| self.riders[a].get_s.total_cmp(&self.riders[b].get_s))
    }

    /// The clock of the rider who will be last to play any block.
    pub fn earliest_clock_s(&self, now_s: f64) -> f64 {
        let placed = self.lanes.iter().take(1).flat_map(|lane| &lane.places);
        placed.map(|place| self.riders[&place.1].clock_s(now_s)).fold(f64::INFINITY, f64::min)
    }

    /// Lets the blocks go that are kept for this rider alone.
    pub fn unplace(&mut self, id: RiderId) {
        self.lanes.iter_mut().zip(&self.riders[&id].gets).for_each(|(lane, &get)| _ = lane.leave(id, get));
    }

    pub fn place(&mut self, now_s: f64, id: RiderId, gets: &[usize]) {
        self.unplace(id);
        self.lanes.iter_mut().zip(gets).for_each(|(lane, &get)| _ = lane.places.insert((get, id)));
        let speed = self.speed();
        if let (Some(programme), Some(rider)) = (&self.programme, self.riders.get_mut(&id)) {
            rider.move_to(now_s, gets, programme, speed);
            rider.is_lost = false;
        }
    }

    pub fn note_take(&mut self, now_s: f64, id: RiderId, (lane, block): (usize, usize)) {
        let speed = self.speed();
        let (Some(programme), Some(rider)) = (&self.programme, self.riders.get_mut(&id)) else { return };
        self.lanes[lane].leave(id, rider.gets[lane]);
        self.lanes[lane].places.insert((block, id));
        rider.take(now_s, (lane, block), programme, speed);
    }
}
