//! Streams that ffmpeg made, played into a reel against a simulated clock.

mod containers;
mod support;
mod timeline;
