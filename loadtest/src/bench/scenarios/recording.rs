//! Live recordings on a drive that viewers then fill.

use std::ffi::OsStr;
use std::process::Command;

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use tokio::time::Instant;

use crate::bench::Bench;
use crate::bench::library::{Library, USUAL_BITRATE};
use crate::bench::results::Target::{AtLeast, AtMost};
use crate::drive::Mode;
use crate::process::{Process, run as output_of};
use crate::titles::{Moov, ffmpeg};

const NAME: &str = "recording";
const RECORDINGS: usize = 10;
const BITRATE_BPS_MAX: u64 = 8_000_000;

pub async fn run(bench: &Bench, library: &Library) -> Result<()> {
    let (source, duration_s) = (bench.work_dir.scratch().join("live.mp4"), bench.scale.run_s() as usize + 6);
    bench.clip.write_title(&source, USUAL_BITRATE, duration_s, Moov::First).await?;
    let sent = frames(source.as_os_str())?;
    bench
        .with_cold_ropewalk(library, NAME, async |server| {
            let (mut ropes, mut encoders, began) = (Vec::new(), Vec::new(), Instant::now());
            for _ in 0..bench.scale.count(RECORDINGS) {
                let (rope, push_url) = server.record(NAME, BITRATE_BPS_MAX).await?;
                let mut push = ffmpeg("-re -i");
                // Not MPEG-TS, from which the server drops the filler that makes up the title's rate.
                let output =
                    "-c copy -f mp4 -movflags frag_keyframe+empty_moov -frag_duration 500000 -method PUT";
                push.arg(&source).args(output.split(' ')).arg(push_url);
                encoders.push(Process::spawn(&mut push)?);
                ropes.push(rope);
            }
            bench.note(NAME, "headroom beside the recordings", server.headroom().await?);

            let groups = [bench.usual_group("viewers", server, &library.titles)];
            let summary = bench.play_smoothly(NAME, library, server, &groups).await?.total.summary;
            bench.check(NAME, "viewers refused, so the drive was full", summary.refused as f64, AtLeast(1.0));
            bench.check(NAME, "smooth viewers", summary.smooth as f64, AtLeast(140.0));
            let name = "ropewalk_recording_store_seconds";
            let prompt = server.metric(&format!(r#"{name}_bucket{{le="2"}}"#)).await?;
            let late = server.metric(&format!("{name}_count")).await? - prompt;
            bench.check(NAME, "seals that took over 2 s to store", late, AtMost(0.0));
            try_join_all(encoders.iter_mut().map(Process::succeed)).await?;
            // A live source can't wait, so one that was held back would have dropped frames.
            let behind_s = began.elapsed().as_secs_f64() - duration_s as f64;
            bench.check(NAME, "slowest encoder behind real time (s)", behind_s, AtMost(3.0));

            library.set(Mode::Instant)?;
            let (mut lost, mut stored_bytes) = (0, 0);
            for rope in &ropes {
                stored_bytes += server.await_recorded(rope).await?;
                let kept = frames(server.play_url(rope).as_str().as_ref())?;
                lost += (0..sent.len())
                    .map(|track| sent[track].saturating_sub(*kept.get(track).unwrap_or(&0)))
                    .sum::<u64>();
                server.delete(rope).await?;
            }
            bench.note(
                NAME,
                "frames of picture and sound sent",
                (sent.iter().sum::<u64>() * ropes.len() as u64) as f64,
            );
            bench.note(
                NAME,
                "rate stored in all (Mbit/s)",
                stored_bytes as f64 / 125_000.0 / duration_s as f64,
            );
            bench.check(NAME, "frames lost", lost as f64, AtMost(0.0));
            Ok(())
        })
        .await
}

/// How many frames of each track can be read.
fn frames(input: &OsStr) -> Result<Vec<u64>> {
    let options =
        "-v error -ignore_editlist 1 -count_packets -show_entries stream=nb_read_packets -of csv=p=0";
    let counts = output_of(Command::new("ffprobe").args(options.split(' ')).arg(input))?;
    counts
        .split_whitespace()
        .map(|count| count.trim_matches(',').parse().context("ffprobe gave no count"))
        .collect()
}
