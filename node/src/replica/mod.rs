//! Checked reads from any replica of a strand, on this node or another.

pub(crate) mod choice;
pub(crate) mod parts;
pub(crate) mod source;
pub(crate) mod walk;
