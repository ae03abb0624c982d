//! The files of resumable uploads, under `uploads/` on a media disk and in its background class.
//!
//! Such a file only grows, and is synced after every write, so its length is the upload's offset.
//! Parts start anywhere, which rules out direct I/O; nothing is left in the page cache instead.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use ropewalk_api::internal::{ByteStream, PartialStep};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::UploadId;
use rustix::fs::{self, Advice, AtFlags, FallocateFlags, FlockOperation, Mode, OFlags};
use rustix::io::Errno;
use tokio::time::{Instant, timeout_at};

use super::Places;
use super::source::Windowed;
use crate::device::threads::Pending;
use crate::store::Disk;
use crate::store::directory::{INCOMING, UPLOADS};
use ropewalk_scheduler::Task;

/// Bytes are written once a step's worth have gathered, or after this long.
const GATHERING_MAX: Duration = Duration::from_secs(1);

/// One resumable upload's file.
#[derive(Clone)]
pub(crate) struct PartialFile {
    disk: Arc<Disk>,
    /// Its path within the disk.
    name: String,
    places: Places,
}

/// Removes its file when it is dropped, unless that has been renamed.
struct Temporary(PartialFile);

impl PartialFile {
    pub fn new(disk: &Arc<Disk>, id: UploadId, places: &Places) -> Self {
        Self { disk: disk.clone(), name: format!("{UPLOADS}/{id}.part"), places: places.clone() }
    }

    /// Gives the file's length afterwards, all of which is durable.
    pub async fn take_step(&self, step: PartialStep, body: ByteStream) -> Result<u64, Problem> {
        let done = match step {
            PartialStep::Create(size_bytes) => {
                self.disk.check_writable()?;
                self.run_write(0, move |it| it.create(size_bytes)).finish().await
            }
            PartialStep::Append(offset) => self.append(offset, body).await,
            PartialStep::Measure => self.measure().finish().await,
            PartialStep::Remove => self.run_write(0, Self::remove).finish().await,
        };
        done.map_err(|error| self.problem(&error))
    }

    /// The whole file. It blocks.
    pub fn reader(self) -> Result<Windowed, Problem> {
        let size_bytes = self.measure().wait().map_err(|error| self.problem(&error))?;
        Ok(Windowed::new(size_bytes, self.places.clone(), move |range| self.read(range).wait()))
    }

    /// The first `length_bytes` of the file.
    pub fn stream(self, length_bytes: u64) -> ByteStream {
        let step_bytes = self.places.step_bytes();
        let read = move |start: u64| self.read(start..length_bytes.min(start + step_bytes as u64)).finish();
        let chunks = stream::iter((0..length_bytes).step_by(step_bytes)).then(read);
        chunks.map(|chunk| chunk.map(Into::into)).boxed()
    }

    /// Makes the file from all of `body`, or not at all, and gives its length. One that exists stays.
    pub async fn receive(&self, size_bytes: u64, body: ByteStream) -> Result<u64, Problem> {
        // Whatever a crash leaves there goes at the next start.
        let name = format!("{INCOMING}/{:016x}.part", fastrand::u64(..));
        let draft = Temporary(Self { name, ..self.clone() });
        let (broke, target) = (Arc::new(AtomicBool::new(false)), self.name.clone());
        let flag = broke.clone();
        let body = body.inspect(move |chunk| _ = flag.fetch_or(chunk.is_err(), Ordering::Relaxed)).boxed();
        let receiving = async {
            draft.0.run_write(0, move |it| it.create(size_bytes)).finish().await?;
            draft.0.append(0, body).await?;
            if broke.load(Ordering::Relaxed) {
                return Err(io::Error::other("the bytes that it had did not all arrive"));
            }
            draft.0.run_write(0, move |it| it.rename_unless_taken(&target)).finish().await?;
            self.measure().finish().await
        };
        receiving.await.map_err(|error| self.problem(&error))
    }

    fn read(&self, range: Range<u64>) -> Pending<Vec<u8>> {
        self.run(range.end - range.start, move |it| {
            let (file, mut bytes) = (it.open(OFlags::RDONLY)?, vec![0; (range.end - range.start) as usize]);
            // The scheduler would not know of the kernel's read-ahead.
            advise(&file, Advice::Random);
            file.read_exact_at(&mut bytes, range.start)?;
            advise(&file, Advice::DontNeed);
            Ok(bytes)
        })
    }

    async fn append(&self, mut offset: u64, mut body: ByteStream) -> io::Result<u64> {
        if let Err(problem) = self.disk.check_writable() {
            // The upload moves with the bytes before `offset`, so a wrong one must be refused first.
            check_offset(self.measure().finish().await?, offset)?;
            return Err(io::Error::other(problem));
        }
        let mut previous = self.write(offset, Vec::new());
        loop {
            let (mut bytes, mut ended, deadline) = (Vec::new(), false, Instant::now() + GATHERING_MAX);
            while !ended && bytes.len() < self.places.step_bytes() {
                match timeout_at(deadline, body.next()).await {
                    Ok(Some(Ok(chunk))) => bytes.extend_from_slice(&chunk),
                    Ok(_) => ended = true,
                    Err(_) if bytes.is_empty() => {
                        // Silence costs the disk nothing.
                        let next = body.next().await.and_then(Result::ok);
                        ended = next.map(|chunk| bytes.extend_from_slice(&chunk)).is_none();
                    }
                    Err(_) => break,
                }
            }
            offset = previous.finish().await?;
            previous = self.write(offset, bytes);
            if ended {
                return previous.finish().await;
            }
        }
    }

