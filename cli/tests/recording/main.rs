//! Live recording and silence elimination, with the real binary and real ffmpeg.

mod admission;
mod bad_input;
mod channels;
mod commands;
#[path = "../common/mod.rs"]
mod common;
mod control;
mod crashes;
mod pushing;
mod refusals;
mod silence;
mod studio;
