//! Why a conversion ended without a result, worded for the person who sent the file.

use std::io;
use std::path::PathBuf;

/// Why a file was not converted.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The file is in no known container, or names other files.
    #[error("the file is not video or audio: {0}; upload a media file such as MP4, MKV, WebM or MP3")]
    NotMedia(&'static str),
    /// The file is empty, encrypted, damaged, too large or in an unknown codec.
    #[error(transparent)]
    Media(#[from] crate::Error),
    /// ffmpeg or ffprobe can't be started, or is too old.
    #[error(
        "this file needs ffmpeg, and the server can't run `{}` ({cause}); install it there \
         (`apt install ffmpeg`), or upload an MP4 with H.264 and AAC",
        program.display()
    )]
    NotInstalled {
        /// What was to be run.
        program: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// ffmpeg gave up, with these last words.
    #[error("ffmpeg could not read the file ({0}); check that it plays, or export it again as MP4")]
    Failed(String),
    /// ffmpeg ran for longer than this many seconds.
    #[error("converting took over {0} s and was stopped; upload an MP4 with H.264 and AAC")]
    TimedOut(u64),
    /// ffmpeg neither read nor wrote media for this many seconds.
    #[error("converting made no progress for {0} s and was stopped; export the file again as MP4")]
    Stalled(u64),
    /// ffmpeg needed more than this many bytes of memory.
    #[error("converting needs over {} MiB of memory; upload a smaller picture size", .0 >> 20)]
    OutOfMemory(u64),
    /// The results passed this many bytes.
    #[error("the converted title passes {} MiB; split it, or upload an MP4 with H.264 and AAC", .0 >> 20)]
    OutputTooLarge(u64),
    /// Something outside the server told ffmpeg to stop.
    #[error("ffmpeg was stopped on the server; try again")]
    Interrupted,
    /// The caller asked for it.
    #[error("the conversion was cancelled")]
    Cancelled,
    /// The scratch folder failed. A full disk has the kind [`io::ErrorKind::StorageFull`].
    #[error("the server's scratch folder could not be used: {0}")]
    Io(#[from] io::Error),
}

impl Error {
    /// The sentence for a title that is stored without `what` because of this.
    pub fn as_note(&self, what: &str) -> String {
        match self {
            Self::NotInstalled { cause, .. } if cause.kind() == io::ErrorKind::Unsupported => {
                format!("Left out {what}, which the server's ffmpeg is too old to make: {cause}.")
            }
            Self::NotInstalled { .. } => {
                format!("Left out {what}: the server has no ffmpeg; install it there (`apt install ffmpeg`).")
            }
            Self::Failed(cause) => format!("Left out {what}, which ffmpeg could not make: {cause}."),
            other => format!("Left out {what}: {other}."),
        }
    }
}
