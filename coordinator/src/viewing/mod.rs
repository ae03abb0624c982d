//! Viewing records: the refusals that only a coordinator sees, erasing a viewer, and removing what has expired.
//!
//! Nodes write the plays themselves.

pub mod csv;
pub mod summary;

use std::collections::hash_map::{Entry, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;
use ropewalk_api::Problem;
use ropewalk_api::internal::CatalogApi;
use ropewalk_api::sites::{PlayBatch, ViewerId};
use ropewalk_rope::RopeId;
use serde::de::DeserializeOwned;
use tokio::time::sleep;

use crate::access::call;
use crate::catalog::access::keys::within;
use crate::catalog::records::Key;
use crate::catalog::viewing::{self, Command, DAY_S};
use crate::catalog::{Catalog, View};
use crate::consensus::StoreError;

const REFUSALS_INTERVAL: Duration = Duration::from_secs(5);
const REFUSED_TITLES_MAX: usize = 100_000;
const SWEEP_INTERVAL_S_MAX: u64 = 3600;
/// How many records one step of a sweep or an erasure looks at.
const STEP_RECORDS: usize = 1000;
/// How long an erasure goes on applying to plays that a node has not been able to write yet.
const ERASURE_KEPT_S: i64 = 7 * DAY_S;

pub struct Records {
    catalog: Catalog,
    refusals: Mutex<HashMap<RopeId, u64>>,
}

impl Records {
    pub fn new(catalog: Catalog) -> Self {
        Self { catalog, refusals: Mutex::default() }
    }

    pub fn note_refusal(&self, rope: RopeId) {
        let mut refusals = self.refusals.lock();
        if refusals.len() < REFUSED_TITLES_MAX {
            *refusals.entry(rope).or_default() += 1;
        }
    }

    pub async fn keep_writing_refusals(self: Arc<Self>) {
        let mut batch = PlayBatch::before_first(self.catalog.member().to_string());
        loop {
            if batch.is_empty() {
                let taken = self.refusals.lock().extract_if(|_, _| true).take(PlayBatch::ITEMS_MAX).collect();
                batch.refill(Vec::new(), taken);
            }
            let is_full = batch.refusals.len() == PlayBatch::ITEMS_MAX;
            if !batch.is_empty() && self.catalog.record_plays(batch.clone()).await.is_ok() {
                batch.refusals.clear();
            }
            if !is_full || !batch.is_empty() {
                sleep(REFUSALS_INTERVAL).await;
            }
        }
    }

    /// Removes the records of every viewer of that name, and says how many there were. The sums by day stay.
    pub async fn erase(&self, name: &str) -> Result<u64, Problem> {
        let (name_hash, at_s) = (viewing::name_hash(name), Timestamp::now().as_second());
        call::write(&self.catalog, Command::BeginErasure { name_hash, at_s }.into()).await?;
        let (mut after, mut erased) = (None, 0);
        loop {
            let start = ViewerId::start(name);
            let (viewers, last) =
                self.catalog.read_local(move |view| records_of(view, &start, after)).await?;
            if !viewers.is_empty() {
                erased += viewers.len() as u64;
                self.catalog
                    .write(Command::RemoveViewers { viewers, until_s: i64::MAX }.into(), None)
                    .await?;
            }
            after = last;
            if after.is_none() {
                return Ok(erased);
            }
        }
    }

    /// Runs for as long as this member leads.
    pub async fn keep_swept(self: Arc<Self>) {
        let mut swept = Instant::now();
        // The first comes soon, since leaders may change more often than the interval.
        let mut interval_s = 60;
        loop {
            sleep(Duration::from_secs(1)).await;
            let Ok(settings) = self.catalog.read_local(|view| view.cluster_settings()).await else {
                continue;
            };
            if swept.elapsed().as_secs() >= interval_s.min(settings.viewing_keep_s) {
                if let Err(problem) = self.sweep(viewing::expired_until_s(&settings)).await {
                    tracing::warn!(%problem, "could not remove the viewing records that have expired");
                }
                (swept, interval_s) = (Instant::now(), SWEEP_INTERVAL_S_MAX);
            }
        }
    }

    async fn sweep(&self, expired_s: i64) -> Result<(), Problem> {
        let of_viewers = |found: Vec<(RopeId, Vec<u8>)>, until_s| {
            let viewers = found.into_iter().map(|(rope, rest)| (rope, summary::viewer_of(&rest))).collect();
            Command::RemoveViewers { viewers, until_s }
        };
        self.remove_stale(viewing::all_progress, |it| it.at_s, expired_s, of_viewers).await?;
        let of_days = |found: Vec<(RopeId, Vec<u8>)>, until_s| {
            let days = found.into_iter().map(|(rope, rest)| (rope, summary::day_of(&rest))).collect();
            Command::RemoveDays { days, until_s }
        };
        self.remove_stale(viewing::all_days, |it| it.at_s, expired_s, of_days).await?;

        let until_s = Timestamp::now().as_second() - ERASURE_KEPT_S;
        let erasures =
            self.catalog.read_local(|view| view.scan(&viewing::erasure(""), None, usize::MAX)).await?;
        if erasures.into_iter().any(|at_s| at_s <= until_s) {
            self.catalog.write(Command::EndErasures { until_s }.into(), None).await?;
        }
        Ok(())
    }

    /// Goes through one kind of record, and removes those that have expired or whose title is deleted.
    async fn remove_stale<Record: DeserializeOwned + 'static>(
        &self,
        all: fn() -> Key<Record>,
        at_s: fn(&Record) -> i64,
        expired_s: i64,
        removal: impl Fn(Vec<(RopeId, Vec<u8>)>, i64) -> Command,
    ) -> Result<(), Problem> {
        let mut after: Option<Vec<u8>> = None;
        loop {
            let step = self.catalog.read_local(move |view| {
                let (all, mut last, mut exists) = (all(), None, HashMap::new());
                let (mut expired, mut orphaned) = (Vec::new(), Vec::new());
                for entry in view.entries(&all, after.map(|rest| within(&all, &rest))).take(STEP_RECORDS) {
                    let (key, record) = entry?;
                    let Some((&id, rest)) = last.insert(key).split_first_chunk() else { continue };
                    let rope = RopeId::from(id);
                    if let Entry::Vacant(found) = exists.entry(rope) {
                        found.insert(view.stored_head(rope)?.is_some());
                    }
                    if !exists[&rope] {
                        orphaned.push((rope, rest.into()));
                    } else if at_s(&record) <= expired_s {
                        expired.push((rope, rest.into()));
                    }
                }
                Ok(([(expired, expired_s), (orphaned, i64::MAX)], last))
            });
            let (stale, last) = step.await?;
            for (found, until_s) in stale.into_iter().filter(|it| !it.0.is_empty()) {
                self.catalog.write(removal(found, until_s).into(), None).await?;
            }
            after = last;
            if after.is_none() {
                return Ok(());
            }
        }
    }
}

type Found = (Vec<(RopeId, ViewerId)>, Option<RopeId>);

/// The viewers whose ids begin with `start`, in some of the titles after `after`, and the last of those titles if
/// more may follow. An index by viewer would make every record a third larger, so it looks at each title.
fn records_of(view: &View<'_>, start: &ViewerId, mut after: Option<RopeId>) -> Result<Found, StoreError> {
    let (all, mut found) = (viewing::all_progress(), Vec::new());
    for _ in 0..STEP_RECORDS {
        // No name has this byte.
        let past = after.map(|rope| within(&all, &[&rope.to_bytes()[..], &[255]].concat()));
        let next = view.entries(&all, past).next().transpose()?;
        let Some(rope) = next.and_then(|(key, _)| key.first_chunk().map(|&id| RopeId::from(id))) else {
            return Ok((found, None));
        };
        for entry in view.entries(&viewing::progress(rope, start), None) {
            found.push((rope, ViewerId(start.0.clone() + &String::from_utf8_lossy(&entry?.0))));
        }
        after = Some(rope);
    }
    Ok((found, after))
}
