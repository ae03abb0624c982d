//! The backups that nodes ask for by themselves, to keep on their disks.

use std::io;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::routing::post;
use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;
use ropewalk_api::internal::ByteStream;
use ropewalk_api::peer::{Call, Peer};
use ropewalk_api::{Problem, ProblemKind};
use sha2::{Digest, Sha256};
use tokio::time::timeout;

use super::{Command, SPARED_FOR, latest};
use crate::catalog::{self, Catalog};

const PATH: &str = "/internal/v1/catalog/backup";
/// The first cluster version whose coordinators all have that route.
const SINCE_VERSION: u32 = 2;
const SILENCE_MAX: Duration = Duration::from_secs(30);

impl Catalog {
    /// A whole backup file, for a node that will keep it for about `kept_for`.
    pub async fn scheduled_backup(&self, kept_for: Duration) -> Result<ByteStream, Problem> {
        let (first, mut rest) = self.copy().await?;
        let noted = self.read_local(|view| {
            Ok((!view.scattered(1)?.is_empty(), view.get(&latest())?.map(|latest| latest.at)))
        });
        // Strands are spared for a fixed time from the date on record. A date in the past spares them only
        // while this backup is kept, and one from the operator's own backup is never moved back.
        if let (true, on_record) = noted.await? {
            let early_by = SPARED_FOR.unsigned_abs().saturating_sub(kept_for);
            let at =
                Timestamp::now().checked_sub(early_by).ok().max(on_record).unwrap_or_else(Timestamp::now);
            self.write(catalog::Command::Backup(Command::Taken { at }), None).await?;
        }
        let pieces = stream::iter([Ok(first)]).chain(stream::poll_fn(move |context| rest.poll_recv(context)));
        Ok(checked(pieces.map_ok(Into::into).map_err(io::Error::other).boxed()))
    }

    /// A sentence, while the scheduled backups onto this process's own disks fail.
    pub(crate) fn backup_failure(&self) -> Option<String> {
        self.0.backup_failure.lock().clone()
    }

    /// Gives the cluster's status a sentence on why the scheduled backups fail, or takes it back.
    pub fn note_backup_failure(&self, failure: Option<String>) {
        *self.0.backup_failure.lock() = failure;
    }

    pub(in crate::catalog) fn backup_route(&self, peer: &Peer) -> Router {
        let answer = async |State(catalog): State<Self>, Call(kept_for)| {
            catalog.scheduled_backup(kept_for).await.map(Body::from_stream)
        };
        peer.guard(Router::new().route(PATH, post(answer))).with_state(self.clone())
    }
}

/// [`Catalog::scheduled_backup`] from the first of the coordinators at `urls` that gives one.
pub async fn fetch(peer: &Peer, urls: &[String], kept_for: Duration) -> Result<ByteStream, Problem> {
    if peer.cluster_version() < SINCE_VERSION {
        let why = format!("a node without a coordinator needs cluster version {SINCE_VERSION} for that");
        return Err(ProblemKind::Conflict.because(format!("{why}; run `ropewalk cluster upgrade`")));
    }
    let mut last = ProblemKind::Unavailable.because("no coordinator answers");
    for url in urls {
        match timeout(SILENCE_MAX, peer.fetch(url, PATH, &kept_for)).await {
            Ok(Ok(pieces)) => return Ok(checked(pieces)),
            Ok(Err(problem)) => last = problem,
            Err(_) => {}
        }
    }
    Err(last)
}

/// Ends with an error unless the file is whole, so that a bad one never replaces a good one.
fn checked(pieces: ByteStream) -> ByteStream {
    const CHECKSUM_BYTES: usize = 32;
    let start = (pieces, Sha256::new(), Vec::new());
    let pieces = stream::try_unfold(start, async |(mut pieces, mut checksum, mut tail)| {
        let Some(piece) = timeout(SILENCE_MAX, pieces.try_next()).await?? else {
            let is_whole = checksum.finalize()[..] == tail[..];
            return if is_whole { Ok(None) } else { Err(io::Error::other("the backup arrived damaged")) };
        };
        tail.extend_from_slice(&piece);
        checksum.update(tail.drain(..tail.len().saturating_sub(CHECKSUM_BYTES)));
        Ok(Some((piece, (pieces, checksum, tail))))
    });
    pieces.boxed()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_file_that_is_cut_or_changed_on_its_way_ends_with_an_error() {
        let file = [&[7; 100][..], &Sha256::digest([7; 100])].concat();
        let passes = async |file: &[u8]| {
            let pieces: Vec<_> = file.chunks(13).map(|piece| Ok(piece.to_vec().into())).collect();
            checked(stream::iter(pieces).boxed()).try_collect::<Vec<_>>().await.is_ok()
        };
        assert!(passes(&file).await);
        assert!(!passes(&file[..131]).await && !passes(&file[1..]).await && !passes(&[]).await);
    }
}
