use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use super::memory::Memory;
use super::*;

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
                self.members[message.to as usize - 1].handle_message(self.now, message).unwrap();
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

    fn order(&mut self, order: Order) -> Answer<usize> {
        loop {
            let leader = self.leader();
            self.members[leader].order(self.now, order.clone());
            match self.answer(leader).1 {
                Answer::Failed(Failure::Unsettled) => self.pass(Duration::from_millis(100)),
                answer => return answer,
            }
        }
    }

    fn pass(&mut self, time: Duration) {
        let end = self.now + time;
        self.until(|group| (group.now >= end).then_some(()));
    }

    /// How many vote once the leader has had time to decide.
    fn voters(&mut self) -> usize {
        self.pass(Duration::from_secs(3));
        let leader = self.leader();
        self.members[leader].store().roster().voters().count()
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
    assert_eq!(group.members[0].store().commands(), [[1], [2]]);
}

#[test]
fn calls_made_before_there_is_a_leader_are_answered_once_there_is() {
    let mut group = Group::new(3, Settings { patience: Duration::from_secs(600), ..Settings::default() });
    let (read, write) = (group.members[0].read(group.now), group.members[0].propose(group.now, vec![1]));
    assert_eq!(group.answer(0), (write, Answer::Applied(1)));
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
    assert!(group.members[behind].store().commands().is_empty());

    group.isolated = None;
    let read = group.members[behind].read(group.now);
    assert_eq!(group.answer(behind), (read, Answer::Readable));
    assert_eq!(group.members[behind].store().commands(), [[7]]);
}

#[test]
fn a_leader_that_is_cut_off_answers_no_read_and_no_write() {
    let mut group = Group::new(3, Settings::default());
    let leader = group.leader();
    group.isolated = Some(leader);
    let ids = [group.members[leader].read(group.now), group.members[leader].propose(group.now, vec![1])];
    assert_eq!(group.answer(leader), (ids[0], Answer::Failed(Failure::NoLeader)));
    assert_eq!(group.answer(leader), (ids[1], Answer::Failed(Failure::TimedOut)));

    group.pass(Settings::default().patience);
    let write = group.members[leader].propose(group.now, vec![2]);
    assert_eq!(group.members[leader].poll_answer(), Some((write, Answer::Failed(Failure::NoLeader))));
}

#[test]
fn a_write_sent_to_a_dead_leader_is_applied_once_and_within_three_seconds() {
    let mut group = Group::new(3, Settings::default());
    for round in 1..=50 {
        let leader = group.leader();
        group.pass(Duration::from_millis(500));
        group.isolated = Some(leader);
        let (follower, lost_at) = ((leader + 1) % 3, group.now);
        let write = group.members[follower].propose(group.now, vec![1]);
        assert_eq!(group.answer(follower), (write, Answer::Applied(round)));
        assert!(group.now - lost_at < Duration::from_secs(3));
        group.isolated = None;
        group.pass(Duration::from_millis(500));
    }
}

#[test]
fn one_three_or_five_vote_as_members_come_and_go() {
    let mut group = Group::new(1, Settings::default());
    assert_eq!(group.order(Order::Remove(1)), Answer::Failed(Refusal::LastVoter.into()));
    let enrol = |id| Order::Enrol { id, url: format!("member {id}") };
    for (id, voters) in [(2, 1), (3, 3), (4, 3), (5, 5), (6, 5), (7, 5)] {
        group.members.push(Driver::new(group.now, Memory::new(id, 0), id, Settings::default()).unwrap());
        assert_eq!((group.order(enrol(id)), group.voters()), (Answer::Changed, voters));
    }
    for (id, voters) in [(1, 5), (2, 5), (3, 3), (4, 3), (5, 1)] {
        assert_eq!((group.order(Order::Remove(id)), group.voters()), (Answer::Changed, voters));
    }
    assert_eq!(group.order(enrol(1)), Answer::Failed(Refusal::WasRemoved.into()));
    assert_eq!(group.order(Order::Remove(99)), Answer::Failed(Refusal::Unknown.into()));
}

#[test]
fn no_order_relies_on_a_member_that_does_not_answer() {
    let mut group = Group::new(3, Settings::default());
    let leader = group.leader();
    let (dead, live) = ((leader + 1) % 3, (leader + 2) % 3);
    group.isolated = Some(dead);
    assert_eq!(group.voters(), 3);
    let [dead, live] = [dead, live].map(|index| index as u64 + 1);
    assert_eq!(group.order(Order::Remove(live)), Answer::Failed(Refusal::NoQuorumLeft.into()));
    assert_eq!(group.order(Order::HandOver(Some(dead))), Answer::Failed(Refusal::NoSuccessor.into()));
    assert_eq!(group.order(Order::HandOver(None)), Answer::HandingOver(live));
    assert_eq!((group.order(Order::Remove(dead)), group.voters()), (Answer::Changed, 1));
}

#[tokio::test]
async fn a_store_that_fails_refuses_calls_and_is_opened_again() {
    let store = Memory::new(1, 1);
    let full = store.full.clone();
    let open = move || Ok(store.after_power_cut());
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
