//! The catalog: which ropes exist, where their strands lie, and what is to be removed.
//!
//! Every change is a command in the Raft log, and every read is linearizable. `docs/design/catalog.md`
//! gives the formats.

pub(crate) mod access;
pub mod backup;
pub(crate) mod caught_up;
mod changes;
pub(crate) mod channels;
pub(crate) mod cluster;
mod commands;
mod commit;
mod database;
pub(crate) mod events;
pub(crate) mod jobs;
pub(crate) mod library;
mod log;
#[cfg(test)]
mod machine;
pub(crate) mod members;
mod memo;
mod needs;
pub(crate) mod recordings;
pub(crate) mod records;
pub(crate) mod snapshot;
mod state;
pub(crate) mod stripes;
mod tickets;
mod trouble;
pub(crate) mod versions;
mod view;
pub(crate) mod viewing;

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use axum::Router;
use jiff::Timestamp;
use parking_lot::Mutex;
use prometheus::Registry;
use ropewalk_api::access::UserRole;
use ropewalk_api::versions::VersionRange;
use ropewalk_api::{CoordinatorStatus, Problem, ProblemKind};
use tokio::sync::Semaphore;

use crate::consensus::{Consensus, Failure, Refusal, Settings, StoreError};
use access::Note;
pub(crate) use commands::{Command, Outcome, Rejection};
pub(crate) use commit::{Commit, NewBundle, NewRope, NewVersion, Target, WantedRenditions};
pub(crate) use database::{Database, FORMAT_VERSION};
use log::Log;
pub use members::Membership;
use members::Network;
use memo::Memo;
pub(crate) use needs::{CHANNELS, FILING, Need, RENDITIONS, SITES_SINCE, STRIPES, WAITING};
pub(crate) use records::{Garbage, Head, Intent};
pub use records::{Identity, TokenHash};
pub use trouble::Trouble;
pub(crate) use view::{Entry, View};

/// Reads may wait for the disk, so each takes a thread.
const READERS_MAX: usize = 8;
const RECALL_DELAY: Duration = Duration::from_secs(2);

/// How a catalog that does not exist yet begins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    /// With this member as its only voter.
    Founder,
    /// Empty, until a leader sends it a snapshot.
    Newcomer,
}

/// A handle on this member's catalog. Clones share it.
#[derive(Clone)]
pub struct Catalog(Arc<Inner>);

struct Inner {
    consensus: Arc<Consensus<Outcome>>,
    network: OnceLock<Arc<Network>>,
    database: Arc<Database>,
    readers: Arc<Semaphore>,
    memo: Memo,
    trees: library::TreeCache,
    backup_failure: Mutex<Option<String>>,
}

impl Catalog {
    /// Opens the catalog in `directory`, or makes one with this member as its only voter.
    pub async fn open(directory: &Path, registry: &Registry) -> Result<Self, StoreError> {
        Self::open_with(directory, Origin::Founder, Settings::default(), registry).await
    }

    /// Opens the catalog in `directory`, or makes one as `origin` says.
    pub async fn open_with(
        directory: &Path,
        origin: Origin,
        settings: Settings,
        registry: &Registry,
    ) -> Result<Self, StoreError> {
        Self::start(Database::new(directory), origin, settings, registry).await
    }

    /// The same for `catalog` in the data directory `data`, with its high-water mark beside it.
    ///
    /// One that has lost something is set aside and rebuilt, now or later, if other coordinators can
    /// give it back; at the start, that takes [`Origin::Newcomer`]. Otherwise it fails with
    /// [a loss](StoreError::is_loss), and nothing is changed.
    pub async fn open_in(
        data: &Path,
        origin: Origin,
        settings: Settings,
        registry: &Registry,
    ) -> Result<Self, StoreError> {
        Self::start(Database::in_data(data), origin, settings, registry).await
    }

