//! Answers that are built in memory: each is shared by all who ask, and the large ones have a bound.
//!
//! Large builds wait in a queue, and a large answer counts against the bound for as long as it exists.
//! A response has it on [`Loan`] and copies it out in steps. So a client that stops reading holds nothing:
//! the answer is dropped when room is needed, and built again if the client goes on.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::sync::{Cache, DefaultLifecycle};
use quick_cache::{DefaultHashBuilder, OptionsBuilder, Weighter};
use ropewalk_api::{Problem, ProblemKind};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::plan::digest_of_bytes;
use crate::convert::problems::media_problem;

/// An answer up to this size costs about what its connection does. Larger ones are sent in such steps.
const SMALL_BYTES_MAX: usize = 256 << 10;
/// A build that needs no more memory than this never waits for others.
const LIGHT_BYTES_MAX: u64 = 1 << 20;
/// About how many times its own size an answer takes while it is built.
pub(super) const WORK_FACTOR: u64 = 4;
const ENTRY_BYTES: usize = 256;
const SHARD_BYTES_MIN: u64 = 16 << 20;
const ROOM_INTERVAL: Duration = Duration::from_millis(20);
/// How many text tracks, images and keyframes are read at once. Further ones wait.
const EXTRAS_MAX: usize = 32;

/// Two caches, so that no number of requests for extras holds up a viewer's header or playlist.
pub(super) struct Caches {
    /// Headers, playlists, heads of segments, and the sample tables that they are made from.
    pub playback: AnswerCache,
    /// Text, images and keyframes.
    pub extras: AnswerCache,
    pub reading_extras: Arc<Semaphore>,
}

pub(super) struct AnswerCache {
    known: Cache<String, Loan, BySize>,
    /// The large answers that are kept, with when each was built. The oldest is first.
    large: Mutex<VecDeque<(Instant, Arc<Built>)>>,
    /// Bytes for large answers, and as many again for building them.
    room: Arc<Semaphore>,
    work: Arc<Semaphore>,
    large_bytes_max: u64,
    /// How long a new answer is kept for those who read it, however many wait for its room.
    loan_time_min: Duration,
    /// How long an answer waits for room that is all taken by answers which can't be dropped.
    room_wait_max: Duration,
}

/// Bytes that never change. They stay in memory for as long as this does.
pub(super) struct Answer(Arc<Built>);

/// An answer that the cache may take back.
#[derive(Clone)]
pub(super) enum Loan {
    Small(Arc<Built>),
    Large(Weak<Built>),
}

pub(super) struct Built {
    bytes: Bytes,
    digest: OnceLock<String>,
    _room: Option<OwnedSemaphorePermit>,
}

/// A build's place in the queue.
#[derive(Clone, Default)]
pub(super) struct Turn {
    _work: Option<Arc<OwnedSemaphorePermit>>,
}

#[derive(Clone)]
struct BySize;

impl Weighter<String, Loan> for BySize {
    fn weight(&self, key: &String, loan: &Loan) -> u64 {
        let bytes = if let Loan::Small(built) = loan { built.bytes.len() } else { 0 };
        (ENTRY_BYTES + key.len() + bytes) as u64
    }
}

impl Caches {
    /// They take their memory on top of `memory_bytes`.
    pub fn new(memory_bytes: u64) -> Self {
        let small_bytes = (memory_bytes / 32).clamp(16 << 20, 1 << 30);
        let large_bytes = (memory_bytes / 32).clamp(48 << 20, 1 << 30);
        Self {
            playback: AnswerCache::new(small_bytes, large_bytes),
            extras: AnswerCache::new(small_bytes / 4, large_bytes),
            reading_extras: Semaphore::new(EXTRAS_MAX).into(),
        }
    }
}

impl AnswerCache {
    fn new(small_bytes_max: u64, large_bytes_max: u64) -> Self {
        let options = OptionsBuilder::new()
            .weight_capacity(small_bytes_max)
            .estimated_items_capacity((small_bytes_max >> 13) as usize)
            .shards(1 << (small_bytes_max / SHARD_BYTES_MIN).max(1).ilog2())
            .build()
            .expect("both capacities are given");
        let known =
            Cache::with_options(options, BySize, DefaultHashBuilder::default(), DefaultLifecycle::default());
        let [room, work] = [(); 2].map(|()| Semaphore::new(large_bytes_max as usize).into());
        let (loan_time_min, room_wait_max) = (Duration::from_secs(5), Duration::from_secs(10));
        Self { known, large: Mutex::default(), room, work, large_bytes_max, loan_time_min, room_wait_max }
    }

    /// What is kept under `key`, or else what `build` gives, which takes about `work_bytes` of memory.
    /// Of many who ask at once, one builds it.
    pub async fn get<Building: Future<Output = Result<Vec<u8>, Problem>>>(
        &self,
        key: String,
        work_bytes: impl Fn() -> u64,
        build: impl Fn(Turn) -> Building,
    ) -> Result<Answer, Problem> {
        loop {
            // Boxed, or every open response would carry room for it.
            let building = async { Box::pin(self.build(work_bytes(), &build)).await };
            if let Some(answer) = self.known.get_or_insert_async(&key, building).await?.answer() {
                return Ok(answer);
            }
            self.known.remove_if(&key, |loan| loan.answer().is_none());
        }
    }

