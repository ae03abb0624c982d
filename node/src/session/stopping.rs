//! A node that is about to stop takes no new viewers, and sends those that it has to other nodes.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use ropewalk_api::{Problem, ProblemKind};

use super::Sessions;

/// A player that was sent elsewhere for one segment may come back for the next, within this time.
const RETURN_TIME_MAX: Duration = Duration::from_secs(10);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub(super) struct Stopping {
    /// Where viewers reach the other nodes. Set once it is stopping.
    others: OnceLock<Vec<String>>,
    last_sent: Mutex<Option<Instant>>,
}

impl Stopping {
    pub fn check(&self) -> Result<(), Problem> {
        let stopping = || {
            ProblemKind::Unavailable.because("the node that has this title is stopping; try again shortly")
        };
        self.others.get().map_or(Ok(()), |_| Err(stopping()))
    }
}

impl Sessions {
    /// From now on sends requests to `others`, and returns once nobody is watching here.
    pub async fn hand_over(&self, others: Vec<String>) {
        self.stopping.others.get_or_init(|| others);
        loop {
            let now = Instant::now();
            let is_expected = self.stopping.last_sent.lock().is_some_and(|at| now < at + RETURN_TIME_MAX);
            let sessions = self.table.live_where(|session| !session.stop.is_cancelled());
            if !is_expected && !sessions.iter().any(|session| session.state.lock().is_watched(now)) {
                return;
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// The node that is to answer a request under `folder`, if this one is stopping. It is the same for all of
    /// a session's requests, or the viewer would be booked on several.
    pub fn successor(&self, folder: &str) -> Option<&str> {
        let others = self.stopping.others.get().filter(|others| !others.is_empty())?;
        *self.stopping.last_sent.lock() = Some(Instant::now());
        Some(&others[crc32c::crc32c(folder.as_bytes()) as usize % others.len()])
    }
}
