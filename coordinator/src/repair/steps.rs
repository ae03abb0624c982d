//! Carries out the planner's steps. A replica is named before it is made, and dropped before it is removed.

use ropewalk_api::internal::CopyStrands;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_placement::repair::arrangement::Change;
use ropewalk_placement::repair::{Condition, Step, Task};
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, StrandId, TRACKS_MAX};

use super::Repair;
use super::{DISK_PATIENCE, report_damage, slots};
use crate::catalog::records::Bundle;
use crate::catalog::{Command, Rejection};

/// Says whether the step's disk is fit to be tried again at once.
pub async fn carry_out(repair: &Repair, job: &Task) -> bool {
    let (step, disk) = match job.change {
        Change::Replica(Step::Copy(disk)) => ("copy", Some(disk)),
        Change::Replica(Step::Drop(disk)) => ("drop", Some(disk)),
        Change::MakeSlot(_, disk) => ("make_slot", Some(disk)),
        Change::DropSlot(_, disk) => ("drop_slot", Some(disk)),
        Change::DropStripes => ("drop_stripes", None),
    };
    let (bundle, disk) = (job.bundle, disk.map(tracing::field::display));
    let (outcome, fit) = match attempt(repair, job).await {
        Ok(()) => {
            tracing::info!(step, %bundle, disk, "changed a replica");
            ("done", true)
        }
        Err(problem) if problem == Rejection::Outdated.into() => ("outdated", true),
        Err(problem) => {
            tracing::warn!(step, %bundle, disk, %problem, "could not change a replica");
            // So that a step that fails at once is not tried again at once.
            tokio::time::sleep(super::TICK).await;
            ("failed", false)
        }
    };
    repair.metrics.steps.with_label_values(&[step, outcome]).inc();
    fit
}

async fn attempt(repair: &Repair, job: &Task) -> Result<(), Problem> {
    let id = job.bundle;
    let found = repair.catalog.read(move |view| view.bundle_with_strands(id)).await?;
    let (bundle, strands) =
        found.filter(|(bundle, _)| bundle.layout == job.layout).ok_or(Rejection::Outdated)?;
    match job.change {
        Change::Replica(Step::Copy(disk)) => copy(repair, bundle, strands, disk).await,
        Change::Replica(Step::Drop(disk)) => drop_replica(repair, bundle, strands, disk).await,
        Change::MakeSlot(slot, disk) => slots::make(repair, bundle, slot, disk).await,
        Change::DropSlot(slot, disk) => slots::drop_one(repair, bundle, slot, disk).await,
        Change::DropStripes => {
            check_survivors(repair, (&bundle, &strands), None, true).await?;
            slots::drop_all(repair, bundle).await
        }
    }
}

async fn copy(
    repair: &Repair,
    bundle: Bundle,
    strands: Vec<StrandInfo>,
    disk: DiskId,
) -> Result<(), Problem> {
    let set = |revision, condition| Command::SetReplica {
        bundle: bundle.id,
        revision,
        disk,
        condition: Some(condition),
    };
    let mut revision = bundle.revision;
    if !bundle.layout.whole.replicas.contains_key(&disk) {
        repair.catalog.write(set(revision, Condition::Copying), None).await?;
        revision += 1;
    }
    let cluster = repair.nodes.view();
    let sources = |condition| cluster.sources(disk, bundle.layout.whole.readable(&cluster.map, condition));
    let request = CopyStrands {
        disk,
        strands,
        from: [sources(Condition::Whole), sources(Condition::Damaged)].concat(),
    };
    let copied = match &bundle.layout.stripes {
        None => {
            repair.nodes.on_disk(disk, DISK_PATIENCE, async |node| node.copy_strands(request).await).await
        }
        // The stripes are dropped on the strength of it, unless it is only for the title's demand.
        Some(stripes) => {
            slots::make_files(repair, &bundle, (disk, bundle.strands.clone()), !cluster.goal().keeps(stripes))
                .await
        }
    };
    if bundle.layout.whole.replicas.get(&disk) == Some(&Condition::Damaged) {
        // A report from before the copy would name the old damage again.
        repair.nodes.survey().await?;
    }
    let outcome = match copied {
        Ok(()) => repair.catalog.write(set(revision, Condition::Whole), None).await,
        failed => failed,
    };
    if outcome.is_err() {
        // If the rope was deleted meanwhile, the copy may have landed after its removal.
        repair.catalog.write(Command::Disown { disk, strands: bundle.strands.clone() }, None).await?;
    }
    outcome
}

async fn drop_replica(
    repair: &Repair,
    bundle: Bundle,
    strands: Vec<StrandInfo>,
    disk: DiskId,
) -> Result<(), Problem> {
    let costs_a_replica = bundle.layout.whole.replicas.get(&disk) != Some(&Condition::Copying);
    let cluster = repair.nodes.view();
    if bundle
        .layout
        .stripes
        .as_ref()
        .is_some_and(|it| it.is_complete && (it.is_safe(&cluster.map) || !costs_a_replica))
    {
        if costs_a_replica {
            slots::check_all(repair, &bundle).await?;
        }
    } else {
        check_survivors(repair, (&bundle, &strands), Some(disk), costs_a_replica).await?;
    }
    let (bundle, revision) = (bundle.id, bundle.revision);
    repair.catalog.write(Command::SetReplica { bundle, revision, disk, condition: None }, None).await?;
    repair.wake();
    Ok(())
}

/// The catalog's word is not enough to give anything up on. The files of the replicas but that on `gone` must
/// be there, and if it `is_loss`, one that would be the only one must read right.
async fn check_survivors(
    repair: &Repair,
    (bundle, strands): (&Bundle, &[StrandInfo]),
    gone: Option<DiskId>,
    is_loss: bool,
) -> Result<(), Problem> {
    let mut survivors = bundle.layout.whole.readable(&repair.nodes.view().map, Condition::Whole);
    survivors.retain(|&other| Some(other) != gone);
    if survivors.is_empty() {
        return Err(Rejection::LastReplica.into());
    }
    for &survivor in &survivors {
        let bad = lacking(repair, survivor, (bundle, strands), is_loss && survivors.len() == 1).await?;
        if !bad.is_empty() {
            report_damage(repair, survivor, bad).await?;
            return Err(ProblemKind::Conflict.because(format!("the replica on disk {survivor} is not whole")));
        }
    }
    Ok(())
}

/// The strands of a bundle that `disk` has no file of or, if `is_thorough`, none that reads right.
pub async fn lacking(
    repair: &Repair,
    disk: DiskId,
    (bundle, strands): (&Bundle, &[StrandInfo]),
    is_thorough: bool,
) -> Result<Vec<StrandId>, Problem> {
    let check = repair.nodes.on_disk(disk, DISK_PATIENCE, async |node| {
        if is_thorough {
            return node.verify_strands(disk, strands.to_vec()).await;
        }
        let listed = node.list_strands(disk, before(&bundle.strands), TRACKS_MAX).await?;
        Ok(bundle.strands.iter().copied().filter(|strand| !listed.contains(strand)).collect())
    });
    check.await
}

/// The id just before those of a bundle's strands, which follow one another.
fn before(strands: &[StrandId]) -> Option<StrandId> {
    Some(u128::from_be_bytes(strands.iter().min()?.to_bytes()).checked_sub(1)?.to_be_bytes().into())
}
