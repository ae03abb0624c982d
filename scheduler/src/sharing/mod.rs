//! Who shares a disk's reads. Viewers of one title who are close together are fed by one stream, and
//! a title that is pinned in memory needs none.
//!
//! A [`Reader`] is what one viewer holds, and [`Sharing`] is what all readers of a disk have in common.
//! Nothing here waits or does I/O: whoever must wait leaves a waker, which [`Sharing::poll_wake`] hands
//! back when it is worth asking again.

mod booking;
mod following;
mod group;
mod joining;
mod plan;
mod reader;

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::Waker;
use std::time::Duration;

use ropewalk_placement::Demand;

use self::group::{ShareGroup, Sharer, SharerId};
pub use self::plan::{BlockSource, ReadPlan};
pub use self::reader::{FedBy, Reader, SharingAccess};
use crate::{Event, LaneId, Operation, Progress, Scheduler, StreamId};

/// One disk's scheduler, and the groups of viewers that its streams feed.
pub struct Sharing<S: BlockSource> {
    /// Its tasks, its completions and streams that read nothing are the caller's business.
    pub scheduler: Scheduler,
    /// What has happened since the caller last took this.
    pub activity: Activity,
    /// Ordered, so that a simulation can be repeated.
    groups: BTreeMap<StreamId, ShareGroup<S>>,
    /// The stream of each sharer's group.
    streams: HashMap<SharerId, StreamId>,
    /// What retained blocks and pinned titles take together.
    pinned_bytes: Arc<AtomicU64>,
    woken: VecDeque<Waker>,
    /// Why the disk will never read again.
    failure: Option<String>,
}

/// What has happened on a disk.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Activity {
    /// Whether it may have something new to do.
    pub has_work: bool,
    /// How long streams stood still for lack of a block.
    pub late_s: f64,
    /// What viewers found in memory instead of reading it.
    pub found_bytes: u64,
    /// How many left a shared stream by a seek or a pause.
    pub fallen_out: u64,
}

/// The answer to a reader who asks for a block.
#[derive(Debug)]
pub enum Take<Block> {
    /// Here it is.
    Ready(Block),
    /// Reading failed, for this cause. The read may have been of several blocks.
    Failed(String),
    /// Ask again when woken.
    Awaited,
    /// It is in memory, but there is no room to retain more behind it. Ask again shortly.
    Early,
}

/// What the disk's side calls.
impl<S: BlockSource> Sharing<S> {
    /// A disk that has no readers yet.
    pub fn new(scheduler: Scheduler) -> Self {
        let (activity, groups, streams, pinned_bytes, woken) = Default::default();
        Self { scheduler, activity, groups, streams, pinned_bytes, woken, failure: None }
    }

    /// What the disk should do now, once every stream has what is in memory already.
    pub fn poll_operation(&mut self, now: Duration) -> Option<Operation> {
        self.count_pins();
        Vec::from_iter(self.groups.keys().copied()).into_iter().for_each(|stream| self.absorb(now, stream));
        self.scheduler.poll_operation(now)
    }

    /// Where a stream's blocks come from.
    pub fn source(&self, stream: StreamId) -> Option<&S> {
        Some(self.groups.get(&stream)?.plan.as_ref()?)
    }

    /// Takes the outcome of a read that the scheduler still wanted.
    pub fn deliver(&mut self, id: LaneId, blocks: Range<usize>, read: Result<Vec<S::Block>, String>) {
        if let Some(group) = self.groups.get_mut(&id.stream) {
            group.lanes[id.lane].deliver(blocks.start, read);
            self.woken.extend(group.take_waiting());
        }
    }

    /// The next reader who should ask again. Drain them after every other call, since this also acts
    /// on the scheduler's events.
    pub fn poll_wake(&mut self) -> Option<Waker> {
        while let Some(event) = self.scheduler.poll_event() {
            match event {
                Event::Released(stream) => self.wake(stream),
                Event::Trimmed(lane) => self.drop_unheld(lane.stream),
            }
        }
        self.woken.pop_front()
    }

