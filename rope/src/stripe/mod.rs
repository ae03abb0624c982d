//! One strand on several disks, with parity.
//!
//! A *unit* is a few seconds of whole blocks. A *stripe* is `k` units that follow one another, and `m` units of
//! parity. Each unit of a stripe goes to another *slot*, and all units of a slot make up one *shard*, which is
//! stored like any strand. `docs/reference/formats.md` gives every byte.

mod code;
mod geometry;
mod reading;
mod shard;

pub use code::Code;
pub use geometry::{Geometry, Unit};
pub use reading::{Rebuild, Step};
pub use shard::{INDEX_BLOCK, Label, Outline, TABLES_BLOCK, UNIT_BYTES, is_shard, is_worth_striping};

/// Why a striped strand can't be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A later release wrote the shard.
    #[error("the shard has format version {0}, which this release cannot read; upgrade Ropewalk")]
    Newer(u32),
    /// Its description makes no sense.
    #[error("the shard's label is damaged")]
    BadLabel,
    /// More units are lost than there is parity.
    #[error("stripe {stripe} has {found} readable units, and needs {needed}")]
    TooFew {
        /// Its number.
        stripe: usize,
        /// How many can be read.
        found: usize,
        /// How many it takes.
        needed: usize,
    },
    /// What was given as intact was not.
    #[error("block {0} has the wrong checksum after it was rebuilt")]
    Wrong(usize),
}

#[cfg(test)]
mod tests;
