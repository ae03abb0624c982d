//! One drive whose viewers share titles, through the same code as a node's.

mod memory;
mod opening;
mod striped;
mod viewer;

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use ropewalk_placement::admission::Shortage;
use ropewalk_placement::{Class, Demand};
use ropewalk_scheduler::sharing::{BlockSource, FedBy, ReadPlan, Sharing, SharingAccess};
use ropewalk_scheduler::{Operation, Scheduler, Settings, Status, TaskId, Work};

use self::memory::{Block, Memory, Track, Tracks};
pub use self::striped::{StripedViewer, StripedWorld};
pub use self::viewer::SharingViewer;
use super::world::TICK_S;
use super::{Drive, Player, Title};

/// Names a title in a [`SharingWorld`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct TitleId(usize);

/// A disk, its memory, and viewers of the titles on it.
pub struct SharingWorld {
    /// Everyone who was admitted, in order.
    pub viewers: Vec<SharingViewer>,
    /// What the drive has read.
    pub read_bytes: u64,
    /// The most memory that could not have been given back, after any step.
    pub held_bytes_max: u64,
    /// The most of that which was neither charged to a stream nor pinned.
    pub uncharged_bytes_max: u64,
    /// The most that was pinned.
    pub pinned_bytes_max: u64,
    /// Whether the three figures above are kept, which takes most of the time of a large world.
    pub measures_memory: bool,
    /// Whether a title's indexes are read before its blocks, as on a node.
    pub reads_indexes: bool,
    /// The tracks whose indexes have been read, which outlast a restart.
    indexed: HashSet<usize>,
    /// The track of each index read that is queued, with how many of its blocks come along.
    indexes: HashMap<TaskId, (Track, usize)>,
    /// Until when the node is down.
    down_until_s: Option<f64>,
    disk: Disk,
    drive: Drive,
    head: u64,
    memory: Memory,
    memory_bytes: u64,
    titles: Vec<StoredTitle>,
    track_count: usize,
    reading: Option<Read>,
    random: fastrand::Rng,
    tick_s: f64,
    /// How many reads have begun since the last tick.
    reads: usize,
}

/// A title's plans: for one interleaved file, and for each track by itself.
struct StoredTitle {
    whole: Arc<ReadPlan<Tracks>>,
    split: Vec<Arc<ReadPlan<Tracks>>>,
}

/// The operation in the drive.
struct Read {
    operation: Operation,
    blocks: Vec<Arc<Block>>,
    /// The blocks that were not in memory, with their sizes. They come after `blocks`.
    missing: Vec<(memory::BlockKey, u64)>,
    ends_s: f64,
}

struct Disk {
    sharing: RefCell<Sharing<Tracks>>,
    now_s: f64,
}

impl SharingAccess<Tracks> for Disk {
    fn now(&self) -> Duration {
        Duration::from_secs_f64(self.now_s)
    }

    fn call<T>(&self, call: impl FnOnce(&mut Sharing<Tracks>, Duration) -> T) -> T {
        let mut sharing = self.sharing.borrow_mut();
        let result = call(&mut sharing, self.now());
        while let Some(reader) = sharing.poll_wake() {
            reader.wake();
        }
        result
    }

    fn count_found(&self, bytes: u64) {
        self.sharing.borrow_mut().activity.found_bytes += bytes;
    }
}

impl SharingWorld {
    /// An idle `drive` with the default policies.
    pub fn new(drive: Drive, memory_bytes: u64, seed: u64) -> Self {
        Self {
            measures_memory: true,
            reads_indexes: false,
            indexed: HashSet::new(),
            indexes: HashMap::new(),
            down_until_s: None,
            viewers: Vec::new(),
            read_bytes: 0,
            held_bytes_max: 0,
            uncharged_bytes_max: 0,
            pinned_bytes_max: 0,
            disk: Disk { sharing: idle_disk(drive, memory_bytes).into(), now_s: 0.0 },
            drive,
            head: 0,
            memory: Memory::default(),
            memory_bytes,
            titles: Vec::new(),
            track_count: 0,
            reading: None,
            random: fastrand::Rng::with_seed(seed),
            tick_s: 0.0,
            reads: 0,
        }
    }

