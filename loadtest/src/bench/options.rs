//! What to run, on what, and at which scale.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::Args;

use super::scenarios::Scenario;
use crate::viewers::Span;

/// The flags of `bench`.
#[derive(Debug, Args)]
pub struct Options {
    /// The scenarios to run; all by default.
    pub(super) scenarios: Vec<Scenario>,
    /// A few titles for a few seconds, to check the set-up. The figures mean nothing.
    #[arg(long)]
    pub(super) quick: bool,
    /// Where the table, JSON, chart and logs go.
    #[arg(long, value_name = "DIR", default_value = "target/bench")]
    pub(super) out: PathBuf,
    /// Where drive images and catalogs go during the run, on the system disk.
    #[arg(long, value_name = "DIR", default_value = "/var/tmp")]
    pub(super) work: PathBuf,
    /// Put drives and catalogs here instead, and leave them filled for the next run.
    #[arg(long, value_name = "DIR")]
    pub(super) keep: Option<PathBuf>,
    /// Take down what --keep left in this directory, and run nothing.
    #[arg(long, value_name = "DIR", exclusive = true)]
    pub(super) down: Option<PathBuf>,
    /// Measure the real drive that holds this directory, instead of the emulated one.
    #[arg(long, value_name = "DIR", conflicts_with = "drive_tool")]
    pub(super) disk: Option<PathBuf>,
    /// Another program with the command line of `drive`.
    #[arg(long, value_name = "PATH")]
    pub(super) drive_tool: Option<PathBuf>,
    /// Another program with the command line of `viewers`, for the constant-rate viewers.
    #[arg(long, value_name = "PATH")]
    pub(super) viewers_tool: Option<PathBuf>,
    /// The server; by default the `ropewalk` beside this program.
    #[arg(long, value_name = "PATH")]
    pub(super) server: Option<PathBuf>,
    /// The server's memory budget.
    #[arg(long, default_value = "2GiB")]
    pub(super) memory: ByteSize,
    /// Seconds over which viewers arrive, instead of 60.
    #[arg(long)]
    ramp_s: Option<u16>,
    /// Seconds that a run goes on after the ramp, instead of 40.
    #[arg(long)]
    hold_s: Option<u16>,
    /// The sizes of `output_buffers` to tune nginx with.
    #[arg(long, value_name = "MIB", value_delimiter = ',', default_value = "8,16")]
    pub(super) nginx_buffers_mib: Vec<u16>,
    /// The audiences among which to search for the largest that tuned nginx keeps smooth.
    #[arg(long, value_name = "COUNT", value_delimiter = ',', default_value = "120,130,140,150")]
    pub(super) nginx_counts: Vec<usize>,
    /// Further flags for `ropewalk serve`.
    #[arg(last = true)]
    pub(super) server_flags: Vec<String>,
}

/// The sizes and lengths that `--quick` shrinks.
#[derive(Debug, Clone, Copy)]
pub(super) struct Scale {
    divisor: usize,
    pub ramp_s: f64,
    pub hold_s: f64,
    pub title_s: usize,
    pub large_title_s: usize,
    pub seek_every_s: Span,
    pub slowdown: f64,
}

impl Scale {
    const FULL: Self = Self {
        divisor: 1,
        ramp_s: 60.0,
        hold_s: 40.0,
        // Nobody reaches the end, not even a viewer who fetches 30 s ahead.
        title_s: 135,
        large_title_s: 1000,
        seek_every_s: Span(10.0, 20.0),
        slowdown: 1.5,
    };
    // Only a far greater slowdown overloads the drive with so few viewers.
    const QUICK: Self = Self {
        divisor: 20,
        ramp_s: 3.0,
        hold_s: 4.0,
        title_s: 22,
        large_title_s: 20,
        seek_every_s: Span(1.0, 2.0),
        slowdown: 50.0,
    };

    /// What `full` viewers or titles become at this scale.
    pub fn count(self, full: usize) -> usize {
        full.div_ceil(self.divisor)
    }

    /// What a time of the full scale becomes.
    pub fn time_s(self, full_s: f64) -> f64 {
        if self.divisor > 1 { full_s / 15.0 } else { full_s }
    }

    pub fn run_s(self) -> f64 {
        self.ramp_s + self.hold_s
    }
}

impl Options {
    pub(super) fn scale(&self) -> Result<Scale> {
        let usual = if self.quick { Scale::QUICK } else { Scale::FULL };
        let scale = Scale {
            ramp_s: self.ramp_s.map_or(usual.ramp_s, f64::from),
            hold_s: self.hold_s.map_or(usual.hold_s, f64::from),
            ..usual
        };
        ensure!(
            scale.hold_s > 0.0 && scale.run_s() <= usual.run_s(),
            "--hold-s must be above 0, and at most {} with --ramp-s, or viewers would reach their titles' ends",
            usual.run_s()
        );
        Ok(scale)
    }
}
