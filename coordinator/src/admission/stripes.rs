//! Viewers of stripes, who take a share of every shard's disk.

use ropewalk_api::internal::OpenSession;
use ropewalk_api::random_id;
use ropewalk_placement::reserve::{Readers, Viewers};
use ropewalk_rope::{DiskId, NodeId};

use super::parts::{self, Part, Shards};
use super::{Admission, Claim};

/// A replica comes before stripes if its disk has this much more headroom than the fullest of theirs.
const RELIEF: f64 = 0.05;

impl Admission {
    /// The ways to serve a viewer, best first.
    ///
    /// A replica's disk may hold a shard too. If viewers filled it, the stripes would have room for nobody.
    pub(super) fn ways(&self, session: &OpenSession) -> Vec<Vec<Part>> {
        let mut ways = parts::ways(&session.playable, &session.terms, session.delivery);
        let [whole, .., striped] = &ways[..] else { return ways };
        let (Some(shards), cluster) =
            (striped.iter().find_map(|part| part.stripes.as_ref()), self.nodes.view())
        else {
            return ways;
        };
        let Some(disks) = shards.working(&cluster).filter(|disks| disks.len() == shards.slots.len()) else {
            return ways;
        };
        let mut ledger = self.ledger.lock();
        let load = ledger.load(&cluster);
        let fullest = disks.iter().map(|&disk| load.headroom(disk)).fold(1.0, f64::min);
        if whole
            .iter()
            .take(1)
            .flat_map(|part| &part.disks)
            .all(|&disk| load.headroom(disk) < fullest + RELIEF)
        {
            ways.rotate_right(1);
        }
        ways
    }

    /// Picks the node of one of `untried` for a viewer, and counts it on every working shard's disk. Gives those,
    /// with the node's own first.
    pub(super) fn claim_stripes(
        &self,
        untried: &[DiskId],
        (shards, bytes_per_s): (&Shards, f64),
        near: Option<NodeId>,
        privileged: bool,
    ) -> Option<(Vec<DiskId>, NodeId, Claim<'_>)> {
        let (mut ledger, cluster) = (self.ledger.lock(), self.nodes.view());
        let load = ledger.load(&cluster);
        let mut disks = load.rank(&shards.working(&cluster)?, bytes_per_s);
        let mut homes: Vec<_> = disks.iter().copied().filter(|disk| untried.contains(disk)).collect();
        // The disks are as busy whichever node serves, so where links have no limit, chance spreads the sessions.
        let turn = usize::from(random_id::<[u8; 16]>()[0]) % homes.len().max(1);
        homes.rotate_left(turn);
        let home =
            homes.into_iter().min_by(|&a, &b| load.network_share(a).total_cmp(&load.network_share(b)))?;
        let node = near.or(cluster.node_of(home))?;
        disks.sort_by_key(|&disk| cluster.node_of(disk) != Some(node));
        let viewer =
            Readers::striped(Viewers::new(*disks.first()?, bytes_per_s, disks.clone()), shards.needed);
        (privileged || load.keeps_reserve_with(&viewer))
            .then(|| (disks, node, Claim(self, ledger.claim(&cluster, viewer))))
    }
}
