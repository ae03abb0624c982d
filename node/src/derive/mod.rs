//! A node's part in edits: finding frames in strands, and making new strands from stored ones.
//!
//! What is made, and from what, is the coordinator's to decide. The sources may lie on other nodes.

mod export;
mod frames;
mod gather;
mod original;
mod recode;
mod sources;

use std::io;
use std::sync::Arc;

use ropewalk_api::internal::{Derivation, Derive, Derived};
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::{TRACKS_MAX, UploadId};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

pub(crate) use self::frames::{find_keyframes, probe};
pub(crate) use self::sources::Sources;
use crate::convert::problems::scratch_problem;
use crate::convert::queue::ConversionQueue;
use crate::store::Disk;
use crate::store::disks::Disks;

/// Each has a thread and buffers. Further ones wait.
const JOBS_MAX: usize = 32;
/// The size of one read or write.
const STEP_BYTES: usize = 4 << 20;

pub(crate) struct Deriver {
    disks: Arc<Disks>,
    peer: Peer,
    conversions: Arc<ConversionQueue>,
    places: Arc<Semaphore>,
    /// Apart from `places`, so that slow downloads hold up no edit.
    downloads: Arc<Semaphore>,
}

/// One request, on its own thread.
struct Job {
    disk: Arc<Disk>,
    upload: UploadId,
    cancel: CancellationToken,
}

impl Deriver {
    pub fn new(disks: Arc<Disks>, peer: Peer, conversions: Arc<ConversionQueue>) -> Self {
        let [places, downloads] = [JOBS_MAX, original::DOWNLOADS_MAX].map(|it| Semaphore::new(it).into());
        Self { disks, peer, conversions, places, downloads }
    }

    /// Answers once the strands are durable. Dropping the future stops the work.
    pub async fn derive(self: &Arc<Self>, request: Derive) -> Result<Derived, Problem> {
        let (disk, upload) = (self.disks.get_writable(request.disk)?, request.upload);
        let place = Disk::place_among(&self.places).await?;
        // While the claim lasts, discarding the upload fails and is tried again.
        let claim = disk.claim((0..TRACKS_MAX).map(|number| upload.strand(number)).collect()).await;
        let (this, job) =
            (self.clone(), Job { disk: disk.clone(), upload, cancel: CancellationToken::new() });
        let _abandon = job.cancel.clone().drop_guard();
        let thread = tokio::task::spawn_blocking(move || {
            let _place = place;
            let derived = Sources::new(&this, &job.cancel, &request.sources, &request.holders).and_then(
                |mut sources| match &request.work {
                    Derivation::Recode(recodes) => job.recode(&this.conversions, &mut sources, recodes),
                    Derivation::Gather(gatherings) => job.gather(&mut sources, gatherings),
                },
            );
            if derived.is_err() {
                claim.discard_drafts();
            }
            job.disk.check_health();
            derived
        });
        let failed = |error| ProblemKind::Internal.because(format!("making strands failed: {error}"));
        disk.unless_lost(async { thread.await.map_err(failed)? }).await
    }
}

impl Job {
    fn problem(&self, error: io::Error) -> Problem {
        self.disk.problem("store a new strand", &error)
    }
}

/// Blocks until `work` is done or abandoned.
pub(crate) fn wait<T>(
    cancel: &CancellationToken,
    work: impl Future<Output = Result<T, Problem>>,
) -> Result<T, Problem> {
    let done = Handle::current().block_on(cancel.run_until_cancelled(work));
    done.ok_or_else(|| ProblemKind::Conflict.because("the work was abandoned"))?
}

fn check_strand_count(count: usize) -> Result<(), Problem> {
    if count > TRACKS_MAX {
        let detail =
            format!("the edit needs {count} new strands, and {TRACKS_MAX} is the most; split the batch");
        return Err(ProblemKind::TooLarge.because(detail));
    }
    Ok(())
}
