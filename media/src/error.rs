//! Refusals, worded for the person who sent the file or asked for the selection.

use std::io;

/// Why a file can't be taken in, or a rope can't be laid out.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The file has no bytes.
    #[error("the file is empty; upload an MP4 or MOV file")]
    Empty,
    /// The file is something else.
    #[error("the file is not an MP4 or MOV file: {0}; convert it to MP4 and upload that")]
    NotMp4(String),
    /// The file ends before something that it refers to.
    #[error("the file is truncated: {0}; upload the complete file")]
    Truncated(String),
    /// The file contradicts itself or the standard.
    #[error("the file is damaged: {0}; export it again from its source")]
    Damaged(String),
    /// The file is under DRM.
    #[error("the file is encrypted (DRM): {0}; upload an unprotected copy")]
    Encrypted(String),
    /// Valid, but not something that Ropewalk handles. The text includes the remedy.
    #[error("{0}")]
    Unsupported(String),
    /// Past one of the [`limits`](crate::limits).
    #[error("the title is too large: {0}; split it into smaller ones")]
    TooLarge(String),
    /// The file could not be read.
    #[error("the file could not be read: {0}")]
    Io(#[from] io::Error),
    /// A selection holds no media. No upload gives this.
    #[error("the selection holds nothing to play: {0}")]
    NothingSelected(String),
    /// A stored strand is missing or disagrees with its index. No upload gives this.
    #[error("the title can't be played from this copy: {0}")]
    BadStrand(String),
}

/// Shorthand for the commonest refusal.
pub(crate) fn damaged(cause: impl Into<String>) -> Error {
    Error::Damaged(cause.into())
}
