//! Where ffmpeg runs: a bound on how many run at once, and scratch folders that can't fill their disk.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use std::{fs, io};

use prometheus::{IntGauge, Registry};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::convert::{self, Control, Converter};
use ropewalk_rope::NodeId;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::problems::{abandoned, scratch_problem};
use super::version::VersionCheck;
use crate::config::{Converting, StartError};

/// What is left free for the catalog and whatever else shares the file system: this, or a twentieth of it.
const RESERVE_BYTES_MAX: u64 = 1 << 30;
/// Each that waits has a thread. Coordinators allow more work than this for each node, so other uploads pass.
const QUEUED_MAX: usize = 256;
const ROOM_CHECK_INTERVAL: Duration = Duration::from_millis(250);

pub(crate) struct ConversionQueue {
    pub converter: Converter,
    pub version: VersionCheck,
    scratch: PathBuf,
    places: Arc<Semaphore>,
    quick_places: Arc<Semaphore>,
    background_places: Arc<Semaphore>,
    /// For those that wait for one of `places`.
    queue: Semaphore,
    runtime: Handle,
    running: IntGauge,
    waiting: IntGauge,
}

/// A private scratch folder, which goes when this is dropped.
pub(crate) struct Folder(PathBuf);

/// The right to run ffmpeg, and a folder to do it in.
pub(crate) struct ConversionSlot {
    pub converter: Converter,
    folder: Folder,
    runtime: Handle,
    running: IntGauge,
    _place: OwnedSemaphorePermit,
}

impl ConversionQueue {
    /// Removes what an earlier run left. Others may share the scratch directory, so only its own is touched.
    pub fn open(
        settings: &Converting,
        data: &Path,
        node: NodeId,
        registry: &Registry,
    ) -> Result<Self, StartError> {
        let scratch = (settings.scratch.as_ref())
            .map_or_else(|| data.join("scratch"), |shared| shared.join(format!("ropewalk-{node}")));
        match fs::remove_dir_all(&scratch) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => fs::create_dir_all(&scratch),
        }
        .map_err(StartError::io(&scratch))?;
        let gauge = |name, help| {
            let gauge = IntGauge::new(name, help)?;
            registry.register(Box::new(gauge.clone())).map(|()| gauge)
        };
        let converter = Converter {
            ffmpeg: settings.ffmpeg.clone(),
            ffprobe: settings.ffmpeg.with_file_name("ffprobe"),
            memory_bytes_max: settings.memory_bytes,
            time_per_media_second: settings.time_per_media_second,
            ..Converter::default()
        };
        Ok(Self {
            version: VersionCheck::start(converter.clone()),
            converter,
            background_places: Semaphore::new(1).into(),
            scratch,
            places: Semaphore::new(settings.jobs).into(),
            quick_places: Semaphore::new(settings.jobs).into(),
            queue: Semaphore::new(QUEUED_MAX),
            runtime: Handle::current(),
            running: gauge("ropewalk_conversions_running", "Work that has a turn at ffmpeg.")?,
            waiting: gauge("ropewalk_conversions_waiting", "Work that waits for a turn at ffmpeg.")?,
        })
    }

    pub fn folder(&self) -> Result<Folder, Problem> {
        let path = self.scratch.join(format!("{:016x}", fastrand::u64(..)));
        fs::create_dir_all(&path).map_err(scratch_problem)?;
        Ok(Folder(path))
    }

    /// Refuses a conversion before its file has arrived, if there would be no room in the queue.
    pub fn check_queue(&self) -> Result<(), Problem> {
        if self.queue.available_permits() == 0 { Err(queue_full()) } else { Ok(()) }
    }

    /// Blocks until it is the caller's turn.
    pub fn slot(&self, cancel: &CancellationToken) -> Result<ConversionSlot, Problem> {
        self.slot_in(self.folder()?, false, cancel)
    }

    /// The same for a run of a second or two, which does not queue behind conversions.
    pub fn quick_slot(&self, cancel: &CancellationToken) -> Result<ConversionSlot, Problem> {
        self.slot_in(self.folder()?, true, cancel)
    }

    /// Either, for a folder that has been filled already.
    pub fn slot_in(
        &self,
        folder: Folder,
        quick: bool,
        cancel: &CancellationToken,
    ) -> Result<ConversionSlot, Problem> {
        let places = if quick { &self.quick_places } else { &self.places };
        let _queued = (!quick).then(|| self.queue.try_acquire()).transpose().map_err(|_| queue_full())?;
        self.take_place(places, folder, cancel)
    }

    /// A turn for work that nobody waits for. It has a place of its own, so that no upload queues behind it.
    pub fn background_slot(
        &self,
        folder: Folder,
        cancel: &CancellationToken,
    ) -> Result<ConversionSlot, Problem> {
        self.take_place(&self.background_places, folder, cancel)
    }

    fn take_place(
        &self,
        places: &Arc<Semaphore>,
        folder: Folder,
        cancel: &CancellationToken,
    ) -> Result<ConversionSlot, Problem> {
        self.waiting.inc();
        let place = self.runtime.block_on(cancel.run_until_cancelled(places.clone().acquire_owned()));
        self.waiting.dec();
        let _place = place.and_then(Result::ok).ok_or_else(abandoned)?;
        self.running.inc();
        let (runtime, running) = (self.runtime.clone(), self.running.clone());
        Ok(ConversionSlot { converter: self.converter.clone(), folder, runtime, running, _place })
    }
}

