//! Makes a title, or a title's next version, of a stored file, and remembers the file.

use jiff::Timestamp;
use ropewalk_api::internal::Ingested;
use ropewalk_api::internal::original::{IngestedFile, Keep};
use ropewalk_api::{Details, Problem, ProblemKind, random_id};
use ropewalk_rope::{RopeId, Timeline};

use super::healing::{HEALS, Taken, UPLOADED};
use super::{Stored, details, replacing};
use crate::catalog::access::Right;
use crate::catalog::library::{self, Filing, NewFile, StoredFile, TitleFile, keys};
use crate::catalog::records::Receipt;
use crate::catalog::{Command, Commit, NewRope, NewVersion, RENDITIONS, Rejection, Target, WantedRenditions};

/// How often a file is put on a version that another has made meanwhile.
const RACES_MAX: usize = 100;

impl Filing {
    pub fn keep(&self) -> Keep {
        let options = &self.options;
        match options.keep_original {
            Some(true) => Keep::Original,
            _ if options.sha256.is_some() || options.modified_ms.is_some() => Keep::Digest,
            _ => Keep::Nothing,
        }
    }
}

impl Stored<'_> {
    /// Replaces the file of `rope` if `filing` says so. Otherwise heals the title that this file made before,
    /// or else makes `rope` of it.
    pub async fn file(
        &mut self,
        mut rope: NewRope,
        (filing, has_renditions): (&Filing, bool),
        file: IngestedFile,
        receipt: Option<Receipt>,
    ) -> Result<Taken, Problem> {
        let IngestedFile { media, tags, digest, original } = file;
        let options = &filing.options;
        if let Some((stated, found)) =
            options.sha256.as_ref().zip(digest.as_ref()).filter(|it| *it.0 != it.1.sha256)
        {
            let cause = format!(
                "the file has the SHA-256 {}, and not {stated}; did it change while it was sent?",
                found.sha256
            );
            return Err(ProblemKind::DamagedMedia.because(cause));
        }
        // A synced file is known by its path, so one at a new path is a new title. A grant touches no other title.
        if !filing.replaces
            && filing.granted.is_none()
            && options.modified_ms.is_none()
            && let Some(taken) = self.heal(&rope, &media, receipt.clone()).await?
        {
            tracing::info!(rope = %taken.rope, taken.healed, "took the file of a title that lacked media");
            return Ok(taken);
        }
        if rope.summary == HEALS {
            (rope.id, rope.summary) = (random_id(), UPLOADED.into());
        }
        if !has_renditions && RENDITIONS.is_active(&self.live.uploads.catalog).await? {
            rope.renditions = Some(WantedRenditions { declines_fallback: true, ..Default::default() });
        }
        let (Ingested { timeline, converted, mut left_out, .. }, (mut details, note)) =
            (media, details::from_tags(tags));
        left_out.extend(note);
        // The site reads the fields as its own words, so the sender's file adds none.
        filing.granted.iter().for_each(|fields| details.fields.clone_from(fields));
        let file = digest.map(|digest| TitleFile {
            name: options.filename.clone().unwrap_or_else(|| rope.id.to_string()),
            file: StoredFile { digest, modified_ms: options.modified_ms, original },
            timeline: timeline.clone(),
        });
        let is_plain = file.is_none() && options.collection.is_none() && details == Details::default();
        let (id, file) = (rope.id, NewFile::Own { file, collection: options.collection, details });
        let receipt = receipt.map(|receipt| Receipt { rope: Some(id), ..receipt });
        let mut notes = (Vec::new(), Vec::new());
        if filing.replaces {
            notes = (converted, left_out);
            notes.0.extend(self.replace_file(&rope, timeline, file, receipt).await?);
        } else {
            self.check_rights(&rope, None, filing).await?;
            let target = Target::Rope(NewRope { converted, left_out, created_at: Timestamp::now(), ..rope });
            self.commit_file(target, timeline, Some(file).filter(|_| !is_plain), receipt).await?;
        }
        tracing::info!(rope = %id, "stored a title");
        Ok(Taken { rope: id, healed: false, notes })
    }

    async fn replace_file(
        &mut self,
        rope: &NewRope,
        timeline: Timeline,
        file: NewFile,
        receipt: Option<Receipt>,
    ) -> Result<Option<String>, Problem> {
        let (id, catalog) = (rope.id, &self.live.uploads.catalog);
        for _ in 0..RACES_MAX {
            self.check_rights(rope, Some(id), &Filing::default()).await?;
            let (entry, files) =
                catalog.read_local(move |view| Ok((view.rope(id)?, view.get(&keys::files(id))?))).await?;
            let entry = entry.ok_or(Rejection::NoRope)?;
            let of_old_file =
                files.and_then(|it| it.own).map(|own| own.timeline.strands()).unwrap_or_default();
            let (timeline, note) =
                replacing::carry_over(&entry.playable.timeline, timeline.clone(), &of_old_file)?;
            let author = rope.access.creator.clone();
            let mut target =
                Target::Version(NewVersion::after(&entry.head, author, "Replaced the file".into()));
            target
                .want(entry.head.renditions.as_ref(), |it| *it = rope.renditions.clone().unwrap_or_default());
            match self.commit_file(target, timeline, Some(file.clone()), receipt.clone()).await {
                Err(problem) if problem == Rejection::Superseded.into() => {}
                outcome => return outcome.map(|()| note),
            }
        }
        Err(Rejection::Superseded.into())
    }

    /// A long upload may outlast its sender's right to the title or the collection.
    async fn check_rights(
        &self,
        rope: &NewRope,
        replaced: Option<RopeId>,
        filing: &Filing,
    ) -> Result<(), Problem> {
        let (user, collection) = (rope.access.creator.clone(), filing.options.collection);
        if replaced.is_none() && collection.is_none() {
            return Ok(());
        }
        let is_refused = self.live.uploads.catalog.read(move |view| {
            let Some(user) = view.user(&user)? else { return Ok(true) };
            let (head, collection) = (
                replaced.map(|id| view.head(id)).transpose()?,
                collection.map(|id| view.collection(id)).transpose()?,
            );
            Ok(head.flatten().is_some_and(|head| !user.may(Right::Edit, &head))
                || collection
                    .flatten()
                    .is_some_and(|it| !user.is_allowed(Right::Edit, &it.access, &it.inherited)))
        });
        match is_refused.await? {
            true => {
                Err(ProblemKind::Forbidden
                    .because("your right to edit it was withdrawn while the file was sent"))
            }
            false => Ok(()),
        }
    }

    /// Without a `file` to remember, it is a command that every cluster version has.
    pub async fn commit_file(
        &mut self,
        target: Target,
        timeline: Timeline,
        file: Option<NewFile>,
        receipt: Option<Receipt>,
    ) -> Result<(), Problem> {
        let command = |bundle| match (Commit { target, timeline, bundle: Some(bundle) }, file) {
            (commit, Some(file)) => library::Command::StoreFile { commit, file }.into(),
            (commit, None) => Command::Commit(commit.into()),
        };
        self.commit_as(command, receipt).await
    }
}
