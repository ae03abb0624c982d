//! Files on their way in, through the real binary and ffmpeg.

#[path = "../common/mod.rs"]
mod common;

mod background;
mod cases;
mod commands;
mod formats;
mod jobs;
mod limits;
mod memory;
mod subtitles;
mod support;
mod tracks;
mod tus;
