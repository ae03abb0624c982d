//! Carries out the planner's steps. A replica is named before it is made, and dropped before it is removed.

use ropewalk_api::internal::CopyStrands;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_placement::repair::{Condition, Job, Step};
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, StrandId, TRACKS_MAX};

use super::Repair;
use super::{DISK_PATIENCE, report_damage};
use crate::catalog::records::Bundle;
use crate::catalog::{Command, Rejection};

/// Says whether the step's disk is fit to be tried again at once.
pub async fn carry_out(repair: &Repair, job: &Job) -> bool {
    let (bundle, disk) = (job.bundle, job.step.disk());
    let step = if matches!(job.step, Step::Copy(_)) { "copy" } else { "drop" };
    let (outcome, fit) = match attempt(repair, job).await {
        Ok(()) => {
            tracing::info!(step, %bundle, %disk, "changed a replica");
            ("done", true)
        }
        Err(problem) if problem == Rejection::Outdated.into() => ("outdated", true),
        Err(problem) => {
            tracing::warn!(step, %bundle, %disk, %problem, "could not change a replica");
            // So that a step that fails at once is not tried again at once.
            tokio::time::sleep(super::TICK).await;
            ("failed", false)
        }
    };
    repair.metrics.steps.with_label_values(&[step, outcome]).inc();
    fit
}

async fn attempt(repair: &Repair, job: &Job) -> Result<(), Problem> {
    let id = job.bundle;
    let found = repair.catalog.read(move |view| view.bundle_with_strands(id)).await?;
    let (bundle, strands) =
        found.filter(|(bundle, _)| bundle.layout == job.layout).ok_or(Rejection::Outdated)?;
    match job.step {
        Step::Copy(disk) => copy(repair, bundle, strands, disk).await,
        Step::Drop(disk) => drop_replica(repair, bundle, strands, disk).await,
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
    if !bundle.layout.replicas.contains_key(&disk) {
        repair.catalog.write(set(revision, Condition::Copying), None).await?;
        revision += 1;
    }
    let cluster = repair.nodes.view();
    let sources = |condition| cluster.sources(disk, bundle.layout.readable(&cluster.map, condition));
    let request = CopyStrands {
        disk,
        strands,
        from: [sources(Condition::Whole), sources(Condition::Damaged)].concat(),
    };
    let copied =
        repair.nodes.on_disk(disk, DISK_PATIENCE, async |node| node.copy_strands(request).await).await;
    if bundle.layout.replicas.get(&disk) == Some(&Condition::Damaged) {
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
    let mut survivors = bundle.layout.readable(&repair.nodes.view().map, Condition::Whole);
    survivors.retain(|&other| other != disk);
    if survivors.is_empty() {
        return Err(Rejection::LastReplica.into());
    }
    // The catalog's word is not enough to give up a replica on. The files must be there, and a
    // replica that would be the only one must read right.
    let costs_a_replica = bundle.layout.replicas.get(&disk) != Some(&Condition::Copying);
    for &survivor in &survivors {
        let is_thorough = costs_a_replica && survivors.len() == 1;
        let bad = lacking(repair, survivor, (&bundle, &strands), is_thorough).await?;
        if !bad.is_empty() {
            report_damage(repair, survivor, bad).await?;
            return Err(ProblemKind::Conflict.because(format!("the replica on disk {survivor} is not whole")));
        }
    }
    let (bundle, revision) = (bundle.id, bundle.revision);
    repair.catalog.write(Command::SetReplica { bundle, revision, disk, condition: None }, None).await?;
    repair.wake();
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
