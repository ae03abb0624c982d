//! A recorder's reservation on a disk, and the storing of its small strands.
//!
//! All the strands of a seal are created, written and moved into place before any is synced. A
//! journalling file system then commits them together, and the further syncs find nothing to do.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use ropewalk_placement::admission::Shortage;
use ropewalk_placement::{COMMIT_VISITS, Demand, Writes};
use ropewalk_rope::StrandId;
use ropewalk_rope::strand::ALIGNMENT_BYTES;

use super::directory::strand_name;
use super::file::DirectFile;
use super::pages::{PAGE_BYTES, Page};
use super::{Disk, Feed};
use crate::scheduler::Task;

/// Each file may cost a seek, and an operation must stay short.
const FILES_PER_STEP: usize = 8;

/// A write session. Dropping it ends the reservation.
pub(crate) struct WriteSession {
    disk: Arc<Disk>,
    /// A stream with no lanes.
    feed: Feed,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Stored {
    /// If not, it was beyond the booked rate, and waited for spare time.
    pub on_reservation: bool,
}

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

/// The files of a seal, as far as they are created.
type Files = Vec<(StrandId, DirectFile)>;

impl WriteSession {
    pub fn admit(disk: &Arc<Disk>, writes: Writes) -> Result<Self, Shortage> {
        let session = Self { disk: disk.clone(), feed: Feed::open(&disk.device, None) };
        session.rebook(writes).map(|()| session)
    }

    /// Books `writes` in place of any reservation that it has, or changes nothing.
    pub fn rebook(&self, writes: Writes) -> Result<(), Shortage> {
        self.feed.admit(Demand::of_writes(writes), 0.0)
    }

    /// Gives the reservation up. It goes on from spare time.
    pub fn release(&self) {
        self.feed.release();
    }

    /// Makes whole strand files, each given in any pieces, durable strands of the disk.
    pub async fn store(&self, strands: Vec<(StrandId, Vec<Bytes>)>) -> io::Result<Stored> {
        let ids: Vec<_> = strands.iter().map(|strand| strand.0).collect();
        let _until_stored = self.disk.hold(ids.iter().copied());
        let steps = self.steps(strands);
        let bytes = steps.iter().flatten().map(Part::length).sum();
        let on_reservation = self.feed.charge_store(bytes, ids.len() as u32);
        let written = self.write(steps, on_reservation).await;
        if written.is_err() {
            let disk = self.disk.clone();
            // A draft that can't be removed now goes at the next start.
            drop(self.disk.device.run(Task::upkeep(2), move || disk.directory.discard(&ids)));
        }
        written.map(|()| Stored { on_reservation })
    }

    async fn write(&self, steps: Vec<Vec<Part>>, booked: bool) -> io::Result<()> {
        let (count, mut files) = (steps.len(), Files::new());
        for (number, parts) in steps.into_iter().enumerate() {
            let (disk, last) = (self.disk.clone(), number + 1 == count);
            let visits = parts.len().saturating_sub(1) as u32 + if last { COMMIT_VISITS } else { 0 };
            let task = Task { bytes: parts.iter().map(Part::length).sum(), ..Task::upkeep(visits) };
            let job = move || {
                parts.iter().try_for_each(|part| write_part(&disk, &mut files, part))?;
                if last {
                    disk.directory.publish_unsynced(&files)?;
                }
                Ok(files)
            };
            let device = &self.disk.device;
            files =
                if booked { device.run_booked(task, job) } else { device.run(task, job) }.finish().await?;
        }
        Ok(())
    }

    /// Copies the strands into aligned memory, and divides them into operations.
    fn steps(&self, strands: Vec<(StrandId, Vec<Bytes>)>) -> Vec<Vec<Part>> {
        let pages_max = (self.disk.device.model.operation_bytes_max() as usize / PAGE_BYTES).max(1);
        let (mut steps, mut step, mut room) = (Vec::new(), Vec::new(), pages_max);
        for (id, pieces) in strands {
            let (mut rest, length) = self.disk.device.pool.copy_of(pieces);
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
