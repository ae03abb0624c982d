//! A device's convoys beside its scheduler: riders come, move, take blocks and leave. Nothing here
//! waits or does I/O. [`super::sharing`] decides who rides with whom.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use ropewalk_placement::Demand;
use tokio::sync::Notify;

use super::convoy::{Buffer, Convoy, Rider, RiderId};
use super::plan::OpenPlan;
use super::track::OpenTrack;
use crate::memory::cache::Block;
use ropewalk_scheduler::{Event, LaneId, Progress, Scheduler, StreamId};

pub(crate) struct Convoys {
    pub scheduler: Scheduler,
    pub all: HashMap<StreamId, Convoy>,
    pub homes: HashMap<RiderId, StreamId>,
    /// What trails and resident programmes take together.
    pub pinned_bytes: Arc<AtomicU64>,
    pub news: News,
}

/// What has happened since the device last asked.
#[derive(Debug, Default)]
pub(crate) struct News {
    /// Whether the disk may have something new to do.
    pub work: bool,
    pub late_s: f64,
    /// What streams found in memory instead of reading it.
    pub found_bytes: u64,
    pub fallen_out: u64,
}

/// The answer to a rider who asks for a block.
pub(crate) enum Take {
    Ready(Arc<Block>),
    Failed(String),
    /// Ask again when the convoy has changed.
    Awaited,
    /// It is in memory, but there is no room for a longer trail. Ask again shortly.
    Early,
}

impl Convoys {
    pub fn new(scheduler: Scheduler) -> Self {
        let (all, homes, pinned_bytes, news) = Default::default();
        Self { scheduler, all, homes, pinned_bytes, news }
    }

    /// Makes sure that the rider has a convoy, and gives its stream.
    pub fn enter(&mut self, now: Duration, id: RiderId, programme: Option<&Arc<OpenPlan>>) -> StreamId {
        if let Some(&stream) = self.homes.get(&id) {
            return stream;
        }
        let stream = self.scheduler.open(now);
        let mut convoy = Convoy { programme: programme.cloned(), ..Convoy::default() };
        if let Some(programme) = programme {
            self.scheduler.load(stream, programme.curves.iter().cloned());
            convoy.lanes.resize_with(programme.lanes.len(), Buffer::default);
        }
        convoy.riders.insert(id, Rider::default());
        self.all.insert(stream, convoy);
        self.homes.insert(id, stream);
        stream
    }

    /// Takes the rider out, and ends its convoy if it was the last.
    pub fn leave(&mut self, now: Duration, id: RiderId) -> Option<Rider> {
        let stream = self.homes.remove(&id)?;
        let late_s = self.stream_progress(now, stream).late_s;
        let convoy = self.convoy(stream);
        convoy.unplace(id);
        convoy.changed.notify_waiters();
        let rider = convoy.riders.remove(&id).map(|mut rider| {
            rider.late_s += late_s;
            rider
        });
        if convoy.riders.is_empty() {
            self.close(stream);
        } else {
            self.drop_unheld(stream);
        }
        rider
    }

    pub fn close(&mut self, stream: StreamId) -> Option<Convoy> {
        self.scheduler.close(stream);
        self.news.work = true;
        self.all.remove(&stream)
    }

    /// Gives a rider a convoy of its own, with no reservation, at `gets` or else where it is.
    pub fn separate(&mut self, now: Duration, id: RiderId, gets: Option<&[usize]>, demand: Option<Demand>) {
        let programme = self.all[&self.homes[&id]].programme.clone();
        let rider = self.leave(now, id).unwrap_or_default();
        self.resume(now, id, programme.as_ref(), rider, gets, demand);
    }

    /// The same for a rider who has none. With a `demand`, it asks for a reservation first.
    pub fn resume(
        &mut self,
        now: Duration,
        id: RiderId,
        programme: Option<&Arc<OpenPlan>>,
        rider: Rider,
        gets: Option<&[usize]>,
        demand: Option<Demand>,
    ) {
        let (stream, gets) = (self.enter(now, id, programme), gets.unwrap_or(&rider.gets).to_vec());
        self.scheduler.note_running(stream);
        let convoy = self.convoy(stream);
        convoy.riders.insert(id, rider);
        convoy.demand.clone_from(&demand);
        if gets.is_empty() {
            return;
        }
        convoy.place(now.as_secs_f64(), id, &gets);
        // If it is refused, it goes on from spare time, and its session keeps asking.
        let _ = demand.map(|demand| self.admit(now, &[(id, demand)], Some(0.0)));
        if self.homes[&id] == stream {
            self.seek(now, stream, &gets);
        }
    }

