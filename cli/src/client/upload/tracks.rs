//! `ropewalk track`: what is added to a rope after its upload.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use ropewalk_api::{Ladder, LadderOptions, Rope, SlideOptions, SubtitleOptions};
use ropewalk_rope::RopeId;

use super::{jobs, remark};
use crate::client::{Call, Server, copies, display};

/// More than the server takes, so that it says what the limit is.
const READ_BYTES_MAX: u64 = 32 << 20;

#[derive(Subcommand)]
pub enum Command {
    /// Add an SRT, WebVTT, ASS, SSA, TTML or SBV file, in place of subtitles with the same language and name
    Subtitles(Call<Subtitles>),
    /// Add a JPEG or PNG file as a slide
    Slide(Call<Slide>),
    /// Make a JPEG or PNG file the poster
    Poster(Call<Addition>),
    /// Add smaller renditions of the picture, in place of any that it has
    Ladder(Call<Steps>),
    /// Remove subtitles, chapters, images or a rendition
    Rm(Call<Removal>),
    /// Save subtitles or chapters as a WebVTT file
    Save(Call<Saving>),
}

#[derive(Args)]
pub struct Addition {
    /// The title, as `ropewalk ls` names it
    id: RopeId,
    /// The file to add
    file: PathBuf,
}

#[derive(Args)]
pub struct Subtitles {
    #[command(flatten)]
    addition: Addition,
    /// Their language, such as en or pt-BR
    #[arg(long, value_name = "TAG")]
    language: Option<String>,
    /// What a player's menu calls them
    #[arg(long)]
    name: Option<String>,
    /// The file's encoding, such as windows-1250 [default: told from the content]
    #[arg(long)]
    encoding: Option<String>,
    /// Have players show them unasked
    #[arg(long)]
    default: bool,
}

#[derive(Args)]
pub struct Slide {
    #[command(flatten)]
    addition: Addition,
    /// From when it is shown until the next slide, such as 90 or 1:30
    #[arg(long, value_name = "TIME", value_parser = crate::client::edit::time)]
    at: f64,
}

#[derive(Args)]
pub struct Steps {
    /// The title, as `ropewalk ls` names it
    id: RopeId,
    /// Such as 720,360 [default: the usual ones below the picture's size]
    heights: Option<Ladder>,
}

#[derive(Args)]
pub struct Removal {
    /// The title, as `ropewalk ls` names it
    id: RopeId,
    /// The track's number, as `ropewalk show` gives it
    track: u32,
}

#[derive(Args)]
pub struct Saving {
    /// The title, as `ropewalk ls` names it
    id: RopeId,
    /// The track's number, as `ropewalk show` gives it
    track: u32,
    /// The file to write, which must not exist
    file: PathBuf,
}

pub fn run(command: Command) -> Result<()> {
    let show = |server: &Server, rope: Rope| {
        server.print(&rope.into(), |rope| display::rope(rope, server.client.url()))
    };
    let show_added = async |server: &Server, rope: Rope| {
        copies::tell_if_short(server, &rope).await;
        show(server, rope)
    };
    match command {
        Command::Subtitles(call) => call.run(async |server, given| {
            let Subtitles { addition: Addition { id, file }, language, name, encoding, default } = given;
            let options = SubtitleOptions { language, name, encoding, default: Some(default) };
            show_added(server, add_subtitles(server, &server.client.rope(id).await?, &file, &options).await?)
                .await
        }),
        Command::Slide(call) => call.run(async |server, Slide { addition: Addition { id, file }, at }| {
            show_added(server, server.client.add_slide(id, SlideOptions { at_s: at }, read(&file)?).await?)
                .await
        }),
        Command::Poster(call) => call.run(async |server, Addition { id, file }| {
            show_added(server, server.client.set_poster(id, read(&file)?).await?).await
        }),
        Command::Ladder(call) => call.run(async |server, Steps { id, heights }| {
            let job = server.client.add_ladder(id, &LadderOptions { ladder: heights }).await?;
            show_added(
                server,
                jobs::rope_of(&server.client, jobs::follow(&server.client, job.id).await?).await?.rope,
            )
            .await
        }),
        Command::Save(call) => call.run(async |server, Saving { id, track, file }| {
            let text = server.client.text_track(id, track).await?;
            let written = File::create_new(&file)
                .and_then(|mut out| out.write_all(&text).inspect_err(|_| _ = fs::remove_file(&file)));
            written.with_context(|| format!("cannot write {}", file.display()))?;
            let path = file.to_string_lossy();
            server.print(&serde_json::json!({"id": id, "track": track, "path": path}), |_| {
                display::printable(&path)
            })
        }),
        Command::Rm(call) => call.run(async |server, Removal { id, track }| {
            show(server, server.client.remove_track(id, track).await?)
        }),
    }
}

/// Also tells what the server guessed about the file, or left out of it.
pub async fn add_subtitles(
    server: &Server,
    rope: &Rope,
    path: &Path,
    options: &SubtitleOptions,
) -> Result<Rope> {
    let mut changed = server.client.add_subtitles(rope.id, options, read(path)?).await?;
    for (notes, known) in [(&mut changed.converted, &rope.converted), (&mut changed.left_out, &rope.left_out)]
    {
        notes.drain(known.len().min(notes.len())..).for_each(|sentence| remark(path, &sentence));
    }
    Ok(changed)
}

fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(READ_BYTES_MAX).read_to_end(&mut bytes));
    read.map(|_| bytes).with_context(|| format!("cannot read {}", path.display()))
}
