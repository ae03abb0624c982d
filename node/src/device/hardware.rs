//! Which physical device lies under a directory, so that directories on one share its scheduler.
//!
//! It reads `/proc` and `/sys`, and does not count on `/dev`, which the systemd unit hides.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

/// The unit of sizes in sysfs, whatever the drive's own sectors.
const SECTOR_BYTES: u64 = 512;
/// The first release of OpenZFS in which direct I/O bypasses its cache.
const ZFS_DIRECT_SINCE: (u32, u32) = (2, 3);
/// How many layers of partitions and mappings are followed down.
const LAYERS_MAX: usize = 16;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Hardware {
    /// The whole device's name, such as `sda`, or `zfs:POOL`.
    pub name: String,
    /// Its size, if it is a block device.
    pub size_bytes: Option<u64>,
    /// Where on it the directory's file system starts.
    pub partition_start_bytes: u64,
    /// Why reads come from memory, if the kind of file system says that they do.
    pub cached_because: Option<String>,
}

/// A line of `/proc/self/mountinfo`.
#[derive(Debug, Default)]
struct Mount<'a> {
    /// `MAJOR:MINOR` of the whole file system. Files in a btrfs subvolume show another.
    numbers: &'a str,
    kind: &'a str,
    source: &'a str,
}

impl Hardware {
    pub fn under(directory: &File) -> io::Result<Self> {
        let device = numbers(directory.metadata()?.dev());
        let about = fs::read_to_string(format!("/proc/self/fdinfo/{}", directory.as_raw_fd()));
        let about = about.unwrap_or_default();
        let mount_id = about.lines().find_map(|line| line.strip_prefix("mnt_id:")).unwrap_or_default();
        Ok(Self::find(Path::new("/"), &device, mount_id.trim()))
    }

    /// For a directory with these device numbers and this mount id, on the system that starts at `root`.
    fn find(root: &Path, device: &str, mount_id: &str) -> Self {
        // Mount points need not be UTF-8.
        let mounts = fs::read(root.join("proc/self/mountinfo")).unwrap_or_default();
        let mounts = String::from_utf8_lossy(&mounts);
        let mount = mounts.lines().find_map(|line| Mount::parse(line, mount_id)).unwrap_or_default();
        let cached_because = cached_because(root, mount.kind);
        let unplaced = |name| Self { name, size_bytes: None, partition_start_bytes: 0, cached_because };
        if mount.kind == "zfs" {
            let pool = mount.source.split(['/', '@']).next().unwrap_or_default();
            return unplaced(format!("zfs:{pool}"));
        }
        match by_numbers(root, device).or_else(|| by_source(root, mount.source)) {
            Some(block) => {
                let (drive, partition_start_bytes) = whole_drive(block);
                let name = drive.file_name().unwrap_or_default().to_string_lossy().into_owned();
                Self { size_bytes: sectors(&drive.join("size")), partition_start_bytes, ..unplaced(name) }
            }
            None => unplaced(if mount.kind == "btrfs" { mount.numbers } else { device }.into()),
        }
    }
}

impl<'a> Mount<'a> {
    /// `None` unless `line` is that of the mount with `id`. Spaces within a field are escaped.
    fn parse(line: &'a str, id: &str) -> Option<Self> {
        let mut fields = line.split(' ');
        fields.next().filter(|&first| first == id)?;
        let numbers = fields.nth(1)?;
        let mut rest = fields.skip(3).skip_while(|&field| field != "-").skip(1);
        Some(Self { numbers, kind: rest.next()?, source: rest.next()? })
    }
}

fn cached_because(root: &Path, kind: &str) -> Option<String> {
    match kind {
        "tmpfs" | "ramfs" => Some(format!("{kind} keeps its files in memory")),
        "zfs" => {
            let text = fs::read_to_string(root.join("sys/module/zfs/version")).unwrap_or_default();
            let mut parts = text.trim().split(['.', '-']).map_while(|part| part.parse::<u32>().ok());
            let is_direct = parts.next().zip(parts.next()).is_some_and(|it| it >= ZFS_DIRECT_SINCE);
            (!is_direct).then(|| "ZFS before 2.3 serves direct reads from its cache".into())
        }
        _ => None,
    }
}

