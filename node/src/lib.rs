//! A node: the strand store, one scheduler per disk, ingest and streaming.
//!
//! It is the only authority on its disks' time. It knows nothing of Raft, titles or users, and of
//! coordinators only what `ropewalk_api::internal` says.

mod config;
mod derive;
mod disk;
mod http;
mod ingest;
mod metrics;
mod network;
mod node;
pub mod offline;
mod record;
mod repair;
pub mod scheduler;
mod session;

pub use config::{Config, NetworkRate, StartError};
pub use ingest::Converting;
pub use node::Node;
pub use ropewalk_placement::ReadOrder;
pub use scheduler::Policy;
