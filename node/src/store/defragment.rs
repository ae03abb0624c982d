//! Rewrites a strand that lies in too many pieces (Rangan and Vin 1991, 3.3.4).

use std::io;
use std::sync::Arc;

use ropewalk_placement::{Extents, layout};
use ropewalk_rope::StrandId;

use super::Disk;
use super::directory::strand_name;
use crate::device::direct_file::DirectFile;
use ropewalk_scheduler::Task;

const STEP_BYTES: u64 = 8 << 20;
/// Further strands wait until they are next opened.
const QUEUED_MAX: usize = 256;

impl Disk {
    /// Starts a rewrite in the background if the strand is beyond the scattering bound.
    pub fn check_scattering(self: &Arc<Self>, id: StrandId, extents: &Extents, size_bytes: u64) {
        if layout::within_scattering_bound(&self.device.model, extents, size_bytes) {
            return;
        }
        let mut interests = self.interests.lock();
        if interests.claimed.len() >= QUEUED_MAX
            || interests.rewritten.contains(&id)
            || !interests.claim_all(&[id])
        {
            return;
        }
        interests.rewritten.insert(id);
        let (disk, pieces) = (self.clone(), extents.count());
        tokio::spawn(async move {
            let turn = disk.rewrite_turn.lock().await;
            let path = disk.directory.path.display();
            match disk.rewrite(id, size_bytes, pieces).await {
                Ok(Some(now)) => {
                    disk.device.metrics.rewrites.with_label_values(&[&disk.device.name]).inc();
                    tracing::info!(strand = %id, disk = %path, before = pieces, after = now, "rewrote a scattered strand");
                }
                Ok(None) => {
                    tracing::warn!(strand = %id, disk = %path, pieces, "a strand is scattered, and so is the free space")
                }
                Err(error) => {
                    tracing::warn!(strand = %id, disk = %path, %error, "could not rewrite a scattered strand")
                }
            }
            let owner = disk.clone();
            let draft = move || owner.directory.discard(&[id]);
            // A draft that can't be removed now goes at the next start.
            let _ = disk.device.run(Task::upkeep(1), draft).finish().await;
            disk.interests.lock().claimed.remove(&id);
            drop(turn);
        });
    }

    /// Returns how many pieces the strand is now in, or `None` if a copy would be little better.
    async fn rewrite(
        self: &Arc<Self>,
        id: StrandId,
        size_bytes: u64,
        pieces: usize,
    ) -> io::Result<Option<usize>> {
        let disk = self.clone();
        let preparing = self.device.run(Task::upkeep(4), move || {
            let old = DirectFile::open(&disk.directory.strands, &strand_name(id))?;
            let new = DirectFile::create(&disk.directory.incoming, &strand_name(id))?;
            new.allocate(0..size_bytes)?;
            Ok((disk.extents(&new).count(), Arc::new((old, new))))
        });
        let (new_pieces, files) = preparing.finish().await?;
        if new_pieces * 2 > pieces {
            return Ok(None);
        }
        for start in (0..size_bytes).step_by(STEP_BYTES as usize) {
            let (files, pool, length) =
                (files.clone(), self.device.pool.clone(), STEP_BYTES.min(size_bytes - start));
            let visits = 2 + (pieces as u64 * length / size_bytes).min(16) as u32;
            let copy = move || {
                files.1.write(&files.0.read_pages(&pool, start..start + length)?, length as usize, start)
            };
            self.device.run(Task { bytes: 2 * length, ..Task::upkeep(visits) }, copy).finish().await?;
        }
        // Sessions that have the old file open read on from it.
        let disk = self.clone();
        let publish = move || files.1.sync().and_then(|()| disk.directory.publish(&[id]));
        self.device.run(Task::upkeep(6), publish).finish().await?;
        self.interests.lock().recent.forget(id);
        Ok(Some(new_pieces))
    }
}
