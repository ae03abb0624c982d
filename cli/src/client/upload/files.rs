//! Finds the media among files and folders, and the subtitles that lie beside each.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use ropewalk_api::SubtitleOptions;
use ropewalk_api::library::SidecarKind;
use ropewalk_media::convert::{SNIFF_BYTES, checks};
use walkdir::WalkDir;

use super::remark;

/// A file to upload.
pub struct Item {
    pub path: PathBuf,
    pub sidecars: Vec<Sidecar>,
}

/// Subtitles that are named after a file.
#[derive(Clone)]
pub struct Sidecar {
    pub path: PathBuf,
    pub options: SubtitleOptions,
}

/// A file that is named is taken whatever it is, so that the server says what is wrong with it.
pub fn gather(paths: &[PathBuf]) -> Vec<Item> {
    let (mut media, mut others) = (Vec::new(), Vec::new());
    for path in paths {
        if !path.is_dir() {
            media.push(path.clone());
            continue;
        }
        let is_hidden = |entry: &walkdir::DirEntry| entry.file_name().as_encoded_bytes().starts_with(b".");
        let walk = WalkDir::new(path).follow_links(true).sort_by_file_name().into_iter();
        for entry in walk.filter_entry(|entry| entry.depth() == 0 || !is_hidden(entry)) {
            match entry {
                Ok(entry) if !entry.file_type().is_file() => {}
                // One that can't be read is kept, so that it counts as a failure.
                Ok(entry) if is_media(entry.path()).unwrap_or(true) => media.push(entry.into_path()),
                Ok(entry) => others.push(entry.into_path()),
                Err(error) if error.loop_ancestor().is_some() => {}
                Err(error) => media.extend(error.path().map(PathBuf::from)),
            }
        }
    }
    let mut folders = HashMap::new();
    let with_sidecars = |path: PathBuf| {
        let folder = path.parent().unwrap_or(&path);
        let by_stem = folders.entry(folder.to_owned()).or_insert_with(|| sidecars_in(folder));
        let sidecars =
            stem(&path).filter(|_| !is_subtitles(&path)).and_then(|stem| by_stem.get(stem).cloned());
        Item { path, sidecars: sidecars.unwrap_or_default() }
    };
    let mut items: Vec<_> = media.into_iter().map(with_sidecars).collect();
    let attached: HashSet<_> =
        items.iter().flat_map(|item| &item.sidecars).map(|it| it.path.clone()).collect();
    items.retain(|item| !attached.contains(&item.path));
    for path in others.iter().filter(|path| !attached.contains(*path)) {
        remark(path, "skipped: it is not video or audio");
    }
    items
}

pub fn is_media(path: &Path) -> io::Result<bool> {
    let mut head = Vec::new();
    File::open(path)?.take(SNIFF_BYTES as u64).read_to_end(&mut head)?;
    // Photographs in HEIF and AVIF open as an MP4 does.
    let is_photograph =
        matches!(head.get(4..12), Some(b"ftypheic" | b"ftypheix" | b"ftypmif1" | b"ftypavif"));
    Ok(checks::is_mp4(&head).is_ok() && !is_photograph)
}

/// The subtitles in a folder, by the longest stem of a video or audio file that their name starts with.
fn sidecars_in(folder: &Path) -> HashMap<String, Vec<Sidecar>> {
    let entries = fs::read_dir(Path::new(".").join(folder)).into_iter().flatten().flatten();
    let paths: BTreeSet<_> = entries.map(|entry| folder.join(entry.file_name())).collect();
    let (mut subtitles, others): (Vec<_>, Vec<_>) = paths.iter().partition(|path| is_subtitles(path));
    let mut by_stem = HashMap::<_, Vec<_>>::new();
    others.into_iter().for_each(|path| by_stem.entry(stem(path)).or_default().push(path));
    let is_owner = |stem| {
        by_stem
            .get(&Some(stem))
            .is_some_and(|all| all.iter().any(|it| it.is_file() && is_media(it).unwrap_or(true)))
    };
    // SRT and WebVTT come first, and so keep the plain label.
    subtitles.sort_by_key(|path| format_of(path));
    let mut sidecars = HashMap::<_, Vec<Sidecar>>::new();
    for path in subtitles {
        let name = stem(path).unwrap_or_default();
        let ends = [name.len()].into_iter().chain(name.rmatch_indices('.').map(|(place, _)| place));
        if let Some((owner, label)) = ends.map(|end| name.split_at(end)).find(|&(owner, _)| is_owner(owner)) {
            let (own, mut options) =
                (sidecars.entry(owner.into()).or_default(), SidecarKind::labelled(label));
            if own.iter().any(|other| other.options == options) {
                options = SidecarKind::named_apart(
                    options,
                    &path.extension().unwrap_or_default().to_string_lossy(),
                );
            }
            own.push(Sidecar { path: path.clone(), options });
        }
    }
    sidecars
}

fn stem(path: &Path) -> Option<&str> {
    path.file_stem()?.to_str()
}

fn is_subtitles(path: &Path) -> bool {
    format_of(path).is_some()
}

/// Its place among the formats of subtitles.
fn format_of(path: &Path) -> Option<usize> {
    let extension = path.extension()?;
    SidecarKind::SUBTITLE_EXTENSIONS.iter().position(|it| extension.eq_ignore_ascii_case(it))
}
