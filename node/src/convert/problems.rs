//! What a client is told when its file can't be taken in.

use std::io;

use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::{convert, text};

pub(crate) fn abandoned() -> Problem {
    ProblemKind::Conflict.because("the upload was abandoned; send the file again")
}

pub(crate) fn media_problem(error: &ropewalk_media::Error) -> Problem {
    use ropewalk_media::Error;
    let kind = match error {
        Error::Empty | Error::NothingSelected(_) => ProblemKind::BadRequest,
        Error::NotMp4(_) | Error::Unsupported(_) => ProblemKind::UnsupportedMedia,
        Error::Truncated(_) | Error::Damaged(_) => ProblemKind::DamagedMedia,
        Error::Encrypted(_) => ProblemKind::EncryptedMedia,
        Error::TooLarge(_) => ProblemKind::TooLarge,
        _ => ProblemKind::Unavailable,
    };
    kind.because(error)
}

pub(crate) fn conversion_problem(error: convert::Error) -> Problem {
    use convert::Error;
    let kind = match &error {
        Error::Media(error) => return media_problem(error),
        Error::Cancelled => return abandoned(),
        Error::Io(error)
            if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) =>
        {
            return scratch_full();
        }
        Error::Io(_) | Error::Interrupted => ProblemKind::Unavailable,
        Error::NotMedia(_) | Error::NotInstalled { .. } => ProblemKind::UnsupportedMedia,
        Error::Failed(_) | Error::Stalled(_) => ProblemKind::DamagedMedia,
        Error::TimedOut(_) | Error::OutOfMemory(_) | Error::OutputTooLarge(_) => ProblemKind::TooLarge,
    };
    kind.because(error)
}

pub(crate) fn text_problem(error: text::Error) -> Problem {
    let kind = match error {
        text::Error::Line { .. } => ProblemKind::DamagedMedia,
        text::Error::NoCues(_) => ProblemKind::UnsupportedMedia,
        text::Error::UnknownEncoding(_) => ProblemKind::BadRequest,
        text::Error::TooLarge(_) => ProblemKind::TooLarge,
    };
    kind.because(error)
}

pub(crate) fn scratch_problem(error: io::Error) -> Problem {
    conversion_problem(error.into())
}

fn scratch_full() -> Problem {
    ProblemKind::DiskFull.because(
        "the server's scratch directory has no room to convert this file; make room there, \
         or start the server with --scratch on a larger disk",
    )
}
