//! Uploads and ropes.

use std::collections::BTreeSet;

use jiff::Timestamp;
use ropewalk_placement::repair::{Condition, Layout};
use ropewalk_rope::{DiskId, RopeId, StrandId, UploadId};
use sha2::{Digest, Sha256};

use super::{Change, Result};
use crate::catalog::records::{self, Bundle, Garbage, Head, Intent, Strand, Version};
use crate::catalog::{Commit, NewBundle, NewRope, NewVersion, Outcome, Rejection, STRIPES, Target};

impl Change<'_> {
    pub fn begin_upload(&mut self, intent: &Intent) -> Result<Outcome> {
        // Abandoning an intent removes the upload's files, so a stored upload must never have one.
        if self.view.bundle(intent.upload)?.is_some() {
            return Ok(Err(Rejection::Inconsistent));
        }
        self.put(records::intent(intent.upload), intent);
        Ok(Ok(()))
    }

    pub fn extend_upload(&mut self, upload: UploadId, disks: Vec<DiskId>) -> Result<Outcome> {
        let Some(mut intent) = self.get(&records::intent(upload))? else {
            return Ok(Err(Rejection::UploadAbandoned));
        };
        intent.disks.extend(disks);
        self.begin_upload(&intent)
    }

    pub fn abandon_uploads(&mut self, uploads: Vec<UploadId>) -> Result<Outcome> {
        for upload in uploads {
            for disk in self.remove(records::intent(upload))?.into_iter().flat_map(|intent| intent.disks) {
                self.discard(disk, Garbage::Upload(upload))?;
            }
        }
        Ok(Ok(()))
    }

    pub fn commit(&mut self, commit: Commit) -> Result<Outcome> {
        self.commit_keeping(commit, BTreeSet::new())
    }

    /// The bundle also keeps `strands`, in which the caller must then take an interest.
    pub fn commit_keeping(
        &mut self,
        Commit { target, timeline, bundle }: Commit,
        mut strands: BTreeSet<StrandId>,
    ) -> Result<Outcome> {
        strands.extend(timeline.strands());
        if let Some(Err(rejection)) = bundle.map(|bundle| self.add_bundle(bundle, &strands)).transpose()? {
            return Ok(Err(rejection));
        }
        let (head, author, summary) = match target {
            Target::Rope(rope) if self.view.stored_head(rope.id)?.is_some() => {
                return Ok(Err(Rejection::Inconsistent));
            }
            Target::Rope(rope) => {
                let (author, summary) = (rope.access.creator.clone(), rope.summary.clone());
                (self.enlist(rope)?, author, summary)
            }
            Target::Version(NewVersion {
                rope,
                base,
                author,
                summary,
                created_at,
                renditions,
                is_equivalent,
            }) => {
                let Some(head) = self.view.head(rope)? else { return Ok(Err(Rejection::NoRope)) };
                if head.version != base {
                    return Ok(Err(Rejection::Superseded));
                }
                self.supersede(rope, base, created_at)?;
                let renditions = renditions.or(head.renditions).filter(|it| *it != Default::default());
                let equivalent_since = is_equivalent.then_some(head.equivalent_since.unwrap_or(base));
                (
                    Head { version: base + 1, updated_at: created_at, renditions, equivalent_since, ..head },
                    author,
                    summary,
                )
            }
        };
        let (number, created_at) = (head.version, head.updated_at);
        let digest =
            Sha256::new_with_prefix(head.id.to_bytes()).chain_update(number.to_be_bytes()).finalize();
        let identity = data_encoding::HEXLOWER.encode(&digest[..16]);
        let version = Version { number, identity, author, summary, timeline, created_at };
        self.put(records::head(head.id), &head);
        self.store_version(head.id, &version)
    }

    /// Gives a new rope its place in the library.
    fn enlist(&mut self, rope: NewRope) -> Result<Head> {
        let NewRope { id, title, public, access, created_at, converted, left_out, renditions, .. } = rope;
        let totals = self.update(records::totals(), |totals| {
            totals.ropes += 1;
            totals.sequence += 1;
        })?;
        let (sequence, version, recording, updated_at) = (totals.sequence, 1, false, created_at);
        Ok(Head {
            id,
            sequence,
            version,
            title,
            public,
            access,
            recording,
            interrupted: false,
            created_at,
            updated_at,
            converted,
            left_out,
            collection: None,
            trashed: None,
            renditions,
            equivalent_since: None,
            inherited: Default::default(),
        })
    }

    /// Turns an intent into a bundle of those of its strands that are `wanted`, as yet without interests.
    pub fn add_bundle(&mut self, new: NewBundle, wanted: &BTreeSet<StrandId>) -> Result<Outcome> {
        let NewBundle { upload, strands, disks: whole } = new;
        let Some(intent) = self.remove(records::intent(upload))? else {
            return Ok(Err(Rejection::UploadAbandoned));
        };
        // A copy that failed stays named if it is needed, so that repair resumes it.
        let enough = whole.len() >= usize::from(self.view.settings()?.replicas);
        let mut layout = Layout::default();
        for &disk in &intent.disks {
            if whole.contains(&disk) {
                layout.replicas.insert(disk, Condition::Whole);
            } else if !enough {
                layout.replicas.insert(disk, Condition::Copying);
            }
        }
        if !self.has_whole(&layout.replicas)? {
            return Ok(Err(Rejection::UploadAbandoned));
        }
        let stored_at = (self.view.cluster_version()? >= STRIPES.version).then_some(intent.started_at);
        let (layout, (strand_ids, slot_files)) = (layout.into(), Default::default());
        let mut bundle = Bundle {
            id: upload,
            strands: strand_ids,
            size_bytes: 0,
            layout,
            revision: 0,
            slot_files,
            stored_at,
        };
        for info in strands {
            if self.get(&records::strand(info.id))?.is_some() {
                return Ok(Err(Rejection::Inconsistent));
            }
            let used = wanted.contains(&info.id);
            for &disk in
                intent.disks.iter().filter(|disk| !used || !bundle.layout.whole.replicas.contains_key(disk))
            {
                self.discard(disk, Garbage::Strand(info.id))?;
            }
            if used {
                bundle.strands.push(info.id);
                bundle.size_bytes += info.sections.file_bytes();
                self.put(
                    records::strand(info.id),
                    &Strand { info, bundle: upload, interests: 0, shards: Vec::new() },
                );
            }
        }
        self.store_bundle(bundle)?;
        Ok(Ok(()))
    }

    pub fn update_rope(
        &mut self,
        rope: RopeId,
        title: Option<String>,
        public: Option<bool>,
        at: Timestamp,
    ) -> Result<Outcome> {
        let Some(head) = self.view.head(rope)? else { return Ok(Err(Rejection::NoRope)) };
        let (title, public) = (title.unwrap_or(head.title), public.unwrap_or(head.public));
        self.put(records::head(rope), &Head { title, public, updated_at: at, ..head });
        Ok(Ok(()))
    }

    pub fn delete_rope(&mut self, rope: RopeId) -> Result<Outcome> {
        let Some(head) = self.remove(records::head(rope))? else { return Ok(Err(Rejection::NoRope)) };
        self.update(records::totals(), |totals| totals.ropes -= 1)?;
        self.forget_title(&head)?;
        self.remove_versions(rope, head.version).map(Ok)
    }
}
