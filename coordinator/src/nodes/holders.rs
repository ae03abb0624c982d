//! Asking whichever node has some strands.

use ropewalk_api::internal::{Holder, Playable, StoredStrand};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::{DiskId, NodeId, StrandId, Timeline, Track};

use super::Nodes;

/// `playable` with no other track, and no strand that this one does not use.
pub fn only_track(playable: &Playable, track: Track) -> Playable {
    let timeline = Timeline { tracks: vec![track] };
    let used = timeline.strands();
    let strands =
        playable.strands.iter().filter(|strand| used.contains(&strand.whole_id())).cloned().collect();
    let (identity, holders) = (playable.identity.clone(), playable.holders.clone());
    Playable { identity, timeline, strands, holders, ..*playable }
}

/// The disks that have some of `strand` among `all`: its replicas, and then its shards.
pub fn disks_near(all: &[StoredStrand], strand: StrandId) -> Vec<DiskId> {
    all.iter().filter(|it| it.whole_id() == strand).flat_map(|it| it.disks.clone()).collect()
}

impl Nodes {
    /// Asks the nodes that have some of `strands` in turn, this process's first, until one does not fail.
    pub async fn on_holders<T, Call: Future<Output = Result<T, Problem>>>(
        &self,
        strands: &[StoredStrand],
        holders: &[Holder],
        call: impl Fn(NodeId) -> Call,
    ) -> Result<T, Problem> {
        let cluster = self.view();
        let has_some = |disk| strands.is_empty() || strands.iter().any(|strand| strand.disks.contains(&disk));
        let mut holders: Vec<_> = holders.iter().filter(|holder| has_some(holder.disk)).collect();
        holders.sort_by_key(|it| (!cluster.is_readable(it.disk), Some(it.node) != self.local_id(), it.node));
        holders.dedup_by_key(|holder| holder.node);
        let mut failure =
            ProblemKind::Unavailable.because("no disk that holds it is working; `ropewalk status` says why");
        for node in Vec::from_iter(holders.into_iter().map(|holder| holder.node)) {
            match call(node).await {
                Err(problem) if problem.status >= 500 => failure = problem,
                answer => return answer,
            }
        }
        Err(failure)
    }
}
