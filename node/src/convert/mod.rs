//! The queue in which ffmpeg runs, and what its errors mean to a client.

pub(crate) mod problems;
pub(crate) mod queue;
mod version;
