//! Sends one file, and goes on from where the server is after any interruption.

use std::fs::Metadata;
use std::io::SeekFrom;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures_util::{StreamExt, TryStreamExt};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ropewalk_api::internal::ByteStream;
use ropewalk_api::{Client, ClientError, JobId, ProblemKind, Rope, RopeStatus, UploadOptions};
use ropewalk_rope::UploadId;
use sha2::{Digest, Sha256};
use tokio::fs::File;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncSeekExt};
use tokio_util::io::ReaderStream;

use super::jobs::{self, Patience};
use super::remark;
use crate::client::printable;

const CHUNK_BYTES: usize = 1 << 20;
/// A file up to twice this size is known by all its bytes; a larger one by so many at each end, and its date.
const SAMPLE_BYTES: u64 = 16 << 20;
/// A connection that takes nothing for this long is given up for a new one.
const STALL_MAX: Duration = Duration::from_secs(90);

pub enum Sent {
    Now(RopeStatus),
    /// An earlier run made the title.
    Before(Rope),
}

pub async fn send(client: &Client, path: &Path, options: &UploadOptions, again: bool) -> Result<Sent> {
    let title = printable(options.title.as_deref().unwrap_or_default());
    if path == Path::new("-") {
        return send_whole(client, tokio::io::stdin(), None, options, title).await;
    }
    let mut file = File::open(path).await?;
    let metadata = file.metadata().await?;
    if !metadata.is_file() {
        return send_whole(client, file, None, options, title).await;
    }
    let (size_bytes, fingerprint) = (metadata.len(), fingerprint(&mut file, &metadata, options).await?);
    let earlier = client.earlier_upload(&fingerprint).await?;
    if let Some(rope) = earlier.rope.filter(|_| !again) {
        return Ok(Sent::Before(client.rope(rope).await?));
    }
    let mut patience = Patience::default();
    let mut known = earlier.upload.filter(|_| earlier.rope.is_none());
    let id = loop {
        if let Some(id) = known {
            break id;
        }
        match client.create_upload(options, size_bytes, &fingerprint).await {
            Ok(upload) => known = Some(upload.id),
            // In parts it takes twice its size for a while, and whole it may not.
            Err(ClientError::Problem(problem)) if problem.is(ProblemKind::DiskFull) => {
                file.rewind().await?;
                return send_whole(client, file, Some(size_bytes), options, title).await;
            }
            Err(error) => patience.outlast(error.into()).await?,
        }
    };

    let bar = progress_bar(Some(size_bytes), title)?;
    let mut reached_bytes = 0;
    while let Err(error) =
        send_rest(client, id, path, &metadata, &bar, &mut reached_bytes, &mut patience).await
    {
        patience.outlast(error).await?;
    }
    bar.finish_and_clear();
    let rope = jobs::rope_of(client, jobs::follow(client, JobId(id)).await?).await?;
    // It would expire by itself.
    let _ = client.delete_upload(id).await;
    Ok(Sent::Now(rope))
}

async fn send_rest(
    client: &Client,
    id: UploadId,
    path: &Path,
    first: &Metadata,
    bar: &ProgressBar,
    reached_bytes: &mut u64,
    patience: &mut Patience,
) -> Result<()> {
    let upload = client.resumable_upload(id).await?;
    let mut file = File::open(path).await?;
    let now = file.metadata().await?;
    ensure!((now.len(), now.modified()?) == (first.len(), first.modified()?), "it has changed meanwhile");
    if upload.offset_bytes > *reached_bytes {
        bar.suspend(|| {
            remark(path, &format!("resuming at byte {} of {}", upload.offset_bytes, upload.size_bytes))
        });
        (*reached_bytes, *patience) = (upload.offset_bytes, Patience::default());
    }
    file.seek(SeekFrom::Start(upload.offset_bytes)).await?;
    bar.set_position(upload.offset_bytes);
    bar.reset_eta();
    let rest = counted(file.take(upload.size_bytes.saturating_sub(upload.offset_bytes)), bar);
    let stall = async {
        let mut position = None;
        while position.replace(bar.position()) != Some(bar.position()) {
            tokio::time::sleep(STALL_MAX).await;
        }
    };
    tokio::select! {
        sent = client.finish_upload(&upload, rest) => Ok(sent?),
        () = stall => bail!(ClientError::Broken { url: client.url().into(), cause: "it takes nothing".into() }),
    }
}

async fn send_whole(
    client: &Client,
    reader: impl AsyncRead + Send + 'static,
    size_bytes: Option<u64>,
    options: &UploadOptions,
    title: String,
) -> Result<Sent> {
    let bar = progress_bar(size_bytes, title)?;
    let rope = client.upload_with_status(options, counted(reader, &bar), size_bytes).await;
    bar.finish_and_clear();
    Ok(Sent::Now(rope?))
}

/// Stands for the file and what is asked of it, wherever it lies.
async fn fingerprint(file: &mut File, metadata: &Metadata, options: &UploadOptions) -> Result<String> {
    let size_bytes = metadata.len();
    let mut hasher = Sha256::new_with_prefix(format!("{size_bytes} {}", serde_json::to_string(options)?));
    if size_bytes > 2 * SAMPLE_BYTES {
        hasher.update(metadata.mtime().to_be_bytes());
    }
    for start in [0, size_bytes.saturating_sub(SAMPLE_BYTES).max(SAMPLE_BYTES)] {
        let mut sample = Vec::new();
        file.seek(SeekFrom::Start(start)).await?;
        file.take(SAMPLE_BYTES).read_to_end(&mut sample).await?;
        hasher.update(sample);
    }
    Ok(data_encoding::HEXLOWER.encode(&hasher.finalize()))
}

fn counted(reader: impl AsyncRead + Send + 'static, bar: &ProgressBar) -> ByteStream {
    let bar = bar.clone();
    ReaderStream::with_capacity(reader, CHUNK_BYTES)
        .inspect_ok(move |chunk| bar.inc(chunk.len() as u64))
        .boxed()
}

/// It draws only if stderr is a terminal.
fn progress_bar(size_bytes: Option<u64>, title: String) -> Result<ProgressBar> {
    let (bar, template) = match size_bytes {
        Some(size) => {
            (ProgressBar::new(size), "{msg:24!} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}")
        }
        None => (ProgressBar::no_length(), "{spinner} {msg} {bytes} {bytes_per_sec}"),
    };
    let style = ProgressStyle::with_template(template)?;
    Ok(bar.with_style(style).with_message(title).with_finish(ProgressFinish::AndClear))
}
