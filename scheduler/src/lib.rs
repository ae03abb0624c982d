//! Decides what one disk does next. It performs no I/O and is handed the time, so a simulator runs
//! it too.
//!
//! A *stream* is what a session reads from this disk, and a *lane* is one track of it. Every lane
//! is a FIFO in the sense of Anderson, Osawa and Govindan 1992: the disk adds blocks at its put
//! point, the reader takes them at its get point, and the stream's logical clock follows the reader
//! at no more than real time. `docs/design/scheduling.md` tells the whole story.

mod choose;
mod effort;
mod found;
mod guard;
mod lane;
mod lateness;
mod memory;
mod overlap;
mod planning;
mod policy;
mod realtime;
mod seeking;
pub mod sharing;
mod spare;
mod stand_by;
mod startup;
mod stream;
mod striped;
mod survey;
mod waiting;
mod waste;
mod writes;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use ropewalk_placement::{Curve, DiskModel, Extents, Observation, ReadOrder, Span, Window};

use self::lane::Lane;
pub use self::lateness::Lateness;
use self::planning::Planning;
pub use self::planning::Status;
pub use self::policy::Policy;
use self::spare::Spare;
pub use self::stand_by::STAND_BY_FRACTION;
use self::stand_by::StandBy;
pub use self::stream::Progress;
use self::stream::{Phase, Stream};
use self::waiting::Departures;

/// How a scheduler is set up.
#[derive(Debug, Clone, Copy)]
pub struct Settings {
    /// The disk as measured.
    pub model: DiskModel,
    /// The memory for its streams.
    pub memory_bytes: u64,
    /// How slack is spent on longer reads.
    pub policy: Policy,
    /// How a batch of reads is ordered.
    pub read_order: ReadOrder,
}

/// Names a stream. Older streams have lower ids.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId(u64);

/// Names a task.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct TaskId(u64);

/// Names an operation in flight.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct OperationId(u64);

/// One lane of one stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LaneId {
    /// The stream.
    pub stream: StreamId,
    /// The lane's place in the list given to [`Scheduler::load`].
    pub lane: usize,
}

/// On whose account the disk works.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Traffic {
    /// What a reservation pays for.
    Realtime,
    /// Streams beyond their reservation, or without one.
    Spare,
    /// Small reads that someone waits for: indexes and images.
    Interactive,
    /// Uploads, rewrites and removals.
    Background,
}

/// Disk work that is not a stream's.
#[derive(Debug, Clone, Copy)]
pub struct Task {
    /// Whether someone waits for it. If not, it is background work.
    pub interactive: bool,
    /// How much it moves.
    pub bytes: u64,
    /// Where, if that is known.
    pub span: Option<Span>,
    /// How many further places it may visit: directories, inodes, the journal.
    pub visits: u32,
    /// Whether a read nearby is about to follow from it, as a title's first blocks follow its index.
    pub has_sequel: bool,
}

impl Task {
    /// A read of `bytes` that someone waits for.
    pub fn interactive(bytes: u64) -> Self {
        Self { interactive: true, bytes, span: None, visits: 0, has_sequel: false }
    }

    /// Background work on the file system's own structures, in about `visits` places.
    pub fn upkeep(visits: u32) -> Self {
        Self { interactive: false, visits, ..Self::interactive(0) }
    }
}

/// Something for the disk to do now.
#[derive(Debug, Clone, PartialEq)]
pub struct Operation {
    /// Give it back to [`Scheduler::handle_completion`].
    pub id: OperationId,
    /// On whose account.
    pub traffic: Traffic,
    /// What.
    pub work: Work,
}

/// What an operation does.
#[derive(Debug, Clone, PartialEq)]
pub enum Work {
    /// Reads blocks of a lane.
    Read(LaneId, Range<usize>),
    /// Runs a task.
    Task(TaskId),
}

/// What became of an operation.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Completion {
    /// Whether its lane still wants the blocks: the reader may have moved or left.
    pub wanted: bool,
    /// The disk time that it took.
    pub measured_s: f64,
    /// The disk time that the model expected.
    pub expected_s: f64,
    /// Whether it came in time.
    pub lateness: Lateness,
}

/// Something that the owner of the buffers must act on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// The stream holds its read-ahead, and its reader may go on.
    Released(StreamId),
    /// Memory was needed: drop what lies outside [`Scheduler::held`].
    Trimmed(LaneId),
}

