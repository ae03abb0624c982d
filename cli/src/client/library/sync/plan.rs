//! Which title each file is, and which collections have been renamed. Pure.

use std::collections::{BTreeMap, HashMap, HashSet};

use ropewalk_rope::CollectionId;

use super::remote::Remote;
use super::scan::{Key, Scan, Video, key};

/// The numbers are places in the remote's titles.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    New,
    Same(usize),
    Changed(usize),
    Moved(usize),
}

pub struct Plan {
    /// For each video.
    pub fates: Vec<Fate>,
    /// The titles whose files are gone, with their paths.
    pub gone: Vec<(usize, Vec<String>)>,
    pub synced_count: usize,
}

fn sha256(remote: &Remote, title: usize) -> &str {
    remote.titles[title].file.as_ref().map_or("", |file| &file.sha256)
}

/// The collections whose folders are gone and have turned up under another path, each with that path.
///
/// A folder has moved if most of its files are at the same places in a new one. So it keeps its access and
/// its links. `remote` gets the new paths.
pub fn follow_folders(scan: &Scan, remote: &mut Remote) -> Vec<(CollectionId, Vec<String>)> {
    let local: HashSet<Key> = scan.folders.iter().map(|path| key(path)).collect();
    let mut by_content = HashMap::<_, Vec<&Video>>::new();
    scan.videos.iter().for_each(|video| by_content.entry(video.sha256.as_str()).or_default().push(video));
    let mut lacking: Vec<_> =
        remote.paths.iter().filter(|it| !it.1.is_empty() && !local.contains(&key(it.1))).collect();
    lacking.sort_by_key(|it| it.1.len());
    let (lacking, mut moves) = (Vec::from_iter(lacking.into_iter().map(|it| *it.0)), Vec::new());
    for id in lacking {
        let old = key(&remote.paths[&id]);
        if local.contains(&old) || is_unknown(scan, &old) {
            continue;
        }
        let (mut votes, mut count) = (BTreeMap::<&[String], usize>::new(), 0);
        let inside: HashSet<_> =
            remote.paths.iter().filter(|it| key(it.1).starts_with(&old)).map(|it| *it.0).collect();
        for title in remote.titles.iter().filter(|it| it.collection.is_some_and(|id| inside.contains(&id))) {
            let (Some(name), Some(file)) = (&title.filename, &title.file) else { continue };
            let rest = key(&[&remote.path_of(title)[old.len()..], std::slice::from_ref(name)].concat());
            count += 1;
            for video in by_content
                .get(file.sha256.as_str())
                .into_iter()
                .flatten()
                .filter(|it| key(&it.path).ends_with(&rest))
            {
                *votes.entry(&video.path[..video.path.len() - rest.len()]).or_default() += 1;
            }
        }
        let taken: HashSet<_> = remote.paths.values().map(|path| key(path)).collect();
        let free = votes.into_iter().filter(|it| !taken.contains(&key(it.0)));
        let Some((new, _)) = free.max_by_key(|it| it.1).filter(|it| 2 * it.1 > count) else { continue };
        for path in remote.paths.iter_mut().filter(|it| inside.contains(it.0)).map(|it| it.1) {
            path.splice(..old.len(), new.iter().cloned());
        }
        moves.push((id, new.to_vec()));
    }
    moves
}

/// Whether the scan could not tell what is at `path`.
pub fn is_unknown(scan: &Scan, path: &Key) -> bool {
    scan.failures.iter().any(|failure| path.starts_with(&key(&failure.0)))
}

pub fn plan(scan: &Scan, remote: &Remote) -> Plan {
    let synced: Vec<_> = remote.synced().collect();
    let by_path: HashMap<Key, usize> = synced.iter().map(|(title, path)| (key(path), *title)).collect();
    let holders: Vec<_> = scan.videos.iter().map(|video| by_path.get(&key(&video.path)).copied()).collect();
    let is_same =
        |place: usize| holders[place].filter(|&title| sha256(remote, title) == scan.videos[place].sha256);
    let mut used: HashSet<_> = (0..holders.len()).filter_map(is_same).collect();

    let mut loose = HashMap::<_, Vec<_>>::new();
    for (title, path) in synced.iter().filter(|it| !used.contains(&it.0) && !is_unknown(scan, &key(&it.1))) {
        loose.entry(sha256(remote, *title)).or_default().push((*title, path));
    }
    let mut movers = BTreeMap::new();
    // Of several with the same content, one that kept its name is the likeliest.
    for needs_name in [true, false] {
        for (place, video) in scan.videos.iter().enumerate().filter(|it| is_same(it.0).is_none()) {
            let Some(titles) = loose.get_mut(video.sha256.as_str()).filter(|_| !movers.contains_key(&place))
            else {
                continue;
            };
            let fits = titles.iter().position(|it| !needs_name || it.1.last() == video.path.last());
            movers.extend(fits.map(|fits| (place, titles.remove(fits).0)));
        }
    }
    // A file that was moved over another is that one's new version, unless that has moved away too.
    loop {
        let moving: HashSet<_> = movers.values().copied().collect();
        movers.retain(|&place, _| holders[place].is_none_or(|holder| moving.contains(&holder)));
        if movers.len() == moving.len() {
            used.extend(moving);
            break;
        }
    }
    let fate = |(place, holder): (usize, &Option<usize>)| match (is_same(place), movers.get(&place), holder) {
        (Some(title), ..) => Fate::Same(title),
        (_, Some(&title), _) => Fate::Moved(title),
        (.., Some(title)) if used.insert(*title) => Fate::Changed(*title),
        _ => Fate::New,
    };
    let (fates, synced_count) = (holders.iter().enumerate().map(fate).collect(), synced.len());
    let gone =
        synced.into_iter().filter(|it| !used.contains(&it.0) && !is_unknown(scan, &key(&it.1))).collect();
    Plan { fates, gone, synced_count }
}

