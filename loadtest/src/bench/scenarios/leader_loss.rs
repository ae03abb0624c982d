//! The leader of three coordinators is killed.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::bench::Bench;
use crate::bench::cluster::Cluster;
use crate::bench::results::Target::AtMost;
use crate::bench::ropewalk::PATIENCE;
use crate::viewers::percentile;

const NAME: &str = "leader-loss";
const MEMBERS: usize = 3;

pub async fn run(bench: &Bench) -> Result<()> {
    let mut cluster = Cluster::found(bench, NAME, vec![vec!["coordinator".into()]; MEMBERS]).await?;
    let mut gaps_s = Vec::new();
    for trial in 0..bench.scale.count(20).max(2) {
        // Each write changes something, so that none can be answered without the log.
        let leader = cluster.leader().await?;
        let survivor = (leader + 1 + trial % 2) % MEMBERS;
        cluster.members[survivor].api.change_settings(&json!({"replicas": 2})).await?;
        // Anywhere between two heartbeats.
        sleep(Duration::from_millis(fastrand::u64(500..1000))).await;

        let killed = Instant::now();
        cluster.kill(leader)?;
        while let Err(error) = cluster.members[survivor].api.change_settings(&json!({"replicas": 3})).await {
            ensure!(killed.elapsed() < PATIENCE, "writes did not resume: {error:#}");
            sleep(Duration::from_millis(20)).await;
        }
        gaps_s.push(killed.elapsed().as_secs_f64());
        cluster.restart(leader).await?;
    }
    bench.note(NAME, "trials", gaps_s.len() as f64);
    bench.note(NAME, "median time until a write succeeds (s)", percentile(&gaps_s, 0.5));
    bench.check(NAME, "longest time until a write succeeds (s)", percentile(&gaps_s, 1.0), AtMost(3.0));
    cluster.save_metrics().await
}
