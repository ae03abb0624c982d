//! Clients that read as fast as they can, or not at all.

use std::cell::Cell;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::try_join_all;
use tokio::time::{Instant, sleep, sleep_until};
use url::Url;

use super::{after, beside};
use crate::bench::Bench;
use crate::bench::library::Library;
use crate::bench::results::Target::AtLeast;
use crate::http;

const OF_EACH_KIND: usize = 4;

/// Fetches a whole file, and returns its length.
pub async fn download(url: &Url) -> Result<u64> {
    let mut response = http::get(url, 0).await?.successful().await?;
    response.discard(u64::MAX).await?;
    Ok(response.end)
}

pub async fn run(bench: &Bench, library: &Library) -> Result<()> {
    alone(bench, library).await?;
    among_viewers(bench, library).await
}

async fn alone(bench: &Bench, library: &Library) -> Result<()> {
    const NAME: &str = "download-idle";
    bench
        .with_cold_ropewalk(library, NAME, async |server| {
            let (began, mut bytes) = (Instant::now(), 0);
            for url in server.play_urls(&library.titles[..5]) {
                bytes += download(&url).await?;
            }
            bench.note(
                NAME,
                "one download's rate (MB/s)",
                bytes as f64 / 1e6 / began.elapsed().as_secs_f64(),
            );
            Ok(())
        })
        .await
}

async fn among_viewers(bench: &Bench, library: &Library) -> Result<()> {
    const NAME: &str = "download";
    let (misused, watched) = library.titles.split_at(2 * bench.scale.count(OF_EACH_KIND));
    bench
        .with_cold_ropewalk(library, NAME, async |server| {
            let (began, admitted, bytes) = (Instant::now(), Cell::new(0), Cell::new(0));
            let client = async |(index, url): (usize, Url)| {
                // They come in the first half of the ramp, while there is still room.
                sleep_until(after(began, bench.scale.ramp_s / 2.0 * index as f64 / misused.len() as f64))
                    .await;
                let response = http::get(&url, 0).await?;
                if response.is_refusal() {
                    return std::future::pending().await;
                }
                let response = response.successful().await?;
                admitted.update(|count| count + 1);
                if index % 2 == 0 { be_greedy(response, &bytes).await } else { std::future::pending().await }
            };
            let clients = async {
                try_join_all(server.play_urls(misused).into_iter().enumerate().map(&client)).await?;
                std::future::pending().await
            };
            let groups = [bench.usual_group("viewers", server, watched)];
            beside(bench.play_smoothly(NAME, library, server, &groups), clients).await?;
            bench.check(
                NAME,
                "greedy and stuck clients admitted",
                f64::from(admitted.get()),
                AtLeast(misused.len() as f64),
            );
            bench.note(
                NAME,
                "greedy clients' total rate (MB/s)",
                bytes.get() as f64 / 1e6 / bench.scale.run_s(),
            );
            Ok(())
        })
        .await
}

/// Downloads the title again and again within its session.
async fn be_greedy(mut response: http::Response, bytes: &Cell<u64>) -> Result<Infallible> {
    loop {
        while response.remaining() > 0 {
            let before = response.position;
            response.discard(before + (1 << 20)).await?;
            bytes.update(|total| total + response.position - before);
        }
        // Without a break, a title that stays in the cache would test the processor, not the disk.
        sleep(Duration::from_secs(1)).await;
        response = http::get(&response.url, 0).await?.successful().await?;
    }
}
