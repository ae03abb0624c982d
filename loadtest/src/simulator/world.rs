//! One drive with its scheduler, viewers and recorders, on a virtual clock.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use ropewalk_placement::admission::Shortage;
use ropewalk_placement::{Class, Demand, Span, Writes};
use ropewalk_scheduler::{
    LaneId, Operation, Progress, Scheduler, Settings, Status, StreamId, Task, TaskId, Work,
};

use super::recorder::Commits;
use super::viewer::Lane;
use super::{Drive, Player, Recorder, Title, Viewer};

/// How often viewers look at their buffers, unless the disk finishes something sooner.
pub(super) const TICK_S: f64 = 0.1;
/// A drive with a queue takes any operation next, unless one has waited this long.
const PATIENCE_S: f64 = 0.5;
/// What an upload writes at a time.
const UPLOAD_STEP_BYTES: u64 = 8 << 20;

/// A disk and everyone who uses it.
#[derive(Debug)]
pub struct World {
    /// The node's own.
    pub scheduler: Scheduler,
    /// What it was set up with.
    pub settings: Settings,
    /// The source of all chance.
    pub random: fastrand::Rng,
    /// The virtual clock.
    pub now_s: f64,
    /// Everyone who was admitted, in order.
    pub viewers: Vec<Viewer>,
    /// The same for recorders.
    pub recorders: Vec<Recorder>,
    commits: Commits,
    /// How many times longer than usual the drive takes.
    pub slowdown: f64,
    /// How often an operation takes all the time that the model's bound allows.
    pub worst_share: f64,
    /// How many steps of one long upload are kept queued.
    pub uploads: usize,
    /// What those have written.
    pub uploaded_bytes: u64,
    /// Disk time by [`ropewalk_scheduler::Traffic`].
    pub busy_s: [f64; 4],
    /// The most that viewers' streams have held.
    pub used_bytes_max: u64,
    /// Blocks that held up a session's clock.
    pub late_blocks: u64,
    /// Rounds in which a session ran out of workahead.
    pub overflow_rounds: u64,
    /// When each task ended.
    pub tasks_done: HashMap<TaskId, f64>,
    drive: Drive,
    head: u64,
    idle_since_s: f64,
    /// Oldest first, each with the time at which it came.
    queued: Vec<(Operation, f64)>,
    /// The operation in the drive, and when it ends.
    current: Option<(Operation, f64)>,
    tasks: HashMap<TaskId, Task>,
    upload_steps: Vec<TaskId>,
    upload_offset: u64,
    /// The viewer of each stream.
    readers: HashMap<StreamId, usize>,
    tick_s: f64,
}

impl World {
    /// An idle `drive` with the default policies.
    pub fn new(drive: Drive, memory_bytes: u64, seed: u64) -> Self {
        let (policy, read_order) = Default::default();
        Self::with_settings(drive, Settings { model: drive.model(), memory_bytes, policy, read_order }, seed)
    }

    /// An idle `drive`. It takes as many operations at once as the model says, in any order.
    pub fn with_settings(drive: Drive, settings: Settings, seed: u64) -> Self {
        Self {
            scheduler: Scheduler::new(settings),
            settings,
            random: fastrand::Rng::with_seed(seed),
            now_s: 0.0,
            viewers: Vec::new(),
            recorders: Vec::new(),
            commits: Commits::default(),
            slowdown: 1.0,
            worst_share: 0.0,
            uploads: 0,
            uploaded_bytes: 0,
            busy_s: [0.0; 4],
            used_bytes_max: 0,
            late_blocks: 0,
            overflow_rounds: 0,
            tasks_done: HashMap::new(),
            drive,
            head: 0,
            idle_since_s: 0.0,
            queued: Vec::new(),
            current: None,
            tasks: HashMap::new(),
            upload_steps: Vec::new(),
            upload_offset: drive.capacity_bytes / 2,
            readers: HashMap::new(),
            tick_s: 0.0,
        }
    }

