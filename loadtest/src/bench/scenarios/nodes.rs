//! Nodes with one slowed drive each: how capacity grows with their number, and the loss of a drive.

use anyhow::Result;
use serde_json::json;
use tokio::time::{Instant, sleep_until};

use super::after;
use crate::bench::Bench;
use crate::bench::cluster::{Cluster, items};
use crate::bench::library::{Library, Recipe, USUAL_BITRATE};
use crate::bench::load::Played;
use crate::bench::results::Target::{AtLeast, AtMost};
use crate::drive::Mode;

/// With a quarter of the speed and of the memory, three nodes fit on two cores.
const SLOWDOWN: u64 = 4;
/// Viewers offered for each drive, which transfers enough for 45. Each has a title of its own, or they
/// would share reads.
const PER_DRIVE: usize = 44;
/// What a title lasts beyond the run, as in the other libraries.
const TITLE_MARGIN_S: f64 = 15.0;
/// A shorter title might be in memory from start to end.
const TITLE_S_MIN: f64 = 60.0;

struct Run<'a> {
    name: &'a str,
    nodes: usize,
    reserve: &'a str,
    hold_s: f64,
    /// When the last node's drive fails, from the end of the ramp.
    failure_s: Option<f64>,
}

pub async fn scaling(bench: &Bench) -> Result<()> {
    let mut smooth = Vec::new();
    for (name, nodes) in [("scaling-1", 1), ("scaling-3", 3)] {
        let run = Run { name, nodes, reserve: "none", hold_s: bench.scale.hold_s * 0.75, failure_s: None };
        smooth.push(run.play(bench).await?.total.summary.smooth as f64);
    }
    let ratio = (smooth[0] > 0.0).then(|| smooth[1] / smooth[0]);
    bench.check("scaling", "smooth viewers of three nodes over those of one", ratio, AtLeast(2.7));
    Ok(())
}

pub async fn drive_failure(bench: &Bench) -> Result<()> {
    // Long enough after the failure to use up what servers and players had in memory.
    let hold_s = (bench.scale.hold_s * 1.5).max(30.0);
    let run = Run { name: "drive-failure", nodes: 3, reserve: "disk", hold_s, failure_s: Some(hold_s / 6.0) };
    let played = run.play(bench).await?;
    let longest_s = played.total.viewers.iter().map(|viewer| viewer.stalled_s).reduce(f64::max);
    bench.note(run.name, "most stall time of a viewer (s)", longest_s);
    Ok(())
}

impl Run<'_> {
    async fn play(&self, bench: &Bench) -> Result<Played> {
        let (name, per_drive, ramp_s) = (self.name, bench.scale.count(PER_DRIVE), bench.scale.ramp_s / 2.0);
        let title_s = (ramp_s + self.hold_s + TITLE_MARGIN_S).max(TITLE_S_MIN) as usize;
        let recipe = |copies| Recipe { masters: vec![(USUAL_BITRATE, copies)], title_s };
        // With room for placement to be a little uneven.
        let replicas = self.nodes.min(2);
        let drives =
            bench.work_dir.node_drives(self.nodes, &recipe(replicas * (per_drive + per_drive / 20)))?;
        let mut cluster =
            Cluster::found(bench, name, drives.iter().map(|it| command(bench, it)).collect()).await?;
        let working = |status: &serde_json::Value| {
            let disks = items(&status["nodes"]).flat_map(|node| items(&node["disks"]));
            disks.filter(|disk| disk["fault"].is_null()).count() == self.nodes
        };
        cluster.until("every drive works", working).await?;

        eprintln!("{name}: filling {} drive(s)", self.nodes);
        let first = &cluster.members[0].api;
        first.change_settings(&json!({"replicas": replicas, "reserve": self.reserve})).await?;
        let titles = bench.upload_titles(first, &recipe(per_drive * self.nodes)).await?;
        cluster.until("every title has its replicas", |status| status["under_replicated"] == 0).await?;
        // A node measures its drive when it starts.
        for (number, drive) in drives.iter().enumerate() {
            drive.make_cold()?;
            drive.set(Mode::Slow(SLOWDOWN as f64))?;
            cluster.restart(number).await?;
        }
        cluster.until("every drive works", working).await?;

        let asking = titles.iter().zip(cluster.members.iter().cycle());
        let urls = asking.map(|(title, member)| member.api.play_url(&title.id)).collect();
        let mut groups = [bench.group("viewers", urls, Some(USUAL_BITRATE.mbit()))];
        (groups[0].audience.ramp_s, groups[0].audience.hold_s) = (ramp_s, self.hold_s);
        let failing = async {
            if let (Some(failure_s), Some(drive)) = (self.failure_s, drives.last()) {
                sleep_until(after(Instant::now(), ramp_s + failure_s)).await;
                drive.set(Mode::Fail)?;
            }
            Ok(())
        };
        let playing = bench.play_smoothly(name, &drives[0], &cluster.members[0].api, &groups);
        let (played, ()) = tokio::try_join!(playing, failing)?;
        // Otherwise the load was not full, and the run shows nothing.
        bench.check(name, "viewers refused", played.total.summary.refused as f64, AtLeast(1.0));
        let mut moved = 0.0;
        for member in &cluster.members {
            moved += member.api.metric("ropewalk_failovers_total{").await?;
        }
        let target = if self.failure_s.is_some() { AtLeast(1.0) } else { AtMost(0.0) };
        bench.check(name, "sessions moved to another replica", moved, target);
        cluster.save_metrics().await?;
        Ok(played)
    }
}

fn command(bench: &Bench, drive: &Library) -> Vec<String> {
    let disk = format!("--disk={}", drive.media_dir().display());
    let memory = format!("--memory={}MiB", (bench.options.memory.as_u64() / SLOWDOWN) >> 20);
    ["serve".into(), disk, memory].into_iter().chain(bench.options.server_flags.clone()).collect()
}
