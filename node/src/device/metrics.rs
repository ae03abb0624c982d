//! The metrics of devices, and of the memory and the files that they read.

use prometheus::{CounterVec, GaugeVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Registry};
use ropewalk_placement::Class;
use ropewalk_scheduler::sharing::SharingAccess;
use ropewalk_scheduler::{Completion, Traffic};

use super::threads::Device;
use crate::metrics::{opts, register, start_at_zero};

const SESSION_CLASSES: [&str; 2] = ["guaranteed", "predictive"];
const TRAFFIC: [Traffic; 4] = [Traffic::Realtime, Traffic::Spare, Traffic::Interactive, Traffic::Background];

#[derive(Debug, Clone)]
pub(crate) struct DeviceMetrics {
    busy_seconds: CounterVec,
    expected_seconds: CounterVec,
    bytes: IntCounterVec,
    pub errors: IntCounterVec,
    pub rewrites: IntCounterVec,
    pub late_seconds: CounterVec,
    late_blocks: IntCounterVec,
    overflow_rounds: IntCounterVec,
    index_lookups: IntCounterVec,
    pub cache_hits: IntCounter,
    pub cache_misses: IntCounter,
    pub fall_outs: IntCounter,
    pinned_bytes: IntGaugeVec,
    memory_limit_bytes: IntGauge,
    pool_bytes: IntGaugeVec,
    headroom: GaugeVec,
    stand_by: GaugeVec,
    slack: GaugeVec,
    round: GaugeVec,
    transfer_rate: GaugeVec,
    positioning: GaugeVec,
    buffered_bytes: IntGaugeVec,
    sessions: IntGaugeVec,
}

