//! Stores small strands that are whole in memory, in as few operations as can be.
//!
//! All are created, written and moved into place before any is synced. A journalling file system then
//! commits them together, and the further syncs find nothing to do.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use ropewalk_placement::COMMIT_VISITS;
use ropewalk_rope::StrandId;
use ropewalk_rope::strand::ALIGNMENT_BYTES;

use super::Disk;
use super::directory::strand_name;
use crate::device::direct_file::DirectFile;
use crate::memory::pool::{PAGE_BYTES, Page};
use ropewalk_scheduler::Task;

/// Each file may cost a seek, and an operation must stay short.
const FILES_PER_STEP: usize = 8;

/// Part of a strand's file.
struct Part {
    id: StrandId,
    file_bytes: u64,
    offset: u64,
    pages: Vec<Page>,
}

impl Part {
    fn length(&self) -> u64 {
        (self.file_bytes - self.offset).min((self.pages.len() * PAGE_BYTES) as u64)
    }
}

/// The files, as far as they are created.
type Files = Vec<(StrandId, DirectFile)>;

impl Disk {
    /// Makes whole strand files, each given in any pieces, durable strands of the disk.
    ///
    /// `charge` is told the bytes and the number of files, and says whether a reservation pays for them.
    /// If none does, this is background work. Its answer is returned.
    pub async fn store_whole(
        self: &Arc<Self>,
        strands: Vec<(StrandId, Vec<Bytes>)>,
        charge: impl FnOnce(u64, u32) -> bool,
    ) -> io::Result<bool> {
        let ids: Vec<_> = strands.iter().map(|strand| strand.0).collect();
        let _until_stored = self.hold(ids.iter().copied());
        let steps = self.steps(strands);
        let booked = charge(steps.iter().flatten().map(Part::length).sum(), ids.len() as u32);
        let written = self.write_steps(steps, booked).await;
        if let Err(error) = &written {
            self.note_failed_write(error);
            let disk = self.clone();
            // A draft that can't be removed now goes at the next start.
            drop(self.device.run(Task::upkeep(2), move || disk.directory.discard(&ids)));
        }
        written.map(|()| booked)
    }

    async fn write_steps(self: &Arc<Self>, steps: Vec<Vec<Part>>, booked: bool) -> io::Result<()> {
        let (count, mut files) = (steps.len(), Files::new());
        for (number, parts) in steps.into_iter().enumerate() {
            let (disk, last) = (self.clone(), number + 1 == count);
            let visits = parts.len().saturating_sub(1) as u32 + if last { COMMIT_VISITS } else { 0 };
            let task = Task { bytes: parts.iter().map(Part::length).sum(), ..Task::upkeep(visits) };
            let job = move || {
                parts.iter().try_for_each(|part| write_part(&disk, &mut files, part))?;
                if last {
                    disk.directory.publish_unsynced(&files)?;
                }
                Ok(files)
            };
            let device = &self.device;
            files =
                if booked { device.run_booked(task, job) } else { device.run(task, job) }.finish().await?;
        }
        Ok(())
    }

    /// Copies the strands into aligned memory, and divides them into operations.
    fn steps(&self, strands: Vec<(StrandId, Vec<Bytes>)>) -> Vec<Vec<Part>> {
        let pages_max = (self.device.model.operation_bytes_max() as usize / PAGE_BYTES).max(1);
        let (mut steps, mut step, mut room) = (Vec::new(), Vec::new(), pages_max);
        for (id, pieces) in strands {
            let (mut rest, length) = self.device.pool.copy_of(pieces);
            let (file_bytes, mut offset) = ((length as u64).next_multiple_of(ALIGNMENT_BYTES), 0);
            while !rest.is_empty() {
                if room == 0 || step.len() == FILES_PER_STEP {
                    steps.push(std::mem::take(&mut step));
                    room = pages_max;
                }
                let pages: Vec<_> = rest.drain(..room.min(rest.len())).collect();
                room -= pages.len();
                let part = Part { id, file_bytes, offset, pages };
                offset += part.length();
                step.push(part);
            }
        }
        steps.push(step);
        steps
    }
}

fn write_part(disk: &Disk, files: &mut Files, part: &Part) -> io::Result<()> {
    if part.offset == 0 {
        let file = DirectFile::create(&disk.directory.incoming, &strand_name(part.id))?;
        file.allocate(0..part.file_bytes)?;
        files.push((part.id, file));
    }
    let (_, file) = files.last().expect("a file's first part comes first");
    file.write(&part.pages, part.length() as usize, part.offset)
}
