//! Keeps recent backups of the catalog on two of the node's devices. To the node they are only bytes.

use std::cmp::Reverse;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use async_trait::async_trait;
use prometheus::{Gauge, IntCounter, Registry};
use ropewalk_api::internal::ByteStream;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::ClusterId;
use tokio::time::sleep;

use crate::store::Disk;
use crate::store::backups::{BackupError, BackupName};
use crate::store::disks::Disks;

const COPIES: usize = 2;
const RETRY_DELAY: Duration = Duration::from_millis(250);
const RETRY_DELAY_MAX: Duration = Duration::from_secs(30);

/// How often a node stores a backup of the catalog, and how many it keeps.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct BackupSchedule {
    /// The cluster whose catalog it is.
    pub cluster: ClusterId,
    /// The time from one to the next.
    pub interval: Duration,
    /// How many stay on a disk.
    pub kept: usize,
}

impl BackupSchedule {
    /// One that keeps at least one backup.
    pub fn new(cluster: ClusterId, interval: Duration, kept: usize) -> Self {
        Self { cluster, interval, kept: kept.max(1) }
    }
}

/// Where backups come from, and who is told how they went.
#[async_trait]
pub trait BackupSource: Send + Sync {
    /// A backup of the catalog as it is now. The stream ends without an error only if it is whole.
    async fn take(&self) -> Result<ByteStream, Problem>;

    /// Is given a sentence if the last attempt needs attention.
    fn report(&self, failure: Option<String>);
}

pub(crate) struct Backups {
    disks: Arc<Disks>,
    schedule: BackupSchedule,
    source: Box<dyn BackupSource>,
    succeeded: Gauge,
    failures: IntCounter,
}

/// Why there is no new backup.
enum Failure {
    /// This passes with an election, and shows elsewhere if it doesn't.
    Source(String),
    Disks(String),
}

impl Backups {
    pub fn new(
        disks: Arc<Disks>,
        schedule: BackupSchedule,
        source: Box<dyn BackupSource>,
        registry: &Registry,
    ) -> prometheus::Result<Self> {
        let interval = Gauge::new("ropewalk_catalog_backup_interval_seconds", "The time between backups.")?;
        interval.set(schedule.interval.as_secs_f64());
        let succeeded = Gauge::new(
            "ropewalk_catalog_backup_timestamp_seconds",
            "When the newest backup of the catalog on this node's disks was taken; 0 if there is none.",
        )?;
        let failures =
            IntCounter::new("ropewalk_catalog_backup_failures_total", "Attempts that stored no backup.")?;
        registry.register(Box::new(interval))?;
        registry.register(Box::new(succeeded.clone()))?;
        registry.register(Box::new(failures.clone()))?;
        Ok(Self { disks, schedule, source, succeeded, failures })
    }

    /// The schedule follows from the files, so restarts neither put a backup off nor bring it forward.
    pub async fn run(self) {
        let (mut delay, mut failing_since) = (RETRY_DELAY, None::<Instant>);
        loop {
            let disks = self.survey().await;
            let newest = disks.iter().filter_map(|disk| disk.1).max();
            self.succeeded.set(newest.unwrap_or_default().as_secs_f64());
            let left = newest.map(|at| (at + self.schedule.interval).saturating_sub(now()));
            if let Some(left) = left.filter(|left| !left.is_zero()) {
                self.source.report(None);
                sleep(left).await;
                continue;
            }
            let (cause, is_urgent) = match self.store(disks.into_iter().map(|disk| disk.0)).await {
                Ok(at) => {
                    (delay, failing_since) = (RETRY_DELAY, None);
                    self.succeeded.set(at.as_secs_f64());
                    self.source.report(None);
                    sleep(self.schedule.interval).await;
                    continue;
                }
                Err(Failure::Disks(cause)) => (cause, true),
                Err(Failure::Source(cause)) => {
                    (cause, failing_since.is_some_and(|since| since.elapsed() > self.schedule.interval))
                }
            };
            self.failures.inc();
            if failing_since.is_none() {
                tracing::warn!(cause, "could not back up the catalog; trying again");
                failing_since = Some(Instant::now());
            }
            self.source.report(is_urgent.then(|| format!("the catalog is not being backed up: {cause}")));
            sleep(delay).await;
            delay = (2 * delay).min(RETRY_DELAY_MAX);
        }
    }

    /// The working disks, each with the time of its newest backup. Those that have the newest come first,
    /// so that backups stay on the same disks and replace the old ones there.
    async fn survey(&self) -> Vec<(Arc<Disk>, Option<Duration>)> {
        let mut disks = Vec::new();
        for disk in self.disks.reports().into_iter().filter_map(|report| self.disks.get(report.id).ok()) {
            let names = disk.while_usable(async { Ok(disk.backups().await) }).await;
            let own = names.into_iter().flatten().flatten().filter(|it| it.cluster == self.schedule.cluster);
            let newest = own.map(|name| Duration::from_millis(name.taken_ms)).filter(|&at| at <= now()).max();
            disks.push((disk, newest));
        }
        disks.sort_by_key(|disk| Reverse(disk.1));
        disks
    }

    /// Says when the last of the copies was taken.
    async fn store(&self, disks: impl Iterator<Item = Arc<Disk>>) -> Result<Duration, Failure> {
        let (mut devices, mut outcome) = (Vec::new(), Err(Failure::Disks("no disk is working".into())));
        for disk in disks {
            if devices.len() == COPIES || devices.contains(&disk.device.name) {
                continue;
            }
            match self.store_on(&disk).await {
                Ok(at) => {
                    devices.push(disk.device.name.clone());
                    outcome = Ok(at);
                }
                Err(failure @ Failure::Source(_)) => return outcome.or(Err(failure)),
                Err(Failure::Disks(cause)) if outcome.is_ok() => {
                    tracing::warn!(cause, "a disk took no second copy of the catalog's backup");
                }
                Err(failure) => outcome = Err(failure),
            }
        }
        outcome
    }

    async fn store_on(&self, disk: &Arc<Disk>) -> Result<Duration, Failure> {
        disk.check_writable().map_err(|problem| Failure::Disks(problem.detail))?;
        let at = now();
        let name = BackupName { taken_ms: at.as_millis() as u64, cluster: self.schedule.cluster };
        let content = self.source.take().await.map_err(|problem| Failure::Source(problem.detail))?;
        let storing = async {
            match disk.store_backup(name, content, self.schedule.kept).await {
                Ok(()) => Ok(Ok(at)),
                Err(BackupError::Source(error)) => Ok(Err(Failure::Source(error.to_string()))),
                Err(BackupError::Disk(error)) => Err(ProblemKind::Unavailable
                    .because(format!("disk {}: {error}", disk.directory.path.display()))),
            }
        };
        disk.while_usable(storing).await.map_err(|problem| Failure::Disks(problem.detail))?
    }
}

/// Since 1970.
fn now() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}
