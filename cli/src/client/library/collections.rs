//! `ropewalk collection`.

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use ropewalk_api::access::{AccessPatch, NewShare};
use ropewalk_api::library::{
    Collection, CollectionKind, CollectionOptions, CollectionPatch, DeletionOptions, NewCollection, Order,
    names,
};
use ropewalk_api::{Client, ClientError};
use ropewalk_rope::{CollectionId, RopeId};
use serde_json::json;

use super::{destination, find, list, resolve};
use crate::client::access::{self, Lists, moment, word};
use crate::client::display::{printable, table};
use crate::client::share::{self, Link};
use crate::client::{Call, Server, each};

#[derive(Subcommand)]
pub enum Command {
    /// List the topmost collections that you may see, or those in one
    Ls(Call<List>),
    /// Make a collection or a playlist, and any collections above it
    Add(Call<Add>),
    /// Rename, move or describe one
    Set(Call<Set>),
    /// Order its titles and collections by hand, or by name if none is given
    Order(Call<Arrange>),
    /// Add titles to the end of a playlist
    Append(Call<Titles>),
    /// Take titles off a playlist
    Drop(Call<Titles>),
    /// Show or change who may play and edit all that is in it
    Access(Call<With<Lists>>),
    /// Make, list or revoke links that open it without an account
    Share(Call<With<Link>>),
    /// Delete one, for good
    Rm(Call<With<Remove>>),
}

#[derive(Args)]
pub struct With<Own: Args> {
    /// The collection's path, such as Courses/Physics, or its id
    collection: String,
    #[command(flatten)]
    own: Own,
}

#[derive(Args)]
pub struct List {
    /// The collection's path or id
    collection: Option<String>,
    /// List those at any depth in it
    #[arg(long, requires = "collection")]
    recursive: bool,
}

#[derive(Args)]
pub struct Add {
    /// Its path, such as Courses/Physics
    path: String,
    /// Make a playlist, which lists titles from anywhere
    #[arg(long)]
    playlist: bool,
    /// Let anyone open it, without a token
    #[arg(long)]
    public: bool,
    /// What it is about
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
}

#[derive(Args)]
pub struct Set {
    /// The collection's path or id
    collection: String,
    /// Its new name
    #[arg(long)]
    name: Option<String>,
    /// Move it into this collection; `/` is the top
    #[arg(long, value_name = "COLLECTION")]
    into: Option<String>,
    /// What it is about
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
    /// The title whose poster stands for it
    #[arg(long, value_name = "ID")]
    cover: Option<RopeId>,
    /// Let its first title stand for it again
    #[arg(long, conflicts_with = "cover")]
    no_cover: bool,
}

#[derive(Args)]
pub struct Arrange {
    /// The collection's path or id
    collection: String,
    /// The titles and collections that come first, in order
    #[arg(value_name = "ID")]
    ids: Vec<RopeId>,
}

#[derive(Args)]
pub struct Titles {
    /// The playlist's path or id
    playlist: String,
    /// The titles, as `ropewalk ls` names them
    #[arg(required = true, value_name = "ID")]
    ids: Vec<RopeId>,
}

#[derive(Args)]
pub struct Remove {
    /// Delete all that it holds too
    #[arg(long)]
    recursive: bool,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Ls(call) => call.run(async |server, List { collection, recursive }| {
            let id = destination(&server.client, collection.as_deref().unwrap_or("/")).await?;
            let (parent, under) = if recursive { (None, id) } else { (id, None) };
            let mut items = list(&server.client, CollectionOptions { parent, under, path: None }).await?;
            if recursive {
                items.sort_by(|one, other| one.path.cmp(&other.path));
            }
            server.print(&json!({"items": items, "next": null}), |_| rows(&items))
        }),
        Command::Add(call) => call.run(add),
        Command::Set(call) => call.run(set),
        Command::Order(call) => call.run(arrange),
        Command::Append(call) => call.run(async |server, titles| set_listed(server, titles, true).await),
        Command::Drop(call) => call.run(async |server, titles| set_listed(server, titles, false).await),
        Command::Access(call) => call.run(lists),
        Command::Share(call) => call.run(link),
        Command::Rm(call) => call.run(async |server, With { collection, own: Remove { recursive } }| {
            let id = resolve(&server.client, &collection).await?.id;
            server
                .print_deleted(id, server.client.delete_collection(id, DeletionOptions { recursive }).await?)
        }),
    }
}

fn rows(collections: &[Collection]) -> String {
    let row = |it: &Collection| {
        let access = if it.public { "public" } else { "private" };
        [it.id.to_string(), word(it.kind), it.ropes.to_string(), access.into(), it.path.clone()]
    };
    table(["ID", "KIND", "TITLES", "ACCESS", "PATH"], collections.iter().map(row))
}

pub(super) fn line(collection: &Collection) -> String {
    format!("{}  {}", collection.id, printable(&collection.path))
}