    /// Tells the scheduler what is pinned, and how many share the stream of another.
    pub fn count_pins(&mut self) {
        let shared = self.groups.values().filter(|group| group.is_shared());
        let sharers = shared.filter_map(|group| Some((group.demand.as_ref()?, group.sharers.len() - 1)));
        self.scheduler.set_shared(self.pinned_bytes.load(Ordering::Relaxed), sharers);
    }

    /// The disk will never read again. Every reservation ends, nobody is admitted, and readers are told
    /// `cause`, unless their title is pinned.
    ///
    /// It relies on nothing that a panic may have left half changed.
    pub fn fail(&mut self, cause: String) {
        self.woken
            .extend(std::mem::take(&mut self.groups).into_values().flat_map(|mut it| it.take_waiting()));
        self.streams.clear();
        self.scheduler = Scheduler::new(self.scheduler.settings);
        self.failure = Some(cause);
    }
}

/// What a [`Reader`] calls.
impl<S: BlockSource> Sharing<S> {
    /// Makes sure that the sharer has a group, and gives its stream.
    fn enter(&mut self, now: Duration, id: SharerId, plan: Option<&Arc<ReadPlan<S>>>) -> StreamId {
        if let Some(&stream) = self.streams.get(&id) {
            return stream;
        }
        let stream = self.scheduler.open(now);
        if let Some(plan) = plan {
            self.scheduler.load(stream, plan.curves.iter().cloned());
        }
        self.groups.insert(stream, ShareGroup::new(id, plan.cloned()));
        self.streams.insert(id, stream);
        stream
    }

    /// Takes the sharer out, and ends its group if it was the last.
    fn leave(&mut self, now: Duration, id: SharerId) -> Option<Sharer> {
        let stream = self.streams.remove(&id)?;
        let late_s = self.stream_progress(now, stream).late_s;
        self.wake(stream);
        let group = self.group_mut(stream);
        group.unplace(id);
        let sharer = group.sharers.remove(&id).map(|mut sharer| {
            sharer.late_s += late_s;
            sharer
        });
        if group.sharers.is_empty() {
            self.close(stream);
        } else {
            self.drop_unheld(stream);
        }
        sharer
    }

    fn close(&mut self, stream: StreamId) -> Option<ShareGroup<S>> {
        self.wake(stream);
        self.scheduler.close(stream);
        self.activity.has_work = true;
        self.groups.remove(&stream)
    }

    /// Gives a sharer a group of its own, with no reservation, at `gets` or else where it is.
    fn separate(&mut self, now: Duration, id: SharerId, gets: Option<&[usize]>, demand: Option<Demand>) {
        let plan = self.groups[&self.streams[&id]].plan.clone();
        let sharer = self.leave(now, id).unwrap_or_default();
        self.resume(now, id, plan.as_ref(), sharer, gets, demand);
    }

    /// The same for a sharer who has none. With a `demand`, it asks for a reservation first.
    fn resume(
        &mut self,
        now: Duration,
        id: SharerId,
        plan: Option<&Arc<ReadPlan<S>>>,
        sharer: Sharer,
        gets: Option<&[usize]>,
        demand: Option<Demand>,
    ) {
        let (stream, gets) = (self.enter(now, id, plan), gets.unwrap_or(&sharer.gets).to_vec());
        let goes_on = sharer.continues_at(&gets);
        match goes_on {
            true => self.scheduler.note_returning(now, stream, sharer.lead_s(now.as_secs_f64())),
            false => self.scheduler.note_running(stream),
        }
        let group = self.group_mut(stream);
        group.sharers.insert(id, sharer);
        group.demand.clone_from(&demand);
        if gets.is_empty() {
            return;
        }
        group.place(now.as_secs_f64(), id, &gets);
        // If it is refused, its session keeps asking. Meanwhile a seek waits, and playing goes on from spare time.
        let is_refused = demand.is_some_and(|demand| self.admit(now, &[(id, demand)], Some(0.0)).is_err());
        if self.streams[&id] == stream {
            self.scheduler.await_booking(stream, is_refused && !goes_on);
            self.seek(now, id, &gets);
        }
    }