    /// Each write checks its own offset, so of two requests that race, one fails and nothing is mixed.
    fn write(&self, offset: u64, bytes: Vec<u8>) -> Pending<u64> {
        self.run_write(bytes.len() as u64, move |it| {
            let file = it.open(OFlags::WRONLY);
            // A disk that refuses the write must still refuse a wrong offset first.
            if file.is_err() {
                check_offset(it.open(OFlags::RDONLY)?.metadata()?.len(), offset)?;
            }
            let file = file?;
            fs::flock(&file, FlockOperation::LockExclusive)?;
            check_offset(file.metadata()?.len(), offset)?;
            // The length must not count bytes that may not be on the disk.
            let undo = |_: &io::Error| drop(file.set_len(offset));
            file.write_all_at(&bytes, offset).and_then(|()| file.sync_data()).inspect_err(undo)?;
            advise(&file, Advice::DontNeed);
            Ok(offset + bytes.len() as u64)
        })
    }

    fn measure(&self) -> Pending<u64> {
        self.run(0, |it| {
            let file = it.open(OFlags::RDONLY)?;
            let length = file.metadata()?.len();
            // A run that was killed may have written without syncing. A disk that can't be written may
            // refuse that too, and its files move to one that can.
            match file.sync_data() {
                Err(error) if it.disk.write_fault().is_none() => Err(error),
                _ => Ok(length),
            }
        })
    }

    fn create(&self, size_bytes: u64) -> io::Result<u64> {
        let root = &self.disk.directory.root;
        match fs::mkdirat(root, UPLOADS, Mode::from(0o750)) {
            Ok(()) | Err(Errno::EXIST) => root.sync_all()?,
            Err(error) => return Err(error.into()),
        }
        let file = self.open(OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
        match fs::fallocate(&file, FallocateFlags::KEEP_SIZE, 0, size_bytes) {
            Ok(()) | Err(Errno::OPNOTSUPP | Errno::NOSYS) => file.sync_all()?,
            Err(error) => return self.remove().and(Err(error.into())),
        }
        self.sync_folder()
    }

    fn rename_unless_taken(&self, name: &str) -> io::Result<u64> {
        let root = &self.disk.directory.root;
        match fs::statat(root, name, AtFlags::empty()) {
            Err(Errno::NOENT) => fs::renameat(root, &self.name, root, name)?,
            found => _ = found?,
        }
        self.sync_folder()
    }

    fn remove(&self) -> io::Result<u64> {
        match fs::unlinkat(&self.disk.directory.root, &self.name, AtFlags::empty()) {
            Ok(()) => self.sync_folder(),
            Err(Errno::NOENT) => Ok(0),
            Err(error) => Err(error.into()),
        }
    }

    fn sync_folder(&self) -> io::Result<u64> {
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
        fs::fsync(fs::openat(&self.disk.directory.root, UPLOADS, flags, Mode::empty())?)?;
        Ok(0)
    }

    fn open(&self, flags: OFlags) -> io::Result<File> {
        let root = &self.disk.directory.root;
        Ok(fs::openat(root, &self.name, flags | OFlags::CLOEXEC, Mode::from(0o640))?.into())
    }

    fn run<T: Send + 'static>(
        &self,
        bytes: u64,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let file = self.clone();
        self.disk.device.run(Task { bytes, ..Task::upkeep(2) }, move || work(&file))
    }

    fn run_write<T: Send + 'static>(
        &self,
        bytes: u64,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> Pending<T> {
        let file = self.clone();
        self.disk.run_write(Task { bytes, ..Task::upkeep(2) }, move || work(&file))
    }

    fn problem(&self, error: &io::Error) -> Problem {
        match error.get_ref().and_then(|inner| inner.downcast_ref::<Problem>()) {
            Some(problem) => problem.clone(),
            None if error.kind() == io::ErrorKind::NotFound => {
                ProblemKind::NotFound.because("the upload's bytes are gone; start it again")
            }
            None => self.disk.problem("keep an upload", error),
        }
    }
}

impl Drop for Temporary {
    fn drop(&mut self) {
        drop(self.0.run(0, PartialFile::remove));
    }
}

fn check_offset(length: u64, offset: u64) -> io::Result<()> {
    if length == offset {
        return Ok(());
    }
    let detail = format!("the upload has {length} bytes, not {offset}; go on from there");
    Err(io::Error::other(ProblemKind::Conflict.because(detail)))
}

/// Only advice, which some file systems don't take.
fn advise(file: &File, advice: Advice) {
    let _ = fs::fadvise(file, 0, None, advice);
}
