//! A node's part in repair: copying strands to its disks, scrubbing them, and rewriting scattered ones.
//!
//! What is copied where, and when, is the coordinator's to decide.

pub(crate) mod backups;
mod defragment;
mod restore;
mod shards;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use ropewalk_api::internal::stripes::{MakeStrands, Sources};
use ropewalk_api::internal::{CopyStrands, Holder, StoredStrand};
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::stripe::Label;
use ropewalk_rope::{DiskId, StrandId};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

use crate::derive::wait;
use crate::replica::reader::ReplicaReader;
use crate::replica::walk::Walk;
use crate::store::Disk;
use crate::store::disks::Disks;
use crate::store::writer::Writer;

/// The size of one read or write, which all that run together share, within these bounds. A copy
/// holds three at a time.
const STEPS_BYTES: u64 = 16 << 20;
const STEP_BYTES_MIN: u64 = 1 << 20;
const STEP_BYTES_MAX: u64 = 8 << 20;
/// How many strands are allocated side by side.
const GROUP_STRANDS_MAX: usize = 16;

pub(crate) struct Repair {
    disks: Arc<Disks>,
    peer: Peer,
    running: Arc<AtomicU64>,
    stripe_memory: Arc<Semaphore>,
}

/// One copy, scrub or rewrite, with its place at its disk.
struct Job {
    disk: Arc<Disk>,
    disks: Arc<Disks>,
    peer: Peer,
    running: Arc<AtomicU64>,
    stripe_memory: Arc<Semaphore>,
    _place: OwnedSemaphorePermit,
}

impl Repair {
    pub fn new(disks: Arc<Disks>, peer: Peer) -> Self {
        Self {
            disks,
            peer,
            running: Arc::default(),
            stripe_memory: Semaphore::new(shards::MEMORY_BYTES as usize).into(),
        }
    }

    pub async fn verify(&self, disk: DiskId, strands: Vec<StrandInfo>) -> Result<Vec<StrandId>, Problem> {
        let (job, mut damaged) = (self.job(disk).await?, Vec::new());
        for strand in &strands {
            damaged.extend((!job.is_whole(strand).await?).then_some(strand.id));
        }
        Ok(damaged)
    }

    pub async fn copy(&self, CopyStrands { disk, strands, from }: CopyStrands) -> Result<(), Problem> {
        let disks: Vec<_> = from.iter().map(|holder| holder.disk).collect();
        let stored = strands.iter().map(|info| StoredStrand { info: info.clone(), disks: disks.clone() });
        let from = Sources { strands: stored.collect(), holders: from };
        self.make(MakeStrands { disk, strands, from, reads_back: false }).await
    }

    pub async fn make(&self, mut request: MakeStrands) -> Result<(), Problem> {
        request.strands.sort_by_key(|strand| strand.id);
        request.strands.dedup_by_key(|strand| strand.id);
        for source in request.from.strands.iter_mut().filter(|it| request.strands.contains(&it.info)) {
            source.disks.retain(|&disk| disk != request.disk);
        }
        let job = Arc::new(self.job(request.disk).await?);
        job.disk.check_writable()?;
        for group in request.strands.chunks(GROUP_STRANDS_MAX) {
            job.disk.unless_lost(job.copy(group, &request.from, request.reads_back)).await?;
        }
        Ok(())
    }

    async fn job(&self, disk: DiskId) -> Result<Job, Problem> {
        let disk = self.disks.get(disk)?;
        let place = disk.while_usable(Disk::place_among(&disk.repairs)).await?;
        self.running.fetch_add(1, Ordering::Relaxed);
        Ok(Job {
            disk,
            disks: self.disks.clone(),
            peer: self.peer.clone(),
            running: self.running.clone(),
            stripe_memory: self.stripe_memory.clone(),
            _place: place,
        })
    }
}

impl Job {
    fn step_bytes(&self) -> u64 {
        (STEPS_BYTES / self.running.load(Ordering::Relaxed).max(1)).clamp(STEP_BYTES_MIN, STEP_BYTES_MAX)
    }

    fn reader(&self, strand: StrandId, from: &Sources) -> Result<ReplicaReader, Problem> {
        ReplicaReader::in_background((&self.disks, &self.peer), strand, &from.strands, &from.holders)
    }

    /// Its own disk, which needs no address.
    fn own_holder(&self) -> Holder {
        Holder { disk: self.disk.directory.id, node: self.disks.node, url: String::new() }
    }

