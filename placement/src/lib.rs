//! What a disk can carry and how to use it: the disk model, the admission tests, read-ahead, read
//! order and layout; and across disks, replica choice, the reserve, repair and capacity.
//!
//! Everything here is pure, so the node and a simulator get the same answers. It knows nothing of
//! files, threads or clocks. Times are estimates in floating-point seconds; none of them ever
//! becomes a media timestamp.

pub mod admission;
pub mod capacity;
mod curve;
mod demand;
mod extents;
pub mod extra;
pub mod guaranteed;
pub mod layout;
#[doc(hidden)]
pub mod line;
pub mod merging;
mod model;
#[doc(hidden)]
pub mod odds;
mod order;
pub mod predictive;
pub mod read_ahead;
pub mod repair;
pub mod replicas;
pub mod reserve;
pub mod seams;
pub mod sharing;
#[doc(hidden)]
pub mod units;
mod window;
mod writes;

pub use curve::Curve;
pub use demand::{Booking, CUSHION_S, Class, Demand, Flow};
pub use extents::{Extent, Extents, Span};
pub use model::{DiskModel, Measurements};
pub use order::ReadOrder;
pub use seams::Seams;
pub use window::{Observation, Window};
pub use writes::{COMMIT_VISITS, Writes};
