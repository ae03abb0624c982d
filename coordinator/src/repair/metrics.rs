//! What this member has repaired, scrubbed and collected while it led.

use prometheus::{IntCounter, IntCounterVec, Opts, Registry};

use crate::register;

pub struct Metrics {
    pub steps: IntCounterVec,
    pub damaged: IntCounter,
    pub scrubbed: IntCounter,
    pub collected: IntCounter,
    pub collection_failures: IntCounter,
}

impl Metrics {
    pub fn new(registry: &Registry) -> Self {
        let counter = |name, help| register(registry, IntCounter::new(name, help));
        let steps = Opts::new(
            "ropewalk_repair_steps_total",
            "Replicas and slots that this member has made or dropped",
        );
        let steps = register(registry, IntCounterVec::new(steps, &["step", "outcome"]));
        for step in ["copy", "drop", "make_slot", "drop_slot", "drop_stripes"] {
            for outcome in ["done", "outdated", "failed"] {
                steps.with_label_values(&[step, outcome]);
            }
        }
        Self {
            steps,
            damaged: counter("ropewalk_repair_damaged_strands_total", "Strands found damaged or missing"),
            scrubbed: counter(
                "ropewalk_scrubbed_strands_total",
                "Replicas of strands that scrubs went through",
            ),
            collected: counter("ropewalk_collected_strands_total", "Replicas of strands removed as garbage"),
            collection_failures: counter(
                "ropewalk_collection_failures_total",
                "Sweeps for garbage that failed",
            ),
        }
    }
}
