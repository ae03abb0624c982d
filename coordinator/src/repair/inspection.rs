//! Compares a disk with the catalog: its list of files whenever it comes into service, and every
//! byte in a scrub.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use ropewalk_api::Problem;
use ropewalk_api::internal::LISTED_STRANDS_MAX;
use ropewalk_placement::repair::Condition;
use ropewalk_rope::{DiskId, StrandId, TRACKS_MAX, UploadId};
use tokio::time::sleep;

use super::Repair;
use super::{DISK_PATIENCE, TICK, report_damage};
use crate::catalog::records::Scrub;
use crate::catalog::stripes::Change;
use crate::catalog::{Command, Garbage};

const PAGE_ITEMS: usize = 256;
const RETRY: Duration = Duration::from_secs(5);
/// A change of leader costs a scrub no more than this much of its work.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(10);

/// Runs for as long as the disk stays in service.
pub async fn keep_sound(repair: Arc<Repair>, disk: DiskId) {
    let mut reconciled = false;
    loop {
        let round = async {
            if !reconciled {
                reconcile(&repair, disk).await?;
                reconciled = true;
            }
            scrub_if_due(&repair, disk).await
        };
        if let Err(problem) = round.await {
            tracing::warn!(%disk, %problem, "could not inspect a disk; trying again");
            sleep(RETRY).await;
        }
        sleep(TICK).await;
    }
}

async fn list(repair: &Repair, disk: DiskId) -> Result<HashSet<StrandId>, Problem> {
    let (mut files, mut after) = (HashSet::new(), None);
    loop {
        let page = repair.nodes.on_disk(disk, DISK_PATIENCE, async |node| {
            node.list_strands(disk, after, LISTED_STRANDS_MAX).await
        });
        let page = page.await?;
        after = page.get(LISTED_STRANDS_MAX - 1).copied();
        files.extend(page);
        if after.is_none() {
            return Ok(files);
        }
    }
}

/// Finds the replicas whose files are missing, and the files that belong to no replica.
async fn reconcile(repair: &Repair, disk: DiskId) -> Result<(), Problem> {
    let (mut files, mut after) = (list(repair, disk).await?, None);
    loop {
        let bundles = repair.catalog.read(move |view| view.bundles_on(disk, after, PAGE_ITEMS)).await?;
        let Some(last) = bundles.last() else { break };
        after = Some(last.id);
        for bundle in bundles {
            let own = bundle.files_on(disk);
            let found = own.iter().filter(|file| files.remove(file)).count();
            // It may have been written since the listing, so the node is asked about it.
            if found < own.len() {
                verify(repair, disk, bundle.id).await?;
            }
        }
    }
    let mut unknown = Vec::new();
    for strays in Vec::from_iter(files).chunks(PAGE_ITEMS) {
        unknown.extend(sort_out(repair, disk, strays.to_vec()).await?);
    }
    if !unknown.is_empty() {
        // Garbage may have been collected since the listing.
        let files = list(repair, disk).await?;
        unknown.retain(|strand| files.contains(strand));
    }
    if let Some(first) = unknown.first() {
        tracing::warn!(%disk, %first, count = unknown.len(), "leaving strand files that the catalog does not know");
    }
    let files = unknown.len() as u64;
    if repair.nodes.view().roster.disks.get(&disk).is_some_and(|(record, _)| record.unknown_files != files) {
        repair.catalog.write(Command::ReportUnknown { disk, files }, None).await?;
    }
    Ok(())
}

