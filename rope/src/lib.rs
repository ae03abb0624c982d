//! Time, ids, the strand format and ropes: the vocabulary that every other crate shares.
//!
//! Everything here is pure. It knows nothing of disks, sockets, clocks or container formats.

#[doc(hidden)]
pub mod browsers;
pub mod edit;
mod format;
pub mod gather;
mod id;
#[doc(hidden)]
pub mod language;
mod rate;
pub mod strand;
#[doc(hidden)]
pub mod stripe;
mod time;
mod timeline;

pub use format::{Format, Medium, Picture, Sound};
pub use id::{
    ChannelId, ClusterId, CollectionId, DiskId, IdError, NodeId, RopeId, SessionId, StrandId, UploadId,
};
pub use rate::RateProfile;
pub use time::{RopeTime, Ticks, Timescale};
pub use timeline::{Interval, Piece, Role, TRACKS_MAX, Timeline, Track, TrackId};
