//! A recorder: an encoder that seals strands every period, and stores one seal at a time.

use std::time::Duration;

use ropewalk_placement::{COMMIT_VISITS, DiskModel, Writes};
use ropewalk_scheduler::{Scheduler, StreamId, Task, TaskId};

/// A recorder in a [`super::World`].
#[derive(Debug)]
pub struct Recorder {
    /// What it booked.
    pub writes: Writes,
    /// How many times its booked rate it really sends.
    pub excess: f64,
    /// The longest that a seal has taken to become durable.
    pub delay_s_max: f64,
    /// How many of its stores were beyond its reservation.
    pub spare_stores: usize,
    /// How much of the recording is durable.
    pub stored_s: f64,
    /// Whether it has stopped.
    pub gone: bool,
    pub(super) stream: StreamId,
    began_s: f64,
    /// Whether it has a seal for the next commit.
    is_waiting: bool,
    storing: Option<TaskId>,
}

/// A drive's commits, as a node makes them.
#[derive(Debug, Default)]
pub(super) struct Commits {
    next_s: f64,
}

impl Commits {
    /// The tasks that the recorders have submitted, each as the drive meets it.
    pub fn advance(
        &mut self,
        now: Duration,
        recorders: &mut [Recorder],
        (scheduler, model): (&mut Scheduler, &DiskModel),
    ) -> Vec<(TaskId, Task)> {
        let running = recorders.iter_mut().filter(|recorder| !recorder.gone);
        let mut tasks: Vec<_> = running.filter_map(|recorder| recorder.seal(now, scheduler)).collect();
        let mut waiting: Vec<_> = recorders.iter_mut().filter(|it| it.is_waiting && !it.gone).collect();
        if waiting.is_empty() || now.as_secs_f64() < self.next_s {
            return tasks;
        }
        self.next_s = now.as_secs_f64() + Writes::commit_interval_s(model);
        while !waiting.is_empty() {
            let (mut files, mut bytes, mut group) = (0, 0, Vec::new());
            while let Some(recorder) = waiting.pop_if(|it| {
                let has_room = files + it.writes.strands <= Writes::commit_files_max(model) as u32;
                files == 0 || has_room && bytes + it.seal_bytes() <= model.operation_bytes_max()
            }) {
                (files, bytes) = (files + recorder.writes.strands, bytes + recorder.seal_bytes());
                group.push(recorder);
            }
            // The scheduler allows for a seek to each file. The drive finds picture and sound in two places.
            let task = |places: u32| Task { bytes, ..Task::upkeep(places - 1 + COMMIT_VISITS) };
            let id = scheduler.submit_booked(now, task(files));
            group
                .into_iter()
                .for_each(|recorder| (recorder.is_waiting, recorder.storing) = (false, Some(id)));
            tasks.push((id, task(files.min(2))));
        }
        tasks
    }
}

impl Recorder {
    pub(super) fn new(stream: StreamId, writes: Writes, began_s: f64) -> Self {
        Self {
            writes,
            excess: 1.0,
            delay_s_max: 0.0,
            spare_stores: 0,
            stored_s: 0.0,
            gone: false,
            stream,
            began_s,
            is_waiting: false,
            storing: None,
        }
    }

    /// Hands the oldest seal that is waiting to the disk, unless a store is under way. One that is booked waits
    /// for a commit.
    fn seal(&mut self, now: Duration, scheduler: &mut Scheduler) -> Option<(TaskId, Task)> {
        let (Writes { period_s, strands, .. }, unstored_s) =
            (self.writes, self.unstored_s(now.as_secs_f64()));
        self.delay_s_max = self.delay_s_max.max(unstored_s - period_s);
        if self.is_waiting || self.storing.is_some() || unstored_s < period_s {
            return None;
        }
        self.is_waiting = scheduler.charge_store(now, self.stream, self.seal_bytes(), strands);
        if self.is_waiting {
            return None;
        }
        let task = Task { bytes: self.seal_bytes(), ..Task::upkeep(strands - 1 + COMMIT_VISITS) };
        self.spare_stores += 1;
        Some((*self.storing.insert(scheduler.submit(now, task)), task))
    }

    fn seal_bytes(&self) -> u64 {
        (self.writes.seal_bytes() as f64 * self.excess) as u64
    }

    pub(super) fn handle_done(&mut self, task: TaskId) {
        if self.storing.take_if(|storing| *storing == task).is_some() {
            self.stored_s += self.writes.period_s;
        }
    }

    fn unstored_s(&self, now_s: f64) -> f64 {
        now_s - self.began_s - self.stored_s
    }
}
