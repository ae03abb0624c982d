//! Shards where the catalog lists none. A title may have been striped, or a slot rebuilt, after the backup
//! that the catalog was restored from.

use std::collections::BTreeSet;

use ropewalk_api::Problem;
use ropewalk_api::internal::StoredStrand;
use ropewalk_placement::repair::Condition;
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::stripe::Label;
use ropewalk_rope::{DiskId, StrandId, UploadId};

use super::WRITES_MAX;
use crate::catalog::records::Bundle;
use crate::catalog::stripes::Change;
use crate::catalog::{Command, Rejection, STRIPES};
use crate::repair::{DISK_PATIENCE, Repair, slots, striping};

async fn read(repair: &Repair, id: UploadId) -> Result<Option<Bundle>, Problem> {
    repair.catalog.read(move |view| view.bundle(id)).await
}

/// Has the strays of a striped bundle removed, if its stripes really lack nothing, and says so. Otherwise
/// it makes a slot of them if they are one.
pub async fn settle(repair: &Repair, disk: DiskId, id: UploadId) -> Result<bool, Problem> {
    let Some(bundle) = read(repair, id).await? else { return Ok(false) };
    let Some(stripes) = &bundle.layout.stripes else { return Ok(false) };
    if stripes.is_complete
        && stripes.is_safe(&repair.nodes.view().map)
        && slots::check_all(repair, &bundle).await.is_ok()
    {
        let mut strands = Vec::from_iter(bundle.files());
        let absent = slots::lacking(repair, disk, strands.clone()).await?;
        strands.retain(|file| !absent.contains(file));
        return repair.catalog.write(Command::Disown { disk, strands }, None).await.map(|()| true);
    }
    for slot in (0..stripes.slots.len()).filter(|_| stripes.code.data() > 1) {
        if !bundle.files_of(slot).is_empty()
            && slots::lacking(repair, disk, bundle.files_of(slot)).await?.is_empty()
        {
            complete(repair, id, slot, disk).await?;
            break;
        }
    }
    Ok(false)
}

/// Makes `slot` whole on `disk`, which has its files.
async fn complete(repair: &Repair, id: UploadId, slot: usize, disk: DiskId) -> Result<(), Problem> {
    for _ in 0..WRITES_MAX {
        let Some(bundle) = read(repair, id).await?.filter(|it| it.layout.stripes.is_some()) else { break };
        let condition = match bundle.slots_on(disk).next() {
            None => Some(Condition::Copying),
            Some(named) if named == (slot, Condition::Copying) => Some(Condition::Whole),
            Some(_) => break,
        };
        match repair.catalog.write(Change::SetSlot { slot, disk, condition }.of(&bundle), None).await {
            Err(problem) if problem != Rejection::Outdated.into() => return Err(problem),
            _ => {}
        }
    }
    repair.wake();
    Ok(())
}

/// Lists the stripes that `files` of `disk` are shards of, and gives the files that are still unexplained.
pub async fn adopt(
    repair: &Repair,
    disk: DiskId,
    mut files: Vec<StrandId>,
) -> Result<Vec<StrandId>, Problem> {
    if files.is_empty() || !STRIPES.is_active(&repair.catalog).await? {
        return Ok(files);
    }
    let asked = files.clone();
    let found = repair
        .nodes
        .on_disk(disk, DISK_PATIENCE, async |node| node.describe_strands(disk, asked).await)
        .await?;
    let (mut seen, mut known) = (BTreeSet::new(), BTreeSet::new());
    for label in found.iter().filter_map(Label::known) {
        let Some(bundle) = repair.catalog.read(move |view| view.bundle_of(label.strand)).await? else {
            continue;
        };
        if seen.insert(bundle.id) {
            known.extend(adopt_bundle(repair, (disk, label), bundle.id).await?);
        }
    }
    files.retain(|file| !known.contains(file));
    Ok(files)
}

/// Looks for all slots at once, so that repair makes none that there is. Gives the bundle's files.
async fn adopt_bundle(
    repair: &Repair,
    (disk, label): (DiskId, Label),
    id: UploadId,
) -> Result<BTreeSet<StrandId>, Problem> {
    for _ in 0..WRITES_MAX {
        let Some((bundle, strands)) = repair.catalog.read(move |view| view.bundle_with_strands(id)).await?
        else {
            break;
        };
        if let Some(listed) = &bundle.layout.stripes {
            // If it was striped again since, the listed shards are gone. Each failed check marks one slot so.
            if listed.code != label.code && slots::check_all(repair, &bundle).await.is_err() {
                continue;
            }
            if listed.code == label.code || bundle.layout.is_available(&repair.nodes.view().map) {
                settle(repair, disk, id).await?;
                return Ok(bundle.files());
            }
        }
        let (mut from, mut disks) =
            (slots::sources(repair, &bundle, disk).await?, vec![None; label.code.slots()]);
        let labels = |strand: &StrandInfo| {
            (0..disks.len()).map(|slot| Label { strand: strand.id, slot, ..label }).collect::<Vec<_>>()
        };
        let ids: Vec<_> = strands.iter().flat_map(labels).map(|label| label.id()).collect();
        let cluster = repair.nodes.view();
        for other in Vec::from_iter(cluster.disks().filter(|it| it.1.is_readable()).map(|it| it.0)) {
            let ids = ids.clone();
            let asking = repair
                .nodes
                .on_disk(other, DISK_PATIENCE, async |node| node.describe_strands(other, ids).await);
            for info in asking.await? {
                if let Some(own) = Label::known(&info).filter(|_| !disks.contains(&Some(other))) {
                    disks[own.slot].get_or_insert(other);
                }
                from.strands.push(StoredStrand { info, disks: vec![other] });
            }
            from.holders.extend(cluster.holder(other));
        }
        if bundle.layout.stripes.is_some() && disks.iter().flatten().count() < label.code.data() {
            break;
        }
        let shards = striping::plan(repair, disk, &strands, (label.code, label.unit_bytes), from).await?;
        let begin = Change::Begin { code: label.code, disks: disks.clone(), shards };
        match repair.catalog.write(begin.of(&bundle), None).await {
            Err(problem) if problem == Rejection::Outdated.into() => continue,
            written => written?,
        }
        tracing::info!(bundle = %id, "found stripes that the catalog did not list");
        let Some(bundle) = read(repair, id).await? else { break };
        for (slot, disk) in
            disks.into_iter().enumerate().filter_map(|(slot, disk)| Some((slot, disk?))).collect::<Vec<_>>()
        {
            if slots::lacking(repair, disk, bundle.files_of(slot)).await?.is_empty() {
                complete(repair, id, slot, disk).await?;
            }
        }
        return Ok(bundle.files());
    }
    Ok(BTreeSet::new())
}
