//! Who the members are, and which of them should vote.

use std::collections::{BTreeMap, BTreeSet};

use raft::prelude::ConfState;
use serde::{Deserialize, Serialize};

use super::StoreError;

/// The roster format that this release writes, and the newest that it reads.
const FORMAT_VERSION: u32 = 1;
const VOTERS_MAX: usize = 5;
/// The most members, learners included.
pub const MEMBERS_MAX: usize = 16;

/// The members. An entry that changes them carries the whole new roster.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    /// By id. It is empty on a newcomer that has had no snapshot yet.
    pub members: BTreeMap<u64, Member>,
    /// Ids that can never be members again.
    pub removed: BTreeSet<u64>,
}

/// One member.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Where the others reach it.
    pub url: String,
    /// Whether it votes. If not, it is a learner.
    pub voter: bool,
}

/// How a follower looks to its leader. Later is better.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Health {
    Silent,
    Behind,
    CaughtUp,
}

impl Roster {
    /// The roster of a new cluster, whose founder has yet to say where it is.
    pub fn founded_by(id: u64) -> Self {
        Self { members: [(id, Member { url: String::new(), voter: true })].into(), ..Self::default() }
    }

    /// The members that vote.
    pub fn voters(&self) -> impl Iterator<Item = u64> {
        self.members.iter().filter(|(_, member)| member.voter).map(|(&id, _)| id)
    }

    /// Whether `id` is a member that votes.
    pub fn votes(&self, id: u64) -> bool {
        self.members.get(&id).is_some_and(|member| member.voter)
    }

    /// The same in Raft's terms.
    pub fn conf_state(&self) -> ConfState {
        let (voters, learners) = self.members.keys().partition(|&&id| self.votes(id));
        ConfState { voters, learners, ..ConfState::default() }
    }

    /// Its format version in 4 bytes, then JSON.
    pub fn encode(&self) -> Vec<u8> {
        let json = serde_json::to_vec(self).expect("a roster is plain data");
        [&FORMAT_VERSION.to_be_bytes(), &json[..]].concat()
    }

    /// The reverse of [`Self::encode`].
    pub fn decode(bytes: &[u8]) -> Result<Self, StoreError> {
        let damaged = || StoreError::Damaged("the list of members".into());
        let (version, json) = bytes.split_first_chunk().ok_or_else(damaged)?;
        match u32::from_be_bytes(*version) {
            found if found > FORMAT_VERSION => {
                Err(StoreError::Newer { what: "the list of members", found, known: FORMAT_VERSION })
            }
            _ => serde_json::from_slice(json).map_err(|_| damaged()),
        }
    }

    /// The member whose vote to give or take next, so that one, three or five have one.
    ///
    /// Votes change one at a time (Ongaro 2014, 4.1), so the count passes through an even number,
    /// which stands no more failures than the odd one below it.
    pub(super) fn next_vote_change(&self, leader: u64, health: impl Fn(u64) -> Health) -> Option<u64> {
        let voters = self.voters().count();
        let learners = self.members.keys().copied().filter(|&id| !self.votes(id));
        let ready: Vec<_> = learners.filter(|&id| health(id) == Health::CaughtUp).collect();
        match (voters % 2, &ready[..]) {
            (0, []) => self.voters().filter(|&id| id != leader).min_by_key(|&id| health(id)),
            (0, [learner, ..]) => Some(*learner),
            (_, [learner, _, ..]) if voters < VOTERS_MAX => Some(*learner),
            _ => None,
        }
    }
}
