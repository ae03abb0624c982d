//! A title's interest in its strands, which keeps them through deletion, expiry and gathering.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use futures_util::future::join_all;
use ropewalk_api::internal::{Holder, Playable, StoredStrand};
use ropewalk_api::peer::Peer;
use ropewalk_rope::{DiskId, StrandId};

use super::plan::{self, Title};
use crate::prefetch::remote;
use crate::prefetch::remote_server::HOLD_LEASE;
use crate::session::Sessions;
use crate::store::holds::Hold;

fn by_disk<'a>(strands: impl Iterator<Item = &'a StoredStrand>) -> HashMap<DiskId, Vec<StrandId>> {
    let mut disks = HashMap::<_, Vec<_>>::new();
    for strand in strands {
        strand.disks.iter().for_each(|&disk| disks.entry(disk).or_default().push(strand.info.id));
    }
    disks
}

impl Sessions {
    pub(crate) fn hold_here(&self, playable: &Playable) -> Vec<Hold> {
        let disks = by_disk(playable.strands.iter()).into_iter();
        disks.filter_map(|(disk, strands)| Some(self.disks.get(disk).ok()?.hold(strands))).collect()
    }

    /// Has other nodes hold the strands that this one lacks, for as long as `title` lasts.
    pub(crate) fn hold_elsewhere(&self, title: &Arc<Title>) {
        let (strands, holders) = (&title.playable.strands, &title.playable.holders);
        let own: Vec<_> =
            holders.iter().map(|it| it.disk).filter(|&disk| self.disks.get(disk).is_ok()).collect();
        let mut lacking =
            by_disk(strands.iter().filter(|it| !it.disks.iter().any(|disk| own.contains(disk))));
        let others = holders.iter().filter(|holder| holder.node != self.disks.node);
        let asked: Vec<_> = others.filter_map(|it| Some((it.clone(), lacking.remove(&it.disk)?))).collect();
        if !asked.is_empty() {
            let name =
                plan::digest(&(self.disks.node, strands.iter().map(|it| it.info.id).collect::<Vec<_>>()));
            tokio::spawn(keep_holding(self.peer.clone(), Arc::downgrade(title), name, asked));
        }
    }
}

async fn keep_holding(peer: Peer, title: Weak<Title>, name: String, asked: Vec<(Holder, Vec<StrandId>)>) {
    let requests: Vec<_> = asked.iter().map(|it| (&it.0.url, (&name, it.0.disk, &it.1))).collect();
    while title.strong_count() > 0 {
        let mut calls = Vec::new();
        for (url, request) in &requests {
            calls.push(peer.call::<_, ()>(url, remote::HOLD, request, remote::AT_ONCE));
        }
        // A node that does not answer removes nothing either.
        join_all(calls).await;
        tokio::time::sleep(HOLD_LEASE / 4).await;
    }
}
