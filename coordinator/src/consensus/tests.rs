use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use raft::prelude::Snapshot;
use raft::storage::MemStorage;
use raft::{GetEntriesContext, RaftState, Storage};

use super::*;

/// A state machine that lists its commands, and answers each with its place in the list.
#[derive(Clone)]
struct Memory {
    member: u64,
    log: MemStorage,
    applied: u64,
    commands: Vec<Vec<u8>>,
    syncs: u32,
    full: Arc<AtomicBool>,
}

impl Memory {
    fn new(member: u64, voters: u64) -> Self {
        let log = MemStorage::new_with_conf_state((Vec::from_iter(1..=voters), vec![]));
        Self { member, log, applied: 0, commands: Vec::new(), syncs: 0, full: Arc::default() }
    }
}

impl Storage for Memory {
    fn initial_state(&self) -> raft::Result<RaftState> {
        self.log.initial_state()
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        max_size: impl Into<Option<u64>>,
        context: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        self.log.entries(low, high, max_size, context)
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        self.log.term(index)
    }

    fn first_index(&self) -> raft::Result<u64> {
        self.log.first_index()
    }

    fn last_index(&self) -> raft::Result<u64> {
        self.log.last_index()
    }

    fn snapshot(&self, index: u64, to: u64) -> raft::Result<Snapshot> {
        self.log.snapshot(index, to)
    }
}

impl Store for Memory {
    type Outcome = usize;

    fn member(&self) -> u64 {
        self.member
    }

    fn applied(&self) -> u64 {
        self.applied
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
        self.log.wl().append(entries).unwrap();
        if let Some(state) = state {
            self.log.wl().set_hardstate(state.clone());
        }
        self.syncs += u32::from(sync);
        Ok(())
    }

    fn apply(&mut self, index: u64, command: Option<&[u8]>) -> Result<Option<usize>, StoreError> {
        assert_eq!(index, self.applied + 1);
        assert!(index <= self.log.last_index().unwrap(), "applied before it was stored");
        self.applied = index;
        self.commands.extend(command.map(<[u8]>::to_vec));
        Ok(command.map(|_| self.commands.len()))
    }

    fn compact(&mut self, index: u64) -> Result<(), StoreError> {
        self.log.wl().compact(index).unwrap();
        Ok(())
    }
}

/// Members on a network with no delay, and a clock that jumps.
struct Group {
    now: Instant,
    members: Vec<Driver<Memory>>,
    isolated: Option<usize>,
}

impl Group {
    fn new(voters: u64, settings: Settings) -> Self {
        let now = Instant::now();
        let members = (1..=voters).map(|id| Driver::new(now, Memory::new(id, voters), id, settings).unwrap());
        let mut group = Self { now, members: members.collect(), isolated: None };
        group.settle();
        group
    }

    fn settle(&mut self) {
        loop {
            let mut messages = Vec::new();
            for member in &mut self.members {
                member.advance().unwrap();
                messages.extend(std::iter::from_fn(|| member.poll_message()));
            }
            if messages.is_empty() {
                return;
            }
            let cut = self.isolated.map_or(0, |index| index as u64 + 1);
            for message in messages.into_iter().filter(|message| message.to != cut && message.from != cut) {
                self.members[message.to as usize - 1].handle_message(message);
            }
        }
    }

    fn until<T>(&mut self, mut found: impl FnMut(&mut Self) -> Option<T>) -> T {
        for _ in 0..10_000 {
            self.settle();
            if let Some(value) = found(self) {
                return value;
            }
            self.now = self.members.iter().map(Driver::poll_timeout).min().unwrap();
            self.members.iter_mut().for_each(|member| member.handle_timeout(self.now));
        }
        panic!("it never happened");
    }

    fn leader(&mut self) -> usize {
        self.until(|group| {
            (0..group.members.len()).find(|&n| Some(n) != group.isolated && group.members[n].status().leading)
        })
    }

