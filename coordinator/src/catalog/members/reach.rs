//! Which coordinators work. Each asks all the others, since Raft tells only a leader who answers.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use futures_util::future::join_all;
use ropewalk_api::CoordinatorHealth;
use ropewalk_api::peer::Call;
use tokio::time::{sleep, timeout};

use super::{Network, show_id};

pub const PATH: &str = "/internal/v1/raft/health";
const INTERVAL: Duration = Duration::from_secs(1);
/// A coordinator answers from memory, so one that takes longer counts as unreachable.
const PATIENCE: Duration = Duration::from_secs(2);
/// How long a request waits for fresh findings before it goes on with those that it has.
const FRESHEN_PATIENCE: Duration = Duration::from_millis(500);

/// The outcome of the last call to a coordinator.
#[derive(Clone)]
pub struct Finding {
    asked_at: Instant,
    reachable: bool,
    fault: Option<String>,
}

impl Network {
    /// Each coordinator as it was last found. One that has yet to be asked is left out.
    pub fn health(&self) -> Vec<CoordinatorHealth> {
        let ids: Vec<_> = self.standing().roster.members.keys().copied().collect();
        let health = |id| {
            let mut health = CoordinatorHealth::default();
            health.id = show_id(id);
            (health.reachable, health.fault) = match id == self.consensus.member() {
                true => (true, self.own_fault()),
                false => self.findings.lock().get(&id).map(|it| (it.reachable, it.fault.clone()))?,
            };
            Some(health)
        };
        ids.into_iter().filter_map(health).collect()
    }

    /// Asks the others again. Only one that was never heard of is waited for until it times out.
    pub async fn freshen_health(&self) {
        let asking = self.others().into_iter().map(async |id| {
            let is_known = self.findings.lock().contains_key(&id);
            let _ = timeout(if is_known { FRESHEN_PATIENCE } else { 2 * PATIENCE }, self.ask(id)).await;
        });
        join_all(asking).await;
    }

    fn others(&self) -> Vec<u64> {
        self.standing().roster.members.keys().copied().filter(|&id| id != self.consensus.member()).collect()
    }

    fn own_fault(&self) -> Option<String> {
        let removal = self.standing().removed.then(|| "it was removed from the cluster".into());
        removal.or_else(|| self.database.trouble().map(|trouble| trouble.to_string()))
    }

    async fn ask(&self, id: u64) {
        let (asked_at, url) = (Instant::now(), self.url_of(id).unwrap_or_default());
        // The first try may meet a connection that a restart has closed.
        let twice = async {
            match self.ping(id, PATIENCE).await {
                Err(_) => self.ping(id, PATIENCE).await,
                answered => answered,
            }
        };
        let told = self.membership.peer.call::<_, Option<String>>(&url, PATH, &(), PATIENCE);
        let (reachable, fault) = match tokio::join!(timeout(PATIENCE, twice), told) {
            // Release 0.1.0 takes the ping, and cannot tell more.
            (Ok(Ok(())), told) => (true, told.unwrap_or_default()),
            (Ok(Err(problem)), _) => (false, Some(problem.detail)),
            (Err(_), _) => (false, Some(format!("the member at {url} does not answer in time"))),
        };
        let mut findings = self.findings.lock();
        if findings.get(&id).is_none_or(|known| known.asked_at < asked_at) {
            findings.insert(id, Finding { asked_at, reachable, fault });
        }
    }
}

pub async fn keep_asking(network: Arc<Network>) {
    loop {
        let others = network.others();
        network.findings.lock().retain(|id, _| others.contains(id));
        join_all(others.into_iter().map(|id| network.ask(id))).await;
        sleep(INTERVAL).await;
    }
}

pub async fn receive(State(network): State<Arc<Network>>, Call(()): Call<()>) -> Json<Option<String>> {
    Json(network.own_fault())
}