    /// A viewer of a title that nobody else is watching. Returns its place among the viewers.
    pub fn arrive(&mut self, class: Class, title: &Title, player: Player) -> Result<usize, Shortage> {
        self.arrive_with(title.demand(class), title, player)
    }

    /// The same on other terms.
    pub fn arrive_with(&mut self, demand: Demand, title: &Title, player: Player) -> Result<usize, Shortage> {
        let mut viewer = self.open(demand, title, player);
        if let Err(shortage) = book(&mut self.scheduler, self.now_s, &viewer, &viewer.demand) {
            viewer.streams().into_iter().for_each(|stream| self.scheduler.close(stream));
            return Err(shortage);
        }
        self.read_indexes(&mut viewer);
        Ok(self.enter(viewer))
    }

    /// A viewer whose own disk has failed, in mid-play with a full buffer. It is never refused: it
    /// plays from spare time until [`Self::rebook`] succeeds.
    pub fn inherit(&mut self, demand: Demand, title: &Title, player: Player) -> usize {
        let mut viewer = self.open(demand, title, player);
        viewer.lanes.iter_mut().for_each(|lane| lane.next = lane.curve.blocks_before(player.buffer_s));
        viewer.playing = true;
        self.read_indexes(&mut viewer);
        self.enter(viewer)
    }

    /// Books a viewer at `speed`, in place of any reservation that it has, or changes nothing.
    pub fn rebook(&mut self, number: usize, speed: f64) -> Result<(), Shortage> {
        let viewer = &mut self.viewers[number];
        let demand = Demand { speed, ..viewer.demand.clone() };
        book(&mut self.scheduler, self.now_s, viewer, &demand).map(|()| viewer.demand = demand)
    }

    /// A viewer drops its buffer and asks for the title from `time_s` on.
    pub fn seek(&mut self, number: usize, time_s: f64) {
        let (now, viewer) = (self.now(), &mut self.viewers[number]);
        viewer.lanes.iter_mut().for_each(|lane| lane.next = lane.curve.blocks_before(time_s));
        (viewer.index, viewer.playing, viewer.asked_s) = (None, false, self.now_s);
        viewer.played_s = viewer.fetched_s().min(viewer.demand.duration_s);
        viewer.streams().into_iter().for_each(|stream| self.scheduler.suspend(now, stream));
        viewer.request(now, &mut self.scheduler);
    }

    /// A viewer ends its session.
    pub fn leave(&mut self, number: usize) {
        self.viewers[number].gone = true;
        self.viewers[number].streams().into_iter().for_each(|stream| self.scheduler.close(stream));
    }

    /// A recorder. Returns its place among the recorders.
    pub fn record(&mut self, writes: Writes) -> Result<usize, Shortage> {
        let stream = self.scheduler.open(self.now());
        let admitted = self.scheduler.admit(self.now(), stream, Demand::of_writes(writes), 0.0);
        admitted.inspect_err(|_| self.scheduler.close(stream))?;
        self.recorders.push(Recorder::new(stream, writes, self.now_s));
        Ok(self.recorders.len() - 1)
    }

    /// A recorder ends its session.
    pub fn stop_recording(&mut self, number: usize) {
        self.recorders[number].gone = true;
        self.scheduler.close(self.recorders[number].stream);
    }

    /// Queues a task.
    pub fn submit(&mut self, task: Task) -> TaskId {
        let id = self.scheduler.submit(self.now(), task);
        self.tasks.insert(id, task);
        id
    }

    /// Where one of a viewer's streams stands.
    pub fn progress(&mut self, stream: StreamId) -> Progress {
        self.scheduler.progress(self.now(), stream).unwrap_or_default()
    }

    /// The disk's load.
    pub fn status(&mut self) -> Status {
        self.scheduler.status(self.now())
    }

    /// How many viewers have ever stalled.
    pub fn stalled(&self) -> usize {
        self.viewers.iter().filter(|viewer| viewer.stalled_s > 0.0).count()
    }

    /// How many are playing and have never stalled.
    pub fn smooth(&self) -> usize {
        self.viewers.iter().filter(|viewer| viewer.playing && viewer.stalled_s == 0.0).count()
    }

