//! What became of each viewer, and of all of them together.

use serde::{Deserialize, Serialize};

/// A viewer who was dry for this long in all has stalled.
pub(super) const STALL_S: f64 = 0.1;

/// How a viewer's run ended.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    /// It played and was dry for less than 0.1 s.
    Smooth,
    /// It played and was dry for longer.
    Stalled,
    /// Its first request got a 503 or a 429.
    Refused,
    /// It was still waiting for its first picture, or for the first after a seek long ago.
    #[default]
    NeverStarted,
    /// Anything else, a refusal in mid-play included.
    Error,
}

/// One viewer's run.
#[derive(Debug, Clone, Default, Serialize)]
pub struct Outcome {
    /// The URL that it opened.
    pub url: String,
    /// When it did, from the start of the run.
    pub arrival_s: f64,
    /// How it ended.
    pub status: Status,
    /// From asking to playing.
    pub startup_s: Option<f64>,
    /// From asking to being refused.
    pub refusal_s: Option<f64>,
    /// Time spent dry while playing.
    pub stalled_s: f64,
    /// When it had been dry for 0.1 s, from the start of the run.
    pub stalled_at_s: Option<f64>,
    /// From each seek to playing again, or to the end of the run.
    pub seeks_s: Vec<f64>,
    /// How often it paused.
    pub pauses: usize,
    /// Media held at the end.
    pub held_s: f64,
    /// Bytes of media received.
    pub received_bytes: u64,
    /// Whether it received its title's last byte, and so stopped loading the server.
    pub reached_end: bool,
    /// What went wrong.
    pub error: Option<String>,
}

/// Counts and percentiles over many viewers. A percentile of nothing is `None`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[allow(missing_docs, reason = "each field counts a `Status` or summarises a field of `Outcome`")]
pub struct Summary {
    pub offered: usize,
    pub smooth: usize,
    pub stalled: usize,
    pub refused: usize,
    pub never_started: usize,
    pub errors: usize,
    pub startup_p50_s: Option<f64>,
    pub startup_p95_s: Option<f64>,
    pub startup_max_s: Option<f64>,
    pub refusal_p50_s: Option<f64>,
    pub refusal_p95_s: Option<f64>,
    pub refusal_max_s: Option<f64>,
    pub seek_p50_s: Option<f64>,
    pub seek_p95_s: Option<f64>,
    pub seek_max_s: Option<f64>,
}

/// The result of a run.
#[derive(Debug, Clone, Serialize)]
pub struct Report {
    /// All viewers together.
    #[serde(flatten)]
    pub summary: Summary,
    /// Each viewer, in order of arrival.
    pub viewers: Vec<Outcome>,
}

impl Report {
    /// Sums up the outcomes.
    pub fn new(viewers: Vec<Outcome>) -> Self {
        let count = |status| viewers.iter().filter(|viewer| viewer.status == status).count();
        let spread = |values: Vec<f64>| [0.5, 0.95, 1.0].map(|share| percentile(&values, share));
        let [startup_p50_s, startup_p95_s, startup_max_s] =
            spread(viewers.iter().filter_map(|viewer| viewer.startup_s).collect());
        let [refusal_p50_s, refusal_p95_s, refusal_max_s] =
            spread(viewers.iter().filter_map(|viewer| viewer.refusal_s).collect());
        let [seek_p50_s, seek_p95_s, seek_max_s] =
            spread(viewers.iter().flat_map(|viewer| viewer.seeks_s.clone()).collect());
        let summary = Summary {
            offered: viewers.len(),
            smooth: count(Status::Smooth),
            stalled: count(Status::Stalled),
            refused: count(Status::Refused),
            never_started: count(Status::NeverStarted),
            errors: count(Status::Error),
            startup_p50_s,
            startup_p95_s,
            startup_max_s,
            refusal_p50_s,
            refusal_p95_s,
            refusal_max_s,
            seek_p50_s,
            seek_p95_s,
            seek_max_s,
        };
        Self { summary, viewers }
    }

    /// Several runs as one. Where a run lacks its viewers' outcomes, each percentile is the worst
    /// of the runs', which is an upper bound.
    pub fn merge(reports: &[Self]) -> Self {
        let mut merged = Self::new(reports.iter().flat_map(|report| report.viewers.clone()).collect());
        for other in reports.iter().filter(|report| report.viewers.is_empty()) {
            let (total, other) = (&mut merged.summary, &other.summary);
            total.offered += other.offered;
            total.smooth += other.smooth;
            total.stalled += other.stalled;
            total.refused += other.refused;
            total.never_started += other.never_started;
            total.errors += other.errors;
            let worst = |ours: Option<f64>, theirs| ours.into_iter().chain(theirs).reduce(f64::max);
            total.startup_p50_s = worst(total.startup_p50_s, other.startup_p50_s);
            total.startup_p95_s = worst(total.startup_p95_s, other.startup_p95_s);
            total.startup_max_s = None;
        }
        merged
    }
}

impl Summary {
    /// Viewers who were not refused and did not play smoothly.
    pub fn let_down(&self) -> usize {
        self.stalled + self.never_started + self.errors
    }
}

/// The value that `share` of the values lie below.
pub(crate) fn percentile(values: &[f64], share: f64) -> Option<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted.get((sorted.len() as f64 * share) as usize).or(sorted.last()).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_without_outcomes_adds_its_counts_and_its_worse_percentile() {
        let smooth = |tenths| Outcome {
            status: Status::Smooth,
            startup_s: Some(f64::from(tenths) / 10.0),
            ..Outcome::default()
        };
        let ours = Report::new((0..40).map(smooth).collect());
        assert_eq!((ours.summary.startup_p50_s, ours.summary.startup_p95_s), (Some(2.0), Some(3.8)));
        let json = r#"{"offered":9,"smooth":3,"stalled":2,"refused":1,"never_started":2,"errors":1,
                       "startup_p50_s":0.5,"startup_p95_s":7}"#;
        let theirs = Report { summary: serde_json::from_str(json).unwrap(), viewers: Vec::new() };
        let total = Report::merge(&[ours, theirs]).summary;
        assert_eq!((total.offered, total.smooth, total.refused, total.let_down()), (49, 43, 1, 5));
        assert_eq!((total.startup_p50_s, total.startup_p95_s), (Some(2.0), Some(7.0)));
    }
}
