//! More viewers than titles, so that they can share blocks.

use anyhow::{Context, Result};

use crate::bench::Bench;
use crate::bench::library::{LECTURE_BITRATE, Library, USUAL_BITRATE};
use crate::bench::results::Target::{AtLeast, AtMost};
use crate::bench::ropewalk::Ropewalk;

const CROWD: usize = 10_000;
const ZIPF_VIEWERS: usize = 440;

pub async fn crowd(bench: &Bench, library: &Library) -> Result<()> {
    const NAME: &str = "crowd";
    let play = async |server: &Ropewalk| {
        let mut group = bench.group("viewers", server.play_urls(&library.titles), None);
        let count = bench.scale.count(CROWD);
        // Loopback has one kernel's socket memory for both ends, so they get a second or so of it each.
        group.audience.receive_kib = (LECTURE_BITRATE.mbit() * 125.0) as u32;
        group.audience.count = count;
        let before_bytes = server.usage.reset_peak()? as f64;
        let played = bench.play_smoothly(NAME, library, server, &[group]).await?;
        bench.check(NAME, "smooth viewers", played.total.summary.smooth as f64, AtLeast(count as f64));
        let peak_bytes = played.peak_memory_bytes.context("the server's memory is unknown")? as f64;
        let cache_bytes = server.metric("ropewalk_memory_pool_bytes{").await?;
        let each_kb = (peak_bytes - before_bytes - cache_bytes) / count as f64 / 1e3;
        bench.check(NAME, "memory per viewer beyond the cache (KB)", each_kb, AtMost(100.0));
        bench.note(NAME, "cache (MB)", cache_bytes / 1e6);
        Ok(())
    };
    library.make_cold()?;
    bench.with_ropewalk_on_one_core(library, NAME, play).await
}

/// With disk time kept for a third of those who share reads, as by default, and then with none.
pub async fn zipf(bench: &Bench, library: &Library) -> Result<()> {
    for (name, flags, ratio_min) in
        [("zipf", vec![], 1.7), ("zipf-no-stand-by", vec!["--stand-by=0".to_owned()], 2.0)]
    {
        let play = async |server: &Ropewalk| {
            let mut group = bench.group("viewers", server.play_urls(&library.titles), None);
            group.audience.count = bench.scale.count(ZIPF_VIEWERS);
            (group.audience.zipf, group.audience.mbit) = (Some(1.0), Some(USUAL_BITRATE.mbit()));
            let smooth = bench.play_smoothly(name, library, server, &[group]).await?.total.summary.smooth;
            if let Some(distinct) = bench.smooth_viewers("headline") {
                let ratio = smooth as f64 / distinct as f64;
                bench.check(name, "smooth viewers over the headline's", ratio, AtLeast(ratio_min));
            }
            let fallen = server.metric("ropewalk_convoy_fall_outs_total").await?;
            bench.note(name, "viewers who left a share group", fallen);
            Ok(())
        };
        library.make_cold()?;
        bench.with_ropewalk_on((None, &flags), library, name, bench.options.memory, play).await?;
    }
    Ok(())
}
