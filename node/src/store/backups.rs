//! Backups of the catalog, in a directory of the disk that 0.1.0 never looks at.
//!
//! They hold private titles and the hashes of secrets, so only the server's user may read them.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use futures_util::TryStreamExt;
use ropewalk_api::internal::ByteStream;
use ropewalk_rope::ClusterId;
use ropewalk_scheduler::Task;
use rustix::fs::{Advice, Dir, Mode, OFlags};
use rustix::io::Errno;

use super::Disk;
use super::directory::remove;

pub(crate) const BACKUPS: &str = "backups";
const DRAFT: &str = "draft";
/// A backup never takes the last of a disk.
const FREE_BYTES_MIN: u64 = 32 << 20;

/// What a backup's file is named after. Names sort by time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BackupName {
    /// Since 1970.
    pub taken_ms: u64,
    pub cluster: ClusterId,
}

impl BackupName {
    fn text(self) -> String {
        format!("catalog-{:013}-{}.backup", self.taken_ms, self.cluster)
    }

    pub fn parse(name: &str) -> Option<Self> {
        let (taken_ms, cluster) = name.strip_prefix("catalog-")?.strip_suffix(".backup")?.split_once('-')?;
        Some(Self { taken_ms: taken_ms.parse().ok()?, cluster: cluster.parse().ok()? })
            .filter(|parsed| parsed.text() == name)
    }
}

/// Why a backup was not stored.
pub(crate) enum BackupError {
    Source(io::Error),
    Disk(io::Error),
}

impl Disk {
    /// Oldest first.
    pub async fn backups(self: &Arc<Self>) -> io::Result<Vec<BackupName>> {
        let disk = self.clone();
        let list = move || match disk.open_backups() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            directory => names(&directory?),
        };
        self.device.run(Task::upkeep(2), list).finish().await
    }

    /// Stores `content` whole or not at all, and then removes the oldest beyond `kept`.
    pub async fn store_backup(
        self: &Arc<Self>,
        name: BackupName,
        content: ByteStream,
        kept: usize,
    ) -> Result<(), BackupError> {
        let stored = self.write_backup(name, content, kept).await;
        if stored.is_err() {
            let disk = self.clone();
            // A draft that can't be removed now is replaced by the next.
            let discard = move || remove(&disk.open_backups()?, DRAFT);
            let _ = self.device.run(Task::upkeep(2), discard).finish().await;
        }
        stored
    }

    async fn write_backup(
        self: &Arc<Self>,
        name: BackupName,
        mut content: ByteStream,
        kept: usize,
    ) -> Result<(), BackupError> {
        let disk = self.clone();
        let created = self.run_write(Task::upkeep(4), move || disk.create_draft()).finish().await;
        let (directory, mut draft) = created.map_err(BackupError::Disk)?;
        let step_bytes = (self.device.model.operation_bytes_max() as usize).max(1);
        while let Some(mut piece) = content.try_next().await.map_err(BackupError::Source)? {
            while !piece.is_empty() {
                let (disk, step) = (self.clone(), piece.split_to(piece.len().min(step_bytes)));
                let task = Task { bytes: step.len() as u64, ..Task::upkeep(2) };
                let write = move || {
                    if disk.directory.space()?.free_bytes < FREE_BYTES_MIN {
                        return Err(Errno::NOSPC.into());
                    }
                    draft.write_all(&step)?;
                    // Otherwise the kernel would write it in time that the scheduler has promised to viewers.
                    draft.sync_data()?;
                    let _ = rustix::fs::fadvise(&draft, 0, None, Advice::DontNeed);
                    Ok(draft)
                };
                draft = self.run_write(task, write).finish().await.map_err(BackupError::Disk)?;
            }
        }
        let publish = move || {
            rustix::fs::renameat(&directory, DRAFT, &directory, name.text())?;
            rustix::fs::fsync(&directory)?;
            // Not by time alone: after the clock was put back, the new one would go first.
            let others = names(&directory)?.into_iter().rev().filter(|other| *other != name);
            others.skip(kept.saturating_sub(1)).try_for_each(|old| remove(&directory, &old.text()))
        };
        self.run_write(Task::upkeep(6), publish).finish().await.map_err(BackupError::Disk)
    }

    fn open_backups(&self) -> io::Result<OwnedFd> {
        let flags = OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(rustix::fs::openat(&self.directory.root, BACKUPS, flags, Mode::empty())?)
    }

    fn create_draft(&self) -> io::Result<(OwnedFd, File)> {
        match rustix::fs::mkdirat(&self.directory.root, BACKUPS, Mode::RWXU) {
            Err(Errno::EXIST) => {}
            made => made.map_err(io::Error::from).and_then(|()| self.directory.root.sync_all())?,
        }
        let directory = self.open_backups()?;
        remove(&directory, DRAFT)?;
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let draft = rustix::fs::openat(&directory, DRAFT, flags, Mode::RUSR | Mode::WUSR)?;
        Ok((directory, draft.into()))
    }
}

/// Oldest first. Other files are not the server's, and are left alone.
fn names(directory: &OwnedFd) -> io::Result<Vec<BackupName>> {
    let mut names = Vec::new();
    for entry in Dir::read_from(directory)? {
        names.extend(entry?.file_name().to_str().ok().and_then(BackupName::parse));
    }
    names.sort();
    Ok(names)
}
