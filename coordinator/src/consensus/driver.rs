//! One member's Raft, with no I/O of its own.

use std::collections::{HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::mem;
use std::time::{Duration, Instant};

use prost::Message as _;
use raft::prelude::{ConfChange, Entry, EntryType, Message, MessageType};
use raft::{ProgressState, RawNode, ReadState, SnapshotStatus, StateRole};

use super::requests::{Awaited, Requests, Tag, Taken};
use super::roster::Health;
use super::{Answer, Failure, RequestId, Roster, Store, StoreError, logger};

const TICK: Duration = Duration::from_millis(50);
/// 0.8 to 1.4 s, so that even an election that takes two rounds is over within 3 s.
const ELECTION_TICKS: std::ops::Range<usize> = 16..28;
const LEADER_SILENCE: Duration = Duration::from_secs(2);
const BATCH_BYTES_MAX: u64 = 1 << 20;
/// How long a follower waits before it passes a proposal to the leader again.
const RESEND_DELAY: Duration = Duration::from_millis(500);
/// How many times its usual length the log may grow for the sake of a member that is catching up.
const LOG_GROWTH_MAX: u64 = 64;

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
        Self { waiting_max: 1024, patience: Duration::from_secs(4), entries_kept: 1024 }
    }
}

/// Where a member stands.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Status {
    /// Whether it leads.
    pub leading: bool,
    /// Whether it is the only voter and has applied all that is committed, so that reads need no round.
    pub alone: bool,
    /// Whom it takes to be the leader.
    pub leader: Option<u64>,
    /// Whether it knows that it was removed.
    pub removed: bool,
    /// Its term.
    pub term: u64,
    /// The last entry that it knows to be committed.
    pub committed: u64,
    /// The last entry that it has applied.
    pub applied: u64,
    /// How many entries its log holds.
    pub log_entries: u64,
    /// How many snapshots this driver has installed.
    pub snapshots: u64,
}

/// Turns requests, messages and time into answers and messages.
///
/// Hand it any number of events, then call [`Self::advance`], which stores them with one sync.
/// Messages may be lost, repeated and reordered; a proposal is applied at most once.
pub struct Driver<S: Store> {
    pub(super) raft: RawNode<S>,
    settings: Settings,
    run: u64,
    /// The latest time that it was told.
    pub(super) now: Instant,
    next_tick: Instant,
    /// When it last had a leader, or else started.
    led_at: Instant,
    /// When each other member last sent anything.
    pub(super) heard: HashMap<u64, Instant>,
    pub(super) requests: Requests<S::Outcome>,
    unasked_reads: bool,
    /// With the term that it is for.
    taken: (u64, Taken),
    applied_term: u64,
    snapshots: u64,
    messages: VecDeque<Message>,
}

impl<S: Store> Driver<S> {
    /// Takes up from what `store` holds. `run` is random. A lone voter stands for election at once.
    pub fn new(now: Instant, store: S, run: u64, settings: Settings) -> Result<Self, StoreError> {
        let config = raft::Config {
            id: store.member(),
            applied: store.applied(),
            election_tick: ELECTION_TICKS.start,
            max_election_tick: ELECTION_TICKS.end,
            heartbeat_tick: 2,
            pre_vote: true,
            check_quorum: true,
            max_inflight_msgs: 32,
            max_size_per_msg: BATCH_BYTES_MAX,
            max_committed_size_per_ready: BATCH_BYTES_MAX,
            max_uncommitted_size: 16 * BATCH_BYTES_MAX,
            ..raft::Config::default()
        };
        let alone = store.roster().voters().eq([config.id]);
        let mut raft = RawNode::new(&config, store, &logger::to_tracing()).map_err(damaged)?;
        if alone {
            raft.campaign().map_err(damaged)?;
        }
        Ok(Self {
            raft,
            settings,
            run,
            now,
            next_tick: now + TICK,
            led_at: now,
            heard: HashMap::new(),
            requests: Requests::new(),
            unasked_reads: false,
            taken: Default::default(),
            applied_term: 0,
            snapshots: 0,
            messages: VecDeque::new(),
        })
    }

