//! One member's Raft, with no I/O of its own.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use raft::prelude::{Entry, EntryType, Message};
use raft::{RawNode, ReadState, StateRole};

use super::{Store, StoreError, logger};

const TICK: Duration = Duration::from_millis(100);
const ELECTION_TICKS: usize = 10;
const BATCH_BYTES_MAX: u64 = 1 << 20;

/// A driver's bounds.
#[derive(Debug, Clone, Copy)]
pub struct Settings {
    /// How many requests may wait for an answer.
    pub waiting_max: usize,
    /// How long each may wait.
    pub patience: Duration,
    /// How many applied entries the log keeps at least. It is cut when it has twice as many.
    pub entries_kept: u64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { waiting_max: 1024, patience: Duration::from_secs(5), entries_kept: 1024 }
    }
}

/// Pairs a request with its answer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RequestId(u64);

/// How a request ended.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Answer<Outcome> {
    /// The command is committed, and came to this.
    Applied(Outcome),
    /// The state machine holds every write that was answered before the read was asked for.
    Readable,
    /// Neither.
    Failed(Failure),
}

/// Why a request has no result.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// Too many are waiting; it had no effect.
    #[error("the catalog has too many calls waiting; try again shortly")]
    Busy,
    /// There is no leader to take it; it had no effect.
    #[error("the coordinators have no leader; check that most of them are running")]
    NoLeader,
    /// No quorum answered. A write may still take effect.
    #[error("the coordinators did not answer in time; a change may still take effect")]
    TimedOut,
    /// The store failed. A write may still take effect.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The process is stopping.
    #[error("the server is stopping")]
    Stopped,
}

/// Where a member stands.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Status {
    /// Whether it leads.
    pub leading: bool,
    /// Its term.
    pub term: u64,
    /// The last entry that it knows to be committed.
    pub committed: u64,
    /// The last entry that it has applied.
    pub applied: u64,
    /// How many entries its log holds.
    pub log_entries: u64,
}

enum Awaited {
    /// A proposal, for its entry to be applied.
    Entry,
    /// A read, for the leader to name its commit index.
    ReadIndex,
    /// A read, for this entry to be applied.
    Applied(u64),
}

/// Turns requests, messages and time into answers and messages.
///
/// Hand it any number of events, then call [`Self::advance`], which stores them with one sync.
pub struct Driver<S: Store> {
    raft: RawNode<S>,
    settings: Settings,
    /// Tells this run's requests from those of other members and earlier runs.
    run: u64,
    requests: u64,
    next_tick: Instant,
    waiting: BTreeMap<RequestId, (Instant, Awaited)>,
    /// The newest read that has not been put to the leader.
    unasked_read: Option<RequestId>,
    messages: VecDeque<Message>,
    answers: VecDeque<(RequestId, Answer<S::Outcome>)>,
}

impl<S: Store> Driver<S> {
    /// Takes up from what `store` holds. `run` is random. A lone voter stands for election at once.
    pub fn new(now: Instant, store: S, run: u64, settings: Settings) -> Result<Self, StoreError> {
        let config = raft::Config {
            id: store.member(),
            applied: store.applied(),
            election_tick: ELECTION_TICKS,
            heartbeat_tick: 1,
            pre_vote: true,
            check_quorum: true,
            max_size_per_msg: BATCH_BYTES_MAX,
            max_committed_size_per_ready: BATCH_BYTES_MAX,
            max_uncommitted_size: 16 * BATCH_BYTES_MAX,
            ..raft::Config::default()
        };
        let damaged = |error: raft::Error| StoreError::Damaged(error.to_string());
        let alone = store.initial_state().map_err(damaged)?.conf_state.voters == [config.id];
        let mut raft = RawNode::new(&config, store, &logger::to_tracing()).map_err(damaged)?;
        if alone {
            raft.campaign().map_err(damaged)?;
        }
        Ok(Self {
            raft,
            settings,
            run,
            requests: 0,
            next_tick: now + TICK,
            waiting: BTreeMap::new(),
            unasked_read: None,
            messages: VecDeque::new(),
            answers: VecDeque::new(),
        })
    }

    /// Asks for `command`, which is not empty, to be applied on every member.
    pub fn propose(&mut self, now: Instant, command: Vec<u8>) -> RequestId {
        let (id, taken) = self.take(now, Awaited::Entry);
        if taken && self.raft.propose(self.context(id), command).is_err() {
            let leaderless = self.raft.raft.leader_id == raft::INVALID_ID;
            self.answer(id, Answer::Failed(if leaderless { Failure::NoLeader } else { Failure::Busy }));
        }
        id
    }

    /// Asks to be told when a read of the state machine would be linearizable.
    pub fn read(&mut self, now: Instant) -> RequestId {
        let (id, taken) = self.take(now, Awaited::ReadIndex);
        if taken {
            self.unasked_read = Some(id);
        }
        id
    }

    /// Takes a message from another member.
    pub fn handle_message(&mut self, message: Message) {
        if let Err(error) = self.raft.step(message) {
            tracing::debug!(%error, "dropped a Raft message");
        }
    }

