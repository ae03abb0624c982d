//! `ropewalk upload`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use futures_util::{StreamExt, TryStreamExt};
use indicatif::{ProgressBar, ProgressStyle};
use ropewalk_api::{Rope, UploadOptions};
use tokio::io::AsyncRead;
use tokio_util::io::ReaderStream;

use super::{Server, display, each, printable};

const CHUNK_BYTES: usize = 1 << 20;

#[derive(Args)]
pub struct Upload {
    /// The files; `-` is standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The rope's title [default: the file's name without its extension]
    #[arg(long)]
    title: Option<String>,
    /// Let anyone play it, without a token
    #[arg(long)]
    public: bool,
}

pub async fn upload(server: &Server, Upload { files, title, public }: Upload) -> Result<()> {
    ensure!(title.is_none() || files.len() == 1, "--title names one rope; leave it out, or give one file");
    each(&files, async |path| {
        let name =
            path.file_stem().filter(|_| path != Path::new("-")).map(|name| name.to_string_lossy().into());
        let options = UploadOptions { title: title.clone().or(name), public: Some(public) };
        let rope = send(server, path, &options).await.with_context(|| path.display().to_string())?;
        for sentence in &rope.left_out {
            crate::complain(&anyhow::anyhow!("{}: {sentence}", path.display()));
        }
        server.print(&rope, display::rope_line)
    })
    .await
}

async fn send(server: &Server, path: &Path, options: &UploadOptions) -> Result<Rope> {
    let (reader, size_bytes): (Box<dyn AsyncRead + Send + Unpin>, _) = if path == Path::new("-") {
        (Box::new(tokio::io::stdin()), None)
    } else {
        let file = tokio::fs::File::open(path).await?;
        let metadata = file.metadata().await?;
        ensure!(!metadata.is_dir(), "this is a directory; name the files in it");
        (Box::new(file), metadata.is_file().then_some(metadata.len()))
    };
    let bar = progress_bar(size_bytes)?.with_message(printable(options.title.as_deref().unwrap_or_default()));
    let counter = bar.clone();
    let chunks = ReaderStream::with_capacity(reader, CHUNK_BYTES).inspect_ok(move |chunk| {
        counter.inc(chunk.len() as u64);
        if Some(counter.position()) == size_bytes {
            counter.set_message("storing");
            counter.force_draw();
        }
    });
    let rope = server.client.upload(options, chunks.boxed(), size_bytes).await;
    bar.finish_and_clear();
    Ok(rope?)
}

/// It draws only if stderr is a terminal.
fn progress_bar(size_bytes: Option<u64>) -> Result<ProgressBar> {
    let (bar, template) = match size_bytes {
        Some(size) => {
            (ProgressBar::new(size), "{msg:24!} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}")
        }
        None => (ProgressBar::no_length(), "{spinner} {msg} {bytes} {bytes_per_sec}"),
    };
    Ok(bar.with_style(ProgressStyle::with_template(template)?))
}
