//! The server's settings. Each is defined once, as a flag: its key in the file follows from that.

mod backups;
mod edge;
mod ingest;

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use ropewalk_node::{Options, Policy, ReadOrder};

use super::values::{
    Rate, one_of, parse_duration, parse_listen, parse_media_url, parse_member_url, parse_percent,
    parse_public_url, parse_rtmp_url, parse_zone, size_within,
};
use crate::drives::DriveSetting;
pub use edge::EdgeFlags;

#[derive(Args, Debug, Clone)]
#[command(after_help = AFTER_HELP)]
pub struct Flags {
    /// The directory for the catalog and the secrets; made if missing
    #[arg(long, env = "ROPEWALK_DATA", value_name = "DIR")]
    pub data: Option<PathBuf>,
    /// The address to listen on; port 0 takes any free one
    #[arg(long, env = "ROPEWALK_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:8080")]
    #[arg(value_parser = parse_listen)]
    pub listen: String,
    /// The address at which to take RTMP for channels, and RTMPS with --tls-cert, such as 0.0.0.0:1935 [default: none]
    #[arg(long, env = "ROPEWALK_RTMP_LISTEN", value_name = "HOST:PORT", value_parser = parse_listen)]
    pub rtmp_listen: Option<String>,
    /// The RTMP address to show for channels, such as rtmp://video.example.org:1935 [default: from --rtmp-listen]
    #[arg(long, env = "ROPEWALK_RTMP_URL", value_name = "URL", value_parser = parse_rtmp_url)]
    pub rtmp_url: Option<String>,
    /// Any member of the cluster to join, at the first start; it needs ROPEWALK_CLUSTER_KEY
    #[arg(long, env = "ROPEWALK_JOIN", value_name = "URL", value_parser = parse_member_url)]
    pub join: Option<String>,
    /// Where the other members reach this one [default: from --listen]
    #[arg(long, env = "ROPEWALK_ADVERTISE_URL", value_name = "URL", value_parser = parse_member_url)]
    pub advertise_url: Option<String>,
    /// The address to put in URLs, such as https://video.example.org [default: the one that the client used]
    #[arg(long, env = "ROPEWALK_PUBLIC_URL", value_name = "URL", value_parser = parse_public_url)]
    pub public_url: Option<String>,
    /// The form of the log on stderr
    #[arg(long, env = "ROPEWALK_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    pub log_format: LogFormat,
    /// A TOML file of settings, with keys such as `network_rate`
    #[arg(long, env = "ROPEWALK_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Check the settings and the certificates, print what is set and from where, and exit
    #[arg(long)]
    pub check: bool,
    #[command(flatten)]
    pub edge: EdgeFlags,
}

#[derive(Args, Debug, Clone)]
pub struct NodeFlags {
    /// A directory for media; repeat it for each disk [default: DATA/disk]
    #[arg(long, env = "ROPEWALK_DISK", value_name = "DIR")]
    pub disk: Vec<PathBuf>,
    /// A drive's speed, where measuring it gives that of a cache: hdd, ssd, nvme, or a rate and a seek
    /// time such as 180MB/s@12ms. With DIR= in front it is for that disk alone; repeat it [default: measure]
    #[arg(long, env = "ROPEWALK_DRIVE_PROFILE", value_name = "PROFILE")]
    drive_profile: Vec<DriveSetting>,
    /// The memory for media, such as 512MiB [default: half of the machine's, or of the cgroup's limit]
    #[arg(long, env = "ROPEWALK_MEMORY", value_name = "SIZE")]
    #[arg(value_parser = size_within(1 << 20..=1 << 50))]
    pub memory: Option<u64>,
    /// The rate that viewers may book in all, such as 1Gbit/s, or `unlimited`
    #[arg(long, env = "ROPEWALK_NETWORK_RATE", value_name = "RATE", default_value = "detect")]
    pub network_rate: Rate,
    /// How a disk picks whom to read for
    #[arg(long, env = "ROPEWALK_POLICY", value_parser = one_of(&Policy::ALL), default_value_t)]
    pub policy: Policy,
    /// How a disk orders its reads
    #[arg(long, env = "ROPEWALK_READ_ORDER", value_name = "ORDER", default_value_t)]
    #[arg(value_parser = one_of(&ReadOrder::ALL))]
    pub read_order: ReadOrder,
    /// What this machine may fail together with, such as a rack; replicas go to different zones
    #[arg(long, env = "ROPEWALK_ZONE", value_name = "NAME", value_parser = parse_zone)]
    pub zone: Option<String>,
    /// The share of the viewers who share reads for whom disk time is kept, in case they seek or pause
    #[arg(long, env = "ROPEWALK_STAND_BY", value_name = "PERCENT", default_value = "33%")]
    #[arg(value_parser = parse_percent)]
    stand_by: f64,
    /// Where viewers fetch media from this node; it may end in a path that a proxy takes off [default: --public-url]
    #[arg(long, env = "ROPEWALK_MEDIA_URL", value_name = "URL", value_parser = parse_media_url)]
    pub media_url: Option<String>,
    /// At a stop, how long viewers get to move to other nodes or to finish
    #[arg(long, env = "ROPEWALK_STOP_WAIT", value_name = "TIME", default_value = "10s")]
    #[arg(value_parser = parse_duration)]
    pub stop_wait: Duration,
    #[command(flatten)]
    pub ffmpeg: ingest::FfmpegFlags,
    #[command(flatten)]
    pub backups: backups::BackupFlags,
}

impl NodeFlags {
    pub fn options(&self) -> Options {
        let settings = self.drive_profile.iter().cloned();
        settings.fold(Options::default().with_stand_by(self.stand_by), |options, it| {
            options.with_drive_profile(it.disk, it.model)
        })
    }
}

#[derive(Args, Debug, Clone)]
pub struct CoordinatorFlags {
    /// The entries that the Raft log keeps; a coordinator further behind gets a snapshot
    #[arg(long, env = "ROPEWALK_RAFT_LOG_ENTRIES", value_name = "COUNT", default_value = "1024")]
    pub raft_log_entries: NonZeroU32,
    #[command(flatten)]
    pub uploads: ingest::UploadFlags,
}

#[derive(Debug, Clone, Copy, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

const AFTER_HELP: &str = "\
Environment:
  ROPEWALK_TOKEN        The admin token, at a cluster's first start [default: generated, in DATA/admin-token]
  ROPEWALK_CLUSTER_KEY  The secret that members share [default: generated, in DATA/cluster-key]
  ROPEWALK_LOG          What to log, such as `debug` [default: info]";
