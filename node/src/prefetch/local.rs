//! What one of this node's disks reads ahead for a session, wherever that session is.

use std::sync::Arc;

use parking_lot::Mutex;
use ropewalk_api::{Problem, ProblemKind, Resource};
use ropewalk_placement::Demand;
use ropewalk_placement::admission::{self, Shortage};
use serde::{Deserialize, Serialize};

use crate::device::plan::OpenPlan;
use crate::device::stream::{Feed, FeedError, Origin, Turn};
use crate::memory::pool::Pieces;
use crate::store::Disk;

/// How a tap stands.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct StreamStatus {
    pub reserved: bool,
    pub read_ahead_s: f64,
    pub lead_s: f64,
    pub buffered_s: f64,
    pub late_s: f64,
}

pub(crate) struct LocalStream {
    pub disk: Arc<Disk>,
    feed: Feed,
    state: Mutex<State>,
}

struct State {
    demand: Demand,
    /// The reader's number for its turn, and the feed's.
    turn: Option<(u64, Turn)>,
}

/// What a reader is told when another has taken its turn.
pub(crate) fn displaced() -> Problem {
    ProblemKind::Conflict.because("another request has taken the session's place")
}

impl LocalStream {
    /// One that reads nothing. It holds a newcomer's reservation while the indexes are read.
    pub fn placeholder(disk: Arc<Disk>, demand: Demand) -> Self {
        Self { feed: Feed::open(&disk.device, None), disk, state: State { demand, turn: None }.into() }
    }

    pub fn new(disk: Arc<Disk>, programme: Arc<OpenPlan>) -> Self {
        let state = State { demand: programme.demand.clone(), turn: None }.into();
        Self { feed: Feed::open(&disk.device, Some(programme)), disk, state }
    }

    /// Says that its first turn will be from the start, so that it can be admitted behind another.
    pub fn aim_at_start(&self) {
        self.feed.aim_at_start();
    }

    /// If it has a reservation, the reads that feed it.
    pub fn origin(&self) -> Option<Origin> {
        self.feed.origin()
    }

    pub fn shares_device(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.disk.device, &other.disk.device)
    }

    pub fn network_bytes_per_s(&self, speed: f64) -> f64 {
        admission::network_bytes_per_s(&Demand { speed, ..self.state.lock().demand.clone() })
    }

    /// Whether it holds all that it needs. What it took over from another may differ.
    pub fn is_booked(&self) -> bool {
        let state = self.state.lock();
        self.feed.has_booking(|booked| *booked == state.demand)
    }

    pub fn release(&self) {
        self.feed.release();
    }

    /// Starts turn `number`, which reads each lane `n` from block `gets[n]`.
    pub fn take_turn(&self, number: u64, gets: &[usize]) {
        let mut state = self.state.lock();
        if state.turn.is_none_or(|turn| turn.0 < number) {
            state.turn = Some((number, self.feed.take_turn(gets)));
        }
    }

    /// Reading ahead goes on only if the reader is `expected_back` for what follows.
    pub fn end_turn(&self, number: u64, expected_back: bool) {
        if let Ok(turn) = self.turn(number) {
            self.feed.end_turn(turn, expected_back);
        }
    }

    /// A block, checked. A wrong checksum fails as damaged media, and a lost turn as a conflict.
    pub async fn block(&self, number: u64, lane: usize, block: usize) -> Result<Pieces, Problem> {
        self.feed.block(self.turn(number)?, lane, block).await.map_err(|error| self.problem(error))
    }

    /// Waits until the read-ahead is in memory.
    pub async fn released(&self) -> Result<(), Problem> {
        self.feed.released().await.map_err(|error| self.problem(error))
    }

    pub fn status(&self) -> StreamStatus {
        let progress = self.feed.progress();
        StreamStatus {
            reserved: progress.reserved,
            read_ahead_s: progress.read_ahead_s,
            lead_s: progress.lead_s,
            buffered_s: progress.buffered_s,
            late_s: progress.late_s,
        }
    }

    /// Whether its disk is in trouble, or reading ahead has failed before the reader got there.
    pub fn is_troubled(&self) -> bool {
        !self.feed.is_settled() && (self.disk.trouble().is_some() || self.feed.has_failed())
    }

    /// For each lane, the first block that is neither sent nor in memory.
    pub fn put_points(&self) -> Vec<usize> {
        self.feed.put_points()
    }

    fn turn(&self, number: u64) -> Result<Turn, Problem> {
        self.state.lock().turn.filter(|turn| turn.0 == number).map(|turn| turn.1).ok_or_else(displaced)
    }

    fn problem(&self, error: FeedError) -> Problem {
        let failed = |cause: String| self.disk.problem("read a block", &std::io::Error::other(cause));
        match error {
            FeedError::Displaced => displaced(),
            FeedError::Unreadable(cause) => failed(cause),
            FeedError::Corrupt(cause) => ProblemKind::DamagedMedia.because(failed(cause).detail),
        }
    }
}

/// Gives each of `taps` the reservation of one of `old` on its device, with no test. The rest of
/// `old` on those devices give theirs up, so that nothing is counted twice.
pub(crate) fn hand_over(old: &[Arc<LocalStream>], taps: &[Arc<LocalStream>]) {
    for from in old.iter().filter(|from| taps.iter().any(|tap| tap.shares_device(from))) {
        match taps.iter().find(|tap| tap.shares_device(from) && !tap.feed.has_booking(|_| true)) {
            Some(heir) => from.feed.hand_over(&heir.feed),
            None => from.release(),
        }
    }
}

/// Books what each of `taps` needs at `speed`. Those on one device succeed or fail together, and
/// keep what they had if they fail.
pub(crate) fn book(taps: &[Arc<LocalStream>], speed: f64, max_wait_s: f64) -> Result<(), Resource> {
    book_within(taps, speed, Some(max_wait_s))
}

/// The same, but only if they can be fed from memory, with no further time of any disk.
pub(crate) fn book_in_memory(taps: &[Arc<LocalStream>], speed: f64) -> bool {
    book_within(taps, speed, None).is_ok()
}

fn book_within(taps: &[Arc<LocalStream>], speed: f64, max_wait_s: Option<f64>) -> Result<(), Resource> {
    taps.iter().for_each(|tap| tap.state.lock().demand.speed = speed);
    let (mut left, mut outcome) = (Vec::from_iter(taps), Ok(()));
    while let Some(&first) = left.first() {
        let together: Vec<_>;
        (together, left) = left.into_iter().partition(|tap| tap.shares_device(first));
        if together.iter().all(|tap| tap.is_booked()) {
            continue;
        }
        let demands: Vec<_> =
            together.iter().map(|tap| (&tap.feed, tap.state.lock().demand.clone())).collect();
        match Feed::admit_together(&demands, max_wait_s) {
            Ok(()) => {}
            Err(Shortage::DiskTime) => outcome = Err(Resource::DiskTime),
            Err(Shortage::Memory) => outcome = Err(Resource::Memory),
        }
    }
    outcome
}
