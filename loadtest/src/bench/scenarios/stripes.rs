//! Three nodes with two slowed drives each: the same titles as two replicas, and then as 4+2 stripes.

use std::hint::black_box;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use reqwest::Method;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, sleep_until};
use url::Url;

use super::after;
use crate::bench::Bench;
use crate::bench::cluster::{Cluster, items};
use crate::bench::library::{Library, Recipe, Title, USUAL_BITRATE};
use crate::bench::results::Target::{AtLeast, AtMost};
use crate::bench::ropewalk::Ropewalk;
use crate::drive::Mode;
use crate::papers::stripes::code;

/// With a sixth of the speed, six drives fit on two cores.
const SLOWDOWN: f64 = 6.0;
const DRIVES: usize = 6;
/// Viewers offered. A drive admits about 23.
const DISTINCT_VIEWERS: usize = 150;
const LONG_TITLE_VIEWERS: usize = 180;
/// Nearly twice what fits in the nodes' memory.
const LONG_TITLE_S: usize = 5400;
/// What a title lasts beyond the run, as in the other libraries.
const TITLE_MARGIN_S: f64 = 15.0;
/// How long striping or rebuilding all titles may take.
const REPAIR_PATIENCE: Duration = Duration::from_secs(600);

struct Stage<'a> {
    bench: &'a Bench,
    cluster: Cluster<'a>,
    /// The last one is in no node until a drive has failed.
    drives: &'a [Library],
    titles: Vec<Title>,
}

pub async fn distinct(bench: &Bench) -> Result<()> {
    const NAME: &str = "stripes";
    let count = bench.scale.count(DISTINCT_VIEWERS);
    let title_s = (bench.scale.ramp_s / 2.0 + bench.scale.hold_s + TITLE_MARGIN_S) as usize;
    let recipe = |copies| Recipe { masters: vec![(USUAL_BITRATE, copies)], title_s };
    let drives = bench.work_dir.node_drives(DRIVES + 1, &recipe(2 * count / DRIVES + 2))?;
    let mut stage = Stage::fill(bench, NAME, &drives, &recipe(count)).await?;
    let asking = stage.titles.iter().zip(stage.cluster.members.iter().cycle());
    let urls: Vec<_> = asking.map(|(title, member)| member.api.play_url(&title.id)).collect();

    let ratio = stage.compare(NAME, &urls).await?;
    bench.check(NAME, "smooth viewers over those on replicas", ratio, AtLeast(0.8));
    let media_bytes: f64 = stage.titles.iter().map(|title| title.mbit * 125_000.0 * title_s as f64).sum();
    bench.check(
        NAME,
        "space over the size of the files",
        stage.file_bytes()? as f64 / media_bytes,
        AtMost(1.53),
    );
    stage.fail_under_load(&urls).await?;
    stage.rebuild_idle().await?;
    stage.cluster.save_metrics().await
}

pub async fn long_title(bench: &Bench) -> Result<()> {
    const NAME: &str = "stripes-long";
    let title_s = bench.scale.count(LONG_TITLE_S);
    let recipe = |title_s| Recipe { masters: vec![(USUAL_BITRATE, 1)], title_s };
    // The upload may take twice its size at first. With the file, a replica and the shards, that makes 5.5 times.
    let written_bytes = (5.5 * USUAL_BITRATE.mbit() * 125_000.0 * title_s as f64) as u64;
    let drives = bench.work_dir.partly_used_node_drives(DRIVES, &recipe(2 * title_s), written_bytes)?;
    let mut stage = Stage::fill(bench, NAME, &drives, &recipe(title_s)).await?;
    let (mut random, latest_s) = (fastrand::Rng::with_seed(1), title_s - bench.scale.run_s() as usize);
    let asking = stage.cluster.members.iter().cycle().take(bench.scale.count(LONG_TITLE_VIEWERS));
    let urls: Vec<_> = asking
        .map(|member| {
            let mut url = member.api.play_url(&stage.titles[0].id);
            url.set_query(Some(&format!("start_s={}", random.usize(..latest_s))));
            url
        })
        .collect();
    let ratio = stage.compare(NAME, &urls).await?;
    bench.check(NAME, "smooth viewers over those on replicas", ratio, AtLeast(2.0));
    stage.cluster.save_metrics().await
}