    /// Puts the rider before `gets`. It stays with its convoy if that has the blocks and has played them.
    pub fn turn(&mut self, now: Duration, id: RiderId, gets: &[usize]) {
        let (now_s, stream) = (now.as_secs_f64(), self.homes[&id]);
        let convoy = &self.all[&stream];
        let (is_shared, is_lost) = (convoy.is_shared(), convoy.has_lost(id));
        let goes_on = convoy.riders[&id].continues_at(gets);
        let due_s = convoy.programme.as_ref().map_or(0.0, |it| it.due_s(gets)) / convoy.speed();
        let has_blocks = convoy.lanes.iter().zip(gets).all(|(lane, &get)| lane.first <= get);
        let is_behind = self.trail_bytes(stream) > 0;
        let stays = (is_shared || is_behind)
            && !is_lost
            && has_blocks
            && self.scheduler.is_active(stream)
            && (goes_on || due_s <= self.stream_progress(now, stream).clock_s)
            && self.is_passed(stream, gets);
        if is_shared && !stays {
            self.news.fallen_out += 1;
            return self.separate(now, id, Some(gets), self.all[&stream].demand.clone());
        }
        let convoy = self.convoy(stream);
        convoy.place(now_s, id, gets);
        convoy.changed.notify_waiters();
        if stays { self.drop_unheld(stream) } else { self.seek(now, stream, gets) }
    }

    /// Whether the stream's head has come as far as `gets` in every lane.
    pub fn is_passed(&self, stream: StreamId, gets: &[usize]) -> bool {
        gets.iter().enumerate().all(|(lane, &get)| get <= self.scheduler.get_point(LaneId { stream, lane }))
    }

    fn seek(&mut self, now: Duration, stream: StreamId, gets: &[usize]) {
        self.scheduler.seek(now, stream, gets);
        self.convoy(stream).lanes.iter_mut().for_each(|lane| lane.failure = None);
        self.drop_unheld(stream);
        self.absorb(now, stream);
        self.news.work = true;
    }

    /// The rider is gone, so unless others ride along, reading ahead stops.
    pub fn suspend(&mut self, now: Duration, id: RiderId) {
        let stream = self.homes[&id];
        if !self.all[&stream].is_shared() {
            self.scheduler.suspend(now, stream);
        }
    }

    pub fn take(&mut self, now: Duration, id: RiderId, (lane, block): (usize, usize)) -> Take {
        if self.all[&self.homes[&id]].has_lost(id) {
            self.news.fallen_out += 1;
            let gets = self.all[&self.homes[&id]].riders[&id].gets.clone();
            self.separate(now, id, Some(&gets), self.all[&self.homes[&id]].demand.clone());
        }
        let stream = self.homes[&id];
        let (lane_id, buffer) = (LaneId { stream, lane }, &self.all[&stream].lanes[lane]);
        let Some(found) = buffer.get(block).cloned() else {
            let failure = buffer.failure.as_ref().filter(|failure| failure.0 <= block);
            return failure.map_or(Take::Awaited, |failure| Take::Failed(failure.1.clone()));
        };
        let leads = block >= self.scheduler.get_point(lane_id);
        if leads {
            if !self.stream_progress(now, stream).released {
                return Take::Awaited;
            }
            if !self.make_way(now, id, lane) {
                return Take::Early;
            }
            if self.homes[&id] != stream {
                return self.take(now, id, (lane, block));
            }
            self.news.work |= self.scheduler.handle_take(now, lane_id, block);
        }
        self.convoy(stream).note_take(now.as_secs_f64(), id, (lane, block));
        self.drop_unheld(stream);
        if leads {
            self.absorb(now, stream);
        } else {
            self.news.found_bytes += found.pieces.size_bytes() as u64;
        }
        self.review(now, stream);
        Take::Ready(found)
    }

