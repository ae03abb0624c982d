//! Viewers who go on watching while disks and members fail, and the node's part in repair.

#[path = "../common/mod.rs"]
mod common;

mod damage;
mod faults;
mod members;
mod panics;
mod repair;
mod stage;
mod stopping;
