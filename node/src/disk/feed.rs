//! A scheduler's stream with its bytes: what a response reads blocks from.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use ropewalk_placement::admission::Shortage;
use ropewalk_placement::{Curve, Demand};
use tokio::sync::Notify;

use super::device::{Device, State};
use super::pages::Pieces;
use super::store::StrandFile;
use crate::scheduler::{LaneId, Progress, StreamId, Task};

/// The blocks of one strand that a session reads.
#[derive(Debug, Clone)]
pub(crate) struct LaneSource {
    pub file: Arc<StrandFile>,
    /// The strand's number for the lane's block zero.
    pub first_block: usize,
    pub curve: Arc<Curve>,
}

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
    vacant: bool,
    counted_late_s: f64,
    changed: Arc<Notify>,
}

struct LaneBuffer {
    source: LaneSource,
    /// Consecutive blocks with their numbers.
    blocks: VecDeque<(usize, Pieces)>,
    /// The block at which reading failed, and why.
    failure: Option<(usize, String)>,
}

impl FeedState {
    pub fn source(&self, lane: usize, blocks: Range<usize>) -> (Arc<StrandFile>, Range<u64>) {
        let source = &self.lanes[lane].source;
        (source.file.clone(), source.curve.range(blocks))
    }

    pub fn deliver(&mut self, lane: usize, blocks: Range<usize>, read: io::Result<Pieces>) {
        let lane = &mut self.lanes[lane];
        match read {
            Ok(mut bytes) => {
                let size = |block| lane.source.curve.bytes(block..block + 1) as usize;
                lane.blocks.extend(blocks.map(|block| (block, bytes.split_to(size(block)))));
            }
            Err(error) => {
                lane.failure = Some((blocks.start, format!("{} can't be read: {error}", lane.source.file)))
            }
        }
        self.wake_readers();
    }

    pub fn retain(&mut self, lane: usize, held: Range<usize>) {
        self.lanes[lane].blocks.retain(|block| held.contains(&block.0));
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
            let feed = FeedState {
                lanes: vec![],
                turn: Turn(0),
                vacant: true,
                counted_late_s: 0.0,
                changed: changed.clone(),
            };
            state.feeds.insert(stream, feed);
            stream
        });
        Self { device: device.clone(), stream, changed }
    }

    pub fn admit(&self, demand: Demand, max_wait_s: f64) -> Result<(), Shortage> {
        self.device.change(|state, now| state.scheduler.admit(now, self.stream, demand, max_wait_s))
    }

    pub fn release(&self) {
        self.device.change(|state, _| state.scheduler.release(self.stream));
    }

    /// Gives its reservation to a feed of the same title on the same device.
    pub fn hand_over(&self, to: &Self) {
        self.device.change(|state, now| state.scheduler.hand_over(now, self.stream, to.stream));
    }

    /// Call it once.
    pub fn load(&self, lanes: &[LaneSource]) {
        self.device.inspect(|state, _| {
            state
                .scheduler
                .load(self.stream, lanes.iter().map(|lane| (lane.curve.clone(), lane.file.extents.clone())));
            let buffer = |source: &LaneSource| LaneBuffer {
                source: source.clone(),
                blocks: VecDeque::new(),
                failure: None,
            };
            self.own(state).lanes = lanes.iter().map(buffer).collect();
            for (lane, source) in lanes.iter().enumerate() {
                let opening = std::mem::take(&mut *source.file.opening.lock());
                let count =
                    source.curve.blocks_within(0, opening.iter().map(|piece| piece.len() as u64).sum());
                if source.first_block == 0 && count > 0 {
                    state.scheduler.preload(LaneId { stream: self.stream, lane }, count);
                    self.own(state).deliver(lane, 0..count, Ok(opening));
                }
            }
        });
    }

    /// Starts a turn that reads each lane `n` from block `gets[n]`.
    pub fn take_turn(&self, gets: &[usize]) -> Turn {
        self.device.change(|state, now| {
            state.scheduler.seek(now, self.stream, gets);
            (0..gets.len()).for_each(|lane| state.drop_unheld(LaneId { stream: self.stream, lane }));
            let feed = self.own(state);
            feed.lanes.iter_mut().for_each(|lane| lane.failure = None);
            (feed.turn, feed.vacant) = (Turn(feed.turn.0 + 1), false);
            feed.wake_readers();
            feed.turn
        })
    }

    /// Ends a turn. Reading ahead goes on only if the reader is `expected_back` for what follows.
    pub fn end_turn(&self, turn: Turn, expected_back: bool) {
        self.device.inspect(|state, now| {
            if self.own(state).turn == turn {
                self.own(state).vacant = true;
                if !expected_back {
                    state.scheduler.suspend(now, self.stream);
                }
            }
        });
    }

    pub fn is_vacant(&self) -> bool {
        self.device.inspect(|state, _| self.own(state).vacant)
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
            let buffer = &feed.lanes[lane];
            if feed.turn != turn {
                return Some(Err(FeedError::Displaced));
            }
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

    /// Reads one block by itself, outside any reservation.
    pub async fn salvage(&self, lane: usize, block: usize) -> Result<Pieces, FeedError> {
        let source = self.device.inspect(|state, _| self.own(state).lanes[lane].source.clone());
        let (file, range) = (source.file.clone(), source.curve.range(block..block + 1));
        let (pool, task) = (self.device.pool.clone(), Task::interactive(range.end - range.start));
        let read = self.device.run(task, move || file.read(&pool, range)).finish().await;
        self.check(&source, block, read.map_err(|error| FeedError::Unreadable(error.to_string()))?)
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

    fn check(&self, source: &LaneSource, block: usize, bytes: Pieces) -> Result<Pieces, FeedError> {
        let number = source.first_block + block;
        if bytes.checksum() == source.file.index.blocks[number].checksum {
            return Ok(bytes);
        }
        self.device.count_error("checksum");
        source.file.note_damage();
        Err(FeedError::Corrupt(format!("block {number} of {} has the wrong checksum", source.file)))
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
