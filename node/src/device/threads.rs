//! The threads that do what one device's scheduler decides. Nothing else touches the device.

use std::collections::HashMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use ropewalk_placement::DiskModel;
use ropewalk_rope::StrandId;
use ropewalk_scheduler::sharing::{Sharing, SharingAccess};
use ropewalk_scheduler::{
    Completion, LaneId, Operation, OperationId, Scheduler, Settings, Status, Task, TaskId, Traffic, Work,
};
use tokio::sync::oneshot;

use super::counts::SessionCounts;
use super::metrics::DeviceMetrics;
use super::panics;
use super::plan::{OpenPlan, OpenTracks};
use crate::memory::pool::Pool;

/// An operation is planned to take a fraction of a second, so one that takes this long has hung.
pub(crate) const HUNG_AFTER: Duration = Duration::from_secs(10);
/// One that takes this long may have, and viewers can't wait to find out. A slow device gets longer.
const OVERDUE_AFTER_MIN: Duration = Duration::from_secs(2);

/// Takes the device's name.
type Job = Box<dyn FnOnce(&str) + Send>;

pub(crate) struct Device {
    pub name: String,
    pub model: DiskModel,
    pub pool: Pool,
    pub metrics: DeviceMetrics,
    pub sessions: SessionCounts,
    /// Those that anyone plays, by a digest of what they read.
    plans: Mutex<HashMap<String, Weak<OpenPlan>>>,
    failure: OnceLock<String>,
    epoch: Instant,
    state: Mutex<State>,
    work: Condvar,
    read_ended: Condvar,
}

struct State {
    sharing: Sharing<OpenTracks>,
    /// The blocks that each thread is reading.
    reading: Vec<Vec<(StrandId, Range<usize>)>>,
    jobs: HashMap<TaskId, (Job, u64)>,
    /// For each thread, when it began the operation that it is in, and whether that is a viewer's read.
    busy_since: Vec<Option<(Instant, bool)>>,
    /// For each idle thread that has a timer, when that ends.
    wakes_at: Vec<Option<Duration>>,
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
    io::Error::other("the disk has failed, or the node is stopping")
}

impl Device {
    pub fn start(
        name: String,
        settings: Settings,
        pool: Pool,
        metrics: DeviceMetrics,
    ) -> io::Result<Arc<Self>> {
        metrics.add_device(&name);
        let mut scheduler = Scheduler::new(settings);
        let threads = scheduler.allow_overlap();
        let state = State {
            sharing: Sharing::new(scheduler),
            reading: vec![Vec::new(); threads],
            jobs: HashMap::new(),
            busy_since: vec![None; threads],
            wakes_at: vec![None; threads],
            stopped: false,
        };
        let (model, epoch) = (settings.model, Instant::now());
        let (sessions, plans, failure, work, read_ended) = Default::default();
        let state = state.into();
        let device = Arc::new(Self {
            name,
            model,
            pool,
            metrics,
            sessions,
            plans,
            failure,
            epoch,
            state,
            work,
            read_ended,
        });
        for number in 0..threads {
            let device = device.clone();
            std::thread::Builder::new().name(format!("disk-{}", device.name)).spawn(move || {
                let serve = || {
                    device.serve(number);
                    Ok(())
                };
                panics::contain(&device.name, serve).unwrap_or_else(|panic| device.fail(&panic));
            })?;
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

    /// Runs `job` when the scheduler finds time for `task`. If it panics, only it fails.
    pub fn run<T: Send + 'static>(
        &self,
        task: Task,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        self.queue(Scheduler::submit, task, job)
    }

    /// The same for work that a recorder's reservation has paid for.
    pub(crate) fn run_booked<T: Send + 'static>(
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
        let job: Job = Box::new(move |device| drop(sender.send(panics::contain(device, job))));
        let mut state = self.state.lock();
        if !state.stopped {
            let id = submit(&mut state.sharing.scheduler, self.now(), task);
            state.jobs.insert(id, (job, task.bytes));
            self.work.notify_one();
        }
        Pending(receiver)
    }

    pub fn status(&self) -> Status {
        self.call(|sharing, now| {
            sharing.count_pins();
            sharing.scheduler.status(now)
        })
    }

