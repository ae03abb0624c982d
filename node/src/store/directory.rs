//! A `--disk` directory, held open so that nothing is ever written where its mount used to be.
//!
//! Every call here blocks.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use ropewalk_rope::strand::ALIGNMENT_BYTES;
use ropewalk_rope::{ClusterId, DiskId, StrandId};
use rustix::fs::{Access, AtFlags, Dir, Mode, OFlags};
use rustix::io::Errno;

use super::marker::{self, MARKER};
use super::writable::is_write_fault;
use crate::config::StartError;
use crate::device::direct_file::DirectFile;
use crate::device::hardware::Hardware;
use crate::memory::pool::Pool;

/// The folder for the files of resumable uploads, made when the first one comes.
pub(crate) const UPLOADS: &str = "uploads";
pub(crate) const INCOMING: &str = "incoming";
const STRANDS: &str = "strands";
const WRITE_TEST: &str = "write-test";

#[derive(Debug)]
pub(crate) struct Directory {
    pub id: DiskId,
    pub path: PathBuf,
    pub hardware: Hardware,
    pub root: File,
    /// Whole, synced strands.
    pub strands: OwnedFd,
    /// Work in progress, which no later run needs.
    pub incoming: OwnedFd,
    /// What an earlier run left in `incoming`, for as long as it can't be removed.
    leftovers: Mutex<Vec<String>>,
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Space {
    pub capacity_bytes: u64,
    pub free_bytes: u64,
}

pub(crate) fn strand_name(id: StrandId) -> String {
    format!("{id}.strand")
}

pub(crate) fn strand_id(name: &str) -> Option<StrandId> {
    name.strip_suffix(".strand")?.parse().ok()
}

impl Directory {
    pub fn open(path: &Path, cluster: ClusterId, used_before: bool) -> Result<Self, StartError> {
        let (id, root) = marker::claim(path, cluster, used_before)?;
        let open = || -> io::Result<Self> {
            let (strands, incoming) = (subdirectory(&root, STRANDS)?, subdirectory(&root, INCOMING)?);
            let (hardware, leftovers) = (Hardware::under(&root)?, Mutex::new(names(&incoming).collect()));
            let this = Self { id, path: path.to_owned(), hardware, root, strands, incoming, leftovers };
            match this.root.sync_all().and_then(|()| this.remove_leftovers()) {
                // A disk that can't be written still serves reads.
                Err(error) if !is_write_fault(&error) => Err(error),
                _ => Ok(this),
            }
        };
        open().map_err(StartError::io(path))
    }

    pub fn strand_names(&self) -> impl Iterator<Item = String> + use<> {
        names(&self.strands)
    }

    /// Fails if the disk is no longer there.
    pub fn space(&self) -> io::Result<Space> {
        rustix::fs::statat(&self.root, MARKER, AtFlags::empty()).map_err(|error| match error {
            Errno::NOENT => io::Error::other("its Ropewalk marker is gone; was it wiped?"),
            other => other.into(),
        })?;
        if rustix::fs::fstat(&self.strands)?.st_nlink == 0 {
            return Err(io::Error::other("its strands directory is gone; was it wiped?"));
        }
        let figures = rustix::fs::fstatvfs(&self.root)?;
        Ok(Space {
            capacity_bytes: figures.f_blocks * figures.f_frsize,
            free_bytes: figures.f_bavail * figures.f_frsize,
        })
    }

    /// Fails if the file system says that it would refuse a write. It writes nothing.
    pub fn check_write_access(&self) -> io::Result<()> {
        for folder in [".", STRANDS, INCOMING, UPLOADS] {
            match rustix::fs::accessat(&self.root, folder, Access::WRITE_OK, AtFlags::empty()) {
                Err(Errno::NOENT) if folder == INCOMING => {
                    return Err(io::Error::other("its incoming directory is gone; restart the node"));
                }
                Err(errno) if is_write_fault(&errno.into()) => return Err(errno.into()),
                _ => {}
            }
        }
        // Opening anything but a file, such as a pipe, could block or wake whoever else has it open.
        let marker = rustix::fs::statat(&self.root, MARKER, AtFlags::empty());
        if marker.is_ok_and(|it| !rustix::fs::FileType::from_raw_mode(it.st_mode).is_file()) {
            return Ok(());
        }
        // After an error, ext4 stops writing without a change to the mount's flags.
        match rustix::fs::openat(&self.root, MARKER, OFlags::WRONLY | OFlags::CLOEXEC, Mode::empty()) {
            Err(errno @ (Errno::ROFS | Errno::IO)) => Err(errno.into()),
            _ => Ok(()),
        }
    }

