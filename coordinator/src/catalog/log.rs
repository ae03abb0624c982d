//! Raft's own state in RocksDB, under keys that start with a capital.

use std::collections::VecDeque;
use std::sync::Arc;

use prost::Message;
use raft::prelude::{Entry, EntryType, HardState, Snapshot, SnapshotMetadata};
use raft::{GetEntriesContext, RaftState, Storage, StorageError};
use rocksdb::{DB, WriteBatch};
use serde::{Deserialize, Serialize};

use super::database::{Database, Role};
use super::records::{decode, encode};
use super::{Command, Origin, Outcome, View, snapshot, state};
use crate::consensus::{Roster, Store, StoreError};

const POSITION_KEY: &[u8] = b"P";
const HARD_STATE_KEY: &[u8] = b"H";
const ROSTER_KEY: &[u8] = b"M";

fn entry_key(index: u64) -> Vec<u8> {
    [&b"L"[..], &index.to_be_bytes()].concat()
}

/// Who this member is and how far it has got. It is written in every batch that changes it.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
struct Position {
    member: u64,
    /// The last entry dropped from the log.
    compacted: u64,
    compacted_term: u64,
    applied: u64,
    last: u64,
    /// Whether it has been told that it was removed.
    retired: bool,
}

pub struct Log {
    database: Arc<Database>,
    position: Position,
    roster: Roster,
    /// Those of the entries in the log. Raft has no way to be told that it can't have one.
    terms: VecDeque<u64>,
}

impl Log {
    /// Like [`Self::open`], but a catalog that has lost something makes way for a newcomer's if other
    /// members can give it back. That takes a process that `knows_others`.
    pub fn open_or_replace(
        database: Arc<Database>,
        origin: Origin,
        knows_others: bool,
    ) -> Result<Self, StoreError> {
        let can_replace = || knows_others && database.is_replaceable().unwrap_or(origin == Origin::Newcomer);
        let loss = match Self::open(database.clone(), origin) {
            Err(error) if error.is_loss() && can_replace() => error,
            opened => return opened,
        };
        let place = database.begin_rebuild()?.map(|place| place.display().to_string());
        let cause = match loss {
            StoreError::Damaged(cause) => cause,
            other => other.to_string(),
        };
        tracing::error!(cause, kept_in = place, "the catalog is damaged; rebuilding it from the others");
        Self::open(database, origin)
    }

    /// `origin` matters only if the database is new.
    pub fn open(database: Arc<Database>, origin: Origin) -> Result<Self, StoreError> {
        database.reopen()?;
        if let Some(bytes) = database.with(|db| Ok(db.get(POSITION_KEY)?))? {
            let roster = database.with(|db| db.get(ROSTER_KEY)?.ok_or_else(|| damaged(ROSTER_KEY)))?;
            let (position, roster) = (decode(&bytes)?, Roster::decode(&roster)?);
            let log = Self { terms: database.with(terms)?, database, position, roster };
            return log.update_mark().map(|()| log);
        }
        let member = (u128::from_le_bytes(ropewalk_api::random_id()) as u64).max(1);
        // A founder's log starts after entry 1, so a newcomer needs a snapshot, which names the members.
        let (at, roster) = match origin {
            Origin::Founder if database.replaces().is_none() => (1, Roster::founded_by(member)),
            _ => (0, Roster::default()),
        };
        let position =
            Position { member, compacted: at, compacted_term: at, applied: at, last: at, retired: false };
        let mut batch = WriteBatch::default();
        batch.put(HARD_STATE_KEY, HardState { term: at, vote: 0, commit: at }.encode_to_vec());
        batch.put(ROSTER_KEY, roster.encode());
        let mut log = Self { database, position, roster, terms: VecDeque::new() };
        log.write(batch, position, true)?;
        log.update_mark().map(|()| log)
    }

    /// After each synced change to who this member is.
    fn update_mark(&self) -> Result<(), StoreError> {
        let Position { member, retired, applied, .. } = self.position;
        let removed = retired || self.roster.removed.contains(&member);
        self.database.mark_as(Role { member, only_voter: self.roster.voters().eq([member]), removed })?;
        self.database.note_empty(applied == 0);
        Ok(())
    }

    fn write(&mut self, mut batch: WriteBatch, position: Position, sync: bool) -> Result<(), StoreError> {
        batch.put(POSITION_KEY, encode(&position));
        self.database.write(batch, sync)?;
        self.position = position;
        Ok(())
    }