    /// The same for what is small by its nature and is needed in mid-play, and so never waits.
    pub async fn get_small<Building: Future<Output = Result<Bytes, Problem>>>(
        &self,
        key: String,
        build: impl FnOnce() -> Building,
    ) -> Result<Bytes, Problem> {
        let building = async { Box::pin(build()).await.map(|bytes| Loan::Small(Built::new(bytes, None))) };
        match self.known.get_or_insert_async(&key, building).await? {
            Loan::Small(built) => Ok(built.bytes.clone()),
            Loan::Large(_) => Err(ProblemKind::Internal.because(format!("two answers are named {key}"))),
        }
    }

    async fn build<Building: Future<Output = Result<Vec<u8>, Problem>>>(
        &self,
        work_bytes: u64,
        build: impl Fn(Turn) -> Building,
    ) -> Result<Loan, Problem> {
        let (deadline, mut turn) = (Instant::now() + self.room_wait_max, Turn::default());
        if work_bytes > LIGHT_BYTES_MAX {
            let waiting = self.work.clone().acquire_many_owned(work_bytes.min(self.large_bytes_max) as u32);
            turn._work = Some(waiting.await.map_err(|error| ProblemKind::Internal.because(error))?.into());
            // What is going to be refused is not built first.
            drop(self.make_room(work_bytes / WORK_FACTOR, deadline).await?);
        }
        let bytes = Bytes::from(build(turn.clone()).await?.into_boxed_slice());
        if bytes.len() <= SMALL_BYTES_MAX {
            return Ok(Loan::Small(Built::new(bytes, None)));
        }
        // The turn is kept meanwhile, so that finished answers don't pile up here.
        let room = self.make_room(bytes.len() as u64, deadline).await?;
        let built = Built::new(bytes, Some(room));
        let loan = Loan::Large(Arc::downgrade(&built));
        self.large.lock().push_back((Instant::now(), built));
        Ok(loan)
    }

    async fn make_room(&self, bytes: u64, deadline: Instant) -> Result<OwnedSemaphorePermit, Problem> {
        loop {
            if let Ok(room) = self.room.clone().try_acquire_many_owned(bytes.min(self.large_bytes_max) as u32)
            {
                return Ok(room);
            }
            let (dropped, is_empty) = {
                let mut large = self.large.lock();
                // One loan is the cache's own.
                let unread = large.iter().position(|it| Arc::weak_count(&it.1) <= 1);
                let old = || large.iter().position(|it| it.0.elapsed() >= self.loan_time_min);
                (unread.or_else(old).and_then(|place| large.remove(place)).is_some(), large.is_empty())
            };
            if dropped {
                continue;
            }
            if is_empty && Instant::now() >= deadline {
                let cause = "the server's memory for subtitles and images is taken by slow downloads; try again shortly";
                return Err(Problem { retry_after_s: Some(10), ..ProblemKind::Unavailable.because(cause) });
            }
            tokio::time::sleep(ROOM_INTERVAL).await;
        }
    }
}

impl Built {
    fn new(bytes: Bytes, _room: Option<OwnedSemaphorePermit>) -> Arc<Self> {
        Arc::new(Self { bytes, digest: OnceLock::new(), _room })
    }
}

impl AsRef<[u8]> for Answer {
    fn as_ref(&self) -> &[u8] {
        &self.0.bytes
    }
}

impl Answer {
    pub fn digest(&self) -> &str {
        self.0.digest.get_or_init(|| digest_of_bytes(&self.0.bytes))
    }

    pub fn lend(&self) -> Loan {
        if self.0._room.is_some() {
            Loan::Large(Arc::downgrade(&self.0))
        } else {
            Loan::Small(self.0.clone())
        }
    }

    /// Some of its bytes from `offset` on, which don't keep a large answer in memory.
    pub fn step(&self, offset: usize) -> Bytes {
        let bytes = &self.0.bytes;
        let step = bytes.slice(offset.min(bytes.len())..bytes.len().min(offset + SMALL_BYTES_MAX));
        if self.0._room.is_some() { Bytes::copy_from_slice(&step) } else { step }
    }
}

impl Loan {
    /// `None` once the cache has taken it back.
    pub fn answer(&self) -> Option<Answer> {
        match self {
            Self::Small(built) => Some(Answer(built.clone())),
            Self::Large(built) => built.upgrade().map(Answer),
        }
    }
}

impl Turn {
    /// Runs what takes milliseconds for a long title away from the threads that send. The work goes on if
    /// the caller leaves, so it keeps the turn.
    pub async fn compute<T: Send + 'static>(
        self,
        work: impl FnOnce() -> Result<T, ropewalk_media::Error> + Send + 'static,
    ) -> Result<T, Problem> {
        let done = tokio::task::spawn_blocking(move || {
            let _turn = self;
            work()
        });
        done.await
            .map_err(|error| ProblemKind::Internal.because(error))?
            .map_err(|error| media_problem(&error))
    }
}

#[cfg(test)]
mod tests;
