//! Viewers that model a player's buffer, against any HTTP server.

mod audience;
mod buffer;
mod curve;
mod habits;
mod hls;
mod mp4;
mod report;
mod script;
mod viewer;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use anyhow::{Result, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde::Serialize;
use tokio::task::JoinSet;
use tokio::time::Instant;
use url::Url;

pub use audience::{Arrivals, Audience, Span, Zipf};
pub use curve::Curve;
pub use habits::Habits;
pub(crate) use hls::Lane;
pub(crate) use report::percentile;
pub use report::{Outcome, Report, Status, Summary};

/// What all viewers of a run have in common.
struct Run {
    audience: Audience,
    habits: Habits,
    /// Each with its curve, which the first viewer reads for all.
    titles: Vec<(Url, OnceLock<Arc<Curve>>)>,
    zipf: Option<Zipf>,
    /// How many titles [`Self::next_title`] has given out.
    given: AtomicUsize,
    began: Instant,
}

impl Run {
    fn length_s(&self) -> f64 {
        self.audience.ramp_s + self.audience.hold_s
    }

    fn next_title(&self, rng: &mut fastrand::Rng) -> usize {
        let in_turn = || self.given.fetch_add(1, Ordering::Relaxed) % self.titles.len();
        self.zipf.as_ref().map_or_else(in_turn, |zipf| zipf.draw(rng))
    }
}

/// The result of a run whose viewers may leave.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct Attendance {
    /// Viewers who had started, and had not left, when the run ended.
    pub watching_at_end: usize,
    /// What became of every viewer.
    #[serde(flatten)]
    pub report: Report,
}

/// Plays the audience against the URLs, until every viewer is done or the ramp and the hold are over.
pub async fn run(urls: &[Url], audience: &Audience) -> Result<Report> {
    Ok(run_with(urls, audience, Habits::default()).await?.report)
}

/// The same for an audience with `habits`.
pub async fn run_with(urls: &[Url], audience: &Audience, habits: Habits) -> Result<Attendance> {
    for url in urls {
        ensure!(url.scheme() == "http", "{url} is not an http:// URL; viewers speak plain HTTP only");
    }
    habits.check()?;
    let parts = audience.cast(urls.len())?;
    raise_file_limit()?;

    let run = Arc::new(Run {
        audience: audience.clone(),
        habits,
        titles: urls.iter().map(|url| (url.clone(), OnceLock::new())).collect(),
        zipf: audience.zipf.map(|exponent| Zipf::new(urls.len(), exponent)),
        given: AtomicUsize::new(0),
        began: Instant::now(),
    });
    let places: JoinSet<_> = parts.into_iter().map(|part| viewer::watch(run.clone(), part)).collect();
    let places = places.join_all().await;
    let watching_at_end = places.iter().filter(|place| place.1).count();
    let mut outcomes: Vec<_> = places.into_iter().flat_map(|place| place.0).collect();
    outcomes.sort_by(|a, b| a.arrival_s.total_cmp(&b.arrival_s));
    Ok(Attendance { watching_at_end, report: Report::new(outcomes) })
}

/// A shortage of sockets here would be blamed on the server.
pub(crate) fn raise_file_limit() -> Result<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    Ok(setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?)
}

fn is_hls(url: &Url) -> bool {
    url.path().ends_with(".m3u8")
}
