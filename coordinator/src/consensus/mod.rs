//! Raft (Ongaro and Ousterhout 2014), for any state machine.
//!
//! [`Driver`] has no clock, thread or socket: it is told the time, its messages are polled out, and
//! it reaches storage only through [`Store`]. A thin thread runs it in the server.

mod driver;
mod logger;
mod metrics;
mod orders;
mod requests;
mod roster;
mod thread;

pub use driver::{Driver, Settings, Status};
pub use orders::Order;
use raft::prelude::{Entry, HardState, Snapshot};
pub use requests::{Answer, Failure, Refusal, RequestId};
pub use roster::{MEMBERS_MAX, Member, Roster};
pub(crate) use thread::{Consensus, Event, Standing};

/// A member's log and state machine.
pub trait Store: raft::Storage {
    /// What a command came to.
    type Outcome;

    /// This member's id, which no other member ever has.
    fn member(&self) -> u64;

    /// The last entry that the state machine holds.
    fn applied(&self) -> u64;

    /// The members as of that entry.
    fn roster(&self) -> &Roster;

    /// Whether [`Self::retire`] was ever called.
    fn retired(&self) -> bool;

    /// Records durably that this member was removed.
    fn retire(&mut self) -> Result<(), StoreError>;

    /// Replaces the log from the first of `entries` on. With `sync`, all is durable on return.
    fn persist(&mut self, entries: &[Entry], state: Option<&HardState>, sync: bool)
    -> Result<(), StoreError>;

    /// Applies the entry at `index` and records that it did, atomically. A leader's first has no command.
    fn apply(&mut self, index: u64, command: Option<&[u8]>) -> Result<Option<Self::Outcome>, StoreError>;

    /// The same for an entry that changes the members.
    fn apply_roster(&mut self, index: u64, roster: Roster) -> Result<(), StoreError>;

    /// Replaces the log, the state machine and the roster, atomically and durably. Of `state`, it
    /// keeps the term and the vote.
    fn install(&mut self, snapshot: &Snapshot, state: HardState) -> Result<(), StoreError>;

    /// Drops the entries up to `index`, whose term stays known.
    fn compact(&mut self, index: u64) -> Result<(), StoreError>;
}

/// Why a member can't go on with its store.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    /// A later release wrote it.
    #[error("{what} has format version {found}, and this release reads up to {known}; upgrade Ropewalk")]
    Newer {
        /// The thing that is too new.
        what: &'static str,
        /// Its version.
        found: u32,
        /// The newest that this release reads.
        known: u32,
    },
    /// It holds what this release would never have written.
    #[error("the catalog is damaged ({0}); restore the data directory from a backup")]
    Damaged(String),
    /// It lacks entries that it told the leader it had.
    #[error(
        "this coordinator's catalog has gone back in time, as an old copy would; remove the coordinator \
         from the cluster, delete its DATA/catalog and start it again"
    )]
    Forgetful,
    /// Its file system is full.
    #[error("the file system that holds the catalog is full; free some space there")]
    Full,
    /// Reading or writing failed.
    #[error("the catalog's storage failed: {0}")]
    Io(String),
}

#[cfg(test)]
mod memory;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
