//! Files made by ffmpeg go through the converter, and ffmpeg judges how the stored result plays.

mod bounds;
mod images;
mod refusals;
mod renditions;
mod support;
mod tracks;