    /// When [`Self::handle_timeout`] next has work.
    pub fn poll_timeout(&self) -> Instant {
        self.next_tick
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        if now < self.next_tick {
            return;
        }
        // Missed ticks are not made up for, or one slow sync would start an election.
        self.next_tick = now + TICK;
        self.raft.tick();
        while let Some((&id, _)) = self.waiting.first_key_value().filter(|(_, (due, _))| *due <= now) {
            self.answer(id, Answer::Failed(Failure::TimedOut));
        }
        // Raft drops a ReadIndex without a word, in an election for one, so ask again.
        let unanswered = self.waiting.iter().rfind(|(_, (_, awaited))| matches!(awaited, Awaited::ReadIndex));
        self.unasked_read = unanswered.map(|(&id, _)| id);
    }

    /// Stores and applies all that is ready. After an error the driver is of no further use.
    pub fn advance(&mut self) -> Result<(), StoreError> {
        if let Some(id) = self.unasked_read.take() {
            self.raft.read_index(self.context(id));
        }
        while self.raft.has_ready() {
            let mut ready = self.raft.ready();
            if !ready.snapshot().is_empty() {
                return Err(StoreError::Damaged("a snapshot arrived, and this release takes none".into()));
            }
            self.messages.extend(ready.take_messages());
            if !ready.entries().is_empty() || ready.hs().is_some() {
                self.raft.mut_store().persist(ready.entries(), ready.hs(), ready.must_sync())?;
            }
            self.messages.extend(ready.take_persisted_messages());
            self.apply(ready.take_committed_entries())?;
            for state in ready.take_read_states() {
                self.handle_read_state(&state);
            }
            let mut light = self.raft.advance_append(ready);
            self.messages.extend(light.take_messages());
            self.apply(light.take_committed_entries())?;
            self.raft.advance_apply();
        }
        self.release_reads();
        self.compact()
    }

    /// The next message for another member.
    pub fn poll_message(&mut self) -> Option<Message> {
        self.messages.pop_front()
    }

    /// The next answer. Every request gets exactly one.
    pub fn poll_answer(&mut self) -> Option<(RequestId, Answer<S::Outcome>)> {
        self.answers.pop_front()
    }

    /// Where this member stands.
    pub fn status(&self) -> Status {
        let log = &self.raft.raft.raft_log;
        Status {
            leading: self.raft.raft.state == StateRole::Leader,
            term: self.raft.raft.term,
            committed: log.committed,
            applied: self.store().applied(),
            log_entries: log.last_index() + 1 - log.first_index(),
        }
    }

    /// Its store.
    pub fn store(&self) -> &S {
        self.raft.store()
    }

    /// Names a new request, and says whether there was room for it.
    fn take(&mut self, now: Instant, awaited: Awaited) -> (RequestId, bool) {
        self.requests += 1;
        let id = RequestId(self.requests);
        let room = self.waiting.len() < self.settings.waiting_max;
        if room {
            self.waiting.insert(id, (now + self.settings.patience, awaited));
        } else {
            self.answers.push_back((id, Answer::Failed(Failure::Busy)));
        }
        (id, room)
    }

    fn answer(&mut self, id: RequestId, answer: Answer<S::Outcome>) {
        if self.waiting.remove(&id).is_some() {
            self.answers.push_back((id, answer));
        }
    }

    fn context(&self, id: RequestId) -> Vec<u8> {
        [self.run.to_be_bytes(), id.0.to_be_bytes()].concat()
    }

    fn own_request(&self, context: &[u8]) -> Option<RequestId> {
        let number = context.strip_prefix(&self.run.to_be_bytes())?;
        Some(RequestId(u64::from_be_bytes(number.try_into().ok()?)))
    }

    fn apply(&mut self, entries: Vec<Entry>) -> Result<(), StoreError> {
        for entry in entries {
            if entry.entry_type() != EntryType::EntryNormal {
                return Err(StoreError::Damaged(
                    "the log changes the members, and this release has one".into(),
                ));
            }
            let command = (!entry.data.is_empty()).then_some(&entry.data[..]);
            let outcome = self.raft.mut_store().apply(entry.index, command)?;
            if let Some((id, outcome)) = self.own_request(&entry.context).zip(outcome) {
                self.answer(id, Answer::Applied(outcome));
            }
        }
        Ok(())
    }

    /// The index serves every earlier read too, since they all came before it was asked for.
    fn handle_read_state(&mut self, state: &ReadState) {
        let Some(asked) = self.own_request(&state.request_ctx) else { return };
        for (_, (_, awaited)) in self.waiting.range_mut(..=asked) {
            if matches!(awaited, Awaited::ReadIndex) {
                *awaited = Awaited::Applied(state.index);
            }
        }
    }

    fn release_reads(&mut self) {
        let applied = self.store().applied();
        self.waiting.retain(|&id, (_, awaited)| {
            let readable = matches!(*awaited, Awaited::Applied(index) if index <= applied);
            if readable {
                self.answers.push_back((id, Answer::Readable));
            }
            !readable
        });
    }

    fn compact(&mut self) -> Result<(), StoreError> {
        let (applied, kept) = (self.store().applied(), self.settings.entries_kept);
        if applied + 1 - self.raft.raft.raft_log.first_index() >= 2 * kept.max(1) {
            self.raft.mut_store().compact(applied - kept)?;
        }
        Ok(())
    }
}
