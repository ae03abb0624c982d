//! `ropewalk sync`. All that it knows of earlier runs is on the server, so anyone can run it from anywhere.

mod apply;
mod plan;
mod remote;
mod report;
mod scan;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use futures_util::{StreamExt, TryStreamExt, stream};
use ropewalk_api::library::{CollectionKind, CollectionPatch, SourcePatch, TitlePatch};
use ropewalk_api::{Client, ClientError, Ladder};
use ropewalk_rope::CollectionId;

use self::apply::{Done, Task};
use self::plan::{Fate, Plan};
pub use self::remote::Remote;
use self::report::Report;
pub use self::scan::sha256_of;
use self::scan::{Key, Scan, Stamp, key, on_disk};
use super::collections::{ensure_child, ensure_path};
use crate::client::Server;
use crate::client::access::lifetime;
use crate::client::upload::jobs::persist;

#[derive(Args)]
pub struct Sync {
    /// The folder. Subtitles, chapters and posters that are named after a video go with it
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The collection's path, such as Courses/Physics, or its id. It is made if need be
    #[arg(long, value_name = "COLLECTION")]
    into: String,
    /// Only say what would be done
    #[arg(long, conflicts_with = "watch")]
    dry_run: bool,
    /// Move to the trash the titles whose files are gone
    #[arg(long)]
    delete: bool,
    /// Do so even if the folder is empty, or most of it is gone
    #[arg(long, requires = "delete", conflicts_with = "watch")]
    force: bool,
    /// Keep going, and send each file once it has stopped changing
    #[arg(long)]
    watch: bool,
    /// With --watch, the time between two looks at the folder
    #[arg(long, value_name = "TIME", value_parser = lifetime, default_value = "5s")]
    interval: u64,
    /// Keep no originals, so that the files cannot be exported again
    #[arg(long)]
    no_originals: bool,
    /// Give new files smaller renditions: the usual ones, or with --ladder=720,360 those heights
    #[arg(long, value_name = "HEIGHTS", num_args = 0..=1, require_equals = true, default_missing_value = "auto")]
    ladder: Option<Ladder>,
    /// How many files to send at once
    #[arg(long, value_name = "COUNT", default_value_t = 4, value_parser = clap::value_parser!(u8).range(1..=16))]
    jobs: u8,
}

struct Run<'a> {
    client: &'a Client,
    flags: &'a Sync,
    report: Report<'a>,
    /// With `--watch`: the files as they were at the last look.
    seen: HashSet<Stamp>,
    /// With `--watch`: the files that the server has refused, and why. They are tried again once they change.
    refused: HashMap<Vec<Stamp>, String>,
}

pub async fn sync(server: &Server, flags: Sync) -> Result<()> {
    let (seen, refused) = Default::default();
    let mut run = Run { client: &server.client, flags: &flags, report: Report::new(server), seen, refused };
    let outcome = run.pass().await;
    if !flags.watch {
        let (counts, failures) = run.report.finish();
        outcome?;
        crate::complain(&anyhow!(
            "{counts}{}",
            if flags.dry_run { " (a dry run, so nothing was changed)" } else { "" }
        ));
        ensure!(failures == 0, "{failures} failed; mend them and run the command again");
        return Ok(());
    }
    outcome?;
    loop {
        tokio::time::sleep(Duration::from_secs(flags.interval)).await;
        if let Err(error) = run.pass().await {
            run.report.remark(&[], &format!("{error:#}"));
        }
        run.report.finish();
    }
}

fn stamps(video: &scan::Video) -> Vec<Stamp> {
    [video.stamp].into_iter().chain(video.sidecars.iter().map(|it| it.2)).collect()
}

