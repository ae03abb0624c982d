//! HLS: a full drive, and the start of a very long title.

use std::path::{Path, PathBuf};

use anyhow::Result;
use futures_util::future::try_join_all;
use tokio::time::Instant;

use crate::bench::Bench;
use crate::bench::library::Library;
use crate::bench::results::Target::{AtLeast, AtMost};
use crate::bench::ropewalk::Ropewalk;
use crate::http;
use crate::process::Process;
use crate::titles::ffmpeg;
use crate::viewers::{Lane, percentile};

/// How far ahead hls.js fetches by default.
pub const FETCH_AHEAD_S: f64 = 30.0;
const COLD_STARTS: usize = 3;

pub async fn at_full_load(bench: &Bench, library: &Library) -> Result<()> {
    const NAME: &str = "hls";
    bench
        .with_cold_ropewalk(library, NAME, async |server| {
            let urls = library.titles.iter().map(|title| server.hls_url(&title.id)).collect();
            let mut group = bench.group("viewers", urls, None);
            group.audience.buffer_s = FETCH_AHEAD_S;
            let smooth = bench.play_smoothly(NAME, library, server, &[group]).await?.total.summary.smooth;
            if let Some(progressive) = bench.smooth_viewers("headline") {
                let share = smooth as f64 / progressive as f64;
                bench.check(NAME, "smooth viewers over the headline's", share, AtLeast(0.9));
            }
            Ok(())
        })
        .await
}

pub async fn long_title(bench: &Bench, library: &Library) -> Result<()> {
    const NAME: &str = "long-title";
    let file = write_long_title(&bench.work_dir.scratch(), bench.scale.count(7 * 60)).await?;
    let upload = async |server: &Ropewalk| server.upload(&file, NAME, |_| {}).await;
    let id = bench.with_ropewalk(library, NAME, bench.options.memory, upload).await?;
    let mut starts_s = Vec::new();
    for start in 1..=COLD_STARTS {
        let timed = bench.with_cold_ropewalk(library, NAME, async |server| {
            let began = Instant::now();
            let mut lanes =
                Lane::open_all(http::get(&server.hls_url(&id), 0).await?.successful().await?).await?;
            try_join_all(lanes.iter_mut().map(Lane::fetch)).await?;
            let start_s = began.elapsed().as_secs_f64();
            if start == COLD_STARTS {
                server.delete(&id).await?;
            }
            Ok(start_s)
        });
        starts_s.push(timed.await?);
    }
    let name = format!("playlists and first segments, slowest of {COLD_STARTS} cold starts (s)");
    bench.check(NAME, &name, percentile(&starts_s, 1.0), AtMost(0.3));
    Ok(())
}

/// A small picture at 60 frames a second, with sound: the index is what is large.
async fn write_long_title(dir: &Path, minutes: usize) -> Result<PathBuf> {
    let (minute, title) = (dir.join("minute.mp4"), dir.join("long.mp4"));
    let sources = "-f lavfi -i color=s=32x32:r=60:d=60 -f lavfi -i sine=r=48000:d=60";
    let encode = format!("{sources} -c:v libx264 -preset ultrafast -g 120 -c:a aac -b:a 32k");
    Process::spawn(ffmpeg(&encode).arg(&minute))?.succeed().await?;
    let mut repeat = ffmpeg(&format!("-stream_loop {} -i", minutes - 1));
    Process::spawn(repeat.arg(minute).args(["-c", "copy"]).arg(&title))?.succeed().await?;
    Ok(title)
}
