//! Carries out one scheduler's decisions on one device.

pub(crate) mod budget;
pub(crate) mod counts;
pub(crate) mod direct_file;
mod fiemap;
pub(crate) mod hardware;
pub(crate) mod metrics;
mod panics;
pub(crate) mod plan;
pub(crate) mod probe;
pub(crate) mod reservation;
pub(crate) mod threads;
pub(crate) mod track;