    async fn start(
        database: Database,
        origin: Origin,
        settings: Settings,
        registry: &Registry,
    ) -> Result<Self, StoreError> {
        let (database, registry) = (Arc::new(database), registry.clone());
        blocking(move || {
            // A founder that is running knows whoever has joined it since.
            let (for_log, knows_others) = (database.clone(), AtomicBool::new(origin == Origin::Newcomer));
            let open = move || {
                Log::open_or_replace(for_log.clone(), origin, knows_others.swap(true, Ordering::SeqCst))
            };
            let consensus = Consensus::start(open, settings, &registry)?;
            trouble::register_gauges(&registry, &database);
            let (consensus, readers) = (Arc::new(consensus), Arc::new(Semaphore::new(READERS_MAX)));
            Ok(Self(Arc::new(Inner {
                consensus,
                network: OnceLock::new(),
                database,
                readers,
                memo: Memo::default(),
                trees: Default::default(),
                backup_failure: Mutex::default(),
            })))
        })
        .await
    }

    /// Starts to talk to the other coordinators, until [`Self::close`]. Only the first call counts.
    pub fn connect(&self, membership: Membership) {
        let Inner { consensus, database, network, .. } = &*self.0;
        network.get_or_init(|| {
            let checking = trouble::keep_checked(database.clone());
            tokio::spawn(consensus.stopping().run_until_cancelled_owned(checking));
            Network::start(membership, consensus.clone(), database.clone())
        });
    }

    /// The routes that the other coordinators call; none before [`Self::connect`].
    pub fn internal_router(&self) -> Router {
        let Some(network) = self.0.network.get() else { return Router::new() };
        network.router().merge(self.backup_route(&network.membership.peer))
    }

    /// Has this coordinator added as a learner, unless it is a member already.
    pub async fn enrol(&self) -> Result<(), Problem> {
        self.network()?.enrol().await
    }

    /// Has the leader pass the lead on, and answers when another has it.
    pub async fn hand_over(&self) -> Result<(), Problem> {
        self.network()?.hand_over(None).await.map(drop)
    }

    /// Whether this member leads, as far as it knows. For a moment two may think so.
    pub fn is_leader(&self) -> bool {
        self.0.consensus.standing().borrow().leader == Some(self.member())
    }

    /// Whether this member knows that it was removed.
    pub fn is_removed(&self) -> bool {
        self.0.consensus.standing().borrow().removed
    }

    /// The coordinators as this member knows them, with a quorum or without.
    pub async fn members(&self) -> Vec<CoordinatorStatus> {
        let mut standing = self.0.consensus.standing().borrow().clone();
        if let Some((own, network)) =
            standing.roster.members.get_mut(&self.member()).zip(self.0.network.get())
        {
            own.url.clone_from(&network.membership.url);
        }
        members::list(&standing)
    }

    /// The cluster's identity if this member has it. It never changes, so no quorum is needed.
    pub async fn local_identity(&self) -> Result<Option<Identity>, Problem> {
        if self.0.database.is_rebuilding() { Ok(None) } else { self.read_local(|view| view.identity()).await }
    }

    /// The cluster's identity; `None` before its first start is complete.
    pub async fn identity(&self) -> Result<Option<Identity>, Problem> {
        self.read(|view| view.identity()).await
    }

    /// Gives a new cluster its id, its admin token and the newest version. A cluster that has them keeps them.
    pub async fn found(&self, admin_token: TokenHash) -> Result<Identity, Problem> {
        let cluster = ropewalk_api::random_id::<ropewalk_rope::ClusterId>().founded();
        let identity = Identity { cluster, admin_token, created_at: Timestamp::now() };
        self.write(cluster::Command::Found { identity, version: VersionRange::OWN.max }.into(), None).await?;
        self.identity()
            .await?
            .ok_or_else(|| ProblemKind::Internal.because("the cluster's identity is missing"))
    }

