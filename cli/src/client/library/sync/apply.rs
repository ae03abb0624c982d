//! Makes one title match its file. Every step is safe to repeat, after a crash or beside another sync.

use std::collections::BTreeMap;
use std::fs::File;

use anyhow::{Context, Result, ensure};
use ropewalk_api::library::{
    FileQuery, NewCopy, SidecarOptions, SourcePatch, StoredFile, TitleFiles, TitlePatch, names,
};
use ropewalk_api::{Client, ClientError, TITLE_CHARS_MAX};
use ropewalk_rope::{CollectionId, RopeId};
use serde_json::json;

use super::Sync;
use super::plan::Fate;
use super::remote::{self, Remote};
use super::scan::{Video, on_disk, sha256_of};
use crate::client::upload::jobs::persist;
use crate::client::upload::send::send_again;

/// The server takes no larger subtitles or images.
const SIDECAR_BYTES_MAX: u64 = 16 << 20;

/// What became of a file, or would.
#[derive(Default)]
pub struct Done {
    pub id: Option<RopeId>,
    pub outcome: &'static str,
    pub notes: Vec<String>,
    /// With an id, the title is there and something else has failed.
    pub error: Option<anyhow::Error>,
}

pub struct Task<'a> {
    pub client: &'a Client,
    pub flags: &'a Sync,
    pub video: &'a Video,
    /// In a dry run, a collection may not exist.
    pub collection: Option<CollectionId>,
}

fn title_of(filename: &str) -> String {
    names::stem(filename).chars().take(TITLE_CHARS_MAX).collect()
}

fn is_conflict(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(ClientError::Problem(problem)) if problem.status == 409)
}

