//! The commands that call a server.

mod access;
mod audit;
mod backup;
mod channel;
mod cluster;
mod copies;
mod disk;
mod display;
mod edit;
mod library;
mod plan;
mod record;
mod share;
mod sites;
mod status;
mod token;
mod upload;
mod user;
mod versions;

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use ropewalk_api::access::{LibraryOptions, RopeOrder};
use ropewalk_api::library::Within;
use ropewalk_api::{Client, ClientError, ProblemKind, RopePatch};
use ropewalk_rope::RopeId;
use serde::Serialize;

pub use display::printable;

#[derive(Subcommand)]
pub enum Command {
    /// Store video and audio files, or whole folders of them, as titles
    Upload(Call<upload::Upload>),
    /// Record the live stream on standard input
    Record(Call<record::Record>),
    /// Start, list, pause, resume and stop recordings that an encoder pushes to
    #[command(subcommand)]
    Recording(record::Command),
    /// List, add and change channels: standing addresses at which each push becomes a title
    #[command(subcommand)]
    Channel(channel::Command),
    /// Add subtitles, slides or a poster to a title, or remove such a track
    #[command(subcommand)]
    Track(upload::tracks::Command),
    /// List conversions and other long work, newest first
    Jobs(Call<upload::jobs::List>),
    /// Show, wait for or cancel a job
    #[command(subcommand)]
    Job(upload::jobs::Command),
    /// List or search the titles that you may play
    Ls(Call<Ls>),
    /// Show a title, its tracks, and what it shares with others
    Show(Call<Show>),
    /// Cut and join titles, and go back to old versions
    #[command(subcommand)]
    Edit(edit::Command),
    /// Give a title another name
    Rename(Call<Rename>),
    /// Delete titles, for good
    Rm(Call<Rm>),
    #[command(flatten)]
    Library(library::Command),
    #[command(flatten)]
    Access(access::Command),
    #[command(flatten)]
    Sites(sites::Command),
    /// Show the cluster's members and disks, what is wrong and what is being done
    Status(Call<status::Status>),
    /// List, add, drain, remove, scrub, check and export disks
    #[command(subcommand)]
    Disk(disk::Command),
    /// Change the cluster's settings and members
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Work out the viewers that some hardware carries, or the hardware for an audience
    Plan(Call<plan::Plan>),
    /// Save a consistent copy of the catalog of a running cluster
    Backup(Call<backup::Backup>),
}

// The options of every client command, after its own. A doc comment would replace the command's help.
#[derive(Args)]
pub struct Call<Own: Args> {
    #[command(flatten)]
    own: Own,
    /// The server's address
    #[arg(long, env = "ROPEWALK_URL", default_value = "http://127.0.0.1:8080")]
    url: String,
    /// A file that holds the token, such as DATA/admin-token [default: the token in ROPEWALK_TOKEN]
    #[arg(long, env = "ROPEWALK_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The authorities that sign the server's certificate, in PEM [default: the system's]
    #[arg(long, env = "ROPEWALK_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// Print each result as a line of JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub struct Ls {
    /// Words that must each begin a word of the title
    words: Vec<String>,
    /// The order; `duration` has the longest first. With --collection, the default is its own order
    #[arg(long, value_parser = access::choice::<RopeOrder, 4>(["newest", "oldest", "title", "duration"]))]
    #[arg(
        default_value = "newest",
        default_value_if("collection", clap::builder::ArgPredicate::IsPresent, None)
    )]
    sort: Option<RopeOrder>,
    /// List only those directly in this collection or playlist, by its path or id
    #[arg(long)]
    collection: Option<String>,
    /// List only the first so many
    #[arg(long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..))]
    limit: Option<u32>,
}

#[derive(Args)]
pub struct Show {
    /// The title, as `ropewalk ls` names it
    id: RopeId,
}

#[derive(Args)]
pub struct Rename {
    /// The title, as `ropewalk ls` names it
    id: RopeId,
    /// Its new title
    title: String,
}

#[derive(Args)]
pub struct Rm {
    /// The titles, as `ropewalk ls` names them
    #[arg(required = true, value_name = "ID")]
    ids: Vec<RopeId>,
}