#[derive(Debug)]
struct InFlight {
    operation: Operation,
    issued_s: f64,
    bytes: u64,
    expected_s: f64,
    worst_s: f64,
    has_sequel: bool,
    is_sample: bool,
}

/// The scheduler of one disk.
#[derive(Debug)]
pub struct Scheduler {
    settings: Settings,
    /// The part of its memory that holds blocks for viewers who have no stream of their own.
    pinned_bytes: u64,
    stand_by: StandBy,
    departures: Departures,
    refused_for_s: f64,
    /// Whether a stream that holds its read-ahead waits for the others to gain slack.
    is_start_blocked: bool,
    /// Whether the disk last found nothing to do, so that waiting would gain no slack.
    is_starved: bool,
    window: Window,
    planning: Planning,
    streams: BTreeMap<StreamId, Stream>,
    spare: Spare,
    writes: writes::Queue,
    write_cost: writes::Cost,
    /// Lanes whose reads were put in order together, the next one first.
    batch: VecDeque<LaneId>,
    /// What is to follow the read that gets a starter its read-ahead.
    rest_of_read: Option<(LaneId, Range<usize>)>,
    in_flight: Vec<InFlight>,
    overlaps: bool,
    events: VecDeque<Event>,
    /// What it has lately taken to reach a running lane's read, by the model.
    positioning_s: f64,
    head: u64,
    /// Whether a task has left the head somewhere unknown, so that the next read proves nothing.
    head_lost: bool,
    last_completion_s: f64,
    /// Until when the head stays where it is for a task's sequel.
    anticipating_until_s: f64,
    /// The end of the last round that was counted as an overflow.
    overflow_until_s: f64,
    last_id: u64,
}

impl Scheduler {
    /// An idle scheduler. Every `now` that it is given counts from one moment, and never decreases.
    pub fn new(settings: Settings) -> Self {
        Self {
            pinned_bytes: 0,
            stand_by: StandBy::default(),
            departures: Departures::default(),
            refused_for_s: f64::INFINITY,
            is_start_blocked: false,
            is_starved: false,
            window: Window::default(),
            planning: Planning::new(&settings),
            streams: BTreeMap::new(),
            spare: Spare::default(),
            writes: writes::Queue::new(),
            write_cost: writes::Cost::default(),
            batch: VecDeque::new(),
            in_flight: Vec::new(),
            overlaps: false,
            rest_of_read: None,
            events: VecDeque::new(),
            positioning_s: 0.0,
            head: 0,
            head_lost: true,
            last_completion_s: 0.0,
            anticipating_until_s: 0.0,
            overflow_until_s: 0.0,
            last_id: 0,
            settings,
        }
    }

    /// Changes the memory for its streams. The plan follows when it is next made.
    pub fn set_memory_bytes(&mut self, bytes: u64) {
        self.settings.memory_bytes = bytes;
    }

    /// A stream with no lanes yet. Until it is admitted, it lives on spare time.
    pub fn open(&mut self, now: Duration) -> StreamId {
        let id = StreamId(self.next_id());
        self.streams.insert(id, Stream::new(now.as_secs_f64()));
        id
    }

    /// Gives a stream its lanes, in place of any that it has. Nothing is read until [`Self::seek`]
    /// says where.
    pub fn load(&mut self, stream: StreamId, lanes: impl IntoIterator<Item = (Curve, Arc<Extents>)>) {
        if let Some(stream) = self.streams.get_mut(&stream) {
            let lane = |(curve, extents): (Curve, _)| Lane::new(curve.at_speed(stream.speed), extents);
            stream.lanes = lanes.into_iter().map(lane).collect();
            stream.phase = Phase::Suspended;
            stream.reader_s = stream.lanes.iter().any(Lane::is_striped).then_some(0.0);
            if stream.booking.is_some() {
                self.planning.invalidate();
            }
        }
    }

    /// The reader begins a block, which it holds; the one before is done with.
    ///
    /// Returns whether that may have given the disk something to do.
    pub fn handle_take(&mut self, now: Duration, lane: LaneId, block: usize) -> bool {
        self.note_present(lane.stream);
        let Some(stream) = self.streams.get_mut(&lane.stream) else { return false };
        stream.take(now.as_secs_f64(), lane.lane, block);
        stream.lanes.iter().any(|lane| stream.wanted_end(lane, &self.planning).is_some())
    }