    /// Asks for `command`, which is not empty, to be applied on every member.
    pub fn propose(&mut self, now: Instant, command: Vec<u8>) -> RequestId {
        self.take(now, Awaited::Leader { command }).0
    }

    /// Asks to be told when a read of the state machine would be linearizable.
    pub fn read(&mut self, now: Instant) -> RequestId {
        let (id, taken) = self.take(now, Awaited::ReadIndex);
        self.unasked_reads |= taken;
        id
    }

    /// Takes a message from another member. After an error the driver is of no further use.
    pub fn handle_message(&mut self, now: Instant, message: Message) -> Result<(), StoreError> {
        self.now = now;
        let raft = &self.raft.raft;
        if message.to != raft.id {
            return Ok(());
        }
        if self.store().roster().members.contains_key(&message.from) {
            self.heard.insert(message.from, now);
        }
        let first = message.entries.first();
        match message.msg_type() {
            MessageType::MsgPropose => self.take_once(first.and_then(|e| Tag::decode(&e.context)), message),
            MessageType::MsgReadIndex => self.take_once(first.and_then(|e| Tag::decode(&e.data)), message),
            // Only a store that went back in time gets here, and Raft would panic.
            MessageType::MsgHeartbeat
                if message.term >= raft.term && message.commit > raft.raft_log.last_index() =>
            {
                return Err(StoreError::Forgetful);
            }
            _ => drop(self.raft.step(message)),
        }
        Ok(())
    }

    /// Says that messages for `member` were lost.
    pub fn handle_unreachable(&mut self, member: u64) {
        self.raft.report_unreachable(member);
    }

    /// Says how sending a snapshot ended. Every snapshot that is polled out must be reported.
    pub fn handle_snapshot_sent(&mut self, member: u64, arrived: bool) {
        let status = if arrived { SnapshotStatus::Finish } else { SnapshotStatus::Failure };
        self.raft.report_snapshot(member, status);
    }

    /// Says that another member knows this one to be removed. The leader does not wait to tell it.
    pub fn handle_removal(&mut self) -> Result<(), StoreError> {
        self.raft.mut_store().retire()
    }

    /// When [`Self::handle_timeout`] next has work.
    pub fn poll_timeout(&self) -> Instant {
        self.next_tick
    }

    /// Runs the timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.now = now;
        if now < self.next_tick {
            return;
        }
        // Missed ticks are not made up for, or one slow sync would start an election.
        self.next_tick = now + TICK;
        // Drawn from `run`, so that a simulation repeats.
        let mut hasher = DefaultHasher::new();
        (self.run, self.raft.raft.term).hash(&mut hasher);
        let ticks = ELECTION_TICKS.start + hasher.finish() as usize % ELECTION_TICKS.len();
        self.raft.raft.set_randomized_election_timeout(ticks);
        self.raft.tick();

