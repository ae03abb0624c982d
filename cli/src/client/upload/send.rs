//! Sends one file, and goes on from where the server is after any interruption.

use std::fs::Metadata;
use std::io::SeekFrom;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::pin::Pin;
use std::time::Duration;

use anyhow::Context;
use anyhow::{Result, bail, ensure};
use futures_util::{StreamExt, TryStreamExt};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ropewalk_api::internal::ByteStream;
use ropewalk_api::library::FileOptions;
use ropewalk_api::{Client, ClientError, JobId, ProblemKind, RopeStatus, UploadOptions};
use ropewalk_rope::UploadId;
use serde_json::{Value, json};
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
    Before(RopeStatus),
}

/// Unless it is to be sent `again`, a file that was stored before is not.
pub async fn send(
    client: &Client,
    path: &Path,
    options: &UploadOptions,
    file: &FileOptions,
    again: bool,
) -> Result<Sent> {
    let mut fields = json!(options);
    for (name, value) in json!(file).as_object().into_iter().flatten() {
        fields[name] = value.clone();
    }
    // As in earlier releases, so that what those have uploaded is known.
    let mut asked = serde_json::to_string(options)?;
    asked.extend((*file != FileOptions::default()).then(|| json!(file).to_string()));
    let Some(opened) = Opened::of(path, &asked).await? else {
        let reader: Pin<Box<dyn AsyncRead + Send>> = if path == Path::new("-") {
            Box::pin(tokio::io::stdin())
        } else {
            Box::pin(File::open(path).await?)
        };
        return send_whole(client, reader, None, &fields).await.map(Sent::Now);
    };
    let earlier = client.earlier_upload(&opened.fingerprint).await?;
    if let Some(rope) = earlier.rope.filter(|_| !again) {
        return Ok(Sent::Before(client.rope_status(rope).await?));
    }
    send_parts(client, path, opened, &fields, earlier.upload.filter(|_| earlier.rope.is_none()))
        .await
        .map(Sent::Now)
}

/// Sends a file whether or not it was stored before, and goes on with an upload of it that broke off.
pub async fn send_again(client: &Client, path: &Path, fields: &Value) -> Result<RopeStatus> {
    let opened = Opened::of(path, &fields.to_string()).await?.context("it is not a plain file")?;
    let earlier = jobs::persist(async || Ok(client.earlier_upload(&opened.fingerprint).await?)).await?;
    send_parts(client, path, opened, fields, earlier.upload).await
}

struct Opened {
    file: File,
    metadata: Metadata,
    fingerprint: String,
}

impl Opened {
    /// `None` for what can be read only once, such as a pipe.
    async fn of(path: &Path, asked: &str) -> Result<Option<Self>> {
        if path == Path::new("-") || !tokio::fs::metadata(path).await?.is_file() {
            return Ok(None);
        }
        let mut file = File::open(path).await?;
        let metadata = file.metadata().await?;
        Ok(Some(Self { fingerprint: fingerprint(&mut file, &metadata, asked).await?, file, metadata }))
    }
}

fn label(fields: &Value) -> String {
    printable(fields["title"].as_str().or(fields["filename"].as_str()).unwrap_or_default())
}

async fn send_parts(
    client: &Client,
    path: &Path,
    mut opened: Opened,
    fields: &Value,
    known: Option<UploadId>,
) -> Result<RopeStatus> {
    match send_upload(client, path, &mut opened, fields, known).await {
        // Another client with the same file has finished that upload, or it has expired.
        Err(error)
            if known.is_some()
                && matches!(error.downcast_ref(), Some(ClientError::Problem(it)) if it.status == 404) =>
        {
            send_upload(client, path, &mut opened, fields, None).await
        }
        sent => sent,
    }
}

async fn send_upload(
    client: &Client,
    path: &Path,
    Opened { file, metadata, fingerprint }: &mut Opened,
    fields: &Value,
    mut known: Option<UploadId>,
) -> Result<RopeStatus> {
    let (size_bytes, mut patience) = (metadata.len(), Patience::default());
    let id = loop {
        if let Some(id) = known {
            break id;
        }
        match jobs::persist(async || {
            Ok(client.create_upload_with(fields.clone(), size_bytes, fingerprint).await?)
        })
        .await
        {
            Ok(upload) => known = Some(upload.id),
            // In parts it takes twice its size for a while, and whole it may not.
            Err(error) if matches!(error.downcast_ref(), Some(ClientError::Problem(it)) if it.is(ProblemKind::DiskFull)) =>
            {
                file.rewind().await?;
                return send_whole(client, file.try_clone().await?, Some(size_bytes), fields).await;
            }
            Err(error) => return Err(error),
        }
    };

    let bar = progress_bar(Some(size_bytes), label(fields))?;
    let mut reached_bytes = 0;
    while let Err(error) =
        send_rest(client, id, path, metadata, &bar, &mut reached_bytes, &mut patience).await
    {
        patience.outlast(error).await?;
    }
    bar.finish_and_clear();
    let rope = jobs::rope_of(client, jobs::follow(client, JobId(id)).await?).await?;
    // It would expire by itself.
    let _ = client.delete_upload(id).await;
    Ok(rope)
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
    fields: &Value,
) -> Result<RopeStatus> {
    let bar = progress_bar(size_bytes, label(fields))?;
    let rope = client.upload_with(fields.clone(), counted(reader, &bar), size_bytes).await;
    bar.finish_and_clear();
    Ok(rope?)
}

/// Stands for the file and what is asked of it, wherever it lies.
async fn fingerprint(file: &mut File, metadata: &Metadata, asked: &str) -> Result<String> {
    let size_bytes = metadata.len();
    let mut hasher = Sha256::new_with_prefix(format!("{size_bytes} {asked}"));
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
pub fn progress_bar(size_bytes: Option<u64>, title: String) -> Result<ProgressBar> {
    let (bar, template) = match size_bytes {
        Some(size) => {
            (ProgressBar::new(size), "{msg:24!} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}")
        }
        None => (ProgressBar::no_length(), "{spinner} {msg} {bytes} {bytes_per_sec}"),
    };
    let style = ProgressStyle::with_template(template)?;
    Ok(super::BARS.add(bar.with_style(style).with_message(title).with_finish(ProgressFinish::AndClear)))
}
