//! Admits recordings, and joins what the catalog and the nodes know of them.
//!
//! A node has a recording before the catalog does, and keeps it until the catalog knows that it is over.
//! So one that the catalog has under way, and its node does not, has been lost.

mod copies;
mod relocation;
mod waits;
mod watch;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use ropewalk_api::internal::pushes::Continuation;
use ropewalk_api::internal::{Holder, NodeApi, OpenRecording, RecorderStatus};
use ropewalk_api::recordings::{RecordingCommand, RecordingTerms};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::{DiskId, NodeId, RopeId};

pub use self::watch::{LOST, watch};
use crate::access::call;
use crate::catalog::recordings::{Command, Record};
use crate::catalog::records::Receipt;
use crate::catalog::{Catalog, NewRope, RENDITIONS, Rejection, WantedRenditions};
use crate::nodes::{ClusterView, Nodes};
use crate::repair::Repair;

/// A disk must have room for so much of a recording to be chosen.
const ROOM_S: u64 = 60;
/// A node answers from memory.
const STATUS_PATIENCE: Duration = Duration::from_secs(2);

/// The parts of the coordinator that recordings use.
pub struct Recordings {
    pub catalog: Catalog,
    pub nodes: Arc<Nodes>,
    pub repair: Arc<Repair>,
}

/// What sets a channel's recording apart at its admission.
#[derive(Default)]
pub struct Placing {
    /// Disks that have its reservation already.
    pub preferred: Vec<DiskId>,
    /// A node that has been lost with it.
    pub lost: Option<NodeId>,
    pub from: Option<Continuation>,
}

/// Reserves on as many disks as an upload would be stored on, and makes the empty rope.
pub async fn begin(
    recordings: &Recordings,
    mut rope: NewRope,
    terms: RecordingTerms,
    receipt: Option<Receipt>,
) -> Result<(), Problem> {
    recordings.catalog.read(|_| Ok(())).await?;
    if RENDITIONS.is_active(&recordings.catalog).await? {
        rope.renditions = Some(WantedRenditions { images: true, ..Default::default() });
    }
    let id = rope.id;
    let (node, disks) = admit(recordings, id, terms, &Placing::default()).await?;
    let receipt = receipt.map(|receipt| Receipt { rope: Some(id), ..receipt });
    let command = crate::catalog::Command::from(Command::Begin { rope, node, disks, terms });
    let written = call::write(&recordings.catalog, command.once(receipt)).await;
    // The write may have failed, or have been the repeat of another.
    if written.is_err() || recordings.catalog.read(move |view| view.recording(id)).await?.is_none() {
        withdraw(recordings, node, id).await;
    }
    written
}

/// Stops a recorder that the catalog has not taken. One that misses this stops when no push comes.
pub async fn withdraw(recordings: &Recordings, node: NodeId, rope: RopeId) {
    let stop = async |node: Arc<dyn NodeApi>| node.control_recording(rope, RecordingCommand::Stop {}).await;
    let _ = tokio::time::timeout(STATUS_PATIENCE, recordings.nodes.on_node(node, stop)).await;
}

/// Those of `preferred` that can still be used, and then the best others.
pub fn choose_disks(
    cluster: &ClusterView,
    (id, bitrate_bps): ([u8; 16], u64),
    preferred: &[DiskId],
    barred: &[DiskId],
) -> Vec<DiskId> {
    let (size_bytes, replicas) = (bitrate_bps / 8 * ROOM_S, cluster.policy().replicas);
    let is_usable = |disk: &DiskId| {
        let known = cluster.map.disks.get(disk).filter(|_| !barred.contains(disk));
        known.is_some_and(|it| it.is_writable() && it.room_bytes >= size_bytes)
    };
    let kept: Vec<_> = preferred.iter().copied().filter(is_usable).take(replicas).collect();
    cluster.map.choose(id.into(), size_bytes, replicas, &kept, barred)
}

