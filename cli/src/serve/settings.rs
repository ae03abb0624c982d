//! The server's settings: from a flag, or else its environment twin, or else the file, or else the default.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow};
use axum::http::Uri;
use bytesize::ByteSize;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};
use ropewalk_coordinator::consensus;
use ropewalk_node::{NetworkRate, Policy, ReadOrder};
use serde::Deserialize;

#[derive(Args, Default)]
#[command(after_help = AFTER_HELP)]
pub struct Flags {
    /// The directory for the catalog and the secrets; made if missing
    #[arg(long, env = "ROPEWALK_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    /// The address to listen on; port 0 takes any free one [default: 127.0.0.1:8080]
    #[arg(long, env = "ROPEWALK_LISTEN", value_name = "HOST:PORT")]
    listen: Option<String>,
    /// Any member of the cluster to join, at the first start; it needs ROPEWALK_CLUSTER_KEY
    #[arg(long, env = "ROPEWALK_JOIN", value_name = "URL", value_parser = parse_member_url)]
    join: Option<String>,
    /// Where the other members reach this one [default: from --listen]
    #[arg(long, env = "ROPEWALK_ADVERTISE_URL", value_name = "URL", value_parser = parse_member_url)]
    advertise_url: Option<String>,
    /// The address to put in URLs, such as https://video.example.org [default: the one that the client used]
    #[arg(long, env = "ROPEWALK_PUBLIC_URL", value_name = "URL", value_parser = parse_public_url)]
    public_url: Option<String>,
    /// The form of the log on stderr [default: text]
    #[arg(long, env = "ROPEWALK_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    /// A TOML file of settings, with keys such as `network_rate`
    #[arg(long, env = "ROPEWALK_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
}

#[derive(Args, Default)]
pub struct NodeFlags {
    /// A directory for media; repeat it for each disk [default: DATA/disk] [env: ROPEWALK_DISK, as DIR:DIR]
    #[arg(long, value_name = "DIR")]
    disk: Vec<PathBuf>,
    /// The memory for media, such as 512MiB [default: 1GiB]
    #[arg(long, env = "ROPEWALK_MEMORY", value_name = "SIZE", value_parser = parse_memory)]
    memory: Option<u64>,
    /// The rate that viewers may book in all, such as 1Gbit/s, or `unlimited` [default: detect]
    #[arg(long, env = "ROPEWALK_NETWORK_RATE", value_name = "RATE")]
    network_rate: Option<Rate>,
    #[arg(long, env = "ROPEWALK_POLICY", value_parser = one_of(&Policy::ALL))]
    #[arg(help = format!("How a disk picks whom to read for [default: {}]", Policy::default()))]
    policy: Option<Policy>,
    #[arg(long, env = "ROPEWALK_READ_ORDER", value_name = "ORDER", value_parser = one_of(&ReadOrder::ALL))]
    #[arg(help = format!("How a disk orders its reads [default: {}]", ReadOrder::default()))]
    read_order: Option<ReadOrder>,
    /// What this machine may fail together with, such as a rack; replicas go to different zones
    #[arg(long, env = "ROPEWALK_ZONE", value_name = "NAME", value_parser = parse_zone)]
    zone: Option<String>,
}

#[derive(Args, Default)]
pub struct CoordinatorFlags {
    /// The entries that the Raft log keeps; a coordinator further behind gets a snapshot [default: 1024]
    #[arg(long, env = "ROPEWALK_RAFT_LOG_ENTRIES", value_name = "COUNT")]
    raft_log_entries: Option<NonZeroU32>,
}

const AFTER_HELP: &str = "\
Environment:
  ROPEWALK_TOKEN        The admin token, at a cluster's first start [default: generated, in DATA/admin-token]
  ROPEWALK_CLUSTER_KEY  The secret that members share [default: generated, in DATA/cluster-key]
  ROPEWALK_LOG          What to log, such as `debug` [default: info]";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ConfigFile {
    data: Option<PathBuf>,
    #[serde(default)]
    disk: Vec<PathBuf>,
    listen: Option<String>,
    join: Option<String>,
    advertise_url: Option<String>,
    zone: Option<String>,
    raft_log_entries: Option<NonZeroU32>,
    memory: Option<String>,
    network_rate: Option<String>,
    public_url: Option<String>,
    policy: Option<String>,
    read_order: Option<String>,
    log_format: Option<LogFormat>,
}

