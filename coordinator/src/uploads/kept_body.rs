//! A request's body, kept while it arrives so that another disk can have it from the start.
//!
//! A client sends its body once. All but the latest bytes go to a file with no name, which nothing
//! outlives. Keeping it is never a reason to fail: without room, the body only can't be read again.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::task::{Poll, ready};

use bytes::Bytes;
use futures_util::{StreamExt, future, stream};
use parking_lot::Mutex;
use ropewalk_api::internal::ByteStream;
use ropewalk_api::random_id;
use ropewalk_rope::UploadId;

/// How much is gathered in memory for one write, and how much one read takes.
const STEP_BYTES: usize = 256 << 10;
/// A file up to this size is usually gone before the kernel writes it out.
const UNSYNCED_BYTES_MAX: u64 = 64 << 20;
/// Beyond that it is synced so often, which keeps a drive that also has viewers from one long burst.
const SYNC_STEP_BYTES: u64 = 8 << 20;
/// What is left free for the catalog: this, or a tenth of the file system.
const RESERVE_BYTES_MAX: u64 = 2 << 30;
/// The file system may also have to hold the upload's copy for ffmpeg, ffmpeg's output and the strands.
const FURTHER_COPIES: u64 = 3;

/// A body that can be read from its start more than once.
pub struct KeptBody(Arc<Mutex<State>>);

struct State {
    source: ByteStream,
    /// The number of the only reader that may go on.
    reader: u32,
    size_bytes: u64,
    /// `None` once some of what has arrived is not kept.
    kept: Option<Kept>,
}

struct Kept {
    directory: Option<PathBuf>,
    file: Option<Arc<File>>,
    file_bytes: u64,
    /// What follows the file.
    tail: Vec<u8>,
}

/// What a reader does next.
enum Step {
    Give(Option<Bytes>),
    Read(Arc<File>, usize),
    Write(PathBuf, Option<Arc<File>>, Vec<u8>, u64),
}

impl KeptBody {
    /// Without a `directory`, only a body that fits in memory can be read again.
    pub fn new(source: ByteStream, size_bytes: Option<u64>, directory: Option<PathBuf>) -> Self {
        let kept = Some(Kept { directory, file: None, file_bytes: 0, tail: Vec::new() });
        let (source, size_bytes) = (source.fuse().boxed(), size_bytes.unwrap_or(0));
        Self(Arc::new(Mutex::new(State { source, reader: 0, size_bytes, kept })))
    }

    /// Stops the current reader, and says whether the next would get the whole body.
    pub fn rewind(&self) -> bool {
        let mut state = self.0.lock();
        state.reader += 1;
        state.kept.is_some()
    }

    /// The body from its start. Each call but the first follows a [`Self::rewind`] that said yes.
    pub fn read(&self) -> ByteStream {
        let reader = self.0.lock().reader;
        let chunks = stream::try_unfold((self.0.clone(), 0), move |(state, offset)| async move {
            let chunk = next_chunk(&state, reader, offset).await?;
            Ok(chunk.map(|chunk| (chunk.clone(), (state, offset + chunk.len() as u64))))
        });
        chunks.fuse().boxed()
    }
}

/// The lock is never held across a wait, since a stopped reader may not be polled again.
async fn next_chunk(state: &Mutex<State>, reader: u32, offset: u64) -> io::Result<Option<Bytes>> {
    loop {
        match future::poll_fn(|context| state.lock().poll_step(context, reader, offset)).await? {
            Step::Give(chunk) => return Ok(chunk),
            Step::Read(file, length) => {
                let mut bytes = vec![0; length];
                let read = move || file.read_exact_at(&mut bytes, offset).map(|()| Some(bytes.into()));
                return tokio::task::spawn_blocking(read).await?;
            }
            Step::Write(directory, file, bytes, size_bytes) => {
                let (length, start) = (bytes.len(), offset - bytes.len() as u64);
                let write = move || append(&directory, file, &bytes, start, size_bytes);
                let written = tokio::task::spawn_blocking(write).await?;
                state.lock().note_written(reader, written, length);
            }
        }
    }
}

impl State {
    fn poll_step(
        &mut self,
        context: &mut std::task::Context,
        reader: u32,
        offset: u64,
    ) -> Poll<io::Result<Step>> {
        if reader != self.reader {
            return Poll::Ready(Err(io::Error::other("the body has gone to another disk")));
        }
        if let Some(Kept { directory, file, file_bytes, tail }) = &self.kept {
            let step = match (file, offset.checked_sub(*file_bytes)) {
                (Some(file), None) => {
                    Some(Step::Read(file.clone(), (file_bytes - offset).min(STEP_BYTES as u64) as usize))
                }
                (_, Some(start)) if start < tail.len() as u64 => {
                    Some(Step::Give(Some(Bytes::copy_from_slice(&tail[start as usize..]))))
                }
                _ if tail.len() < STEP_BYTES => None,
                _ => directory.clone().map(|it| Step::Write(it, file.clone(), tail.clone(), self.size_bytes)),
            };
            if let Some(step) = step {
                return Poll::Ready(Ok(step));
            }
            if tail.len() >= STEP_BYTES {
                self.kept = None;
            }
        }
        let chunk = ready!(self.source.poll_next_unpin(context)).transpose();
        match (&chunk, &mut self.kept) {
            (Ok(Some(chunk)), Some(kept)) => kept.tail.extend_from_slice(chunk),
            (Err(_), kept) => *kept = None,
            _ => {}
        }
        Poll::Ready(chunk.map(Step::Give))
    }

