//! Standard input as a stream that a server can record: as it is, or through ffmpeg.

use std::io;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use ropewalk_api::internal::ByteStream;
use ropewalk_media::convert::piped::{self, Found};
use ropewalk_media::live;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::io::{ReaderStream, StreamReader};

const CHUNK_BYTES: usize = 256 << 10;
/// How much is held back to find out what the stream is.
const OPENING_BYTES_MAX: usize = 64 << 20;
/// After Ctrl-C, how long the program that feeds this one gets to send its last frames.
const FAREWELL: Duration = Duration::from_secs(2);

/// The ffmpeg that converts the stream.
pub struct Converter(Child);

pub async fn open(bitrate_bps: u64) -> Result<(ByteStream, Option<Converter>)> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let told_to_stop = async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        tokio::time::sleep(FAREWELL).await;
    };
    let mut rest =
        ReaderStream::with_capacity(tokio::io::stdin(), CHUNK_BYTES).take_until(told_to_stop).fuse().boxed();
    let (mut opening, mut verdict, mut judged_bytes) = (Vec::new(), None, 0);
    while verdict.is_none() && opening.len() < OPENING_BYTES_MAX {
        let chunk = rest.try_next().await.context("cannot read standard input")?;
        opening.extend_from_slice(chunk.as_deref().unwrap_or_default());
        // Each look starts from the beginning, so there must not be one for every chunk.
        if chunk.is_none() || opening.len() > judged_bytes + judged_bytes / 8 {
            (verdict, judged_bytes) = (live::can_record(&opening), opening.len());
        }
        if chunk.is_none() {
            break;
        }
    }
    ensure!(!opening.is_empty(), "standard input is empty; pipe a stream in");
    let tracks = if verdict == Some(true) { None } else { Some(probe(&mut opening, &mut rest).await?) };
    let whole = stream::iter([Ok(Bytes::from(opening))]).chain(rest).boxed();
    let Some(tracks) = tracks else { return Ok((whole, None)) };

    let mut ffmpeg =
        start("ffmpeg", &tracks.arguments(bitrate_bps).context("the stream holds no video or audio")?)?;
    let (mut input, output) = ffmpeg.stdin.take().zip(ffmpeg.stdout.take()).context("ffmpeg has no pipes")?;
    // If ffmpeg stops reading, its exit says why.
    tokio::spawn(async move { tokio::io::copy_buf(&mut StreamReader::new(whole), &mut input).await });
    Ok((ReaderStream::with_capacity(output, CHUNK_BYTES).boxed(), Some(Converter(ffmpeg))))
}

impl Converter {
    /// Call it once its output has ended.
    pub async fn finish(mut self) -> Result<()> {
        let status = self.0.wait().await?;
        ensure!(status.success(), "ffmpeg could not convert all of the stream ({status})");
        Ok(())
    }
}

/// In a process group of its own, so that Ctrl-C ends it by way of its input.
fn start(program: &str, arguments: &str) -> Result<Child> {
    let mut command = Command::new(program);
    command.args(arguments.split_whitespace()).stdin(Stdio::piped()).stdout(Stdio::piped());
    command.process_group(0).kill_on_drop(true).spawn().with_context(|| {
        format!("the stream must be converted, and {program} can't be run; install ffmpeg, or send H.264 and AAC in MPEG-TS")
    })
}

/// Shows ffprobe the stream until it has seen enough, and adds what that took to `opening`.
async fn probe(opening: &mut Vec<u8>, rest: &mut ByteStream) -> Result<Found> {
    let printed = start("ffmpeg", "-version")?.wait_with_output().await?.stdout;
    piped::check_version(piped::named_version(&String::from_utf8_lossy(&printed)).as_deref())
        .context("the stream must be converted, and ffmpeg is too old")?;
    let mut ffprobe = start("ffprobe", &piped::probe_arguments())?;
    let mut input = ffprobe.stdin.take().context("ffprobe has no pipe")?;
    let feeding = async move {
        input.write_all(opening).await?;
        while opening.len() < OPENING_BYTES_MAX
            && let Some(chunk) = rest.try_next().await?
        {
            opening.extend_from_slice(&chunk);
            input.write_all(&chunk).await?;
        }
        io::Result::Ok(())
    };
    let mut exit = std::pin::pin!(ffprobe.wait_with_output());
    let output = tokio::select! {
        output = &mut exit => Some(output),
        _ = feeding => None,
    };
    let output = match output {
        Some(output) => output?,
        None => exit.await?,
    };
    match serde_json::from_slice(&output.stdout) {
        Ok(found) if output.status.success() => Ok(found),
        _ => bail!(
            "standard input is no stream that ffmpeg knows; pipe in one such as `ffmpeg ... -f mpegts -` makes"
        ),
    }
}
