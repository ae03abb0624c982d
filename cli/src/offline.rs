//! `ropewalk disk check` and `disk export`, which need no server.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use ropewalk_node::offline::{Fault, StoppedDisk};
use serde::Serialize;

use crate::client::printable;

#[derive(Args)]
pub struct Check {
    /// The disk's directory
    path: PathBuf,
    /// Print the result as a line of JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    disk: Check,
    /// A new or empty directory for the files
    #[arg(value_name = "DIR")]
    output: PathBuf,
    /// A further disk to read; a title that is striped as K+M needs any K of its disks
    #[arg(long, value_name = "PATH")]
    with: Vec<PathBuf>,
}

pub fn check(Check { path, json }: Check) -> Result<()> {
    let disk = StoppedDisk::open(&path)?;
    let bar = progress_bar(disk.strand_count())?;
    let report = disk.check(&|| bar.inc(1));
    bar.finish_and_clear();
    let summary = format!("Checked {} strands ({})", report.strands, ByteSize(report.size_bytes));
    conclude(json.then_some(&report), vec![summary], &report.faults)
}

pub fn export(Export { disk: Check { path, json }, output, with }: Export) -> Result<()> {
    let disk = StoppedDisk::open(&path)?;
    let others = with.iter().map(|path| StoppedDisk::open(path)).collect::<Result<Vec<_>, _>>()?;
    let count = others.iter().chain([&disk]).map(StoppedDisk::strand_count).sum();
    let bar = progress_bar(count)?;
    let report = disk.export_with(&others, &output, &|| bar.inc(1))?;
    bar.finish_and_clear();
    let files = report.files.iter().map(|file| output.join(&file.name).display().to_string());
    let summary = format!("Exported {count} strands to {} files", report.files.len());
    conclude(json.then_some(&report), files.chain([summary]).collect(), &report.faults)
}

/// It shows only on a terminal.
fn progress_bar(count: usize) -> Result<ProgressBar> {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} strands")?;
    Ok(ProgressBar::new(count as u64).with_style(style))
}

fn conclude(json: Option<&impl Serialize>, lines: Vec<String>, faults: &[Fault]) -> Result<()> {
    let lines = match json {
        Some(report) => vec![serde_json::to_string(report)?],
        None => {
            lines.into_iter().chain(faults.iter().map(|it| format!("{}: {}", it.file, it.detail))).collect()
        }
    };
    lines.iter().try_for_each(|line| crate::print(&printable(line)))?;
    ensure!(faults.is_empty(), "faults found: {}", faults.len());
    Ok(())
}
