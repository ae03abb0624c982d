//! Uploads: a file arrives, and is split into strands that are durable before anyone is told.

mod extras;
mod file;
mod ladder;
mod memory;
mod movie;
mod original;
mod partial;
mod silence;
mod source;
mod split;
mod stored_images;
mod thumbnails;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use ropewalk_api::internal::original::{IngestedFile, Keep};
use ropewalk_api::internal::{Advance, ByteStream, Content, Ingest, Partial, PartialStep};
use ropewalk_api::{JobStage, Problem, ProblemKind};
use ropewalk_media::tags::Tags;
use ropewalk_rope::{Role, StrandId, TRACKS_MAX, TrackId, UploadId};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use self::memory::{Allowance, Claim, UploadMemory};
use self::partial::PartialFile;
use self::source::Arriving;
use self::source::Spool;
use crate::convert::problems::{abandoned, media_problem};
use crate::convert::queue::ConversionQueue;
use crate::derive::Deriver;
use crate::store::Disk;

/// Each has a thread and buffers. Further ones wait for a place.
const UPLOADS_MAX: usize = 32;
const PLACE_WAIT_MAX: Duration = Duration::from_secs(30);
/// An upload that sends nothing for this long is given up.
const SILENCE_MAX: Duration = Duration::from_secs(60);
/// The size of one write, which uploads that run together share so that their memory stays bounded.
const BUFFERS_BYTES: usize = 16 << 20;
const BUFFER_BYTES_MAX: usize = 8 << 20;
/// The same for a file that is read or written through the page cache.
const STEP_BYTES_MAX: usize = 4 << 20;

/// The uploads in progress.
pub(crate) struct Uploads {
    pub conversions: Arc<ConversionQueue>,
    places: Places,
    memory: Arc<UploadMemory>,
    running: Arc<Mutex<HashMap<UploadId, Running>>>,
}

/// One for each upload that is arriving or being stored.
#[derive(Clone)]
pub(crate) struct Places(Arc<Semaphore>);

impl Places {
    /// One upload's share of the buffers.
    fn share_bytes(&self) -> usize {
        BUFFERS_BYTES / (UPLOADS_MAX - self.0.available_permits()).max(1)
    }

    fn step_bytes(&self) -> usize {
        self.share_bytes().min(STEP_BYTES_MAX)
    }
}

#[derive(Clone, Default)]
struct Running {
    cancel: CancellationToken,
    ended: CancellationToken,
    advance: Arc<Mutex<Advance>>,
}

/// One upload, on its own thread.
struct Job {
    disk: Arc<Disk>,
    request: Ingest,
    keep: Keep,
    /// The file's own, once they have been read.
    tags: Mutex<Tags>,
    cancel: CancellationToken,
    advance: Arc<Mutex<Advance>>,
    conversions: Arc<ConversionQueue>,
    places: Places,
    memory: Arc<UploadMemory>,
    place: Mutex<Option<OwnedSemaphorePermit>>,
}

