//! `ropewalk upload`, and the commands for jobs and for what is added to a rope later.

mod files;
pub mod jobs;
pub mod send;
pub mod tracks;

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use indicatif::MultiProgress;
use ropewalk_api::library::FileOptions;
use ropewalk_api::{Ladder, Risk, Rope, UploadOptions};
use ropewalk_rope::CollectionId;
use ropewalk_rope::Role;

use self::files::{Item, Sidecar};
use self::send::Sent;
use super::{Server, copies, display, each};

pub use self::files::is_media;

/// The progress bars on stderr, which must take turns.
pub static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

#[derive(Args)]
pub struct Upload {
    /// Files and folders; `-` is standard input. Subtitles such as NAME.en.srt go with NAME.mp4
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// The title's name [default: the file's name without its extension]
    #[arg(long)]
    title: Option<String>,
    /// Let anyone play it, without a token
    #[arg(long)]
    public: bool,
    /// Put it in this collection, by its path or id
    #[arg(long, value_name = "COLLECTION")]
    into: Option<String>,
    /// Keep the file, so that editors can download it again bit for bit
    #[arg(long)]
    keep_original: bool,
    /// Add smaller renditions: the usual ones, or with --ladder=720,360 those heights
    #[arg(long, value_name = "HEIGHTS", num_args = 0..=1, require_equals = true, default_missing_value = "auto")]
    ladder: Option<Ladder>,
    /// Add no H.264 or AAC rendition to tracks that only some browsers play
    #[arg(long)]
    no_renditions: bool,
    /// Make no poster or scrubbing sprite
    #[arg(long)]
    no_images: bool,
    #[command(flatten)]
    silence: super::record::Silence,
    /// Upload also what has been uploaded before
    #[arg(long)]
    again: bool,
}

pub async fn upload(server: &Server, command: Upload) -> Result<()> {
    let items = files::gather(&command.paths);
    ensure!(!items.is_empty(), "there is no video or audio file to upload");
    ensure!(
        command.title.is_none() || items.len() == 1,
        "--title is for one file; leave it out, or give only one"
    );
    let collection = match &command.into {
        Some(name) => Some(super::library::resolve(&server.client, name).await?.id),
        None => None,
    };
    each(&items, async |item| {
        store(server, &command, collection, item).await.with_context(|| item.path.display().to_string())
    })
    .await
}

async fn store(
    server: &Server,
    command: &Upload,
    collection: Option<CollectionId>,
    Item { path, sidecars }: &Item,
) -> Result<()> {
    let name = path.file_stem().filter(|_| path != Path::new("-")).map(|name| name.to_string_lossy().into());
    let options = UploadOptions {
        title: command.title.clone().or(name),
        public: Some(command.public),
        renditions: command.no_renditions.then_some(false),
        ladder: command.ladder.clone(),
        images: command.no_images.then_some(false),
        eliminate_silence: command.silence.eliminate_silence.then_some(true),
        silence_threshold_db: command.silence.silence_threshold_db,
    };
    let keep_original = command.keep_original.then_some(true);
    let filename = path.file_name().filter(|_| command.keep_original && path != Path::new("-"));
    let file = FileOptions {
        collection,
        keep_original,
        filename: filename.map(|it| it.to_string_lossy().into()),
        ..FileOptions::default()
    };
    let mut status = match send::send(&server.client, path, &options, &file, command.again).await? {
        Sent::Now(status) if status.healed => {
            remark(path, &format!("healed “{}”, which keeps its id, name and access", status.rope.title));
            status
        }
        Sent::Now(status) => {
            tell_notes(path, &status.rope);
            status
        }
        Sent::Before(status) => {
            remark(path, "skipped: it has been uploaded already; --again uploads it once more");
            status
        }
    };
    let lacks_media = status.risk.is_some_and(Risk::lacks_media);
    let attached = each(sidecars, async |sidecar| {
        let attaching = attach(server, &mut status.rope, sidecar, lacks_media);
        attaching.await.with_context(|| sidecar.path.display().to_string())
    });
    let attached = attached.await;
    if lacks_media {
        status.risk = server.client.rope_status(status.rope.id).await?.risk;
    }
    if let Some(risk) = status.risk.filter(|risk| risk.lacks_media()) {
        bail!(
            "title {} is still {}: it has media that this file does not hold, such as exact cuts or tracks that \
             were added later; bring its disks back, or undo those with `ropewalk edit revert` or `ropewalk track rm`",
            status.rope.id,
            risk.name()
        );
    }
    copies::tell_if_short(server, &status.rope).await;
    let mut shown = serde_json::json!(status);
    shown["path"] = path.to_string_lossy().into();
    server.print(&shown, |_| display::rope_line(&status.rope)).and(attached)
}

/// Leaves alone what an earlier run has attached, unless that `may_be_lost`.
async fn attach(
    server: &Server,
    rope: &mut Rope,
    Sidecar { path, options }: &Sidecar,
    may_be_lost: bool,
) -> Result<()> {
    let mut subtitles = rope.tracks.iter().filter(|track| track.role == Role::Subtitles);
    if !may_be_lost && subtitles.any(|track| track.language == options.language && track.name == options.name)
    {
        remark(path, "skipped: the title has subtitles with that language and name");
    } else {
        *rope = tracks::add_subtitles(server, rope, path, options).await?;
    }
    Ok(())
}

pub fn tell_notes(path: &Path, rope: &Rope) {
    rope.converted.iter().chain(&rope.left_out).for_each(|sentence| remark(path, sentence));
}

/// Tells of a file, on stderr.
fn remark(path: &Path, sentence: &str) {
    crate::complain(&anyhow::anyhow!("{}: {sentence}", path.display()));
}
