//! Founding a cluster, raising its version, and its settings.

use ropewalk_api::{MinReplicas, SettingsPatch};

use super::{Change, Result};
use crate::catalog::cluster::{self, Command};
use crate::catalog::database::FORMAT_KEY;
use crate::catalog::library;
use crate::catalog::{Identity, records};

impl Change<'_> {
    pub fn change_cluster(&mut self, command: Command) -> Result<()> {
        match command {
            Command::Found { identity, version } => {
                if self.found(&identity)? {
                    self.put(cluster::min_replicas(), &MinReplicas::Auto);
                    self.raise(version)?;
                }
                Ok(())
            }
            Command::Raise { version } => self.raise(version),
            Command::SetMinReplicas { patch, min_replicas } => {
                self.put(cluster::min_replicas(), &min_replicas);
                self.update_settings(patch)
            }
        }
    }

    /// Says whether the cluster is new.
    pub fn found(&mut self, identity: &Identity) -> Result<bool> {
        let is_new = self.view.identity()?.is_none();
        if is_new {
            self.put(records::identity(), identity);
            self.add_first_admin(identity)?;
        }
        Ok(is_new)
    }

    pub fn update_settings(&mut self, patch: SettingsPatch) -> Result<()> {
        self.update(records::settings(), |settings| *settings = settings.with(patch)).map(drop)
    }

    fn raise(&mut self, version: u32) -> Result<()> {
        if version > self.view.cluster_version()? {
            if self.view.cluster_version()? < library::SINCE_VERSION && self.view.totals()?.ropes > 0 {
                self.put(library::keys::backfill(), &None);
            }
            self.put(cluster::version(), &version);
            // Every release checks this key before it opens a catalog.
            self.writes.insert(FORMAT_KEY.into(), Some(version.to_be_bytes().into()));
        }
        Ok(())
    }
}
