//! More viewers arrive than the drive can carry.

use anyhow::Result;
use tokio::time::Instant;

use super::{after, plan, probe, split_tenth};
use crate::bench::Bench;
use crate::bench::library::{Library, Title};
use crate::bench::results::Target::{AtLeast, AtMost};
use crate::viewers::percentile;

pub async fn headline(bench: &Bench, library: &Library) -> Result<()> {
    const NAME: &str = "headline";
    bench
        .with_cold_ropewalk(library, NAME, async |server| {
            let groups = [bench.usual_group("viewers", server, &library.titles)];
            // Outside viewers do not time their refusals, so sessions are asked for beside them.
            let probed = if bench.options.viewers_tool.is_some() {
                &library.titles[library.titles.len() * 9 / 10..]
            } else {
                &[]
            };
            let hold = after(Instant::now(), bench.scale.ramp_s);
            let probing = probe(server, probed, hold, after(hold, bench.scale.hold_s / 4.0));
            let (played, probes) =
                tokio::try_join!(bench.play_smoothly(NAME, library, server, &groups), probing)?;

            let summary = &played.total.summary;
            let refusals = probes.iter().filter(|probe| !probe.admitted);
            let refusals_s: Vec<_> = refusals
                .map(|probe| (probe.answered - probe.asked).as_secs_f64())
                .chain(summary.refusal_max_s)
                .collect();
            let memory_mb = played.peak_memory_bytes.map(|bytes| bytes as f64 / 1e6);
            let budget_mb = bench.options.memory.as_u64() as f64 / 1e6;
            bench.check(NAME, "smooth viewers", summary.smooth as f64, AtLeast(150.0));
            bench.check(NAME, "p95 start-up (s)", summary.startup_p95_s, AtMost(1.0));
            if let Some(slowest_s) = percentile(&refusals_s, 1.0) {
                bench.check(NAME, "slowest refusal (s)", slowest_s, AtMost(0.1));
            }
            bench.check(NAME, "peak resident memory (MB)", memory_mb, AtMost(budget_mb + 200.0));
            bench.note(NAME, "headroom at the end", server.headroom().await?);
            plan::compare(bench, library, NAME, summary.smooth)
        })
        .await
}

pub async fn mixed(bench: &Bench, library: &Library) -> Result<()> {
    const NAME: &str = "mixed";
    let mut titles = library.titles.clone();
    titles.sort_by(|a, b| a.mbit.total_cmp(&b.mbit));
    let rates: Vec<&[Title]> = titles.chunk_by(|a, b| a.mbit == b.mbit).collect();
    bench
        .with_cold_ropewalk(library, NAME, async |server| {
            let group = |titles: &&[Title]| {
                let mbit = titles[0].mbit;
                bench.group(&format!("{mbit:.2} Mbit"), server.play_urls(titles), Some(mbit))
            };
            let groups: Vec<_> = rates.iter().map(group).collect();
            let played = bench.play_smoothly(NAME, library, server, &groups).await?;
            let carried = rates
                .iter()
                .zip(&played.groups)
                .map(|(titles, report)| titles[0].mbit * report.summary.smooth as f64);
            bench.note(NAME, "smooth viewers' total rate (MB/s)", carried.sum::<f64>() / 8.0);
            Ok(())
        })
        .await
}

pub async fn variable(bench: &Bench, library: &Library) -> Result<()> {
    const NAME: &str = "variable";
    bench
        .with_cold_ropewalk(library, NAME, async |server| {
            let groups = [bench.group("viewers", server.play_urls(&library.titles), None)];
            bench.play_smoothly(NAME, library, server, &groups).await.map(drop)
        })
        .await
}

pub async fn seeking(bench: &Bench, library: &Library) -> Result<()> {
    const NAME: &str = "seeking";
    bench
        .with_cold_ropewalk(library, NAME, async |server| {
            let (sought, others) = split_tenth(&library.titles);
            let mut seekers = bench.group("seeking", server.play_urls(&sought), None);
            (seekers.audience.seek_share, seekers.audience.seek_every_s) = (1.0, bench.scale.seek_every_s);
            let groups = [seekers, bench.usual_group("steady", server, &others)];
            let seekers = &bench.play_smoothly(NAME, library, server, &groups).await?.groups[0];
            let seeks: usize = seekers.viewers.iter().map(|viewer| viewer.seeks_s.len()).sum();
            bench.check(NAME, "seeks", seeks as f64, AtLeast(1.0));
            bench.note(NAME, "median time to resume (s)", seekers.summary.seek_p50_s);
            bench.note(NAME, "p95 time to resume (s)", seekers.summary.seek_p95_s);
            bench.note(NAME, "longest time to resume (s)", seekers.summary.seek_max_s);
            Ok(())
        })
        .await
}
