//! Moves a resumable upload off a disk that can't be written, so that its client sends nothing twice.

use std::sync::Arc;

use ropewalk_api::internal::{ByteStream, PartialStep};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::{DiskId, UploadId};

use super::{no_body, step};
use crate::catalog::Garbage;
use crate::catalog::jobs::{Command, Resumable};
use crate::jobs::Jobs;
use crate::uploads::{DISKS_TRIED_MAX, INGEST_PATIENCE};

/// Marks an upload as moving until it is dropped.
struct Moving(Arc<Jobs>, UploadId);

impl Drop for Moving {
    fn drop(&mut self) {
        self.0.moving.lock().remove(&self.1);
    }
}

/// Makes the empty file, on another disk if the one that was chosen has just failed.
pub(super) async fn create_file(service: &Arc<Jobs>, upload: &mut Resumable) -> Result<(), Problem> {
    let Err(problem) = step(service, upload, PartialStep::Create(upload.size_bytes), no_body()).await else {
        return Ok(());
    };
    let has_moved = service.nodes.has_failed(upload.disk, &problem).await
        && leave_failed_disk(service, upload, 0).await?;
    if has_moved { Ok(()) } else { Err(problem) }
}

/// Adds `body` at `offset_bytes`, on another disk if the upload's own fails. Gives the new length, and the disk.
pub(super) async fn append(
    service: &Arc<Jobs>,
    mut upload: Resumable,
    offset_bytes: u64,
    length_bytes: Option<u64>,
    body: ByteStream,
) -> Result<(u64, DiskId), Problem> {
    let (body, mut tries) = (service.uploads.keep(body, length_bytes), 0);
    loop {
        let problem = match step(service, &upload, PartialStep::Append(offset_bytes), body.read()).await {
            Ok(length_bytes) => return Ok((length_bytes, upload.disk)),
            Err(problem) => problem,
        };
        tries += 1;
        let may_move = tries < DISKS_TRIED_MAX && service.nodes.has_failed(upload.disk, &problem).await;
        // If this part was not kept, the client asks where the upload stands, and its next part moves it.
        if !(may_move && body.rewind() && leave_failed_disk(service, &mut upload, offset_bytes).await?) {
            return Err(problem);
        }
    }
}

/// Moves the upload with its first `length_bytes` if its disk takes no more, and says whether it did.
pub(super) async fn leave_failed_disk(
    service: &Arc<Jobs>,
    upload: &mut Resumable,
    length_bytes: u64,
) -> Result<bool, Problem> {
    let (cluster, id) = (service.nodes.view(), upload.id);
    // Nothing can be fetched from a disk that is out of service.
    let may_leave = if cluster.is_readable(upload.disk) {
        cluster.write_fault(upload.disk).is_some()
    } else {
        length_bytes == 0
    };
    if !may_leave {
        return Ok(false);
    }
    let stuck = |cause: &str| {
        let state = cluster.write_fault(upload.disk).or(cluster.fault(upload.disk)).unwrap_or_default();
        ProblemKind::Unavailable.because(format!("the upload's disk can't be written ({state}), and {cause}"))
    };
    if !service.moving.lock().insert(id) {
        return Err(stuck("the upload is moving to another; try again shortly"));
    }
    let (moving, record) = (Moving(service.clone(), id), upload.clone());
    // A large file may take longer than a client waits, and its next request then finds the move done.
    let moved = tokio::spawn(async move { relocate(&moving.0, &record, length_bytes).await }).await;
    let moved = moved.map_err(|error| ProblemKind::Internal.because(error))?;
    upload.disk = moved.map_err(|problem| stuck(&format!("it could not move to another: {problem}")))?;
    Ok(true)
}

/// Gives the disk that the upload is on afterwards, which another coordinator may have chosen.
async fn relocate(service: &Jobs, upload: &Resumable, length_bytes: u64) -> Result<DiskId, Problem> {
    let (id, from, size_bytes, nodes) = (upload.id, upload.disk, upload.size_bytes, &service.nodes);
    let command = |to| crate::catalog::Command::from(Command::Move { upload: id, from, to });
    service.catalog.require(command(from).needs()).await?;

    let cluster = nodes.view();
    let disks: Vec<_> = cluster.disks().map(|(disk, _)| disk).collect();
    let barred = service.catalog.read(move |view| {
        let mut barred = vec![from];
        for disk in disks {
            // A disk that the upload has left is still to lose its file of that name.
            barred.extend(view.removal(disk, Garbage::Upload(id))?.map(|_| disk));
        }
        Ok(barred)
    });
    // The file and its strands lie side by side for a while.
    let targets = cluster.map.targets(id, size_bytes.saturating_mul(2), &[], &barred.await?);
    let no_room =
        || ProblemKind::Unavailable.because("no other disk has room for it; mend this one, or add one");
    let &to = targets.first().ok_or_else(no_room)?;

    let copying = nodes.on_disk(to, INGEST_PATIENCE, async |target| {
        if length_bytes == 0 {
            return target.write_partial(to, id, size_bytes, no_body()).await;
        }
        let from_source = nodes.on_disk(from, INGEST_PATIENCE, async |source| {
            let bytes = source.read_partial(from, id, length_bytes).await?;
            target.write_partial(to, id, size_bytes, bytes).await
        });
        from_source.await
    });
    if copying.await? < length_bytes {
        return Err(ProblemKind::Unavailable.because(format!("disk {to} did not get all of it")));
    }
    service.catalog.write(command(to), None).await?;
    let record = service.catalog.read_local(move |view| view.resumable(id)).await?;
    let disk = record.ok_or_else(|| ProblemKind::NotFound.because("it has been deleted"))?.0.disk;
    if disk == from {
        return Err(ProblemKind::Unavailable.because("its copy was given up meanwhile; try again"));
    }
    tracing::info!(upload = %id, %from, to = %disk, length_bytes, "moved a resumable upload off a failed disk");
    Ok(disk)
}