    fn message<M: Message + Default>(&self, key: &[u8]) -> Result<M, StoreError> {
        self.database.with(|db| message(db, key))
    }

    /// That of an entry in the log.
    fn term_of(&self, index: u64) -> u64 {
        self.terms[(index - self.position.compacted - 1) as usize]
    }
}

fn message<M: Message + Default>(db: &DB, key: &[u8]) -> Result<M, StoreError> {
    db.get(key)?.and_then(|bytes| M::decode(&bytes[..]).ok()).ok_or_else(|| damaged(key))
}

fn position(db: &DB) -> Result<Option<Position>, StoreError> {
    db.get(POSITION_KEY)?.map(|bytes| decode(&bytes)).transpose()
}

/// Whose catalog it is. A new or restored one is nobody's yet.
pub fn member(db: &DB) -> Result<Option<u64>, StoreError> {
    Ok(position(db)?.map(|position| position.member))
}

/// The term of each entry in the log. It fails if one is missing.
pub fn terms(db: &DB) -> Result<VecDeque<u64>, StoreError> {
    let Some(Position { compacted, last, .. }) = position(db)? else { return Ok(VecDeque::new()) };
    (compacted + 1..=last).map(|index| Ok(message::<Entry>(db, &entry_key(index))?.term)).collect()
}

/// Which entry `state` is as of, with the roster as data.
pub fn describe(state: &rocksdb::Snapshot<'_>) -> Result<Snapshot, StoreError> {
    let record = |key: &[u8]| state.get(key)?.ok_or_else(|| damaged(key));
    let (position, data): (Position, _) = (decode(&record(POSITION_KEY)?)?, record(ROSTER_KEY)?);
    let (index, key) = (position.applied, entry_key(position.applied));
    let term = if index == position.compacted {
        position.compacted_term
    } else {
        Entry::decode(&record(&key)?[..]).map_err(|_| damaged(&key))?.term
    };
    let conf_state = Some(Roster::decode(&data)?.conf_state());
    Ok(Snapshot { data, metadata: Some(SnapshotMetadata { conf_state, index, term }) })
}

/// Hands `take` each command that is in the log and not yet applied, committed or not.
pub fn each_unapplied(
    db: &DB,
    mut take: impl FnMut(&[u8]) -> Result<(), StoreError>,
) -> Result<(), StoreError> {
    let Some(Position { applied, last, .. }) = position(db)? else { return Ok(()) };
    for key in (applied + 1..=last).map(entry_key) {
        let entry: Entry = message(db, &key)?;
        if entry.entry_type() == EntryType::EntryNormal && !entry.data.is_empty() {
            take(&entry.data)?;
        }
    }
    Ok(())
}

fn damaged(key: &[u8]) -> StoreError {
    StoreError::loss(format_args!("Raft's record {} is missing or garbled", key.escape_ascii()))
}

impl From<StoreError> for raft::Error {
    fn from(error: StoreError) -> Self {
        StorageError::Other(error.into()).into()
    }
}

impl Storage for Log {
    fn initial_state(&self) -> raft::Result<RaftState> {
        let mut hard_state: HardState = self.message(HARD_STATE_KEY)?;
        // Whatever was applied was committed, which saves a write for each commit.
        hard_state.commit = hard_state.commit.max(self.position.applied);
        Ok(RaftState::new(hard_state, self.roster.conf_state()))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        bytes_max: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        if low <= self.position.compacted {
            return Err(StorageError::Compacted.into());
        }
        if high > self.position.last + 1 {
            return Err(StorageError::Unavailable.into());
        }
        let bytes_max = bytes_max.into().unwrap_or(u64::MAX);
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for index in low..high {
            let entry = self.message(&entry_key(index)).unwrap_or_else(|error| {
                // Raft would panic at an error. The driver sees the failure before it uses the blank.
                self.database.fail(&error);
                Entry { index, term: self.term_of(index), ..Entry::default() }
            });
            bytes += entry.encoded_len() as u64;
            if bytes > bytes_max && !entries.is_empty() {
                break;
            }
            entries.push(entry);
        }
        Ok(entries)
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        let Position { compacted, compacted_term, last, .. } = self.position;
        match index {
            _ if index < compacted => Err(StorageError::Compacted.into()),
            _ if index == compacted => Ok(compacted_term),
            _ if index > last => Err(StorageError::Unavailable.into()),
            _ => Ok(self.term_of(index)),
        }
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.position.compacted + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.position.last)
    }

    /// Only a description. Whoever sends it streams the records, from a state that may be later.
    fn snapshot(&self, _: u64, _: u64) -> raft::Result<Snapshot> {
        let described = self.database.with(|db| describe(&db.snapshot()));
        described.map_err(|_| StorageError::SnapshotTemporarilyUnavailable.into())
    }
}

