//! Where a copy reads from, and the routes at which a node lets its peers do so.

use std::convert::Infallible;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::routing::post;
use futures_util::{TryStreamExt, stream};
use ropewalk_api::internal::Holder;
use ropewalk_api::peer::{Call, Peer};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::{DiskId, StrandId};
use serde::{Deserialize, Serialize};

use crate::memory::pool::Pieces;
use crate::store::Disk;
use crate::store::disks::Disks;

const READ: &str = "/internal/v1/replica/read";
const DAMAGED: &str = "/internal/v1/replica/damaged";
/// More than any block or index.
const READ_BYTES_MAX: u64 = 256 << 20;
/// A full disk leaves background work waiting for many seconds.
const READ_PATIENCE: Duration = Duration::from_secs(120);
const NOTICE_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub(crate) enum Origin {
    Here(Arc<Disk>),
    Away(Peer, Holder),
}

#[derive(Serialize, Deserialize)]
struct Read {
    disk: DiskId,
    strand: StrandId,
    range: Range<u64>,
}

impl Origin {
    /// Those of `holders` that can be tried, in order; or why there are none.
    pub fn all(
        disks: &Disks,
        peer: &Peer,
        holders: impl Iterator<Item = Holder>,
    ) -> Result<Vec<Self>, Problem> {
        let (mut origins, mut fault) = (Vec::new(), None);
        for holder in holders {
            if holder.node == disks.node {
                origins.extend(disks.get(holder.disk).map_err(|it| fault = Some(it)).map(Self::Here));
            } else {
                origins.push(Self::Away(peer.clone(), holder));
            }
        }
        if origins.is_empty() { Err(fault.unwrap_or_else(super::walk::no_origin)) } else { Ok(origins) }
    }

    /// Exactly `range` of a strand's file, unchecked. It fails as [`Disk::read_raw`] does.
    pub async fn read(&self, strand: StrandId, range: Range<u64>) -> Result<Pieces, Problem> {
        let (peer, holder) = match self {
            Self::Here(disk) => return disk.read_raw(strand, range).await,
            Self::Away(peer, holder) => (peer, holder),
        };
        let broken = |cause: &dyn std::fmt::Display| {
            ProblemKind::Unavailable.because(format!("the copy from {} broke off: {cause}", holder.url))
        };
        let length = (range.end - range.start) as usize;
        let reading = async {
            let mut body = peer.fetch(&holder.url, READ, &Read { disk: holder.disk, strand, range }).await?;
            let mut bytes = Vec::with_capacity(length);
            while let Some(chunk) = body.try_next().await.map_err(|error| broken(&error))? {
                bytes.extend_from_slice(&chunk);
                if bytes.len() > length {
                    break;
                }
            }
            if bytes.len() == length {
                Ok(bytes::Bytes::from(bytes).into())
            } else {
                Err(broken(&"wrong length"))
            }
        };
        tokio::time::timeout(READ_PATIENCE, reading).await.map_err(|_| broken(&"timed out"))?
    }

    /// Has the strand reported as damaged there, so that it is replaced in its turn.
    pub async fn note_damage(&self, strand: StrandId) {
        match self {
            Self::Here(disk) => disk.note_damage(strand),
            Self::Away(peer, holder) => {
                // If the notice is lost, a scrub finds the damage.
                let _ =
                    peer.call::<_, ()>(&holder.url, DAMAGED, &(holder.disk, strand), NOTICE_PATIENCE).await;
            }
        }
    }
}

pub(crate) fn routes(disks: Arc<Disks>) -> Router {
    let damaged = |disks: State<Arc<Disks>>, Call((disk, strand))| async move {
        disks.get(disk).map(|disk| disk.note_damage(strand))
    };
    Router::new().route(READ, post(read)).route(DAMAGED, post(damaged)).with_state(disks)
}

async fn read(disks: State<Arc<Disks>>, Call(read): Call<Read>) -> Result<Body, Problem> {
    if read.range.end.checked_sub(read.range.start).is_none_or(|length| length > READ_BYTES_MAX) {
        return Err(ProblemKind::BadRequest.because(format!("read at most {READ_BYTES_MAX} bytes at a time")));
    }
    let disk = disks.get(read.disk)?;
    let place = disk.while_usable(Disk::place_among(&disk.exports)).await?;
    let mut pieces = disk.read_raw(read.strand, read.range).await?;
    Ok(Body::from_stream(stream::iter(std::iter::from_fn(move || {
        // The place bounds memory, so it is kept until the bytes have left.
        let _held = &place;
        pieces.pop().map(Ok::<_, Infallible>)
    }))))
}