impl Run<'_> {
    async fn pass(&mut self) -> Result<()> {
        let Self { client, flags, .. } = *self;
        let root = super::find(client, &flags.into).await?;
        if let Some(root) = &root {
            ensure!(root.kind == CollectionKind::Folder, "{} is a playlist, which holds nothing", root.path);
            ensure!(
                root.may_edit,
                "you may see {} but not add to it; ask to be put on its edit list",
                root.path
            );
        }
        let mut remote = match &root {
            Some(root) => Remote::fetch(client, root.id).await?,
            None => Remote::default(),
        };
        let mut scan = scan::scan(&flags.folder, &remote.synced().map(|it| key(&it.1)).collect())?;
        scan.skipped.iter().for_each(|(path, why)| self.report.remark(path, &format!("skipped: {why}")));
        let is_empty = scan.videos.is_empty();
        let growing = self.set_aside(&mut scan);
        self.hash(&mut scan, &remote).await?;
        let moves = plan::follow_folders(&scan, &mut remote);
        let mut plan = plan::plan(&scan, &remote);
        // What seems gone may be what is still arriving under another name.
        plan.gone.retain(|_| growing.is_empty());
        if flags.delete
            && !flags.force
            && !plan.gone.is_empty()
            && (is_empty || 2 * plan.gone.len() > plan.synced_count)
        {
            bail!(
                "{} of the {} synced files are gone from {}; is it mounted? Nothing was changed. If they are meant \
                 to go, run this once with --force",
                plan.gone.len(),
                plan.synced_count,
                flags.folder.display()
            );
        }
        for (path, why) in scan.failures.iter().filter(|it| !growing.contains(&it.0)) {
            self.report.file(path, Done { error: Some(anyhow!("{why}")), ..Done::default() })?;
        }

        let mut folders = HashMap::from_iter(remote.paths.iter().map(|(id, path)| (key(path), Ok(*id))));
        if !flags.dry_run {
            if root.is_none() {
                let made = ensure_path(client, &flags.into).await?;
                folders.insert(
                    Vec::new(),
                    Ok(made.context("give --into a collection's path, such as Lectures")?),
                );
            }
            // An empty one may be waiting for the rest of a folder that is being moved.
            let due = scan.folders.iter().filter(|path| {
                !growing.iter().any(|file| file.starts_with(path))
                    || scan.videos.iter().any(|it| it.path.starts_with(path))
            });
            self.arrange(due, &moves, &mut folders).await?;
            self.make_way(&scan, &remote, &plan).await?;
        }
        moves.iter().for_each(|(_, path)| {
            self.report.remark(path, "this folder has moved, and keeps its collection")
        });
        self.store(&scan, &remote, &plan, &folders).await?;
        self.remove(&scan, &remote, &plan, growing.is_empty()).await
    }

    /// With `--watch`, leaves for a later pass the files that have changed since the last, and names them.
    fn set_aside(&mut self, scan: &mut Scan) -> Vec<Vec<String>> {
        if !self.flags.watch {
            return Vec::new();
        }
        let before = std::mem::replace(&mut self.seen, scan.videos.iter().flat_map(stamps).collect());
        self.refused.retain(|stamps, _| stamps.iter().all(|it| self.seen.contains(it)));
        for video in scan.videos.extract_if(.., |video| self.refused.contains_key(&stamps(video))) {
            scan.failures.push((video.path.clone(), self.refused[&stamps(&video)].clone()));
        }
        let growing = scan.videos.extract_if(.., |video| !stamps(video).iter().all(|it| before.contains(it)));
        let growing: Vec<_> = growing.map(|video| video.path).collect();
        scan.failures.extend(growing.iter().map(|path| (path.clone(), String::new())));
        growing
    }

    /// A file with the size and time that the server has of its path is not read.
    async fn hash(&self, scan: &mut Scan, remote: &Remote) -> Result<()> {
        let known: HashMap<Key, _> =
            remote.synced().map(|(title, path)| (key(&path), &remote.titles[title].file)).collect();
        let mut unknown = Vec::new();
        for video in &mut scan.videos {
            let (Stamp { size_bytes, modified_ms, .. }, file) = (video.stamp, known.get(&key(&video.path)));
            match file
                .and_then(|it| it.as_ref())
                .filter(|it| (it.size_bytes, it.modified_ms) == (size_bytes, Some(modified_ms)))
            {
                Some(file) => video.sha256.clone_from(&file.sha256),
                None => unknown.push(video),
            }
        }
        let bar = &report::bar(unknown.len(), "Reading")?;
        let read = stream::iter(unknown).map(async |video| {
            let hashed =
                async { sha256_of(File::open(on_disk(&self.flags.folder, &video.path))?).await }.await;
            bar.inc(1);
            hashed
                .map(|sha256| video.sha256 = sha256)
                .err()
                .map(|error| (video.path.clone(), format!("{error:#}")))
        });
        let failures: Vec<_> = read.buffered(self.flags.jobs.into()).collect().await;
        scan.failures.extend(failures.into_iter().flatten());
        scan.videos.retain(|video| !video.sha256.is_empty());
        Ok(())
    }

    /// Moves and makes collections from the top down, so that each has its parent.
    async fn arrange(
        &self,
        paths: impl Iterator<Item = &Vec<String>>,
        moves: &[(CollectionId, Vec<String>)],
        folders: &mut HashMap<Key, Result<CollectionId, String>>,
    ) -> Result<()> {
        for path in paths {
            let Some((name, above)) = path.split_last() else { continue };
            let moved = moves.iter().find(|it| it.1 == *path).map(|it| it.0);
            if moved.is_none() && folders.contains_key(&key(path)) {
                continue;
            }
            let placing = async || {
                let parent = Some(folders[&key(above)].clone().map_err(|why| anyhow!(why))?);
                let Some(id) = moved else { return ensure_child(self.client, parent, name).await };
                let patch =
                    CollectionPatch { name: Some(name.clone()), parent: Some(parent), ..Default::default() };
                Ok(self.client.update_collection(id, &patch).await?.id)
            };
            let placed = persist(placing).await.map_err(|error| format!("{error:#}"));
            if let (Err(why), true) = (&placed, folders[&key(above)].is_ok()) {
                self.report.file(path, Done { error: Some(anyhow!("{why}")), ..Done::default() })?;
            }
            folders.insert(key(path), placed);
        }
        Ok(())
    }

    /// A title that moves gives up its path first, if another is to have that.
    async fn make_way(&self, scan: &Scan, remote: &Remote, plan: &Plan) -> Result<()> {
        let local: HashSet<_> = scan.videos.iter().map(|video| key(&video.path)).collect();
        let moving: HashSet<_> = plan
            .fates
            .iter()
            .filter_map(|it| if let Fate::Moved(title) = it { Some(*title) } else { None })
            .collect();
        for (title, _) in
            remote.synced().filter(|(title, path)| moving.contains(title) && local.contains(&key(path)))
        {
            let id = remote.titles[title].rope;
            let source = Some(SourcePatch { filename: format!("moving-{id}"), modified_ms: 0 });
            let patch = TitlePatch { source, ..TitlePatch::default() };
            persist(async || Ok(self.client.update_title(id, &patch).await?)).await?;
        }
        Ok(())
    }

    /// Files with the same content take turns, so that it is sent once.
    async fn store(
        &mut self,
        scan: &Scan,
        remote: &Remote,
        plan: &Plan,
        folders: &HashMap<Key, Result<CollectionId, String>>,
    ) -> Result<()> {
        let (mut groups, mut numbers) = (Vec::<Vec<_>>::new(), HashMap::new());
        for (video, &fate) in scan.videos.iter().zip(&plan.fates) {
            let number = *numbers.entry(&video.sha256).or_insert(groups.len());
            groups.resize_with(groups.len().max(number + 1), Vec::new);
            groups[number].push((video, fate));
        }
        let (bar, this) = (&report::bar(scan.videos.len(), "Syncing")?, &*self);
        let storing = stream::iter(groups).map(async |group| {
            let mut refused = Vec::new();
            for (video, fate) in group {
                let done = match folders.get(&key(video.folder())).cloned().transpose() {
                    Ok(collection) => {
                        Task { client: this.client, flags: this.flags, video, collection }
                            .run(remote, fate)
                            .await
                    }
                    Err(why) => Done {
                        error: Some(anyhow!("its folder has no collection: {why}")),
                        ..Done::default()
                    },
                };
                let (mut is_hopeless, error) = (false, done.error.as_ref());
                match error.and_then(|error| error.downcast_ref()) {
                    Some(ClientError::Problem(it)) if matches!(it.status, 400 | 413 | 415 | 422) => {
                        refused.extend(error.map(|error| (stamps(video), format!("{error:#}"))));
                    }
                    Some(ClientError::Problem(it)) => is_hopeless = it.status == 401,
                    other => is_hopeless = matches!(other, Some(ClientError::Unreachable { .. })),
                }
                this.report.file(&video.path, done)?;
                ensure!(
                    !is_hopeless,
                    "the other files would fail in the same way; run the command again later"
                );
                bar.inc(1);
            }
            Ok(refused)
        });
        let refused: Vec<_> = storing.buffer_unordered(self.flags.jobs.into()).try_concat().await?;
        self.refused.extend(refused);
        Ok(())
    }

    /// A folder that is gone goes to the trash as one, so that it can come back as one.
    async fn remove(&self, scan: &Scan, remote: &Remote, plan: &Plan, is_settled: bool) -> Result<()> {
        let Sync { delete, dry_run, .. } = *self.flags;
        let mut trashed = BTreeMap::new();
        // A title that failed to move out would go with its old folder.
        let folders = if delete && is_settled && !self.report.has_failures() {
            plan::gone_folders(scan, remote, plan)
        } else {
            Vec::new()
        };
        for id in folders {
            if !dry_run {
                persist(async || Ok(self.client.trash_collection(id).await?)).await?;
            }
            self.report
                .remark(&remote.paths[&id], "this folder is gone, so its collection goes to the trash");
            trashed.insert(id, &remote.paths[&id]);
        }
        for (title, path) in &plan.gone {
            let (id, outcome) = (remote.titles[*title].rope, if delete { "trashed" } else { "missing" });
            let mut done = Done { id: Some(id), outcome, ..Done::default() };
            if delete && !dry_run && !trashed.values().any(|folder| path.starts_with(folder)) {
                done.error = persist(async || Ok(self.client.trash_title(id).await?)).await.err();
            }
            self.report.file(path, done)?;
        }
        Ok(())
    }
}
