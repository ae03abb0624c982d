//! Time and memory for one very large file, on the real file system.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use tokio::time::Instant;

use super::download::download;
use crate::bench::Bench;
use crate::bench::library::{LARGE_BITRATE, Library};
use crate::bench::results::Target::AtMost;
use crate::process::Process;
use crate::titles::Moov;

const MEMORY: ByteSize = ByteSize::mib(256);

pub async fn run(bench: &Bench, library: &Library) -> Result<()> {
    let source = library.media_dir().with_file_name("source.mp4");
    for (name, moov) in [("large-file-moov-first", Moov::First), ("large-file-moov-last", Moov::Last)] {
        eprintln!("{name}: making the file");
        bench.clip.write_title(&source, LARGE_BITRATE, library.recipe.title_s, moov).await?;
        File::open(&source)?.sync_all()?;
        measure(bench, library, name, &source).await?;
        library.empty()?;
    }
    Ok(())
}

async fn measure(bench: &Bench, library: &Library, name: &str, source: &Path) -> Result<()> {
    let source_bytes = fs::metadata(source)?.len() as f64;
    let check_rise = |during: &str, bytes: u64| {
        let most_mb = MEMORY.as_u64() as f64 / 1e6 + 100.0;
        bench.check(
            name,
            &format!("rise in resident memory, {during} (MB)"),
            bytes as f64 / 1e6,
            AtMost(most_mb),
        );
    };
    let copy_s = time_copy(source).await?;
    bench.note(name, "size (MB)", source_bytes / 1e6);
    bench.note(name, "cp and sync (s)", copy_s);

    let id = bench
        .with_ropewalk(library, &format!("{name}-upload"), MEMORY, async |server| {
            let (resident, began) = (server.usage.reset_peak()?, Instant::now());
            let id = server.upload(source, "large", |_| {}).await?;
            let upload_s = began.elapsed().as_secs_f64();
            bench.note(name, "upload (s)", upload_s);
            bench.check(name, "upload over cp and sync", upload_s / copy_s, AtMost(3.0));
            check_rise("upload", server.usage.peak_bytes()?.saturating_sub(resident));
            Ok(id)
        })
        .await?;

    // A new process, so that the download cannot use memory that the upload left resident.
    library.make_cold()?;
    bench
        .with_ropewalk(library, &format!("{name}-download"), MEMORY, async |server| {
            let (resident, began) = (server.usage.reset_peak()?, Instant::now());
            let bytes = download(&server.play_url(&id)).await? as f64;
            ensure!((bytes / source_bytes - 1.0).abs() < 0.01, "{bytes} bytes came back of {source_bytes}");
            bench.note(name, "download (MB/s)", bytes / 1e6 / began.elapsed().as_secs_f64());
            check_rise("download", server.usage.peak_bytes()?.saturating_sub(resident));
            Ok(())
        })
        .await
}

async fn time_copy(source: &Path) -> Result<f64> {
    let (copy, began) = (source.with_file_name("copy.mp4"), Instant::now());
    Process::spawn(Command::new("cp").arg("--reflink=never").arg(source).arg(&copy))?.succeed().await?;
    Process::spawn(Command::new("sync").arg(&copy))?.succeed().await?;
    let seconds = began.elapsed().as_secs_f64();
    fs::remove_file(copy)?;
    Ok(seconds)
}
