//! Forgets old versions once they have been kept for as long as the cluster's setting says.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use ropewalk_api::Problem;

use super::Edits;
use crate::catalog::versions::{Command, Past};

const INTERVAL: Duration = Duration::from_secs(1);
/// Each version's timeline is read while the log waits.
const BATCH_MAX: usize = 16;

pub fn expires_at(past: &Past, keep_s: u64) -> Timestamp {
    let kept = SignedDuration::from_secs(keep_s.try_into().unwrap_or(i64::MAX));
    past.superseded_at.checked_add(kept).unwrap_or(Timestamp::MAX)
}

pub async fn run(edits: &Edits) {
    loop {
        let expired = expire(edits).await;
        let count = expired.inspect_err(|problem| tracing::warn!(%problem, "could not forget old versions"));
        if count != Ok(BATCH_MAX) {
            tokio::time::sleep(INTERVAL).await;
        }
    }
}

async fn expire(edits: &Edits) -> Result<usize, Problem> {
    let found = edits.catalog.read_local(|view| Ok((view.settings()?, view.oldest_versions(BATCH_MAX)?)));
    let ((settings, oldest), now) = (found.await?, Timestamp::now());
    let due = oldest.iter().filter(|past| expires_at(past, settings.version_keep_s) <= now);
    let versions: Vec<_> = due.map(|past| (past.rope, past.number)).collect();
    let count = versions.len();
    if count > 0 {
        edits.catalog.write(Command::Expire { versions }.into(), None).await?;
        edits.expired.inc_by(count as u64);
        edits.repair.wake();
    }
    Ok(count)
}
