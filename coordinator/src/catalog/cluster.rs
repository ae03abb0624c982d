//! The active cluster version, and the settings that came with later versions than the first.

use rocksdb::DB;
use ropewalk_api::versions::CLUSTER_VERSION_FIRST;
use ropewalk_api::{ClusterSettings, MinReplicas, Problem, SettingsPatch};
use serde::{Deserialize, Serialize};

use super::database::FORMAT_KEY;
use super::records::{Key, key};
use super::{Catalog, Identity, Need, View};
use crate::consensus::StoreError;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// Sets the identity, and the version and defaults of a new cluster, unless there is an identity.
    Found { identity: Identity, version: u32 },
    /// Makes `version` active, unless a higher one is.
    Raise { version: u32 },
    /// Sets the minimum, and what `patch` gives.
    SetMinReplicas { patch: SettingsPatch, min_replicas: MinReplicas },
}

impl From<Command> for super::Command {
    fn from(command: Command) -> Self {
        Self::Cluster(command)
    }
}

pub(super) fn version() -> Key<u32> {
    key(&[b"mv"])
}

pub(super) fn min_replicas() -> Key<MinReplicas> {
    key(&[b"mr"])
}

impl View<'_> {
    /// The active cluster version.
    pub fn cluster_version(&self) -> Result<u32, StoreError> {
        Ok(self.get(&version())?.unwrap_or(CLUSTER_VERSION_FIRST))
    }

    /// `None` in a cluster that was founded without it, until it is set.
    pub fn min_replicas(&self) -> Result<Option<MinReplicas>, StoreError> {
        self.get(&min_replicas())
    }

    pub fn cluster_settings(&self) -> Result<ClusterSettings, StoreError> {
        let mut settings = ClusterSettings::new(self.settings()?, self.min_replicas()?);
        let own = self.get(&super::library::keys::library_settings())?.unwrap_or_default();
        settings.trash_keep_s = own.trash_keep_s.unwrap_or(settings.trash_keep_s);
        settings.delete_to_trash = own.delete_to_trash.unwrap_or(settings.delete_to_trash);
        settings.fallback_renditions = own.fallback_renditions.unwrap_or(settings.fallback_renditions);
        settings.viewing_records = own.viewing_records.unwrap_or(settings.viewing_records);
        settings.viewing_keep_s = own.viewing_keep_s.unwrap_or(settings.viewing_keep_s);
        settings.parity = own.parity.unwrap_or_default();
        settings.stripe_after_s = own.stripe_after_s.unwrap_or(settings.stripe_after_s);
        settings.embed_sites = own.embed_sites.unwrap_or_default();
        Ok(settings)
    }
}

impl Need {
    /// As far as this member knows.
    pub async fn is_active(self, catalog: &Catalog) -> Result<bool, Problem> {
        Ok(self.version <= catalog.cluster_version().await?)
    }
}

impl Catalog {
    /// The active cluster version as this member has it. It needs no quorum, and may be behind.
    pub async fn cluster_version(&self) -> Result<u32, Problem> {
        self.read_local(|view| view.cluster_version()).await
    }

    /// Refuses what the active version lacks. A version never falls, so only a refusal needs a quorum.
    pub(crate) async fn require(&self, need: Need) -> Result<(), Problem> {
        if need.version == CLUSTER_VERSION_FIRST || need.version <= self.cluster_version().await? {
            return Ok(());
        }
        need.check(self.read(|view| view.cluster_version()).await?)
    }
}

/// Sets the format of a database whose records were loaded whole, so that too old a release refuses it.
pub(super) fn stamp_format(db: &DB) -> Result<(), StoreError> {
    Ok(db.put(FORMAT_KEY, View::new(db).cluster_version()?.to_be_bytes())?)
}
