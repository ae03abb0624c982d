//! A title's collection, details and files.

use jiff::Timestamp;
use ropewalk_api::Details;
use ropewalk_api::library::SourcePatch;
use ropewalk_rope::{CollectionId, RopeId};

use super::{Change, Result, accepted, reject};
use crate::catalog::library::{
    FIELDS_MAX, Files, Misfit, NewFile, SIDECARS_MAX, TitleChange, TitleFile, keys,
};
use crate::catalog::{Commit, Head, NewRope, Outcome, Rejection, Target, records};

impl Change<'_> {
    pub(super) fn change_title(
        &mut self,
        rope: RopeId,
        change: TitleChange,
        at: Timestamp,
    ) -> Result<Outcome> {
        let Some(head) = self.view.head(rope)? else { return reject(Rejection::NoRope) };
        let mut details = self.get(&keys::details(rope))?.unwrap_or_default();
        change.description.into_iter().for_each(|it| details.description = it);
        change.tags.into_iter().for_each(|it| details.tags = it);
        change.recorded_on.into_iter().for_each(|it| details.recorded_on = it);
        for (name, value) in change.fields.into_iter().flatten() {
            match value {
                Some(value) => details.fields.insert(name, value),
                None => details.fields.remove(&name),
            };
        }
        if details.fields.len() > FIELDS_MAX {
            return reject(Misfit::TooManyFields);
        }
        self.store_details(rope, &details)?;

        let mut files = self.files(rope)?;
        if let Some(source) = change.source {
            let Some(own) = &mut files.own else { return reject(Misfit::NoFile) };
            set_source(own, Some(source));
        }
        let head = Head {
            title: change.title.unwrap_or(head.title),
            public: change.public.unwrap_or(head.public),
            collection: change.collection.unwrap_or(head.collection),
            updated_at: at,
            ..head
        };
        self.store_title(&head, &files)
    }

    pub(super) fn store_file(&mut self, commit: Commit, file: NewFile) -> Result<Outcome> {
        let (rope, is_new) = (commit.target.rope(), matches!(commit.target, Target::Rope(_)));
        let (mut files, mut placed) = (self.files(rope)?, None);
        match file {
            NewFile::Own { file, collection, details } => {
                (files.own, placed) = (file, Some(collection).filter(|_| is_new));
                let mut known = self.get(&keys::details(rope))?.unwrap_or_default();
                if known == Details::default() {
                    known = details;
                }
                self.store_details(rope, &known)?;
            }
            NewFile::Sidecar { suffix, sidecar } => {
                let key = ropewalk_api::library::names::key;
                files.sidecars.retain(|other, _| key(other) != key(&suffix));
                files.sidecars.insert(suffix, sidecar);
            }
        }
        if files.sidecars.len() > SIDECARS_MAX {
            return reject(Misfit::TooManySidecars);
        }
        accepted!(self.commit_keeping(commit, files.strands().collect()));
        let Some(head) = self.get(&records::head(rope))? else { return reject(Rejection::NoRope) };
        self.store_title(&Head { collection: placed.unwrap_or(head.collection), ..head }, &files)
    }

    pub(super) fn copy(
        &mut self,
        from: RopeId,
        sha256: &str,
        rope: NewRope,
        collection: Option<CollectionId>,
        source: Option<SourcePatch>,
    ) -> Result<Outcome> {
        let Some(mut own) = self.files(from)?.own.filter(|own| own.file.digest.sha256 == sha256) else {
            return reject(Misfit::NoFile);
        };
        for strand in own.timeline.strands() {
            if self.get(&records::strand(strand))?.is_none() {
                return reject(Misfit::NoFile);
            }
        }
        set_source(&mut own, source);
        let commit = Commit { target: Target::Rope(rope), timeline: own.timeline.clone(), bundle: None };
        let details = self.get(&keys::details(from))?.unwrap_or_default();
        self.store_file(commit, NewFile::Own { file: Some(own), collection, details })
    }

    pub(super) fn remove_sidecar(
        &mut self,
        rope: RopeId,
        suffix: &str,
        commit: Option<Commit>,
    ) -> Result<Outcome> {
        if let Some(commit) = commit {
            accepted!(self.commit(commit));
        }
        self.change_files(rope, |files| drop(files.sidecars.remove(suffix)))
    }

    pub(super) fn discard_originals(&mut self, rope: RopeId) -> Result<Outcome> {
        self.change_files(rope, |Files { own, sidecars }| {
            let all =
                own.iter_mut().map(|own| &mut own.file).chain(sidecars.values_mut().map(|it| &mut it.file));
            all.for_each(|file| file.original = None);
        })
    }

    fn change_files(&mut self, rope: RopeId, change: impl FnOnce(&mut Files)) -> Result<Outcome> {
        let (Some(_), Some(head)) = (self.view.head(rope)?, self.get(&records::head(rope))?) else {
            return reject(Rejection::NoRope);
        };
        let mut files = self.files(rope)?;
        change(&mut files);
        self.store_title(&head, &files)
    }

    pub(super) fn files(&self, rope: RopeId) -> Result<Files> {
        Ok(self.get(&keys::files(rope))?.unwrap_or_default())
    }

    /// Writes a title with its files, if it fits in its collection. The interests follow the originals.
    pub(in crate::catalog::state) fn store_title(&mut self, head: &Head, files: &Files) -> Result<Outcome> {
        accepted!(self.folder(head.collection));
        if !self.is_name_free(head, files)? {
            return reject(Misfit::FileNameTaken);
        }
        self.put(records::head(head.id), head);
        let old = self.files(head.id)?;
        if old == *files {
            return Ok(Ok(()));
        }
        for strand in files.strands() {
            if !self.add_interest(head.id, strand)? {
                return reject(Rejection::Inconsistent);
            }
        }
        old.strands().try_for_each(|strand| self.drop_interest(head.id, strand))?;
        self.put(keys::files(head.id), files);
        Ok(Ok(()))
    }

    pub(super) fn is_name_free(&self, head: &Head, files: &Files) -> Result<bool> {
        let holder =
            files.synced_name().map(|name| self.get(&keys::synced(head.collection, name))).transpose()?;
        Ok(holder.flatten().is_none_or(|holder| holder == head.id))
    }

    fn store_details(&mut self, rope: RopeId, details: &Details) -> Result<()> {
        if *details == Details::default() {
            return self.remove(keys::details(rope)).map(drop);
        }
        self.put(keys::details(rope), details);
        Ok(())
    }
}

/// Without a `source`, it is in no synced folder.
fn set_source(own: &mut TitleFile, source: Option<SourcePatch>) {
    own.file.modified_ms = source.as_ref().map(|source| source.modified_ms);
    source.into_iter().for_each(|source| own.name = source.filename);
}
