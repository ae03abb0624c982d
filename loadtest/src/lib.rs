//! Measures video servers: viewers that model a player, an emulated hard drive, and the benchmarks
//! that put the two together.
//!
//! It knows a server only as a user does, by its command line and its HTTP answers.

pub mod bench;
pub mod drive;
mod http;
pub mod titles;
pub mod viewers;

mod process;
