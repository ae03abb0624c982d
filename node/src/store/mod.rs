//! Disks: directories of strands, each on a device whose scheduler does all its reads and writes.

pub(crate) mod backups;
pub(crate) mod directory;
pub(crate) mod disks;
pub(crate) mod health;
pub(crate) mod holds;
pub(crate) mod index;
pub(crate) mod last_run;
pub(crate) mod marker;
mod measure;
mod scattering;
mod small_writes;
pub(crate) mod strand;
pub(crate) mod strand_writer;
mod upkeep;
mod writable;
pub(crate) mod write_session;
pub(crate) mod writer;

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use ropewalk_api::internal::DiskReport;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_placement::Extents;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use self::directory::{Directory, Space};
use self::health::Health;
use self::holds::Holds;
use self::scattering::Scattered;
use self::small_writes::Commits;
use self::strand::Interests;
use self::writable::WriteFault;
use crate::device::direct_file::DirectFile;
use crate::device::threads::Device;

/// How many copies and scrubs run on one disk. Further ones wait.
const REPAIRS_MAX: usize = 8;
/// How many reads for other nodes' copies are in memory for one disk.
const EXPORTS_MAX: usize = 4;

/// A directory in service.
pub(crate) struct Disk {
    pub directory: Directory,
    pub device: Arc<Device>,
    pub repairs: Arc<Semaphore>,
    pub exports: Arc<Semaphore>,
    pub scattered: Scattered,
    health: Arc<Health>,
    write_fault: WriteFault,
    interests: Mutex<Interests>,
    holds: Holds,
    commits: Commits,
}

impl Disk {
    fn new(directory: Directory, device: Arc<Device>, space: Space) -> Self {
        Self {
            directory,
            device,
            repairs: Semaphore::new(REPAIRS_MAX).into(),
            exports: Semaphore::new(EXPORTS_MAX).into(),
            health: Health::new(space).into(),
            write_fault: WriteFault::default(),
            interests: Mutex::default(),
            holds: Holds::default(),
            commits: Commits::default(),
            scattered: Scattered::default(),
        }
    }

    pub async fn place_among(places: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Problem> {
        places.clone().acquire_owned().await.map_err(|error| ProblemKind::Internal.because(error))
    }

    pub fn report(&self) -> DiskReport {
        let (space, status) = (self.health.space(), self.device.status());
        // A slow sync is no reason to keep viewers away, but a slow read is.
        let fault =
            self.fault().or_else(|| self.device.read_overdue_for().map(|time| self.unanswered_for(time)));
        DiskReport {
            id: self.directory.id,
            path: self.directory.path.display().to_string(),
            device: self.device.name.clone(),
            capacity_bytes: space.capacity_bytes,
            free_bytes: space.free_bytes,
            headroom: if fault.is_some() { 0.0 } else { status.headroom },
            booked: 1.0 - status.headroom,
            damaged: self.health.damaged(),
            fault,
            sessions: self.device.sessions.total(),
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
                ProblemKind::DiskFull.because(format!("disk {path} is full; delete titles or add a disk"))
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
