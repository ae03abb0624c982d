//! A disk that no node is using, read with no catalog and no scheduler. Nothing on it is changed.

mod export;
mod several;
mod strand;
mod tracks;
mod uploads;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use ropewalk_rope::{ClusterId, DiskId, StrandId};
use rustix::fs::{FlockOperation, flock};
use serde::Serialize;

use crate::StartError;
use crate::store::directory::{strand_id, strand_name};
use crate::store::marker::{MARKER, identify};
pub use export::{ExportReport, ExportedFile};
use strand::StrandFile;
pub use uploads::{FoundUpload, disk_paths, find_uploads};

const STRANDS: &str = "strands";

/// Why a disk can't be checked or exported at all.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A node has it.
    #[error("disk {} is in use; stop its server, or use `ropewalk disk scrub` while it runs", .0.display())]
    InUse(PathBuf),
    /// The directory is something else.
    #[error("{} is not a Ropewalk disk: it has no marker and no strands; is it mounted?", .0.display())]
    NotADisk(PathBuf),
    /// The export would mix with other files.
    #[error("{} is not empty; give a new or empty directory", .0.display())]
    NotEmpty(PathBuf),
    /// It is too new, or the system refused something.
    #[error(transparent)]
    Other(#[from] StartError),
}

/// Something that is wrong with a file.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Fault {
    /// The file, from the disk's directory on.
    pub file: String,
    /// What is wrong.
    pub detail: String,
}

impl Fault {
    fn of(strand: StrandId, detail: impl ToString) -> Self {
        Self { file: format!("{STRANDS}/{}", strand_name(strand)), detail: detail.to_string() }
    }
}

/// What a check found.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct CheckReport {
    /// The disk's id, if its marker can be read.
    pub disk: Option<DiskId>,
    /// Its cluster, likewise.
    pub cluster: Option<ClusterId>,
    /// How many strand files it has.
    pub strands: u64,
    /// The size of those whose index can be read.
    pub size_bytes: u64,
    /// Empty if the disk is sound.
    pub faults: Vec<Fault>,
}

/// A disk that no node can take for as long as this is kept.
pub struct StoppedDisk {
    path: PathBuf,
    marker: Result<(DiskId, ClusterId), Fault>,
    /// Ascending.
    strands: Vec<StrandId>,
    _lock: File,
}

impl StoppedDisk {
    /// A marker that is damaged or missing is only a fault: the strands describe themselves.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let lock = File::open(path).map_err(StartError::io(path))?;
        match flock(&lock, FlockOperation::NonBlockingLockShared) {
            Err(rustix::io::Errno::WOULDBLOCK) => return Err(Error::InUse(path.into())),
            locked => locked.map_err(StartError::io(path))?,
        }
        let (directory, fault) = (path.join(STRANDS), |detail| Fault { file: MARKER.into(), detail });
        let marker = match identify(path) {
            Ok(Some(marker)) => Ok(marker),
            Err(newer @ StartError::Newer(..)) => return Err(newer.into()),
            _ if !directory.exists() => return Err(Error::NotADisk(path.into())),
            Ok(None) => Err(fault("it is missing or empty".into())),
            Err(error) => Err(fault(error.to_string())),
        };
        let list =
            || fs::read_dir(&directory)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>();
        let names = list().map_err(StartError::io(&directory))?;
        let mut strands: Vec<_> = names.iter().filter_map(|name| strand_id(name.to_str()?)).collect();
        strands.sort();
        Ok(Self { path: path.into(), marker, strands, _lock: lock })
    }

    /// How many strand files it has.
    pub fn strand_count(&self) -> usize {
        self.strands.len()
    }

    /// Compares every index and block with its checksum, calling `advance` for each strand.
    pub fn check(&self, advance: &dyn Fn()) -> CheckReport {
        let (mut faults, mut size_bytes) = (Vec::from_iter(self.marker.clone().err()), 0);
        for &id in &self.strands {
            let strand = self.examine(id, &mut faults);
            size_bytes += strand.map_or(0, |strand| strand.index.sections.file_bytes());
            advance();
        }
        let (disk, cluster) = self.marker.clone().ok().unzip();
        CheckReport { disk, cluster, strands: self.strands.len() as u64, size_bytes, faults }
    }

    fn file(&self, id: StrandId) -> PathBuf {
        self.path.join(STRANDS).join(strand_name(id))
    }

    /// Reads all of a strand. There is none without its index.
    fn examine(&self, id: StrandId, faults: &mut Vec<Fault>) -> Option<StrandFile> {
        let examined = StrandFile::examine(self.file(id), id);
        let detail = examined.as_ref().map_or_else(|error| Some(error.to_string()), StrandFile::damage);
        faults.extend(detail.map(|detail| Fault::of(id, detail)));
        examined.ok()
    }
}
