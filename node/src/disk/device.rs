//! The threads that do what one device's scheduler decides. Nothing else touches the device.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use ropewalk_placement::DiskModel;
use tokio::sync::oneshot;

use super::feed::FeedState;
use super::pages::Pool;
use crate::metrics::Metrics;
use crate::scheduler::{
    Event, LaneId, Operation, Scheduler, Settings, Status, StreamId, Task, TaskId, Traffic, Work,
};

/// An operation is planned to take a fraction of a second, so one that takes this long has hung.
pub(super) const HUNG_AFTER: Duration = Duration::from_secs(10);
/// One that takes this long may have, and viewers can't wait to find out. A slow device gets longer.
const OVERDUE_AFTER_MIN: Duration = Duration::from_secs(2);

type Job = Box<dyn FnOnce() + Send>;

pub(crate) struct Device {
    pub name: String,
    pub model: DiskModel,
    pub pool: Pool,
    pub metrics: Metrics,
    epoch: Instant,
    state: Mutex<State>,
    work: Condvar,
}

pub(super) struct State {
    pub scheduler: Scheduler,
    pub feeds: HashMap<StreamId, FeedState>,
    jobs: HashMap<TaskId, (Job, u64)>,
    /// For each thread, when it began the operation that it is in, and whether that is a viewer's read.
    busy_since: Vec<Option<(Instant, bool)>>,
    /// Its part of `--memory`.
    pub memory_bytes: u64,
    stopped: bool,
}

/// The result of a task, to await or to block on. The task runs even if this is dropped.
#[must_use]
pub(crate) struct Pending<T>(oneshot::Receiver<io::Result<T>>);

impl<T> Pending<T> {
    pub async fn finish(self) -> io::Result<T> {
        self.0.await.unwrap_or_else(|_| Err(stopped()))
    }

    pub fn wait(self) -> io::Result<T> {
        self.0.blocking_recv().unwrap_or_else(|_| Err(stopped()))
    }
}

fn stopped() -> io::Error {
    io::Error::other("the node is stopping")
}

impl Device {
    pub fn start(name: String, settings: Settings, pool: Pool, metrics: Metrics) -> io::Result<Arc<Self>> {
        metrics.add_device(&name);
        let threads = settings.model.queue_depth;
        let state = State {
            scheduler: Scheduler::new(settings),
            feeds: HashMap::new(),
            jobs: HashMap::new(),
            busy_since: vec![None; threads],
            memory_bytes: settings.memory_bytes,
            stopped: false,
        };
        let (model, epoch) = (settings.model, Instant::now());
        let device =
            Arc::new(Self { name, model, pool, metrics, epoch, state: state.into(), work: Condvar::new() });
        for number in 0..threads {
            let device = device.clone();
            std::thread::Builder::new()
                .name(format!("disk-{}", device.name))
                .spawn(move || device.serve(number))?;
        }
        Ok(device)
    }

    /// Ends its threads. Tasks that have not begun fail.
    pub fn stop(&self) {
        let mut state = self.state.lock();
        state.stopped = true;
        let abandoned = std::mem::take(&mut state.jobs);
        drop(state);
        drop(abandoned);
        self.work.notify_all();
    }

