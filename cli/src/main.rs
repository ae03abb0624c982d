//! The `ropewalk` binary: flags, the wiring of a coordinator and a node into one server, and the
//! client commands.
//!
//! It decides nothing about ropes, disks or viewers. The client commands use only the REST API.

mod client;
#[cfg(test)]
mod compatibility;
mod drives;
mod manual;
mod offline;
mod serve;
mod text_file;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

/// A video-on-demand server for a large library on your own disks.
#[derive(Parser)]
#[command(version, max_term_width = 110, after_help = EXAMPLE)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

const EXAMPLE: &str = "\
Example:
  ropewalk serve --data ./data &
  export ROPEWALK_TOKEN_FILE=./data/admin-token
  ropewalk upload lecture.mp4 --public
  ropewalk ls";

#[derive(Subcommand)]
enum Command {
    /// Run a server: a coordinator and a node in one process, on one port
    Serve {
        #[command(flatten)]
        flags: serve::Flags,
        #[command(flatten)]
        node: serve::NodeFlags,
        #[command(flatten)]
        coordinator: serve::CoordinatorFlags,
    },
    /// Run a coordinator alone: it keeps the catalog and takes calls, and holds no media
    Coordinator {
        #[command(flatten)]
        flags: serve::Flags,
        #[command(flatten)]
        coordinator: serve::CoordinatorFlags,
    },
    /// Run a node alone: it stores and streams media, and passes calls on to a coordinator
    Node {
        #[command(flatten)]
        flags: serve::Flags,
        #[command(flatten)]
        node: serve::NodeFlags,
    },
    #[command(flatten)]
    Client(client::Command),
    /// Build a new cluster's catalog from a backup, or from one surviving coordinator
    Restore(serve::restore::Restore),
    /// Print the REST API's OpenAPI description
    Openapi,
    #[command(flatten)]
    Manual(manual::Command),
}

/// With the system's, allocation was over a quarter of the time to open a session.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn run() -> anyhow::Result<()> {
    match Arguments::from_arg_matches(&serve::parse_arguments(Arguments::command())?)?.command {
        Command::Serve { flags, node, coordinator } => serve::run(flags, Some(coordinator), Some(node)),
        Command::Coordinator { flags, coordinator } => serve::run(flags, Some(coordinator), None),
        Command::Node { flags, node } => serve::run(flags, None, Some(node)),
        Command::Client(command) => client::run(command),
        Command::Restore(restore) => serve::restore::run(restore),
        Command::Openapi => print(ropewalk_coordinator::openapi()),
        Command::Manual(command) => manual::run(command, Arguments::command()),
    }
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            complain(&error);
            ExitCode::FAILURE
        }
    }
}

/// Writes a line to stdout. A reader that has seen enough, such as `head`, is no error.
fn print(line: &str) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            anyhow::bail!("cannot write the output: {error}")
        }
        _ => Ok(()),
    }
}

fn complain(error: &anyhow::Error) {
    let lines: Vec<_> = format!("{error:#}").lines().map(client::printable).collect();
    let _ = writeln!(io::stderr(), "ropewalk: {}", lines.join("\n"));
}

/// A secret from the environment, where an empty value counts as none.
fn secret_from_env(name: &str) -> anyhow::Result<Option<String>> {
    match std::env::var(name) {
        Ok(value) => Ok(Some(value.trim().to_owned()).filter(|value| !value.is_empty())),
        Err(std::env::VarError::NotPresent) => Ok(None),
        // The error would show the value.
        Err(std::env::VarError::NotUnicode(_)) => anyhow::bail!("{name} is not valid text"),
    }
}
