//! Files of a bundle on a disk where the catalog lists no replica of it.
//!
//! A catalog that was restored from a backup may list a replica where it no longer is, and the stray
//! may be where it went. So the disks decide, not the catalog.

mod shards;

use ropewalk_api::Problem;
use ropewalk_placement::repair::Condition;
use ropewalk_rope::{DiskId, UploadId};

pub use self::shards::adopt as adopt_shards;
use super::Repair;
use super::report_damage;
use super::steps::lacking;
use crate::catalog::{Command, Rejection};

/// Repair, and the other disks' strays, may change the bundle meanwhile.
const WRITES_MAX: usize = 16;

/// Has the files removed if enough replicas really exist, and else makes a replica of them.
pub async fn settle(repair: &Repair, disk: DiskId, id: UploadId) -> Result<(), Problem> {
    if shards::settle(repair, disk, id).await? {
        return Ok(());
    }
    let found = repair.catalog.read(move |view| view.bundle_with_strands(id)).await?;
    let Some((bundle, strands)) = found.filter(|(it, _)| !it.layout.whole.replicas.contains_key(&disk))
    else {
        return Ok(());
    };
    let (cluster, wanted) = (repair.nodes.view(), (&bundle, &strands[..]));
    let (listed, mut present) = (bundle.layout.whole.readable(&cluster.map, Condition::Whole), 0);
    for &other in &listed {
        let bad = lacking(repair, other, wanted, cluster.policy().replicas == 1).await?;
        present += usize::from(bad.is_empty());
        report_damage(repair, other, bad).await?;
    }
    if present >= cluster.policy().replicas {
        return repair.catalog.write(Command::Disown { disk, strands: bundle.strands.clone() }, None).await;
    }
    for is_thorough in [false, true] {
        // Repair may yet complete it.
        if !lacking(repair, disk, wanted, is_thorough).await?.is_empty() {
            return Ok(());
        }
    }
    adopt(repair, disk, id).await
}

async fn adopt(repair: &Repair, disk: DiskId, id: UploadId) -> Result<(), Problem> {
    let mut is_named = false;
    for _ in 0..WRITES_MAX {
        let Some(bundle) = repair.catalog.read(move |view| view.bundle(id)).await? else { break };
        let condition = match bundle.layout.whole.replicas.get(&disk) {
            None if !is_named => Some(Condition::Copying),
            Some(Condition::Copying) => Some(Condition::Whole),
            _ => break,
        };
        let command = Command::SetReplica { bundle: id, revision: bundle.revision, disk, condition };
        match repair.catalog.write(command, None).await {
            Ok(()) => is_named = true,
            Err(problem) if problem == Rejection::Outdated.into() => {}
            Err(problem) => return Err(problem),
        }
    }
    tracing::info!(bundle = %id, %disk, "found a replica that the catalog did not list");
    repair.wake();
    Ok(())
}