#[derive(Args)]
pub struct Nothing {}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Upload(call) => call.run(upload::upload),
        Command::Record(call) => call.run(record::record),
        Command::Recording(command) => record::run(command),
        Command::Channel(command) => channel::run(command),
        Command::Track(command) => upload::tracks::run(command),
        Command::Jobs(call) => call.run(upload::jobs::list),
        Command::Job(command) => upload::jobs::run(command),
        Command::Ls(call) => call.run(list),
        Command::Show(call) => call.run(edit::show),
        Command::Edit(command) => edit::run(command),
        Command::Rename(call) => call.run(async |server, Rename { id, title }| {
            let patch = RopePatch { title: Some(title), public: None };
            server.print(&server.client.update_rope(id, &patch).await?, display::rope_line)
        }),
        Command::Rm(call) => call.run(async |server, Rm { ids }| {
            each(&ids, async |&id| {
                server
                    .print_deleted(id, server.client.delete_title(id).await.with_context(|| id.to_string())?)
            })
            .await
        }),
        Command::Status(call) => call.run(status::show),
        Command::Library(command) => library::run(command),
        Command::Access(command) => access::run(command),
        Command::Sites(command) => sites::run(command),
        Command::Backup(call) => call.run(backup::back_up),
        Command::Disk(command) => disk::run(command),
        Command::Cluster(command) => cluster::run(command),
        Command::Plan(call) => plan::run(call),
    }
}

/// A server, and how to show what it says.
pub struct Server {
    client: Client,
    json: bool,
}

impl Server {
    fn print_removed(&self, id: &str) -> Result<()> {
        self.print(&serde_json::json!({"id": id, "removed": true}), |_| format!("Removed {id}"))
    }

    /// The admin can have every deletion go to the trash.
    fn print_deleted(&self, id: impl std::fmt::Display, is_trashed: bool) -> Result<()> {
        let (mut shown, text) =
            (serde_json::json!({"id": id.to_string(), "deleted": true}), format!("Deleted {id}"));
        if !is_trashed {
            return self.print(&shown, |_| text);
        }
        shown["trashed"] = true.into();
        self.print(&shown, |_| format!("Moved {id} to the trash"))
    }

    fn print<T: Serialize>(&self, result: &T, as_text: impl FnOnce(&T) -> String) -> Result<()> {
        // JSON leaves some control characters as they are, and a terminal may obey them.
        crate::print(&if self.json { printable(&serde_json::to_string(result)?) } else { as_text(result) })
    }
}

impl<Own: Args> Call<Own> {
    fn run(self, command: impl AsyncFnOnce(&Server, Own) -> Result<()>) -> Result<()> {
        self.tls_ca.as_deref().map(crate::text_file::trust).transpose()?;
        let token = match &self.token_file {
            Some(path) => crate::text_file::read(path)
                .with_context(|| format!("cannot read the token in {}", path.display()))?,
            None => crate::secret_from_env("ROPEWALK_TOKEN")?
                .context("no token: set ROPEWALK_TOKEN, or give --token-file DATA/admin-token")?,
        };
        let server = Server { client: Client::new(&self.url, Some(token.trim()))?, json: self.json };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let result = runtime.block_on(command(&server, self.own));
        // A read of stdin can't be cancelled, and would hold up the exit.
        runtime.shutdown_background();
        result
    }
}

/// Goes on after a failure, unless the rest would fail for the same reason.
async fn each<T>(items: &[T], mut action: impl AsyncFnMut(&T) -> Result<()>) -> Result<()> {
    let mut failures = 0;
    for item in items {
        let Err(error) = action(item).await else { continue };
        let hopeless = error.downcast_ref().is_some_and(|error| match error {
            ClientError::Problem(problem) => problem.is(ProblemKind::Unauthorized),
            other => matches!(other, ClientError::Unreachable { .. }),
        });
        if hopeless || items.len() == 1 {
            return Err(error);
        }
        crate::complain(&error);
        failures += 1;
    }
    if failures > 0 {
        bail!("{failures} of {} failed", items.len());
    }
    Ok(())
}

async fn list(server: &Server, Ls { words, sort, collection, limit }: Ls) -> Result<()> {
    let options = LibraryOptions { q: Some(words.join(" ")), sort, right: None };
    let mut within = Within::default();
    if let Some(name) = collection {
        within.collection = Some(library::resolve(&server.client, &name).await?.id);
    }
    let fetch =
        async |page| server.client.titles(within, &options, &page).await.map(|it| (it.items, it.next));
    server.print(&access::gather(limit.unwrap_or(u32::MAX), fetch).await?, |all| display::ropes(&all.items))
}
