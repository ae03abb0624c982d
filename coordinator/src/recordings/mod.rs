//! Admits recordings, and joins what the catalog and the nodes know of them.
//!
//! A node has a recording before the catalog does, and keeps it until the catalog knows that it is over.
//! So one that the catalog has under way, and its node does not, has been lost.

mod watch;

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use jiff::Timestamp;
use ropewalk_api::internal::{Holder, OpenRecording, RecorderStatus, RecordingReport};
use ropewalk_api::recordings::{RecordingCommand, RecordingTerms};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::{DiskId, NodeId, RopeId};

pub use self::watch::watch;
use crate::Shared;
use crate::catalog::recordings::{Command, Record};
use crate::catalog::records::Receipt;
use crate::catalog::{Catalog, NewRope};
use crate::nodes::ClusterView;

/// A disk must have room for so much of a recording to be chosen.
const ROOM_S: u64 = 60;
/// A node answers from memory.
const STATUS_PATIENCE: Duration = Duration::from_secs(2);

/// Reserves on as many disks as an upload would be stored on, and makes the empty rope.
pub async fn begin(
    shared: &Shared,
    rope: NewRope,
    terms: RecordingTerms,
    receipt: Option<Receipt>,
) -> Result<(), Problem> {
    shared.catalog.read(|_| Ok(())).await?;
    let id = rope.id;
    let (node, disks) = admit(shared, id, terms).await?;
    let receipt = receipt.map(|receipt| Receipt { rope: Some(id), ..receipt });
    let command = crate::catalog::Command::from(Command::Begin { rope, node, disks, terms });
    let written = shared.catalog.write(command.once(receipt)).await;
    // The write may have failed, or have been the repeat of another.
    if written.is_err() || shared.catalog.read(move |view| view.recording(id)).await?.is_none() {
        let stop = shared
            .nodes
            .on_node(node, async |node| node.control_recording(id, RecordingCommand::Stop {}).await);
        let _ = tokio::time::timeout(STATUS_PATIENCE, stop).await;
    }
    written
}

/// Gives the node that takes the stream, and the disks. One that refuses is replaced by the next best.
async fn admit(
    shared: &Shared,
    rope: RopeId,
    terms: RecordingTerms,
) -> Result<(NodeId, Vec<DiskId>), Problem> {
    let cluster = shared.nodes.survey().await?;
    let (bundle, size_bytes) = (rope.to_bytes().into(), terms.max_bitrate_bps / 8 * ROOM_S);
    let choose =
        |barred: &[DiskId]| cluster.map.choose(bundle, size_bytes, cluster.policy().replicas, &[], barred);
    let (wanted, mut barred, mut refusal) = (choose(&[]).len().max(1), Vec::new(), None);
    loop {
        let mut holders: Vec<_> =
            choose(&barred).into_iter().filter_map(|disk| holder(&cluster, disk)).collect();
        if holders.len() < wanted {
            return Err(refusal.unwrap_or_else(|| no_place(&cluster)));
        }
        // The client is known to reach this process.
        holders.sort_by_key(|holder| Some(holder.node) != shared.nodes.local_id());
        let (node, disks): (_, Vec<_>) =
            (holders[0].node, holders.iter().map(|holder| holder.disk).collect());
        let request = OpenRecording { rope, terms, holders };
        let (disk, problem) =
            match shared.nodes.on_node(node, async |node| node.open_recording(request).await).await {
                Ok(None) => return Ok((node, disks)),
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
    match cluster.disks().any(|(_, disk)| disk.is_writable()) {
        true => ProblemKind::DiskFull
            .because("no disk has room for a minute at this bitrate; delete some ropes or add a disk"),
        false => ProblemKind::Unavailable.because("no disk is working; `ropewalk status` says why"),
    }
}

/// What their nodes say of those of `records` that are under way. A node that is silent says nothing.
pub async fn statuses(shared: &Shared, records: Vec<&Record>) -> Vec<RecorderStatus> {
    let nodes: BTreeSet<_> =
        records.iter().filter(|record| record.ended.is_none()).map(|record| record.node).collect();
    join_all(nodes.into_iter().map(|node| ask(shared, node))).await.into_iter().flatten().flatten().collect()
}

async fn ask(shared: &Shared, node: NodeId) -> Option<Vec<RecorderStatus>> {
    if shared.nodes.node(node).is_err() {
        shared.nodes.reload().await.ok()?;
    }
    let call = shared.nodes.on_node(node, async |node| node.recordings().await);
    tokio::time::timeout(STATUS_PATIENCE, call).await.ok()?.ok()
}

/// Carries out `command`. Stopping one that is over does nothing.
pub async fn control(shared: &Shared, record: &Record, command: RecordingCommand) -> Result<(), Problem> {
    let rope = record.rope;
    if record.ended.is_none() {
        match shared
            .nodes
            .on_node(record.node, async |node| node.control_recording(rope, command).await)
            .await
        {
            Err(problem) if problem.is(ProblemKind::NotFound) => {
                shared.catalog.write(Command::interrupt(record, watch::RESTARTED).into()).await?;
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

/// Takes a node's report, and says whether the recording goes on.
pub async fn take_report(catalog: &Catalog, report: RecordingReport) -> Result<bool, Problem> {
    let rope = report.rope;
    catalog.write(Command::Report { report, at: Timestamp::now() }.into()).await?;
    let record = catalog.read_local(move |view| view.recording(rope)).await?;
    Ok(record.is_some_and(|record| record.ended.is_none()))
}
