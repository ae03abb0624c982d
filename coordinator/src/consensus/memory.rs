//! A store in memory, for tests.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use raft::prelude::{Entry, HardState, Snapshot, SnapshotMetadata};
use raft::{GetEntriesContext, RaftState, Storage, StorageError};

use super::{Member, Roster, Store, StoreError};

#[derive(Clone, Default)]
struct State {
    hard_state: HardState,
    /// The index and term of the last entry dropped.
    compacted: (u64, u64),
    entries: Vec<Entry>,
    applied: u64,
    commands: Vec<Vec<u8>>,
    roster: Roster,
    retired: bool,
}

/// A state machine that lists its commands, and answers each with its place in the list.
#[derive(Clone)]
pub struct Memory {
    member: u64,
    state: State,
    /// What a crash leaves. Clones share it, as they would a disk.
    synced: Arc<Mutex<State>>,
    pub syncs: u32,
    pub full: Arc<AtomicBool>,
}

impl Memory {
    /// Member `member` of a cluster whose voters are 1 to `voters`; a newcomer if it is not among them.
    pub fn new(member: u64, voters: u64) -> Self {
        let mut state = State::default();
        if member <= voters {
            let members = (1..=voters).map(|id| (id, Member { url: String::new(), voter: true }));
            state.roster.members = members.collect();
            state.hard_state = HardState { term: 1, vote: 0, commit: 1 };
            (state.compacted, state.applied) = ((1, 1), 1);
        }
        Self { member, synced: Arc::new(state.clone().into()), state, syncs: 0, full: Arc::default() }
    }

    pub fn commands(&self) -> &[Vec<u8>] {
        &self.state.commands
    }

    /// Without what was written since the last sync.
    pub fn after_power_cut(&self) -> Self {
        Self { state: self.synced.lock().clone(), ..self.clone() }
    }

    fn offset(&self, index: u64) -> usize {
        (index - self.state.compacted.0 - 1) as usize
    }

    fn sync(&mut self) {
        *self.synced.lock() = self.state.clone();
        self.syncs += 1;
    }
}

impl Storage for Memory {
    fn initial_state(&self) -> raft::Result<RaftState> {
        let State { hard_state, applied, roster, .. } = &self.state;
        let commit = hard_state.commit.max(*applied);
        Ok(RaftState::new(HardState { commit, ..hard_state.clone() }, roster.conf_state()))
    }

    /// Two at a time where there is a limit, as if each were large.
    fn entries(
        &self,
        low: u64,
        high: u64,
        bytes_max: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        if low <= self.state.compacted.0 {
            return Err(StorageError::Compacted.into());
        }
        let limited = bytes_max.into().is_some_and(|bytes| bytes != raft::NO_LIMIT);
        let high = if limited { high.min(low + 2) } else { high };
        Ok(self.state.entries[self.offset(low)..self.offset(high)].to_vec())
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        match self.state.compacted {
            (compacted, _) if index < compacted => Err(StorageError::Compacted.into()),
            (compacted, term) if index == compacted => Ok(term),
            _ => Ok(self.state.entries.get(self.offset(index)).ok_or(StorageError::Unavailable)?.term),
        }
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.state.compacted.0 + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.state.compacted.0 + self.state.entries.len() as u64)
    }

    fn snapshot(&self, _: u64, _: u64) -> raft::Result<Snapshot> {
        let State { applied: index, roster, commands, .. } = &self.state;
        let (conf_state, term) = (Some(roster.conf_state()), self.term(*index)?);
        let data = serde_json::to_vec(&(roster, commands)).unwrap();
        Ok(Snapshot { data, metadata: Some(SnapshotMetadata { conf_state, index: *index, term }) })
    }
}

impl Store for Memory {
    type Outcome = usize;

    fn member(&self) -> u64 {
        self.member
    }

    fn applied(&self) -> u64 {
        self.state.applied
    }

    fn roster(&self) -> &Roster {
        &self.state.roster
    }

    fn retired(&self) -> bool {
        self.state.retired
    }

    fn retire(&mut self) -> Result<(), StoreError> {
        self.state.retired = true;
        self.sync();
        Ok(())
    }

    fn persist(
        &mut self,
        entries: &[Entry],
        state: Option<&HardState>,
        sync: bool,
    ) -> Result<(), StoreError> {
        if self.full.load(Ordering::SeqCst) {
            return Err(StoreError::Full);
        }
        if let Some(first) = entries.first() {
            assert!(first.index > self.state.applied, "an applied entry was overruled");
            self.state.entries.splice(self.offset(first.index).., entries.iter().cloned());
        }
        if let Some(state) = state {
            self.state.hard_state = state.clone();
        }
        if sync {
            self.sync();
        }
        Ok(())
    }

    fn apply(&mut self, index: u64, command: Option<&[u8]>) -> Result<Option<usize>, StoreError> {
        assert_eq!(index, self.state.applied + 1);
        assert!(index <= self.last_index().unwrap(), "applied before it was stored");
        self.state.applied = index;
        self.state.commands.extend(command.map(<[u8]>::to_vec));
        Ok(command.map(|_| self.state.commands.len()))
    }

    fn apply_roster(&mut self, index: u64, roster: Roster) -> Result<(), StoreError> {
        self.apply(index, None)?;
        self.state.roster = roster;
        self.sync();
        Ok(())
    }

    fn install(&mut self, snapshot: &Snapshot, state: HardState) -> Result<(), StoreError> {
        let (roster, commands) = serde_json::from_slice(&snapshot.data).unwrap();
        let &SnapshotMetadata { index, term, .. } = snapshot.get_metadata();
        self.state = State {
            hard_state: HardState { commit: index, ..state },
            compacted: (index, term),
            entries: Vec::new(),
            applied: index,
            commands,
            roster,
            retired: self.state.retired,
        };
        self.sync();
        Ok(())
    }

    fn compact(&mut self, index: u64) -> Result<(), StoreError> {
        let term = self.term(index).unwrap();
        self.state.entries.drain(..=self.offset(index));
        self.state.compacted = (index, term);
        Ok(())
    }
}
