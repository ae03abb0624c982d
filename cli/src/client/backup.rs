//! `ropewalk backup`.

use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use futures_util::StreamExt;
use ropewalk_coordinator::catalog::backup::{self, Summary};
use tokio::time::timeout;

use super::{Server, display, printable};

const SILENCE_MAX: Duration = Duration::from_secs(90);

#[derive(Args)]
pub struct Backup {
    /// Where to write it; an earlier backup there is replaced once the new one is whole
    file: PathBuf,
}

pub async fn back_up(server: &Server, Backup { file }: Backup) -> Result<()> {
    let shown = printable(&file.display().to_string());
    if let Ok(there) = fs::metadata(&file) {
        let is_backup = || backup::is_backup(&file).with_context(|| format!("cannot read {shown}"));
        let is_replaceable = there.is_file() && (there.len() == 0 || is_backup()?);
        ensure!(is_replaceable, "{shown} exists and is not a Ropewalk backup; name another file");
    }
    let mut draft = std::path::absolute(&file)?.into_os_string();
    draft.push(format!(".{}.part", std::process::id()));
    let draft = Path::new(&draft);
    let opened = OpenOptions::new().write(true).create_new(true).mode(0o600).open(draft);
    let output = opened.with_context(|| format!("cannot write {shown}"))?;

    let saved = async {
        let summary = download(server, output, draft).await?;
        fs::rename(draft, &file)?;
        File::open(draft.with_file_name("."))?.sync_all()?;
        anyhow::Ok(summary)
    };
    let summary = saved.await.inspect_err(|_| drop(fs::remove_file(draft)));
    server.print(&summary.with_context(|| format!("cannot back up to {shown}"))?, |summary| {
        format!("Backed up {} titles to {shown} ({})", summary.ropes, display::size(summary.size_bytes))
    })
}

/// Reads the file back, so that what is kept is known to be whole.
async fn download(server: &Server, mut output: File, path: &Path) -> Result<Summary> {
    let silent = "the server went silent";
    let mut pieces = timeout(SILENCE_MAX, server.client.backup()).await.context(silent)??;
    while let Some(piece) = timeout(SILENCE_MAX, pieces.next()).await.context(silent)? {
        output.write_all(&piece.context("the call broke off")?)?;
    }
    output.sync_all()?;
    Ok(backup::verify(path)?)
}