    /// Puts a title on the drive, for viewers of `class`.
    pub fn store(&mut self, title: &Title, class: Class) -> TitleId {
        let placed = title.place(self.drive.capacity_bytes, &mut self.random);
        let track = |((curve, extents), number)| Track {
            number,
            curve,
            extents: Arc::new(extents),
            shard_blocks: None,
        };
        let tracks: Vec<_> =
            title.curves().into_iter().zip(placed).zip(self.track_count..).map(track).collect();
        self.track_count += tracks.len();
        let plan = |(tracks, demand): (&[Track], Demand)| {
            let curves = tracks.iter().map(|track| (track.curve.clone(), track.extents.clone())).collect();
            let source = Tracks { tracks: tracks.to_vec(), memory: self.memory.clone() };
            Arc::new(ReadPlan::new(source, curves, demand, true))
        };
        let demand = Demand { title: self.titles.len() as u64, ..title.demand(class) };
        let split = tracks.chunks(1).zip(demand.split()).map(plan).collect();
        self.titles.push(StoredTitle { whole: plan((&tracks, demand)), split });
        TitleId(self.titles.len() - 1)
    }

    /// A viewer who plays from the start. Returns its place among the viewers.
    pub fn arrive(&mut self, title: TitleId, player: Player) -> Result<usize, Shortage> {
        let StoredTitle { whole, split } = &self.titles[title.0];
        let mut viewer =
            SharingViewer::new(if player.segmented { split } else { std::slice::from_ref(whole) }, player);
        viewer.book(&self.disk).inspect_err(|_| viewer.leave(&self.disk))?;
        viewer.asked_s = self.disk.now_s;
        self.open(&mut viewer);
        self.viewers.push(viewer);
        Ok(self.viewers.len() - 1)
    }

    /// A viewer drops its buffer and asks for the title from `time_s` on.
    pub fn seek(&mut self, viewer: usize, time_s: f64) {
        self.viewers[viewer].seek(&self.disk, time_s);
    }

    /// A viewer ends its session.
    pub fn leave(&mut self, viewer: usize) {
        self.viewers[viewer].leave(&self.disk);
    }

    /// A viewer's player closes without ending its session.
    pub fn hang_up(&mut self, viewer: usize) {
        self.viewers[viewer].hang_up(&self.disk);
    }

    /// The node forgets everything, and is back after `outage_s`. Viewers play from their buffers meanwhile.
    pub fn restart(&mut self, outage_s: f64) {
        self.viewers.iter_mut().for_each(|viewer| (viewer.opening, viewer.left_s) = (Vec::new(), None));
        self.titles
            .iter()
            .flat_map(|it| it.split.iter().chain([&it.whole]))
            .for_each(|plan| plan.unpin(true));
        (self.reading, self.down_until_s) = (None, Some(self.disk.now_s + outage_s));
        self.disk.sharing = idle_disk(self.drive, self.memory_bytes).into();
        self.memory.clear();
    }

    /// The virtual clock.
    pub fn now_s(&self) -> f64 {
        self.disk.now_s
    }

    /// Makes a call to the disk's scheduler.
    pub fn with_scheduler<T>(&self, call: impl FnOnce(&mut Scheduler) -> T) -> T {
        self.disk.call(|sharing, _| call(&mut sharing.scheduler))
    }

    /// The disk's load.
    pub fn status(&self) -> Status {
        self.with_scheduler(|scheduler| scheduler.status(self.disk.now()))
    }

    /// The disk stops for good, in the middle of whatever it is reading.
    pub fn fail(&mut self, cause: &str) {
        self.reading = None;
        self.disk.call(|sharing, _| sharing.fail(cause.to_owned()));
    }

    /// What feeds each of a viewer's requests, if it has a reservation.
    pub fn fed_by(&self, viewer: usize) -> Option<Vec<FedBy>> {
        self.viewers[viewer].fed_by(&self.disk)
    }

    /// How many reserved streams the drive reads.
    pub fn streams(&self) -> usize {
        let all = (0..self.viewers.len()).filter_map(|viewer| self.fed_by(viewer)).flatten();
        all.filter(|it| matches!(it, FedBy::Stream(_))).collect::<HashSet<_>>().len()
    }

    /// How often a viewer has left a shared stream by a seek or a pause.
    pub fn fallen_out(&self) -> u64 {
        self.disk.sharing.borrow().activity.fallen_out
    }

    /// The memory that is pinned for viewers who have no stream of their own.
    pub fn pinned_bytes(&self) -> u64 {
        self.disk.call(|sharing, _| {
            sharing.count_pins();
            sharing.scheduler.pinned_of_bytes().0
        })
    }

    /// Lets `span_s` pass.
    pub fn run(&mut self, span_s: f64) {
        let until_s = self.disk.now_s + span_s;
        while self.disk.now_s < until_s {
            self.start_read();
            if self.measures_memory {
                self.measure();
            }
            let done_s = self.reading.as_ref().map_or(f64::INFINITY, |read| read.ends_s);
            let now_s = done_s.min(self.tick_s + TICK_S).min(until_s);
            self.disk.now_s = now_s;
            if let Some(read) = self.reading.take_if(|read| read.ends_s <= now_s) {
                self.complete(read);
            } else if now_s >= self.tick_s + TICK_S {
                self.tick(now_s);
            }
        }
    }

