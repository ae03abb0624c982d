//! `ropewalk trash`.

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use ropewalk_api::ClientError;
use ropewalk_api::library::{TrashItem, TrashKind};
use ropewalk_rope::RopeId;

use super::{collections, resolve};
use crate::client::access::{gather, moment};
use crate::client::display::{printable, rope_line, size, table};
use crate::client::{Call, Nothing, Server, each};

#[derive(Subcommand)]
pub enum Command {
    /// List what you may restore, the latest first
    Ls(Call<Nothing>),
    /// Move titles or collections to the trash
    Put(Call<Put>),
    /// Bring titles or collections back, with their ids, versions, links and lists
    Restore(Call<Ids>),
    /// Delete what is in the trash now, for good
    Rm(Call<Ids>),
}

#[derive(Args)]
pub struct Put {
    /// Titles' ids, or collections' paths or ids
    #[arg(required = true, value_name = "ID|COLLECTION")]
    names: Vec<String>,
}

#[derive(Args)]
pub struct Ids {
    /// The titles or collections, as `ropewalk trash ls` names them
    #[arg(required = true, value_name = "ID")]
    ids: Vec<RopeId>,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Ls(call) => call.run(async |server, _| {
            let fetch = async |page| server.client.trash(&page).await.map(|it| (it.items, it.next));
            server.print(&gather(u32::MAX, fetch).await?, |all| rows(&all.items))
        }),
        Command::Put(call) => call.run(async |server, Put { names }| {
            each(&names, async |name| put(server, name).await.with_context(|| name.clone())).await
        }),
        Command::Restore(call) => call.run(async |server, Ids { ids }| {
            each(&ids, async |&id| restore(server, id).await.with_context(|| id.to_string())).await
        }),
        Command::Rm(call) => call.run(async |server, Ids { ids }| {
            each(&ids, async |&id| {
                server.client.delete_from_trash(id).await.with_context(|| id.to_string())?;
                server.print_deleted(id, false)
            })
            .await
        }),
    }
}

fn is_absent<T>(answer: &Result<T, ClientError>) -> bool {
    matches!(answer, Err(ClientError::Problem(problem)) if problem.status == 404)
}

async fn put(server: &Server, name: &str) -> Result<()> {
    let item = match name.parse::<RopeId>() {
        Ok(id) => match server.client.trash_title(id).await {
            absent if is_absent(&absent) => {
                server.client.trash_collection(id.to_bytes().into()).await.or(absent)?
            }
            answer => answer?,
        },
        Err(_) => server.client.trash_collection(resolve(&server.client, name).await?.id).await?,
    };
    server.print(&item, |it| {
        format!("{}  {} is in the trash until {}", it.id, printable(&it.title), moment(it.expires_at))
    })
}

async fn restore(server: &Server, id: RopeId) -> Result<()> {
    let title = server.client.restore_title(id).await;
    if is_absent(&title) {
        let collection = server.client.restore_collection(id.to_bytes().into()).await;
        if !is_absent(&collection) {
            return server.print(&collection?, collections::line);
        }
    }
    server.print(&title?, |status| rope_line(&status.rope))
}

fn rows(items: &[TrashItem]) -> String {
    let row = |it: &TrashItem| {
        let kind = if it.kind == TrashKind::Rope {
            "title".into()
        } else {
            format!("collection of {}", it.usage.ropes)
        };
        let path = it.path.iter().fold(it.title.clone(), |name, path| format!("{path}/{name}"));
        [it.id.clone(), kind, size(it.usage.size_bytes), it.trashed_by.clone(), moment(it.expires_at), path]
    };
    table(["ID", "KIND", "SIZE", "BY", "UNTIL", "NAME"], items.iter().map(row))
}
