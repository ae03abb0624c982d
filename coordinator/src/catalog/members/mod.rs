//! The coordinators among themselves: Raft's messages and snapshots on the wire, and orders that
//! change the members.

mod orders;
mod reach;
mod replacing;
mod snapshots;
mod transport;

use std::collections::HashMap;
use std::sync::Arc;

use axum::Router;
use axum::routing::post;
use parking_lot::Mutex;
use ropewalk_api::peer::Peer;
use ropewalk_api::{CoordinatorStatus, Role};
use tokio::sync::watch;

use crate::catalog::{Database, Outcome};
use crate::consensus::{Consensus, MEMBERS_MAX, Standing};

/// How a coordinator takes part in its cluster.
#[derive(Clone)]
pub struct Membership {
    /// How it calls the others.
    pub peer: Peer,
    /// Where the others reach it.
    pub url: String,
    /// The cluster key, for invitations.
    pub cluster_key: String,
    /// Where to look for coordinators besides the addresses that its catalog has.
    pub seeds: Vec<String>,
}

/// One coordinator's end of the wire. Its tasks end when its Raft is stopped.
pub(crate) struct Network {
    pub membership: Membership,
    consensus: Arc<Consensus<Outcome>>,
    database: Arc<Database>,
    /// Where members have said that they are. It takes a quorum to record a new address, and the
    /// quorum may need the member that moved.
    moved: Mutex<HashMap<u64, Moved>>,
    incoming: Arc<tokio::sync::Mutex<Option<snapshots::Arriving>>>,
    findings: Mutex<HashMap<u64, reach::Finding>>,
}

struct Moved {
    /// The address in the roster at the time. Once that changes, the roster knows better.
    from: Option<String>,
    to: String,
}

impl Network {
    pub fn start(
        membership: Membership,
        consensus: Arc<Consensus<Outcome>>,
        database: Arc<Database>,
    ) -> Arc<Self> {
        let (moved, incoming, findings) = Default::default();
        let network = Arc::new(Self { membership, consensus, database, moved, incoming, findings });
        network.spawn(transport::dispatch(network.clone()));
        network.spawn(orders::keep_enrolled(network.clone()));
        network.spawn(reach::keep_asking(network.clone()));
        network.spawn(replacing::keep_replacing(network.clone()));
        network.spawn(log_changes(network.consensus.standing().clone()));
        network
    }

    pub fn router(self: &Arc<Self>) -> Router {
        let routes = Router::new()
            .route(transport::PATH, post(transport::receive))
            .route(snapshots::PATH, post(snapshots::receive))
            .route(reach::PATH, post(reach::receive))
            .route(orders::PATH, post(orders::receive));
        self.membership.peer.guard(routes).with_state(self.clone())
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.consensus.stopping().run_until_cancelled_owned(task));
    }

    fn standing(&self) -> watch::Ref<'_, Standing> {
        self.consensus.standing().borrow()
    }

    fn recorded_url(&self, id: u64) -> Option<String> {
        self.standing().roster.members.get(&id).map(|member| member.url.clone())
    }

    fn url_of(&self, id: u64) -> Option<String> {
        let recorded = self.recorded_url(id);
        let moved = self.moved.lock().get(&id).filter(|moved| moved.from == recorded).map(|m| m.to.clone());
        moved.or(recorded)
    }

    fn note_url(&self, id: u64, url: String) {
        let (from, mut moved) = (self.recorded_url(id), self.moved.lock());
        if moved.len() > 2 * MEMBERS_MAX {
            moved.clear();
        }
        moved.insert(id, Moved { from, to: url });
    }
}

/// A member's id as the API shows it.
pub(crate) fn show_id(id: u64) -> String {
    format!("{id:016x}")
}

/// The members as `standing` has them.
pub(crate) fn list(standing: &Standing) -> Vec<CoordinatorStatus> {
    let status = |(&id, member): (&u64, &crate::consensus::Member)| {
        let role = match member.voter {
            true if standing.leader == Some(id) => Role::Leader,
            true => Role::Follower,
            false => Role::Learner,
        };
        CoordinatorStatus { id: show_id(id), url: member.url.clone(), role }
    };
    standing.roster.members.iter().map(status).collect()
}

async fn log_changes(mut standing: watch::Receiver<Standing>) {
    let mut old = Standing::default();
    loop {
        let new = standing.borrow_and_update().clone();
        let (members, voters) = (new.roster.members.len(), new.roster.voters().count());
        if new.removed {
            return tracing::error!(
                "this coordinator was removed from its cluster, and no longer serves the catalog; \
                 stop it, or start it again as `ropewalk node` if it has media"
            );
        }
        if members.max(old.roster.members.len()) > 1 {
            if new.roster != old.roster {
                tracing::info!(members, voters, "the list of coordinators has changed");
            }
            if new.leader != old.leader {
                tracing::info!(leader = new.leader.map_or("none".into(), show_id), "the leader has changed");
            }
        }
        old = new;
        if standing.changed().await.is_err() {
            return;
        }
    }
}
