//! What copying, scrubbing and listing ask of a disk, all in the background class.

use std::collections::BinaryHeap;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::StrandId;
use rustix::fs::Dir;

use super::Disk;
use super::directory::{self, strand_name};
use super::health::{GLANCE_INTERVAL, is_damage};
use crate::device::direct_file::DirectFile;
use crate::memory::pool::Pieces;
use ropewalk_scheduler::Task;

/// How many of a directory's entries one operation reads.
const ENTRIES_PER_STEP: usize = 1024;
const WRITE_PATIENCE: Duration = Duration::from_secs(50);

/// The sole right to write these strands on a disk. Nothing removes them meanwhile.
pub(crate) struct Claim {
    disk: Arc<Disk>,
    ids: Vec<StrandId>,
}

impl Disk {
    /// Any range of a strand's file, unchecked. It fails as `DamagedMedia` if the strand is at
    /// fault, and otherwise as `Unavailable`. It is `interactive` if a viewer waits for it.
    pub async fn read_raw(
        self: &Arc<Self>,
        id: StrandId,
        range: Range<u64>,
        interactive: bool,
    ) -> Result<Pieces, Problem> {
        let (disk, bytes) = (self.clone(), range.end - range.start);
        let task = if interactive { Task::interactive(bytes) } else { Task { bytes, ..Task::upkeep(0) } };
        let reading = self.device.run(task, move || {
            DirectFile::open(&disk.directory.strands, &strand_name(id))?.read(&disk.device.pool, range)
        });
        let judged = async {
            match reading.finish().await {
                Err(error) if is_damage(&error) && self.test().finish().await.is_ok() => {
                    let path = self.directory.path.display();
                    Err(ProblemKind::DamagedMedia.because(format!("strand {id} on disk {path}: {error}")))
                }
                read => read.map_err(|error| self.problem("read a strand", &error)),
            }
        };
        self.while_usable(judged).await
    }

    /// The first bytes of a strand's file of unknown size. `None` if it is gone or damaged.
    pub async fn read_start(
        self: &Arc<Self>,
        id: StrandId,
        bytes_max: u64,
    ) -> Result<Option<Vec<u8>>, Problem> {
        let disk = self.clone();
        let reading = self.device.run(Task { bytes: bytes_max, ..Task::upkeep(1) }, move || {
            let file = DirectFile::open(&disk.directory.strands, &strand_name(id))?;
            Ok(file.read(&disk.device.pool, 0..file.size_bytes()?.min(bytes_max))?.to_vec())
        });
        let judged = async {
            match reading.finish().await {
                Err(error) if is_damage(&error) => Ok(None),
                read => read.map(Some).map_err(|error| self.problem("read a strand", &error)),
            }
        };
        self.while_usable(judged).await
    }

    /// Gives `work` up if the disk develops a fault, since it may then never end.
    pub async fn while_usable<T>(
        &self,
        work: impl Future<Output = Result<T, Problem>>,
    ) -> Result<T, Problem> {
        tokio::select! {
            biased;
            done = work => done,
            fault = self.until(Self::fault) => Err(ProblemKind::Unavailable.because(fault)),
        }
    }

    /// The same for `work` that writes. Syncing a large file can pass for a hang, so the fault must last.
    pub async fn unless_lost<T>(&self, work: impl Future<Output = Result<T, Problem>>) -> Result<T, Problem> {
        let lost = async {
            loop {
                self.until(Self::fault).await;
                tokio::time::sleep(WRITE_PATIENCE).await;
                if let Some(fault) = self.fault() {
                    return ProblemKind::Unavailable.because(fault);
                }
            }
        };
        tokio::select! {
            biased;
            done = work => done,
            problem = lost => Err(problem),
        }
    }

    /// Whether a strand has a file, whole or not.
    pub async fn has_strand(self: &Arc<Self>, id: StrandId) -> io::Result<bool> {
        let disk = self.clone();
        let look = move || match DirectFile::open(&disk.directory.strands, &strand_name(id)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            opened => {
                opened.map(|_| true).or_else(|error| if is_damage(&error) { Ok(true) } else { Err(error) })
            }
        };
        self.device.run(Task::upkeep(1), look).finish().await
    }

    /// The first `limit` strands after `after`. A directory that can't be read to its end is an error.
    pub async fn list_strands(
        self: &Arc<Self>,
        after: Option<StrandId>,
        limit: usize,
    ) -> io::Result<Vec<StrandId>> {
        let (mut lowest, mut entries) = (BinaryHeap::new(), None);
        loop {
            let disk = self.clone();
            let step = self.device.run(Task::upkeep(4), move || {
                let mut entries = entries.map_or_else(|| Dir::read_from(&disk.directory.strands), Ok)?;
                let read: Vec<_> = entries.by_ref().take(ENTRIES_PER_STEP).collect::<Result<_, _>>()?;
                Ok((Some(entries), read))
            });
            let read;
            (entries, read) = step.finish().await?;
            let ids = read.iter().filter_map(|entry| directory::strand_id(entry.file_name().to_str().ok()?));
            for id in ids.filter(|&id| Some(id) > after) {
                lowest.push(id);
                if lowest.len() > limit {
                    lowest.pop();
                }
            }
            if read.len() < ENTRIES_PER_STEP {
                return Ok(lowest.into_sorted_vec());
            }
        }
    }

    /// Waits until nothing else writes or removes these strands.
    pub async fn claim(self: &Arc<Self>, ids: Vec<StrandId>) -> Claim {
        while !self.interests.lock().claim_all(&ids) {
            tokio::time::sleep(GLANCE_INTERVAL).await;
        }
        Claim { disk: self.clone(), ids }
    }

    pub fn note_whole(&self, id: StrandId) {
        self.health.clear(&[id]);
    }

    /// Sessions that have the old file open must not share it with those to come.
    pub fn note_replaced(&self, id: StrandId) {
        self.forget(id);
        self.note_whole(id);
    }
}

impl Claim {
    /// Removes whatever drafts are left of its strands. It blocks.
    pub fn discard_drafts(&self) {
        let (disk, ids) = (self.disk.clone(), self.ids.clone());
        let remove = move || disk.directory.discard(&ids);
        // A draft that can't be removed now goes at the next start.
        let _ = self.disk.device.run(Task::upkeep(2), remove).wait();
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.disk.interests.lock().claimed.retain(|id| !self.ids.contains(id));
    }
}
