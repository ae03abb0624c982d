//! What one of this node's disks reads ahead for a session, wherever that session is.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use parking_lot::Mutex;
use ropewalk_api::{Problem, ProblemKind, Resource};
use ropewalk_placement::Demand;
use ropewalk_placement::admission::{self, Shortage};
use ropewalk_scheduler::sharing::{FedBy, Reader, Take};
use serde::{Deserialize, Serialize};

use crate::device::counts::Counted;
use crate::device::plan::{OpenPlan, OpenTracks};
use crate::device::threads::Device;
use crate::device::track::OpenTrack;
use crate::memory::pool::Pieces;
use crate::store::Disk;

/// How soon a reader that is held back for the slowest of its group asks again.
const EARLY_WAIT: Duration = Duration::from_millis(100);

/// How a stream stands.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct StreamStatus {
    pub reserved: bool,
    pub read_ahead_s: f64,
    pub lead_s: f64,
    pub buffered_s: f64,
    pub late_s: f64,
}

/// Gives up its reservation on drop.
pub(crate) struct LocalStream {
    pub disk: Arc<Disk>,
    tracks: Arc<[OpenTrack]>,
    /// Whether another stream stands for its session, of which it reads only a share.
    pub is_secondary: bool,
    /// Taken before the device's. Those of several streams are taken in the order of their addresses.
    state: Mutex<State>,
}

struct State {
    reader: Reader<OpenTracks>,
    demand: Demand,
    /// The right to read. A later one ends it.
    turn: Option<u64>,
    /// Present from its admission to its release.
    counted: Option<Counted>,
    has_played: bool,
}

impl State {
    fn is_booked(&self, device: &Device) -> bool {
        self.reader.has_booking(device, |booked| *booked == self.demand)
    }

    fn count(&mut self, counted: Counted) {
        self.counted = Some(counted);
        if !std::mem::replace(&mut self.has_played, true) {
            self.reader.plan().iter().for_each(|plan| plan.note_play());
        }
    }
}

/// What a reader is told when another has taken its turn.
pub(crate) fn displaced() -> Problem {
    ProblemKind::Conflict.because("another request has taken the session's place")
}

impl LocalStream {
    pub fn new(disk: Arc<Disk>, plan: Arc<OpenPlan>, is_secondary: bool) -> Self {
        Self::with(disk, plan.demand.clone(), Some(plan), is_secondary)
    }

    /// One that reads nothing. It holds a newcomer's reservation while the indexes are read.
    pub fn placeholder(disk: Arc<Disk>, demand: Demand, is_secondary: bool) -> Self {
        Self::with(disk, demand, None, is_secondary)
    }

    fn with(disk: Arc<Disk>, demand: Demand, plan: Option<Arc<OpenPlan>>, is_secondary: bool) -> Self {
        let tracks = plan.as_ref().map(|plan| plan.tracks.clone()).unwrap_or_default();
        let state = State { reader: Reader::new(plan), demand, turn: None, counted: None, has_played: false };
        Self { disk, tracks, is_secondary, state: state.into() }
    }

    /// Says that its first turn will be from the start, so that it can be admitted behind another.
    pub fn aim_at_start(&self) {
        self.state.lock().reader.aim_at_start();
    }

    /// Says that its viewer is in mid-play, with about `lead_s` in hand.
    pub fn note_returning(&self, lead_s: f64) {
        self.state.lock().reader.note_returning(self.device(), lead_s);
    }

    /// Says whether its player has asked for nothing for so long that it has probably left.
    pub fn note_quiet(&self, is_quiet: bool) {
        self.state.lock().reader.note_quiet(self.device(), is_quiet);
    }

    /// If it has a reservation, the reads that feed it.
    pub fn origin(&self) -> Option<FedBy> {
        self.state.lock().reader.fed_by(self.device())
    }

