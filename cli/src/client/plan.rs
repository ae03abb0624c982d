//! `ropewalk plan`: the viewers that some hardware carries, or the hardware for an audience.

mod report;

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use clap::Args;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use ropewalk_api::{Cluster, ClusterSettings, Parity, ReserveSetting, Settings};
use ropewalk_placement::capacity::{self, Hardware, Workload, striped};
use ropewalk_placement::reserve::Reserve;
use ropewalk_placement::{Class, DiskModel};

use self::report::Report;
use super::{Call, Server};
use crate::drives::Profile;
use crate::serve::values::{parse_duration, parse_size};

/// The most disks in a node, when the hardware is sought and `--disks` doesn't say.
const NODE_DISKS: usize = 12;
/// Without `--memory`, each disk gets what the benchmarks give theirs.
const DISK_MEMORY_BYTES: u64 = 2 << 30;

#[derive(Args, Clone)]
pub struct Plan {
    /// The titles' bitrate, such as 8Mbit; several, with commas, are watched equally often
    #[arg(long, value_name = "RATE", value_delimiter = ',', value_parser = bitrate, default_value = "8Mbit")]
    bitrate: Vec<u64>,
    /// Find the hardware for this many viewers at once
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    viewers: Option<u32>,
    /// Start from the running cluster's drives, memory, links, library and settings
    #[arg(long, conflicts_with = "drive")]
    live: bool,
    /// The kind of drive [default: hdd]
    #[arg(long)]
    drive: Option<Profile>,
    /// The size of a drive, such as 20TB [default: the kind's]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    drive_size: Option<u64>,
    /// How many nodes [default: 1]
    #[arg(long, value_name = "COUNT", conflicts_with = "viewers", value_parser = clap::value_parser!(u16).range(1..=10_000))]
    nodes: Option<u16>,
    /// Drives in each node [default: 1; with --viewers, up to 12]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(1..))]
    disks: Option<u8>,
    /// Each node's --memory [default: 2GiB for each drive that it can hold]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// Each node's link, such as 10Gbit [default: no limit]
    #[arg(long, value_name = "RATE", value_parser = bitrate)]
    network: Option<u64>,
    /// The size of one copy of the library, such as 40TB [default: space and popularity are left out]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    library: Option<u64>,
    /// How long a title plays
    #[arg(long, value_name = "TIME", value_parser = parse_duration, default_value = "1h")]
    title_length: std::time::Duration,
    /// The exponent of Zipf's law: 0 if all titles are watched alike, 1 or more if a few lead by far
    #[arg(long, value_name = "EXPONENT", value_parser = exponent, default_value = "0.8")]
    popularity: f64,
    /// Replicas of each title [default: 2]
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u8).range(1..=8))]
    replicas: Option<u8>,
    /// Keep the library as stripes of K units of data and M of parity, such as 4+2 [default: off]
    #[arg(long, value_name = "K+M|off", conflicts_with = "replicas")]
    parity: Option<Parity>,
    /// What may fail with room left for its viewers [default: auto]
    #[arg(long, value_parser = PossibleValuesParser::new(["auto", "none", "disk", "node"]).try_map(super::cluster::reserve))]
    reserve: Option<ReserveSetting>,
    /// Book the viewers in the guaranteed class
    #[arg(long)]
    guaranteed: bool,
}

/// In bytes a second.
fn bitrate(text: &str) -> Result<u64, String> {
    let lower = text.to_ascii_lowercase();
    let number = ["bit/s", "bit", "bps"].iter().find_map(|unit| lower.strip_suffix(unit)).unwrap_or(&lower);
    let scaled =
        |(prefix, scale): (char, f64)| Some(number.strip_suffix(prefix)?.trim().parse::<f64>().ok()? * scale);
    let bits = [('k', 1e3), ('m', 1e6), ('g', 1e9)].into_iter().find_map(scaled);
    let bits = bits.filter(|bits| (8e3..=1e13).contains(bits));
    bits.map(|bits| (bits / 8.0) as u64)
        .ok_or_else(|| "give a rate from 8kbit up, such as 128kbit, 8Mbit or 10Gbit".into())
}

fn exponent(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|number| (0.0..=4.0).contains(number))
        .ok_or_else(|| "give a number from 0 to 4".into())
}

/// What the flags are laid over.
struct Basis {
    hardware: Hardware,
    reserve: ReserveSetting,
    parity: Parity,
    library_bytes: u64,
}

pub fn run(call: Call<Plan>) -> Result<()> {
    if call.own.live {
        return call.run(async |server: &Server, plan| {
            let basis =
                Basis::live(&server.client.cluster().await?, &server.client.cluster_settings().await?)?;
            server.print(&plan.report(basis)?, Report::text)
        });
    }
    let report = call.own.report(Basis::of_profile(&call.own))?;
    crate::print(&if call.json { serde_json::to_string(&report)? } else { report.text() })
}

