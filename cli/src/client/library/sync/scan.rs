//! What a folder holds.

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use ropewalk_api::library::{SidecarKind, names};
use sha2::{Digest, Sha256};
use walkdir::WalkDir;

use crate::client::upload::is_media;

/// The same for paths that differ only in case, or in how their accents are written.
pub type Key = Vec<String>;

pub fn key(path: &[String]) -> Key {
    path.iter().map(|name| names::key(name)).collect()
}

/// What changes when a file's content does, and not when it is renamed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Stamp {
    pub inode: u64,
    pub size_bytes: u64,
    pub modified_ms: i64,
}

#[derive(Debug, Clone, Default)]
pub struct Video {
    /// From the synced folder on, with its own name last.
    pub path: Vec<String>,
    pub stamp: Stamp,
    /// Each with its suffix and its name.
    pub sidecars: Vec<(String, String, Stamp)>,
    pub sha256: String,
}

#[derive(Default)]
pub struct Scan {
    /// Each comes after the one that it is in.
    pub folders: Vec<Vec<String>>,
    pub videos: Vec<Video>,
    /// What could not be looked at, and why. Nothing at or under these paths counts as gone.
    pub failures: Vec<(Vec<String>, String)>,
    /// What is left out on purpose, and why.
    pub skipped: Vec<(Vec<String>, &'static str)>,
}

impl Video {
    pub fn name(&self) -> &str {
        self.path.last().map_or("", String::as_str)
    }

    pub fn folder(&self) -> &[String] {
        &self.path[..self.path.len() - 1]
    }
}

pub fn on_disk(root: &Path, path: &[String]) -> PathBuf {
    path.iter().fold(root.into(), |above: PathBuf, name| above.join(name))
}

/// Files that are `known` to be videos are not opened.
pub fn scan(root: &Path, known: &HashSet<Key>) -> Result<Scan> {
    let real = fs::canonicalize(root).with_context(|| format!("cannot read {}", root.display()))?;
    ensure!(real.is_dir(), "{} is not a folder; `ropewalk upload` stores single files", root.display());
    let parts = |path: &Path| {
        Vec::from_iter(path.strip_prefix(&real).into_iter().flatten().map(|it| it.to_string_lossy().into()))
    };
    let (mut scan, mut seen, mut others) = (Scan::default(), HashSet::new(), Vec::new());
    let mut walk = WalkDir::new(&real).min_depth(1).follow_links(true).sort_by_file_name().into_iter();
    while let Some(entry) = walk.next() {
        let entry = match entry {
            Ok(entry) => entry,
            Err(error) => {
                let path = parts(error.path().unwrap_or(&real));
                match error.io_error() {
                    _ if path.last().is_some_and(|name: &String| name.starts_with('.')) => {}
                    Some(cause) => scan.failures.push((path, cause.to_string())),
                    None => scan.skipped.push((path, "it is a link to a folder that it is in")),
                }
                continue;
            }
        };
        let (path, is_folder): (Vec<String>, _) = (parts(entry.path()), entry.file_type().is_dir());
        let name = entry.file_name().to_str().ok_or_else(|| "is not UTF-8".to_owned());
        let leads_out =
            entry.path_is_symlink() && !fs::canonicalize(entry.path()).is_ok_and(|it| it.starts_with(&real));
        if entry.file_name().as_encoded_bytes().starts_with(b".") {
        } else if leads_out {
            scan.skipped.push((path, "it is a link out of the folder"));
        } else if let Err(why) = name.and_then(names::check) {
            scan.failures.push((path, format!("its name {why}; rename it")));
        } else if !seen.insert(key(&path)) {
            scan.failures.push((
                path,
                "another name in its folder differs from it only in case or accents; rename one".into(),
            ));
        } else if is_folder {
            scan.folders.push(path);
            continue;
        } else if !entry.file_type().is_file() {
            scan.skipped.push((path, "it is not a file"));
        } else {
            let look = || {
                let it = entry.metadata()?;
                let stamp = Stamp {
                    inode: it.ino(),
                    size_bytes: it.len(),
                    modified_ms: it.mtime() * 1000 + it.mtime_nsec() / 1_000_000,
                };
                std::io::Result::Ok((stamp, known.contains(&key(&path)) || is_media(entry.path())?))
            };
            match look() {
                Ok((stamp, true)) => scan.videos.push(Video { path, stamp, ..Video::default() }),
                Ok((stamp, false)) => others.push((path, stamp)),
                Err(error) => scan.failures.push((path, error.to_string())),
            }
        }
        if is_folder {
            walk.skip_current_dir();
        }
    }
    attach(&mut scan, others);
    Ok(scan)
}

/// Gives each of `others` to the videos with the longest stem that its name starts with.
fn attach(scan: &mut Scan, others: Vec<(Vec<String>, Stamp)>) {
    let mut by_stem = HashMap::<_, Vec<_>>::new();
    for (place, video) in scan.videos.iter().enumerate() {
        by_stem.entry((key(video.folder()), names::key(names::stem(video.name())))).or_default().push(place);
    }
    for (path, stamp) in others {
        let Some((name, folder)) = path.split_last() else { continue };
        let mut splits = name.rmatch_indices(['.', '-']).map(|(place, _)| name.split_at(place));
        let owners = splits.find_map(|(stem, suffix)| {
            SidecarKind::of(suffix).and(Some((by_stem.get(&(key(folder), names::key(stem)))?, suffix)))
        });
        match owners {
            Some((owners, suffix)) => owners
                .iter()
                .for_each(|&it| scan.videos[it].sidecars.push((suffix.into(), name.clone(), stamp))),
            None => scan.skipped.push((path, "it is not video or audio, nor named after a file that is")),
        }
    }
}

/// In hexadecimal.
pub async fn sha256_of(mut file: File) -> Result<String> {
    let hashing = tokio::task::spawn_blocking(move || {
        let (mut hasher, mut buffer) = (Sha256::new(), vec![0; 1 << 20]);
        loop {
            match file.read(&mut buffer)? {
                0 => return Ok(data_encoding::HEXLOWER.encode(&hasher.finalize())),
                count => hasher.update(&buffer[..count]),
            }
        }
    });
    hashing.await?
}
