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

    /// Fails once the store can't be trusted. Raft panics at a read that fails, so a store answers
    /// such a read with blank entries and reports it here. The driver asks before it acts on any.
    fn check(&self) -> Result<(), StoreError> {
        Ok(())
    }

    /// Tells the store why its driver is given up. After [`StoreError::Forgetful`] it may have
    /// forgotten votes too, so it must not be opened again as the same member.
    fn handle_failure(&self, _error: &StoreError) {}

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
    #[error("the catalog is damaged ({0}); `ropewalk restore` goes back to a backup")]
    Damaged(String),
    /// It lacks entries that it told the leader it had.
    #[error(
        "this coordinator's catalog has gone back in time, as an old copy would, and takes no part until \
         it is rebuilt from the others"
    )]
    Forgetful,
    /// Its file system is full.
    #[error("the file system that holds the catalog is full; free 20 MiB or more there")]
    Full,
    /// Reading or writing failed.
    #[error("the catalog's storage failed: {0}")]
    Io(String),
}

/// Sets damage to one member's files apart from a bad record, which every member would have.
const IN_FILES: &str = "in its files: ";

impl StoreError {
    /// This member's files no longer hold what it wrote.
    pub(crate) fn loss(cause: impl std::fmt::Display) -> Self {
        Self::Damaged(format!("{IN_FILES}{cause}"))
    }

    /// Whether this member has lost something that it stored, so that only another copy can help.
    pub fn is_loss(&self) -> bool {
        matches!(self, Self::Damaged(what) if what.starts_with(IN_FILES)) || *self == Self::Forgetful
    }
}

#[cfg(test)]
mod memory;
#[cfg(test)]
mod simulation;
#[cfg(test)]
mod tests;
