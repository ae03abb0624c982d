//! Brings lost strands back from an upload of the same file, whose strands differ only in their ids.

use std::sync::Arc;

use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::strand::{Sealed, StrandInfo};
use ropewalk_rope::{DiskId, StrandId};
use tokio::runtime::Handle;
use tokio_util::sync::CancellationToken;

use super::{Job, Repair};
use crate::store::writer::Writer;

impl Repair {
    pub async fn restore(&self, disk: DiskId, strands: Vec<(StrandInfo, StrandId)>) -> Result<(), Problem> {
        let job = Arc::new(self.job(disk).await?);
        for (source, id) in strands {
            job.disk.unless_lost(job.restore(source, id)).await?;
        }
        Ok(())
    }
}

impl Job {
    async fn restore(self: &Arc<Self>, source: StrandInfo, id: StrandId) -> Result<(), Problem> {
        let claim = self.disk.claim(vec![id]).await;
        let present = self.disk.has_strand(id).await.map_err(|error| self.problem(&error))?;
        let is_whole = present && self.is_whole(&StrandInfo { id, ..source.clone() }).await?;
        let job = self.clone();
        super::on_thread(move |cancel| {
            let written = match is_whole {
                true => job.write_all(Vec::new(), cancel),
                false => job.write_renamed(&source, id, cancel).inspect_err(|_| claim.discard_drafts()),
            };
            job.disk.check_health();
            written
        })
        .await
    }

    /// Blocks.
    fn write_renamed(
        &self,
        source: &StrandInfo,
        id: StrandId,
        cancel: &CancellationToken,
    ) -> Result<(), Problem> {
        let failed = |error| self.problem(&error);
        let drafts = self.disk.draft_strands(vec![(id, source.sections.file_bytes())]).map_err(failed)?;
        let mut walk = self.walk(source)?;
        let head = Handle::current().block_on(walk.next(self.step_bytes()))?.unwrap_or_default();
        let renamed =
            Sealed::renamed(&head.to_vec(), id).map_err(|error| ProblemKind::DamagedMedia.because(error))?;
        let mut writer = Writer::new(&drafts[0], 0);
        writer.write(&renamed.head, self.step_bytes() as usize).map_err(failed)?;
        self.write(walk, writer, cancel)?;
        self.disk.publish(&[(id, &drafts[0])]).map_err(failed)?;
        self.disk.note_replaced(id);
        Ok(())
    }
}