    /// Offers `count` viewers of distinct titles like `title`, evenly over `span_s`.
    pub fn offer(&mut self, demand: &Demand, title: &Title, player: Player, count: usize, span_s: f64) {
        let began_s = self.now_s;
        for number in 1..=count {
            // Those who are refused don't come back.
            let _ = self.arrive_with(demand.clone(), title, player);
            self.run(began_s + span_s * number as f64 / count as f64 - self.now_s);
        }
    }

    /// Lets `span_s` pass.
    pub fn run(&mut self, span_s: f64) {
        let until_s = self.now_s + span_s;
        while self.now_s < until_s {
            self.feed_drive();
            let done_s = self.current.as_ref().map_or(f64::INFINITY, |current| current.1);
            self.now_s = done_s.min(self.tick_s + TICK_S).min(until_s);
            if let Some((operation, _)) = self.current.take_if(|current| current.1 <= self.now_s) {
                self.complete(operation);
            } else if self.now_s >= self.tick_s + TICK_S {
                self.tick_s = self.now_s;
                let now = self.now();
                for viewer in self.viewers.iter_mut().filter(|viewer| !viewer.gone) {
                    viewer.watch(now, TICK_S, &mut self.scheduler);
                }
                let disk = (&mut self.scheduler, &self.settings.model);
                self.tasks.extend(self.commits.advance(now, &mut self.recorders, disk));
            }
        }
    }

    fn now(&self) -> Duration {
        Duration::from_secs_f64(self.now_s)
    }

    fn open(&mut self, demand: Demand, title: &Title, player: Player) -> Viewer {
        let placed = title.place(self.drive.capacity_bytes, &mut self.random);
        let mut lanes: Vec<Lane> = Vec::new();
        for (curve, extents) in title.curves().into_iter().zip(placed) {
            let id = match lanes.last() {
                Some(last) if !player.segmented => LaneId { lane: last.id.lane + 1, ..last.id },
                _ => LaneId { stream: self.scheduler.open(self.now()), lane: 0 },
            };
            lanes.push(Lane { id, curve, extents: Arc::new(extents), next: 0, wanted: true });
        }
        for lanes in lanes.chunk_by(|a, b| a.id.stream == b.id.stream) {
            let loaded = lanes.iter().map(|lane| (lane.curve.clone(), lane.extents.clone()));
            self.scheduler.load(lanes[0].id.stream, loaded);
        }
        Viewer {
            demand: Demand { title: self.viewers.len() as u64, ..demand },
            player,
            paused: false,
            gone: false,
            playing: false,
            played_s: 0.0,
            start_s: f64::INFINITY,
            stalled_s: 0.0,
            read_bytes: 0,
            lanes,
            index: None,
            asked_s: self.now_s,
        }
    }

    /// As a node does, it reads each strand's index first, and the picture's last.
    fn read_indexes(&mut self, viewer: &mut Viewer) {
        for lane in viewer.lanes.iter().rev() {
            let span = Some(lane.extents.span(0..4096));
            viewer.index = Some(self.submit(Task { span, has_sequel: true, ..Task::interactive(4096) }));
        }
    }

    fn enter(&mut self, viewer: Viewer) -> usize {
        self.readers.extend(viewer.streams().into_iter().map(|stream| (stream, self.viewers.len())));
        self.viewers.push(viewer);
        self.viewers.len() - 1
    }

    fn complete(&mut self, operation: Operation) {
        let now = self.now();
        let lateness = self.scheduler.handle_completion(now, operation.id, true).unwrap_or_default().lateness;
        self.late_blocks += u64::from(lateness.late_block);
        self.overflow_rounds += u64::from(lateness.overflow_round);
        self.idle_since_s = self.now_s;
        let Work::Task(id) = operation.work else { return };
        let bytes = self.tasks.remove(&id).map_or(0, |task| task.bytes);
        self.tasks_done.insert(id, self.now_s);
        if let Some(place) = self.upload_steps.iter().position(|&step| step == id) {
            self.upload_steps.remove(place);
            self.uploaded_bytes += bytes;
        }
        self.recorders.iter_mut().for_each(|recorder| recorder.handle_done(id));
        if let Some(viewer) = self.viewers.iter_mut().find(|viewer| viewer.index == Some(id)) {
            viewer.index = None;
            viewer.request(now, &mut self.scheduler);
        }
    }

