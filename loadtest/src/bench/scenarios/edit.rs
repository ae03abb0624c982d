//! What edits cost, on the real file system.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::bench::Bench;
use crate::bench::library::Library;
use crate::bench::results::Target::{AtLeast, AtMost};
use crate::bench::ropewalk::Ropewalk;
use crate::http;
use crate::process::Process;
use crate::titles::{Bitrate, Moov, ffmpeg};
use crate::viewers::{Lane, percentile};

const NAME: &str = "edit";
/// Low, which favours ffmpeg: its time grows with the bytes, and an edit's does not.
const BITRATE: Bitrate = Bitrate::Constant { mbit: 2.0 };
const CUTS: usize = 20;
const EXACT_CUTS: usize = 5;
/// The rope of many pieces has this many distinct ones, repeated this many times.
const PIECES_ROOT: usize = 100;

pub async fn run(bench: &Bench, library: &Library) -> Result<()> {
    let (source, duration_s) = (library.media_dir().with_file_name("source.mp4"), bench.scale.count(7200));
    eprintln!("{NAME}: making the files");
    bench.clip.write_title(&source, BITRATE, duration_s, Moov::First).await?;
    let sharp = bench.work_dir.scratch().join("1080p.mp4");
    let sources =
        "-f lavfi -i testsrc2=s=1920x1080:r=30:d=8,noise=alls=8:allf=t -f lavfi -i sine=r=48000:d=8";
    let encode = format!("{sources} -c:v libx264 -preset veryfast -b:v 8M -g 60 -sc_threshold 0 -c:a aac");
    Process::spawn(ffmpeg(&encode).arg(&sharp))?.succeed().await?;

    let uploads = async |server: &Ropewalk| {
        Ok((server.upload(&source, "long", |_| {}).await?, server.upload(&sharp, "sharp", |_| {}).await?))
    };
    let (long, sharp) = bench.with_ropewalk(library, "edit-upload", bench.options.memory, uploads).await?;
    let scattered = bench
        .with_cold_ropewalk(library, NAME, async |server| {
            keyframe_cuts(bench, library, server, &long, &source, duration_s as f64).await?;
            exact_cuts(bench, server, &sharp).await?;
            scatter(server, &long, bench.scale.count(PIECES_ROOT), duration_s as f64).await
        })
        .await?;
    for hls in [false, true] {
        let timed = async |server: &Ropewalk| first_bytes(bench, server, &scattered, hls).await;
        bench.with_cold_ropewalk(library, "edit-pieces", timed).await?;
    }
    library.empty()
}

/// Each takes a different stretch of about five sixths of the title.
async fn keyframe_cuts(
    bench: &Bench,
    library: &Library,
    server: &Ropewalk,
    id: &str,
    source: &Path,
    duration_s: f64,
) -> Result<()> {
    let stretch =
        |cut: usize| (duration_s / 12.0 + cut as f64 * 1.3, duration_s * 11.0 / 12.0 - cut as f64 * 0.7);
    let (stored_bytes, mut edits_s) = (size_of_tree(&library.media_dir())?, Vec::new());
    for (start_s, end_s) in (0..CUTS).map(stretch) {
        let began = Instant::now();
        server.edit(id, &json!({"op": "substring", "start_s": start_s, "end_s": end_s})).await?;
        edits_s.push(began.elapsed().as_secs_f64());
    }
    let written_bytes = size_of_tree(&library.media_dir())?.abs_diff(stored_bytes);

    let ((start_s, end_s), copy, began) = (stretch(0), source.with_file_name("cut.mp4"), Instant::now());
    let mut command = ffmpeg(&format!("-ss {start_s} -to {end_s} -i"));
    Process::spawn(command.arg(source).args(["-c", "copy"]).arg(&copy))?.succeed().await?;
    let ffmpeg_s = began.elapsed().as_secs_f64();
    fs::remove_file(copy)?;

    let median_s = percentile(&edits_s, 0.5).context("no edit was made")?;
    bench.note(NAME, "first keyframe cut after a restart (ms)", edits_s[0] * 1e3);
    bench.check(NAME, &format!("keyframe cut, median of {CUTS} (ms)"), median_s * 1e3, AtMost(20.0));
    bench.note(NAME, "slowest of the later ones (ms)", percentile(&edits_s[1..], 1.0).map(|it| it * 1e3));
    bench.check(NAME, "media written by them (bytes)", written_bytes as f64, AtMost(0.0));
    bench.note(NAME, "the same cut by ffmpeg -c copy (s)", ffmpeg_s);
    bench.check(NAME, "ffmpeg over the median", ffmpeg_s / median_s, AtLeast(100.0));
    Ok(())
}

/// Both ends lie within a group of pictures, and most of each group is kept.
async fn exact_cuts(bench: &Bench, server: &Ropewalk, id: &str) -> Result<()> {
    let mut edits_s = Vec::new();
    for margin_s in (1..=EXACT_CUTS).map(|cut| cut as f64 / 10.0) {
        let began = Instant::now();
        let cut = json!({"op": "substring", "start_s": margin_s, "end_s": 8.0 - margin_s, "exact": true});
        server.edit(id, &cut).await?;
        edits_s.push(began.elapsed().as_secs_f64());
    }
    let name = format!("exact cut of both ends in 1080p, slowest of {EXACT_CUTS} (s)");
    bench.check(NAME, &name, percentile(&edits_s, 1.0), AtMost(3.0));
    Ok(())
}

/// A rope of `root` times `root` pieces of two seconds, from all over the title.
async fn scatter(server: &Ropewalk, id: &str, root: usize, duration_s: f64) -> Result<String> {
    let piece = |number: usize| {
        let start_s = (number as f64 * duration_s / root as f64 / 2.0).floor() * 2.0;
        json!({"rope": id, "start_s": start_s, "end_s": start_s + 2.0})
    };
    let append =
        async |rope: &str, with: Value| server.edit(rope, &json!({"op": "concat", "with": with})).await;
    let mut unit = server.edit(id, &json!({"op": "substring", "start_s": 0, "end_s": 2})).await?;
    for number in 1..root {
        let longer = append(&unit, piece(number)).await?;
        server.delete(&std::mem::replace(&mut unit, longer)).await?;
    }
    let mut whole = append(&unit, json!({"rope": unit})).await?;
    for _ in 2..root {
        let longer = append(&whole, json!({"rope": unit})).await?;
        server.delete(&std::mem::replace(&mut whole, longer)).await?;
    }
    server.publish(&whole).await?;
    Ok(whole)
}

async fn first_bytes(bench: &Bench, server: &Ropewalk, id: &str, hls: bool) -> Result<()> {
    let began = Instant::now();
    let check = |name: &str| {
        bench.check(
            NAME,
            &format!("10,000 pieces, cold: {name} (s)"),
            began.elapsed().as_secs_f64(),
            AtMost(1.0),
        );
    };
    if hls {
        let mut lanes = Lane::open_all(http::get(&server.hls_url(id), 0).await?.successful().await?).await?;
        try_join_all(lanes.iter_mut().map(Lane::fetch)).await?;
        check("playlists and first segments");
    } else {
        let mut response = http::get(&server.play_url(id), 0).await?.successful().await?;
        response.read(1).await?;
        check("first byte of the MP4");
        response.discard(64 << 10).await?;
        check("first 64 KiB, which needs its whole header built");
    }
    Ok(())
}

fn size_of_tree(path: &Path) -> Result<u64> {
    if !path.is_dir() {
        return Ok(path.metadata()?.len());
    }
    fs::read_dir(path)?.map(|entry| size_of_tree(&entry?.path())).sum()
}
