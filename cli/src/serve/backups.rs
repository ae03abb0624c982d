//! Gives the node backups of the catalog to keep on its disks.

use std::time::Duration;

use async_trait::async_trait;
use ropewalk_api::Problem;
use ropewalk_api::internal::ByteStream;
use ropewalk_api::peer::Peer;
use ropewalk_coordinator::catalog::{Catalog, backup};
use ropewalk_node::BackupSource;

use super::cluster::Coordinators;

/// The process's own catalog if it has one in service, and else any coordinator's.
pub struct Source {
    pub local: Option<Catalog>,
    pub peer: Peer,
    pub coordinators: Coordinators,
    /// How long a backup lasts before newer ones have replaced it.
    pub kept_for: Duration,
}

#[async_trait]
impl BackupSource for Source {
    async fn take(&self) -> Result<ByteStream, Problem> {
        let others = self.coordinators.borrow().clone();
        let is_usable =
            |local: &&Catalog| others.is_empty() || !local.is_removed() && local.trouble().is_none();
        match self.local.as_ref().filter(is_usable) {
            Some(local) => local.scheduled_backup(self.kept_for).await,
            None => backup::fetch(&self.peer, &others, self.kept_for).await,
        }
    }

    fn report(&self, failure: Option<String>) {
        if let Some(local) = &self.local {
            local.note_backup_failure(failure);
        }
    }
}
