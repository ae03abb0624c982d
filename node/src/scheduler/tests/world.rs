//! A scheduler on a virtual clock, with a modelled disk and viewers who have buffers.

use std::sync::Arc;
use std::time::Duration;

use ropewalk_placement::admission::Shortage;
use ropewalk_placement::{Class, Curve, Demand, DiskModel, Extents};
use ropewalk_rope::{RateProfile, RopeTime};

use crate::scheduler::*;

/// How often viewers look at their buffers.
const TICK_S: f64 = 0.1;

pub const DRIVE: DiskModel = DiskModel { stroke_bytes: 1 << 36, ..DiskModel::HARD_DRIVE };

pub fn settings(memory_mib: u64) -> Settings {
    Settings {
        model: DRIVE,
        memory_bytes: memory_mib << 20,
        policy: Policy::default(),
        read_order: Default::default(),
    }
}

/// A title's block sizes per lane, a second each.
pub fn steady(bytes_per_s: u64, duration_s: usize) -> Vec<Vec<u64>> {
    vec![vec![bytes_per_s - bytes_per_s / 64; duration_s], vec![bytes_per_s / 64; duration_s]]
}

pub struct Viewer {
    pub stream: StreamId,
    index: Option<TaskId>,
    pub class: Class,
    pub curves: Vec<Arc<Curve>>,
    extents: Vec<Arc<Extents>>,
    next: Vec<usize>,
    /// The most that it holds; infinite for a download.
    pub buffer_s: f64,
    pub paused: bool,
    pub gone: bool,
    pub played_s: f64,
    pub playing: bool,
    asked_s: f64,
    pub start_s: f64,
    pub stalled_s: f64,
    pub read_bytes: u64,
}

impl Viewer {
    pub fn fetched_s(&self) -> f64 {
        self.curves
            .iter()
            .zip(&self.next)
            .map(|(curve, &next)| curve.due_s(next))
            .fold(f64::INFINITY, f64::min)
    }
}

pub struct World {
    pub scheduler: Scheduler,
    pub settings: Settings,
    pub random: fastrand::Rng,
    pub now_s: f64,
    pub viewers: Vec<Viewer>,
    /// How many times longer than its model the disk takes.
    pub slowdown: f64,
    /// How often an operation takes all the time that the model's bound allows.
    pub worst_share: f64,
    /// How many background tasks are kept queued.
    pub uploads: usize,
    /// Disk time by [`Traffic`].
    pub busy_s: [f64; 4],
    pub used_bytes_max: u64,
    pub tasks_done: Vec<(TaskId, f64)>,
    queued: Vec<Operation>,
    current: Option<(Operation, f64)>,
    tasks: Vec<(TaskId, Task)>,
    head: u64,
    tick_s: f64,
}

impl World {
    pub fn new(settings: Settings, seed: u64) -> Self {
        Self {
            scheduler: Scheduler::new(settings),
            settings,
            random: fastrand::Rng::with_seed(seed),
            now_s: 0.0,
            viewers: vec![],
            slowdown: 1.0,
            worst_share: 0.0,
            uploads: 0,
            busy_s: [0.0; 4],
            used_bytes_max: 0,
            tasks_done: vec![],
            queued: vec![],
            current: None,
            tasks: vec![],
            head: 0,
            tick_s: 0.0,
        }
    }

    pub fn now(&self) -> Duration {
        Duration::from_secs_f64(self.now_s)
    }

    pub fn demand(&self, class: Class, title: &[Vec<u64>]) -> Demand {
        let second = |n: usize| RopeTime(RopeTime::SECOND.0 * n as i64);
        let profile = |sizes: &Vec<u64>| {
            RateProfile::of_blocks(
                sizes.iter().enumerate().map(|(n, &size)| (second(n), size)),
                second(sizes.len()),
            )
        };
        Demand {
            class,
            tolerance: if class == Class::Guaranteed { 1.0 } else { 0.999 },
            lanes: title.iter().map(profile).collect(),
            duration_s: title[0].len() as f64,
            title: self.viewers.len() as u64,
            fixed_bytes: 256 << 10,
            ..Demand::default()
        }
    }

    pub fn arrive(&mut self, class: Class, title: &[Vec<u64>], buffer_s: f64) -> Result<usize, Shortage> {
        self.arrive_with(self.demand(class, title), title, buffer_s, 0.0)
    }

    pub fn arrive_with(
        &mut self,
        demand: Demand,
        title: &[Vec<u64>],
        buffer_s: f64,
        wait_s: f64,
    ) -> Result<usize, Shortage> {
        let (now, class) = (self.now(), demand.class);
        let stream = self.scheduler.open(now);
        self.scheduler.admit(now, stream, demand, wait_s).inspect_err(|_| self.scheduler.close(stream))?;
        let curves: Vec<_> =
            title.iter().map(|sizes| Arc::new(Curve::of_sizes(sizes.iter().copied()))).collect();
        // File systems put a title's strands wherever each fits.
        let stroke_bytes = self.settings.model.stroke_bytes;
        let extents: Vec<_> =
            title.iter().map(|_| Arc::new(Extents::contiguous(self.random.u64(..stroke_bytes)))).collect();
        self.scheduler.load(stream, curves.iter().map(|it| Curve::clone(it)).zip(extents.iter().cloned()));
        // As a node does, it reads each strand's index first.
        let mut index = None;
        for extents in &extents {
            let task = Task {
                interactive: true,
                bytes: 4096,
                span: Some(extents.span(0..4096)),
                visits: 0,
                has_sequel: true,
            };
            index = Some(self.submit_task(task));
        }
        self.viewers.push(Viewer {
            stream,
            index,
            class,
            next: vec![0; curves.len()],
            curves,
            extents,
            buffer_s,
            paused: false,
            gone: false,
            played_s: 0.0,
            playing: false,
            asked_s: self.now_s,
            start_s: f64::INFINITY,
            stalled_s: 0.0,
            read_bytes: 0,
        });
        Ok(self.viewers.len() - 1)
    }

