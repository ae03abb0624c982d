//! A scheduler's stream with its bytes: what a response reads blocks from.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use ropewalk_placement::Demand;
use ropewalk_placement::admission::Shortage;
use tokio::sync::Notify;

use super::device::{Device, State};
use super::lane::Lane;
use super::pages::Pieces;
use crate::scheduler::{LaneId, Progress, StreamId};

/// Closes its stream on drop.
pub(crate) struct Feed {
    pub device: Arc<Device>,
    stream: StreamId,
    changed: Arc<Notify>,
}

/// The right to read a feed. A later one ends it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Turn(u64);

#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum FeedError {
    #[error("another request has taken the session's place")]
    Displaced,
    /// A read of several blocks failed, so this one may yet be readable.
    #[error("{0}")]
    Unreadable(String),
    #[error("{0}")]
    Corrupt(String),
}

pub(super) struct FeedState {
    lanes: Vec<LaneBuffer>,
    turn: Turn,
    counted_late_s: f64,
    changed: Arc<Notify>,
}

struct LaneBuffer {
    source: Lane,
    /// Consecutive blocks with their numbers.
    blocks: VecDeque<(usize, Pieces)>,
    /// The block at which reading failed, and why.
    failure: Option<(usize, String)>,
}

impl FeedState {
    pub fn source(&self, lane: usize) -> Lane {
        self.lanes[lane].source.clone()
    }

    pub fn deliver(&mut self, lane: usize, blocks: Range<usize>, read: io::Result<Pieces>) {
        let lane = &mut self.lanes[lane];
        match read {
            Ok(mut bytes) => {
                let size = |block| lane.source.size_bytes(block);
                lane.blocks.extend(blocks.map(|block| (block, bytes.split_to(size(block)))));
            }
            Err(error) => lane.failure = Some((blocks.start, error.to_string())),
        }
        self.wake_readers();
    }

    pub fn retain(&mut self, lane: usize, held: Range<usize>) {
        if let Some(lane) = self.lanes.get_mut(lane) {
            lane.blocks.retain(|block| held.contains(&block.0));
        }
    }

    pub fn wake_readers(&self) {
        self.changed.notify_waiters();
    }
}

impl Feed {
    /// A feed with no reservation and nothing to read yet.
    pub fn open(device: &Arc<Device>) -> Self {
        let changed = Arc::new(Notify::new());
        let stream = device.inspect(|state, now| {
            let stream = state.scheduler.open(now);
            let feed =
                FeedState { lanes: vec![], turn: Turn(0), counted_late_s: 0.0, changed: changed.clone() };
            state.feeds.insert(stream, feed);
            stream
        });
        Self { device: device.clone(), stream, changed }
    }

    /// Books `demand` in place of any reservation that it has, or changes nothing.
    pub fn admit(&self, demand: Demand, max_wait_s: f64) -> Result<(), Shortage> {
        self.device.change(|state, now| state.scheduler.admit(now, self.stream, demand, max_wait_s))
    }

    /// The same for the feeds of one session on one device: all or none.
    pub fn admit_together(demands: &[(&Self, Demand)], max_wait_s: f64) -> Result<(), Shortage> {
        let Some((first, _)) = demands.first() else { return Ok(()) };
        first.device.change(|state, now| state.scheduler.admit_together(now, by_stream(demands), max_wait_s))
    }

    /// Whether a recorder's reservation covers storing this much now. If so, it is charged.
    pub(super) fn charge_store(&self, bytes: u64, strands: u32) -> bool {
        self.device.inspect(|state, now| state.scheduler.charge_store(now, self.stream, bytes, strands))
    }

    pub fn release(&self) {
        self.device.change(|state, _| state.scheduler.release(self.stream));
    }

    /// Gives its reservation to another feed on the same device, untested.
    pub fn hand_over(&self, to: &Self) {
        self.device.change(|state, now| state.scheduler.hand_over(now, self.stream, to.stream));
    }

    /// Gives it lanes in place of any that it has. Its turn ends and its reservation stays.
    pub fn load_lanes(&self, lanes: &[Lane]) {
        let scheduled = Lane::schedule(lanes);
        let buffer =
            |source: &Lane| LaneBuffer { source: source.clone(), blocks: VecDeque::new(), failure: None };
        // Bound to a name, so that their pages and files are let go outside the lock.
        let _replaced = self.device.inspect(|state, _| {
            state.scheduler.load(self.stream, scheduled);
            let feed = self.own(state);
            let replaced = std::mem::replace(&mut feed.lanes, lanes.iter().map(buffer).collect());
            feed.turn = Turn(feed.turn.0 + 1);
            feed.wake_readers();
            for (lane, source) in lanes.iter().enumerate() {
                if let Some((count, opening)) = source.take_opening() {
                    state.scheduler.preload(LaneId { stream: self.stream, lane }, count);
                    self.own(state).deliver(lane, 0..count, Ok(opening));
                }
            }
            replaced
        });
    }

