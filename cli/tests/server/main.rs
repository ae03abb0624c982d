//! The real binary, as its operators and clients meet it.

#[path = "../common/mod.rs"]
mod common;

mod bad_input;
mod commands;
mod crashes;
mod disks;
mod library;
mod manual;
mod plan;
mod process;
mod tmpfs;
mod wire;