    pub fn shares_device(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.disk.device, &other.disk.device)
    }

    pub fn network_bytes_per_s(&self, speed: f64) -> f64 {
        admission::network_bytes_per_s(&Demand { speed, ..self.state.lock().demand.clone() })
    }

    /// Whether it holds all that it needs. What it took over from another may differ.
    pub fn is_booked(&self) -> bool {
        self.state.lock().is_booked(self.device())
    }

    pub fn release(&self) {
        let mut state = self.state.lock();
        state.counted = None;
        state.reader.release(self.device());
    }

    /// Starts turn `number`, which reads each track `n` from block `gets[n]`. Striped ones begin at `at_s`.
    pub fn take_turn(&self, number: u64, gets: &[usize], at_s: f64) {
        let mut state = self.state.lock();
        if state.turn < Some(number) {
            state.turn = Some(number);
            state.reader.seek_at(self.device(), gets, at_s);
        }
    }

    /// The reader of striped tracks has taken all that is due before `at_s`, from whichever disks.
    pub fn follow(&self, turn: u64, at_s: f64) {
        let mut state = self.state.lock();
        if state.turn == Some(turn) {
            state.reader.follow(self.device(), at_s);
        }
    }

    /// Reading ahead goes on only if the reader is `expected_back` for what follows.
    pub fn end_turn(&self, number: u64, expected_back: bool) {
        let state = self.state.lock();
        if state.turn == Some(number) && !expected_back {
            state.reader.suspend(self.device());
        }
    }

    /// A track's next block, checked. A wrong checksum fails as damaged media, and a lost turn as a
    /// conflict. Dropping the future loses nothing.
    pub async fn block(&self, turn: u64, track: usize, block: usize) -> Result<Pieces, Problem> {
        let found = loop {
            let taking = poll_fn(|context| {
                let mut state = self.state.lock();
                if state.turn != Some(turn) {
                    return Poll::Ready(Err(displaced()));
                }
                match state.reader.take(self.device(), (track, block), context.waker()) {
                    Take::Ready(found) => Poll::Ready(Ok(Some(found))),
                    Take::Failed(cause) => Poll::Ready(Err(self.unreadable(cause))),
                    Take::Early => Poll::Ready(Ok(None)),
                    Take::Awaited => Poll::Pending,
                }
            });
            match taking.await? {
                Some(found) => break found,
                None => tokio::time::sleep(EARLY_WAIT).await,
            }
        };
        // Here rather than on the disk's thread, which would idle the disk meanwhile.
        let (file, number) = self.tracks[track].locate(block);
        file.check(number, &found).map_err(|error| {
            self.state.lock().reader.plan().iter().for_each(|plan| plan.unpin(true));
            ProblemKind::DamagedMedia.because(self.unreadable(error.to_string()).detail)
        })
    }

    /// Waits until the read-ahead is in memory.
    pub async fn released(&self) -> Result<(), Problem> {
        let waiting =
            poll_fn(|context| self.state.lock().reader.poll_released(self.device(), context.waker()));
        waiting.await.map_err(|cause| self.unreadable(cause))
    }

    pub fn status(&self) -> StreamStatus {
        let progress = self.state.lock().reader.progress(self.device());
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
        let needs_disk = !self.state.lock().reader.is_in_memory();
        needs_disk && (self.disk.trouble().is_some() || self.state.lock().reader.has_failed(self.device()))
    }

    /// For each track, the first block that is neither sent nor in memory.
    pub fn put_points(&self) -> Vec<usize> {
        self.state.lock().reader.put_points(self.device())
    }

    fn device(&self) -> &Device {
        &self.disk.device
    }

    fn unreadable(&self, cause: String) -> Problem {
        self.disk.problem("read a block", &io::Error::other(cause))
    }

    fn hand_over(&self, heir: &Self) {
        let (mut own, mut theirs) = if std::ptr::from_ref(self) < std::ptr::from_ref(heir) {
            (self.state.lock(), heir.state.lock())
        } else {
            let theirs = heir.state.lock();
            (self.state.lock(), theirs)
        };
        let passed = own.reader.hand_over(self.device(), &mut theirs.reader);
        own.counted.take().filter(|_| passed).into_iter().for_each(|counted| theirs.count(counted));
    }
}

impl Drop for LocalStream {
    fn drop(&mut self) {
        self.state.get_mut().reader.close(&*self.disk.device);
    }
}

/// Gives each of `new` the reservation of one of `old` on its device, with no test. The rest of
/// `old` on those devices give theirs up, so that nothing is counted twice.
pub(crate) fn hand_over(old: &[Arc<LocalStream>], new: &[Arc<LocalStream>]) {
    for from in old.iter().filter(|from| new.iter().any(|it| it.shares_device(from))) {
        let lacks_one = |it: &LocalStream| !it.state.lock().reader.has_booking(it.device(), |_| true);
        match new.iter().find(|it| it.shares_device(from) && !Arc::ptr_eq(it, from) && lacks_one(it)) {
            Some(heir) => from.hand_over(heir),
            None => from.release(),
        }
    }
}

/// Books what each of `streams` needs at `speed`. Those on one device succeed or fail together, and
/// keep what they had if they fail.
pub(crate) fn book(streams: &[Arc<LocalStream>], speed: f64, max_wait_s: f64) -> Result<(), Resource> {
    book_within(streams, speed, Some(max_wait_s))
}

/// The same, but only if they can be fed from memory, with no further time of any disk.
pub(crate) fn book_in_memory(streams: &[Arc<LocalStream>], speed: f64) -> bool {
    book_within(streams, speed, None).is_ok()
}

fn book_within(streams: &[Arc<LocalStream>], speed: f64, max_wait_s: Option<f64>) -> Result<(), Resource> {
    let (mut left, mut outcome) = (Vec::from_iter(streams.iter().map(Arc::as_ref).enumerate()), Ok(()));
    left.sort_by_key(|it| std::ptr::from_ref(it.1));
    left.dedup_by_key(|it| std::ptr::from_ref(it.1));
    while let Some(&(_, first)) = left.first() {
        let together = left.extract_if(.., |it| it.1.shares_device(first));
        let mut states: Vec<_> =
            together.map(|(place, it)| (place, it.state.lock(), it.is_secondary)).collect();
        // Back in the caller's order, in which the first stands for the session.
        states.sort_by_key(|it| it.0);
        let standing = states.iter().position(|it| !it.2);
        let mut states: Vec<_> = states.iter_mut().map(|it| &mut *it.1).collect();
        states.iter_mut().for_each(|state| state.demand.speed = speed);
        if states.iter().all(|state| state.is_booked(first.device())) {
            continue;
        }
        let asked = states.iter_mut().map(|it| (&mut it.reader, &it.demand));
        match Reader::admit(first.device(), &mut Vec::from_iter(asked), max_wait_s) {
            Ok(()) => states.iter_mut().enumerate().for_each(|(place, state)| {
                let counted = first.device().sessions.count(state.demand.class, Some(place) == standing);
                state.count(counted);
            }),
            Err(Shortage::DiskTime) => outcome = Err(Resource::DiskTime),
            Err(Shortage::Memory) => outcome = Err(Resource::Memory),
        }
    }
    outcome
}
