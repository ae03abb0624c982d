//! Bounds on an upload's body.

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytesize::ByteSize;
use futures_util::{StreamExt, stream};
use ropewalk_api::internal::ByteStream;
use ropewalk_api::{Problem, ProblemKind};

const SILENCE_MAX: Duration = Duration::from_secs(60);

pub fn no_room(room_bytes: u64) -> Problem {
    ProblemKind::DiskFull.because(format_args!(
        "the file does not fit in the {} of space that is left; delete some titles or add a disk",
        ByteSize(room_bytes)
    ))
}

/// Fails `body` once it breaks, falls silent or outgrows `room_bytes`, and leaves the reason in `cut_off`.
pub fn bounded(body: ByteStream, room_bytes: u64, cut_off: Arc<OnceLock<Problem>>) -> ByteStream {
    bounded_by(body, room_bytes, no_room(room_bytes), cut_off)
}

/// The same, with `too_long` as the reason once it passes `bytes_max`.
pub fn bounded_by(
    body: ByteStream,
    bytes_max: u64,
    too_long: Problem,
    cut_off: Arc<OnceLock<Problem>>,
) -> ByteStream {
    let chunks = stream::try_unfold((body, 0, too_long), move |(mut body, before, too_long)| async move {
        let Ok(next) = tokio::time::timeout(SILENCE_MAX, body.next()).await else {
            let detail =
                format!("no part of the file arrived for {} s; send it again", SILENCE_MAX.as_secs());
            return Err(ProblemKind::Timeout.because(detail));
        };
        let broke = |_| ProblemKind::BadRequest.because("the upload broke off before its end; send it again");
        let Some(chunk) = next.transpose().map_err(broke)? else { return Ok(None) };
        match before + chunk.len() as u64 {
            received if received > bytes_max => Err(too_long),
            received => Ok(Some((chunk, (body, received, too_long)))),
        }
    });
    chunks
        .map(move |chunk| chunk.map_err(|why| io::Error::other(cut_off.get_or_init(|| why).clone())))
        .fuse()
        .boxed()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_body_of_unknown_size_is_cut_off_where_the_room_ends() {
        let cut_off = Arc::new(OnceLock::new());
        let endless = stream::repeat_with(|| Ok(bytes::Bytes::from_static(&[0; 100]))).boxed();
        let passed: Vec<_> =
            bounded(endless, 300, cut_off.clone()).map(|chunk| chunk.is_ok()).collect().await;
        assert_eq!(passed, [true, true, true, false]);
        assert!(cut_off.get().unwrap().is(ProblemKind::DiskFull));
    }
}
