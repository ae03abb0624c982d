//! The small files that say whose a directory is: a disk's marker, and the node's list of its disks.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use ropewalk_api::internal::checked_json;
use ropewalk_api::random_id;
use ropewalk_rope::{ClusterId, DiskId, NodeId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::writable::is_write_fault;
pub(crate) use crate::config::MARKER;
use crate::config::StartError;

const DISK_LIST: &str = "node.json";
/// The version of both files, and of a disk's directory layout.
const FORMAT_VERSION: u32 = ropewalk_api::versions::DISK_FORMAT;

#[derive(Debug, Serialize, Deserialize)]
struct Marker {
    format_version: u32,
    id: DiskId,
    cluster: ClusterId,
}

/// The node's id, and which disk it last found at each path.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct DiskList {
    format_version: u32,
    pub id: NodeId,
    pub disks: BTreeMap<PathBuf, DiskId>,
    /// Paths that are used whatever the settings say.
    #[serde(default)]
    pub added: BTreeSet<PathBuf>,
    /// Paths that are not used whatever the settings say.
    #[serde(default)]
    pub removed: BTreeSet<PathBuf>,
}

impl DiskList {
    pub fn load(data: &Path) -> Result<Self, StartError> {
        fs::create_dir_all(data).map_err(StartError::io(data))?;
        let fresh = || Self {
            format_version: FORMAT_VERSION,
            id: random_id(),
            disks: BTreeMap::new(),
            added: BTreeSet::new(),
            removed: BTreeSet::new(),
        };
        Ok(read(&data.join(DISK_LIST))?.unwrap_or_else(fresh))
    }

    pub fn save(&self, data: &Path) -> Result<(), StartError> {
        write(data, DISK_LIST, self).map_err(StartError::io(data))
    }

    /// Changes it durably, or not at all.
    pub fn change(&mut self, data: &Path, change: impl FnOnce(&mut Self)) -> Result<(), StartError> {
        let mut changed = self.clone();
        change(&mut changed);
        changed.save(data).map(|()| *self = changed)
    }

    pub fn add(&mut self, path: &Path, id: DiskId) {
        // It may have been mounted elsewhere before.
        self.remove(id);
        self.disks.insert(path.to_owned(), id);
        self.added.insert(path.to_owned());
        self.removed.remove(path);
    }

    pub fn remove(&mut self, id: DiskId) {
        self.removed.extend(self.disks.iter().filter(|disk| *disk.1 == id).map(|disk| disk.0.clone()));
        self.disks.retain(|_, other| *other != id);
        self.added.retain(|path| !self.removed.contains(path));
    }
}

/// Locks the disk at `path` and gives its id. A directory that the node has never used becomes a disk.
///
/// The lock lasts as long as the returned directory stays open.
pub(crate) fn claim(
    path: &Path,
    cluster: ClusterId,
    used_before: bool,
) -> Result<(DiskId, File), StartError> {
    let marker_path = path.join(MARKER);
    if used_before && !marker_path.try_exists().map_err(StartError::io(path))? {
        return Err(StartError::NoMarker(path.to_owned()));
    }
    let directory = fs::create_dir_all(path).and_then(|()| File::open(path)).map_err(StartError::io(path))?;
    match rustix::fs::flock(&directory, rustix::fs::FlockOperation::NonBlockingLockExclusive) {
        Err(rustix::io::Errno::WOULDBLOCK) => return Err(StartError::InUse(path.to_owned())),
        locked => locked.map_err(StartError::io(path))?,
    }
    match read::<Marker>(&marker_path)? {
        Some(marker) if marker.cluster == cluster => Ok((marker.id, directory)),
        // From here on the cluster that this one was restored from is refused.
        Some(Marker { id, cluster: former, .. }) if cluster.succeeds(former) => {
            let marker = Marker { format_version: FORMAT_VERSION, id, cluster };
            match write(path, MARKER, &marker) {
                // A disk that can't be written still serves reads, and is marked at a later start.
                Err(error) if !is_write_fault(&error) => Err(StartError::io(path)(error)),
                _ => Ok((id, directory)),
            }
        }
        Some(marker) => Err(StartError::OtherCluster(path.to_owned(), marker.cluster)),
        None => {
            let marker = Marker { format_version: FORMAT_VERSION, id: random_id(), cluster };
            write(path, MARKER, &marker).map_err(StartError::io(path))?;
            Ok((marker.id, directory))
        }
    }
}

/// What the marker at `path` says, if there is one.
pub(crate) fn identify(path: &Path) -> Result<Option<(DiskId, ClusterId)>, StartError> {
    Ok(read::<Marker>(&path.join(MARKER))?.map(|marker| (marker.id, marker.cluster)))
}

/// `None` if the file is missing or empty.
fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, StartError> {
    #[derive(Deserialize)]
    struct Versioned {
        format_version: u32,
    }

    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Ok(bytes) if bytes.is_empty() => return Ok(None),
        read => read.map_err(StartError::io(path))?,
    };
    let remedy = match path.ends_with(MARKER) {
        true => "empty the file, and the disk is taken as a new one whose strands are found again",
        false => "remove the file, and start with every disk as a --disk; the node then gets a new id",
    };
    let damaged = |error| StartError::Damaged(path.to_owned(), format!("{error}; {remedy}"));
    match serde_json::from_slice::<Versioned>(&bytes).map_err(damaged)?.format_version {
        ..=FORMAT_VERSION => {
            checked_json::verify(&bytes).and_then(|()| serde_json::from_slice(&bytes)).map_err(damaged)
        }
        newer => Err(StartError::Newer(path.to_owned(), newer)),
    }
}

fn write(directory: &Path, name: &str, value: &impl Serialize) -> io::Result<()> {
    let json = checked_json::encode(value)?;
    let before = fs::read(directory.join(name)).unwrap_or_default();
    // A start needs no space, not even to give a file of 0.1.0 its checksum.
    if before == json.as_bytes() {
        return Ok(());
    }
    replace(directory, name, &json).or_else(|error| match error.kind() {
        io::ErrorKind::StorageFull if checked_json::is_same(&before, json.as_bytes()) => Ok(()),
        _ => Err(error),
    })
}

fn replace(directory: &Path, name: &str, json: &str) -> io::Result<()> {
    let draft = directory.join(format!("{name}.new"));
    let mut file = File::create(&draft)?;
    file.write_all(json.as_bytes())?;
    file.sync_all()?;
    fs::rename(draft, directory.join(name))?;
    // The directory may be as new as the file, so its own entry is synced too.
    directory.ancestors().take(2).filter(|it| it.is_absolute()).try_for_each(|it| File::open(it)?.sync_all())
}
