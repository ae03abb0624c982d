//! A node: the strand store, one scheduler per disk, ingest and streaming.
//!
//! It is the only authority on its disks' time. It knows nothing of Raft, titles or users, and of
//! coordinators only what `ropewalk_api::internal` says.

mod config;
mod content;
mod convert;
mod derive;
mod device;
mod http;
mod ingest;
mod memory;
mod metrics;
mod network;
mod node;
pub mod offline;
mod periodic;
mod prefetch;
mod record;
mod repair;
mod replica;
mod session;
mod store;

pub use config::{Config, Converting, NetworkRate, Options, StartError};
pub use node::Node;
pub use repair::backups::{BackupSchedule, BackupSource};
pub use ropewalk_placement::ReadOrder;
pub use ropewalk_scheduler as scheduler;
pub use ropewalk_scheduler::Policy;
