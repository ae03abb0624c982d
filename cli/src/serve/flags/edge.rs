//! The settings of the port: TLS, proxies and limits.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use ipnet::IpNet;

use crate::serve::values::{parse_duration, parse_network, size_within};

const HEADING: &str = "TLS, proxies and connections";

#[derive(Args, Debug, Clone)]
pub struct EdgeFlags {
    /// The certificate and its chain, in PEM; with it the port speaks HTTPS
    #[arg(long, env = "ROPEWALK_TLS_CERT", value_name = "FILE", help_heading = HEADING)]
    pub tls_cert: Option<PathBuf>,
    /// The certificate's private key, in PEM [default: in the --tls-cert file]
    #[arg(long, env = "ROPEWALK_TLS_KEY", value_name = "FILE", help_heading = HEADING)]
    pub tls_key: Option<PathBuf>,
    /// The authorities that sign the other members' certificates, in PEM [default: the system's]
    #[arg(long, env = "ROPEWALK_TLS_CA", value_name = "FILE", help_heading = HEADING)]
    pub tls_ca: Option<PathBuf>,
    /// How long browsers are to insist on HTTPS for this host, such as 180d
    #[arg(long, env = "ROPEWALK_HSTS", value_name = "TIME", help_heading = HEADING)]
    #[arg(value_parser = parse_duration)]
    pub hsts: Option<Duration>,
    /// An address or network whose X-Forwarded-For, -Proto and -Host headers count; may be repeated
    #[arg(long, env = "ROPEWALK_TRUSTED_PROXY", value_name = "NETWORK", help_heading = HEADING)]
    #[arg(value_parser = parse_network, value_delimiter = ',')]
    pub trusted_proxy: Vec<IpNet>,
    /// The most connections of clients; each further HTTP/2 stream counts as one
    #[arg(long, env = "ROPEWALK_MAX_CONNECTIONS", value_name = "COUNT", help_heading = HEADING)]
    #[arg(default_value = "30000")]
    pub max_connections: NonZeroU32,
    /// The most of them from one address, other than localhost or a trusted proxy
    #[arg(long, env = "ROPEWALK_MAX_CONNECTIONS_PER_ADDRESS", value_name = "COUNT", help_heading = HEADING)]
    #[arg(default_value = "4000")]
    pub max_connections_per_address: NonZeroU32,
    /// The most that a request's URL and headers may take
    #[arg(long, env = "ROPEWALK_MAX_HEADER_SIZE", value_name = "SIZE", help_heading = HEADING)]
    #[arg(default_value = "32KiB", value_parser = size_within(4 << 10..=256 << 10))]
    pub max_header_size: u64,
    /// The largest JSON body
    #[arg(long, env = "ROPEWALK_MAX_JSON_SIZE", value_name = "SIZE", help_heading = HEADING)]
    #[arg(default_value = "64KiB", value_parser = size_within(1 << 10..=16 << 20))]
    pub max_json_size: u64,
    /// How long a connection may take to bring a request's headers, and a JSON body to follow
    #[arg(long, env = "ROPEWALK_REQUEST_TIMEOUT", value_name = "TIME", help_heading = HEADING)]
    #[arg(default_value = "30s", value_parser = parse_duration)]
    pub request_timeout: Duration,
    /// How long a client may leave an answer unread, as a paused player does
    #[arg(long, env = "ROPEWALK_SEND_TIMEOUT", value_name = "TIME", help_heading = HEADING)]
    #[arg(default_value = "1h", value_parser = parse_duration)]
    pub send_timeout: Duration,
}
