//! A plan as JSON and as text.

use bytesize::ByteSize;
use ropewalk_api::Parity;
use ropewalk_placement::capacity::{Bottleneck, Forecast, Hardware, Survival};
use ropewalk_placement::reserve::Reserve;
use serde::Serialize;

#[derive(Serialize)]
pub struct Report {
    nodes: usize,
    /// In all.
    disks: usize,
    disk_bytes: u64,
    disk_transfer_bytes_per_s: u64,
    node_memory_bytes: u64,
    node_network_bps: Option<u64>,
    replicas: usize,
    /// If it is on, replicas are only for new media.
    parity: Parity,
    reserve: &'static str,
    viewers: usize,
    viewers_per_disk: usize,
    bottleneck: &'static str,
    #[serde(skip)]
    remedy: &'static str,
    start_idle_s: f64,
    start_full_s: f64,
    space_share: f64,
    without_a_disk: Left,
    without_a_node: Left,
}

#[derive(Serialize)]
struct Left {
    viewers: usize,
    titles_share: f64,
}

impl From<Survival> for Left {
    fn from(survival: Survival) -> Self {
        Self { viewers: survival.viewers, titles_share: survival.titles }
    }
}

impl Report {
    pub fn new(hardware: &Hardware, parity: Parity, forecast: &Forecast) -> Self {
        let (bottleneck, remedy) = match forecast.bottleneck {
            Bottleneck::DiskTime => ("disk_time", "disk time; add drives"),
            Bottleneck::Memory => ("memory", "memory; with more, the same drives carry more"),
            Bottleneck::Network => ("network", "the nodes' links; add nodes or faster links"),
            Bottleneck::Popularity => {
                ("popularity", "the most popular title's drives; serve it through a CDN")
            }
        };
        let link = hardware.network_bytes_per_s;
        Self {
            nodes: hardware.nodes,
            disks: hardware.disks,
            disk_bytes: hardware.disk.stroke_bytes,
            disk_transfer_bytes_per_s: hardware.disk.transfer_bytes_per_s as u64,
            node_memory_bytes: hardware.memory_bytes,
            node_network_bps: link.is_finite().then_some((link * 8.0) as u64),
            replicas: hardware.replicas.min(hardware.disks),
            parity,
            reserve: match hardware.reserve {
                Reserve::None => "none",
                Reserve::Disk => "disk",
                Reserve::Node => "node",
            },
            viewers: forecast.viewers,
            viewers_per_disk: forecast.viewers_per_disk,
            bottleneck,
            remedy,
            start_idle_s: forecast.start_s.0,
            start_full_s: forecast.start_s.1,
            space_share: forecast.space_share,
            without_a_disk: forecast.without_a_disk.into(),
            without_a_node: forecast.without_a_node.into(),
        }
    }

    pub fn text(&self) -> String {
        let link = self
            .node_network_bps
            .map_or("no limit on its link".into(), |bps| format!("{} Gbit/s", bps as f64 / 1e9));
        let (size, memory) = (ByteSize(self.disk_bytes).display().si(), ByteSize(self.node_memory_bytes));
        let left = |left: &Left| {
            format!(
                "{} of those viewers play on, and {:.0}% of the titles",
                left.viewers,
                (100.0 * left.titles_share).floor()
            )
        };
        let space = match 100.0 * self.space_share {
            0.0 => "not counted; give --library".to_owned(),
            percent if percent > 100.0 => format!("TOO LITTLE: the replicas need {percent:.0}% of it"),
            percent => format!("{percent:.0}% used"),
        };
        let lines = [
            ("Nodes", format!("{}, each with {memory} and {link}", self.nodes)),
            (
                "Drives",
                format!(
                    "{} in all, of {size} and {} MB/s",
                    self.disks,
                    self.disk_transfer_bytes_per_s / 1_000_000
                ),
            ),
            match self.parity.0 {
                Some(code) => ("Parity", format!("{code}; reserve: {}", self.reserve)),
                None => ("Replicas", format!("{}; reserve: {}", self.replicas, self.reserve)),
            },
            ("Space", space),
            ("Viewers", format!("{} at once; a drive takes at most {}", self.viewers, self.viewers_per_disk)),
            (
                "Start-up",
                format!("{:.2} s when idle, {:.2} s when full", self.start_idle_s, self.start_full_s),
            ),
            ("Bottleneck", self.remedy.to_owned()),
            ("Less a drive", left(&self.without_a_disk)),
            ("Less a node", left(&self.without_a_node)),
        ];
        lines.map(|(name, value)| format!("{name:<14}{value}")).join("\n")
    }
}