/// Both rates count the data of a stripe, and the units are too large for the processor's cache.
pub fn coding(bench: &Bench) {
    const UNIT_BYTES: usize = ropewalk_rope::stripe::UNIT_BYTES as usize;
    let (code, mut random) = (code(), fastrand::Rng::with_seed(1));
    let mut units: Vec<Vec<u8>> = vec![vec![0; UNIT_BYTES]; code.data()];
    units.iter_mut().for_each(|unit| random.fill(unit));
    let rate = |what, work: &dyn Fn()| {
        let rounds = bench.scale.count(100);
        let began = Instant::now();
        (0..rounds).for_each(|_| work());
        let gb = (rounds * code.data() * UNIT_BYTES) as f64 / 1e9;
        bench.check("coding", what, gb / began.elapsed().as_secs_f64(), AtLeast(1.0));
    };
    let data: Vec<_> = units.iter().map(|unit| vec![&unit[..]]).collect();
    let encode = || Vec::from_iter((0..code.parity()).map(|number| code.encode(&data, number, UNIT_BYTES)));
    rate("making both units of parity (GB/s)", &|| drop(black_box(encode())));
    let parity = encode();
    let left: Vec<_> = units.iter().chain(&parity).map(|unit| vec![&unit[..]]).enumerate().skip(2).collect();
    let decode = || [0, 1].map(|lost| code.decode(&left, lost, UNIT_BYTES));
    rate("rebuilding two lost units (GB/s)", &|| drop(black_box(decode())));
}

impl<'a> Stage<'a> {
    async fn fill(bench: &'a Bench, name: &str, drives: &'a [Library], recipe: &Recipe) -> Result<Self> {
        let command = |pair: &[Library]| {
            let disks = pair.iter().map(|drive| format!("--disk={}", drive.media_dir().display()));
            // A quarter of the usual memory for each drive, as where nodes have one.
            let memory = format!("--memory={}MiB", bench.options.memory.as_u64() >> 21);
            ["serve".into(), memory]
                .into_iter()
                .chain(disks)
                .chain(bench.options.server_flags.clone())
                .collect()
        };
        let cluster = Cluster::found(bench, name, drives[..DRIVES].chunks(2).map(command).collect()).await?;
        cluster.until("every drive works", all_work).await?;
        eprintln!("{name}: filling {DRIVES} drives");
        let first = &cluster.members[0].api;
        let settings = json!({"replicas": 2, "reserve": "none", "extra_replicas": false, "rebalance": false});
        first.change_settings(&settings).await?;
        let titles = bench.upload_titles(first, recipe).await?;
        cluster.until("every title has its replicas", |status| status["under_replicated"] == 0).await?;
        Ok(Self { bench, cluster, drives, titles })
    }

    fn api(&self) -> &Ropewalk {
        &self.cluster.members[0].api
    }

    /// The smooth viewers on stripes over those on replicas.
    async fn compare(&mut self, name: &str, urls: &[Url]) -> Result<f64> {
        self.restart_slowed().await?;
        let replicated = self.play(&format!("{name}-replicas"), urls).await?;
        eprintln!("{name}: striping");
        self.drives.iter().try_for_each(Library::make_instant)?;
        self.restart().await?;
        self.api().change_settings(&json!({"parity": code().to_string(), "stripe_after_s": 0})).await?;
        let began = Instant::now();
        for title in &self.titles {
            let path = format!("ropes/{}/replicas", title.id);
            while self.api().call(Method::GET, &path, Value::Null).await?["parity"].is_null() {
                wait_a_little(began, "every title is striped").await?;
            }
        }
        // Replicas are removed a little after they are dropped.
        let stored = |status: Value| disks(&status).filter_map(|it| it["stored_bytes"].as_u64()).sum::<u64>();
        let is_repairing = |status: Value| items(&status["repairs"]).next().is_some();
        while is_repairing(self.api().cluster().await?)
            || self.file_bytes()? > stored(self.api().cluster().await?)
        {
            wait_a_little(began, "the replicas are gone").await?;
        }
        self.restart_slowed().await?;
        Ok(self.play(name, urls).await? as f64 / replicated.max(1) as f64)
    }

    async fn restart_slowed(&mut self) -> Result<()> {
        for drive in self.drives {
            drive.make_cold()?;
            drive.set(Mode::Slow(SLOWDOWN))?;
        }
        self.restart().await
    }

    /// A node forgets its viewers and its cache, and measures its drives, when it starts.
    async fn restart(&mut self) -> Result<()> {
        for number in 0..self.cluster.members.len() {
            self.cluster.restart(number).await?;
        }
        self.cluster.until("every drive works", all_work).await
    }

    /// Gives the number of smooth viewers.
    async fn play(&self, name: &str, urls: &[Url]) -> Result<usize> {
        let mut groups = [self.bench.group("viewers", urls.to_vec(), None)];
        groups[0].audience.ramp_s /= 2.0;
        let played = self.bench.play_smoothly(name, &self.drives[0], self.api(), &groups).await?;
        self.bench.note(name, "viewers refused", played.total.summary.refused as f64);
        for (number, member) in self.cluster.members.iter().enumerate() {
            std::fs::write(
                self.bench.output(name, &format!("{}.metrics", number + 1)),
                member.api.metrics().await?,
            )?;
        }
        Ok(played.total.summary.smooth)
    }