    /// Puts the sharer before `gets`. It stays with its group if that has the blocks and has played them.
    fn turn(&mut self, now: Duration, id: SharerId, gets: &[usize]) {
        let Some(&stream) = self.streams.get(&id) else { return };
        let group = &self.groups[&stream];
        let (is_shared, is_lost) = (group.is_shared(), group.has_lost(id));
        let goes_on = group.sharers[&id].continues_at(gets);
        let due_s =
            group.plan.as_ref().map_or(0.0, |it| it.due_s(gets, group.sharers[&id].reader_s)) / group.speed();
        let has_blocks = group.lanes.iter().zip(gets).all(|(lane, &get)| lane.first <= get);
        let is_behind = self.retained_bytes(stream) > 0;
        let stays = (is_shared || is_behind)
            && !is_lost
            && has_blocks
            && self.scheduler.is_active(stream)
            && (goes_on || due_s <= self.stream_progress(now, stream).clock_s)
            && self.is_passed(stream, gets);
        if is_shared && !stays {
            self.count_fallen_out();
            return self.separate(now, id, Some(gets), self.groups[&stream].demand.clone());
        }
        self.group_mut(stream).place(now.as_secs_f64(), id, gets);
        self.wake(stream);
        if stays { self.drop_unheld(stream) } else { self.seek(now, id, gets) }
    }

    fn count_fallen_out(&mut self) {
        self.activity.fallen_out += 1;
        self.scheduler.note_fallen_out();
    }

    /// Whether the stream's head has come as far as `gets` in every lane.
    fn is_passed(&self, stream: StreamId, gets: &[usize]) -> bool {
        gets.iter().enumerate().all(|(lane, &get)| get <= self.scheduler.get_point(LaneId { stream, lane }))
    }

    fn seek(&mut self, now: Duration, id: SharerId, gets: &[usize]) {
        let stream = self.streams[&id];
        self.scheduler.seek_at(now, stream, gets, self.groups[&stream].sharers[&id].reader_s);
        self.group_mut(stream).lanes.iter_mut().for_each(|lane| lane.failure = None);
        self.drop_unheld(stream);
        self.absorb(now, stream);
        self.activity.has_work = true;
    }

    /// The sharer's stream, unless others share it.
    fn own_stream(&self, id: SharerId) -> Option<StreamId> {
        self.streams.get(&id).copied().filter(|it| !self.groups[it].is_shared())
    }

    fn take(&mut self, now: Duration, id: SharerId, (lane, block): (usize, usize)) -> Take<S::Block> {
        if let Some(cause) = &self.failure {
            return Take::Failed(cause.clone());
        }
        self.separate_if_lost(now, id);
        let stream = self.streams[&id];
        let (lane_id, buffer) = (LaneId { stream, lane }, &self.groups[&stream].lanes[lane]);
        let Some(found) = buffer.get(block).cloned() else {
            let failure = buffer.failure.as_ref().filter(|failure| failure.0 <= block);
            if let Some(failure) = failure {
                return Take::Failed(failure.1.clone());
            }
            self.scheduler.note_asking(now, lane_id);
            return Take::Awaited;
        };
        let leads = block >= self.scheduler.get_point(lane_id);
        if leads {
            if !self.stream_progress(now, stream).released {
                return Take::Awaited;
            }
            if !self.make_way(now, id, lane) {
                return Take::Early;
            }
            if self.streams[&id] != stream {
                return self.take(now, id, (lane, block));
            }
            self.activity.has_work |= self.scheduler.handle_take(now, lane_id, block);
        }
        self.group_mut(stream).note_take(now.as_secs_f64(), id, (lane, block));
        self.drop_unheld(stream);
        if leads {
            self.absorb(now, stream);
        } else {
            self.activity.found_bytes += S::size_bytes(&found);
        }
        self.review(now, stream);
        Take::Ready(found)
    }

