//! Has a node remove what the catalog lists as garbage.
//!
//! A late call to remove a strand must never meet a new copy of it. So calls are made under a claim
//! in the catalog, and garbage whose claim changed hands stays on record until no such call can arrive.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use jiff::Timestamp;
use ropewalk_api::{Problem, ProblemKind, random_id};
use ropewalk_rope::DiskId;
use tokio::time::timeout;

use super::DISK_PATIENCE;
use super::Repair;
use crate::catalog::records::Removal;
use crate::catalog::{Command, Garbage};

const INTERVAL: Duration = Duration::from_secs(1);
const BACKOFF_MAX: Duration = Duration::from_secs(30);
/// How long after it last saw its claim in the catalog a collector may still call under it.
const LEASE: Duration = Duration::from_secs(60);
const BATCH_MAX: usize = 256;

pub async fn keep_clean(repair: Arc<Repair>, disk: DiskId) {
    let (mut alarm, mut pause) = (repair.alarm.subscribe(), INTERVAL);
    let mut sweeper = Sweeper { repair: &repair, disk, claim: new_claim() };
    loop {
        // A disk that can't be written keeps its garbage until it can.
        let is_writable = repair.nodes.view().write_fault(disk).is_none();
        match if is_writable { sweeper.sweep().await } else { Ok(()) } {
            Ok(()) => pause = INTERVAL,
            Err(problem) => {
                tracing::warn!(%disk, %problem, "could not remove garbage; trying again");
                repair.metrics.collection_failures.inc();
                pause = (2 * pause).min(BACKOFF_MAX);
            }
        }
        let _ = timeout(pause, alarm.changed()).await;
    }
}

fn new_claim() -> u64 {
    u128::from_be_bytes(random_id()) as u64
}

struct Sweeper<'a> {
    repair: &'a Repair,
    disk: DiskId,
    claim: u64,
}

impl Sweeper<'_> {
    /// Offers the node all of the disk's garbage once. What can't be removed does not shield the rest.
    async fn sweep(&mut self) -> Result<(), Problem> {
        let (disk, catalog) = (self.disk, &self.repair.catalog);
        let (mut after, mut outcome) = (None, Ok(()));
        loop {
            let mut batch = catalog.read_local(move |view| view.garbage(disk, after, BATCH_MAX)).await?;
            let Some(last) = batch.last() else { return outcome };
            after = Some(last.item);
            batch.retain(|removal| removal.rests_until.is_none_or(|until| until <= Timestamp::now()));

            let (claim, mut garbage) = (self.claim, Vec::new());
            match self.remove_strands(&batch).await {
                Ok(removed) => garbage = removed,
                Err(problem) => outcome = Err(problem),
            }
            for removal in batch {
                let Garbage::Upload(upload) = removal.item else { continue };
                let discard = self
                    .repair
                    .nodes
                    .on_disk(disk, DISK_PATIENCE, async |node| node.discard_upload(disk, upload).await);
                match discard.await {
                    Ok(()) => garbage.push(removal.item),
                    Err(problem) => outcome = Err(problem),
                }
            }
            if !garbage.is_empty() {
                catalog
                    .write(Command::Collected { disk, garbage, claim, at: Timestamp::now() }, None)
                    .await?;
            }
        }
    }

    /// The strands of `batch` that are now gone. Those that a session holds stay.
    async fn remove_strands(&mut self, batch: &[Removal]) -> Result<Vec<Garbage>, Problem> {
        let (disk, claim, catalog) = (self.disk, self.claim, &self.repair.catalog);
        let strands = || batch.iter().filter(|removal| matches!(removal.item, Garbage::Strand(_)));
        let garbage: Vec<_> =
            strands().filter(|removal| removal.claim != Some(claim)).map(|removal| removal.item).collect();
        if !garbage.is_empty() {
            catalog.write(Command::ClaimGarbage { disk, garbage, claim }, None).await?;
        }
        let items: Vec<_> = strands().map(|removal| removal.item).collect();
        if items.is_empty() {
            return Ok(items);
        }
        // The wall clock, which goes on while a machine is suspended.
        let read_at = SystemTime::now();
        let claimed = catalog.read(move |view| {
            let mut claimed = Vec::new();
            for item in items {
                if let (Garbage::Strand(strand), Some(removal)) = (item, view.removal(disk, item)?) {
                    claimed.extend((removal.claim == Some(claim)).then_some(strand));
                }
            }
            Ok(claimed)
        });
        let claimed = claimed.await?;
        if read_at.elapsed().is_ok_and(|age| age > LEASE) {
            return Err(ProblemKind::Unavailable.because("this member was held up for too long"));
        }
        let removed = self
            .repair
            .nodes
            .on_disk(disk, DISK_PATIENCE, async |node| node.remove_strands(disk, claimed).await);
        let removed = removed.await.inspect_err(|_| self.claim = new_claim())?;
        self.repair.metrics.collected.inc_by(removed.len() as u64);
        Ok(removed.into_iter().map(Garbage::Strand).collect())
    }
}
