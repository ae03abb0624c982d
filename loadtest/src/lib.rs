//! Measures video servers: viewers that model a player, an emulated hard drive, and the benchmarks
//! that put the two together.
//!
//! Those know a server only as a user does, by its command line and its HTTP answers. The simulator
//! instead runs the node's own scheduler and `placement` on a virtual clock.

pub mod bench;
pub mod drive;
mod http;
pub mod papers;
pub mod simulator;
pub mod titles;
pub mod viewers;

mod process;