impl Folder {
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Fails unless so much more may be written.
    pub fn check_room(&self, size_bytes: u64) -> Result<(), Problem> {
        check_room(&self.0, size_bytes).map_err(scratch_problem)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_dir_all(&self.0) {
            tracing::warn!(path = %self.0.display(), %error, "could not remove a scratch folder");
        }
    }
}

impl ConversionSlot {
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path(name)
    }

    /// Runs `work`, and stops it on `cancel` or when the scratch directory runs out of room.
    pub fn run<T>(
        &self,
        cancel: &CancellationToken,
        progress: &dyn Fn(f64),
        work: impl FnOnce(&Converter, Control) -> Result<T, convert::Error>,
    ) -> Result<T, convert::Error> {
        let stop = Arc::new(AtomicBool::new(false));
        let (folder, token, flag) = (self.folder.0.clone(), cancel.clone(), stop.clone());
        let _watch = AbortOnDropHandle::new(self.runtime.spawn(async move {
            let until_full = async {
                loop {
                    tokio::time::sleep(ROOM_CHECK_INTERVAL).await;
                    let folder = folder.clone();
                    if let Ok(Err(_)) = tokio::task::spawn_blocking(move || check_room(&folder, 1)).await {
                        return;
                    }
                }
            };
            // Also when the runtime shuts down, which would otherwise wait for ffmpeg.
            let _stop = SetOnDrop(flag);
            token.run_until_cancelled(until_full).await;
        }));
        match work(&self.converter, Control { cancel: &stop, progress }) {
            Err(convert::Error::Cancelled) if !cancel.is_cancelled() => {
                Err(io::Error::from(io::ErrorKind::StorageFull).into())
            }
            result => result,
        }
    }
}

impl Drop for ConversionSlot {
    fn drop(&mut self) {
        self.running.dec();
    }
}

struct SetOnDrop(Arc<AtomicBool>);

impl Drop for SetOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

fn queue_full() -> Problem {
    ProblemKind::Unavailable.because(format!(
        "{QUEUED_MAX} conversions are waiting for ffmpeg; try again later, or raise --ffmpeg-jobs"
    ))
}

fn check_room(folder: &Path, size_bytes: u64) -> io::Result<()> {
    let figures = rustix::fs::statvfs(folder)?;
    let reserve_bytes = (figures.f_blocks * figures.f_frsize / 20).min(RESERVE_BYTES_MAX);
    let room_bytes = (figures.f_bavail * figures.f_frsize).saturating_sub(reserve_bytes);
    if size_bytes > room_bytes { Err(io::ErrorKind::StorageFull.into()) } else { Ok(()) }
}
