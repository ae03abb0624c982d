//! A cluster under network partitions, and a check of what its clients saw. `make test-faults` runs it.

#[path = "../common/mod.rs"]
mod common;
mod linearizability;
mod network;
mod partitions;
