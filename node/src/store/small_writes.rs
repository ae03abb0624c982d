//! Stores small strands that are whole in memory, in as few operations as can be.
//!
//! All are created, written and moved into place before any is synced. A journalling file system then
//! commits them together, and the further syncs find nothing to do. The seals of all of a disk's
//! recorders go together in that way.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use ropewalk_placement::{COMMIT_VISITS, Writes};
use ropewalk_rope::StrandId;
use ropewalk_rope::strand::ALIGNMENT_BYTES;
use tokio::sync::oneshot;
use tokio::time::Instant;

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

/// A seal, and who waits for it.
type Waiting = (Vec<Part>, oneshot::Sender<io::Result<()>>);

/// The booked seals of one disk. Each recorder has at most one here.
#[derive(Default)]
pub(super) struct Commits {
    waiting: Mutex<Vec<Waiting>>,
    /// When the next may begin. It is locked for as long as one takes.
    not_before: tokio::sync::Mutex<Option<Instant>>,
}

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
        let whole = |(id, pieces)| {
            let (pages, length) = self.device.pool.copy_of(pieces);
            Part { id, file_bytes: (length as u64).next_multiple_of(ALIGNMENT_BYTES), offset: 0, pages }
        };
        let files: Vec<_> = strands.into_iter().map(whole).collect();
        let booked = charge(files.iter().map(Part::length).sum(), ids.len() as u32);
        let written = match booked {
            true => self.commit(files).await,
            false => self.write_steps(self.steps(files, FILES_PER_STEP), false).await,
        };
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
                write_parts(&disk, &mut files, &parts)?;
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

    /// Writes `files` with all others that wait for the disk's next commit.
    async fn commit(self: &Arc<Self>, files: Vec<Part>) -> io::Result<()> {
        let (sender, outcome) = oneshot::channel();
        {
            let mut waiting = self.commits.waiting.lock();
            waiting.push((files, sender));
            if waiting.len() == 1 {
                tokio::spawn(self.clone().commit_next());
            }
        }
        outcome.await.map_err(io::Error::other)?
    }

    async fn commit_next(self: Arc<Self>) {
        let (model, mut not_before) = (&self.device.model, self.commits.not_before.lock().await);
        tokio::time::sleep_until(not_before.unwrap_or_else(Instant::now)).await;
        *not_before = Some(Instant::now() + Duration::from_secs_f64(Writes::commit_interval_s(model)));
        let (files, senders): (Vec<_>, Vec<_>) =
            std::mem::take(&mut *self.commits.waiting.lock()).into_iter().unzip();
        let mut files: Vec<_> = files.into_iter().flatten().collect();
        // File systems keep small files apart from large ones, so each operation gets files of one kind.
        files.sort_by_key(|file| std::cmp::Reverse(file.file_bytes));
        let written = self.write_steps(self.steps(files, Writes::commit_files_max(model)), true).await;
        for sender in senders {
            let copy = |error: &io::Error| match error.raw_os_error() {
                Some(code) => io::Error::from_raw_os_error(code),
                None => io::Error::new(error.kind(), error.to_string()),
            };
            let _ = sender.send(written.as_ref().map_err(copy).copied());
        }
    }

    /// Divides whole files into operations.
    fn steps(&self, files: Vec<Part>, files_max: usize) -> Vec<Vec<Part>> {
        let pages_max = (self.device.model.operation_bytes_max() as usize / PAGE_BYTES).max(1);
        let (mut steps, mut step, mut room) = (Vec::new(), Vec::new(), pages_max);
        for Part { id, file_bytes, mut offset, pages: mut rest } in files {
            while !rest.is_empty() {
                if room == 0 || step.len() == files_max {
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

/// Allocates first, and writes in the order of the addresses: ext4 may deal new files out to several places in turn.
fn write_parts(disk: &Disk, files: &mut Files, parts: &[Part]) -> io::Result<()> {
    let mut placed = Vec::new();
    for part in parts {
        if part.offset == 0 {
            let file = DirectFile::create(&disk.directory.incoming, &strand_name(part.id))?;
            file.allocate(0..part.file_bytes)?;
            files.push((part.id, file));
        }
        let place = files.len().checked_sub(1).expect("a file's first part comes first");
        let extents = files[place].1.extents(disk.directory.hardware.partition_start_bytes);
        placed.push((extents.map(|it| it.span(part.offset..part.offset + 1).start), place, part));
    }
    placed.sort_by_key(|&(address, ..)| address);
    placed.into_iter().try_for_each(|(_, place, part)| {
        files[place].1.write(&part.pages, part.length() as usize, part.offset)
    })
}