impl Store for Log {
    type Outcome = Outcome;

    fn member(&self) -> u64 {
        self.position.member
    }

    fn applied(&self) -> u64 {
        self.position.applied
    }

    fn roster(&self) -> &Roster {
        &self.roster
    }

    fn retired(&self) -> bool {
        self.position.retired
    }

    fn check(&self) -> Result<(), StoreError> {
        self.database.failure().map_or(Ok(()), Err)
    }

    fn handle_failure(&self, error: &StoreError) {
        self.database.fail(error);
    }

    fn retire(&mut self) -> Result<(), StoreError> {
        self.write(WriteBatch::default(), Position { retired: true, ..self.position }, true)?;
        self.update_mark()
    }

    fn persist(
        &mut self,
        entries: &[Entry],
        state: Option<&HardState>,
        sync: bool,
    ) -> Result<(), StoreError> {
        let mut batch = WriteBatch::default();
        for entry in entries {
            batch.put(entry_key(entry.index), entry.encode_to_vec());
        }
        let last = entries.last().map_or(self.position.last, |entry| entry.index);
        for overruled in last + 1..=self.position.last {
            batch.delete(entry_key(overruled));
        }
        if let Some(state) = state {
            batch.put(HARD_STATE_KEY, state.encode_to_vec());
        }
        self.write(batch, Position { last, ..self.position }, sync)?;
        self.terms.truncate((last - self.position.compacted) as usize - entries.len());
        self.terms.extend(entries.iter().map(|entry| entry.term));
        Ok(())
    }

    fn apply(&mut self, index: u64, command: Option<&[u8]>) -> Result<Option<Outcome>, StoreError> {
        let (outcome, batch) = match command.map(Command::decode).transpose()? {
            Some(command) => {
                let note = |key: &[u8]| self.database.changes.note(key);
                let (outcome, batch) =
                    self.database.with(|db| state::apply_noting(View::new(db), command, note))?;
                (Some(outcome), batch)
            }
            None => (None, WriteBatch::default()),
        };
        // No sync: the entry is durable, and is applied again if this is lost.
        self.write(batch, Position { applied: index, ..self.position }, false)?;
        Ok(outcome)
    }

    fn apply_roster(&mut self, index: u64, roster: Roster) -> Result<(), StoreError> {
        let mut batch = WriteBatch::default();
        batch.put(ROSTER_KEY, roster.encode());
        // Synced, so that no member comes back from a crash with voters that it had left behind.
        self.write(batch, Position { applied: index, ..self.position }, true)?;
        self.roster = roster;
        self.update_mark()
    }

    fn install(&mut self, snapshot: &Snapshot, state: HardState) -> Result<(), StoreError> {
        let roster = Roster::decode(&snapshot.data)?;
        let &SnapshotMetadata { index, term, .. } = snapshot.get_metadata();
        let position =
            Position { compacted: index, compacted_term: term, applied: index, last: index, ..self.position };
        let mut batch = WriteBatch::default();
        batch.delete_range(entry_key(0), entry_key(u64::MAX));
        batch.put(HARD_STATE_KEY, HardState { commit: index, ..state }.encode_to_vec());
        batch.put(ROSTER_KEY, roster.encode());
        batch.put(POSITION_KEY, encode(&position));
        self.database.exclusively(|db| snapshot::install(db, batch))?;
        (self.position, self.roster) = (position, roster);
        self.terms.clear();
        self.update_mark()
    }

    fn compact(&mut self, index: u64) -> Result<(), StoreError> {
        let compacted_term = self.term_of(index);
        let mut batch = WriteBatch::default();
        for dropped in self.position.compacted + 1..=index {
            batch.delete(entry_key(dropped));
        }
        let dropped = (index - self.position.compacted) as usize;
        self.write(batch, Position { compacted: index, compacted_term, ..self.position }, false)?;
        self.terms.drain(..dropped);
        Ok(())
    }
}
