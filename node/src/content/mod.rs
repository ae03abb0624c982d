//! The bytes of each file of a rope version.

pub(crate) mod cache;
mod extras;
pub(crate) mod files;
mod holds;
pub(crate) mod plan;
pub(crate) mod render;
pub(crate) mod track;
