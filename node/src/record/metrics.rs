//! What an operator sees of recordings.

use prometheus::{Counter, Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry};

use crate::metrics::register;

pub(super) struct Metrics {
    pub running: IntGauge,
    pub refusals: IntCounter,
    pub ended: IntCounterVec,
    pub received_bytes: IntCounter,
    pub spare_seals: IntCounter,
    pub held_back_seconds: Counter,
    pub store_seconds: Histogram,
}

impl Metrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("ropewalk");
        let count = |name, help| register(registry, IntCounter::with_opts(opts(name, help)));
        let running = opts("recordings", "Recordings whose stream this node takes.");
        let ended = opts("recordings_ended_total", "Recordings that ended on this node.");
        let held_back = opts("recording_held_back_seconds_total", "Time that encoders met back-pressure.");
        let store = opts("recording_store_seconds", "Time from a seal until it is durable.");
        let store = HistogramOpts::from(store).buckets(vec![0.05, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0]);
        Ok(Self {
            running: register(registry, IntGauge::with_opts(running))?,
            refusals: count("recording_refusals_total", "Times that a disk would not take a recording.")?,
            ended: register(registry, IntCounterVec::new(ended, &["state"]))?,
            received_bytes: count("recording_received_bytes_total", "Bytes that encoders sent.")?,
            spare_seals: count("recording_spare_seals_total", "Seals beyond the reserved bitrate.")?,
            held_back_seconds: register(registry, Counter::with_opts(held_back))?,
            store_seconds: register(registry, Histogram::with_opts(store))?,
        })
    }
}