fn numbers(device: u64) -> String {
    format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device))
}

fn by_numbers(root: &Path, numbers: &str) -> Option<PathBuf> {
    fs::canonicalize(root.join("sys/dev/block").join(numbers)).ok()
}

/// The place in sysfs of what was mounted: `/dev/sda2`, `/dev/mapper/media` or a link to either.
fn by_source(root: &Path, source: &str) -> Option<PathBuf> {
    let (name, class) = (source.strip_prefix("/dev/")?, root.join("sys/class/block"));
    let named = match name.strip_prefix("mapper/") {
        Some(mapping) => {
            fs::read_dir(class).into_iter().flatten().flatten().map(|it| it.path()).find(|it| {
                fs::read_to_string(it.join("dm/name")).is_ok_and(|known| known.trim_end() == mapping)
            })
        }
        // sysfs writes a slash in a device's name as `!`.
        None => Some(class.join(name.replace('/', "!"))),
    };
    named.and_then(|path| fs::canonicalize(path).ok()).filter(|path| path.join("size").exists()).or_else(
        || {
            let node = fs::metadata(root.join("dev").join(name)).ok()?;
            by_numbers(root, &numbers(node.rdev())).filter(|_| node.file_type().is_block_device())
        },
    )
}

/// Goes down through partitions, and through mappings such as LVM or dm-crypt that have one device below.
/// Gives the drive, and where on it `block` starts.
fn whole_drive(mut block: PathBuf) -> (PathBuf, u64) {
    let mut start_bytes = 0u64;
    for _ in 0..LAYERS_MAX {
        if let Some(start) = sectors(&block.join("start")) {
            start_bytes = start_bytes.saturating_add(start);
            block.pop();
        }
        let below = fs::read_dir(block.join("slaves")).into_iter().flatten().flatten();
        let mut below: Vec<_> = below.filter_map(|entry| fs::canonicalize(entry.path()).ok()).collect();
        match below.pop() {
            Some(only) if below.is_empty() => block = only,
            _ => break,
        }
    }
    (block, start_bytes)
}

