//! What a tenfold library costs the calls that people wait for, and the coordinator's start.

use anyhow::Result;
use fastrand::Rng;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use tokio::time::Instant;

use crate::bench::Bench;
use crate::bench::library::{Library, Title};
use crate::bench::results::Target::AtMost;
use crate::bench::ropewalk::Ropewalk;
use crate::titles::{Bitrate, Moov};
use crate::viewers::percentile;

const NAME: &str = "catalog";
const SIZES: [usize; 2] = [10_000, 100_000];
const UPLOADS: usize = 20;
const EDITS_AT_ONCE: usize = 64;
const SAMPLES: usize = 200;
const CALLS: [&str; 7] = [
    "listing the newest",
    "listing by title",
    "search for a word in 1 title of 10",
    "search for a word in 1 title of 200",
    "search for a word in one title",
    "opening and closing a session",
    "editing",
];

/// Words that are in one title of 10, in one of 200, and in this one alone.
fn words(number: usize) -> [String; 3] {
    [format!("subject{}x", number % 10), format!("course{}x", number / 10 % 200), format!("lecture{number}x")]
}

pub async fn run(bench: &Bench, library: &Library) -> Result<()> {
    let source = bench.work_dir.scratch().join("short.mp4");
    bench.clip.write_title(&source, Bitrate::Constant { mbit: 1.0 }, 10, Moov::First).await?;
    let (mut ropes, mut medians_s, memory) = (Vec::new(), Vec::new(), bench.options.memory);
    let mut peak_bytes = 0;
    for size in SIZES.map(|size| bench.scale.count(size)) {
        eprintln!("{NAME}: filling it to {size} titles");
        let fill = async |server: &Ropewalk| {
            while ropes.len() < UPLOADS {
                ropes.push(server.upload(&source, &words(ropes.len()).join(" "), |_| {}).await?);
            }
            let cut = async |number: usize| {
                let edit =
                    json!({"op": "substring", "start_s": 0, "end_s": 8, "title": words(number).join(" ")});
                server.edit(&ropes[number % UPLOADS], &edit).await
            };
            let made: Vec<_> =
                stream::iter(ropes.len()..size).map(cut).buffered(EDITS_AT_ONCE).try_collect().await?;
            ropes.extend(made);
            server.usage.peak_bytes()
        };
        peak_bytes = peak_bytes.max(bench.with_ropewalk(library, "catalog-fill", memory, fill).await?);
        let measure = async |server: &Ropewalk| {
            medians_s.push(time_calls(server, &ropes, bench.scale.count(SAMPLES)).await?);
            server.usage.peak_bytes()
        };
        peak_bytes = peak_bytes.max(bench.with_ropewalk_on_one_core(library, NAME, measure).await?);
    }
    for (call, (small_s, large_s)) in CALLS.iter().zip(medians_s[0].iter().zip(&medians_s[1])) {
        bench.note(NAME, &format!("{call}, in the large library (ms)"), 1e3 * large_s);
        bench.check(NAME, &format!("{call}, large over small"), large_s / small_s, AtMost(2.0));
    }
    let began = Instant::now();
    let listed = async |server: &Ropewalk| server.list(&[]).await.map(|()| began.elapsed().as_secs_f64());
    let start_s = bench.with_ropewalk_on_one_core(library, "catalog-start", listed).await?;
    bench.check(
        NAME,
        "from the start to the first list, the node's start included (s)",
        start_s,
        AtMost(5.0),
    );
    bench.check(
        NAME,
        "peak resident memory, the node's included (MB)",
        peak_bytes as f64 / 1e6,
        AtMost(500.0),
    );
    library.empty()
}

/// The median time of each of [`CALLS`], on ropes picked at random.
async fn time_calls(server: &Ropewalk, ropes: &[String], samples: usize) -> Result<Vec<f64>> {
    let (mut rng, mut times_s) = (Rng::with_seed(1), vec![Vec::new(); CALLS.len()]);
    for _ in 0..samples {
        for (call, times_s) in times_s.iter_mut().enumerate() {
            let number = rng.usize(UPLOADS..ropes.len());
            let (id, began) = (&ropes[number], Instant::now());
            match call {
                0 => server.list(&[]).await?,
                1 => server.list(&[("sort", "title")]).await?,
                2..=4 => server.list(&[("q", &words(number)[call - 2])]).await?,
                5 => server.probe(&Title { id: id.clone(), mbit: 1.0 }).await.map(drop)?,
                _ => {
                    let edit = json!({"op": "insert", "at_s": 2, "with": {"rope": ropes[0], "start_s": 0, "end_s": 2}});
                    server.edit(id, &edit).await.map(drop)?;
                }
            }
            times_s.push(began.elapsed().as_secs_f64());
        }
    }
    Ok(times_s.iter().filter_map(|times_s| percentile(times_s, 0.5)).collect())
}