/// Settles those of `strays` that are of some bundle, and gives those that nothing explains.
async fn sort_out(repair: &Repair, disk: DiskId, strays: Vec<StrandId>) -> Result<Vec<StrandId>, Problem> {
    let sorted = repair.catalog.read(move |view| {
        let uploads =
            view.intents()?.into_iter().map(|intent| intent.upload).chain(view.abandoned_uploads(disk)?);
        let uploads = uploads.chain(view.seals_ahead()?);
        let uploading: HashSet<_> =
            uploads.flat_map(|upload| (0..TRACKS_MAX).map(move |n| upload.strand(n))).collect();
        let (mut known, mut unknown) = (BTreeSet::new(), Vec::new());
        for strand in strays {
            if uploading.contains(&strand) || view.removal(disk, Garbage::Strand(strand))?.is_some() {
                continue;
            }
            match view.bundle_of(strand)? {
                Some(bundle) => drop(known.insert(bundle.id)),
                None => unknown.push(strand),
            }
        }
        Ok((known, unknown))
    });
    let (known, unknown) = sorted.await?;
    // Shards first, since a copy of a small strand may belong to their slot.
    let unknown = super::strays::adopt_shards(repair, disk, unknown).await?;
    for bundle in known {
        super::strays::settle(repair, disk, bundle).await?;
    }
    Ok(unknown)
}

async fn scrub_if_due(repair: &Repair, disk: DiskId) -> Result<(), Problem> {
    let roster = repair.nodes.view().roster.clone();
    let Some((record, _)) = roster.disks.get(&disk) else { return Ok(()) };
    let (now, interval_s) = (Timestamp::now(), roster.settings.scrub_interval_s);
    let age_s = now.duration_since(record.scrubbed_at.unwrap_or(record.added_at)).as_secs_f64();
    match record.scrub {
        Some(progress) => scrub(repair, disk, progress).await?,
        None if interval_s > 0 && age_s >= interval_s as f64 => {
            repair.catalog.write(Command::StartScrub { disk, at: now }, None).await?;
        }
        None => return Ok(()),
    }
    repair.nodes.reload().await.map(drop)
}

async fn scrub(repair: &Repair, disk: DiskId, mut scrub: Scrub) -> Result<(), Problem> {
    if scrub.after.is_none() {
        reconcile(repair, disk).await?;
    }
    let (began, mut finished_at) = (Instant::now(), None);
    loop {
        let next = repair.catalog.read_local(move |view| view.bundles_on(disk, scrub.after, 1)).await?;
        let Some(bundle) = next.first() else {
            tracing::info!(%disk, "finished a scrub");
            finished_at = Some(Timestamp::now());
            break;
        };
        verify(repair, disk, bundle.id).await?;
        scrub.after = Some(bundle.id);
        repair.metrics.scrubbed.inc_by(bundle.files_on(disk).len() as u64);
        if began.elapsed() >= PROGRESS_INTERVAL {
            break;
        }
    }
    repair.catalog.write(Command::AdvanceScrub { disk, scrub, finished_at }, None).await
}

/// Reads a bundle's replica or slot, or both, and records what was found if that is news.
async fn verify(repair: &Repair, disk: DiskId, id: UploadId) -> Result<(), Problem> {
    let found = repair.catalog.read_local(move |view| {
        let Some(bundle) = view.bundle(id)? else { return Ok(None) };
        let made = bundle.files_on(disk).into_iter().filter(|&file| bundle.disks_of(file).contains(&disk));
        Ok(Some((view.infos(made)?, bundle)))
    });
    let Some((files, bundle)) = found.await?.filter(|found| !found.0.is_empty()) else { return Ok(()) };
    let bad = repair
        .nodes
        .on_disk(disk, DISK_PATIENCE, async |node| node.verify_strands(disk, files).await)
        .await?;
    let (revision, condition) = (bundle.revision, Some(Condition::Whole));
    let replica = (bundle.layout.whole.replicas.get(&disk) == Some(&Condition::Damaged))
        .then_some(Command::SetReplica { bundle: id, revision, disk, condition });
    let slot = bundle.slots_on(disk).find(|slot| slot.1 == Condition::Damaged);
    let slot = slot.map(|(slot, _)| Change::SetSlot { slot, disk, condition }.of(&bundle));
    if let Some(command) = slot.or(replica).filter(|_| bad.is_empty()) {
        // An operator has put the files back, or the fault has passed. If repair was quicker, so much the better.
        let _ = repair.catalog.write(command, None).await;
    }
    report_damage(repair, disk, bad).await
}
