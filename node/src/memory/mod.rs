//! Aligned pages, and the blocks that are cached in them.

pub(crate) mod cache;
pub(crate) mod pool;
mod slab;
