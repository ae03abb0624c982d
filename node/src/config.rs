//! How a node is set up, and why it may not start.

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ropewalk_api::peer::Peer;
use ropewalk_media::convert::Converter;
use ropewalk_placement::{DiskModel, ReadOrder};
use ropewalk_rope::ClusterId;

use crate::Policy;

/// The file that makes a directory a disk.
pub(crate) const MARKER: &str = "ropewalk-disk.json";
/// The least memory in which a device can serve anyone.
pub(crate) const DEVICE_MEMORY_BYTES_MIN: u64 = 8 << 20;

/// A node's settings.
#[derive(Debug, Clone)]
pub struct Config {
    /// Where it keeps its own identity. Made if missing.
    pub data: PathBuf,
    /// Its disks.
    pub disks: Vec<PathBuf>,
    /// Its disk if `disks` is empty.
    pub default_disk: PathBuf,
    /// The cluster that it belongs to.
    pub cluster: ClusterId,
    /// The secret that signs tickets.
    pub cluster_key: Vec<u8>,
    /// How it calls other nodes.
    pub peer: Peer,
    /// The memory for media. Its devices share it, and what they leave is the cache.
    pub memory_bytes: u64,
    /// How fast it may send.
    pub network: NetworkRate,
    /// How its schedulers spend slack.
    pub policy: Policy,
    /// How they order reads.
    pub read_order: ReadOrder,
    /// How it runs ffmpeg.
    pub converting: Converting,
}

/// A node's further settings, each of which has a default.
#[derive(Debug, Clone, Default)]
pub struct Options {
    /// Later ones win. A disk of `None` stands for all, and a model of `None` for measuring.
    profiles: Vec<(Option<PathBuf>, Option<DiskModel>)>,
    stand_by: Option<f64>,
}

impl Options {
    /// Takes the drive under `disk` to be `model`, or measures it if that is `None`. Without a `disk`, the
    /// same for every drive that has no profile of its own.
    #[must_use]
    pub fn with_drive_profile(mut self, disk: Option<PathBuf>, model: Option<DiskModel>) -> Self {
        self.profiles.push((disk, model));
        self
    }

    /// Keeps disk time for this share of the viewers who share reads, until it is known how many of them leave
    /// their groups. The default is a third.
    #[must_use]
    pub fn with_stand_by(self, fraction: f64) -> Self {
        Self { stand_by: Some(fraction.clamp(0.0, 1.0)), ..self }
    }

    pub(crate) fn stand_by(&self) -> f64 {
        self.stand_by.unwrap_or(ropewalk_scheduler::STAND_BY_FRACTION)
    }

    /// The profile of the drive that holds `disks`, unless it is to be measured.
    pub(crate) fn profile_of<'a>(&self, disks: impl Iterator<Item = &'a Path>) -> Option<DiskModel> {
        let (disks, latest_first): (Vec<_>, _) = (disks.collect(), || self.profiles.iter().rev());
        let own = latest_first().find(|it| it.0.as_deref().is_some_and(|disk| disks.contains(&disk)));
        own.or_else(|| latest_first().find(|it| it.0.is_none()))?.1
    }

    /// The disks that have a profile of their own.
    pub(crate) fn profiled_disks(&self) -> impl Iterator<Item = &PathBuf> {
        self.profiles.iter().filter_map(|profile| profile.0.as_ref())
    }
}

/// How a node runs ffmpeg.
#[derive(Debug, Clone)]
pub struct Converting {
    /// The program. ffprobe is looked for in the same place.
    pub ffmpeg: PathBuf,
    /// How many conversions run at once. As many short runs, such as for thumbnails, may run beside them.
    pub jobs: usize,
    /// The memory of one process.
    pub memory_bytes: u64,
    /// How long a process may take for each second of media.
    pub time_per_media_second: Duration,
    /// Where its files go; `None` for the node's data directory.
    pub scratch: Option<PathBuf>,
}

impl Default for Converting {
    fn default() -> Self {
        let Converter { ffmpeg, memory_bytes_max, time_per_media_second, .. } = Converter::default();
        Self { ffmpeg, jobs: 2, memory_bytes: memory_bytes_max, time_per_media_second, scratch: None }
    }
}

/// How fast a node may send.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum NetworkRate {
    /// As fast as the link behind this listening address says; without limit if it doesn't.
    Detect(IpAddr),
    /// Without limit.
    Unlimited,
    /// At this rate.
    BitsPerSecond(u64),
}

/// Why a node, or one of its disks, can't be used.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// A disk that the node has used before is not there.
    #[error(
        "disk {} has no Ropewalk marker; is it mounted? If it is a new, empty disk, say so with: touch {}",
        .0.display(), .0.join(MARKER).display()
    )]
    NoMarker(PathBuf),
    /// Another process has the disk, or it is listed twice.
    #[error("disk {} is already in use; stop the other Ropewalk process, and list each disk once", .0.display())]
    InUse(PathBuf),
    /// The disk was made by another cluster.
    #[error(
        "disk {path} belongs to cluster {1}, and nothing on it was changed; start with that cluster's --data, \
         or empty the disk to use it here", path = .0.display()
    )]
    OtherCluster(PathBuf, ClusterId),
    /// The disk has the marker of another that is in service.
    #[error("disk {} is a copy of another of this node's disks; empty it to use both", .0.display())]
    Twin(PathBuf),
    /// A later release wrote the file.
    #[error("{path} has format version {1}, which is newer than this release reads; upgrade Ropewalk", path = .0.display())]
    Newer(PathBuf, u32),
    /// The file can't be understood.
    #[error("{path} is damaged: {1}", path = .0.display())]
    Damaged(PathBuf, String),
    /// `--memory` is too small.
    #[error("--memory is too small for {0} device(s); give each at least {least} MiB", least = DEVICE_MEMORY_BYTES_MIN >> 20)]
    Memory(usize),
    /// The system refused something.
    #[error("cannot use {path}: {1}", path = .0.display())]
    Io(PathBuf, io::Error),
    /// The registry already has a node's metrics.
    #[error("cannot register the node's metrics: {0}")]
    Metrics(#[from] prometheus::Error),
}

impl StartError {
    pub(crate) fn io<E: Into<io::Error>>(path: &Path) -> impl Fn(E) -> Self {
        move |error| Self::Io(path.to_owned(), error.into())
    }
}
