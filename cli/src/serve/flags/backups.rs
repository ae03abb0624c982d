//! The settings of the catalog's scheduled backups.

use std::time::Duration;

use clap::Args;

use crate::serve::values::parse_duration;

#[derive(Args, Debug, Clone)]
pub struct BackupFlags {
    /// How often the catalog is backed up onto this node's disks, or `off`
    #[arg(long, env = "ROPEWALK_BACKUP_INTERVAL", value_name = "TIME", default_value = "1h")]
    #[arg(value_parser = parse_interval)]
    backup_interval: Duration,
    /// How many of those backups a disk keeps
    #[arg(long, env = "ROPEWALK_BACKUPS_KEPT", value_name = "COUNT", default_value = "6")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub backups_kept: u16,
}

impl BackupFlags {
    pub fn interval(&self) -> Option<Duration> {
        Some(self.backup_interval).filter(|interval| !interval.is_zero())
    }
}

/// Zero stands for `off`.
fn parse_interval(text: &str) -> Result<Duration, String> {
    if text == "off" {
        return Ok(Duration::ZERO);
    }
    let interval = parse_duration(text).ok().filter(|&interval| interval >= Duration::from_secs(1));
    interval.ok_or_else(|| "give `off`, or a time of 1s or more with its unit, such as 15m or 6h".into())
}
