//! Finds the titles that lack renditions: at once those that change, and by and by all others.

use std::collections::{HashMap, HashSet, VecDeque};
use std::time::{Duration, Instant};

use ropewalk_api::Problem;
use ropewalk_rope::RopeId;

use super::Renditions;
use super::lacking::{self, Lack};
use crate::catalog::{Entry, RENDITIONS, records, versions};

const TICK: Duration = Duration::from_secs(1);
/// How many titles of the library are looked at in a tick.
const PAGE: usize = 200;
/// After this, titles whose renditions failed are tried again.
const RETRY_INTERVAL: Duration = Duration::from_secs(3600);
/// The same for a title whose job could not even be started.
const ERROR_INTERVAL: Duration = Duration::from_secs(60);
const FAILED_MAX: usize = 100_000;

#[derive(Default)]
struct Search {
    /// Titles that have changed, which go before the rest of a large library.
    changed: VecDeque<RopeId>,
    /// Recordings that are still being gathered, which would take their strands from under a job.
    postponed: HashSet<RopeId>,
    /// What is left of a page of the library.
    page: Vec<RopeId>,
    /// If the library is being gone through, the last title that was reached.
    sweep: Option<Option<RopeId>>,
    had_fallbacks: Option<bool>,
    /// The version of each title at which its job failed or was cancelled.
    failed: HashMap<RopeId, u64>,
    retry_at: Option<Instant>,
}

impl Search {
    fn retry_within(&mut self, interval: Duration) {
        self.retry_at = self.retry_at.into_iter().chain([Instant::now() + interval]).min();
    }
}

impl Renditions {
    /// Runs for as long as this member leads.
    pub async fn keep_made(self) {
        let mut search = Search::default();
        loop {
            tokio::time::sleep(TICK).await;
            if let Err(problem) = self.advance(&mut search).await {
                tracing::warn!(%problem, "could not look for titles that lack renditions");
            }
        }
    }

    async fn advance(&self, search: &mut Search) -> Result<(), Problem> {
        let can_convert =
            self.nodes.view().heard.values().any(|it| it.report.is_ok() && it.ffmpeg_fault.is_none());
        if !can_convert || !RENDITIONS.is_active(&self.catalog).await? {
            return Ok(());
        }
        if search.page.is_empty() {
            self.fetch(search).await?;
        }
        search.page.extend(search.postponed.drain());
        loop {
            if search.changed.is_empty() && self.take_changed(search) {
                // They are noted just before they are written.
                tokio::time::sleep(TICK).await;
                // However busy the cluster is, the rest of the library has its turn.
                search.changed.extend(search.page.drain(search.page.len().saturating_sub(PAGE / 10)..));
                if search.page.is_empty() {
                    self.fetch(search).await?;
                }
            }
            let Some(rope) = search.changed.pop_front().or_else(|| search.page.pop()) else { return Ok(()) };
            // One that has gained a rendition has changed, and so is looked at again.
            self.look_at(rope, search).await.inspect_err(|_| search.retry_within(ERROR_INTERVAL))?;
        }
    }

    async fn look_at(&self, rope: RopeId, search: &mut Search) -> Result<(), Problem> {
        let gathering = self.catalog.read_local(move |view| {
            let is_recorded = view.get(&versions::scattered(rope))?.is_some_and(|it| it.recorded);
            Ok(is_recorded && view.head(rope)?.is_some_and(|head| !head.recording))
        });
        if gathering.await? {
            search.postponed.insert(rope);
            return Ok(());
        }
        let Some((entry, lack)) = self.lack_of(rope).await? else { return Ok(()) };
        let version = entry.head.version;
        if search.failed.get(&rope) != Some(&version) && !self.supply(entry, lack).await? {
            search.failed.extend((search.failed.len() < FAILED_MAX).then_some((rope, version)));
            search.retry_within(RETRY_INTERVAL);
        }
        Ok(())
    }

    /// Says whether there were any.
    fn take_changed(&self, search: &mut Search) -> bool {
        match self.catalog.take_changed_ropes() {
            Some(ropes) => search.changed.extend(ropes),
            None => search.sweep = Some(None),
        }
        !search.changed.is_empty()
    }

    async fn fetch(&self, search: &mut Search) -> Result<(), Problem> {
        let has_fallbacks =
            self.catalog.read_local(|view| view.cluster_settings()).await?.fallback_renditions;
        let is_retry_due =
            search.retry_at.take_if(|at| *at <= Instant::now() && search.sweep.is_none()).is_some();
        if search.had_fallbacks.replace(has_fallbacks) != Some(has_fallbacks) || is_retry_due {
            (search.sweep, search.failed) = (Some(None), HashMap::new());
        }
        if let Some(after) = search.sweep {
            let page = self
                .catalog
                .read_local(move |view| view.scan(&records::heads(), after.map(records::head), PAGE));
            let page = page.await?;
            search.sweep = page.last().filter(|_| page.len() == PAGE).map(|last| Some(last.id));
            search.page.extend(page.iter().map(|head| head.id));
        }
        Ok(())
    }

    async fn lack_of(&self, rope: RopeId) -> Result<Option<(Entry, Lack)>, Problem> {
        let finding = self.catalog.read_local(move |view| {
            let has_fallbacks = view.cluster_settings()?.fallback_renditions;
            let lack = |entry: Entry| {
                let wanted = entry.head.renditions.clone().unwrap_or_default();
                let lack =
                    lacking::next(&entry.playable, &wanted, has_fallbacks).filter(|_| !entry.head.recording);
                lack.map(|lack| (entry, lack))
            };
            // Its outline is quick to read, and tells whether its pieces are worth reading.
            Ok(if view.listed(rope)?.and_then(lack).is_some() {
                view.rope(rope)?.and_then(lack)
            } else {
                None
            })
        });
        finding.await
    }
}