    pub fn seek(&mut self, number: usize, block: usize) {
        let (now, viewer) = (self.now(), &mut self.viewers[number]);
        viewer.next.fill(block);
        viewer.index = None;
        (viewer.played_s, viewer.playing, viewer.asked_s) = (block as f64, false, self.now_s);
        self.scheduler.suspend(now, viewer.stream);
        self.scheduler.seek(now, viewer.stream, &viewer.next);
    }

    pub fn leave(&mut self, number: usize) {
        self.viewers[number].gone = true;
        self.scheduler.close(self.viewers[number].stream);
    }

    pub fn submit(&mut self, interactive: bool, bytes: u64) -> TaskId {
        self.submit_task(Task { interactive, bytes, span: None, visits: 0, has_sequel: false })
    }

    fn submit_task(&mut self, task: Task) -> TaskId {
        let id = self.scheduler.submit(self.now(), task);
        self.tasks.push((id, task));
        id
    }

    pub fn progress(&mut self, number: usize) -> Progress {
        self.scheduler.progress(self.now(), self.viewers[number].stream).unwrap()
    }

    pub fn stalled(&self) -> usize {
        self.viewers.iter().filter(|viewer| viewer.stalled_s > 0.0).count()
    }

    pub fn run(&mut self, span_s: f64) {
        let until_s = self.now_s + span_s;
        while self.now_s < until_s {
            self.feed_disk();
            let done_s = self.current.as_ref().map_or(f64::INFINITY, |current| current.1);
            self.now_s = done_s.min(self.tick_s + TICK_S);
            if let Some((operation, _)) = self.current.take_if(|current| current.1 <= self.now_s) {
                self.scheduler.handle_completion(self.now(), operation.id, true).unwrap();
                if let Work::Task(id) = operation.work {
                    self.tasks.retain(|task| task.0 != id);
                    self.tasks_done.push((id, self.now_s));
                    if let Some(viewer) = self.viewers.iter().find(|viewer| viewer.index == Some(id)) {
                        self.scheduler.seek(self.now(), viewer.stream, &viewer.next);
                    }
                }
            } else {
                self.tick_s = self.now_s;
                (0..self.viewers.len()).for_each(|number| self.watch(number));
            }
        }
    }

    fn feed_disk(&mut self) {
        while self.tasks.iter().filter(|task| !task.1.interactive).count() < self.uploads {
            self.submit(false, 8 << 20);
        }
        while let Some(operation) = self.scheduler.poll_operation(self.now()) {
            self.queued.push(operation);
        }
        while self.scheduler.poll_event().is_some() {}
        let used_bytes = self.scheduler.lanes().map(|(_, _, lane)| lane.used_bytes()).sum();
        self.used_bytes_max = self.used_bytes_max.max(used_bytes);
        if self.current.is_none() && !self.queued.is_empty() {
            let operation = self.queued.swap_remove(self.random.usize(..self.queued.len()));
            let cost_s = self.cost_s(&operation) * self.slowdown;
            self.busy_s[operation.traffic as usize] += cost_s;
            self.current = Some((operation, self.now_s + cost_s));
        }
    }

    fn cost_s(&mut self, operation: &Operation) -> f64 {
        let model = self.settings.model;
        let (bytes, start) = match &operation.work {
            Work::Read(lane, blocks) => {
                let viewer = self.viewers.iter_mut().find(|viewer| viewer.stream == lane.stream).unwrap();
                let range = viewer.curves[lane.lane].range(blocks.clone());
                viewer.read_bytes += range.end - range.start;
                (range.end - range.start, viewer.extents[lane.lane].span(range).start)
            }
            Work::Task(id) => {
                let task = self.tasks.iter().find(|task| task.0 == *id).unwrap().1;
                (task.bytes, task.span.map_or(self.random.u64(..model.stroke_bytes), |span| span.start))
            }
        };
        let positioning_s = model.positioning_s(std::mem::replace(&mut self.head, start + bytes), start);
        let turn_s = if positioning_s > 0.0 { (self.random.f64() - 0.5) * 1.6 * model.settle_s } else { 0.0 };
        if self.random.f64() < self.worst_share {
            return model.worst_s(bytes) * (1.0 - 1e-9);
        }
        positioning_s + turn_s + bytes as f64 / model.transfer_bytes_per_s
    }

    fn watch(&mut self, number: usize) {
        let (now, viewer) = (self.now(), &mut self.viewers[number]);
        if viewer.gone {
            return;
        }
        if viewer.playing && !viewer.paused {
            let due_s = viewer.played_s + TICK_S;
            viewer.played_s = due_s.min(viewer.fetched_s());
            viewer.stalled_s += due_s - viewer.played_s;
        }
        while viewer.fetched_s() < viewer.played_s + viewer.buffer_s
            && self.scheduler.progress(now, viewer.stream).unwrap().released
        {
            let lane = (0..viewer.next.len()).min_by_key(|&lane| viewer.next[lane]).unwrap();
            let id = LaneId { stream: viewer.stream, lane };
            if !self.scheduler.held(id).contains(&viewer.next[lane]) {
                break;
            }
            self.scheduler.handle_take(now, id, viewer.next[lane]);
            viewer.next[lane] += 1;
        }
        if !viewer.playing && viewer.fetched_s() >= viewer.played_s + 1.0 {
            (viewer.playing, viewer.start_s) = (true, self.now_s - viewer.asked_s);
        }
    }
}