    fn answer(&mut self, member: usize) -> (RequestId, Answer<usize>) {
        self.until(|group| group.members[member].poll_answer())
    }
}

#[test]
fn a_lone_voter_leads_without_waiting() {
    assert!(Group::new(1, Settings::default()).members[0].status().leading);
}

#[test]
fn proposals_that_arrive_together_share_one_sync() {
    let Group { now, mut members, .. } = Group::new(1, Settings::default());
    let driver = &mut members[0];
    let syncs = driver.store().syncs;
    let ids: Vec<_> = (0..50).map(|n| driver.propose(now, vec![n])).collect();
    assert_eq!(driver.poll_answer(), None);
    driver.advance().unwrap();
    assert_eq!(driver.store().syncs, syncs + 1);
    for (place, id) in ids.into_iter().enumerate() {
        assert_eq!(driver.poll_answer(), Some((id, Answer::Applied(place + 1))));
    }
}

#[test]
fn a_request_beyond_the_bound_is_refused_and_has_no_effect() {
    let mut group = Group::new(1, Settings { waiting_max: 2, ..Settings::default() });
    let ids = [1, 2, 3].map(|n| group.members[0].propose(group.now, vec![n]));
    assert_eq!(group.answer(0), (ids[2], Answer::Failed(Failure::Busy)));
    assert_eq!(group.members[0].store().commands, [[1], [2]]);
}

#[test]
fn a_read_asked_for_before_there_is_a_leader_is_answered_once_there_is() {
    let mut group = Group::new(3, Settings { patience: Duration::from_secs(600), ..Settings::default() });
    let (read, write) = (group.members[0].read(group.now), group.members[0].propose(group.now, vec![1]));
    assert_eq!(group.answer(0), (write, Answer::Failed(Failure::NoLeader)));
    assert_eq!(group.answer(0), (read, Answer::Readable));
}

#[test]
fn a_follower_that_missed_a_write_reads_only_after_applying_it() {
    let mut group = Group::new(3, Settings::default());
    let leader = group.leader();
    let (behind, other) = ((leader + 1) % 3, (leader + 2) % 3);
    group.isolated = Some(behind);
    let write = group.members[other].propose(group.now, vec![7]);
    assert_eq!(group.answer(other), (write, Answer::Applied(1)));
    assert!(group.members[behind].store().commands.is_empty());

    group.isolated = None;
    let read = group.members[behind].read(group.now);
    assert_eq!(group.answer(behind), (read, Answer::Readable));
    assert_eq!(group.members[behind].store().commands, [[7]]);
}

#[test]
fn a_leader_that_is_cut_off_answers_no_read_and_no_write() {
    let mut group = Group::new(3, Settings::default());
    let leader = group.leader();
    group.isolated = Some(leader);
    let ids = [group.members[leader].read(group.now), group.members[leader].propose(group.now, vec![1])];
    for id in ids {
        assert_eq!(group.answer(leader), (id, Answer::Failed(Failure::TimedOut)));
    }
}

#[tokio::test]
async fn a_store_that_fails_refuses_calls_and_is_opened_again() {
    let store = Memory::new(1, 1);
    let full = store.full.clone();
    let open = move || Ok(store.clone());
    let consensus = Consensus::start(open, Settings::default(), &prometheus::Registry::new()).unwrap();
    assert_eq!(consensus.propose(vec![1]).await, Ok(1));

    full.store(true, Ordering::SeqCst);
    assert_eq!(consensus.propose(vec![2]).await, Err(Failure::Store(StoreError::Full)));
    full.store(false, Ordering::SeqCst);
    let deadline = Instant::now() + Duration::from_secs(60);
    while consensus.catch_up().await.is_err() {
        assert!(Instant::now() < deadline);
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    assert_eq!(consensus.propose(vec![3]).await, Ok(2));

    consensus.stop().await;
    assert_eq!(consensus.catch_up().await, Err(Failure::Stopped));
}
