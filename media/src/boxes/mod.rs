//! Reading and writing boxes (ISO/IEC 14496-12, 4.2), whatever they hold.
//!
//! Typed box libraries allocate from counts that the file states and drop children that they don't
//! know. Here nothing is allocated for a claim, and what isn't understood stays as raw bytes.

mod reader;
mod writer;

pub(crate) use reader::{Bits, Fields, children, find};
pub(crate) use writer::Writer;

/// A box's four-character type.
pub(crate) type Kind = [u8; 4];

/// `kind` in a form that is safe to show.
pub(crate) fn name(kind: Kind) -> String {
    kind.trim_ascii_end().escape_ascii().to_string()
}