    /// A drive of the last node fails just after the ramp, and a new one takes its place.
    async fn fail_under_load(&mut self, urls: &[Url]) -> Result<()> {
        const NAME: &str = "stripes-failure";
        self.api().change_settings(&json!({"reserve": "disk", "repair_grace_s": 1})).await?;
        self.restart_slowed().await?;
        let [failing, spare] = [DRIVES - 1, DRIVES].map(|number| &self.drives[number]);
        let status = self.api().cluster().await?;
        let is_failing = |disk: &&Value| disk["path"].as_str() == failing.media_dir().to_str();
        let node = &disks(&status).find(is_failing).context("a drive is missing from the status")?["node"];
        let replace = async {
            let scale = self.bench.scale;
            sleep_until(after(Instant::now(), scale.ramp_s / 2.0 + scale.hold_s / 20.0)).await;
            failing.set(Mode::Fail)?;
            self.api()
                .call(Method::POST, "cluster/disks", json!({"node": node, "path": spare.media_dir()}))
                .await
        };
        let (smooth, _) = tokio::try_join!(self.play(NAME, urls), replace)?;
        // Otherwise the load was not full, or nothing was being rebuilt, and the run shows nothing.
        self.bench.check(NAME, "viewers beyond the limit", (urls.len() - smooth) as f64, AtLeast(1.0));
        self.bench.check(
            NAME,
            "shards rebuilt meanwhile (MB)",
            file_bytes(spare)? as f64 / 1e6,
            AtLeast(1.0),
        );
        Ok(())
    }

    /// The rest of that rebuild, now that the viewers have left.
    async fn rebuild_idle(&self) -> Result<()> {
        const NAME: &str = "stripes-rebuild";
        let busy_s = || -> Result<Vec<f64>> {
            self.drives.iter().map(|drive| Ok(drive.counters()?.unwrap_or_default().busy_s)).collect()
        };
        let (began, before_s, before_bytes) = (Instant::now(), busy_s()?, file_bytes(&self.drives[DRIVES])?);
        let rebuilding = async || {
            let status = self.api().cluster().await?;
            let mut repairs = items(&status["repairs"]).filter_map(Value::as_str);
            anyhow::Ok(repairs.find(|it| it.starts_with("rebuilding")).map(str::to_owned))
        };
        let mut said = Instant::now();
        while let Some(sentence) = rebuilding().await? {
            if said <= Instant::now() {
                eprintln!("{NAME}: after {:.0} s: {sentence}", began.elapsed().as_secs_f64());
                said = after(said, 15.0);
            }
            wait_a_little(began, "the shards are rebuilt").await?;
        }
        let took_s = began.elapsed().as_secs_f64();
        let busiest_s = busy_s()?.iter().zip(before_s).map(|(now, before)| now - before).fold(0.0, f64::max);
        self.bench.check(
            NAME,
            "share of its time that the busiest drive works",
            busiest_s / took_s,
            AtLeast(0.8),
        );
        let mb = file_bytes(&self.drives[DRIVES])?.saturating_sub(before_bytes) as f64 / 1e6;
        self.bench.note(NAME, "rate (MB/s)", mb / took_s);
        self.cluster.until("no title lacks a shard", |status| status["under_replicated"] == 0).await
    }

    fn file_bytes(&self) -> Result<u64> {
        self.drives.iter().map(file_bytes).sum()
    }
}

/// The size of the strands and shards on a drive.
fn file_bytes(drive: &Library) -> Result<u64> {
    let directory = drive.media_dir().join("strands");
    let files = directory.exists().then(|| directory.read_dir()).transpose()?;
    // The node may be removing what is listed.
    Ok(files.into_iter().flatten().flatten().filter_map(|file| file.metadata().ok()).map(|it| it.len()).sum())
}

fn disks(status: &Value) -> impl Iterator<Item = &Value> {
    items(&status["nodes"]).flat_map(|node| items(&node["disks"]))
}

fn all_work(status: &Value) -> bool {
    disks(status).filter(|disk| disk["fault"].is_null()).count() == DRIVES
}

async fn wait_a_little(began: Instant, until: &str) -> Result<()> {
    ensure!(began.elapsed() < REPAIR_PATIENCE, "waited in vain until {until}");
    sleep(Duration::from_millis(250)).await;
    Ok(())
}
