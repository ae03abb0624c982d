//! The state machine: what each command does. It reads no clock and draws no random number.

use std::collections::BTreeMap;

use rocksdb::WriteBatch;
use ropewalk_api::internal::{Ingested, StoredStrand};
use ropewalk_rope::{DiskId, RopeId, StrandId, UploadId};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::records::{self, Garbage, Head, Key, Strand, Version};
use super::view::missing;
use super::{Command, NewRope, Outcome, Rejection, View};
use crate::consensus::StoreError;

type Result<T> = std::result::Result<T, StoreError>;

/// What `command` comes to, and the writes that make it so.
pub fn apply(view: View<'_>, command: Command) -> Result<(Outcome, WriteBatch)> {
    let mut change = Change { view, writes: BTreeMap::new() };
    let outcome = change.run(command)?;
    let mut batch = WriteBatch::default();
    if outcome.is_ok() {
        for (key, value) in change.writes {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
    }
    Ok((outcome, batch))
}

/// One command's writes, which its own reads of single keys see.
struct Change<'db> {
    view: View<'db>,
    writes: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
}

impl Change<'_> {
    fn run(&mut self, command: Command) -> Result<Outcome> {
        match command {
            Command::Found { identity } => {
                if self.view.identity()?.is_none() {
                    self.put(records::identity(), &identity);
                }
            }
            Command::BeginUpload { intent } => self.put(records::intent(intent.upload), &intent),
            Command::CommitUpload { upload, rope, media } => return self.commit_upload(upload, rope, media),
            Command::AbandonUploads { uploads } => {
                for upload in uploads {
                    if let Some(intent) = self.remove(records::intent(upload))? {
                        self.discard(intent.disk, Garbage::Upload(upload));
                    }
                }
            }
            Command::UpdateRope { rope, title, public, at } => {
                let Some(head) = self.view.head(rope)? else { return Ok(Err(Rejection::NoRope)) };
                let (title, public) = (title.unwrap_or(head.title), public.unwrap_or(head.public));
                self.put(records::head(rope), &Head { title, public, updated_at: at, ..head });
            }
            Command::DeleteRope { rope } => return self.delete_rope(rope),
            Command::Collected { disk, garbage } => {
                for item in garbage {
                    self.remove(records::garbage(disk, item))?;
                }
            }
        }
        Ok(Ok(()))
    }

    fn commit_upload(&mut self, upload: UploadId, rope: NewRope, media: Ingested) -> Result<Outcome> {
        let Some(intent) = self.remove(records::intent(upload))? else {
            return Ok(Err(Rejection::UploadAbandoned));
        };
        let Ingested { timeline, strands, left_out } = media;
        let mut wanted = timeline.strands();
        for info in strands {
            if self.get(&records::strand(info.id))?.is_some() {
                return Ok(Err(Rejection::Inconsistent));
            }
            if wanted.remove(&info.id) {
                let (key, stored) =
                    (records::strand(info.id), StoredStrand { info, disks: vec![intent.disk] });
                self.put(key, &Strand { stored, interests: 1 });
                self.count_replica(intent.disk, 1)?;
            } else {
                self.discard(intent.disk, Garbage::Strand(info.id));
            }
        }
        let NewRope { id, title, public, creator, created_at } = rope;
        if !wanted.is_empty() || self.view.head(id)?.is_some() {
            return Ok(Err(Rejection::Inconsistent));
        }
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

    fn delete_rope(&mut self, rope: RopeId) -> Result<Outcome> {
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
        for disk in strand.stored.disks {
            self.count_replica(disk, -1)?;
            self.discard(disk, Garbage::Strand(id));
        }
        Ok(())
    }

    fn count_replica(&mut self, disk: DiskId, by: i64) -> Result<()> {
        self.update(records::replicas_on(disk), |count| *count = count.saturating_add_signed(by))?;
        self.update(records::totals(), |totals| totals.replicas = totals.replicas.saturating_add_signed(by))?;
        Ok(())
    }

    fn discard(&mut self, disk: DiskId, item: Garbage) {
        self.put(records::garbage(disk, item), &item);
    }

    fn get<Value: DeserializeOwned>(&self, key: &Key<Value>) -> Result<Option<Value>> {
        match self.writes.get(&key.0) {
            Some(written) => written.as_deref().map(records::decode).transpose(),
            None => self.view.get(key),
        }
    }

    fn put<Value: Serialize>(&mut self, key: Key<Value>, value: &Value) {
        self.writes.insert(key.0, Some(records::encode(value)));
    }

    fn remove<Value: DeserializeOwned>(&mut self, key: Key<Value>) -> Result<Option<Value>> {
        let value = self.get(&key)?;
        if value.is_some() {
            self.writes.insert(key.0, None);
        }
        Ok(value)
    }

    fn update<Value: Default + Serialize + DeserializeOwned>(
        &mut self,
        key: Key<Value>,
        change: impl FnOnce(&mut Value),
    ) -> Result<Value> {
        let mut value = self.get(&key)?.unwrap_or_default();
        change(&mut value);
        self.put(key, &value);
        Ok(value)
    }
}
