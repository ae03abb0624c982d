//! `ropewalk export`. It makes each file and folder within the one above it, and follows no link.

use std::collections::HashMap;
use std::fs::File;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use futures_util::TryStreamExt;
use ropewalk_api::Client;
use ropewalk_api::library::{CollectionKind, TitleFiles, names};
use ropewalk_rope::RopeId;
use rustix::fs::{AtFlags, Mode, OFlags, mkdirat, openat, renameat, unlinkat};
use rustix::io::Errno;
use serde_json::json;
use sha2::{Digest, Sha256};

use super::resolve;
use super::sync::{Remote, sha256_of};
use crate::client::upload::jobs::persist;
use crate::client::upload::send::progress_bar;
use crate::client::{Server, printable};

#[derive(Args)]
pub struct Export {
    /// The collection's path, such as Courses/Physics, or its id
    collection: String,
    /// The folder to write to. Files that are there already are checked, and never overwritten
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

pub struct Folder(OwnedFd);

/// A file of a title, and what it is to be called.
pub struct Wanted {
    pub rope: RopeId,
    pub suffix: Option<String>,
    pub name: String,
    pub sha256: String,
    pub modified_ms: Option<i64>,
}

/// The server's word is not taken for it.
fn check(name: &str) -> Result<()> {
    names::check(name).map_err(|why| anyhow!("its name {why}"))
}

impl Folder {
    pub fn open(path: &Path) -> Result<Self> {
        let opened = std::fs::create_dir_all(path).and_then(|()| File::open(path));
        Ok(Self(opened.with_context(|| format!("cannot write to {}", path.display()))?.into()))
    }

    fn within(&self, path: &[String]) -> Result<Self> {
        path.iter().try_fold(Self(self.0.try_clone()?), |above, name| {
            check(name)?;
            mkdirat(&above.0, name, Mode::from(0o777))
                .or_else(|it| if it == Errno::EXIST { Ok(()) } else { Err(it) })?;
            let own = above.file(name, OFlags::DIRECTORY);
            Ok(Self(own.with_context(|| format!("{name} is there already, and is not a folder"))?.into()))
        })
    }

    fn file(&self, name: &str, flags: OFlags) -> rustix::io::Result<File> {
        openat(
            &self.0,
            name,
            flags | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC,
            Mode::from(0o666),
        )
        .map(File::from)
    }
}

/// Says whether the file was `written`, or is there `unchanged`.
pub async fn write(client: &Client, folder: &Folder, wanted: &Wanted) -> Result<&'static str> {
    check(&wanted.name)?;
    match folder.file(&wanted.name, OFlags::RDONLY) {
        Err(Errno::NOENT) => {}
        Ok(file) if file.metadata()?.is_file() && sha256_of(file.try_clone()?).await? == wanted.sha256 => {
            return Ok("unchanged");
        }
        _ => bail!("something else is there under that name; move it away"),
    }
    let draft = format!(".ropewalk-{}.part", wanted.rope);
    let download = async || {
        let _ = unlinkat(&folder.0, &draft, AtFlags::empty());
        let mut file = folder.file(&draft, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL)?;
        let (mut body, mut hasher) =
            (client.original(wanted.rope, wanted.suffix.as_deref()).await?, Sha256::new());
        let bar = progress_bar(None, printable(&wanted.name))?;
        while let Some(bytes) =
            body.try_next().await.context("the download broke off; run the command again")?
        {
            hasher.update(&bytes);
            file.write_all(&bytes)?;
            bar.inc(bytes.len() as u64);
        }
        let is_right = data_encoding::HEXLOWER.encode(&hasher.finalize()) == wanted.sha256;
        ensure!(is_right, "what came has another SHA-256; was the file replaced meanwhile?");
        if let Some(since_1970_ms @ 1..) = wanted.modified_ms.and_then(|it| u64::try_from(it).ok()) {
            file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_millis(since_1970_ms))?;
        }
        file.sync_all()?;
        renameat(&folder.0, &draft, &folder.0, &wanted.name)?;
        Ok(rustix::fs::fsync(&folder.0)?)
    };
    persist(download).await.inspect_err(|_| _ = unlinkat(&folder.0, &draft, AtFlags::empty()))?;
    Ok("written")
}

pub async fn export(server: &Server, Export { collection, folder }: Export) -> Result<()> {
    let root = resolve(&server.client, &collection).await?;
    ensure!(
        root.kind == CollectionKind::Folder,
        "a playlist holds no files; export the collections of its titles"
    );
    let (mut remote, root) = (Remote::fetch(&server.client, root.id).await?, Folder::open(&folder)?);
    let (mut count, mut failures) = (0, 0);
    let mut report = |path: &[String], name: &str, id: Option<RopeId>, outcome: Result<&str>| {
        let path = [path, &[name.into()]].concat().join("/");
        let error = outcome.as_ref().err().map(|error| format!("{error:#}"));
        (count, failures) = (count + 1, failures + u32::from(error.is_some()));
        error.iter().for_each(|error| crate::complain(&anyhow!("{path}: {error}")));
        let outcome = outcome.unwrap_or("failed");
        let line = json!({"path": path, "id": id, "outcome": outcome, "error": error});
        server.print(&line, |_| format!("{outcome:9}  {}", printable(&path)))
    };
    for path in remote.paths.values().filter(|path| !path.is_empty()) {
        if let Err(error) = root.within(path) {
            report(path, "", None, Err(error))?;
        }
    }
    // A synced file has the first right to its name, and then the oldest id.
    remote.titles.sort_by_key(|it| (it.file.as_ref().is_none_or(|file| file.modified_ms.is_none()), it.rope));
    let mut taken = HashMap::new();
    for title in &remote.titles {
        let path = remote.path_of(title);
        let is_repeat =
            |name: &String| *taken.entry((path, names::key(name))).or_insert(title.rope) != title.rope;
        let name = title.filename.clone().filter(|_| title.file.as_ref().is_some_and(|file| file.kept));
        let Some(name) = name else {
            let cause = anyhow!(
                "its original is not kept; download it as MP4, or replace its file with --keep-original"
            );
            report(path, &title.title, Some(title.rope), Err(cause))?;
            continue;
        };
        for (wanted, is_kept) in files_of(title, &name, Some(&name).is_some_and(is_repeat)) {
            let outcome = match root.within(path) {
                Ok(_) if !is_kept => Err(anyhow!("its original is not kept")),
                Ok(folder) => write(&server.client, &folder, &wanted).await,
                Err(error) => Err(error),
            };
            report(path, &wanted.name, Some(title.rope), outcome)?;
        }
    }
    ensure!(failures == 0, "{failures} of {count} files were not written");
    Ok(())
}

/// Each with whether it is kept. If another title has the name, this one's id is added to the stem.
fn files_of(title: &TitleFiles, name: &str, is_repeat: bool) -> Vec<(Wanted, bool)> {
    let (stem, extension) = name.split_at(names::stem(name).len());
    let stem = if is_repeat { format!("{stem} ({})", title.rope) } else { stem.into() };
    let own = title.file.iter().map(|file| (None, file));
    let all = own.chain(title.sidecars.iter().map(|(suffix, file)| (Some(suffix.clone()), file)));
    let wanted = |(suffix, file): (Option<String>, &ropewalk_api::library::StoredFile)| {
        let name = format!("{stem}{}", suffix.as_deref().unwrap_or(extension));
        (
            Wanted {
                rope: title.rope,
                suffix,
                name,
                sha256: file.sha256.clone(),
                modified_ms: file.modified_ms,
            },
            file.kept,
        )
    };
    all.map(wanted).collect()
}
