//! After a rebuild, has the member that this process used to be removed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use ropewalk_api::{Problem, ProblemKind};
use tokio::time::sleep;

use super::Network;
use crate::catalog::{blocking, problem};
use crate::consensus::Order;

const INTERVAL: Duration = Duration::from_millis(250);

pub async fn keep_replacing(network: Arc<Network>) {
    // The roster goes with the damaged files, so the addresses in it are kept here.
    let (mut urls, mut last_kind) = (network.membership.seeds.clone(), None);
    loop {
        let recorded: Vec<_> = network.standing().roster.members.values().map(|it| it.url.clone()).collect();
        if recorded.len() > 1 {
            urls = recorded;
        }
        if let Some(former) = network.database.replaces() {
            let problem = replace(&network, former, &urls).await.err();
            let kind = problem.as_ref().map(|problem| problem.kind.clone());
            if let Some(problem) = problem.filter(|_| kind != last_kind) {
                tracing::warn!(%problem, "could not yet take the damaged coordinator's place");
            }
            last_kind = kind;
        }
        sleep(INTERVAL).await;
    }
}

async fn replace(network: &Network, former: Vec<u64>, urls: &[String]) -> Result<(), Problem> {
    let (own, standing) = (network.consensus.member(), network.standing().clone());
    if former.contains(&own) {
        // Raft has yet to start again as the new member.
        return Ok(());
    }
    if !standing.roster.members.contains_key(&own) {
        // It joins first, so that it can take over the vote at once. Only a full cluster needs room made.
        let enrol = Order::Enrol { id: own, url: network.membership.url.clone() };
        let enrolled = network.order_through(urls.to_vec(), enrol).await;
        if enrolled.as_ref().is_err_and(|why| why.is(ProblemKind::Conflict)) {
            for id in former {
                network.order_through(urls.to_vec(), Order::Remove(id)).await.or_else(unless_unknown)?;
            }
        }
        return enrolled;
    }
    // The address finds a member whose id was lost with its files.
    let replaced = (standing.roster.members.iter())
        .filter(|&(id, member)| *id != own && (former.contains(id) || member.url == network.membership.url));
    for id in replaced.map(|(&id, _)| id).collect::<BTreeSet<_>>() {
        network.order(Order::Remove(id)).await.map(drop).or_else(unless_unknown)?;
    }
    let database = network.database.clone();
    blocking(move || database.end_replacing()).await.map_err(|error| problem(error.into()))?;
    tracing::info!("the catalog is rebuilt, and this coordinator has taken the damaged one's place");
    Ok(())
}

fn unless_unknown(problem: Problem) -> Result<(), Problem> {
    if problem.is(ProblemKind::NotFound) { Ok(()) } else { Err(problem) }
}
