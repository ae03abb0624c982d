//! Shell completions and man pages, made from the definitions of the commands.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Subcommand;
use clap_complete::Shell;

#[derive(Subcommand)]
pub enum Command {
    /// Print the script that completes commands and flags in a shell
    Completions {
        /// The shell
        shell: Shell,
    },
    /// Print the man page, or write one for each command
    Man {
        /// Write ropewalk.1, ropewalk-serve.1 and the rest here; made if missing
        #[arg(long, value_name = "DIR")]
        directory: Option<PathBuf>,
    },
}

pub fn run(command: Command, mut program: clap::Command) -> Result<()> {
    let mut output = Vec::new();
    match command {
        Command::Completions { shell } => {
            clap_complete::generate(shell, &mut program, "ropewalk", &mut output)
        }
        Command::Man { directory: None } => {
            clap_mangen::Man::new(program.disable_help_subcommand(true)).render(&mut output)?;
        }
        Command::Man { directory: Some(directory) } => {
            return std::fs::create_dir_all(&directory)
                .and_then(|()| clap_mangen::generate_to(program, &directory))
                .with_context(|| format!("cannot write the pages to {}", directory.display()));
        }
    }
    crate::print(String::from_utf8_lossy(&output).trim_end())
}
