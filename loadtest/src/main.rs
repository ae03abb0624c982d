//! The command line of the load tester.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};
use ropewalk_loadtest::drive::Drive;
use ropewalk_loadtest::{bench, papers, viewers};
use tokio::runtime;
use url::Url;

/// Viewers, an emulated hard drive and benchmarks for video servers.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Play many viewers against any HTTP server, and print what became of them as JSON.
    Viewers {
        /// A file with one URL a line, or - for standard input.
        urls: PathBuf,
        #[command(flatten)]
        audience: viewers::Audience,
        #[command(flatten)]
        habits: viewers::Habits,
    },
    /// An emulated hard drive (7200 rpm, 180 MB/s) as an ext4 mount. Needs root.
    #[command(subcommand)]
    Drive(DriveCommand),
    /// Run benchmark scenarios, and write a table, JSON and a chart.
    Bench(bench::Options),
    /// Repeat the papers' experiments in the simulator: print tables and draw charts.
    Papers(papers::Options),
}

#[derive(Subcommand)]
enum DriveCommand {
    /// Make a drive and mount it at DIR/mnt, in mode instant.
    Up {
        dir: PathBuf,
        /// Its size. The image is sparse, and spans the whole stroke whatever its size.
        #[arg(default_value_t = 26, value_parser = clap::value_parser!(u16).range(1..))]
        gib: u16,
    },
    /// Change the mode and zero the counters.
    Set {
        dir: PathBuf,
        /// instant, timed, slow FACTOR or fail.
        #[arg(required = true)]
        mode: Vec<String>,
    },
    /// Make the kernel forget what it has cached of the drive.
    Cold { dir: PathBuf },
    /// Print the counters as JSON.
    Stats { dir: PathBuf },
    /// Unmount the drive and delete its image.
    Down { dir: PathBuf },
    #[command(hide = true)]
    Serve { dir: PathBuf },
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Viewers { urls, audience, habits } => watch(urls, &audience, habits),
        Command::Drive(command) => drive(command),
        Command::Bench(options) => bench::run(options),
        Command::Papers(options) => papers::run(options),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn watch(list: PathBuf, audience: &viewers::Audience, habits: viewers::Habits) -> Result<()> {
    let text = match list.to_str() {
        Some("-") => std::io::read_to_string(std::io::stdin()),
        _ => std::fs::read_to_string(&list),
    };
    let text = text.with_context(|| format!("cannot read the URLs in {}", list.display()))?;
    let parse = |url| Url::parse(url).with_context(|| format!("{url} is not a URL"));
    let urls = text.split_whitespace().map(parse).collect::<Result<Vec<_>>>()?;
    let report = runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(viewers::run_with(&urls, audience, habits))?;
    Ok(serde_json::to_writer_pretty(std::io::stdout().lock(), &report).map(|()| println!())?)
}

fn drive(command: DriveCommand) -> Result<()> {
    match command {
        DriveCommand::Up { dir, gib } => Drive::up(&dir, gib).map(drop),
        DriveCommand::Set { dir, mode } => Drive::at(&dir).set(mode.join(" ").parse()?),
        DriveCommand::Cold { dir } => Drive::at(&dir).cold(),
        DriveCommand::Stats { dir } => {
            println!("{}", serde_json::to_string(&Drive::at(&dir).stats()?)?);
            Ok(())
        }
        DriveCommand::Down { dir } => Drive::at(&dir).down(),
        DriveCommand::Serve { dir } => Drive::at(&dir).serve(),
    }
}