impl Basis {
    fn of_profile(plan: &Plan) -> Self {
        let disks = plan.disks.map_or(if plan.viewers.is_some() { NODE_DISKS } else { 1 }, usize::from);
        let settings = Settings::default();
        let hardware = Hardware {
            disk: plan.drive.unwrap_or(Profile::Hdd).model(),
            nodes: 1,
            disks,
            memory_bytes: DISK_MEMORY_BYTES * disks as u64,
            network_bytes_per_s: f64::INFINITY,
            replicas: settings.replicas.into(),
            reserve: Reserve::None,
        };
        Self { hardware, reserve: settings.reserve, parity: Parity::default(), library_bytes: 0 }
    }

    /// The cluster's working devices and nodes, each taken to be like their mean.
    fn live(cluster: &Cluster, all: &ClusterSettings) -> Result<Self> {
        let (settings, parity) = (&all.base, all.parity);
        let working = cluster.nodes.iter().filter(|node| node.fault.is_none());
        let nodes: Vec<_> =
            working.filter(|node| node.disks.iter().any(|disk| disk.fault.is_none())).collect();
        ensure!(!nodes.is_empty(), "the cluster has no working disk to measure; see `ropewalk status`");
        let disks = nodes.iter().flat_map(|node| &node.disks).filter(|disk| disk.fault.is_none());
        let devices: BTreeMap<_, _> = disks.clone().map(|disk| ((disk.node, &disk.device), disk)).collect();
        let mean = |figure: fn(&ropewalk_api::DiskStatus) -> f64| {
            devices.values().copied().map(figure).sum::<f64>() / devices.len() as f64
        };
        let links = nodes.iter().map(|node| node.network_bps.map_or(f64::INFINITY, |bps| bps as f64 / 8.0));
        let hardware = Hardware {
            disk: DiskModel {
                stroke_bytes: mean(|disk| disk.capacity_bytes as f64) as u64,
                ..DiskModel::reported(
                    mean(|disk| disk.transfer_bytes_per_s as f64),
                    mean(|disk| disk.positioning_s),
                )
            },
            nodes: nodes.len(),
            disks: devices.len(),
            memory_bytes: nodes.iter().map(|node| node.memory_bytes).sum::<u64>() / nodes.len() as u64,
            network_bytes_per_s: links.sum::<f64>() / nodes.len() as f64,
            replicas: settings.replicas.into(),
            reserve: Reserve::None,
        };
        let copies = disks.clone().count().min(hardware.replicas).max(1) as f64;
        let copies = parity.0.map_or(copies, |code| code.slots() as f64 / code.data() as f64);
        Ok(Self {
            hardware,
            reserve: settings.reserve,
            parity,
            library_bytes: (disks.map(|disk| disk.stored_bytes).sum::<u64>() as f64 / copies) as u64,
        })
    }
}

impl Plan {
    fn report(&self, basis: Basis) -> Result<Report> {
        let workload = Workload {
            rates: self.bitrate.clone(),
            class: if self.guaranteed { Class::Guaranteed } else { Class::Predictive },
            title_s: self.title_length.as_secs_f64().max(1.0),
            library_bytes: self.library.unwrap_or(basis.library_bytes) as f64,
            popularity: self.popularity,
        };
        let (old, setting) = (basis.hardware, self.reserve.unwrap_or(basis.reserve));
        let nodes = self.nodes.map_or(old.nodes, usize::from);
        let disks =
            self.disks.map_or((old.disks * nodes).div_ceil(old.nodes), |each| nodes * usize::from(each));
        let reserve = |disks| match setting {
            ReserveSetting::Auto => Reserve::automatic(disks),
            ReserveSetting::None => Reserve::None,
            ReserveSetting::Disk => Reserve::Disk,
            ReserveSetting::Node => Reserve::Node,
        };
        let mut hardware = Hardware {
            disk: DiskModel { stroke_bytes: self.drive_size.unwrap_or(old.disk.stroke_bytes), ..old.disk },
            nodes,
            disks,
            memory_bytes: self.memory.unwrap_or(old.memory_bytes),
            network_bytes_per_s: self.network.map_or(old.network_bytes_per_s, |rate| rate as f64),
            replicas: self.replicas.map_or(old.replicas, usize::from),
            reserve: reserve(disks),
        };
        let code = self.parity.unwrap_or(basis.parity).0.filter(|_| self.replicas.is_none());
        if let Some(viewers) = self.viewers {
            // An automatic reserve starts at three drives, so it is planned for.
            let like = Hardware { reserve: reserve(usize::MAX), ..hardware };
            let found = match code {
                Some(code) => striped::hardware_for(&workload, &like, code, viewers as usize),
                None => capacity::hardware_for(&workload, &like, viewers as usize),
            };
            let found = found.with_context(|| {
                format!(
                    "no cluster of such nodes carries {viewers} viewers of this library; give them faster \
                     drives, links or more memory, or serve the most popular titles through a CDN"
                )
            })?;
            hardware = Hardware { reserve: reserve(found.disks), ..found };
        }
        let Some(code) = code else {
            return Ok(Report::new(&hardware, Parity::default(), &capacity::forecast(&workload, &hardware)));
        };
        let (needed, disks) = (code.slots(), hardware.disks);
        ensure!(
            disks >= needed,
            "parity {code} needs {needed} drives, and there are {disks}; raise --disks or --nodes"
        );
        Ok(Report::new(&hardware, Parity(Some(code)), &striped::forecast(&workload, &hardware, code)))
    }
}
