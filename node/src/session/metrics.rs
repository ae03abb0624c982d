//! The metrics of sessions and their players.

use std::sync::Arc;

use prometheus::{Counter, Histogram, HistogramOpts, IntCounter, IntCounterVec, PullingGauge, Registry};
use ropewalk_api::Resource;

use crate::metrics::{opts, register, start_at_zero};
use crate::network::Network;

pub(super) struct SessionMetrics {
    pub admissions: IntCounterVec,
    pub refusals: IntCounterVec,
    pub failovers: IntCounterVec,
    pub switches: IntCounterVec,
    pub withdrawals: IntCounter,
    pub player_startup_seconds: Histogram,
    pub player_stalls: IntCounter,
    pub player_stalled_seconds: Counter,
    pub start_seconds: Histogram,
    pub read_ahead_seconds: Histogram,
}

impl SessionMetrics {
    pub fn new(registry: &Registry) -> prometheus::Result<Self> {
        let count =
            |name, help, labels: &[&str]| register(registry, IntCounterVec::new(opts(name, help), labels));
        let histogram = |name, help| {
            let buckets = vec![0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0];
            register(registry, Histogram::with_opts(HistogramOpts::from(opts(name, help)).buckets(buckets)))
        };
        let metrics = Self {
            admissions: count("admissions_total", "Reservations made.", &["class"])?,
            refusals: count("refusals_total", "Viewers refused, by what ran out.", &["resource"])?,
            failovers: count("failovers_total", "Sessions moved to another replica.", &["to"])?,
            switches: count(
                "rendition_switches_total",
                "Changes of rendition or audio track, by how they were served.",
                &["outcome"],
            )?,
            withdrawals: register(
                registry,
                IntCounter::with_opts(opts(
                    "sessions_withdrawn_total",
                    "Sessions ended because access was withdrawn.",
                )),
            )?,
            player_startup_seconds: histogram(
                "player_startup_seconds",
                "Time to the first picture, as players report it.",
            )?,
            player_stalls: register(
                registry,
                IntCounter::with_opts(opts("player_stalls_total", "Stalls that players have reported.")),
            )?,
            player_stalled_seconds: register(
                registry,
                Counter::with_opts(opts(
                    "player_stalled_seconds_total",
                    "Time stalled, as players report it.",
                )),
            )?,
            start_seconds: histogram(
                "session_start_seconds",
                "Time from a session's request to its release.",
            )?,
            read_ahead_seconds: histogram("session_read_ahead_seconds", "Media held before release.")?,
        };
        let resources = [Resource::DiskTime, Resource::Memory, Resource::Network, Resource::Sessions];
        start_at_zero(&metrics.refusals, resources.map(Resource::name).into_iter().chain(["quota"]));
        start_at_zero(&metrics.admissions, ["guaranteed", "predictive"]);
        start_at_zero(&metrics.failovers, ["disk", "node"]);
        start_at_zero(&metrics.switches, ["moved", "spare"]);
        Ok(metrics)
    }
}

/// Shows how much of the node's network is promised.
pub(super) fn watch_network(registry: &Registry, network: &Arc<Network>) -> prometheus::Result<()> {
    let limit = network.limit_bps.map_or(f64::INFINITY, |bps| bps as f64 / 8.0);
    let (name, help) = ("ropewalk_network_limit_bytes_per_second", "The link's rate; infinite if unlimited.");
    register(registry, PullingGauge::new(name, help, Box::new(move || limit)))?;

    let network = network.clone();
    let booked = move || network.booked_bps() as f64 / 8.0;
    let (name, help) = ("ropewalk_network_booked_bytes_per_second", "The rate that sessions have booked.");
    register(registry, PullingGauge::new(name, help, Box::new(booked))).map(drop)
}
