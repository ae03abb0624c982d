//! Disks: directories of strands, each on a device whose scheduler does all its reads and writes.

mod device;
mod directory;
mod feed;
mod fiemap;
mod file;
mod hardware;
mod marker;
mod pages;
mod probe;
mod rewrite;
mod set;
mod store;
mod writer;

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use ropewalk_api::internal::DiskReport;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_placement::Extents;

pub(crate) use self::device::{Device, Pending};
use self::directory::{Directory, Space};
pub(crate) use self::feed::{Feed, FeedError, LaneSource, Turn};
use self::file::DirectFile;
pub(crate) use self::marker::MARKER;
pub(crate) use self::pages::{PAGE_BYTES, Pieces};
pub(crate) use self::set::Disks;
use self::store::Interests;
pub(crate) use self::store::StrandFile;
pub(crate) use self::writer::{Draft, Writer};

/// A directory in service.
pub(crate) struct Disk {
    pub directory: Directory,
    pub device: Arc<Device>,
    /// Its space when last checked, or what is wrong with it.
    health: Mutex<Result<Space, String>>,
    interests: Mutex<Interests>,
    rewrite_turn: tokio::sync::Mutex<()>,
}

impl Disk {
    fn new(directory: Directory, device: Arc<Device>) -> Self {
        let health = Mutex::new(Ok(Space::default()));
        let disk =
            Self { directory, device, health, interests: Mutex::default(), rewrite_turn: Default::default() };
        disk.check_health();
        disk
    }

    /// Looks at the marker and the free space. It blocks if the file system does.
    pub fn check_health(&self) {
        let health = self
            .directory
            .space()
            .map_err(|error| format!("disk {}: {error}", self.directory.path.display()));
        let before = std::mem::replace(&mut *self.health.lock(), health.clone());
        if let (Ok(_), Err(fault)) = (before, health) {
            tracing::error!(%fault, "a disk is out of service");
        }
        self.interests.lock().forget_closed();
    }

    /// What is wrong with it, from memory.
    pub fn fault(&self) -> Option<String> {
        let path = self.directory.path.display();
        let hung = self
            .device
            .hung_for()
            .map(|time| format!("disk {path} has not answered for {} s", time.as_secs()));
        hung.or_else(|| self.health.lock().clone().err())
    }

    pub fn report(&self) -> DiskReport {
        let space = self.health.lock().clone().unwrap_or_default();
        let (status, fault) = (self.device.status(), self.fault());
        DiskReport {
            id: self.directory.id,
            path: self.directory.path.display().to_string(),
            device: self.device.name.clone(),
            capacity_bytes: space.capacity_bytes,
            free_bytes: space.free_bytes,
            headroom: if fault.is_some() { 0.0 } else { status.headroom },
            booked: 1.0 - status.headroom,
            damaged: Vec::new(),
            fault,
            sessions: (status.guaranteed + status.predictive) as u32,
            transfer_bytes_per_s: status.model.transfer_bytes_per_s as u64,
            positioning_s: status.model.ordered_positioning_s(1),
            queue_depth: status.model.queue_depth as u32,
        }
    }

    /// What a client is told when `doing` something on this disk fails.
    pub fn problem(&self, doing: &str, error: &io::Error) -> Problem {
        let path = self.directory.path.display();
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded | io::ErrorKind::FileTooLarge => {
                ProblemKind::DiskFull.because(format!("disk {path} is full; delete ropes or add a disk"))
            }
            _ => {
                tracing::error!(disk = %path, %error, "could not {doing}");
                ProblemKind::Unavailable
                    .because(format!("could not {doing}: {error}; the server's log names the disk"))
            }
        }
    }

    /// Where the file system doesn't say, a file is taken to lie in one piece, anywhere.
    fn extents(&self, file: &DirectFile) -> Extents {
        let anywhere = || Extents::contiguous(fastrand::u64(..self.device.model.stroke_bytes));
        file.extents(self.directory.hardware.partition_start_bytes).unwrap_or_else(anywhere)
    }
}
