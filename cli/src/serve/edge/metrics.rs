//! What an operator sees of the port.

use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, Registry};

const REASONS: [&str; 6] = ["shed", "refused", "idle", "unread", "handshake", "plain_http"];

#[derive(Clone)]
pub struct Metrics {
    pub open: IntGauge,
    pub limit: IntGauge,
    dropped: IntCounterVec,
}

impl Metrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let dropped =
            Opts::new("ropewalk_http_connections_dropped_total", "Connections that the server gave up");
        let metrics = Self {
            open: IntGauge::new("ropewalk_http_connections", "Open connections, of clients and members")?,
            limit: IntGauge::new("ropewalk_http_connections_limit", "The most connections of clients")?,
            dropped: IntCounterVec::new(dropped, &["reason"])?,
        };
        for reason in REASONS {
            metrics.dropped(reason);
        }
        registry.register(Box::new(metrics.open.clone()))?;
        registry.register(Box::new(metrics.limit.clone()))?;
        registry.register(Box::new(metrics.dropped.clone()))?;
        Ok(metrics)
    }

    pub fn dropped(&self, reason: &str) -> IntCounter {
        self.dropped.with_label_values(&[reason])
    }
}
