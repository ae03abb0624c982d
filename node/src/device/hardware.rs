//! Which physical device lies under a directory, so that directories on one share its scheduler.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// The unit of sizes in sysfs, whatever the drive's own sectors.
const SECTOR_BYTES: u64 = 512;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Hardware {
    /// The whole device's name, such as `sda`.
    pub name: String,
    /// Its size, if it is a block device.
    pub size_bytes: Option<u64>,
    /// Where on it the directory's file system starts.
    pub partition_start_bytes: u64,
}

impl Hardware {
    pub fn under(directory: &Path) -> std::io::Result<Self> {
        let device = fs::metadata(directory)?.dev();
        let block =
            in_sysfs(device).or_else(|| in_sysfs(fs::metadata(mount_source(directory)?).ok()?.rdev()));
        let Some(mut block) = block else {
            return Ok(Self { name: numbers(device), size_bytes: None, partition_start_bytes: 0 });
        };
        let mut partition_start_bytes = 0;
        // Down through partitions, and through mappings such as LVM or dm-crypt that have one device below.
        loop {
            if let Some(start) = sectors(&block.join("start")) {
                partition_start_bytes += start;
                block.pop();
            }
            let below: Vec<_> = fs::read_dir(block.join("slaves")).into_iter().flatten().flatten().collect();
            match below.as_slice() {
                [only] => block = fs::canonicalize(only.path())?,
                _ => break,
            }
        }
        let name = block.file_name().unwrap_or_default().to_string_lossy().into_owned();
        Ok(Self { name, size_bytes: sectors(&block.join("size")), partition_start_bytes })
    }
}

fn numbers(device: u64) -> String {
    format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device))
}

fn in_sysfs(device: u64) -> Option<PathBuf> {
    fs::canonicalize(format!("/sys/dev/block/{}", numbers(device))).ok()
}

fn sectors(file: &Path) -> Option<u64> {
    Some(fs::read_to_string(file).ok()?.trim().parse::<u64>().ok()? * SECTOR_BYTES)
}

/// What is mounted over `directory`. Btrfs gives each subvolume a device number of its own.
fn mount_source(directory: &Path) -> Option<String> {
    let mounts = fs::read_to_string("/proc/self/mounts").ok()?;
    let covering = mounts.lines().filter_map(|line| {
        let mut fields = line.split(' ');
        Some((fields.next()?, fields.next()?.replace("\\040", " ")))
            .filter(|mount| directory.starts_with(&mount.1))
    });
    covering
        .max_by_key(|mount| mount.1.len())
        .map(|mount| mount.0.to_owned())
        .filter(|it| it.starts_with("/dev/"))
}