        let led = self.status().leader.is_some();
        self.requests.settle(|due, awaited| {
            // Raft drops a ReadIndex without a word, in an election for one, so ask again.
            self.unasked_reads |= matches!(awaited, Awaited::ReadIndex);
            (due <= now).then_some(Answer::Failed(match awaited {
                Awaited::Leader { .. } if led => Failure::Busy,
                Awaited::Leader { .. } | Awaited::ReadIndex => Failure::NoLeader,
                _ => Failure::TimedOut,
            }))
        });
        self.balance_votes();
    }

    /// Stores and applies all that is ready. After an error the driver is of no further use.
    pub fn advance(&mut self) -> Result<(), StoreError> {
        self.submit();
        while self.raft.has_ready() {
            let mut ready = self.raft.ready();
            self.store().check()?;
            self.messages.extend(ready.take_messages());
            if !ready.snapshot().is_empty() {
                let state = self.raft.raft.hard_state();
                self.raft.mut_store().install(ready.snapshot(), state)?;
                self.snapshots += 1;
                // Whether they are in it, nobody can tell.
                self.requests.settle(|_, awaited| {
                    let sent = matches!(awaited, Awaited::Entry { .. } | Awaited::Roster { .. });
                    sent.then_some(Answer::Failed(Failure::TimedOut))
                });
            }
            if !ready.entries().is_empty() || ready.hs().is_some() {
                self.raft.mut_store().persist(ready.entries(), ready.hs(), ready.must_sync())?;
            }
            self.messages.extend(ready.take_persisted_messages());
            let committed = ready.take_committed_entries();
            for state in ready.take_read_states() {
                self.handle_read_state(&state);
            }
            let mut light = self.raft.advance_append(ready);
            self.store().check()?;
            self.messages.extend(light.take_messages());
            // Not earlier: `advance_append` panics on a leader that has applied its own removal.
            self.apply(committed)?;
            self.apply(light.take_committed_entries())?;
            self.raft.advance_apply();
            self.step_down_if_voteless();
            self.submit();
        }
        self.store().check()?;
        let Status { applied, removed, leader, .. } = self.status();
        if leader.is_some() {
            self.led_at = self.now;
        }
        self.requests.settle(|_, awaited| match *awaited {
            Awaited::Applied(index) if index <= applied => Some(Answer::Readable),
            _ => removed.then_some(Answer::Failed(Failure::Removed)),
        });
        self.compact()
    }

    /// The next message for another member.
    pub fn poll_message(&mut self) -> Option<Message> {
        self.messages.pop_front()
    }

    /// The next answer. Every request gets exactly one.
    pub fn poll_answer(&mut self) -> Option<(RequestId, Answer<S::Outcome>)> {
        self.requests.answers.pop_front()
    }

    /// Where this member stands.
    pub fn status(&self) -> Status {
        let (raft, store) = (&self.raft.raft, self.store());
        let removed = store.retired() || store.roster().removed.contains(&raft.id);
        let leading = raft.state == StateRole::Leader;
        // A learner stands in no election, so Raft never makes it forget a leader.
        let led = self.heard.get(&raft.leader_id).is_some_and(|&heard| self.now < heard + LEADER_SILENCE);
        let is_current = raft.commit_to_current_term() && store.applied() == raft.raft_log.committed;
        Status {
            leading,
            alone: leading && !removed && is_current && store.roster().voters().eq([raft.id]),
            leader: ((leading || led) && !removed).then_some(raft.leader_id),
            removed,
            term: raft.term,
            committed: raft.raft_log.committed,
            applied: store.applied(),
            log_entries: raft.raft_log.last_index() + 1 - raft.raft_log.first_index(),
            snapshots: self.snapshots,
        }
    }

    /// Its store.
    pub fn store(&self) -> &S {
        self.raft.store()
    }

    /// Names a new request, and says whether it now waits.
    pub(super) fn take(&mut self, now: Instant, awaited: Awaited) -> (RequestId, bool) {
        self.now = now;
        let (id, status) = (self.requests.next_id(), self.status());
        let failure = if status.removed {
            Failure::Removed
        } else if status.leader.is_none() && now > self.led_at + self.settings.patience {
            // This is no mere election, so waiting would only pile up callers.
            Failure::NoLeader
        } else if self.requests.waiting.len() >= self.settings.waiting_max {
            Failure::Busy
        } else {
            self.requests.waiting.insert(id, (now + self.settings.patience, awaited));
            return (id, true);
        };
        self.requests.answers.push_back((id, Answer::Failed(failure)));
        (id, false)
    }

    pub(super) fn tag(&self, id: RequestId) -> Tag {
        Tag { run: self.run, id, term: self.raft.raft.term }
    }

    fn own_request(&self, context: &[u8]) -> Option<RequestId> {
        Tag::decode(context).filter(|tag| tag.run == self.run).map(|tag| tag.id)
    }

    /// Puts to the leader, if there is one, whatever it may not have.
    fn submit(&mut self) {
        let Status { leader: Some(_), leading, term, .. } = self.status() else { return };
        for (&id, (_, awaited)) in &mut self.requests.waiting {
            let command = match awaited {
                Awaited::Leader { command } => command,
                Awaited::Entry { command, term: sent_in, sent }
                    if !leading && *sent_in == term && *sent + RESEND_DELAY <= self.now =>
                {
                    command
                }
                _ => continue,
            };
            if self.raft.propose(Tag { run: self.run, id, term }.encode(), command.clone()).is_err() {
                break;
            }
            *awaited = Awaited::Entry { command: mem::take(command), term, sent: self.now };
        }
        if mem::take(&mut self.unasked_reads) {
            // A tag is never used twice: late answers to its first use would confirm later reads.
            let id = self.requests.next_id();
            self.raft.read_index(self.tag(id).encode());
        }
    }

    /// Takes a follower's request only in the term that it was meant for, and only once.
    fn take_once(&mut self, tag: Option<Tag>, message: Message) {
        let Status { leading: true, term, .. } = self.status() else { return };
        if self.taken.0 != term {
            self.taken = (term, Taken::default());
        }
        if let Some(tag) = tag.filter(|&tag| tag.term == term && !self.taken.1.may_hold(tag))
            && self.raft.step(message).is_ok()
        {
            self.taken.1.insert(tag);
        }
    }

    fn apply(&mut self, entries: Vec<Entry>) -> Result<(), StoreError> {
        for entry in entries {
            let answer = match entry.entry_type() {
                EntryType::EntryNormal => {
                    let command = (!entry.data.is_empty()).then_some(&entry.data[..]);
                    self.raft.mut_store().apply(entry.index, command)?.map(Answer::Applied)
                }
                EntryType::EntryConfChange => {
                    let change = ConfChange::decode(&entry.data[..]).map_err(damaged)?;
                    let roster = Roster::decode(&change.context)?;
                    self.heard.retain(|id, _| roster.members.contains_key(id));
                    self.raft.mut_store().apply_roster(entry.index, roster)?;
                    self.raft.apply_conf_change(&change).map_err(damaged)?;
                    Some(Answer::Changed)
                }
                EntryType::EntryConfChangeV2 => return Err(damaged("an entry of an unknown kind")),
            };
            if let Some((id, answer)) = self.own_request(&entry.context).zip(answer) {
                self.requests.answer(id, answer);
            }
            if mem::replace(&mut self.applied_term, entry.term) < entry.term {
                self.take_back_lost(entry.term);
            }
        }
        Ok(())
    }

    /// Terms never fall along a log, so what earlier leaders have not committed by now never will be.
    fn take_back_lost(&mut self, applied_term: u64) {
        self.requests.settle(|_, awaited| match awaited {
            Awaited::Entry { command, term, .. } if *term < applied_term => {
                *awaited = Awaited::Leader { command: mem::take(command) };
                None
            }
            Awaited::Roster { term } if *term < applied_term => Some(Answer::Failed(Failure::Unsettled)),
            _ => None,
        });
    }

    /// The index serves every read that came before it was asked for.
    fn handle_read_state(&mut self, state: &ReadState) {
        let Some(asked) = self.own_request(&state.request_ctx) else { return };
        for (_, (_, awaited)) in self.requests.waiting.range_mut(..asked) {
            if matches!(awaited, Awaited::ReadIndex) {
                *awaited = Awaited::Applied(state.index);
            }
        }
    }

    fn compact(&mut self) -> Result<(), StoreError> {
        let (applied, kept) = (self.store().applied(), self.settings.entries_kept.max(1));
        let held = applied + 1 - self.raft.raft.raft_log.first_index();
        if held < kept.saturating_mul(2) {
            return Ok(());
        }
        // Otherwise a snapshot that is slow to send would be out of date whenever it arrived.
        let awaited = self.status().leading
            && self.raft.raft.prs().iter().any(|(&id, progress)| {
                let active = progress.state == ProgressState::Snapshot || self.health(id) != Health::Silent;
                active && progress.matched < applied - kept
            });
        if !awaited || held >= kept.saturating_mul(LOG_GROWTH_MAX) {
            self.raft.mut_store().compact(applied - kept)?;
        }
        Ok(())
    }
}

fn damaged(error: impl ToString) -> StoreError {
    StoreError::Damaged(error.to_string())
}