#[derive(Debug, Clone, Copy, ValueEnum, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Rate {
    Detect,
    Unlimited,
    BitsPerSecond(u64),
}

pub struct Settings {
    pub data: PathBuf,
    pub disks: Vec<PathBuf>,
    pub listen: String,
    pub join: Option<String>,
    pub advertise_url: Option<String>,
    pub zone: Option<String>,
    pub raft_log_entries: u64,
    pub memory_bytes: u64,
    pub network_rate: Rate,
    pub public_url: Option<String>,
    pub policy: Policy,
    pub read_order: ReadOrder,
    pub log_format: LogFormat,
}

impl Settings {
    pub fn resolve(flags: Flags, coordinator: CoordinatorFlags, node: NodeFlags) -> Result<Self> {
        let (file, file_coordinator, file_node) = match &flags.config {
            Some(path) => {
                read_file(path).with_context(|| format!("cannot use the settings in {}", path.display()))?
            }
            None => Default::default(),
        };
        // Split here, because clap would also split a flag's value, and a path may hold a colon.
        let from_env = std::env::var_os("ROPEWALK_DISK").unwrap_or_default();
        let from_env = std::env::split_paths(&from_env).filter(|path| !path.as_os_str().is_empty()).collect();
        let data = flags.data.or(file.data).filter(|path| !path.as_os_str().is_empty());
        Ok(Self {
            data: data.context("say where to keep the library with --data DIR")?,
            disks: [node.disk, from_env, file_node.disk]
                .into_iter()
                .find(|disks| !disks.is_empty())
                .unwrap_or_default(),
            listen: flags.listen.or(file.listen).unwrap_or_else(|| "127.0.0.1:8080".into()),
            join: flags.join.or(file.join),
            advertise_url: flags.advertise_url.or(file.advertise_url),
            zone: node.zone.or(file_node.zone),
            memory_bytes: node.memory.or(file_node.memory).unwrap_or(1 << 30),
            network_rate: node.network_rate.or(file_node.network_rate).unwrap_or(Rate::Detect),
            public_url: flags.public_url.or(file.public_url),
            policy: node.policy.or(file_node.policy).unwrap_or_default(),
            read_order: node.read_order.or(file_node.read_order).unwrap_or_default(),
            raft_log_entries: (coordinator.raft_log_entries.or(file_coordinator.raft_log_entries))
                .map_or(consensus::Settings::default().entries_kept, |entries| entries.get().into()),
            log_format: flags.log_format.or(file.log_format).unwrap_or(LogFormat::Text),
        })
    }
}

fn read_file(path: &Path) -> Result<(Flags, CoordinatorFlags, NodeFlags)> {
    fn parse<T>(key: &str, text: Option<String>, parser: fn(&str) -> Result<T, String>) -> Result<Option<T>> {
        text.map(|text| parser(&text).map_err(|why| anyhow!("{key}: {why}"))).transpose()
    }
    let file: ConfigFile = toml::from_str(&std::fs::read_to_string(path)?)?;
    let beside_file = |relative: PathBuf| path.parent().unwrap_or(path).join(relative);
    let flags = Flags {
        data: file.data.map(beside_file),
        listen: file.listen,
        join: parse("join", file.join, parse_member_url)?,
        advertise_url: parse("advertise_url", file.advertise_url, parse_member_url)?,
        public_url: parse("public_url", file.public_url, parse_public_url)?,
        log_format: file.log_format,
        config: None,
    };
    let node = NodeFlags {
        disk: file.disk.into_iter().map(beside_file).collect(),
        memory: parse("memory", file.memory, parse_memory)?,
        network_rate: parse("network_rate", file.network_rate, str::parse)?,
        policy: parse("policy", file.policy, str::parse)?,
        read_order: parse("read_order", file.read_order, str::parse)?,
        zone: parse("zone", file.zone, parse_zone)?,
    };
    Ok((flags, CoordinatorFlags { raft_log_entries: file.raft_log_entries }, node))
}

/// A parser that lets `--help` list the choices.
fn one_of<T>(choices: &[T]) -> impl TypedValueParser<Value = T> + use<T>
where
    T: ToString + FromStr<Err = String> + Clone + Send + Sync + 'static,
{
    // clap keeps the names for as long as the process runs.
    let names = choices.iter().map(|choice| &*choice.to_string().leak());
    PossibleValuesParser::new(names).try_map(|name| name.parse::<T>())
}

