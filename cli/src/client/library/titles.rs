//! The commands for one title's details, collection and file.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;
use ropewalk_api::library::TitlePatch;
use ropewalk_rope::RopeId;
use serde_json::json;

use super::{destination, export};
use crate::client::upload::{self, send};
use crate::client::{Server, display, each};

#[derive(Args)]
pub struct Describe {
    /// The title, as `ropewalk ls` names it
    id: RopeId,
    /// What it is about
    #[arg(long, value_name = "TEXT")]
    description: Option<String>,
    /// All its tags; an empty value removes them
    #[arg(long, value_name = "TAG", value_delimiter = ',')]
    tags: Option<Vec<String>>,
    /// The day on which it was recorded, such as 2024-10-07; an empty value removes it
    #[arg(long, value_name = "DATE")]
    recorded_on: Option<String>,
    /// Set a field; `NAME=` removes it. Repeat it for several
    #[arg(long, value_name = "NAME=VALUE")]
    field: Vec<String>,
}

#[derive(Args)]
pub struct Move {
    /// The titles, as `ropewalk ls` names them
    #[arg(required = true, value_name = "ID")]
    ids: Vec<RopeId>,
    /// The collection's path or id; `/` is none
    #[arg(long, value_name = "COLLECTION")]
    into: String,
}

#[derive(Args)]
pub struct Replace {
    /// The title, as `ropewalk ls` names it
    id: RopeId,
    /// Its new video or audio file
    file: PathBuf,
    /// Keep the file so that it can be downloaded again [default: if the old one is kept]
    #[arg(long)]
    keep_original: bool,
}

#[derive(Args)]
pub struct Original {
    /// The title, as `ropewalk ls` names it
    id: RopeId,
    /// The folder to write it to, under its own name
    #[arg(default_value = ".")]
    folder: PathBuf,
    /// Discard it instead, for good
    #[arg(long, conflicts_with = "folder")]
    discard: bool,
}

pub async fn describe(server: &Server, flags: Describe) -> Result<()> {
    let mut fields = BTreeMap::new();
    for field in flags.field {
        let (name, value) = field.split_once('=').context("give --field as NAME=VALUE")?;
        fields.insert(name.into(), Some(value.to_owned()).filter(|value| !value.is_empty()));
    }
    let day = |text: String| {
        (!text.is_empty()).then(|| text.parse()).transpose().context("give a date such as 2024-10-07")
    };
    let patch = TitlePatch {
        description: flags.description,
        tags: flags.tags.map(|tags| tags.into_iter().filter(|tag| !tag.trim().is_empty()).collect()),
        recorded_on: flags.recorded_on.map(day).transpose()?,
        fields: Some(fields).filter(|fields| !fields.is_empty()),
        ..TitlePatch::default()
    };
    ensure!(
        patch != TitlePatch::default(),
        "give something to change, such as --description; `ropewalk show` shows them"
    );
    server.print(&server.client.update_title(flags.id, &patch).await?, |it| {
        display::rope(it, server.client.url())
    })
}

pub async fn relocate(server: &Server, Move { ids, into }: Move) -> Result<()> {
    let patch =
        TitlePatch { collection: Some(destination(&server.client, &into).await?), ..TitlePatch::default() };
    each(&ids, async |&id| {
        let moved = server.client.update_title(id, &patch).await.with_context(|| id.to_string())?;
        server.print(&moved, |status| display::rope_line(&status.rope))
    })
    .await
}

pub async fn replace(server: &Server, Replace { id, file, keep_original }: Replace) -> Result<()> {
    let mut fields =
        json!({"replaces": id, "filename": file.file_name().context("give a file")?.to_string_lossy()});
    if keep_original {
        fields["keep_original"] = true.into();
    }
    let status =
        send::send_again(&server.client, &file, &fields).await.with_context(|| file.display().to_string())?;
    upload::tell_notes(&file, &status.rope);
    server.print(&status, |status| display::rope_line(&status.rope))
}

pub async fn original(server: &Server, Original { id, folder, discard }: Original) -> Result<()> {
    if discard {
        server.client.discard_original(id).await?;
        return server
            .print(&json!({"id": id, "discarded": true}), |_| format!("Discarded the original of {id}"));
    }
    let file = server.client.rope_status(id).await?.original;
    let file =
        file.context("the title has no original that you may download; `upload --keep-original` keeps one")?;
    let wanted =
        export::Wanted { rope: id, suffix: None, name: file.name, sha256: file.sha256, modified_ms: None };
    let outcome = export::write(&server.client, &export::Folder::open(&folder)?, &wanted).await?;
    let path = folder.join(&wanted.name);
    let shown = json!({"id": id, "path": path.to_string_lossy(), "outcome": outcome});
    server.print(&shown, |_| display::printable(&path.to_string_lossy()))
}
