//! What Prometheus sees of Raft.

use prometheus::{Histogram, HistogramOpts, IntCounter, IntGauge, Registry};

use super::Status;
use crate::register;

pub struct Metrics {
    leader: IntGauge,
    has_leader: IntGauge,
    term: IntGauge,
    committed: IntGauge,
    applied: IntGauge,
    log_entries: IntGauge,
    pub proposals: IntCounter,
    pub failures: IntCounter,
    pub store_failures: IntCounter,
    pub snapshots: IntCounter,
    pub commit_duration: Histogram,
}

impl Metrics {
    pub fn new(registry: &Registry) -> Self {
        let gauge = |name, help| register(registry, IntGauge::new(name, help));
        let counter = |name, help| register(registry, IntCounter::new(name, help));
        let commit_duration = HistogramOpts::new(
            "ropewalk_raft_commit_duration_seconds",
            "Time to store and apply one batch of proposals",
        )
        .buckets(vec![0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0]);
        Self {
            leader: gauge("ropewalk_raft_leader", "1 while this coordinator leads"),
            has_leader: gauge("ropewalk_raft_has_leader", "1 while this coordinator knows of a leader"),
            term: gauge("ropewalk_raft_term", "The current term"),
            committed: gauge("ropewalk_raft_commit_index", "The last entry known to be committed"),
            applied: gauge("ropewalk_raft_applied_index", "The last entry applied to the catalog"),
            log_entries: gauge("ropewalk_raft_log_entries", "Entries kept in the log"),
            proposals: counter("ropewalk_raft_proposals_total", "Commands proposed"),
            failures: counter("ropewalk_raft_request_failures_total", "Reads and writes that got no result"),
            store_failures: counter(
                "ropewalk_raft_store_failures_total",
                "Times that the catalog's storage failed",
            ),
            snapshots: counter("ropewalk_raft_snapshots_installed_total", "Snapshots taken from a leader"),
            commit_duration: register(registry, Histogram::with_opts(commit_duration)),
        }
    }

    pub fn show(&self, status: Status) {
        self.leader.set(status.leading.into());
        self.has_leader.set((status.leader.is_some() && !status.removed).into());
        self.term.set(status.term as i64);
        self.committed.set(status.committed as i64);
        self.applied.set(status.applied as i64);
        self.log_entries.set(status.log_entries as i64);
    }
}