    /// A walk through its own disk's replica of `strand`.
    fn walk<'a>(&self, strand: &'a StrandInfo) -> Result<Walk<'a>, Problem> {
        let own = StoredStrand { info: strand.clone(), disks: vec![self.disk.directory.id] };
        let from = Sources { strands: vec![own], holders: vec![self.own_holder()] };
        Ok(Walk::new(strand, self.reader(strand.id, &from)?))
    }

    /// An error means that it can't be told.
    async fn is_whole(&self, strand: &StrandInfo) -> Result<bool, Problem> {
        let mut walk = self.walk(strand)?;
        loop {
            match walk.next(self.step_bytes()).await {
                Ok(Some(_)) => {}
                Ok(None) => break self.disk.note_whole(strand.id),
                Err(problem) if problem.is(ProblemKind::DamagedMedia) => return Ok(false),
                Err(problem) => return Err(problem),
            }
        }
        Ok(true)
    }

    async fn copy(
        self: &Arc<Self>,
        strands: &[StrandInfo],
        from: &Sources,
        reads_back: bool,
    ) -> Result<(), Problem> {
        let claim = self.disk.claim(strands.iter().map(|strand| strand.id).collect()).await;
        let mut wanted = Vec::new();
        for strand in strands {
            let present = self.disk.has_strand(strand.id).await.map_err(|error| self.problem(&error))?;
            if !present || !self.is_whole(strand).await? {
                let whole_id = Label::known(strand).map_or(strand.id, |label| label.strand);
                let (source, replicas) = (shards::find(from, whole_id)?, self.reader(whole_id, from)?);
                // A damaged copy may still have the blocks that the others lack.
                if present {
                    replicas.choice.add(strand.id, self.own_holder());
                }
                wanted.push((strand.clone(), source.clone(), replicas));
            }
        }
        let (job, made) = (self.clone(), Vec::from_iter(wanted.iter().map(|it| it.0.clone())));
        let writing = on_thread(move |cancel| {
            let written = job.write_all(wanted, cancel).inspect_err(|_| claim.discard_drafts());
            job.disk.check_health();
            written
        });
        writing.await?;
        for strand in made.iter().filter(|_| reads_back) {
            if !self.is_whole(strand).await? {
                return Err(self.problem(&std::io::Error::other("what was written does not read back")));
            }
        }
        Ok(())
    }

    /// Blocks. Each strand is made from the one beside it, and kept as soon as it is whole.
    fn write_all(
        &self,
        wanted: Vec<(StrandInfo, StrandInfo, ReplicaReader)>,
        cancel: &CancellationToken,
    ) -> Result<(), Problem> {
        if wanted.is_empty() {
            // Whoever wrote them may have died before their entries were synced.
            return self.disk.publish(&[]).map_err(|error| self.problem(&error));
        }
        let sizes = wanted.iter().map(|(strand, ..)| (strand.id, strand.sections.file_bytes())).collect();
        let drafts = self.disk.draft_strands(sizes).map_err(|error| self.problem(&error))?;
        for ((strand, source, replicas), draft) in wanted.into_iter().zip(&drafts) {
            let walk = Walk::new(&source, replicas);
            match Label::known(&strand) {
                Some(label) => self.write_shard((label, &strand), walk, draft, cancel)?,
                None => self.write(walk, Writer::new(draft, 0), cancel)?,
            }
            self.disk.publish(&[(strand.id, draft)]).map_err(|error| self.problem(&error))?;
            self.disk.note_replaced(strand.id);
        }
        Ok(())
    }

    fn write(&self, mut walk: Walk, mut writer: Writer, cancel: &CancellationToken) -> Result<(), Problem> {
        loop {
            let step_bytes = self.step_bytes();
            let Some(mut pieces) = wait(cancel, walk.next(step_bytes))? else { break };
            while let Some(piece) = pieces.pop() {
                writer.write(&piece, step_bytes as usize).map_err(|error| self.problem(&error))?;
            }
        }
        writer.finish().map_err(|error| self.problem(&error))
    }

    fn problem(&self, error: &std::io::Error) -> Problem {
        self.disk.problem("store a replica", error)
    }
}

/// Runs `work`, which blocks. Dropping the future cancels it.
async fn on_thread(
    work: impl FnOnce(&CancellationToken) -> Result<(), Problem> + Send + 'static,
) -> Result<(), Problem> {
    let cancel = CancellationToken::new();
    let _abandon = cancel.clone().drop_guard();
    let thread = tokio::task::spawn_blocking(move || work(&cancel));
    thread.await.map_err(|error| ProblemKind::Internal.because(format!("the copy failed: {error}")))?
}

impl Drop for Job {
    fn drop(&mut self) {
        self.running.fetch_sub(1, Ordering::Relaxed);
    }
}
