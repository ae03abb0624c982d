//! The catalog: which ropes exist, where their strands lie, and what is to be removed.
//!
//! Every change is a command in the Raft log, and every read is linearizable. `docs/catalog.md`
//! gives the formats.

mod commands;
mod database;
mod log;
mod records;
mod state;
mod view;

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use jiff::Timestamp;
use prometheus::Registry;
use ropewalk_api::internal::{CatalogApi, Playable};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::RopeId;
use tokio::sync::Semaphore;

use crate::consensus::{Consensus, Failure, Settings, StoreError};
pub(crate) use commands::{Command, NewRope, Outcome, Rejection};
use database::Database;
use log::Log;
pub(crate) use records::{Garbage, Head, Intent};
pub use records::{Identity, TokenHash};
pub(crate) use view::View;

/// Reads may wait for the disk, so each takes a thread.
const READERS_MAX: usize = 8;

/// A handle on this member's catalog. Clones share it.
#[derive(Clone)]
pub struct Catalog(Arc<Inner>);

struct Inner {
    consensus: Consensus<Outcome>,
    database: Arc<Database>,
    readers: Arc<Semaphore>,
}

impl Catalog {
    /// Opens the catalog in `directory`, or makes one with this member as its only voter.
    pub async fn open(directory: &Path, registry: &Registry) -> Result<Self, StoreError> {
        Self::open_with(directory, Settings::default(), registry).await
    }

    async fn open_with(
        directory: &Path,
        settings: Settings,
        registry: &Registry,
    ) -> Result<Self, StoreError> {
        let (database, registry) = (Arc::new(Database::new(directory)), registry.clone());
        blocking(move || {
            let for_log = database.clone();
            let consensus = Consensus::start(move || Log::open(for_log.clone()), settings, &registry)?;
            Ok(Self(Arc::new(Inner { consensus, database, readers: Arc::new(Semaphore::new(READERS_MAX)) })))
        })
        .await
    }

    /// The cluster's identity; `None` before its first start is complete.
    pub async fn identity(&self) -> Result<Option<Identity>, Problem> {
        self.read(|view| view.identity()).await
    }

    /// Gives a new cluster its id and its admin token. A cluster that has them keeps them.
    pub async fn found(&self, admin_token: TokenHash) -> Result<Identity, Problem> {
        let identity =
            Identity { cluster: ropewalk_api::random_id(), admin_token, created_at: Timestamp::now() };
        self.write(Command::Found { identity }).await?;
        self.identity()
            .await?
            .ok_or_else(|| ProblemKind::Internal.because("the cluster's identity is missing"))
    }

    /// Stops Raft and closes the database. Later calls fail.
    pub async fn close(&self) {
        self.0.consensus.stop().await;
        let database = self.0.database.clone();
        let closed = blocking(move || {
            database.close();
            Ok(())
        });
        if let Err(error) = closed.await {
            tracing::warn!(%error, "could not close the catalog");
        }
    }

    pub(crate) fn member(&self) -> u64 {
        self.0.consensus.member()
    }

    pub(crate) fn leading(&self) -> bool {
        self.0.consensus.leading()
    }

    /// Answers once the command is durable and applied.
    pub(crate) async fn write(&self, command: Command) -> Result<(), Problem> {
        Ok(self.0.consensus.propose(command.encode()).await.map_err(problem)??)
    }

    /// Runs `query` on one state of the catalog, which holds every write answered before the call.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&View<'_>) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Problem> {
        self.0.consensus.catch_up().await.map_err(problem)?;
        let permit = self.0.readers.clone().acquire_owned().await;
        let database = self.0.database.clone();
        let result = blocking(move || {
            let _permit = permit;
            database.with(|db| query(&View::new(db)))
        });
        result.await.map_err(|error| problem(error.into()))
    }
}

#[async_trait]
impl CatalogApi for Catalog {
    async fn playable(&self, rope: RopeId, version: u64) -> Result<Playable, Problem> {
        let playable = self.read(move |view| view.playable(rope, version)).await?;
        playable.ok_or_else(|| Rejection::NoRope.into())
    }
}

async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| Err(StoreError::Io(error.to_string())))
}

fn problem(failure: Failure) -> Problem {
    match failure {
        Failure::Store(StoreError::Damaged(_) | StoreError::Newer { .. }) => ProblemKind::Internal,
        _ => ProblemKind::Unavailable,
    }
    .because(failure)
}

#[cfg(test)]
mod tests;
