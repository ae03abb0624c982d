//! The commands for collections, titles' details and files, search and the trash.

mod collections;
mod export;
mod sync;
mod titles;
mod trash;

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use ropewalk_api::library::{Collection, CollectionOptions, SearchOptions};
use ropewalk_api::{Client, ClientError};

use super::access::gather;
use super::display::{clock, table};
use super::{Call, Server};

#[derive(Subcommand)]
pub enum Command {
    /// Make a collection hold what a folder does, and send only what has changed
    Sync(Call<sync::Sync>),
    /// Write a collection's original files back, as a tree of folders
    Export(Call<export::Export>),
    /// Find words in names, details and subtitles
    Search(Call<Search>),
    /// List, add, change, order, share and remove collections and playlists
    #[command(subcommand)]
    Collection(collections::Command),
    /// Change a title's description, tags, date and fields
    Describe(Call<titles::Describe>),
    /// Move titles to a collection
    Mv(Call<titles::Move>),
    /// Give a title another file, as a new version
    Replace(Call<titles::Replace>),
    /// Download or discard the file that a title was made from
    Original(Call<titles::Original>),
    /// List the trash, move things to it, and restore them
    #[command(subcommand)]
    Trash(trash::Command),
}

#[derive(Args)]
pub struct Search {
    /// Words that must each begin a word
    #[arg(required = true)]
    words: Vec<String>,
    /// Stop after so many hits
    #[arg(long, value_name = "COUNT", default_value_t = 50, value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Sync(call) => call.run(sync::sync),
        Command::Export(call) => call.run(export::export),
        Command::Search(call) => call.run(search),
        Command::Collection(command) => collections::run(command),
        Command::Describe(call) => call.run(titles::describe),
        Command::Mv(call) => call.run(titles::relocate),
        Command::Replace(call) => call.run(titles::replace),
        Command::Original(call) => call.run(titles::original),
        Command::Trash(command) => trash::run(command),
    }
}

async fn search(server: &Server, Search { words, limit }: Search) -> Result<()> {
    let (options, is_indexing) = (SearchOptions { q: words.join(" ") }, std::cell::Cell::new(false));
    let fetch = async |page| {
        let found = server.client.find_words(&options, &page).await?;
        is_indexing.set(found.indexing);
        Ok((found.items, found.next))
    };
    let hits = gather(limit, fetch).await?;
    if is_indexing.get() {
        crate::complain(&anyhow::anyhow!("some titles have yet to be indexed, so hits may be missing"));
    }
    server.print(&hits, |hits| {
        let rows = hits.items.iter().map(|hit| {
            let said = hit
                .at_s
                .zip(hit.text.as_ref())
                .map(|(at_s, text)| format!("{}  {text}", clock(at_s.floor())));
            [
                hit.rope.to_string(),
                hit.path.clone().unwrap_or_default(),
                hit.title.clone(),
                said.unwrap_or_default(),
            ]
        });
        table(["ID", "COLLECTION", "TITLE", "SUBTITLES"], rows)
    })
}

/// The collection with this path or id, if the caller may see one.
async fn find(client: &Client, name: &str) -> Result<Option<Collection>> {
    if let Ok(id) = name.parse() {
        match client.collection(id).await {
            Err(ClientError::Problem(problem)) if problem.status == 404 => {}
            found => return Ok(Some(found?)),
        }
    }
    let mut found = list(client, CollectionOptions { path: Some(name.into()), ..Default::default() }).await?;
    if found.len() > 1 {
        let ids = found.iter().map(|it| it.id.to_string());
        bail!(
            "several collections have the path {name}; give one of their ids: {}",
            super::access::listed(ids)
        );
    }
    Ok(found.pop())
}

pub async fn resolve(client: &Client, name: &str) -> Result<Collection> {
    let found = find(client, name).await?;
    found.with_context(|| {
        format!("there is no collection {name} that you may see; `ropewalk collection ls` lists them")
    })
}

/// `/` is the top, which is in no collection.
async fn destination(client: &Client, name: &str) -> Result<Option<ropewalk_rope::CollectionId>> {
    Ok(if name == "/" { None } else { Some(resolve(client, name).await?.id) })
}

async fn list(client: &Client, options: CollectionOptions) -> Result<Vec<Collection>> {
    let fetch = async |page| client.collections(&options, &page).await.map(|it| (it.items, it.next));
    Ok(gather(u32::MAX, fetch).await?.items)
}
