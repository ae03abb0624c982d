//! Gathers what sessions have watched, and writes it to the catalog in batches.

use std::collections::VecDeque;
use std::sync::Weak;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ropewalk_api::sites::{Play, PlayBatch};
use ropewalk_api::versions::CLUSTER_VERSION_FIRST;
use ropewalk_rope::NodeId;

use super::Sessions;
use super::state::Session;

const INTERVAL: Duration = Duration::from_secs(5);
/// About 30 MB. While the catalog takes none, open sessions add up their own.
const WAITING_MAX: usize = 200_000;

pub(super) struct Plays {
    waiting: Mutex<VecDeque<Play>>,
    /// The last that was made. It is empty once the catalog has it.
    batch: tokio::sync::Mutex<PlayBatch>,
    dropped: AtomicU64,
}

impl Plays {
    pub fn new(node: NodeId) -> Self {
        let batch = PlayBatch::before_first(node.to_string()).into();
        Self { waiting: Mutex::default(), batch, dropped: AtomicU64::new(0) }
    }

    pub fn collect(&self, session: &Session, now: Instant, is_over: bool) {
        let play = {
            let state = &mut *session.state.lock();
            state
                .watching
                .take(&session.ticket, now, is_over, || state.playable.timeline.duration().seconds())
        };
        let Some(play) = play else { return };
        let mut waiting = self.waiting.lock();
        if waiting.len() < WAITING_MAX {
            waiting.push_back(play);
        } else {
            self.dropped.fetch_add(1, Ordering::Relaxed);
        }
    }

    fn next(&self) -> Vec<Play> {
        let mut waiting = self.waiting.lock();
        let count = waiting.len().min(PlayBatch::ITEMS_MAX);
        waiting.drain(..count).collect()
    }
}

impl Sessions {
    pub async fn keep_writing_plays(sessions: Weak<Self>) {
        loop {
            tokio::time::sleep(INTERVAL).await;
            let Some(sessions) = sessions.upgrade() else { return };
            sessions.write_plays(false).await;
        }
    }

    /// Writes all that has been watched, or as much as the catalog takes.
    pub async fn write_plays(&self, is_stopping: bool) {
        let (plays, now) = (&self.plays, Instant::now());
        let mut batch = plays.batch.lock().await;
        if batch.is_empty() || is_stopping {
            self.table
                .live_where(|_| true)
                .iter()
                .for_each(|session| plays.collect(session, now, is_stopping));
        }
        if let dropped @ 1.. = plays.dropped.swap(0, Ordering::Relaxed) {
            tracing::warn!(
                dropped,
                "the catalog has not taken the viewing records, and some plays are left out"
            );
        }
        if self.access.peer.cluster_version() == CLUSTER_VERSION_FIRST {
            return plays.waiting.lock().clear();
        }
        // Those that come meanwhile wait for the next round, or batches would shrink to single plays.
        let batches =
            plays.waiting.lock().len().div_ceil(PlayBatch::ITEMS_MAX) + usize::from(!batch.is_empty());
        for _ in 0..batches {
            if batch.is_empty() {
                batch.refill(plays.next(), Vec::new());
            }
            if let Err(problem) = self.access.catalog.record_plays(batch.clone()).await {
                return tracing::debug!(%problem, "could not write viewing records; they wait");
            }
            batch.plays.clear();
        }
    }
}
