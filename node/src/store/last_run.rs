//! What a node leaves behind while it has viewers, so that after a restart it can serve them at once: its
//! devices' models, and where each viewer was. It is a hint, and a node starts as well without.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::{Duration, SystemTime};
use std::{fs, io};

use ropewalk_api::internal::checked_json;
use ropewalk_placement::DiskModel;
use ropewalk_rope::DiskId;
use serde::{Deserialize, Serialize};

const NAME: &str = "last-run.json";
const FORMAT_VERSION: u32 = 1;
/// No player's buffer outlasts this, so by then there is time to measure the devices afresh.
const AGE_MAX: Duration = Duration::from_secs(120);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct LastRun {
    format_version: u32,
    unix_ms: u64,
    pub devices: Vec<LastDevice>,
    /// By a hash of the session's id, which may be a secret.
    pub viewers: BTreeMap<String, LastPlace>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct LastDevice {
    pub disks: Vec<DiskId>,
    #[serde(with = "StoredModel")]
    pub model: DiskModel,
    pub playing_share: f64,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "DiskModel")]
struct StoredModel {
    transfer_bytes_per_s: f64,
    transfer_bytes_per_s_min: f64,
    settle_s: f64,
    stroke_s: f64,
    stroke_bytes: u64,
    queue_depth: usize,
}

/// Where a viewer was in its title, and how much its player had fetched beyond that.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct LastPlace {
    pub position_ms: u64,
    pub lead_ms: u64,
}

fn since_1970() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

impl LastRun {
    pub fn new(devices: Vec<LastDevice>, viewers: BTreeMap<String, LastPlace>) -> Self {
        Self { format_version: FORMAT_VERSION, unix_ms: since_1970().as_millis() as u64, devices, viewers }
    }

    /// An empty one, unless `data` has one that is recent and whole.
    pub fn load(data: &Path) -> Self {
        let path = data.join(NAME);
        let loaded = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Self::default(),
            read => read.map_err(|error| error.to_string()).and_then(|bytes| Self::decode(&bytes)),
        };
        let warn = |cause: &String| {
            tracing::warn!(path = %path.display(), cause, "not using what the last run left; the devices are measured again");
        };
        loaded.inspect_err(warn).ok().filter(|run| run.age() < AGE_MAX).unwrap_or_default()
    }

    fn decode(bytes: &[u8]) -> Result<Self, String> {
        let json: serde_json::Value = serde_json::from_slice(bytes).map_err(|error| error.to_string())?;
        if let Some(newer) = json["format_version"].as_u64().filter(|&it| it > FORMAT_VERSION.into()) {
            return Err(format!("it has format version {newer}, which is newer than this release reads"));
        }
        checked_json::verify(bytes)
            .and_then(|()| serde_json::from_value(json))
            .map_err(|error| error.to_string())
    }

    pub fn age(&self) -> Duration {
        since_1970().abs_diff(Duration::from_millis(self.unix_ms))
    }

    /// It blocks. Nothing is synced, since it is of no use after the machine has been down.
    pub fn save(&self, data: &Path) -> io::Result<()> {
        let draft = data.join(format!("{NAME}.new"));
        fs::write(&draft, checked_json::encode(self)?)?;
        fs::rename(draft, data.join(NAME))
    }

    /// It blocks.
    pub fn remove(data: &Path) -> io::Result<()> {
        fs::remove_file(data.join(NAME)).or_else(|error| match error.kind() {
            io::ErrorKind::NotFound => Ok(()),
            _ => Err(error),
        })
    }

    pub fn device_of(&self, disk: DiskId) -> Option<&LastDevice> {
        self.devices.iter().find(|device| device.disks.contains(&disk))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_one_that_is_recent_whole_and_of_a_known_version_is_used() {
        let (data, disk) = (tempfile::tempdir().unwrap(), DiskId::from([1; 16]));
        let device = LastDevice { disks: vec![disk], model: DiskModel::HARD_DRIVE, playing_share: 0.1 + 0.2 };
        let run = LastRun::new(vec![device], BTreeMap::new());
        let model_after = |run: LastRun| {
            run.save(data.path()).unwrap();
            LastRun::load(data.path()).device_of(disk).map(|device| device.model)
        };
        assert_eq!(model_after(LastRun { unix_ms: run.unix_ms - 121_000, ..run.clone() }), None);
        assert_eq!(model_after(LastRun { format_version: 2, ..run.clone() }), None);
        assert_eq!(model_after(run), Some(DiskModel::HARD_DRIVE));

        let path = data.path().join(NAME);
        fs::write(&path, fs::read_to_string(&path).unwrap().replace("0.005", "0.006")).unwrap();
        assert!(LastRun::load(data.path()).devices.is_empty());
    }
}
