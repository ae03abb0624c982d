//! An interest in a version's strands, which keeps them through deletion, expiry and gathering.

use std::collections::HashMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::{Arc, Weak};

use futures_util::future::join_all;
use ropewalk_api::internal::{Playable, StoredStrand};
use ropewalk_api::peer::Peer;
use ropewalk_rope::{DiskId, StrandId};

use super::ReplicaAccess;
use super::calls::{self, HOLD_LEASE, HoldCall};
use crate::store::holds::Hold;

/// Holds strands on this node's disks, and on other nodes those that this one lacks, until it is dropped.
pub(crate) struct ReplicaHolds {
    _here: Vec<Hold>,
}

impl ReplicaHolds {
    pub fn new(access: &ReplicaAccess, playable: &Playable) -> Arc<Self> {
        let (disks, strands) = (&access.disks, &playable.strands);
        let here = by_disk(strands.iter()).into_iter();
        let here = here.filter_map(|(disk, strands)| Some((disk, disks.get(disk).ok()?.hold(strands))));
        let (own, _here): (Vec<_>, _) = here.unzip();
        let holds = Arc::new(Self { _here });

        let mut lacking =
            by_disk(strands.iter().filter(|it| !it.disks.iter().any(|disk| own.contains(disk))));
        let others = playable.holders.iter().filter(|holder| holder.node != disks.node);
        let asked = others.filter_map(|holder| {
            let (strands, mut hasher) = (lacking.remove(&holder.disk)?, DefaultHasher::new());
            strands.hash(&mut hasher);
            let name = format!("{}/{:x}", disks.node, hasher.finish());
            Some((holder.url.clone(), HoldCall { name, disk: holder.disk, strands }))
        });
        let asked: Vec<_> = asked.collect();
        if !asked.is_empty() {
            tokio::spawn(keep_holding(access.peer.clone(), Arc::downgrade(&holds), asked));
        }
        holds
    }
}

fn by_disk<'a>(strands: impl Iterator<Item = &'a StoredStrand>) -> HashMap<DiskId, Vec<StrandId>> {
    let mut disks = HashMap::<_, Vec<_>>::new();
    for strand in strands {
        strand.disks.iter().for_each(|&disk| disks.entry(disk).or_default().push(strand.info.id));
    }
    disks
}

async fn keep_holding(peer: Peer, holds: Weak<ReplicaHolds>, asked: Vec<(String, HoldCall)>) {
    while holds.strong_count() > 0 {
        let mut calling = Vec::new();
        for (url, call) in &asked {
            calling.push(peer.call::<_, ()>(url, calls::HOLD, call, calls::AT_ONCE));
        }
        // A node that does not answer removes nothing either.
        join_all(calling).await;
        tokio::time::sleep(HOLD_LEASE / 4).await;
    }
}
