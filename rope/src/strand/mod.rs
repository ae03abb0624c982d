//! The strand file, whose index has three levels (Rangan and Vin 1991, 3.5).
//!
//! ```text
//! header | block table | one sample table per block | padding to 4 KiB | blocks
//! ```
//!
//! Each level holds the checksums of the next. `docs/reference/formats.md` gives every byte.

mod blocks;
mod builder;
mod header;
mod reach;
mod samples;
mod varint;

pub use blocks::{Block, BlockTable};
pub use builder::{Builder, Granularity, Sealed};
pub use header::{Description, FORMAT_VERSION, Sections, StrandIndex, StrandInfo};
pub use reach::{PRE_ROLL, REORDER_FRAMES_MAX, SEAM_TOLERANCE};
pub use samples::Sample;

/// Blocks start at a multiple of this in the file, and the file's size is one, as direct I/O needs.
pub const ALIGNMENT_BYTES: u64 = 4096;

/// Why a strand's index can't be read or made.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// The file is something else.
    #[error("the file is not a Ropewalk strand")]
    NotAStrand,
    /// A later release wrote it.
    #[error(
        "the strand has format version {0}, and this release reads up to {FORMAT_VERSION}; upgrade Ropewalk"
    )]
    Newer(u32),
    /// The named part is cut short or fails its checksum.
    #[error("the strand's {0} is damaged")]
    Damaged(&'static str),
    /// Some pieces can't be gathered into one strand.
    #[error("the strand can't be gathered: {0}")]
    Unfit(&'static str),
}

#[cfg(test)]
mod tests;
