//! Bounds on the memory that requests take: for answers that are built whole, and for long timelines.

use std::sync::{Arc, Weak};
use std::time::Duration;

use axum::body::to_bytes;
use axum::extract::{MatchedPath, Request};
use axum::response::Response;
use bytes::Bytes;
use parking_lot::Mutex;
use ropewalk_api::{Problem, ProblemKind};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::catalog::Entry;

/// The routes whose answers grow with the library or with a title. Each has a queue of its own.
const LONG_ANSWERS: [&str; 27] = [
    "/api/v1/audit",
    "/api/v1/channels",
    "/api/v1/cluster/at-risk",
    "/api/v1/collections",
    "/api/v1/collections/{id}/viewing",
    "/api/v1/events",
    "/api/v1/files",
    "/api/v1/groups",
    "/api/v1/jobs",
    "/api/v1/recordings",
    "/api/v1/ropes",
    "/api/v1/ropes/{id}/frames",
    "/api/v1/ropes/{id}/keyframes",
    "/api/v1/ropes/{id}/neighbours",
    "/api/v1/ropes/{id}/place",
    "/api/v1/ropes/{id}/shares",
    "/api/v1/ropes/{id}/timeline",
    "/api/v1/ropes/{id}/versions",
    "/api/v1/ropes/{id}/viewing",
    "/api/v1/search",
    "/api/v1/sessions",
    "/api/v1/tokens",
    "/api/v1/trash",
    "/api/v1/users",
    "/api/v1/webhooks/{id}/deliveries",
    "/metrics",
    "/play/{id}/slides.json",
];
/// How many answers one queue builds at once.
const BUILDERS_MAX: usize = 4;
/// How long a request waits for its turn, during which it holds next to nothing.
const TURN_PATIENCE: Duration = Duration::from_secs(30);
/// An answer up to this size takes no more than its connection's buffers do, and is not counted.
pub const SMALL_BYTES: usize = 64 << 10;
/// The answers of one queue that clients have yet to read. A larger answer has it all to itself.
const UNSENT_BYTES_MAX: usize = 32 << 20;
/// How long a finished answer waits for those to leave. It holds up its queue meanwhile.
const ROOM_PATIENCE: Duration = Duration::from_secs(2);
/// A timeline of up to this many pieces is not counted.
const SHORT_PIECES: usize = 2000;
/// The pieces of longer timelines that viewers' requests hold at once.
const PIECES_MAX: usize = 400_000;
/// A strand's record takes as much memory as this many pieces.
const PIECES_PER_STRAND: usize = 10;

pub struct Memory {
    queues: [Queue; LONG_ANSWERS.len()],
    /// For text and images that come from another process.
    pub extras: Queue,
    pieces: Arc<Semaphore>,
}

impl Default for Memory {
    fn default() -> Self {
        Self {
            queues: Default::default(),
            extras: Queue::default(),
            pieces: Semaphore::new(PIECES_MAX).into(),
        }
    }
}

impl Memory {
    /// Where `request` waits its turn, if its answer may be long.
    pub fn queue_of(&self, request: &Request) -> Option<&Queue> {
        let path = request.extensions().get::<MatchedPath>().filter(|_| request.method().is_safe())?;
        Some(&self.queues[LONG_ANSWERS.iter().position(|&long| long == path.as_str())?])
    }

    /// Loads a title to keep while a request waits for a node. A long one counts until the permit is dropped.
    pub async fn hold<T, Loading: Future<Output = Result<(Entry, T), Problem>>>(
        &self,
        load: impl Fn() -> Loading,
    ) -> Result<(Entry, T, Option<OwnedSemaphorePermit>), Problem> {
        let (entry, rest) = load().await?;
        let pieces: usize = entry.playable.timeline.tracks.iter().map(|track| track.pieces.len()).sum();
        let pieces = (pieces + PIECES_PER_STRAND * entry.playable.strands.len()).min(PIECES_MAX);
        if pieces <= SHORT_PIECES {
            return Ok((entry, rest, None));
        }
        if let Ok(permit) = self.pieces.clone().try_acquire_many_owned(pieces as u32) {
            return Ok((entry, rest, Some(permit)));
        }
        drop((entry, rest));
        let permit = timeout(TURN_PATIENCE, self.pieces.clone().acquire_many_owned(pieces as u32)).await;
        let permit = permit.map_err(|_| busy("too many are asking for heavily edited titles"))?.ok();
        load().await.map(|(entry, rest)| (entry, rest, permit))
    }
}

/// Builds a few answers at a time, and keeps one copy of those that are the same.
pub struct Queue {
    builders: Semaphore,
    room: Arc<Semaphore>,
    unsent: Mutex<Vec<Weak<Unsent>>>,
}

struct Unsent {
    bytes: Bytes,
    _room: Option<OwnedSemaphorePermit>,
}