/// The topmost collections whose folders are gone, and in which nothing but `gone` titles is left.
///
/// One that never had a synced title was made by hand, and stays.
pub fn gone_folders(scan: &Scan, remote: &Remote, plan: &Plan) -> Vec<CollectionId> {
    let moved =
        plan.fates.iter().filter_map(|fate| if let Fate::Moved(title) = fate { Some(*title) } else { None });
    let leaving: HashSet<_> = plan.gone.iter().map(|it| it.0).chain(moved).collect();
    let (mut needed, mut emptied) = (HashSet::new(), HashSet::new());
    let with_parents = |path: &[String]| Vec::from_iter((0..=path.len()).map(|length| key(&path[..length])));
    for (place, title) in remote.titles.iter().enumerate() {
        if leaving.contains(&place) { &mut emptied } else { &mut needed }
            .extend(with_parents(remote.path_of(title)));
    }
    let playlists = remote.with_playlists.iter().filter_map(|id| remote.paths.get(id));
    needed
        .extend(scan.folders.iter().chain(playlists).flat_map(|path| with_parents(path)).chain([Vec::new()]));
    let is_gone = |path: &Key| emptied.contains(path) && !needed.contains(path) && !is_unknown(scan, path);
    let topmost = remote
        .paths
        .iter()
        .filter(|(_, path)| is_gone(&key(path)) && !is_gone(&key(&path[..path.len() - 1])));
    topmost.map(|it| *it.0).collect()
}

#[cfg(test)]
mod tests {
    use ropewalk_api::library::{StoredFile, TitleFiles};

    use super::Fate::{Changed, Moved, New, Same};
    use super::*;

    /// Each word is a path, `=` and what the file holds.
    fn scan_of(files: &str) -> Scan {
        let mut scan = Scan::default();
        for (path, content) in files.split(' ').map(|word| word.split_once('=').unwrap()) {
            let path: Vec<_> = path.split('/').map(String::from).collect();
            scan.folders.extend((1..path.len()).map(|length| path[..length].to_vec()));
            scan.videos.push(Video { path, sha256: content.into(), ..Video::default() });
        }
        scan.folders.sort();
        scan.folders.dedup();
        scan
    }

    fn remote_of(files: &str) -> Remote {
        let scan = scan_of(files);
        let folders = [Vec::new()].into_iter().chain(scan.folders);
        let paths: BTreeMap<CollectionId, _> = (0..).map(|number| [number; 16].into()).zip(folders).collect();
        let title = |video: Video| TitleFiles {
            rope: [0; 16].into(),
            title: String::new(),
            collection: paths.iter().find(|it| it.1 == video.folder()).map(|it| *it.0),
            filename: Some(video.name().into()),
            file: Some(StoredFile { size_bytes: 1, sha256: video.sha256, modified_ms: Some(1), kept: true }),
            sidecars: BTreeMap::new(),
            lacks_media: false,
        };
        Remote { titles: scan.videos.into_iter().map(title).collect(), paths, ..Remote::default() }
    }

    #[test]
    fn each_file_finds_its_title() {
        for (before, after, fates, gone) in [
            ("a=1 b=2", "A=1 b=3 c=4", vec![Same(0), Changed(1), New], vec![]),
            ("a=1 b=2", "x/b=2", vec![Moved(1)], vec![0]),
            ("a=1", "a=1 b=1", vec![Same(0), New], vec![]),
            ("1=x 2=y", "1=z 2=x 3=y", vec![New, Moved(0), Moved(1)], vec![]),
            ("a=1 b=2", "a=2 b=1", vec![Moved(1), Moved(0)], vec![]),
            ("a=1 b=2", "a=2", vec![Changed(0)], vec![1]),
            ("x/a=1 y/b=1", "z/b=1 z/c=1", vec![Moved(1), Moved(0)], vec![]),
        ] {
            let plan = plan(&scan_of(after), &remote_of(before));
            assert_eq!(
                (plan.fates, Vec::from_iter(plan.gone.iter().map(|it| it.0))),
                (fates, gone),
                "{after}"
            );
        }
    }

    #[test]
    fn a_renamed_folder_keeps_its_collection_and_an_unreadable_one_its_titles() {
        let mut remote = remote_of("x/a=1 x/y/b=2 x/y/c=3 w/d=4 v/e=5");
        let mut scan = scan_of("new/z/a=1 new/z/y/b=2 new/z/y/c=9");
        scan.failures.push((vec!["w".into()], "Permission denied".into()));
        let moves = follow_folders(&scan, &mut remote);
        assert_eq!(Vec::from_iter(moves.iter().map(|it| it.1.join("/"))), ["new/z"]);

        let plan = plan(&scan, &remote);
        assert_eq!(
            (&plan.fates[..], &plan.gone[..]),
            (&[Same(0), Same(1), Changed(2)][..], &[(4, vec!["v".into(), "e".into()])][..])
        );
        assert_eq!(
            Vec::from_iter(gone_folders(&scan, &remote, &plan).iter().map(|id| remote.paths[id].join("/"))),
            ["v"]
        );
    }
}
