//! Viewers that model a player's buffer, against any HTTP server.

mod audience;
mod buffer;
mod curve;
mod hls;
mod mp4;
mod report;
mod viewer;

use std::sync::Arc;

use anyhow::{Result, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::task::JoinSet;
use tokio::time::Instant;
use url::Url;

pub use audience::{Arrivals, Audience, Span, Zipf};
pub use curve::Curve;
pub(crate) use hls::Lane;
pub(crate) use report::percentile;
pub use report::{Outcome, Report, Status, Summary};

/// Plays the audience against the URLs, until every viewer is done or the ramp and the hold are over.
pub async fn run(urls: &[Url], audience: &Audience) -> Result<Report> {
    for url in urls {
        ensure!(url.scheme() == "http", "{url} is not an http:// URL; viewers speak plain HTTP only");
        let is_steady = audience.seek_share == 0.0 && audience.pause_share == 0.0;
        ensure!(is_steady || !is_hls(url), "{url} is HLS, whose viewers neither seek nor pause");
    }
    let parts = audience.cast(urls.len())?;
    raise_file_limit()?;

    let (audience, began) = (Arc::new(audience.clone()), Instant::now());
    let titles: Vec<_> = urls.iter().map(|url| (url.clone(), Arc::default())).collect();
    let viewers: JoinSet<_> = parts
        .into_iter()
        .map(|part| viewer::watch(titles[part.title].clone(), part, audience.clone(), began))
        .collect();
    let mut outcomes = viewers.join_all().await;
    outcomes.sort_by(|a, b| a.arrival_s.total_cmp(&b.arrival_s));
    Ok(Report::new(outcomes))
}

/// A shortage of sockets here would be blamed on the server.
pub(crate) fn raise_file_limit() -> Result<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    Ok(setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?)
}

fn is_hls(url: &Url) -> bool {
    url.path().ends_with(".m3u8")
}
