//! Asking the catalog whether sessions may go on. With no coordinator to answer, they do.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ropewalk_api::internal::{Verdict, Viewing};
use ropewalk_api::{Problem, ProblemKind};

use super::Sessions;
use super::state::Session;
use super::ticket::{Ticket, unix_s};

const INTERVAL: Duration = Duration::from_secs(10);
/// For what needs no ticket, and so is anyone's until it stops.
const CDN_INTERVAL: Duration = Duration::from_secs(2);
/// The least time between two rounds, which is what makes them batches.
const ROUND_INTERVAL: Duration = Duration::from_secs(1);
const BATCH_MAX: usize = 4096;

pub(super) fn withdrawn() -> Problem {
    ProblemKind::BadTicket.because("access to the title was withdrawn; ask its editors for it")
}

fn viewing(ticket: &Ticket, prolong_to_s: Option<u64>) -> Viewing {
    Viewing { session: ticket.session, rope: ticket.rope, grant: ticket.grant.clone(), prolong_to_s }
}

/// What to ask about `session`, if it is time to.
///
/// A ticket that is in use is prolonged in the catalog when half of its time is left, so that a node
/// which has never heard of it still takes it up.
fn question(session: &Session, now: Instant) -> Option<Viewing> {
    let (ticket, state) = (&session.ticket, session.state.lock());
    let used = state.touched.max(state.lease.renewed());
    let unused_s = if state.lease.responses > 0 || state.lease.paused { 0 } else { (now - used).as_secs() };
    let earned_s = unix_s().saturating_add(ticket.idle_s).saturating_sub(unused_s);
    let prolong = !ticket.is_cdn() && earned_s > state.access.expires_s.saturating_add(ticket.idle_s / 2);
    let due = now >= state.access.at + if ticket.is_cdn() { CDN_INTERVAL } else { INTERVAL };
    ((due || prolong) && !session.stop.is_cancelled()).then(|| viewing(ticket, prolong.then_some(earned_s)))
}

impl Sessions {
    pub(super) async fn ask_about(&self, ticket: &Ticket) -> Result<Verdict, Problem> {
        let verdict = self.access.catalog.review(vec![viewing(ticket, None)]).await?.pop();
        verdict.ok_or_else(|| ProblemKind::Internal.because("the catalog gave no verdict"))
    }

    /// Asks about those of `sessions` that are due, unless a round is still on.
    pub(super) fn start_access_check(self: &Arc<Self>, sessions: Vec<Arc<Session>>, now: Instant) {
        let Ok(only) = self.checking_access.clone().try_acquire_owned() else { return };
        let due: Vec<_> = sessions.into_iter().filter_map(|it| Some((question(&it, now)?, it))).collect();
        let node = self.clone();
        tokio::spawn(async move {
            for batch in due.chunks(BATCH_MAX) {
                let questions = batch.iter().map(|it| it.0.clone()).collect();
                let Ok(verdicts) = node.access.catalog.review(questions).await else { break };
                batch.iter().zip(verdicts).for_each(|(asked, verdict)| node.heed(&asked.1, verdict));
            }
            drop((node, due));
            tokio::time::sleep(ROUND_INTERVAL).await;
            drop(only);
        });
    }

    pub(super) fn heed(&self, session: &Session, verdict: Verdict) {
        let (now, mut state) = (Instant::now(), session.state.lock());
        let access = &mut state.access;
        access.at = now;
        access.expires_s = access.expires_s.max(verdict.prolonged_to_s.unwrap_or(0));
        if verdict.version != Some(session.ticket.version) {
            access.superseded.get_or_insert(now);
        }
        if !verdict.allowed && !std::mem::replace(&mut access.withdrawn, true) {
            drop(state);
            self.metrics.withdrawals.inc();
            session.end();
        }
    }
}
