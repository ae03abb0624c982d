//! Rewrites scattered strands. Each is checked as it is read, so a damaged one is reported and left as it is.

use std::sync::Arc;

use ropewalk_api::Problem;
use ropewalk_rope::DiskId;
use ropewalk_rope::strand::StrandInfo;
use tokio_util::sync::CancellationToken;

use super::{Job, Repair};
use crate::store::writer::Writer;

impl Repair {
    /// Starts on the queue of each disk that has one, unless that is under way.
    pub fn defragment(self: &Arc<Self>) {
        for disk in self.disks.in_service() {
            if disk.scattered.queue.lock().is_empty() || disk.fault().or(disk.write_fault()).is_some() {
                continue;
            }
            let Ok(turn) = disk.scattered.turn.clone().try_lock_owned() else { continue };
            let repair = self.clone();
            tokio::spawn(async move {
                let (next, path) =
                    (|| disk.scattered.queue.lock().pop_front(), disk.directory.path.display());
                while let Some((strand, pieces)) = next() {
                    let id = strand.id;
                    if let Err(problem) = repair.rewrite(disk.directory.id, strand, pieces).await {
                        tracing::warn!(strand = %id, disk = %path, %problem, "could not rewrite a scattered strand");
                    }
                }
                drop(turn);
            });
        }
    }

    async fn rewrite(&self, disk: DiskId, strand: StrandInfo, pieces: usize) -> Result<(), Problem> {
        let job = self.job(disk).await?;
        let claim = job.disk.claim(vec![strand.id]).await;
        // It may have been removed while it waited.
        if !job.disk.has_strand(strand.id).await.map_err(|error| job.problem(&error))? {
            return Ok(());
        }
        super::on_thread(move |cancel| {
            let rewritten = job.rewrite(&strand, pieces, cancel);
            claim.discard_drafts();
            rewritten
        })
        .await
    }
}

impl Job {
    /// Blocks.
    fn rewrite(&self, strand: &StrandInfo, before: usize, cancel: &CancellationToken) -> Result<(), Problem> {
        let (id, path, failed) =
            (strand.id, self.disk.directory.path.display(), |error| self.problem(&error));
        let draft =
            self.disk.draft_strands(vec![(id, strand.sections.file_bytes())]).map_err(failed)?.remove(0);
        let after = draft.extents.count();
        if after * 2 > before {
            tracing::warn!(strand = %id, disk = %path, pieces = before, "a strand is scattered, and so is the free space");
            return Ok(());
        }
        self.write(self.walk(strand)?, Writer::new(&draft, 0), cancel)?;
        self.disk.publish(&[(id, &draft)]).map_err(failed)?;
        self.disk.note_rewritten(id);
        tracing::info!(strand = %id, disk = %path, before, after, "rewrote a scattered strand");
        Ok(())
    }
}