    pub fn progress(&mut self, now: Duration, id: RiderId) -> Progress {
        let Some(&stream) = self.homes.get(&id) else { return Progress::default() };
        let (mut progress, now_s) = (self.stream_progress(now, stream), now.as_secs_f64());
        let (convoy, head_s) = (&self.all[&stream], progress.clock_s + progress.lead_s);
        let rider = &convoy.riders[&id];
        progress.late_s += rider.late_s;
        if convoy.is_shared() || convoy.trail.is_some() {
            progress.reserved &= !convoy.has_lost(id);
            progress.buffered_s += head_s - rider.get_s;
            (progress.clock_s, progress.lead_s) = (rider.clock_s(now_s), rider.lead_s(now_s));
        }
        progress
    }

    pub fn stream_progress(&mut self, now: Duration, stream: StreamId) -> Progress {
        let progress = self.scheduler.progress(now, stream).unwrap_or_default();
        let counted_s = std::mem::replace(&mut self.convoy(stream).counted_late_s, progress.late_s);
        self.news.late_s += progress.late_s - counted_s;
        progress
    }

    pub fn failure(&self, id: RiderId) -> Option<&String> {
        self.all[self.homes.get(&id)?].lanes.iter().find_map(|lane| Some(&lane.failure.as_ref()?.1))
    }

    pub fn changes(&self, id: RiderId) -> Option<Arc<Notify>> {
        Some(self.all[self.homes.get(&id)?].changed.clone())
    }

    /// For each lane, the first block that is neither sent nor in memory.
    pub fn put_points(&self, id: RiderId) -> Vec<usize> {
        let Some(&stream) = self.homes.get(&id) else { return Vec::new() };
        (0..self.all[&stream].lanes.len())
            .map(|lane| self.scheduler.held(LaneId { stream, lane }).end)
            .collect()
    }

    pub fn source(&self, id: LaneId) -> Option<OpenTrack> {
        Some(self.all.get(&id.stream)?.programme.as_ref()?.lanes[id.lane].clone())
    }

    pub fn deliver(&mut self, id: LaneId, blocks: Range<usize>, read: io::Result<Vec<Arc<Block>>>) {
        if let Some(convoy) = self.all.get_mut(&id.stream) {
            convoy.lanes[id.lane].deliver(blocks.start, read);
            convoy.changed.notify_waiters();
        }
    }

    /// Gives every stream what is in memory already, before the disk is asked for it.
    pub fn absorb_all(&mut self, now: Duration) {
        self.count_pins();
        Vec::from_iter(self.all.keys().copied()).into_iter().for_each(|stream| self.absorb(now, stream));
    }

    fn absorb(&mut self, now: Duration, stream: StreamId) {
        let Some(programme) = self.all[&stream].programme.clone() else { return };
        for (lane, source) in programme.lanes.iter().enumerate() {
            let id = LaneId { stream, lane };
            let wanted = self.scheduler.wanted_blocks(id);
            let mut found = source.cached(wanted.clone());
            if found.is_empty() {
                continue;
            }
            let end = self.scheduler.handle_found(now, id, wanted.start + found.len());
            found.truncate(end - wanted.start);
            if !found.is_empty() {
                self.news.found_bytes += programme.curves[lane].0.bytes(wanted.start..end);
                self.deliver(id, wanted.start..end, Ok(found));
            }
        }
    }

    pub fn dispatch_events(&mut self) {
        while let Some(event) = self.scheduler.poll_event() {
            match event {
                Event::Released(stream) => {
                    self.all.get(&stream).iter().for_each(|it| it.changed.notify_waiters())
                }
                Event::Trimmed(lane) => self.drop_unheld(lane.stream),
            }
        }
    }

    /// Lets go of the blocks that neither the scheduler counts nor a rider needs.
    pub fn drop_unheld(&mut self, stream: StreamId) {
        let Some(convoy) = self.all.get_mut(&stream) else { return };
        for (lane, buffer) in convoy.lanes.iter_mut().enumerate() {
            buffer.retain(self.scheduler.held(LaneId { stream, lane }));
        }
    }

    /// Tells the scheduler what is pinned, and how many ride behind others.
    pub fn count_pins(&mut self) {
        let shared = self.all.values().filter(|convoy| convoy.is_shared());
        let riders = shared.filter_map(|convoy| Some((convoy.demand.as_ref()?, convoy.riders.len() - 1)));
        self.scheduler.set_shared(self.pinned_bytes.load(Ordering::Relaxed), riders);
    }

    pub fn convoy(&mut self, stream: StreamId) -> &mut Convoy {
        self.all.get_mut(&stream).expect("a convoy lasts as long as it has a rider")
    }
}