    fn tick(&mut self, now_s: f64) {
        self.reads = 0;
        // A node looks once a second for pinned titles that nobody plays.
        if std::mem::replace(&mut self.tick_s, now_s).floor() < now_s.floor() {
            let plans = self.titles.iter().flat_map(|title| title.split.iter().chain([&title.whole]));
            plans.for_each(|plan| plan.unpin(false));
        }
        let is_back = self.down_until_s.take_if(|until_s| now_s >= *until_s).is_some();
        for viewer in &mut self.viewers {
            if viewer.gone {
                viewer.lapse(&self.disk);
                continue;
            }
            viewer.play(TICK_S);
            if is_back {
                viewer.reconnect(&self.disk);
            }
            if self.down_until_s.is_none() {
                viewer.fetch(&self.disk, TICK_S);
            }
        }
    }

    fn measure(&mut self) {
        let reading_bytes = self.reading.as_ref().map_or(0, Read::missing_bytes);
        // The read in flight is charged to its stream, unless that has moved on.
        let in_flight =
            self.reading.iter().flat_map(|read| &read.blocks).map(|block| block.bytes).sum::<u64>();
        let pinned_bytes = self.pinned_bytes();
        self.pinned_bytes_max = self.pinned_bytes_max.max(pinned_bytes);
        let charged_bytes = pinned_bytes + self.disk.sharing.borrow().scheduler.used_bytes() + in_flight;
        let held_bytes = self.memory.held_bytes();
        self.held_bytes_max = self.held_bytes_max.max(held_bytes + reading_bytes);
        self.uncharged_bytes_max = self.uncharged_bytes_max.max(held_bytes.saturating_sub(charged_bytes));
    }

    fn start_read(&mut self) {
        let Some(operation) = self.disk.call(Sharing::poll_operation) else { return };
        let (lane, numbers) = match operation.work.clone() {
            Work::Read(lane, numbers) => (lane, numbers),
            Work::Task(task) => return self.read_index(operation, task),
        };
        // Blocks that are in memory take no time, so a scheduler that went round in circles would stop the clock.
        self.reads += 1;
        assert!(self.reads < 1000, "the scheduler spins on {operation:?} at {} s", self.disk.now_s);
        let mut sharing = self.disk.sharing.borrow_mut();
        let source = sharing.source(lane.stream).expect("a stream that reads has a plan");
        let (blocks, track) = (source.cached(lane.lane, numbers.clone()), source.tracks[lane.lane].clone());
        let unread = numbers.start + blocks.len()..numbers.end;
        let ranges = unread.map(|block| (track.key(block), track.curve.range(block..block + 1)));
        let (missing, pieces): (Vec<_>, Vec<_>) = ranges
            .map(|(key, range)| {
                (
                    (key, range.end - range.start),
                    (track.extents.span(range.clone()).start, range.end - range.start),
                )
            })
            .unzip();
        if !blocks.is_empty() {
            sharing.scheduler.discount(operation.id);
        }
        let ends_s = self.disk.now_s + self.drive.read_s(&mut self.head, pieces);
        let read = Read { operation, blocks, missing, ends_s };
        self.read_bytes += read.missing_bytes();
        self.memory.shrink_to(self.memory_bytes.saturating_sub(read.missing_bytes()));
        self.reading = Some(read);
    }

    fn complete(&mut self, Read { operation, mut blocks, missing, .. }: Read) {
        blocks.extend(missing.into_iter().map(|(key, bytes)| self.memory.insert(key, bytes)));
        self.disk.call(|sharing, now| {
            let done = sharing.scheduler.handle_completion(now, operation.id, true);
            if let (Work::Read(lane, numbers), true) = (&operation.work, done.is_some_and(|it| it.wanted)) {
                sharing.deliver(*lane, numbers.clone(), Ok(blocks));
            }
        });
        if let Work::Task(task) = operation.work {
            self.finish_opening(task);
        }
    }
}

fn idle_disk(drive: Drive, memory_bytes: u64) -> Sharing<Tracks> {
    let (policy, read_order) = Default::default();
    Sharing::new(Scheduler::new(Settings { model: drive.model(), memory_bytes, policy, read_order }))
}

impl Read {
    fn missing_bytes(&self) -> u64 {
        self.missing.iter().map(|block| block.1).sum()
    }
}