impl Task<'_> {
    pub async fn run(&self, remote: &Remote, fate: Fate) -> Done {
        let (title, outcome) = match fate {
            Fate::New => (None, "added"),
            Fate::Same(title) if remote.titles[title].lacks_media => (Some(title), "updated"),
            Fate::Same(title) => (Some(title), "unchanged"),
            Fate::Changed(title) => (Some(title), "updated"),
            Fate::Moved(title) => (Some(title), "moved"),
        };
        let title = title.map(|place| &remote.titles[place]);
        let mut done = Done { id: title.map(|it| it.rope), outcome, ..Done::default() };
        let stored = match title {
            _ if self.flags.dry_run => Ok(()),
            None => self.add(&mut done).await,
            Some(title) if outcome == "updated" => {
                self.send(json!({"replaces": title.rope}), &mut done).await
            }
            Some(title) => self.note_source(title, outcome == "moved").await,
        };
        let known = title.map(|it| &it.sidecars).filter(|_| !title.is_some_and(|it| it.lacks_media));
        done.error = match stored {
            Ok(()) => self.attach(known.unwrap_or(&BTreeMap::new()), &mut done).await.err(),
            failed => failed.err(),
        };
        done
    }

    fn source(&self) -> SourcePatch {
        SourcePatch { filename: self.video.name().into(), modified_ms: self.video.stamp.modified_ms }
    }

    /// So that the next run need not read the file. A name that someone has given the title stays.
    async fn note_source(&self, title: &TitleFiles, has_moved: bool) -> Result<()> {
        let (mut source, old_name) = (self.source(), title.filename.clone().unwrap_or_default());
        let mut patch = TitlePatch::default();
        if has_moved {
            patch.collection = Some(self.collection);
            patch.title = (title.title == title_of(&old_name)).then(|| title_of(&source.filename));
        } else if title.file.as_ref().is_some_and(|file| file.modified_ms == Some(source.modified_ms)) {
            return Ok(());
        } else {
            source.filename = old_name;
        }
        patch.source = Some(source);
        persist(async || Ok(self.client.update_title(title.rope, &patch).await?)).await.map(drop)
    }

    /// Shares the media of a title that was made from the same file, if there is one.
    async fn add(&self, done: &mut Done) -> Result<()> {
        let twins = async || {
            let query = FileQuery { under: None, sha256: Some(self.video.sha256.clone()) };
            persist(async || remote::files(self.client, query.clone()).await).await
        };
        let (title, sha256) = (title_of(self.video.name()), self.video.sha256.clone());
        let is_fit = |it: &TitleFiles| {
            !it.lacks_media && it.file.as_ref().is_some_and(|it| it.kept != self.flags.no_originals)
        };
        if let Some(twin) = twins().await?.into_iter().find(is_fit) {
            let copy = NewCopy {
                title: title.clone(),
                sha256,
                collection: self.collection,
                source: Some(self.source()),
            };
            match persist(async || Ok(self.client.copy_title(twin.rope, &copy).await?)).await {
                Err(error) if is_conflict(&error) => {}
                copied => return copied.map(|status| done.id = Some(status.rope.id)),
            }
            if self.find_own(twins().await?, done) {
                return Ok(());
            }
        }
        match self.send(json!({"title": title, "collection": self.collection}), done).await {
            Err(error) if is_conflict(&error) && self.find_own(twins().await?, done) => Ok(()),
            sent => sent,
        }
    }

    /// Whether another sync, or an earlier try of this one, has made the title meanwhile.
    fn find_own(&self, twins: Vec<TitleFiles>, done: &mut Done) -> bool {
        let is_named = |name: &String| names::key(name) == names::key(self.video.name());
        let own = twins
            .iter()
            .find(|it| it.collection == self.collection && it.filename.as_ref().is_some_and(is_named));
        done.id = own.map(|it| it.rope);
        own.is_some()
    }

    async fn send(&self, mut fields: serde_json::Value, done: &mut Done) -> Result<()> {
        let SourcePatch { filename, modified_ms } = self.source();
        (fields["filename"], fields["modified_ms"]) = (filename.into(), modified_ms.into());
        (fields["sha256"], fields["keep_original"]) =
            (self.video.sha256.clone().into(), (!self.flags.no_originals).into());
        self.flags.ladder.iter().for_each(|ladder| fields["ladder"] = ladder.to_string().into());
        let rope =
            send_again(self.client, &on_disk(&self.flags.folder, &self.video.path), &fields).await?.rope;
        done.id = Some(rope.id);
        done.notes.extend(rope.converted.into_iter().chain(rope.left_out));
        Ok(())
    }

    /// One that fails does not hold up the others.
    async fn attach(&self, known: &BTreeMap<String, StoredFile>, done: &mut Done) -> Result<()> {
        let (mut known, mut first_failure) =
            (BTreeMap::from_iter(known.iter().map(|it| (names::key(it.0), it))), None);
        let id = done.id.filter(|_| !self.flags.dry_run);
        let mut changes = Vec::new();
        for (suffix, name, stamp) in &self.video.sidecars {
            let old = known.remove(&names::key(suffix)).map(|it| it.1);
            if old.is_some_and(|old| {
                (old.size_bytes, old.modified_ms) == (stamp.size_bytes, Some(stamp.modified_ms))
            }) {
                continue;
            }
            let path = on_disk(&self.flags.folder, self.video.folder()).join(name);
            let putting = async {
                ensure!(stamp.size_bytes <= SIDECAR_BYTES_MAX, "it is over {} MiB", SIDECAR_BYTES_MAX >> 20);
                if old.map(|old| &old.sha256) == Some(&sha256_of(File::open(&path)?).await?) {
                    return Ok(false);
                }
                let (options, file) =
                    (SidecarOptions { modified_ms: Some(stamp.modified_ms) }, std::fs::read(&path)?);
                if let Some(id) = id {
                    let rope = persist(async || {
                        Ok(self.client.put_sidecar(id, suffix, options, file.clone()).await?)
                    })
                    .await?
                    .rope;
                    let own = self
                        .client
                        .rope(id)
                        .await
                        .map(|it| [it.converted, it.left_out].concat())
                        .unwrap_or_default();
                    let told =
                        rope.converted.into_iter().chain(rope.left_out).filter(|note| !own.contains(note));
                    done.notes.extend(told.map(|note| format!("{name}: {note}")));
                }
                Ok(true)
            };
            match putting.await.with_context(|| name.clone()) {
                Ok(is_changed) => changes.extend(is_changed.then(|| format!("Attached {name}."))),
                Err(error) => _ = first_failure.get_or_insert(error),
            }
        }
        for (suffix, _) in known.into_values().filter(|it| self.flags.delete && it.1.modified_ms.is_some()) {
            if let Some(id) = id {
                persist(async || Ok(self.client.remove_sidecar(id, suffix).await?)).await?;
            }
            changes.push(format!("Removed the track of its {suffix} file, which is gone."));
        }
        if done.outcome == "unchanged" && !changes.is_empty() {
            done.outcome = "updated";
        }
        done.notes.append(&mut changes);
        first_failure.map_or(Ok(()), Err)
    }
}