    /// Whether the token with `hash` is an admin's and still works, as far as this member knows.
    pub async fn is_admin_token(&self, hash: TokenHash) -> Result<bool, Problem> {
        let found = self.read_local(move |view| view.credential(&hash, Timestamp::now())).await?;
        Ok(matches!(found, Some(access::Credential::Caller(caller)) if caller.user.role == UserRole::Admin))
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

    /// The ropes whose heads were written here since the last call, or `None` if they were too many to note.
    pub(crate) fn take_changed_ropes(&self) -> Option<std::collections::BTreeSet<ropewalk_rope::RopeId>> {
        self.0.database.changes.take()
    }

    pub(crate) fn trees(&self) -> library::TreeCache {
        self.0.trees.clone()
    }

    pub(crate) fn member(&self) -> u64 {
        self.0.consensus.member()
    }

    pub(crate) fn network(&self) -> Result<&Network, Problem> {
        let network = self.0.network.get().map(Arc::as_ref);
        network.ok_or_else(|| ProblemKind::Unavailable.because("this coordinator is on no network"))
    }

    /// Answers once the command is durable and applied. The audit log gets `note` in the same step.
    pub(crate) async fn write(&self, command: Command, note: Option<Note>) -> Result<(), Problem> {
        self.require(command.needs()).await?;
        let command = match note {
            Some(note) => Command::Noted { note, command: Some(command.into()) },
            None => command,
        };
        Ok(self.0.consensus.propose(command.encode()).await.map_err(problem)??)
    }

    /// Runs `query` on one state of the catalog, which holds every write answered before the call.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&View<'_>) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Problem> {
        self.catch_up().await?;
        self.read_local(query).await
    }

    /// Waits until this member holds every write answered before the call.
    pub(crate) async fn catch_up(&self) -> Result<(), Problem> {
        if self.0.database.is_rebuilding() {
            return Err(ProblemKind::Unavailable.because(Trouble::Rebuilding));
        }
        if caught_up::take() { Ok(()) } else { self.0.consensus.catch_up().await.map_err(problem) }
    }

    /// Like [`Self::read_local`], for what many ask at once. `question` names all that `query` depends on.
    pub(crate) async fn read_shared<T: Clone + Send + Sync + 'static>(
        &self,
        question: String,
        query: impl FnOnce(&View<'_>) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Problem> {
        let (writes, now) = (self.0.database.writes(), Instant::now());
        if let Some(answer) = self.0.memo.get(writes, now, &question) {
            return Ok(answer);
        }
        self.read_local(query).await.inspect(|answer| self.0.memo.put(writes, now, question, answer.clone()))
    }

    /// Like [`Self::read`], but without a quorum it soon settles for what this member has. Only a
    /// quorum can say that something does not exist.
    pub(crate) async fn read_or_recall<T: Send + 'static>(
        &self,
        query: impl FnOnce(&View<'_>) -> Result<Option<T>, StoreError> + Send + 'static,
    ) -> Result<Option<T>, Problem> {
        let caught_up = tokio::time::timeout(RECALL_DELAY, self.0.consensus.catch_up()).await;
        match caught_up.unwrap_or(Err(Failure::NoLeader)) {
            Ok(()) => self.read_local(query).await,
            Err(Failure::Removed) => Err(problem(Failure::Removed)),
            Err(failure) => self.read_local(query).await?.map(Some).ok_or_else(|| problem(failure)),
        }
    }

    /// Runs `query` on this member's state, which may be behind. It needs no quorum.
    pub(crate) async fn read_local<T: Send + 'static>(
        &self,
        query: impl FnOnce(&View<'_>) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Problem> {
        let permit = self.0.readers.clone().acquire_owned().await;
        let database = self.0.database.clone();
        let result = blocking(move || {
            let _permit = permit;
            // An empty catalog would say that nothing exists.
            database.with(|db| (!database.is_rebuilding()).then(|| query(&View::new(db))).transpose())
        });
        let answer = result.await.map_err(|error| problem(error.into()))?;
        answer.ok_or_else(|| ProblemKind::Unavailable.because(Trouble::Rebuilding))
    }
}

pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, StoreError> + Send + 'static,
) -> Result<T, StoreError> {
    tokio::task::spawn_blocking(work).await.unwrap_or_else(|error| Err(StoreError::Io(error.to_string())))
}

pub(crate) fn problem(failure: Failure) -> Problem {
    match &failure {
        // Another member can answer.
        Failure::Store(error) if error.is_loss() => ProblemKind::Unavailable,
        Failure::Store(StoreError::Damaged(_) | StoreError::Newer { .. }) => ProblemKind::Internal,
        Failure::Refused(Refusal::Unknown) => ProblemKind::NotFound,
        Failure::Refused(Refusal::WasRemoved) => ProblemKind::Gone,
        Failure::Refused(_) => ProblemKind::Conflict,
        _ => ProblemKind::Unavailable,
    }
    .because(failure)
}

#[cfg(test)]
mod tests;