/// Gives the node that takes the stream, and the disks. One that refuses is replaced by the next best.
pub async fn admit(
    recordings: &Recordings,
    rope: RopeId,
    terms: RecordingTerms,
    placing: &Placing,
) -> Result<(NodeId, Vec<DiskId>), Problem> {
    let cluster = recordings.nodes.survey().await?;
    let choose = |barred: &[DiskId]| {
        choose_disks(&cluster, (rope.to_bytes(), terms.max_bitrate_bps), &placing.preferred, barred)
    };
    let mut barred: Vec<_> = cluster.disks().map(|(disk, _)| disk).collect();
    barred.retain(|&disk| placing.lost.is_some() && cluster.node_of(disk) == placing.lost);
    let (wanted, mut refusal) = (choose(&barred).len().max(1), None);
    loop {
        let mut holders: Vec<_> =
            choose(&barred).into_iter().filter_map(|disk| holder(&cluster, disk)).collect();
        if holders.len() < wanted {
            return Err(refusal.unwrap_or_else(|| no_place(&cluster)));
        }
        // The client is known to reach this process.
        holders.sort_by_key(|holder| Some(holder.node) != recordings.nodes.local_id());
        let (node, disks): (_, Vec<_>) =
            (holders[0].node, holders.iter().map(|holder| holder.disk).collect());
        let request = OpenRecording { rope, terms, holders };
        let open = async |node: Arc<dyn NodeApi>| match placing.from.clone() {
            Some(from) => node.open_channel_recording(request, from).await,
            None => node.open_recording(request).await,
        };
        let (disk, problem) = match recordings.nodes.on_node(node, open).await {
            Ok(None) => return Ok((node, disks)),
            // Another push has just had it continued there.
            Err(problem) if problem.is(ProblemKind::Conflict) => return Err(Rejection::Outdated.into()),
            Ok(Some(refused)) => (refused.disk, refused.problem),
            Err(problem) => (disks[0], problem),
        };
        barred.push(disk);
        refusal = Some(problem);
    }
}

fn holder(cluster: &ClusterView, disk: DiskId) -> Option<Holder> {
    let node = &cluster.roster.nodes.get(&cluster.node_of(disk)?)?.registration;
    Some(Holder { disk, node: node.id, url: node.url.clone() })
}

fn no_place(cluster: &ClusterView) -> Problem {
    match cluster.disks().any(|(id, _)| cluster.takes_writes(id)) {
        true => ProblemKind::DiskFull
            .because("no disk has room for a minute at this bitrate; delete some titles or add a disk"),
        false => ProblemKind::Unavailable
            .because("no disk is working and can be written; `ropewalk status` says why"),
    }
}

/// What their nodes say of those of `records` that are under way. A node that is silent says nothing.
pub async fn statuses(recordings: &Recordings, records: Vec<&Record>) -> Vec<RecorderStatus> {
    let nodes: BTreeSet<_> =
        records.iter().filter(|record| record.ended.is_none()).map(|record| record.node).collect();
    join_all(nodes.into_iter().map(|node| ask(recordings, node)))
        .await
        .into_iter()
        .flatten()
        .flatten()
        .collect()
}

pub async fn ask(recordings: &Recordings, node: NodeId) -> Option<Vec<RecorderStatus>> {
    if recordings.nodes.node(node).is_err() {
        recordings.nodes.reload().await.ok()?;
    }
    let call = recordings.nodes.on_node(node, async |node| node.recordings().await);
    tokio::time::timeout(STATUS_PATIENCE, call).await.ok()?.ok()
}

/// Carries out `command`. Stopping one that is over does nothing.
pub async fn control(
    recordings: &Recordings,
    record: &Record,
    command: RecordingCommand,
) -> Result<(), Problem> {
    let rope = record.rope;
    if record.ended.is_none() {
        match recordings
            .nodes
            .on_node(record.node, async |node| node.control_recording(rope, command).await)
            .await
        {
            Err(problem) if problem.is(ProblemKind::NotFound) => {
                call::write(&recordings.catalog, Command::interrupt(record, watch::RESTARTED).into()).await?;
            }
            Err(problem) if problem.is(ProblemKind::Gone) || problem.is(ProblemKind::DamagedMedia) => {}
            answer => return answer,
        }
    }
    match command {
        RecordingCommand::Stop {} => Ok(()),
        _ => Err(ProblemKind::Conflict.because("the recording has ended; start a new one")),
    }
}