/// Why an upload failed.
#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Media(#[from] ropewalk_media::Error),
    #[error(transparent)]
    Disk(#[from] io::Error),
    #[error(transparent)]
    Other(#[from] Problem),
}

impl Uploads {
    pub fn new(conversions: ConversionQueue, memory_bytes: u64) -> Self {
        Self {
            conversions: conversions.into(),
            places: Places(Semaphore::new(UPLOADS_MAX).into()),
            memory: UploadMemory::new(memory_bytes).into(),
            running: Arc::default(),
        }
    }

    async fn place(&self) -> Result<OwnedSemaphorePermit, Problem> {
        let place = tokio::time::timeout(PLACE_WAIT_MAX, self.places.0.clone().acquire_owned()).await;
        place.ok().and_then(Result::ok).ok_or_else(|| {
            ProblemKind::Unavailable.because(format!("{UPLOADS_MAX} uploads are running; try again later"))
        })
    }

    pub fn advance(&self, upload: UploadId) -> Option<Advance> {
        self.running.lock().get(&upload).map(|running| *running.advance.lock())
    }

    pub async fn partial(
        &self,
        disk: &Arc<Disk>,
        request: Partial,
        body: ByteStream,
    ) -> Result<u64, Problem> {
        let _place = match request.step {
            PartialStep::Append(_) => Some(self.place().await?),
            _ => None,
        };
        PartialFile::new(disk, request.id, &self.places).take_step(request.step, body).await
    }

    pub fn read_partial(&self, disk: &Arc<Disk>, id: UploadId, length_bytes: u64) -> ByteStream {
        PartialFile::new(disk, id, &self.places).stream(length_bytes)
    }

    pub async fn write_partial(
        &self,
        disk: &Arc<Disk>,
        id: UploadId,
        size_bytes: u64,
        body: ByteStream,
    ) -> Result<u64, Problem> {
        let _place = self.place().await?;
        PartialFile::new(disk, id, &self.places).receive(size_bytes, body).await
    }

    pub async fn ingest(
        &self,
        disk: &Arc<Disk>,
        deriver: Arc<Deriver>,
        (request, keep): (Ingest, Keep),
        body: ByteStream,
    ) -> Result<IngestedFile, Problem> {
        let place = Mutex::new(Some(self.place().await?));
        let (id, running, table) = (request.upload, Running::default(), self.running.clone());
        table.lock().insert(id, running.clone());
        let _abandon = running.cancel.clone().drop_guard();
        let (sender, receiver) = mpsc::channel(4);
        let job = Job {
            disk: disk.clone(),
            request,
            keep,
            tags: Mutex::default(),
            cancel: running.cancel.clone(),
            advance: running.advance.clone(),
            conversions: self.conversions.clone(),
            places: self.places.clone(),
            memory: self.memory.clone(),
            place,
        };
        let mut thread = tokio::task::spawn_blocking(move || {
            let _ended = running.ended.drop_guard();
            let result = job.run(&deriver, Arriving::new(receiver)).map_err(|failure| job.problem(failure));
            job.disk.check_health();
            table.lock().remove(&id);
            result
        });
        let joined = tokio::select! {
            joined = &mut thread => joined,
            () = forward(body, sender, &running.cancel) => thread.await,
        };
        joined.map_err(|error| ProblemKind::Internal.because(format!("the upload failed: {error}")))?
    }

    /// Stops the upload if it is running, and removes whatever it made.
    pub async fn discard(&self, disk: &Arc<Disk>, upload: UploadId) -> Result<(), Problem> {
        let running = self.running.lock().get(&upload).cloned();
        if let Some(running) = running {
            running.cancel.cancel();
            running.ended.cancelled().await;
        }
        // A resumable upload that has moved to another disk leaves its file here.
        PartialFile::new(disk, upload, &self.places)
            .take_step(PartialStep::Remove, stream::empty().boxed())
            .await?;
        let removal = disk.remove_strands((0..TRACKS_MAX).map(|number| upload.strand(number)).collect());
        match removal.await.map_err(|error| disk.problem("remove a failed upload", &error))?.len() {
            TRACKS_MAX => Ok(()),
            _ => Err(ProblemKind::Conflict.because("a strand of the upload is still in use; try again")),
        }
    }
}

/// Passes the body on, and then `None`. A channel that closes without that means an abandoned upload.
async fn forward(
    mut body: ByteStream,
    sender: mpsc::Sender<Result<Option<Bytes>, Problem>>,
    cancel: &CancellationToken,
) {
    let pass_on = async {
        loop {
            let next = match tokio::time::timeout(SILENCE_MAX, body.next()).await {
                Ok(next) => next.transpose().map_err(|error| {
                    ProblemKind::BadRequest
                        .because(format!("the upload broke off ({error}); send the file again"))
                }),
                Err(_) => Err(ProblemKind::Timeout.because(format!(
                    "nothing arrived for {} s; send the file again",
                    SILENCE_MAX.as_secs()
                ))),
            };
            let last = !matches!(next, Ok(Some(_)));
            if sender.send(next).await.is_err() || last {
                break;
            }
        }
    };
    cancel.run_until_cancelled(pass_on).await;
}

impl Job {
    fn run(&self, deriver: &Deriver, mut body: Arriving) -> Result<IngestedFile, Failure> {
        self.report(JobStage::Storing, 0.0);
        let made = match &self.request.content {
            Content::File(wanted) if self.keep == Keep::Nothing => self.take_arriving(body, wanted)?.into(),
            Content::File(wanted) => {
                self.take_and_keep(Spool::fill(self, &mut body, self.memory.reading.nothing())?, wanted)?
            }
            Content::Partial(id, wanted) => {
                self.take_and_keep(PartialFile::new(&self.disk, *id, &self.places).reader()?, wanted)?
            }
            Content::Subtitles(options) => self.take_subtitles(body, options)?,
            Content::Ladder(request) => self.make_ladder(deriver, request)?.into(),
            Content::Image(Role::Sprite) => self.make_images(deriver, body)?.into(),
            Content::Image(role) => self.take_image(body, *role)?,
        };
        Ok(IngestedFile { tags: std::mem::take(&mut self.tags.lock()), ..made })
    }

    /// The ids of the upload's strand and track with this number, from zero.
    fn ids(&self, number: usize) -> (StrandId, TrackId) {
        (self.request.upload.strand(number), TrackId(number as u32 + 1))
    }

    fn report(&self, stage: JobStage, share: f64) {
        *self.advance.lock() = Advance { stage, share };
    }

    /// How much this upload should move in one operation.
    fn buffer_bytes(&self) -> usize {
        let (model, share) = (&self.disk.device.model, self.places.share_bytes().min(BUFFER_BYTES_MAX));
        // Beside viewers, each write costs a hard drive a seek.
        let longer = (2 * share).min(model.operation_bytes_max() as usize);
        if model.is_rotational() { share.max(longer) } else { share }
    }

    /// Waits for its turn at `bytes` of memory.
    fn claim<'a>(&self, allowance: &'a Allowance, bytes: u64) -> Result<Claim<'a>, Problem> {
        allowance.claim(bytes, &self.cancel).ok_or_else(abandoned)
    }

    fn check_cancelled(&self) -> Result<(), Problem> {
        if self.cancel.is_cancelled() { Err(abandoned()) } else { Ok(()) }
    }

    fn problem(&self, failure: Failure) -> Problem {
        match failure {
            Failure::Disk(error) | Failure::Media(ropewalk_media::Error::Io(error)) => {
                self.disk.problem("store the upload", &error)
            }
            Failure::Media(error) => media_problem(&error),
            Failure::Other(problem) => problem,
        }
    }
}
