//! Carries out the planner's steps for stripes. As with a replica, a slot is named before it is made, and
//! dropped before its files are removed.

use ropewalk_api::internal::stripes::{MakeStrands, Sources};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_placement::repair::Condition;
use ropewalk_rope::{DiskId, StrandId};

use super::{DISK_PATIENCE, Repair, report_damage};
use crate::catalog::records::Bundle;
use crate::catalog::stripes::Change;
use crate::catalog::{Command, Rejection};

/// The working disks that have the strands and shards of `bundle`, for a reader at `near`.
pub async fn sources(repair: &Repair, bundle: &Bundle, near: DiskId) -> Result<Sources, Problem> {
    let (ids, revision, id) = (bundle.strands.clone(), bundle.revision, bundle.id);
    let located = repair.catalog.read_local(move |view| match view.bundle(id)? {
        Some(now) if now.revision == revision => view.locate(ids).map(Some),
        _ => Ok(None),
    });
    let (mut strands, holders, _) = located.await?.ok_or(Rejection::Outdated)?;
    let cluster = repair.nodes.view();
    for strand in &mut strands {
        let is_damaged = |disk| bundle.layout.conditions().any(|it| it == (disk, Condition::Damaged));
        strand.disks.retain(|&disk| cluster.is_readable(disk));
        // The disk that is written to has enough to do, and each slot has its own order, so that all share the reads.
        strand.disks.sort_by_key(|&disk| {
            let chance = disk.to_bytes()[0] ^ near.to_bytes()[0];
            (is_damaged(disk), disk == near, cluster.node_of(disk) != cluster.node_of(near), chance)
        });
    }
    Ok(Sources { strands, holders })
}

/// Has `disk` make `files` of `bundle`, from its replicas or its shards.
pub async fn make_files(
    repair: &Repair,
    bundle: &Bundle,
    (disk, files): (DiskId, Vec<StrandId>),
    reads_back: bool,
) -> Result<(), Problem> {
    let id = bundle.id;
    let found = repair.catalog.read(move |view| {
        let bundle = view.bundle(id)?.filter(|now| files.iter().all(|file| now.files().contains(file)));
        bundle.map(|bundle| Ok((bundle, view.infos(files)?))).transpose()
    });
    let (bundle, strands) = found.await?.ok_or(Rejection::Outdated)?;
    let request = MakeStrands { disk, strands, from: sources(repair, &bundle, disk).await?, reads_back };
    repair.nodes.on_disk(disk, DISK_PATIENCE, async |node| node.make_strands(request).await).await
}

pub async fn make(repair: &Repair, mut bundle: Bundle, slot: usize, disk: DiskId) -> Result<(), Problem> {
    let stripes = bundle.layout.stripes.as_ref().ok_or(Rejection::Outdated)?;
    let earlier = stripes.slots[slot].get(&disk).copied();
    // Unless it only takes the place of one that is lost, a replica or a slot is dropped for it.
    let is_moving = stripes.slots[slot]
        .iter()
        .any(|(&it, &own)| own == Condition::Whole && repair.nodes.view().is_readable(it));
    let (reads_back, files) = (!stripes.is_complete || is_moving, bundle.files_of(slot));
    let set =
        |bundle: &Bundle, condition| Change::SetSlot { slot, disk, condition: Some(condition) }.of(bundle);
    if earlier.is_none() {
        repair.catalog.write(set(&bundle, Condition::Copying), None).await?;
        bundle.revision += 1;
    }
    let made = make_files(repair, &bundle, (disk, files.clone()), reads_back).await;
    if earlier == Some(Condition::Damaged) {
        // A report from before would name the old damage again.
        repair.nodes.survey().await?;
    }
    let outcome = match made {
        Ok(()) => repair.catalog.write(set(&bundle, Condition::Whole), None).await,
        failed => failed,
    };
    if outcome.is_err() {
        // If the title was deleted meanwhile, the files may have landed after their removal.
        repair.catalog.write(Command::Disown { disk, strands: files }, None).await?;
    }
    outcome
}

pub async fn drop_one(repair: &Repair, bundle: Bundle, slot: usize, disk: DiskId) -> Result<(), Problem> {
    check(repair, &bundle, |number, other| number == slot && other != disk).await?;
    repair.catalog.write(Change::SetSlot { slot, disk, condition: None }.of(&bundle), None).await?;
    repair.wake();
    Ok(())
}

pub async fn drop_all(repair: &Repair, bundle: Bundle) -> Result<(), Problem> {
    repair.catalog.write(Change::End.of(&bundle), None).await?;
    repair.wake();
    Ok(())
}

pub async fn check_all(repair: &Repair, bundle: &Bundle) -> Result<(), Problem> {
    check(repair, bundle, |_, _| true).await
}

/// Fails unless the slots that are whole on working disks, and `are_meant`, really have their files.
async fn check(
    repair: &Repair,
    bundle: &Bundle,
    are_meant: impl Fn(usize, DiskId) -> bool,
) -> Result<(), Problem> {
    let cluster = repair.nodes.view();
    let slots = bundle.layout.stripes.iter().flat_map(|stripes| stripes.layouts().enumerate());
    let places = slots.flat_map(|(slot, it)| {
        it.readable(&cluster.map, Condition::Whole).into_iter().map(move |disk| (slot, disk))
    });
    for (slot, disk) in places.filter(|it| are_meant(it.0, it.1)).collect::<Vec<_>>() {
        let bad = lacking(repair, disk, bundle.files_of(slot)).await?;
        if !bad.is_empty() {
            report_damage(repair, disk, bad).await?;
            return Err(ProblemKind::Conflict.because(format!("the shards on disk {disk} are not whole")));
        }
    }
    Ok(())
}

/// Those of `files` that `disk` does not have, or whose index it can't read.
pub async fn lacking(
    repair: &Repair,
    disk: DiskId,
    mut files: Vec<StrandId>,
) -> Result<Vec<StrandId>, Problem> {
    let asked = files.clone();
    let found = repair
        .nodes
        .on_disk(disk, DISK_PATIENCE, async |node| node.describe_strands(disk, asked).await)
        .await?;
    files.retain(|&file| found.iter().all(|info| info.id != file));
    Ok(files)
}
