//! One response: from a request's URL and range to its bytes.
//!
//! [`routes`] asks `session` for the file, [`range`] says which bytes are wanted, [`body`] walks through them,
//! and [`blocks`] takes the stored ones from reading ahead. Nothing here decides who may watch.

mod blocks;
mod body;
mod range;
pub(crate) mod routes;
