//! Keeps RocksDB away from a full file system, where builds with assertions abort the process.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use rustix::fs::{FallocateFlags, fallocate, statvfs};
use rustix::io::Errno;

use crate::consensus::StoreError;

/// Two write buffers become a table, and a new log and a new manifest claim 4 MiB each. Errors name this figure.
const OPENING_BYTES: u64 = 20 << 20;
/// Well below that, so that a catalog which has just opened can work.
const WRITING_BYTES: u64 = 1 << 20;
const PROBE_NAME: &str = "room.probe";

pub fn to_write(directory: &Path) -> Result<(), StoreError> {
    require(directory, WRITING_BYTES)
}

/// It also claims the space for a moment, since quotas and a lack of inodes show in no other way.
pub fn to_open(directory: &Path) -> Result<(), StoreError> {
    require(directory, OPENING_BYTES)?;
    let path = directory.join(PROBE_NAME);
    let probe = File::create(&path)?;
    let claimed = match fallocate(&probe, FallocateFlags::empty(), 0, OPENING_BYTES) {
        Err(Errno::OPNOTSUPP | Errno::INTR) => Ok(()),
        claimed => claimed.map_err(io::Error::from),
    };
    Ok(fs::remove_file(path).and(claimed)?)
}

fn require(directory: &Path, bytes: u64) -> Result<(), StoreError> {
    let figures = statvfs(directory).map_err(io::Error::from)?;
    // Some file systems report no size at all.
    let is_full = figures.f_blocks > 0 && figures.f_bavail.saturating_mul(figures.f_frsize) < bytes;
    if is_full { Err(StoreError::Full) } else { Ok(()) }
}
