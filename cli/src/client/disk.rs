//! `ropewalk disk`.

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use ropewalk_api::{NewDisk, RemovalOptions};
use ropewalk_rope::{DiskId, NodeId};

use super::{Call, Nothing, Server, display, each, printable};
use crate::offline;

#[derive(Subcommand)]
pub enum Command {
    /// List the disks
    Ls(Call<Nothing>),
    /// Put a directory of a node in service, also after restarts
    Add(Call<Add>),
    /// Move every replica off a disk
    Drain(Call<Drain>),
    /// Remove a disk that is drained or dead
    Remove(Call<Remove>),
    /// Read every replica on some disks, and repair those that are damaged
    Scrub(Call<Scrub>),
    /// Verify every strand of a disk that no server is using; needs no catalog
    Check(offline::Check),
    /// Write the strands of a disk that no server is using to playable files; needs no catalog
    Export(offline::Export),
}

#[derive(Args)]
pub struct Add {
    /// The directory's absolute path on the node
    path: String,
    /// The node, as `ropewalk status` names it; needed if there are several
    #[arg(long)]
    node: Option<NodeId>,
}

#[derive(Args)]
pub struct Drain {
    /// The disk's id or path, as `ropewalk disk ls` shows them
    disk: String,
    /// Stop draining it
    #[arg(long)]
    cancel: bool,
}

#[derive(Args)]
pub struct Remove {
    /// The disk's id or path, as `ropewalk disk ls` shows them
    disk: String,
    /// Remove it though it holds replicas, even the last of a title
    #[arg(long)]
    force: bool,
}

#[derive(Args)]
pub struct Scrub {
    /// The disks' ids or paths [default: all]
    #[arg(value_name = "DISK")]
    disks: Vec<String>,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Check(check) => offline::check(check),
        Command::Export(export) => offline::export(export),
        Command::Ls(call) => call.run(async |server, Nothing {}| {
            server.print(&server.client.disk_details().await?, |page| display::disks(&page.items))
        }),
        Command::Add(call) => call.run(async |server, Add { path, node }| {
            let disk = server.client.add_disk(&NewDisk { node, path }).await?;
            server.print(&disk, |disk| format!("{}  {}", disk.id, printable(&disk.path)))
        }),
        Command::Drain(call) => call.run(async |server, Drain { disk, cancel }| {
            let disk = server.client.drain_disk(find(server, &disk).await?, !cancel).await?;
            server.print(&disk, |disk| display::draining(disk.id, cancel))
        }),
        Command::Remove(call) => call.run(async |server, Remove { disk, force }| {
            let id = find(server, &disk).await?;
            server.client.remove_disk(id, RemovalOptions { force }).await?;
            server.print_removed(&id.to_string())
        }),
        Command::Scrub(call) => call.run(async |server, Scrub { mut disks }| {
            if disks.is_empty() {
                disks = server.client.disks().await?.items.iter().map(|disk| disk.id.to_string()).collect();
            }
            each(&disks, async |name| {
                let disk = server.client.scrub_disk(find(server, name).await?).await?;
                server.print(&disk, |disk| format!("Scrubbing {}", disk.id))
            })
            .await
        }),
    }
}

/// The disk with that id, or the only one with that path.
async fn find(server: &Server, name: &str) -> Result<DiskId> {
    if let Ok(id) = name.parse() {
        return Ok(id);
    }
    let mut disks = server.client.disks().await?.items;
    disks.retain(|disk| disk.path == name.trim_end_matches('/'));
    match &disks[..] {
        [only] => Ok(only.id),
        [] => bail!("no disk has the id or path {name}; `ropewalk disk ls` lists them"),
        _ => bail!("several disks have the path {name}; give the id that `ropewalk disk ls` shows"),
    }
}
