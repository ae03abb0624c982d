//! What only a leader does: changing the members, and handing over.

use std::time::{Duration, Instant};

use raft::prelude::{ConfChange, ConfChangeType};
use raft::{INVALID_ID, ProgressState};
use serde::{Deserialize, Serialize};

use super::requests::Awaited;
use super::roster::Health;
use super::{Answer, Driver, Failure, MEMBERS_MAX, Member, Refusal, RequestId, Roster, Store};

/// Ten heartbeats.
const SILENCE: Duration = Duration::from_secs(1);
/// How many entries a member that counts as caught up may lack.
const LAG_MAX: u64 = 64;

/// What a leader can be told to do. Each is safe to repeat.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Order {
    /// Adds a learner, or records where a member now is.
    Enrol {
        /// The member.
        id: u64,
        /// Its address.
        url: String,
    },
    /// Removes a member for good. A leader hands over first, and leaves the rest to its successor.
    Remove(u64),
    /// Passes the lead to this member, or else to the best placed.
    HandOver(Option<u64>),
}

impl<S: Store> Driver<S> {
    /// Carries out an order. A member that does not lead answers [`Failure::Unsettled`].
    pub fn order(&mut self, now: Instant, order: Order) -> RequestId {
        let (id, taken) = self.take(now, Awaited::Roster { term: self.raft.raft.term });
        if taken && let Some(answer) = self.obey(id, order).unwrap_or_else(|why| Some(Answer::Failed(why))) {
            self.requests.answer(id, answer);
        }
        id
    }

    /// `None` if the answer comes when an entry is applied.
    fn obey(&mut self, request: RequestId, order: Order) -> Result<Option<Answer<S::Outcome>>, Failure> {
        if !self.is_settled() {
            return Err(Failure::Unsettled);
        }
        let mut roster = self.store().roster().clone();
        let changed = match order {
            Order::HandOver(successor) => return Ok(Some(Answer::HandingOver(self.hand_over(successor)?))),
            Order::Enrol { id, .. } if roster.removed.contains(&id) => return Err(Refusal::WasRemoved.into()),
            Order::Enrol { id: INVALID_ID, .. } => return Err(Refusal::Unknown.into()),
            Order::Enrol { id, url } => {
                let voter = roster.votes(id);
                roster.members.insert(id, Member { url, voter });
                if roster.members.len() > MEMBERS_MAX {
                    return Err(Refusal::Full.into());
                }
                id
            }
            Order::Remove(id) => {
                if roster.members.remove(&id).is_none() && !roster.removed.contains(&id) {
                    return Err(Refusal::Unknown.into());
                }
                roster.removed.insert(id);
                self.check_quorum_of(&roster)?;
                if id == self.raft.raft.id {
                    self.hand_over(None)?;
                    return Err(Failure::Unsettled);
                }
                id
            }
        };
        if roster == *self.store().roster() {
            return Ok(Some(Answer::Changed));
        }
        self.propose_roster(self.tag(request).encode(), changed, &roster).map(|()| None)
    }

    /// Gives or takes one vote, if that leads towards one, three or five.
    pub(super) fn balance_votes(&mut self) {
        if !self.is_settled() {
            return;
        }
        let roster = self.store().roster();
        let Some(id) = roster.next_vote_change(self.raft.raft.id, |id| self.health(id)) else { return };
        let mut roster = roster.clone();
        roster.members.entry(id).and_modify(|member| member.voter = !member.voter);
        if self.check_quorum_of(&roster).is_ok() {
            // If it is dropped, the next tick tries again.
            let _ = self.propose_roster(Vec::new(), id, &roster);
        }
    }

    /// A leader can inherit the entry that takes its own vote, and Raft would let it lead on.
    pub(super) fn step_down_if_voteless(&mut self) {
        let status = self.status();
        if status.leading && !self.store().roster().votes(self.raft.raft.id) {
            self.raft.raft.become_follower(status.term, INVALID_ID);
        }
    }

    pub(super) fn health(&self, id: u64) -> Health {
        let raft = &self.raft.raft;
        let heard = self.heard.get(&id).is_some_and(|&heard| self.now < heard + SILENCE);
        match raft.prs().get(id) {
            _ if id == raft.id => Health::CaughtUp,
            Some(progress) if heard => {
                let near = progress.matched + LAG_MAX >= raft.raft_log.committed;
                // After a snapshot it is only probed until there is another entry, which may be never.
                let current = progress.matched == raft.raft_log.last_index();
                if current || near && progress.state == ProgressState::Replicate {
                    Health::CaughtUp
                } else {
                    Health::Behind
                }
            }
            _ => Health::Silent,
        }
    }

    /// Whether it leads, and its roster is the newest in its log.
    fn is_settled(&self) -> bool {
        let raft = &self.raft.raft;
        self.status().leading
            && !raft.has_pending_conf()
            && raft.lead_transferee.is_none()
            && raft.commit_to_current_term()
    }

    fn check_quorum_of(&self, roster: &Roster) -> Result<(), Refusal> {
        let answering = roster.voters().filter(|&id| self.health(id) != Health::Silent).count();
        match roster.voters().count() {
            0 => Err(Refusal::LastVoter),
            voters if 2 * answering <= voters => Err(Refusal::NoQuorumLeft),
            _ => Ok(()),
        }
    }

    fn hand_over(&mut self, wanted: Option<u64>) -> Result<u64, Refusal> {
        let (raft, roster) = (&self.raft.raft, self.store().roster());
        let fit = |id: &u64| self.health(*id) == Health::CaughtUp;
        let successor = match wanted {
            Some(id) if !roster.members.contains_key(&id) => return Err(Refusal::Unknown),
            Some(id) if !roster.votes(id) => return Err(Refusal::Learner),
            Some(id) => Some(id).filter(fit),
            None => (roster.voters().filter(|&id| id != raft.id).filter(fit))
                .max_by_key(|&id| (raft.prs().get(id).map(|progress| progress.matched), self.heard.get(&id))),
        };
        let successor = successor.ok_or(Refusal::NoSuccessor)?;
        self.raft.transfer_leader(successor);
        Ok(successor)
    }

    /// `roster` differs from the present one only in `member`.
    fn propose_roster(&mut self, context: Vec<u8>, member: u64, roster: &Roster) -> Result<(), Failure> {
        let kind = match roster.members.get(&member) {
            None => ConfChangeType::RemoveNode,
            Some(Member { voter: true, .. }) => ConfChangeType::AddNode,
            Some(Member { voter: false, .. }) => ConfChangeType::AddLearnerNode,
        };
        let change =
            ConfChange { change_type: kind.into(), node_id: member, context: roster.encode(), id: 0 };
        self.raft.propose_conf_change(context, change).map_err(|_| Failure::Busy)
    }
}
