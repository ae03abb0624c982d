//! The requests that wait on a member, and the leader's memory of those that were passed to it.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::time::Instant;

use super::{MEMBERS_MAX, StoreError};

const REMEMBERED_MAX: usize = 1 << 14;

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
    /// The members are as ordered.
    Changed,
    /// This member has been asked to lead.
    HandingOver(u64),
    /// None of these.
    Failed(Failure),
}

/// Why a request has no result.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// Too many are waiting; it had no effect.
    #[error("the catalog has too many calls waiting; try again shortly")]
    Busy,
    /// There is no leader to take it; it had no effect.
    #[error("the coordinators have no quorum; check that most of them run and can reach each other")]
    NoLeader,
    /// No quorum answered. A write may still take effect.
    #[error(
        "no quorum of the coordinators answered in time, and a change may still take effect; \
         check that most of them run and can reach each other"
    )]
    TimedOut,
    /// An order came to a member that does not lead, or while another was under way.
    #[error("the coordinators are changing their leader or their members; try again shortly")]
    Unsettled,
    /// An order does not fit the members.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// This member is one no longer.
    #[error("this coordinator was removed from its cluster; call another")]
    Removed,
    /// The store failed. A write may still take effect.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The process is stopping.
    #[error("the server is stopping")]
    Stopped,
}

/// Why the leader does not carry out an order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Refusal {
    #[error("there is no coordinator with that id; `ropewalk status` lists them")]
    Unknown,
    #[error("that coordinator was removed, and its id is never used again")]
    WasRemoved,
    #[error("a cluster has at most {MEMBERS_MAX} coordinators; add machines with `ropewalk node`")]
    Full,
    #[error("that is the only coordinator that votes; grow the cluster to three first")]
    LastVoter,
    #[error("too few of the other coordinators answer to make a quorum; remove the dead ones first")]
    NoQuorumLeft,
    #[error("that coordinator is a learner, and only one that votes can lead")]
    Learner,
    #[error("no such successor: a coordinator must vote, answer and be caught up in order to lead")]
    NoSuccessor,
}

pub enum Awaited {
    /// A proposal that is in no log, for a leader to take it.
    Leader { command: Vec<u8> },
    /// A proposal that only the leader of `term` can have taken, for its entry to be applied.
    Entry { command: Vec<u8>, term: u64, sent: Instant },
    /// A change of members, for its entry to be applied.
    Roster { term: u64 },
    /// A read, for the leader to name its commit index.
    ReadIndex,
    /// A read, for this entry to be applied.
    Applied(u64),
}

/// What an entry or a ReadIndex carries to say whose it is.
#[derive(Debug, Clone, Copy)]
pub struct Tag {
    /// Tells one run of one member from all others.
    pub run: u64,
    pub id: RequestId,
    /// The one term in which it may be taken.
    pub term: u64,
}

impl Tag {
    pub fn encode(self) -> Vec<u8> {
        [self.run, self.id.0, self.term].map(u64::to_be_bytes).concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&[run, id, term], []) = bytes.as_chunks() else { return None };
        let [run, id, term] = [run, id, term].map(u64::from_be_bytes);
        Some(Self { run, id: RequestId(id), term })
    }
}

pub struct Requests<Outcome> {
    count: u64,
    /// Each with its deadline. Later requests have later deadlines.
    pub waiting: BTreeMap<RequestId, (Instant, Awaited)>,
    pub answers: VecDeque<(RequestId, Answer<Outcome>)>,
}

impl<Outcome> Requests<Outcome> {
    pub fn new() -> Self {
        Self { count: 0, waiting: BTreeMap::new(), answers: VecDeque::new() }
    }

    pub fn next_id(&mut self) -> RequestId {
        self.count += 1;
        RequestId(self.count)
    }

    pub fn answer(&mut self, id: RequestId, answer: Answer<Outcome>) {
        if self.waiting.remove(&id).is_some() {
            self.answers.push_back((id, answer));
        }
    }

    /// Answers those for which `verdict`, given the deadline and what is awaited, has an answer.
    pub fn settle(&mut self, mut verdict: impl FnMut(Instant, &mut Awaited) -> Option<Answer<Outcome>>) {
        self.waiting.retain(|&id, (due, awaited)| {
            verdict(*due, awaited).map(|answer| self.answers.push_back((id, answer))).is_none()
        });
    }
}

/// What a leader has taken from followers in its term, so that it takes nothing twice.
#[derive(Default)]
pub struct Taken {
    recent: HashSet<(u64, RequestId)>,
    order: VecDeque<(u64, RequestId)>,
    /// For each run, the highest id that has been forgotten. None up to it is taken any more.
    forgotten: HashMap<u64, RequestId>,
}

impl Taken {
    pub fn may_hold(&self, tag: Tag) -> bool {
        self.recent.contains(&(tag.run, tag.id)) || self.forgotten.get(&tag.run) >= Some(&tag.id)
    }

    pub fn insert(&mut self, tag: Tag) {
        self.recent.insert((tag.run, tag.id));
        self.order.push_back((tag.run, tag.id));
        if self.order.len() > REMEMBERED_MAX
            && let Some((run, id)) = self.order.pop_front()
        {
            self.recent.remove(&(run, id));
            self.forgotten.entry(run).and_modify(|highest| *highest = id.max(*highest)).or_insert(id);
        }
    }
}
