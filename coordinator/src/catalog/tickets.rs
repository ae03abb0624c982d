//! Whether open sessions may go on, and the tickets that have been prolonged because they are in use.
//!
//! Only a session that lasts for half of `ticket_idle_s` is ever written down.

use std::collections::HashMap;

use ropewalk_api::Problem;
use ropewalk_api::internal::{Verdict, Viewing};
use ropewalk_rope::SessionId;
use serde::{Deserialize, Serialize};

use super::access::without_viewer;
use super::records::{Key, key};
use super::{Catalog, Command, View};
use crate::consensus::StoreError;

/// Makes tickets hold for longer, and forgets some that have ended by `now_s`. Times are Unix seconds.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Prolong {
    pub tickets: Vec<Prolonged>,
    pub now_s: u64,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Prolonged {
    pub session: SessionId,
    pub until_s: u64,
}

pub(super) fn prolonged(session: SessionId) -> Key<Prolonged> {
    key(&[b"zt", &session.to_bytes()])
}

/// The same records in the order in which they end.
pub(super) fn endings() -> Key<Prolonged> {
    key(&[b"ze"])
}

pub(super) fn ending(ticket: Prolonged) -> Key<Prolonged> {
    key(&[&endings().0, &ticket.until_s.to_be_bytes(), &ticket.session.to_bytes()])
}

impl View<'_> {
    fn verdicts(&self, viewings: &[Viewing]) -> Result<Vec<Verdict>, StoreError> {
        // A class watches one rope on one ground.
        let (mut known, mut verdicts) = (HashMap::new(), Vec::new());
        for Viewing { session, rope, grant, .. } in viewings {
            let asked = (rope, grant.as_ref().map(|grant| without_viewer(grant, jiff::Timestamp::now())));
            let (allowed, version) = match known.get(&asked) {
                Some(&found) => found,
                None => {
                    let head = self.head(*rope)?;
                    let allowed = match grant {
                        Some(grant) => self.grant_holds(grant, *rope)?,
                        None => head.as_ref().is_some_and(|head| head.is_public()),
                    };
                    *known.entry(asked).or_insert((allowed, head.map(|head| head.version)))
                }
            };
            let prolonged_to_s = self.get(&prolonged(*session))?.map(|ticket| ticket.until_s);
            verdicts.push(Verdict { allowed, version, prolonged_to_s });
        }
        Ok(verdicts)
    }
}

impl Catalog {
    /// A member without a quorum may be behind, so it answers only if it finds all of them allowed.
    pub(crate) async fn review_viewings(&self, viewings: Vec<Viewing>) -> Result<Vec<Verdict>, Problem> {
        let asked = std::sync::Arc::new(viewings);
        let judge = || {
            let asked = asked.clone();
            move |view: &View<'_>| view.verdicts(&asked)
        };
        let first = judge();
        let all_allowed =
            move |view: &View<'_>| Ok(Some(first(view)?).filter(|all| all.iter().all(|it| it.allowed)));
        let mut verdicts = match self.read_or_recall(all_allowed).await? {
            Some(verdicts) => verdicts,
            None => self.read(judge()).await?,
        };
        let mut tickets = Vec::new();
        for (viewing, verdict) in asked.iter().zip(&mut verdicts).filter(|it| it.1.allowed) {
            if let Some(until_s) =
                viewing.prolong_to_s.filter(|&until_s| Some(until_s) > verdict.prolonged_to_s)
            {
                tickets.push(Prolonged { session: viewing.session, until_s });
                verdict.prolonged_to_s = Some(until_s);
            }
        }
        if !tickets.is_empty() {
            let now_s = jiff::Timestamp::now().as_second().max(0) as u64;
            self.write(Command::Prolong(Prolong { tickets, now_s }), None).await?;
        }
        Ok(verdicts)
    }
}
