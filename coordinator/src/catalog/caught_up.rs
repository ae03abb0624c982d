//! Spares the read that follows the check of a caller's token a second round trip to the leader.

use std::cell::Cell;
use std::time::{Duration, Instant};

const LASTS: Duration = Duration::from_millis(50);

tokio::task_local! {
    static CAUGHT_UP_AT: Cell<Option<Instant>>;
}

/// Runs the answer to one call. Outside of this, every read catches up.
pub async fn scope<T>(answer: impl Future<Output = T>) -> T {
    CAUGHT_UP_AT.scope(Cell::new(None), answer).await
}

/// Says that this member has every write that was answered before the call arrived.
pub fn set() {
    let _ = CAUGHT_UP_AT.try_with(|at| at.set(Some(Instant::now())));
}

/// Whether that was just said. It holds for one read.
pub(super) fn take() -> bool {
    CAUGHT_UP_AT.try_with(Cell::take).ok().flatten().is_some_and(|at| at.elapsed() < LASTS)
}
