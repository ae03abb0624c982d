//! What every layer uses to register its Prometheus metrics. None has a label per rope or viewer.

use prometheus::core::Collector;
use prometheus::{IntCounterVec, Opts, Registry};

/// The name and help of the metric `ropewalk_{name}`.
pub(crate) fn opts(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("ropewalk")
}

pub(crate) fn register<M: Collector + Clone + 'static>(
    registry: &Registry,
    made: prometheus::Result<M>,
) -> prometheus::Result<M> {
    let metric = made?;
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}

/// A series that first appears at 1 has no increase, so an alert would miss its first event.
pub(crate) fn start_at_zero<'a>(counter: &IntCounterVec, values: impl IntoIterator<Item = &'a str>) {
    for value in values {
        counter.with_label_values(&[value]);
    }
}
