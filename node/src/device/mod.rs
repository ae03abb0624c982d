//! Carries out one scheduler's decisions on one device.

mod booking;
pub(crate) mod budget;
mod convoy;
mod convoys;
mod counts;
pub(crate) mod direct_file;
mod fiemap;
pub(crate) mod hardware;
pub(crate) mod metrics;
pub(crate) mod plan;
pub(crate) mod probe;
pub(crate) mod sharing;
pub(crate) mod stream;
pub(crate) mod threads;
pub(crate) mod track;
