//! Takes orders to the leader, wherever that is.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::State;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use ropewalk_api::peer::Call;
use ropewalk_api::{Problem, ProblemKind};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::Network;
use crate::catalog::problem;
use crate::consensus::{Event, Failure, Order, Refusal};

pub const PATH: &str = "/internal/v1/raft/orders";
const PATIENCE: Duration = Duration::from_secs(5);
/// A new leader needs a moment to hear who is alive, so its refusals are not final at once.
const REFUSAL_PATIENCE: Duration = Duration::from_millis(1500);
const RETRY_DELAY: Duration = Duration::from_millis(50);
const ENROL_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
pub struct Delivery {
    order: Order,
    /// Whether a receiver that does not lead should pass it on.
    relay: bool,
}

impl Network {
    /// Has the leader carry out `order`. A handover names the successor.
    pub async fn order(&self, order: Order) -> Result<Option<u64>, Problem> {
        let started = Instant::now();
        let attempts = async {
            loop {
                let leader = self.standing().leader.filter(|&leader| leader != self.consensus.member());
                let result = match leader.and_then(|leader| self.url_of(leader)) {
                    Some(url) => self.deliver(&url, order.clone(), false).await,
                    None => match self.consensus.order(order.clone()).await {
                        Err(final_ @ (Failure::NoLeader | Failure::Removed)) => return Err(problem(final_)),
                        result => result.map_err(problem),
                    },
                };
                match result {
                    Err(why) if why.is(ProblemKind::Unavailable) => {}
                    Err(why) if why.is(ProblemKind::Conflict) && started.elapsed() < REFUSAL_PATIENCE => {}
                    result => return result,
                }
                sleep(RETRY_DELAY).await;
            }
        };
        timeout(PATIENCE, attempts).await.unwrap_or_else(|_| Err(problem(Failure::TimedOut)))
    }

    /// Answers once this member sees the successor lead.
    pub async fn hand_over(&self, to: Option<u64>) -> Result<u64, Problem> {
        let successor = self.order(Order::HandOver(to)).await?;
        let mut standing = self.consensus.standing().clone();
        let led = timeout(PATIENCE, standing.wait_for(|standing| standing.leader == successor)).await;
        successor.filter(|_| matches!(led, Ok(Ok(_)))).ok_or_else(|| {
            ProblemKind::Unavailable.because("the successor has not taken the lead in time; try again")
        })
    }

    /// Has this member and its address recorded, through any coordinator that it knows of.
    pub async fn enrol(&self) -> Result<(), Problem> {
        let (id, own_url) = (self.consensus.member(), &self.membership.url);
        let order = Order::Enrol { id, url: own_url.clone() };
        let standing = self.standing().clone();
        if standing.leader.is_some() {
            return self.order(order).await.map(drop);
        }
        let others = standing.roster.members.keys().filter(|&&other| other != id);
        let urls = others.filter_map(|&other| self.url_of(other)).chain(self.membership.seeds.clone());
        let answer = self.order_through(urls.collect(), order).await;
        if answer.as_ref().is_err_and(|why| why.is(ProblemKind::Gone)) && id == self.consensus.member() {
            let _ = self.consensus.tell(Event::Removed);
        }
        answer
    }

    /// Has any of the coordinators at `urls` take `order` to the leader.
    pub(super) async fn order_through(&self, urls: Vec<String>, order: Order) -> Result<(), Problem> {
        let urls: BTreeSet<_> = urls.into_iter().filter(|url| *url != self.membership.url).collect();
        let mut answers: FuturesUnordered<_> =
            urls.iter().map(|url| self.deliver(url, order.clone(), true)).collect();
        let mut telling = problem(Failure::NoLeader);
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(_) => return Ok(()),
                Err(why) if why.is(ProblemKind::Gone) => return Err(why),
                Err(why) if telling.is(ProblemKind::Unavailable) => telling = why,
                Err(_) => {}
            }
        }
        Err(telling)
    }

    async fn deliver(&self, url: &str, order: Order, relay: bool) -> Result<Option<u64>, Problem> {
        let patience = PATIENCE + Duration::from_secs(1);
        self.membership.peer.call(url, PATH, &Delivery { order, relay }, patience).await
    }
}

pub async fn receive(
    State(network): State<Arc<Network>>,
    Call(Delivery { order, relay }): Call<Delivery>,
) -> Result<Json<Option<u64>>, Problem> {
    let result = match order {
        Order::Enrol { id, .. } if network.standing().roster.removed.contains(&id) => {
            Err(problem(Refusal::WasRemoved.into()))
        }
        order if relay => network.order(order).await,
        order => network.consensus.order(order).await.map_err(problem),
    };
    result.map(Json)
}

/// A member that no leader talks to has moved, or was removed, or has no quorum. Asking tells which.
pub async fn keep_enrolled(network: Arc<Network>) {
    let mut last_kind = None;
    while !network.standing().removed {
        let recorded = network.recorded_url(network.consensus.member());
        if network.standing().leader.is_none() || recorded.as_ref() != Some(&network.membership.url) {
            let problem = network.enrol().await.err();
            let kind = problem.as_ref().map(|problem| problem.kind.clone());
            if let Some(problem) = problem.filter(|_| kind != last_kind) {
                tracing::warn!(%problem, "this coordinator has no leader");
            }
            last_kind = kind;
        }
        sleep(ENROL_INTERVAL).await;
    }
}