fn sectors(file: &Path) -> Option<u64> {
    fs::read_to_string(file).ok()?.trim().parse::<u64>().ok()?.checked_mul(SECTOR_BYTES)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use tempfile::TempDir;

    use super::*;

    const MOUNTS: &str = "\
        20 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw\n\
        31 20 0:40 /films /srv/old\\040films rw shared:7 master:2 - btrfs /dev/sda2 rw,subvolid=256\n\
        32 20 0:40 /talks /srv/talks rw - btrfs /dev/sda2 rw,subvolid=257\n\
        33 20 0:41 /a /srv/secret rw - btrfs /dev/mapper/vault rw\n\
        34 20 0:42 / /srv/odd rw - btrfs /dev/root rw\n\
        35 20 0:43 / /srv/raid rw - btrfs /dev/md0 rw\n\
        41 20 0:50 / /tank/a rw - zfs tank/media/a rw,xattr\n\
        42 20 0:51 / /tank rw - zfs tank rw,xattr\n\
        43 20 0:52 / /other rw - zfs other/a rw,xattr\n\
        50 20 0:60 / /run rw - tmpfs tmpfs rw\n";

    /// A system with no `/dev`: `sda` has three partitions, `vault` lies on the third, and `md0` on two drives.
    fn system() -> TempDir {
        let root = tempfile::tempdir().unwrap();
        let put = |path: &str, text: &str| write(root.path(), path, text);
        let link = |path: String, device: &str| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            symlink(root.path().join("sys/devices").join(device), path).unwrap();
        };
        put("proc/self/mountinfo", MOUNTS);
        for device in ["sda", "sda/sda1", "sda/sda2", "sda/sda3", "sdb", "sdc", "dm-0", "md0"] {
            put(&format!("sys/devices/{device}/size"), if device == "sda" { "8000\n" } else { "1000\n" });
            link(format!("sys/class/block/{}", device.rsplit('/').next().unwrap()), device);
        }
        for (partition, start) in [("sda1", "2\n"), ("sda2", "2000\n"), ("sda3", "4000\n")] {
            put(&format!("sys/devices/sda/{partition}/start"), start);
        }
        put("sys/devices/dm-0/dm/name", "vault\n");
        link("sys/devices/dm-0/slaves/sda3".into(), "sda/sda3");
        link("sys/devices/md0/slaves/sdb".into(), "sdb");
        link("sys/devices/md0/slaves/sdc".into(), "sdc");
        link("sys/dev/block/8:1".into(), "sda/sda1");
        root
    }

    fn write(root: &Path, path: &str, text: &str) {
        fs::create_dir_all(root.join(path).parent().unwrap()).unwrap();
        fs::write(root.join(path), text).unwrap();
    }

    #[test]
    fn subvolumes_partitions_and_mappings_of_one_drive_are_that_drive() {
        let root = system();
        for (device, mount_id, start) in
            [("8:1", "20", 2), ("0:71", "31", 2000), ("0:72", "32", 2000), ("0:73", "33", 4000)]
        {
            let expected = Hardware {
                name: "sda".into(),
                size_bytes: Some(8000 * 512),
                partition_start_bytes: start * 512,
                cached_because: None,
            };
            assert_eq!(Hardware::find(root.path(), device, mount_id), expected, "mount {mount_id}");
        }
        assert_eq!(Hardware::find(root.path(), "0:74", "35").name, "md0");
    }

    #[test]
    fn subvolumes_on_a_drive_that_cannot_be_named_are_still_one_device() {
        let root = system();
        assert_eq!(["0:75", "0:76"].map(|it| Hardware::find(root.path(), it, "34").name), ["0:42"; 2]);
    }

    #[test]
    fn the_datasets_of_a_pool_are_one_device() {
        let root = system();
        let names = [("0:50", "41"), ("0:51", "42"), ("0:52", "43")]
            .map(|(device, mount_id)| Hardware::find(root.path(), device, mount_id).name);
        assert_eq!(names, ["zfs:tank", "zfs:tank", "zfs:other"]);
    }

    #[test]
    fn tmpfs_and_zfs_before_direct_io_are_known_to_be_cached() {
        let root = system();
        let is_cached = |mount_id| Hardware::find(root.path(), "0:50", mount_id).cached_because.is_some();
        assert!(is_cached("50") && is_cached("41"), "a ZFS of unknown version may be old");
        for (version, cached) in
            [("0.8.3-1", true), ("2.2.7-1", true), ("2.3.0-rc1", false), ("2.10.0", false)]
        {
            write(root.path(), "sys/module/zfs/version", version);
            assert_eq!(is_cached("41"), cached, "{version}");
        }
    }

    #[test]
    fn any_mount_table_gives_some_device() {
        let (root, mut random) = (system(), fastrand::Rng::with_seed(1));
        for _ in 0..500 {
            let mut bytes = MOUNTS.as_bytes().to_vec();
            for _ in 0..20 {
                let at = random.usize(..bytes.len());
                bytes[at] = [b' ', b'\n', b'-', b'/', 0, 0xff, random.u8(..)][random.usize(..7)];
            }
            fs::write(root.path().join("proc/self/mountinfo"), &bytes[..random.usize(..bytes.len())])
                .unwrap();
            let mount_id = ["31", "33", "41", ""][random.usize(..4)];
            assert!(Hardware::find(root.path(), "0:71", mount_id).size_bytes.is_none_or(|it| it > 0));
        }
    }
}