    fn separate_if_lost(&mut self, now: Duration, id: SharerId) {
        let group = &self.groups[&self.streams[&id]];
        if group.has_lost(id) {
            let demand = group.demand.clone();
            self.count_fallen_out();
            self.separate(now, id, None, demand);
        }
    }

    fn progress(&mut self, now: Duration, id: SharerId) -> Progress {
        let Some(&stream) = self.streams.get(&id) else { return Progress::default() };
        let (mut progress, now_s) = (self.stream_progress(now, stream), now.as_secs_f64());
        let (group, head_s) = (&self.groups[&stream], progress.clock_s + progress.lead_s);
        let sharer = &group.sharers[&id];
        progress.late_s += sharer.late_s;
        if group.is_shared() || group.pinned.is_some() {
            progress.reserved &= !group.has_lost(id);
            progress.buffered_s += head_s - sharer.get_s;
            (progress.clock_s, progress.lead_s) = (sharer.clock_s(now_s), sharer.lead_s(now_s));
        }
        progress
    }

    fn stream_progress(&mut self, now: Duration, stream: StreamId) -> Progress {
        let progress = self.scheduler.progress(now, stream).unwrap_or_default();
        let counted_s = std::mem::replace(&mut self.group_mut(stream).counted_late_s, progress.late_s);
        self.activity.late_s += progress.late_s - counted_s;
        progress
    }

    fn failure(&self, id: SharerId) -> Option<&String> {
        let Some(stream) = self.streams.get(&id) else { return self.failure.as_ref() };
        let failed_read = self.groups[stream].lanes.iter().find_map(|lane| Some(&lane.failure.as_ref()?.1));
        self.failure.as_ref().or(failed_read)
    }

    /// Has `waker` woken when the sharer's group next changes.
    fn wait(&mut self, id: SharerId, waker: &Waker) {
        let waiting = self.group_mut(self.streams[&id]).waiting.entry(id).or_default();
        if !waiting.iter().any(|known| known.will_wake(waker)) {
            waiting.push(waker.clone());
        }
    }

    fn wake(&mut self, stream: StreamId) {
        if let Some(group) = self.groups.get_mut(&stream) {
            self.woken.extend(group.take_waiting());
        }
    }

    /// For each lane, the first block that is neither sent nor in memory.
    fn put_points(&self, id: SharerId) -> Vec<usize> {
        let Some(&stream) = self.streams.get(&id) else { return Vec::new() };
        (0..self.groups[&stream].lanes.len())
            .map(|lane| self.scheduler.held(LaneId { stream, lane }).end)
            .collect()
    }

    /// Gives a stream what it wants and is in memory already.
    fn absorb(&mut self, now: Duration, stream: StreamId) {
        let Some(plan) = self.groups[&stream].plan.clone() else { return };
        for (lane, (curve, _)) in plan.curves.iter().enumerate() {
            let id = LaneId { stream, lane };
            let wanted = self.scheduler.wanted_blocks(id);
            let mut found = plan.cached(lane, wanted.clone());
            if found.is_empty() {
                continue;
            }
            let end = self.scheduler.handle_found(now, id, wanted.start + found.len());
            found.truncate(end - wanted.start);
            if !found.is_empty() {
                self.activity.found_bytes += curve.bytes(wanted.start..end);
                self.deliver(id, wanted.start..end, Ok(found));
            }
        }
    }

    /// Lets go of the blocks that neither the scheduler counts nor a sharer needs.
    fn drop_unheld(&mut self, stream: StreamId) {
        let Some(group) = self.groups.get_mut(&stream) else { return };
        for (lane, buffer) in group.lanes.iter_mut().enumerate() {
            buffer.retain(self.scheduler.held(LaneId { stream, lane }));
        }
    }

    fn group_mut(&mut self, stream: StreamId) -> &mut ShareGroup<S> {
        self.groups.get_mut(&stream).expect("a group lasts as long as it has a sharer")
    }
}
