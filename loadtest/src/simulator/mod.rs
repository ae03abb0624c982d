//! A discrete-event simulator: the node's own scheduler and `placement`'s own functions on a virtual
//! clock, with a drive that has tracks and rotation, and players that have buffers.
//!
//! Everything follows from a seed, so a run can be repeated exactly.

pub mod audience;
pub mod cluster;
mod drive;
mod recorder;
mod sharing;
mod title;
mod viewer;
mod world;

pub use drive::{Drive, Seek};
pub use recorder::Recorder;
pub use sharing::{SharingViewer, SharingWorld, StripedViewer, StripedWorld, TitleId};
pub use title::Title;
pub use viewer::{Player, Viewer};
pub use world::World;
