//! Raft (Ongaro and Ousterhout 2014), for any state machine.
//!
//! [`Driver`] has no clock, thread or socket: it is told the time, its messages are polled out, and
//! it reaches storage only through [`Store`]. A thin thread runs it in the server.

mod driver;
mod logger;
mod metrics;
mod thread;

pub use driver::{Answer, Driver, Failure, RequestId, Settings, Status};
use raft::prelude::{Entry, HardState};
pub(crate) use thread::Consensus;

/// A member's log and state machine.
pub trait Store: raft::Storage {
    /// What a command came to.
    type Outcome;

    /// This member's id, which no other member ever has.
    fn member(&self) -> u64;

    /// The last entry that the state machine holds.
    fn applied(&self) -> u64;

    /// Replaces the log from the first of `entries` on. With `sync`, all is durable on return.
    fn persist(&mut self, entries: &[Entry], state: Option<&HardState>, sync: bool)
    -> Result<(), StoreError>;

    /// Applies the entry at `index` and records that it did, atomically. A leader's first has no command.
    fn apply(&mut self, index: u64, command: Option<&[u8]>) -> Result<Option<Self::Outcome>, StoreError>;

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
    /// Its file system is full.
    #[error("the file system that holds the catalog is full; free some space there")]
    Full,
    /// Reading or writing failed.
    #[error("the catalog's storage failed: {0}")]
    Io(String),
}

#[cfg(test)]
mod tests;
