//! Files made by ffmpeg go through the demuxer, strands and the virtual MP4, and ffmpeg judges the result.

mod crafted;
mod heads;
mod layout;
mod mutation;
mod refusals;
mod round_trip;
mod selections;
mod support;
