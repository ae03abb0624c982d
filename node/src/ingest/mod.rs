//! Uploads: a file arrives, and is split into strands that are durable before anyone is told.

mod source;
mod split;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use parking_lot::Mutex;
use ropewalk_api::internal::{ByteStream, Ingest, Ingested};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::demux::{self, Head};
use ropewalk_rope::{TRACKS_MAX, UploadId};
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use self::source::{Arriving, Spool};
use crate::disk::Disk;

/// Each has a thread and buffers. Further ones wait for a place.
const UPLOADS_MAX: usize = 32;
const PLACE_WAIT_MAX: Duration = Duration::from_secs(30);
/// An upload that sends nothing for this long is given up.
const SILENCE_MAX: Duration = Duration::from_secs(60);
/// The size of one write, which uploads that run together share so that their memory stays bounded.
const BUFFERS_BYTES: usize = 16 << 20;
const BUFFER_BYTES_MAX: usize = 8 << 20;

/// The uploads in progress.
pub(crate) struct Uploads {
    places: Arc<Semaphore>,
    running: Arc<Mutex<HashMap<UploadId, Running>>>,
}

#[derive(Clone, Default)]
struct Running {
    cancel: CancellationToken,
    ended: CancellationToken,
}

/// One upload, on its own thread.
struct Job {
    disk: Arc<Disk>,
    request: Ingest,
    cancel: CancellationToken,
    places: Arc<Semaphore>,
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
    pub fn new() -> Self {
        Self { places: Arc::new(Semaphore::new(UPLOADS_MAX)), running: Arc::default() }
    }

    pub async fn ingest(
        &self,
        disk: &Arc<Disk>,
        request: Ingest,
        body: ByteStream,
    ) -> Result<Ingested, Problem> {
        let Ok(Ok(place)) = tokio::time::timeout(PLACE_WAIT_MAX, self.places.clone().acquire_owned()).await
        else {
            return Err(ProblemKind::Unavailable
                .because(format!("{UPLOADS_MAX} uploads are running; try again later")));
        };
        let (id, running, table) = (request.upload, Running::default(), self.running.clone());
        table.lock().insert(id, running.clone());
        let _abandon = running.cancel.clone().drop_guard();
        let (sender, receiver) = mpsc::channel(8);
        let job =
            Job { disk: disk.clone(), request, cancel: running.cancel.clone(), places: self.places.clone() };
        let mut thread = tokio::task::spawn_blocking(move || {
            let _held = (place, running.ended.drop_guard());
            let result = job.run(Arriving::new(receiver)).map_err(|failure| job.problem(failure));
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
    fn run(&self, mut body: Arriving) -> Result<Ingested, Failure> {
        let mut wanted_bytes = 1;
        let head = loop {
            let head = body.peek(wanted_bytes)?;
            match demux::inspect_head(head)? {
                Head::NeedBytes(count) if head.len() >= wanted_bytes => {
                    wanted_bytes = count.max(head.len() + 1)
                }
                Head::Complete(movie) => break Some(movie),
                _ => break None,
            }
        };
        // With the index first, the file is split as it arrives. Otherwise it has to be kept until
        // the index comes, which costs the disk a write and a read more.
        if let Some(movie) = head {
            body.expect(movie.end_bytes(), self.request.size_bytes)?;
            self.split(movie, &mut body)
        } else {
            let mut spool = Spool::fill(self, &mut body)?;
            let movie = demux::read(&mut spool)?;
            self.split(movie, &mut spool)
        }
    }

    /// How much this upload should move in one operation.
    fn buffer_bytes(&self) -> usize {
        (BUFFERS_BYTES / (UPLOADS_MAX - self.places.available_permits()).max(1)).min(BUFFER_BYTES_MAX)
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

fn abandoned() -> Problem {
    ProblemKind::Conflict.because("the upload was abandoned; send the file again")
}

pub(crate) fn media_problem(error: &ropewalk_media::Error) -> Problem {
    use ropewalk_media::Error;
    let kind = match error {
        Error::Empty | Error::NothingSelected(_) => ProblemKind::BadRequest,
        Error::NotMp4(_) | Error::Unsupported(_) => ProblemKind::UnsupportedMedia,
        Error::Truncated(_) | Error::Damaged(_) => ProblemKind::DamagedMedia,
        Error::Encrypted(_) => ProblemKind::EncryptedMedia,
        Error::TooLarge(_) => ProblemKind::TooLarge,
        _ => ProblemKind::Unavailable,
    };
    kind.because(error)
}