    /// Takes a small file through every step that a strand takes, and removes it.
    pub fn test_write(&self, pool: &Pool) -> io::Result<()> {
        self.remove_leftovers()?;
        let (pages, length) = pool.copy_of(vec![vec![0; ALIGNMENT_BYTES as usize].into()]);
        let file = DirectFile::create(&self.incoming, WRITE_TEST)?;
        let moved = (file.write(&pages, length, 0).and_then(|()| file.sync()))
            .and_then(|()| Ok(rustix::fs::renameat(&self.incoming, WRITE_TEST, &self.strands, WRITE_TEST)?));
        moved.and(remove(&self.incoming, WRITE_TEST)).and(remove(&self.strands, WRITE_TEST))
    }

    fn remove_leftovers(&self) -> io::Result<()> {
        let mut leftovers = self.leftovers.lock();
        leftovers.iter().try_for_each(|name| remove(&self.incoming, name))?;
        leftovers.clear();
        Ok(())
    }

    /// Lets the directory be opened again while sessions still read from it.
    pub fn unlock(&self) {
        // If this fails, so does the opening, which says why.
        let _ = rustix::fs::flock(&self.root, rustix::fs::FlockOperation::Unlock);
    }

    /// Moves synced files in among the strands, for good.
    pub fn publish(&self, ids: &[StrandId]) -> io::Result<()> {
        for name in ids.iter().copied().map(strand_name) {
            rustix::fs::renameat(&self.incoming, &name, &self.strands, &name)?;
        }
        // After a crash, a synced file without its entry is still lost.
        Ok(rustix::fs::fsync(&self.strands)?)
    }

    /// The same for new strands whose files are not synced yet, so that one commit covers it all.
    ///
    /// A crash may leave part of one among the strands. No rope names it yet, so it is collected.
    pub fn publish_unsynced(&self, files: &[(StrandId, DirectFile)]) -> io::Result<()> {
        for name in files.iter().map(|file| strand_name(file.0)) {
            rustix::fs::renameat(&self.incoming, &name, &self.strands, &name)?;
        }
        files.iter().try_for_each(|file| file.1.sync())?;
        Ok(rustix::fs::fsync(&self.strands)?)
    }

    /// Removes whatever drafts there are of these strands.
    pub fn discard(&self, ids: &[StrandId]) -> io::Result<()> {
        ids.iter().try_for_each(|&id| remove(&self.incoming, &strand_name(id)))
    }

    /// Removes strands for good, finished or not.
    pub fn remove(&self, ids: &[StrandId]) -> io::Result<()> {
        for name in ids.iter().copied().map(strand_name) {
            remove(&self.incoming, &name)?;
            remove(&self.strands, &name)?;
        }
        Ok(rustix::fs::fsync(&self.strands)?)
    }
}

fn subdirectory(parent: impl AsFd, name: &str) -> io::Result<OwnedFd> {
    let open = || rustix::fs::openat(&parent, name, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty());
    match open() {
        Err(Errno::NOENT) => Ok(rustix::fs::mkdirat(&parent, name, Mode::from(0o750)).and_then(|()| open())?),
        opened => Ok(opened?),
    }
}

fn names(directory: &OwnedFd) -> impl Iterator<Item = String> + use<> {
    let entries = Dir::read_from(directory).into_iter().flatten().map_while(Result::ok);
    entries
        .map(|entry| entry.file_name().to_string_lossy().into_owned())
        .filter(|name| !name.starts_with('.'))
}

pub(crate) fn remove(directory: &OwnedFd, name: &str) -> io::Result<()> {
    match rustix::fs::unlinkat(directory, name, AtFlags::empty()) {
        Ok(()) | Err(Errno::NOENT) => Ok(()),
        Err(error) => Err(error.into()),
    }
}