    fn feed_drive(&mut self) {
        while self.upload_steps.len() < self.uploads {
            let bytes = UPLOAD_STEP_BYTES.min(self.settings.model.operation_bytes_max());
            let start = self.upload_offset % self.drive.capacity_bytes;
            self.upload_offset = start + bytes;
            let span = Some(Span { start, end: start + bytes, ..Span::default() });
            let step = self.submit(Task { bytes, span, ..Task::upkeep(0) });
            self.upload_steps.push(step);
        }
        while let Some(operation) = self.scheduler.poll_operation(self.now()) {
            self.queued.push((operation, self.now_s));
            self.used_bytes_max = self.used_bytes_max.max(self.scheduler.used_bytes());
        }
        while self.scheduler.poll_event().is_some() {}
        if self.current.is_none() && !self.queued.is_empty() {
            let choices = if self.now_s - self.queued[0].1 > PATIENCE_S { 1 } else { self.queued.len() };
            let (operation, _) = self.queued.remove(self.random.usize(..choices));
            let cost_s = self.cost_s(&operation) * self.slowdown;
            self.busy_s[operation.traffic as usize] += cost_s;
            self.current = Some((operation, self.now_s + cost_s));
        }
    }

    fn cost_s(&mut self, operation: &Operation) -> f64 {
        let pieces = self.pieces(operation);
        let (first, idle_s) = (pieces[0].0, self.now_s - self.idle_since_s);
        // An idle drive reads on into its own buffer.
        let reaching_s = match first == self.head {
            true => 0.0,
            false => self.drive.positioning_after_s(self.head, first, idle_s),
        };
        self.head = first;
        let cost_s = reaching_s + self.drive.read_s(&mut self.head, pieces.iter().copied());
        if self.random.f64() >= self.worst_share {
            return cost_s;
        }
        let bytes = pieces.iter().map(|piece| piece.1).sum();
        self.settings.model.worst_across_s(bytes, pieces.len() as u32 - 1) * (1.0 - 1e-9)
    }

    /// The places that an operation visits, each with the bytes that it moves there.
    fn pieces(&mut self, operation: &Operation) -> Vec<(u64, u64)> {
        match &operation.work {
            Work::Read(id, blocks) => {
                let viewer = &mut self.viewers[self.readers[&id.stream]];
                let lane = viewer
                    .lanes
                    .iter()
                    .find(|lane| lane.id == *id)
                    .expect("a stream's lanes are its viewer's");
                viewer.read_bytes += lane.curve.bytes(blocks.clone());
                let mut pieces: Vec<(u64, u64)> = Vec::new();
                for block in blocks.clone() {
                    let range = lane.curve.range(block..block + 1);
                    match pieces.last_mut() {
                        Some(last) if lane.curve.seams(block - 1..block + 1) == 0 => {
                            last.1 += range.end - range.start
                        }
                        _ => pieces.push((lane.extents.span(range.clone()).start, range.end - range.start)),
                    }
                }
                pieces
            }
            Work::Task(id) => {
                let task = self.tasks[id];
                let mut anywhere = || self.random.u64(..self.drive.capacity_bytes);
                let first = (task.span.map_or_else(&mut anywhere, |span| span.start), task.bytes);
                [first].into_iter().chain((0..task.visits).map(|_| (anywhere(), 0))).collect()
            }
        }
    }
}

fn book(scheduler: &mut Scheduler, now_s: f64, viewer: &Viewer, demand: &Demand) -> Result<(), Shortage> {
    let demands = if viewer.player.segmented { demand.split() } else { vec![demand.clone()] };
    let demands = viewer.streams().into_iter().zip(demands).collect();
    scheduler.admit_together(Duration::from_secs_f64(now_s), demands, viewer.player.max_wait_s)
}
