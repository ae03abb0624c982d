//! Files that are being written, in the background class. Every call here blocks on the scheduler.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use ropewalk_placement::Extents;
use ropewalk_rope::StrandId;
use ropewalk_rope::strand::ALIGNMENT_BYTES;

use super::Disk;
use super::directory::{self, strand_name};
use crate::device::direct_file::DirectFile;
use crate::device::threads::Pending;
use crate::memory::pool::{PAGE_BYTES, Page, Pieces};
use ropewalk_scheduler::Task;

/// How far ahead a file of unknown size claims space, so that it still lies in long extents.
const GROWTH_BYTES: u64 = 64 << 20;
const SYNCS_WITH_MOVE: usize = 2;

/// A file under `incoming/`.
pub(crate) struct Draft {
    disk: Arc<Disk>,
    file: Arc<DirectFile>,
    /// Where it lies, as far as it was allocated at the start.
    pub extents: Extents,
    allocated_bytes: u64,
}

impl Disk {
    /// Files for strands of these sizes, allocated in one go so that they lie side by side.
    pub fn draft_strands(self: &Arc<Self>, strands: Vec<(StrandId, u64)>) -> io::Result<Vec<Draft>> {
        let (disk, task) = (self.clone(), Task::upkeep(2 + strands.len().min(4) as u32));
        let create = move |&(id, size_bytes): &(StrandId, u64)| {
            disk.draft(DirectFile::create(&disk.directory.incoming, &strand_name(id))?, size_bytes)
        };
        self.run_write(task, move || strands.iter().map(create).collect()).wait()
    }

    /// A file with no name, which goes when it is dropped or the process dies.
    pub fn draft_scratch(self: &Arc<Self>, size_bytes: u64) -> io::Result<Draft> {
        let (disk, name) = (self.clone(), format!("{:016x}.scratch", fastrand::u64(..)));
        let create = move || {
            let file = DirectFile::create(&disk.directory.incoming, &name)?;
            directory::remove(&disk.directory.incoming, &name)?;
            disk.draft(file, size_bytes.next_multiple_of(ALIGNMENT_BYTES))
        };
        self.run_write(Task::upkeep(3), create).wait()
    }

    /// Makes finished drafts durable, and strands of this disk.
    pub fn publish(self: &Arc<Self>, drafts: &[(StrandId, &Draft)]) -> io::Result<()> {
        // A full disk gives background work its turn only every second or two, so the last syncs and the
        // move share one.
        let mut files: Vec<_> = drafts.iter().map(|draft| draft.1.file.clone()).collect();
        let last = files.split_off(files.len().saturating_sub(SYNCS_WITH_MOVE));
        for file in files {
            self.run_write(Task::upkeep(3), move || file.sync()).wait()?;
        }
        let (disk, ids): (_, Vec<_>) = (self.clone(), drafts.iter().map(|draft| draft.0).collect());
        let task = Task::upkeep(3 * (last.len() as u32 + 1));
        let publish = move || {
            last.iter().try_for_each(|file| file.sync())?;
            disk.directory.publish(&ids)
        };
        self.run_write(task, publish).wait()
    }

    fn draft(self: &Arc<Self>, file: DirectFile, allocated_bytes: u64) -> io::Result<Draft> {
        if allocated_bytes > 0 {
            file.allocate(0..allocated_bytes)?;
        }
        Ok(Draft { disk: self.clone(), extents: self.extents(&file), file: Arc::new(file), allocated_bytes })
    }
}

impl Draft {
    pub fn read(&self, range: Range<u64>) -> Pending<Pieces> {
        let (file, pool) = (self.file.clone(), self.disk.device.pool.clone());
        self.disk.device.run(self.task(range.clone()), move || file.read(&pool, range))
    }

    fn task(&self, range: Range<u64>) -> Task {
        let span = (range.end <= self.allocated_bytes).then(|| self.extents.span(range.clone()));
        Task { bytes: range.end - range.start, span, ..Task::upkeep(0) }
    }
}

/// Appends to a draft in long writes. It fills one buffer while the disk takes the one before.
pub(crate) struct Writer<'a> {
    draft: &'a Draft,
    offset: u64,
    claimed_bytes: u64,
    pages: Vec<Page>,
    filled: usize,
    previous: Option<Pending<()>>,
}

impl<'a> Writer<'a> {
    /// `offset` is aligned.
    pub fn new(draft: &'a Draft, offset: u64) -> Self {
        Self {
            draft,
            offset,
            claimed_bytes: draft.allocated_bytes,
            pages: Vec::new(),
            filled: 0,
            previous: None,
        }
    }

    /// Takes `bytes`, and writes whenever about `buffer_bytes` have gathered.
    pub fn write(&mut self, mut bytes: &[u8], buffer_bytes: usize) -> io::Result<()> {
        while !bytes.is_empty() {
            if self.filled == self.pages.len() * PAGE_BYTES {
                if self.filled >= buffer_bytes {
                    self.flush()?;
                }
                self.pages.extend(self.draft.disk.device.pool.take(PAGE_BYTES));
            }
            let room = &mut self.pages[self.filled / PAGE_BYTES].as_mut()[self.filled % PAGE_BYTES..];
            let piece;
            (piece, bytes) = bytes.split_at(room.len().min(bytes.len()));
            room[..piece.len()].copy_from_slice(piece);
            self.filled += piece.len();
        }
        Ok(())
    }

    /// Writes the rest, padded with zeros to the alignment, and waits for the disk.
    pub fn finish(mut self) -> io::Result<()> {
        let padding = self.filled.next_multiple_of(ALIGNMENT_BYTES as usize) - self.filled;
        self.write(&[0; ALIGNMENT_BYTES as usize][..padding], usize::MAX)?;
        self.flush()?;
        self.previous.take().map_or(Ok(()), Pending::wait)
    }

    fn flush(&mut self) -> io::Result<()> {
        let (pages, length) = (std::mem::take(&mut self.pages), std::mem::take(&mut self.filled));
        if length == 0 {
            return Ok(());
        }
        let (file, range) = (self.draft.file.clone(), self.offset..self.offset + length as u64);
        self.offset = range.end;
        let claim = (range.end > self.claimed_bytes).then(|| self.claimed_bytes..range.end + GROWTH_BYTES);
        self.claimed_bytes = claim.as_ref().map_or(self.claimed_bytes, |claim| claim.end);
        // Queued before the previous one is awaited, so that the disk never waits for this thread.
        let next = self.draft.disk.run_write(self.draft.task(range.clone()), move || {
            // If there is no room that far ahead, the write itself will say whether there is enough.
            let _ = claim.map(|claim| file.allocate(claim));
            file.write(&pages, length, range.start)
        });
        self.previous.replace(next).map_or(Ok(()), Pending::wait)
    }
}
