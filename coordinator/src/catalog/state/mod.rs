//! The state machine: what each command does. It reads no clock and draws no random number.

mod access;
mod backup;
mod channels;
mod cluster;
mod events;
mod jobs;
mod library;
mod members;
mod receipts;
mod recordings;
mod replicas;
mod ropes;
mod stripes;
mod tickets;
mod versions;
mod viewing;

use std::collections::BTreeMap;

use rocksdb::WriteBatch;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::records::{self, Key};
use super::{Command, Outcome, View};
use crate::consensus::StoreError;
pub use access::FIRST_ADMIN;

type Result<T> = std::result::Result<T, StoreError>;

/// What `command` comes to, and the writes that make it so.
pub fn apply(view: View<'_>, command: Command) -> Result<(Outcome, WriteBatch)> {
    apply_noting(view, command, |_| ())
}

/// The same. `note` is told each key that gets a value.
pub fn apply_noting(view: View<'_>, command: Command, note: impl Fn(&[u8])) -> Result<(Outcome, WriteBatch)> {
    let mut change = Change { view, writes: BTreeMap::new() };
    let outcome = change.run_observed(command)?;
    let mut batch = WriteBatch::default();
    if outcome.is_ok() {
        for (key, value) in change.writes {
            match value {
                Some(value) => {
                    note(&key);
                    batch.put(key, value);
                }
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
            Command::Found { identity } => self.found(&identity).map(|_| Ok(())),
            Command::Cluster(command) => self.change_cluster(command).map(Ok),
            Command::Backup(command) => self.backup(command),
            Command::Jobs(command) => self.change_jobs(command),
            Command::BeginUpload { intent } => self.begin_upload(&intent),
            Command::ExtendUpload { upload, disks } => self.extend_upload(upload, disks),
            Command::Commit(commit) => self.commit(*commit),
            Command::Versions(command) => self.change_versions(command),
            Command::AbandonUploads { uploads } => self.abandon_uploads(uploads),
            Command::UpdateRope { rope, title, public, at } => self.update_rope(rope, title, public, at),
            Command::DeleteRope { rope } => self.delete_rope(rope),
            Command::ClaimGarbage { disk, garbage, claim } => self.claim_garbage(disk, garbage, claim),
            Command::Collected { disk, garbage, claim, at } => self.collected(disk, garbage, claim, at),
            Command::SetReplica { bundle, revision, disk, condition } => {
                self.set_replica(bundle, revision, disk, condition)
            }
            Command::Stripes(command) => self.change_stripes(*command),
            Command::ReportDamage { disk, strands } => self.report_damage(disk, strands),
            Command::Disown { disk, strands } => self.disown(disk, strands),
            Command::SetExtra { bundle, extra } => self.set_extra(bundle, extra),
            Command::UpdateSettings { patch } => self.update_settings(patch).map(Ok),
            Command::Prolong(command) => self.prolong(command),
            Command::RegisterNode { node } => self.register_node(node),
            Command::RegisterDisk { disk, node, path, revive, at } => {
                self.register_disk(disk, node, path, revive, at)
            }
            Command::SetDiskService { disk, service, force } => self.set_disk_service(disk, service, force),
            Command::SetNodeService { node, service, force } => self.set_node_service(node, service, force),
            Command::StartScrub { disk, at } => self.start_scrub(disk, at),
            Command::AdvanceScrub { disk, scrub, finished_at } => {
                self.advance_scrub(disk, scrub, finished_at)
            }
            Command::ReportUnknown { disk, files } => {
                self.change_disk(disk, |disk| disk.unknown_files = files)
            }
            Command::Library(command) => self.change_library(*command),
            Command::Access(command) => self.run_access(*command),
            Command::Events(command) => self.change_events(*command),
            Command::Viewing(command) => self.change_viewing(*command).map(Ok),
            Command::Noted { command, .. } => command.map_or(Ok(Ok(())), |command| self.run(*command)),
            Command::Recording(command) => self.recording(*command),
            Command::Channels(command) => self.change_channels(*command),
            Command::Once { receipt, command } => self.once(receipt, command.map(|command| *command)),
        }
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