    /// The reader is gone. The stream keeps its blocks, and reads no more until the next seek.
    pub fn suspend(&mut self, now: Duration, stream: StreamId) {
        if let Some(stream) = self.streams.get_mut(&stream) {
            stream.suspend(now.as_secs_f64());
        }
    }

    /// Ends a stream and its reservation.
    pub fn close(&mut self, stream: StreamId) {
        self.release(stream);
        self.streams.remove(&stream);
    }

    /// The blocks of a lane that are in memory.
    pub fn held(&self, lane: LaneId) -> Range<usize> {
        self.lane(lane).map_or(0..0, Lane::held)
    }

    /// Where a stream stands.
    pub fn progress(&mut self, now: Duration, stream: StreamId) -> Option<Progress> {
        let stream = self.streams.get_mut(&stream)?;
        stream.advance(now.as_secs_f64());
        Some(stream.progress())
    }

    /// Queues a task. Whoever submits tasks bounds how many.
    pub fn submit(&mut self, now: Duration, task: Task) -> TaskId {
        let id = TaskId(self.next_id());
        self.spare.enqueue(now.as_secs_f64(), id, task);
        id
    }

    /// Takes the end of an operation. A lane whose read failed stays where it is until a seek.
    pub fn handle_completion(
        &mut self,
        now: Duration,
        id: OperationId,
        succeeded: bool,
    ) -> Option<Completion> {
        let now_s = now.as_secs_f64();
        let done =
            self.in_flight.swap_remove(self.in_flight.iter().position(|flight| flight.operation.id == id)?);
        // Overlapping operations share the time between completions.
        let measured_s = now_s - done.issued_s.max(self.last_completion_s);
        self.last_completion_s = now_s;
        // Waiting is worth it for about as long as coming back would take.
        let model = &self.settings.model;
        self.anticipating_until_s =
            if done.has_sequel && model.is_rotational() { now_s + model.settle_s } else { 0.0 };
        if done.operation.traffic == Traffic::Background {
            self.spare.note_background(now_s, measured_s);
        }
        if let (Traffic::Realtime, Work::Task(_)) = (done.operation.traffic, &done.operation.work) {
            self.write_cost.add(now_s, measured_s);
        }
        let (mut wanted, mut lateness) = (false, Lateness::default());
        if let Work::Read(lane, blocks) = done.operation.work {
            if succeeded && done.is_sample {
                self.window.observe(
                    now_s,
                    Observation { measured_s, expected_s: done.expected_s, worst_s: done.worst_s },
                );
            }
            if let Some(stream) = self.streams.get_mut(&lane.stream) {
                stream.advance(now_s);
                wanted = stream.lanes.get_mut(lane.lane).is_some_and(|lane| lane.complete(id, succeeded));
                stream.settle_lead(self.planning.round_s + self.planning.plan.kept_slack_s());
            }
            if wanted && succeeded {
                lateness = self.judge_read(now_s, lane, blocks.start);
            }
        }
        Some(Completion { wanted, measured_s, expected_s: done.expected_s, lateness })
    }

    /// The next event. Drain them after every other call.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// How soon [`Self::poll_operation`] should be called if nothing else happens.
    pub fn poll_interval(&self, now: Duration) -> Option<Duration> {
        let awaited_s = self.overlap_at_s().unwrap_or(self.anticipating_until_s) - now.as_secs_f64();
        if awaited_s > 0.0 {
            return Some(Duration::from_secs_f64(awaited_s.min(1.0)));
        }
        let busy =
            self.spare.has_tasks() || !self.writes.is_empty() || self.streams.values().any(Stream::is_active);
        busy.then_some(Duration::from_millis(25))
    }

    fn lane(&self, id: LaneId) -> Option<&Lane> {
        self.streams.get(&id.stream)?.lanes.get(id.lane)
    }

    /// A lane that a survey has just listed, with its stream.
    fn surveyed(&self, id: LaneId) -> (&Stream, &Lane) {
        let stream = &self.streams[&id.stream];
        (stream, &stream.lanes[id.lane])
    }

    fn lanes(&self) -> impl Iterator<Item = (LaneId, &Stream, &Lane)> {
        self.streams.iter().flat_map(|(&id, stream)| {
            stream
                .lanes
                .iter()
                .enumerate()
                .map(move |(number, lane)| (LaneId { stream: id, lane: number }, stream, lane))
        })
    }

    fn next_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }
}