async fn add(server: &Server, Add { path, playlist, public, description }: Add) -> Result<()> {
    let (above, name) =
        path.trim_end_matches('/').rsplit_once('/').unwrap_or(("", path.trim_end_matches('/')));
    names::check(name).map_err(|why| anyhow::anyhow!("a collection's name {why}"))?;
    let (parent, kind) =
        (ensure_path(&server.client, above).await?, playlist.then_some(CollectionKind::Playlist));
    let new = NewCollection { name: name.into(), parent, public: Some(public), kind, description };
    server.print(&server.client.add_collection(&new).await?, line)
}

/// The collection at `path`, which is made if need be, with those above it.
pub(super) async fn ensure_path(client: &Client, path: &str) -> Result<Option<CollectionId>> {
    let mut names = Vec::from_iter(path.split('/').filter(|name| !name.is_empty()));
    for name in &names {
        names::check(name).map_err(|why| anyhow::anyhow!("a collection's name {why}"))?;
    }
    let Some(first) = names.first().copied() else { return Ok(None) };
    let mut parent = find(client, first).await?.map(|it| it.id);
    if parent.is_some() {
        names.remove(0);
    }
    for name in names {
        parent = Some(ensure_child(client, parent, name).await?);
    }
    Ok(parent)
}

/// Makes a collection, unless someone has.
pub(super) async fn ensure_child(
    client: &Client,
    parent: Option<CollectionId>,
    name: &str,
) -> Result<CollectionId> {
    match client.add_collection(&NewCollection { name: name.into(), parent, ..Default::default() }).await {
        Err(ClientError::Problem(problem)) if matches!(problem.status, 403 | 409) => {
            let siblings = list(client, CollectionOptions { parent, ..Default::default() }).await?;
            let same = siblings.iter().find(|it| names::key(&it.name) == names::key(name));
            Ok(same.filter(|it| it.kind == CollectionKind::Folder).ok_or(ClientError::Problem(problem))?.id)
        }
        made => Ok(made?.id),
    }
}

async fn set(server: &Server, flags: Set) -> Result<()> {
    let id = resolve(&server.client, &flags.collection).await?.id;
    let parent = match flags.into {
        Some(name) => Some(destination(&server.client, &name).await?),
        None => None,
    };
    let cover = (flags.no_cover || flags.cover.is_some()).then_some(flags.cover);
    let patch =
        CollectionPatch { name: flags.name, parent, public: None, description: flags.description, cover };
    server.print(&server.client.update_collection(id, &patch).await?, line)
}

async fn arrange(server: &Server, Arrange { collection, ids }: Arrange) -> Result<()> {
    let collection = resolve(&server.client, &collection).await?;
    ensure!(
        collection.kind == CollectionKind::Folder || ids.len() as u64 >= collection.ropes,
        "name all {} titles of the playlist; `ropewalk collection drop` takes some off",
        collection.ropes
    );
    let children =
        list(&server.client, CollectionOptions { parent: Some(collection.id), ..Default::default() }).await?;
    let (collections, ropes): (Vec<RopeId>, _) =
        ids.into_iter().partition(|id| children.iter().any(|it| it.id.to_bytes() == id.to_bytes()));
    let collections = Some(collections.into_iter().map(|id| id.to_bytes().into()).collect());
    let order = Order { ropes: Some(ropes), collections, revision: None };
    server.print(&server.client.set_order(collection.id, &order).await?, |_| {
        format!("Ordered {}", line(&collection))
    })
}

async fn set_listed(server: &Server, Titles { playlist, ids }: Titles, is_listed: bool) -> Result<()> {
    let playlist = resolve(&server.client, &playlist).await?.id;
    each(&ids, async |&id| {
        server.client.set_listed(playlist, id, is_listed).await?;
        let verb = if is_listed { "Added" } else { "Took off" };
        server.print(&json!({"id": id, "listed": is_listed}), |_| format!("{verb} {id}"))
    })
    .await
}

async fn lists(server: &Server, With { collection, own }: With<Lists>) -> Result<()> {
    let (id, (patch, public)) = (resolve(&server.client, &collection).await?.id, own.changes()?);
    let mut lists = match patch == AccessPatch::default() {
        true => server.client.collection_access(id).await?,
        false => server.client.update_collection_access(id, &patch).await?,
    };
    if public.is_some() {
        lists.public = server
            .client
            .update_collection(id, &CollectionPatch { public, ..Default::default() })
            .await?
            .public;
    }
    server.print(&lists, access::show_lists)
}

async fn link(server: &Server, With { collection, own }: With<Link>) -> Result<()> {
    let id = resolve(&server.client, &collection).await?.id;
    if own.list {
        return server.print(&server.client.collection_links(id).await?, |page| {
            share::links(
                page.items.iter().map(|it| (&it.id, it.active, it.expires_at, &it.creator, &it.name)),
            )
        });
    }
    if let Some(link) = own.revoke {
        server.client.revoke_collection_link(id, &link).await?;
        return share::print_revoked(server, &link);
    }
    let request = NewShare { name: own.name, expires_in_s: Some(own.expires) };
    server.print(&server.client.add_collection_link(id, &request).await?, |link| {
        let rows = [
            ["Embed".into(), link.embed_url.clone()],
            ["Expires".into(), moment(link.share.expires_at)],
            ["Revoke".into(), format!("ropewalk collection share {id} --revoke {}", link.share.id)],
        ];
        table(["Watch", &link.watch_url], rows)
    })
}