    /// Starts a turn that reads each lane `n` from block `gets[n]`.
    pub fn take_turn(&self, gets: &[usize]) -> Turn {
        self.device.change(|state, now| {
            state.scheduler.seek(now, self.stream, gets);
            (0..gets.len()).for_each(|lane| state.drop_unheld(LaneId { stream: self.stream, lane }));
            let feed = self.own(state);
            feed.lanes.iter_mut().for_each(|lane| lane.failure = None);
            feed.turn = Turn(feed.turn.0 + 1);
            feed.wake_readers();
            feed.turn
        })
    }

    /// Ends a turn. Reading ahead goes on only if the reader is `expected_back` for what follows.
    pub fn end_turn(&self, turn: Turn, expected_back: bool) {
        self.device.inspect(|state, now| {
            if self.own(state).turn == turn && !expected_back {
                state.scheduler.suspend(now, self.stream);
            }
        });
    }

    pub fn progress(&self) -> Progress {
        self.device.inspect(|state, now| {
            let progress = state.scheduler.progress(now, self.stream).unwrap_or_default();
            let newly_late_s =
                progress.late_s - std::mem::replace(&mut self.own(state).counted_late_s, progress.late_s);
            if newly_late_s > 0.0 {
                self.device.metrics.late_seconds.with_label_values(&[&self.device.name]).inc_by(newly_late_s);
            }
            progress
        })
    }

    /// Waits until the read-ahead is in memory.
    pub async fn released(&self) -> Result<(), FeedError> {
        self.wait_until(|state, now| {
            let failure = self.own(state).lanes.iter().find_map(|lane| lane.failure.clone());
            let released =
                state.scheduler.progress(now, self.stream).is_some_and(|progress| progress.released);
            failure.map(|(_, cause)| Err(FeedError::Unreadable(cause))).or(released.then_some(Ok(())))
        })
        .await
    }

    /// The lane's next block, checked against its checksum. Dropping the future loses nothing.
    pub async fn block(&self, turn: Turn, lane: usize, block: usize) -> Result<Pieces, FeedError> {
        let id = LaneId { stream: self.stream, lane };
        let take = |state: &mut State, now| {
            let released =
                state.scheduler.progress(now, self.stream).is_some_and(|progress| progress.released);
            let feed = self.own(state);
            if feed.turn != turn {
                return Some(Err(FeedError::Displaced));
            }
            let buffer = &feed.lanes[lane];
            let Some((_, bytes)) = buffer.blocks.iter().find(|held| held.0 == block) else {
                let failure = buffer.failure.as_ref().filter(|failure| failure.0 <= block)?;
                return Some(Err(FeedError::Unreadable(failure.1.clone())));
            };
            let found = released.then(|| (bytes.clone(), buffer.source.clone()))?;
            if state.scheduler.handle_take(now, id, block) {
                self.device.wake();
            }
            state.drop_unheld(id);
            Some(Ok(found))
        };
        let (bytes, source) = self.wait_until(take).await?;
        // Here rather than on the disk's thread, which would idle the disk meanwhile.
        self.check(&source, block, bytes)
    }

    /// Whether reading ahead has failed, though the reader may not have got there yet.
    pub fn has_failed(&self) -> bool {
        self.device.inspect(|state, _| self.own(state).lanes.iter().any(|lane| lane.failure.is_some()))
    }

    /// For each lane, the first block that is neither sent nor in memory.
    pub fn put_points(&self) -> Vec<usize> {
        self.device.inspect(|state, _| {
            let lanes = 0..self.own(state).lanes.len();
            lanes.map(|lane| state.scheduler.held(LaneId { stream: self.stream, lane }).end).collect()
        })
    }

    fn check(&self, source: &Lane, block: usize, bytes: Pieces) -> Result<Pieces, FeedError> {
        let (file, number) = source.locate(block);
        file.check(number, &bytes).map(|()| bytes).map_err(|error| FeedError::Corrupt(error.to_string()))
    }

    async fn wait_until<T>(&self, check: impl Fn(&mut State, std::time::Duration) -> Option<T>) -> T {
        loop {
            // Made first, so that a change during the check is not missed.
            let changed = self.changed.notified();
            if let Some(result) = self.device.inspect(&check) {
                return result;
            }
            changed.await;
        }
    }

    fn own<'a>(&self, state: &'a mut State) -> &'a mut FeedState {
        state.feeds.get_mut(&self.stream).expect("a feed's state lasts until it is dropped")
    }
}

fn by_stream(demands: &[(&Feed, Demand)]) -> Vec<(StreamId, Demand)> {
    let together = demands.windows(2).all(|pair| Arc::ptr_eq(&pair[0].0.device, &pair[1].0.device));
    assert!(together, "feeds that are booked together are on one device");
    demands.iter().map(|(feed, demand)| (feed.stream, demand.clone())).collect()
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.progress();
        // Bound to a name, so that its pages and files are let go outside the lock.
        let _buffers = self.device.change(|state, _| {
            state.scheduler.close(self.stream);
            state.feeds.remove(&self.stream)
        });
    }
}
