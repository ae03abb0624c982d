//! Uploads, ropes and their interests.

use jiff::Timestamp;
use ropewalk_api::internal::Ingested;
use ropewalk_placement::repair::{Condition, Layout};
use ropewalk_rope::{DiskId, RopeId, StrandId, UploadId};

use super::{Change, Result};
use crate::catalog::records::{self, Bundle, Garbage, Head, Intent, Strand, Version};
use crate::catalog::view::missing;
use crate::catalog::{NewRope, Outcome, Rejection};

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

    pub fn commit_upload(
        &mut self,
        upload: UploadId,
        rope: NewRope,
        media: Ingested,
        whole: &[DiskId],
    ) -> Result<Outcome> {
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
        if !self.has_whole_replica(&layout)? {
            return Ok(Err(Rejection::UploadAbandoned));
        }
        let Ingested { timeline, strands, left_out } = media;
        let mut wanted = timeline.strands();
        let mut bundle = Bundle { id: upload, strands: Vec::new(), size_bytes: 0, layout, revision: 0 };
        for info in strands {
            if self.get(&records::strand(info.id))?.is_some() {
                return Ok(Err(Rejection::Inconsistent));
            }
            let used = wanted.remove(&info.id);
            for &disk in
                intent.disks.iter().filter(|disk| !used || !bundle.layout.replicas.contains_key(disk))
            {
                self.discard(disk, Garbage::Strand(info.id))?;
            }
            if used {
                bundle.strands.push(info.id);
                bundle.size_bytes += info.sections.file_bytes();
                self.put(records::strand(info.id), &Strand { info, bundle: upload, interests: 1 });
            }
        }
        let NewRope { id, title, public, creator, created_at } = rope;
        if !wanted.is_empty() || self.view.head(id)?.is_some() {
            return Ok(Err(Rejection::Inconsistent));
        }
        self.store_bundle(bundle)?;
        let totals = self.update(records::totals(), |totals| {
            totals.ropes += 1;
            totals.sequence += 1;
        })?;
        let (sequence, updated_at) = (totals.sequence, created_at);
        let head =
            Head { id, sequence, version: 1, title, public, creator, created_at, updated_at, left_out };
        self.put(records::head(id), &head);
        self.put(records::version(id, 1), &Version { number: 1, timeline, created_at });
        self.put(records::listing(sequence), &id);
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
        self.remove(records::listing(head.sequence))?;
        self.update(records::totals(), |totals| totals.ropes -= 1)?;
        for version in self.view.scan(&records::versions(rope), None, usize::MAX)? {
            self.remove(records::version(rope, version.number))?;
            for strand in version.timeline.strands() {
                self.drop_interest(strand)?;
            }
        }
        Ok(Ok(()))
    }

    fn drop_interest(&mut self, id: StrandId) -> Result<()> {
        let strand = self.remove(records::strand(id))?.ok_or_else(|| missing(format_args!("strand {id}")))?;
        if strand.interests > 1 {
            self.put(records::strand(id), &Strand { interests: strand.interests - 1, ..strand });
            return Ok(());
        }
        let bundle = self.get(&records::bundle(strand.bundle))?;
        let mut bundle = bundle.ok_or_else(|| missing(format_args!("the bundle of strand {id}")))?;
        for &disk in bundle.layout.replicas.keys() {
            self.discard(disk, Garbage::Strand(id))?;
        }
        bundle.strands.retain(|&other| other != id);
        bundle.size_bytes -= strand.info.sections.file_bytes();
        self.store_bundle(bundle)
    }
}
