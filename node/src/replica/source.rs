//! One replica, here or on another node, and unchecked reads from it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use ropewalk_api::internal::Holder;
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, StrandId};

use super::calls::{self, DamagedCall, PartsCall, ReadCall, garbled};
use super::part::Part;
use crate::memory::pool::Pieces;
use crate::store::Disk;

/// A full disk leaves background work waiting for many seconds.
const READ_PATIENCE: Duration = Duration::from_secs(120);
const PARTS_PER_CALL_MAX: usize = 1024;

#[derive(Clone)]
pub(crate) enum Replica {
    Here(Arc<Disk>),
    Away(Holder),
}

impl Replica {
    pub fn disk(&self) -> DiskId {
        match self {
            Self::Here(disk) => disk.directory.id,
            Self::Away(holder) => holder.disk,
        }
    }

    /// Exactly `range` of a strand's file, which need not open. It fails as [`Disk::read_raw`] does.
    pub(super) async fn read(
        &self,
        peer: &Peer,
        strand: StrandId,
        range: Range<u64>,
        interactive: bool,
    ) -> Result<Pieces, Problem> {
        let holder = match self {
            Self::Here(disk) => return disk.read_raw(strand, range, interactive).await,
            Self::Away(holder) => holder,
        };
        let (length, call) =
            (range.end - range.start, ReadCall { disk: holder.disk, strand, range, interactive });
        let reading =
            tokio::time::timeout(READ_PATIENCE, calls::fetch(peer, holder, calls::READ, &call, length));
        let late = |_| ProblemKind::Unavailable.because(format!("a read from {} timed out", holder.url));
        let bytes = reading.await.map_err(late)??;
        if bytes.len() as u64 == length { Ok(bytes.into()) } else { Err(garbled(holder)) }
    }

    /// Has the strand reported as damaged there, so that it is replaced in its turn.
    pub(super) async fn note_damage(&self, peer: &Peer, strand: StrandId) {
        match self {
            Self::Here(disk) => disk.note_damage(strand),
            Self::Away(holder) => {
                // If the notice is lost, a scrub finds the damage.
                let call = DamagedCall { disk: holder.disk, strand };
                let _ = peer.call::<_, ()>(&holder.url, calls::DAMAGED, &call, calls::AT_ONCE).await;
            }
        }
    }
}

/// One of `parts` from each of `strands` on another node, not yet checked on this side.
pub(super) async fn fetch_parts(
    peer: &Peer,
    holder: &Holder,
    strands: &[StrandInfo],
    parts: &[Part],
) -> Result<Vec<Bytes>, Problem> {
    let mut all = Vec::new();
    for (strands, parts) in strands.chunks(PARTS_PER_CALL_MAX).zip(parts.chunks(PARTS_PER_CALL_MAX)) {
        let bytes_max = strands.iter().map(|strand| 8 + strand.sections.file_bytes()).sum();
        let call = PartsCall { disk: holder.disk, strands: strands.into(), parts: parts.into() };
        let mut answer = calls::fetch(peer, holder, calls::PARTS, &call, bytes_max).await?;
        for _ in parts {
            let length = answer.try_get_u64().ok().filter(|&length| length <= answer.len() as u64);
            all.push(answer.split_to(length.ok_or_else(|| garbled(holder))? as usize));
        }
    }
    Ok(all)
}
