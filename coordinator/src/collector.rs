//! Has nodes remove what the catalog lists as garbage, and lists the uploads that came to nothing.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use ropewalk_api::internal::{DiskReport, NodeApi};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::DiskId;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::catalog::{Catalog, Command, Garbage};
use crate::uploads::Uploads;

/// How soon to look again while something is left.
const RETRY: Duration = Duration::from_secs(1);
/// How soon to look again unasked: a command can land after its proposer has gone.
const IDLE: Duration = Duration::from_secs(30);
const NODE_PATIENCE: Duration = Duration::from_secs(60);
const BATCH_MAX: usize = 256;

/// The running collector. Dropping it stops it.
pub struct Collector {
    work: Arc<Work>,
    task: AbortOnDropHandle<()>,
}

struct Work {
    catalog: Catalog,
    node: Arc<dyn NodeApi>,
    uploads: Arc<Uploads>,
    /// Changes when there may be new garbage.
    alarm: watch::Sender<()>,
    /// The disks that hold nothing of earlier runs' uploads.
    recovered: Mutex<HashSet<DiskId>>,
    progress: Notify,
}

impl Collector {
    pub fn start(catalog: Catalog, node: Arc<dyn NodeApi>, uploads: Arc<Uploads>) -> Self {
        let (alarm, recovered, progress) = (watch::Sender::new(()), Mutex::default(), Notify::new());
        let work = Arc::new(Work { catalog, node, uploads, alarm, recovered, progress });
        Self { task: AbortOnDropHandle::new(tokio::spawn(work.clone().oversee())), work }
    }

    /// Has every disk's garbage looked at now.
    pub fn wake(&self) {
        self.work.alarm.send_replace(());
    }

    /// Whether every one of `disks` that works is rid of earlier runs' uploads.
    pub fn has_recovered(&self, disks: &[DiskReport]) -> bool {
        let recovered = self.work.recovered.lock();
        disks.iter().all(|disk| disk.fault.is_some() || recovered.contains(&disk.id))
    }

    pub async fn recovered(&self) {
        loop {
            let progress = self.work.progress.notified();
            if self.work.node.report().await.is_ok_and(|report| self.has_recovered(&report.disks)) {
                return;
            }
            // A disk that turns faulty ends the wait too, and gives no notice.
            let _ = timeout(RETRY, progress).await;
        }
    }

    pub fn stop(&self) {
        self.task.abort();
    }
}

impl Work {
    async fn oversee(self: Arc<Self>) {
        // A task for each disk, so that one that hangs holds up no other.
        let mut sweepers = HashMap::new();
        loop {
            let round = async {
                self.abandon_dead_uploads().await?;
                // Only now, so that a sweeper's first pass sees all that earlier runs left.
                for disk in self.node.report().await?.disks {
                    let start = || AbortOnDropHandle::new(tokio::spawn(self.clone().keep_clean(disk.id)));
                    sweepers.entry(disk.id).or_insert_with(start);
                }
                Ok::<_, Problem>(())
            };
            let pause = round.await.map_or_else(
                |problem| {
                    tracing::warn!(%problem, "could not look for unfinished uploads");
                    RETRY
                },
                |()| IDLE,
            );
            let _ = timeout(pause, self.uploads.failure()).await;
        }
    }

    async fn abandon_dead_uploads(&self) -> Result<(), Problem> {
        // An upload is live before its intent exists, so an intent read here that is not live is over.
        // If its commit is still on its way, the log decides: whichever comes second has no effect.
        let intents = self.catalog.read(|view| view.intents()).await?;
        let own = intents.iter().filter(|intent| intent.member == self.catalog.member());
        let dead: Vec<_> = own.map(|intent| intent.upload).filter(|&id| !self.uploads.is_live(id)).collect();
        for uploads in dead.chunks(BATCH_MAX) {
            self.catalog.write(Command::AbandonUploads { uploads: uploads.to_vec() }).await?;
            self.alarm.send_replace(());
        }
        Ok(())
    }

    async fn keep_clean(self: Arc<Self>, disk: DiskId) {
        let (mut alarm, mut backoff) = (self.alarm.subscribe(), RETRY);
        loop {
            let pause = match self.sweep(disk).await {
                Ok(clean) => {
                    backoff = RETRY;
                    if clean { IDLE } else { RETRY }
                }
                Err(problem) => {
                    tracing::warn!(%disk, %problem, "could not remove garbage; trying again");
                    let next = (backoff * 2).min(IDLE);
                    std::mem::replace(&mut backoff, next)
                }
            };
            tokio::select! {
                _ = alarm.changed() => {}
                () = sleep(pause) => {}
            }
        }
    }

    /// Offers the node all of a disk's garbage once, and says whether none is left.
    async fn sweep(&self, disk: DiskId) -> Result<bool, Problem> {
        let disks = self.node.report().await?.disks;
        if !disks.iter().any(|other| other.id == disk && other.fault.is_none()) {
            return Ok(false);
        }
        let (mut after, mut clean, mut uploads_left, mut failure) = (None, true, false, None);
        loop {
            let batch = self.catalog.read(move |view| view.garbage(disk, after, BATCH_MAX)).await?;
            let Some(&last) = batch.last() else { break };
            after = Some(last);
            let garbage = self.remove(disk, &batch, &mut failure).await;
            clean &= garbage.len() == batch.len();
            uploads_left |=
                batch.iter().any(|item| matches!(item, Garbage::Upload(_)) && !garbage.contains(item));
            if !garbage.is_empty() {
                self.catalog.write(Command::Collected { disk, garbage }).await?;
            }
        }
        if !uploads_left && self.recovered.lock().insert(disk) {
            self.progress.notify_waiters();
        }
        failure.map_or(Ok(clean), Err)
    }

    /// What of `batch` is now gone. One item that can't be removed does not shield the rest.
    async fn remove(&self, disk: DiskId, batch: &[Garbage], failure: &mut Option<Problem>) -> Vec<Garbage> {
        let (mut strands, mut gone) = (Vec::new(), Vec::new());
        for &item in batch {
            match item {
                Garbage::Strand(strand) => strands.push(strand),
                Garbage::Upload(upload) => match patiently(self.node.discard_upload(disk, upload)).await {
                    Ok(()) => gone.push(item),
                    Err(problem) => *failure = Some(problem),
                },
            }
        }
        if !strands.is_empty() {
            match patiently(self.node.remove_strands(disk, strands)).await {
                Ok(removed) => gone.extend(removed.into_iter().map(Garbage::Strand)),
                Err(problem) => *failure = Some(problem),
            }
        }
        gone
    }
}

async fn patiently<T>(call: impl Future<Output = Result<T, Problem>>) -> Result<T, Problem> {
    let answer = timeout(NODE_PATIENCE, call).await;
    answer.unwrap_or_else(|_| Err(ProblemKind::Unavailable.because("the node did not answer in time")))
}