    /// Runs `job` when the scheduler finds time for `task`.
    pub fn run<T: Send + 'static>(
        &self,
        task: Task,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.queue(Scheduler::submit, task, job)
    }

    /// The same for work that a recorder's reservation has paid for.
    pub(super) fn run_booked<T: Send + 'static>(
        &self,
        task: Task,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.queue(Scheduler::submit_booked, task, job)
    }

    fn queue<T: Send + 'static>(
        &self,
        submit: fn(&mut Scheduler, Duration, Task) -> TaskId,
        task: Task,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let (sender, receiver) = oneshot::channel();
        self.change(|state, now| {
            if !state.stopped {
                let job: Job = Box::new(move || drop(sender.send(job())));
                state.jobs.insert(submit(&mut state.scheduler, now, task), (job, task.bytes));
            }
        });
        Pending(receiver)
    }

    pub fn status(&self) -> Status {
        self.inspect(|state, now| state.scheduler.status(now))
    }

    /// For how long an operation has been stuck, if one has.
    pub fn hung_for(&self) -> Option<Duration> {
        let longest = self.state.lock().busy_since.iter().flatten().map(|busy| busy.0.elapsed()).max();
        longest.filter(|&time| time > HUNG_AFTER)
    }

    /// For how long a viewer's read has been under way, if that is far longer than any should take.
    pub fn read_overdue_for(&self) -> Option<Duration> {
        let state = self.state.lock();
        let reads = state.busy_since.iter().flatten().filter(|busy| busy.1);
        reads.map(|busy| busy.0.elapsed()).max().filter(|&time| self.is_overdue(time))
    }

    /// The same, or else for how long other overdue work has kept every thread from reading.
    pub fn blocked_for(&self) -> Option<Duration> {
        let shortest = self.state.lock().busy_since.iter().map(|busy| busy.map(|it| it.0.elapsed())).min();
        self.read_overdue_for().or(shortest.flatten().filter(|&time| self.is_overdue(time)))
    }

    fn is_overdue(&self, time: Duration) -> bool {
        let model = &self.model;
        time > OVERDUE_AFTER_MIN && time.as_secs_f64() > 4.0 * model.worst_s(model.operation_bytes_max())
    }

    /// Calls the scheduler in a way that gives the disk nothing new to do.
    pub(super) fn inspect<T>(&self, call: impl FnOnce(&mut State, Duration) -> T) -> T {
        let mut state = self.state.lock();
        let result = call(&mut state, self.epoch.elapsed());
        state.dispatch_events();
        result
    }

    /// Calls the scheduler in a way that may.
    pub(super) fn change<T>(&self, call: impl FnOnce(&mut State, Duration) -> T) -> T {
        let result = self.inspect(call);
        self.wake();
        result
    }

    pub(super) fn wake(&self) {
        self.work.notify_one();
    }

    fn serve(&self, thread: usize) {
        let mut state = self.state.lock();
        while !state.stopped {
            let operation = state.scheduler.poll_operation(self.epoch.elapsed());
            state.dispatch_events();
            if let Some(operation) = operation {
                // There may be work for the next thread as well.
                self.wake();
                let reads =
                    matches!(operation.work, Work::Read(..)) || operation.traffic == Traffic::Interactive;
                state.busy_since[thread] = Some((Instant::now(), reads));
                self.perform(&mut state, operation);
                state.busy_since[thread] = None;
            } else if let Some(interval) = state.scheduler.poll_interval(self.epoch.elapsed()) {
                // Every idle thread has a timer, and together they keep the interval.
                self.work.wait_for(&mut state, interval * self.model.queue_depth as u32);
            } else {
                self.work.wait(&mut state);
            }
        }
    }

    fn perform(&self, state: &mut MutexGuard<'_, State>, operation: Operation) {
        let (bytes, completion) = match operation.work {
            Work::Task(id) => {
                let (job, bytes) = state.jobs.remove(&id).unwrap_or_else(|| (Box::new(|| ()), 0));
                MutexGuard::unlocked(state, job);
                (bytes, state.scheduler.handle_completion(self.epoch.elapsed(), operation.id, true))
            }
            Work::Read(lane, ref blocks) => {
                let source = state.feeds[&lane.stream].source(lane.lane);
                let bytes = blocks.clone().map(|block| source.size_bytes(block) as u64).sum();
                let read = MutexGuard::unlocked(state, move || source.read(&self.pool, blocks.clone()));
                let completion =
                    state.scheduler.handle_completion(self.epoch.elapsed(), operation.id, read.is_ok());
                if read.is_err() {
                    self.count_error("io");
                }
                if completion.is_some_and(|completion| completion.wanted) {
                    state.with_feed(lane, |feed, _| feed.deliver(lane.lane, blocks.clone(), read));
                }
                (bytes, completion)
            }
        };
        if let Some(done) = completion {
            self.metrics.count_operation(&self.name, operation.traffic, bytes, &done);
        }
    }

    pub fn count_error(&self, kind: &str) {
        self.metrics.errors.with_label_values(&[&self.name, kind]).inc();
    }
}

impl State {
    fn dispatch_events(&mut self) {
        while let Some(event) = self.scheduler.poll_event() {
            match event {
                Event::Released(stream) => {
                    self.feeds.get(&stream).into_iter().for_each(FeedState::wake_readers)
                }
                Event::Trimmed(lane) => self.drop_unheld(lane),
            }
        }
    }

    /// Frees the blocks that the scheduler no longer counts.
    pub fn drop_unheld(&mut self, lane: LaneId) {
        self.with_feed(lane, |feed, held| feed.retain(lane.lane, held));
    }

    fn with_feed(&mut self, lane: LaneId, call: impl FnOnce(&mut FeedState, Range<usize>)) {
        if let Some(feed) = self.feeds.get_mut(&lane.stream) {
            call(feed, self.scheduler.held(lane));
        }
    }
}