fn parse_memory(text: &str) -> Result<u64, String> {
    // Anything less is a number that has lost its unit.
    let bytes =
        text.parse::<ByteSize>().ok().map(|size| size.0).filter(|bytes| (1 << 20..1 << 50).contains(bytes));
    bytes.ok_or_else(|| "give a size with its unit, such as 512MiB or 2GiB".into())
}

fn parse_public_url(text: &str) -> Result<String, String> {
    let origin = text.parse::<Uri>().ok().and_then(|uri| {
        let (scheme, host) = (uri.scheme_str()?, uri.authority()?);
        let plain = uri.path_and_query().is_none_or(|path| path == "/") && !host.as_str().contains('@');
        (plain && ["http", "https"].contains(&scheme)).then(|| format!("{scheme}://{host}"))
    });
    origin.ok_or_else(|| "give a scheme and a host with no path, such as https://video.example.org".into())
}

fn parse_member_url(text: &str) -> Result<String, String> {
    let is_a_place = |url: &String| !["http://0.0.0.0", "http://[::]"].iter().any(|any| url.starts_with(any));
    let url = parse_public_url(text).ok().filter(|url| url.starts_with("http://")).filter(is_a_place);
    url.ok_or_else(|| "give a member's own address in plain HTTP, such as http://10.0.0.1:8080".into())
}

fn parse_zone(text: &str) -> Result<String, String> {
    let plain = (1..=64).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_graphic());
    plain.then(|| text.into()).ok_or_else(|| "give up to 64 ASCII letters, digits and punctuation".into())
}

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let with_unit =
            [("kbit/s", 1e3), ("Mbit/s", 1e6), ("Gbit/s", 1e9)].into_iter().find_map(|(unit, factor)| {
                let bits = text.strip_suffix(unit)?.trim().parse::<f64>().ok()? * factor;
                (1e3..1e15).contains(&bits).then_some(Self::BitsPerSecond(bits.round() as u64))
            });
        match text {
            "detect" => Ok(Self::Detect),
            "unlimited" => Ok(Self::Unlimited),
            _ => with_unit
                .ok_or_else(|| "give a rate such as 800Mbit/s or 1Gbit/s, `unlimited` or `detect`".into()),
        }
    }
}

impl Rate {
    pub fn for_node(self, listen: IpAddr) -> NetworkRate {
        match self {
            Self::Detect => NetworkRate::Detect(listen),
            Self::Unlimited => NetworkRate::Unlimited,
            Self::BitsPerSecond(rate) => NetworkRate::BitsPerSecond(rate),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rate_needs_a_unit_in_bits() {
        assert_eq!("2.5Gbit/s".parse(), Ok(Rate::BitsPerSecond(2_500_000_000)));
        assert_eq!("128 kbit/s".parse(), Ok(Rate::BitsPerSecond(128_000)));
        assert_eq!("unlimited".parse(), Ok(Rate::Unlimited));
        for text in ["", "1000", "1GB/s", "0Mbit/s", "-1Gbit/s", "NaNGbit/s", "infGbit/s"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    #[test]
    fn memory_needs_a_unit() {
        assert_eq!(parse_memory("2GiB"), Ok(2 << 30));
        assert_eq!(parse_memory("1.5 GB"), Ok(1_500_000_000));
        for text in ["", "512", "0GiB", "-1GiB", "lots", "99999999999999999999GiB"] {
            assert!(parse_memory(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_member_s_url_is_one_that_can_be_called() {
        assert_eq!(parse_member_url("http://10.0.0.1:8080/").as_deref(), Ok("http://10.0.0.1:8080"));
        for text in ["10.0.0.1:8080", "https://a", "http://0.0.0.0:8080", "http://[::]:8080", "http://a/b"] {
            assert!(parse_member_url(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_public_url_is_an_origin() {
        assert_eq!(
            parse_public_url("https://video.example:8443/").as_deref(),
            Ok("https://video.example:8443")
        );
        for text in ["video.example", "ftp://video.example", "http://a/b", "http://a?b", "http://user@a"] {
            assert!(parse_public_url(text).is_err(), "{text}");
        }
    }
}
