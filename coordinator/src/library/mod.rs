//! What the leader does for the library: it empties the trash, and keeps the search index whole.

mod subtitles;
mod webvtt;

use std::sync::Arc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use ropewalk_api::Problem;

use crate::catalog::Catalog;
use crate::catalog::library::{Command, keys};
use crate::nodes::Nodes;
use crate::repair::Repair;

const INTERVAL: Duration = Duration::from_millis(500);

pub struct Library {
    pub catalog: Catalog,
    pub nodes: Arc<Nodes>,
    pub repair: Arc<Repair>,
}

pub fn expires_at(trashed_at: Timestamp, keep_s: u64) -> Timestamp {
    let kept = SignedDuration::from_secs(keep_s.try_into().unwrap_or(i64::MAX));
    trashed_at.checked_add(kept).unwrap_or(Timestamp::MAX)
}

impl Library {
    /// Runs for as long as this member leads.
    pub async fn keep_tidy(self: Arc<Self>) {
        let tidying = async {
            loop {
                let done = self.step().await;
                if done.inspect_err(|problem| tracing::warn!(%problem, "could not tidy the library"))
                    != Ok(true)
                {
                    tokio::time::sleep(INTERVAL).await;
                }
            }
        };
        tokio::join!(tidying, subtitles::keep_indexed(&self));
    }

    /// Says whether there was anything to do.
    async fn step(&self) -> Result<bool, Problem> {
        let due = self.catalog.read_local(|view| {
            let (keep_s, at) = (view.cluster_settings()?.trash_keep_s, Timestamp::now());
            let oldest = view.scan(&keys::trash_expiries(), None, 1)?.pop();
            Ok(match oldest.filter(|it| expires_at(it.at, keep_s) <= at) {
                _ if view.get(&keys::backfill())?.is_some() => Some(Command::Backfill),
                _ if !view.scan(&keys::purges(), None, 1)?.is_empty() => Some(Command::Purge { at }),
                entry => entry.map(|it| Command::DeleteFromTrash { item: it.item, trashed_at: it.at, at }),
            })
        });
        let Some(command) = due.await? else { return Ok(false) };
        self.catalog.write(command.into(), None).await?;
        self.repair.wake();
        Ok(true)
    }
}