    /// The plan with this digest, if anyone plays it.
    pub fn plan(&self, digest: &str) -> Option<Arc<OpenPlan>> {
        self.plans.lock().get(digest)?.upgrade()
    }

    pub fn share_plan(&self, digest: String, plan: &Arc<OpenPlan>) {
        self.plans.lock().insert(digest, Arc::downgrade(plan));
    }

    /// Gives back the memory of pinned titles that no reservation rests on.
    pub(crate) fn unpin_unused(&self) {
        let mut alive = Vec::new();
        self.plans.lock().retain(|_, plan| plan.upgrade().map(|it| alive.push(it)).is_some());
        alive.iter().for_each(|plan| plan.unpin(false));
    }

    /// Why it will never work again, if one of its threads has panicked while scheduling.
    pub fn failure(&self) -> Option<&str> {
        self.failure.get().map(String::as_str)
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

    /// The same, or else for how long other overdue work has filled the queue and kept reads out.
    pub fn blocked_for(&self) -> Option<Duration> {
        let mut overdue: Vec<_> =
            self.state.lock().busy_since.iter().flatten().map(|busy| busy.0.elapsed()).collect();
        overdue.retain(|&time| self.is_overdue(time));
        let is_blocked = overdue.len() >= self.model.queue_depth;
        self.read_overdue_for().or(overdue.into_iter().min().filter(|_| is_blocked))
    }

    fn is_overdue(&self, time: Duration) -> bool {
        let model = &self.model;
        time > OVERDUE_AFTER_MIN && time.as_secs_f64() > 4.0 * model.worst_s(model.operation_bytes_max())
    }

    /// How many viewers have fallen out of their groups, on any device.
    pub fn fall_outs(&self) -> u64 {
        self.metrics.fall_outs.get()
    }

    /// Wakes the readers who should ask again, and returns whether the disk may have something new to do.
    fn note_activity(&self, sharing: &mut Sharing<OpenTracks>) -> bool {
        while let Some(reader) = sharing.poll_wake() {
            reader.wake();
        }
        let activity = std::mem::take(&mut sharing.activity);
        if activity.late_s > 0.0 {
            self.metrics.late_seconds.with_label_values(&[&self.name]).inc_by(activity.late_s);
        }
        if activity.fallen_out > 0 {
            self.metrics.fall_outs.inc_by(activity.fallen_out);
        }
        self.count_found(activity.found_bytes);
        activity.has_work
    }

    /// After a panic under the lock, the scheduler can't be trusted. So the device stops for good, and
    /// fails all who wait for it.
    fn fail(&self, panic: &io::Error) {
        let failure = self.failure.get_or_init(|| panic.to_string());
        self.stop();
        let mut state = self.state.lock();
        state.reading.iter_mut().for_each(Vec::clear);
        state.busy_since.fill(None);
        state.sharing.fail(failure.clone());
        self.note_activity(&mut state.sharing);
        self.read_ended.notify_all();
    }

    fn serve(&self, thread: usize) {
        let mut state = self.state.lock();
        while !state.stopped {
            let operation = state.sharing.poll_operation(self.now());
            self.note_activity(&mut state.sharing);
            if let Some(operation) = operation {
                // There may be work for the next thread as well.
                self.work.notify_one();
                let reads =
                    matches!(operation.work, Work::Read(..)) || operation.traffic == Traffic::Interactive;
                state.busy_since[thread] = Some((Instant::now(), reads));
                self.perform(&mut state, thread, operation);
                state.busy_since[thread] = None;
            } else {
                self.idle(&mut state, thread);
            }
        }
    }

    /// Waits for work. One timer serves all idle threads, since whoever finds work wakes the next.
    fn idle(&self, state: &mut MutexGuard<'_, State>, thread: usize) {
        let now = self.now();
        let is_first =
            |interval: &Duration| state.wakes_at.iter().flatten().all(|&other| other > now + *interval);
        match state.sharing.scheduler.poll_interval(now).filter(is_first) {
            Some(interval) => {
                state.wakes_at[thread] = Some(now + interval);
                self.work.wait_for(state, interval);
                state.wakes_at[thread] = None;
            }
            None => self.work.wait(state),
        }
    }

    fn perform(&self, state: &mut MutexGuard<'_, State>, thread: usize, operation: Operation) {
        let (bytes, completion) = match operation.work {
            Work::Task(id) => {
                let (job, bytes) = state.jobs.remove(&id).unwrap_or_else(|| (Box::new(|_| ()), 0));
                MutexGuard::unlocked(state, || job(&self.name));
                (bytes, state.sharing.scheduler.handle_completion(self.now(), operation.id, true))
            }
            Work::Read(id, ref blocks) => self.read(state, thread, operation.id, id, blocks.clone()),
        };
        if let Some(done) = completion {
            self.metrics.count_operation(&self.name, operation.traffic, bytes, &done);
        }
    }

    /// Reads those of `blocks` that are not in memory, and gives their size.
    fn read(
        &self,
        state: &mut MutexGuard<'_, State>,
        thread: usize,
        operation: OperationId,
        id: LaneId,
        blocks: Range<usize>,
    ) -> (u64, Option<Completion>) {
        panics::provoke("scheduling");
        let tracks = state.sharing.source(id.stream).expect("a stream that reads has a plan").tracks.clone();
        let source = &tracks[id.lane];
        let parts = source.parts(blocks.clone());
        let wanted_bytes: u64 =
            parts.map(|(file, numbers)| file.range(numbers)).map(|it| it.end - it.start).sum();
        let own: Vec<_> =
            source.parts(blocks.clone()).map(|(file, it)| (file.index().description.id, it)).collect();
        // Misses that come together become one read: the later finds in memory what the earlier has read.
        let overlaps = |(strand, theirs): &(StrandId, Range<usize>)| {
            own.iter().any(|part| part.0 == *strand && part.1.start < theirs.end && theirs.start < part.1.end)
        };
        let has_waited = state.reading.iter().flatten().any(overlaps);
        self.read_ended.wait_while(state, |state| state.reading.iter().flatten().any(overlaps));
        state.reading[thread] = own;
        let fetched = MutexGuard::unlocked(state, || {
            // Moved in, so that its files are let go outside the lock.
            let tracks = tracks;
            panics::contain(&self.name, || {
                panics::provoke("reading");
                tracks[id.lane].fetch(&self.pool, blocks.clone())
            })
        });
        state.reading[thread].clear();
        self.read_ended.notify_all();

        let (sharing, read_bytes) = (&mut state.sharing, fetched.as_ref().map_or(wanted_bytes, |it| it.1));
        if has_waited || read_bytes < wanted_bytes {
            sharing.scheduler.discount(operation);
        }
        sharing.activity.found_bytes += wanted_bytes - read_bytes;
        self.metrics.cache_misses.inc_by(read_bytes);
        let completion = sharing.scheduler.handle_completion(self.now(), operation, fetched.is_ok());
        if fetched.is_err() {
            self.count_error("io");
        }
        if completion.is_some_and(|completion| completion.wanted) {
            sharing.deliver(id, blocks, fetched.map(|it| it.0).map_err(|error| error.to_string()));
        }
        (read_bytes, completion)
    }

    pub fn count_error(&self, kind: &str) {
        self.metrics.errors.with_label_values(&[&self.name, kind]).inc();
    }

    /// Counts bytes that a viewer got without a read of its own.
    pub fn count_found(&self, bytes: u64) {
        if bytes > 0 {
            self.metrics.cache_hits.inc_by(bytes);
        }
    }
}

impl SharingAccess<OpenTracks> for Device {
    fn now(&self) -> Duration {
        self.epoch.elapsed()
    }

    /// Sets the disk to whatever work comes of it.
    fn call<T>(&self, call: impl FnOnce(&mut Sharing<OpenTracks>, Duration) -> T) -> T {
        let mut state = self.state.lock();
        let result = call(&mut state.sharing, self.now());
        let has_work = self.note_activity(&mut state.sharing);
        drop(state);
        if has_work {
            self.work.notify_one();
        }
        result
    }

    fn count_found(&self, bytes: u64) {
        Self::count_found(self, bytes);
    }
}

#[cfg(test)]
pub(super) mod tests;
