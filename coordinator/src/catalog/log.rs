//! Raft's own state in RocksDB, under keys that start with a capital.

use std::sync::Arc;

use prost::Message;
use raft::prelude::{Entry, EntryType, HardState, Snapshot, SnapshotMetadata};
use raft::{GetEntriesContext, RaftState, Storage, StorageError};
use rocksdb::{DB, WriteBatch};
use serde::{Deserialize, Serialize};

use super::database::Database;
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
}

impl Log {
    /// `origin` matters only if the database is new.
    pub fn open(database: Arc<Database>, origin: Origin) -> Result<Self, StoreError> {
        database.reopen()?;
        if let Some(bytes) = database.with(|db| Ok(db.get(POSITION_KEY)?))? {
            let roster = database.with(|db| db.get(ROSTER_KEY)?.ok_or_else(|| damaged(ROSTER_KEY)))?;
            return Ok(Self { database, position: decode(&bytes)?, roster: Roster::decode(&roster)? });
        }
        let member = (u128::from_le_bytes(ropewalk_api::random_id()) as u64).max(1);
        // A founder's log starts after entry 1, so a newcomer needs a snapshot, which names the members.
        let (at, roster) = match origin {
            Origin::Founder => (1, Roster::founded_by(member)),
            Origin::Newcomer => (0, Roster::default()),
        };
        let position =
            Position { member, compacted: at, compacted_term: at, applied: at, last: at, retired: false };
        let mut batch = WriteBatch::default();
        batch.put(HARD_STATE_KEY, HardState { term: at, vote: 0, commit: at }.encode_to_vec());
        batch.put(ROSTER_KEY, roster.encode());
        let mut log = Self { database, position, roster };
        log.write(batch, position, true)?;
        Ok(log)
    }

    fn write(&mut self, mut batch: WriteBatch, position: Position, sync: bool) -> Result<(), StoreError> {
        batch.put(POSITION_KEY, encode(&position));
        self.database.write(batch, sync)?;
        self.position = position;
        Ok(())
    }

    fn message<M: Message + Default>(&self, key: &[u8]) -> Result<M, StoreError> {
        let bytes = self.database.with(|db| Ok(db.get(key)?))?;
        let message = bytes.and_then(|bytes| M::decode(&bytes[..]).ok());
        message.ok_or_else(|| damaged(key))
    }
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
    let Some(bytes) = db.get(POSITION_KEY)? else { return Ok(()) };
    let Position { applied, last, .. } = decode(&bytes)?;
    for key in (applied + 1..=last).map(entry_key) {
        let entry = db.get(&key)?.and_then(|bytes| Entry::decode(&bytes[..]).ok());
        let entry = entry.ok_or_else(|| damaged(&key))?;
        if entry.entry_type() == EntryType::EntryNormal && !entry.data.is_empty() {
            take(&entry.data)?;
        }
    }
    Ok(())
}

fn damaged(key: &[u8]) -> StoreError {
    StoreError::Damaged(format!("Raft's record {}", key.escape_ascii()))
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
            let entry: Entry = self.message(&entry_key(index))?;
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
            _ => Ok(self.message::<Entry>(&entry_key(index))?.term),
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

    fn retire(&mut self) -> Result<(), StoreError> {
        self.write(WriteBatch::default(), Position { retired: true, ..self.position }, true)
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
        self.write(batch, Position { last, ..self.position }, sync)
    }

    fn apply(&mut self, index: u64, command: Option<&[u8]>) -> Result<Option<Outcome>, StoreError> {
        let (outcome, batch) = match command.map(Command::decode).transpose()? {
            Some(command) => {
                let (outcome, batch) = self.database.with(|db| state::apply(View::new(db), command))?;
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
        Ok(())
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
        Ok(())
    }

    fn compact(&mut self, index: u64) -> Result<(), StoreError> {
        let compacted_term = self.message::<Entry>(&entry_key(index))?.term;
        let mut batch = WriteBatch::default();
        for dropped in self.position.compacted + 1..=index {
            batch.delete(entry_key(dropped));
        }
        self.write(batch, Position { compacted: index, compacted_term, ..self.position }, false)
    }
}
