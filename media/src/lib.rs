//! Files to strands, and ropes to MP4, HLS and DASH.
//!
//! [`demux`] finds the tracks and samples of an MP4 or MOV file. [`mp4`] lays a rope out as an MP4
//! made of a generated header and blocks of strands, and [`cmaf`] as segments made the same way.
//! [`text`] reads and writes subtitles and chapters. These are synchronous, decode no video or
//! audio sample, and know nothing of sockets, file systems or clocks.

mod boxes;
pub mod cmaf;
mod codec;
pub mod convert;
pub mod demux;
mod error;
pub mod limits;
pub mod live;
pub mod mp4;
#[doc(hidden)]
pub mod original;
mod read_at;
pub mod recode;
pub mod silence;
#[doc(hidden)]
pub mod tags;
pub mod text;

pub use error::Error;
pub use read_at::ReadAt;