    /// A stopped reader's write counts for nothing: the next reader repeats it, with the same bytes.
    fn note_written(&mut self, reader: u32, written: io::Result<Arc<File>>, length: usize) {
        let Some(kept) = self.kept.as_mut().filter(|_| reader == self.reader) else { return };
        match written {
            Ok(file) => {
                kept.tail.drain(..length);
                (kept.file, kept.file_bytes) = (Some(file), kept.file_bytes + length as u64);
            }
            Err(error) => {
                tracing::warn!(
                    directory = ?kept.directory, %error,
                    "an upload's body is not kept, so it must be sent again if its disk fails; see --scratch"
                );
                self.kept = None;
            }
        }
    }
}

/// Writes `bytes` at `start`, to a new file if there is none. `size_bytes` is the body's, or zero.
fn append(
    directory: &Path,
    file: Option<Arc<File>>,
    bytes: &[u8],
    start: u64,
    size_bytes: u64,
) -> io::Result<Arc<File>> {
    let (figures, end) = (rustix::fs::statvfs(directory)?, start + bytes.len() as u64);
    let reserve_bytes = (figures.f_blocks * figures.f_frsize / 10).min(RESERVE_BYTES_MAX);
    let needed_bytes = size_bytes.max(end).saturating_mul(1 + FURTHER_COPIES) - start;
    if (figures.f_bavail * figures.f_frsize).saturating_sub(reserve_bytes) < needed_bytes {
        return Err(io::ErrorKind::StorageFull.into());
    }
    let file = file.map_or_else(|| create_unnamed(directory).map(Arc::new), Ok)?;
    file.write_all_at(bytes, start)?;
    if end > UNSYNCED_BYTES_MAX && start / SYNC_STEP_BYTES < end / SYNC_STEP_BYTES {
        file.sync_data()?;
    }
    Ok(file)
}

fn create_unnamed(directory: &Path) -> io::Result<File> {
    let path = directory.join(format!("ropewalk-body-{}", random_id::<UploadId>()));
    let file = File::options().read(true).write(true).create_new(true).mode(0o600).open(&path)?;
    fs::remove_file(path).map(|()| file)
}

#[cfg(test)]
mod tests {
    use futures_util::TryStreamExt;

    use super::*;

    fn in_chunks(bytes: &[u8], random: &mut fastrand::Rng) -> ByteStream {
        let chunks = bytes.chunks(random.usize(1000..2 * STEP_BYTES)).map(Bytes::copy_from_slice);
        stream::iter(chunks.map(Ok).collect::<Vec<_>>()).boxed()
    }

    async fn all_of(body: ByteStream) -> io::Result<Vec<u8>> {
        body.try_collect::<Vec<_>>().await.map(|chunks| chunks.concat())
    }

    #[tokio::test]
    async fn a_later_reader_gets_every_byte_wherever_the_earlier_ones_stopped() {
        let (directory, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        let mut bytes = vec![0; 5 * STEP_BYTES + 17];
        random.fill(&mut bytes);
        for _ in 0..40 {
            let body = KeptBody::new(in_chunks(&bytes, &mut random), None, Some(directory.path().into()));
            for _ in 0..2 {
                let mut reader = body.read();
                for _ in 0..random.usize(..8) {
                    reader.next().await;
                }
                // This one may be left in the middle of a write.
                let _ = future::poll_immediate(reader.next()).await;
                assert!(body.rewind());
            }
            assert!(all_of(body.read()).await.unwrap() == bytes);
            assert!(
                body.0.lock().kept.as_ref().unwrap().tail.len() < STEP_BYTES,
                "the rest is not in memory"
            );
            assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 0);
        }
    }

    #[tokio::test]
    async fn a_body_that_has_no_room_or_breaks_is_passed_on_but_not_kept() {
        let (directory, bytes) = (tempfile::tempdir().unwrap(), vec![7; 3 * STEP_BYTES]);
        let source = in_chunks(&bytes, &mut fastrand::Rng::with_seed(1));
        let body = KeptBody::new(source, Some(u64::MAX), Some(directory.path().into()));
        assert!(all_of(body.read()).await.unwrap() == bytes && !body.rewind());

        let broken = stream::iter([Ok(Bytes::from("a")), Err(io::Error::other("reset"))]).boxed();
        let body = KeptBody::new(broken, None, Some(directory.path().into()));
        assert!(all_of(body.read()).await.is_err() && !body.rewind());
    }
}
