//! Files to strands, and ropes to MP4.
//!
//! [`demux`] finds the tracks and samples of an MP4 or MOV file. [`mp4`] lays a rope out as an MP4
//! made of a generated header and whole blocks of strands. Both are synchronous, never look inside a
//! sample, and know nothing of sockets, file systems or clocks.

mod boxes;
mod codec;
pub mod demux;
mod error;
pub mod limits;
pub mod mp4;
mod read_at;

pub use error::Error;
pub use read_at::ReadAt;