/// One response's hold on an answer.
struct Reader(Arc<Unsent>);

impl AsRef<[u8]> for Reader {
    fn as_ref(&self) -> &[u8] {
        &self.0.bytes
    }
}

impl Default for Queue {
    fn default() -> Self {
        let (builders, room) = (Semaphore::new(BUILDERS_MAX), Semaphore::new(UNSENT_BYTES_MAX).into());
        Self { builders, room, unsent: Mutex::default() }
    }
}

impl Queue {
    /// [`Self::build`] for a handler whose body is in memory.
    pub async fn answer(&self, answering: impl Future<Output = Response>) -> Result<Response, Problem> {
        let building = async {
            let (parts, body) = answering.await.into_parts();
            let bytes =
                to_bytes(body, usize::MAX).await.map_err(|error| ProblemKind::Internal.because(error))?;
            Ok((parts, bytes))
        };
        let (parts, bytes) = self.build(building).await?;
        Ok(Response::from_parts(parts, bytes.into()))
    }

    /// Runs `building` in its turn. The bytes count until the last of them has been sent or dropped.
    pub async fn build<T>(
        &self,
        building: impl Future<Output = Result<(T, Bytes), Problem>>,
    ) -> Result<(T, Bytes), Problem> {
        let turn = timeout(TURN_PATIENCE, self.builders.acquire()).await;
        let _turn = turn.map_err(|_| busy("too many are asking for long answers of this kind"))?;
        let (rest, bytes) = building.await?;
        if bytes.len() <= SMALL_BYTES {
            return Ok((rest, bytes));
        }
        let mut unsent = self.same_as(&bytes);
        if unsent.is_none() {
            let room = self.room.clone().acquire_many_owned(bytes.len().min(UNSENT_BYTES_MAX) as u32);
            let room = timeout(ROOM_PATIENCE, room).await;
            // Another may have built the same meanwhile.
            unsent = self.same_as(&bytes).or_else(|| {
                let new = Arc::new(Unsent { _room: room.ok()?.ok(), bytes });
                self.unsent.lock().push(Arc::downgrade(&new));
                Some(new)
            });
        }
        let unsent = unsent.ok_or_else(|| busy("long answers of this kind are waiting for slow clients"))?;
        Ok((rest, Bytes::from_owner(Reader(unsent))))
    }

    fn same_as(&self, bytes: &Bytes) -> Option<Arc<Unsent>> {
        let mut unsent = self.unsent.lock();
        unsent.retain(|answer| answer.strong_count() > 0);
        unsent.iter().filter_map(Weak::upgrade).find(|answer| answer.bytes == *bytes)
    }
}

fn busy(cause: &str) -> Problem {
    Problem {
        retry_after_s: Some(2),
        ..ProblemKind::Unavailable.because(format!("{cause}; try again shortly"))
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use futures_util::future::join_all;

    use super::*;

    async fn built(queue: &Queue, byte: u8, size_bytes: usize) -> Result<Bytes, Problem> {
        Ok(queue.build(async { Ok(((), vec![byte; size_bytes].into())) }).await?.1)
    }

    #[tokio::test]
    async fn unread_answers_are_shared_if_the_same_and_refused_past_the_bound() {
        let (queue, size_bytes) = (Queue::default(), UNSENT_BYTES_MAX / 2);
        let (first, again) =
            (built(&queue, 1, size_bytes).await.unwrap(), built(&queue, 1, size_bytes).await.unwrap());
        assert_eq!(first.as_ptr(), again.as_ptr());
        let _second = built(&queue, 2, size_bytes).await.unwrap();

        drop(first);
        assert_eq!(built(&queue, 3, size_bytes).await.err().map(|problem| problem.status), Some(503));
        assert!(built(&queue, 3, SMALL_BYTES).await.is_ok());
        drop(again);
        assert!(built(&queue, 3, size_bytes).await.is_ok());
    }

    #[tokio::test]
    async fn only_a_few_answers_are_built_at_once() {
        let (queue, running) = (Queue::default(), AtomicUsize::new(0));
        let building = async || {
            let count = running.fetch_add(1, Ordering::Relaxed) + 1;
            tokio::task::yield_now().await;
            running.fetch_sub(1, Ordering::Relaxed);
            Ok((count, Bytes::new()))
        };
        let counts = join_all((0..20).map(|_| queue.build(building()))).await;
        assert_eq!(counts.into_iter().map(|built| built.unwrap().0).max(), Some(BUILDERS_MAX));
    }

    #[test]
    fn every_queue_has_a_route() {
        let description: serde_json::Value = serde_json::from_str(crate::rest::openapi()).unwrap();
        for path in LONG_ANSWERS {
            assert!(description["paths"][path]["get"].is_object(), "{path}");
        }
    }
}