impl DeviceMetrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let seconds =
            |name, help, labels: &[&str]| register(registry, CounterVec::new(opts(name, help), labels));
        let count =
            |name, help, labels: &[&str]| register(registry, IntCounterVec::new(opts(name, help), labels));
        let level =
            |name, help, labels: &[&str]| register(registry, IntGaugeVec::new(opts(name, help), labels));
        let gauge = |name, help| register(registry, GaugeVec::new(opts(name, help), &["device"]));
        let by_class = ["device", "class"];
        let cache =
            count("cache_bytes_total", "Viewers' blocks, by whether they were in memory.", &["outcome"])?;
        let metrics = Self {
            cache_hits: cache.with_label_values(&["hit"]),
            cache_misses: cache.with_label_values(&["miss"]),
            fall_outs: register(
                registry,
                IntCounter::with_opts(opts(
                    "convoy_fall_outs_total",
                    "Viewers who left a shared stream by a seek or a pause.",
                )),
            )?,
            pinned_bytes: level(
                "disk_pinned_bytes",
                "Memory kept for viewers who share blocks.",
                &["device"],
            )?,
            busy_seconds: seconds("disk_busy_seconds_total", "Time that operations took.", &by_class)?,
            expected_seconds: seconds(
                "disk_expected_seconds_total",
                "Time that the model expected.",
                &by_class,
            )?,
            bytes: count("disk_bytes_total", "Bytes read and written.", &by_class)?,
            errors: count("disk_errors_total", "Failed reads and wrong checksums.", &["device", "kind"])?,
            rewrites: count("disk_rewrites_total", "Scattered strands that were rewritten.", &["device"])?,
            late_seconds: seconds(
                "disk_late_seconds_total",
                "Time that sessions' blocks were late.",
                &["device"],
            )?,
            late_blocks: count(
                "disk_late_blocks_total",
                "Blocks that held up a session's clock.",
                &["device"],
            )?,
            overflow_rounds: count(
                "disk_overflow_rounds_total",
                "Rounds in which a session ran out of workahead.",
                &["device"],
            )?,
            index_lookups: count(
                "index_cache_lookups_total",
                "Strands opened, by whether their index was in memory.",
                &["outcome"],
            )?,
            memory_limit_bytes: register(
                registry,
                IntGauge::with_opts(opts("memory_limit_bytes", "The memory for media.")),
            )?,
            pool_bytes: level(
                "memory_pool_bytes",
                "Pages for direct I/O: used, or kept for reuse.",
                &["state"],
            )?,
            headroom: gauge("disk_headroom_ratio", "Share of the disk's time not yet promised.")?,
            stand_by: gauge(
                "disk_stand_by_ratio",
                "Share of the viewers who share reads for whom disk time is kept.",
            )?,
            slack: gauge(
                "disk_slack_seconds",
                "How long the disk can leave its sessions alone, up to 60 s.",
            )?,
            round: gauge("disk_round_seconds", "Length of a round at the present load.")?,
            transfer_rate: gauge("disk_transfer_bytes_per_second", "Measured transfer rate.")?,
            positioning: gauge("disk_positioning_seconds", "Measured mean time to reach a random place.")?,
            buffered_bytes: level("disk_buffered_bytes", "Memory that holds the disk's media.", &["device"])?,
            sessions: level("sessions", "Sessions that hold a reservation.", &by_class)?,
        };
        start_at_zero(&metrics.index_lookups, ["hit", "miss"]);
        Ok(metrics)
    }

    /// Starts a device's counters at zero.
    pub fn add_device(&self, device: &str) {
        for traffic in TRAFFIC {
            self.count_operation(device, traffic, 0, &Completion::default());
        }
        for kind in ["io", "checksum"] {
            self.errors.with_label_values(&[device, kind]);
        }
        for counter in [&self.rewrites, &self.late_blocks, &self.overflow_rounds] {
            start_at_zero(counter, [device]);
        }
        self.late_seconds.with_label_values(&[device]);
    }

    pub fn count_operation(&self, device: &str, traffic: Traffic, bytes: u64, done: &Completion) {
        let class = match traffic {
            Traffic::Realtime => "realtime",
            Traffic::Spare => "spare",
            Traffic::Interactive => "interactive",
            Traffic::Background => "background",
        };
        self.busy_seconds.with_label_values(&[device, class]).inc_by(done.measured_s.max(0.0));
        self.expected_seconds.with_label_values(&[device, class]).inc_by(done.expected_s);
        self.bytes.with_label_values(&[device, class]).inc_by(bytes);
        if done.lateness.late_block {
            self.late_blocks.with_label_values(&[device]).inc();
        }
        if done.lateness.overflow_round {
            self.overflow_rounds.with_label_values(&[device]).inc();
        }
    }

    pub fn count_index_lookups(&self, hits: usize, misses: usize) {
        self.index_lookups.with_label_values(&["hit"]).inc_by(hits as u64);
        self.index_lookups.with_label_values(&["miss"]).inc_by(misses as u64);
    }

    pub fn show_memory(&self, limit_bytes: u64, (used_bytes, free_bytes): (usize, usize)) {
        self.memory_limit_bytes.set(limit_bytes as i64);
        self.pool_bytes.with_label_values(&["used"]).set(used_bytes as i64);
        self.pool_bytes.with_label_values(&["free"]).set(free_bytes as i64);
    }

    /// Drops the gauges of a device that is gone.
    pub fn hide_status(&self, device: &str) {
        for gauge in
            [&self.headroom, &self.stand_by, &self.slack, &self.round, &self.transfer_rate, &self.positioning]
        {
            let _ = gauge.remove_label_values(&[device]);
        }
        for level in [&self.buffered_bytes, &self.pinned_bytes] {
            let _ = level.remove_label_values(&[device]);
        }
        for class in SESSION_CLASSES {
            let _ = self.sessions.remove_label_values(&[device, class]);
        }
    }

    pub fn show_status(&self, device: &Device) {
        let has_failed = device.failure().is_some();
        let stand_by = device.call(|sharing, _| sharing.scheduler.stand_by_fraction());
        let (status, counts, device) = (device.status(), &device.sessions, device.name.as_str());
        let set = |gauge: &GaugeVec, value| gauge.with_label_values(&[device]).set(value);
        set(&self.headroom, if has_failed { 0.0 } else { status.headroom });
        set(&self.stand_by, stand_by);
        set(&self.slack, status.slack_s.min(60.0));
        set(&self.round, status.round_s);
        set(&self.transfer_rate, status.model.transfer_bytes_per_s);
        set(&self.positioning, status.model.ordered_positioning_s(1));
        self.buffered_bytes.with_label_values(&[device]).set(status.used_bytes as i64);
        self.pinned_bytes.with_label_values(&[device]).set(status.pinned_bytes as i64);
        self.sessions.with_label_values(&[device, "guaranteed"]).set(counts.of(Class::Guaranteed) as i64);
        self.sessions.with_label_values(&[device, "predictive"]).set(counts.of(Class::Predictive) as i64);
    }
}
