//! An upload's steps: record the intent, store the file, copy it, commit the rope.
//!
//! Nothing here undoes a step. An intent that outlives its request, for whatever reason, is no
//! longer [live](Uploads::live), and expires.

mod body;
pub mod details;
mod expiry;
mod file;
pub mod filing;
pub mod healing;
mod kept_body;
pub mod replacing;
pub mod tracks;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::future::join_all;
use jiff::Timestamp;
use parking_lot::Mutex;
use ropewalk_api::internal::{ByteStream, CopyStrands, NodeApi};
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, ProblemKind, random_id};
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, Timeline, UploadId};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::access::call;
use crate::catalog::records::Receipt;
use crate::catalog::{Catalog, Command, Intent, NewBundle, Rejection, Target};
use crate::nodes::{ClusterView, Nodes};
use crate::repair::Repair;
pub use body::{bounded, bounded_by};
pub use expiry::{LIVE_PATH, expire_intents, live_at, url_of};
pub use file::UploadLimits;
use kept_body::KeptBody;

/// How many disks in a row may fail under one piece of work.
pub const DISKS_TRIED_MAX: usize = 3;
/// How long the disk that takes the body may be out of service before another is tried.
pub const INGEST_PATIENCE: Duration = Duration::from_secs(20);
/// The same for a disk that takes a copy, which another can replace.
const COPY_PATIENCE: Duration = Duration::from_secs(2);
const COPY_ROUNDS_MAX: usize = 3;

/// The uploads that this coordinator has in hand.
pub struct Uploads {
    pub limits: UploadLimits,
    catalog: Catalog,
    nodes: Arc<Nodes>,
    repair: Arc<Repair>,
    peer: Peer,
    /// Set once the intents of this member's earlier runs are abandoned.
    pub intents_checked: CancellationToken,
    /// Where bodies are kept while they arrive.
    pub body_directory: OnceLock<PathBuf>,
    /// Each with its disks and its size, if that is known.
    live: Mutex<HashMap<UploadId, (Vec<DiskId>, u64)>>,
    ended: Notify,
}

/// Keeps an upload live from before its intent is proposed until its request ends or is dropped.
pub struct Live<'a> {
    uploads: &'a Uploads,
    pub intent: Intent,
    committed: bool,
}

impl Drop for Live<'_> {
    fn drop(&mut self) {
        self.uploads.live.lock().remove(&self.intent.upload);
        if !self.committed {
            self.uploads.ended.notify_one();
        }
    }
}

/// Strands that are durable, and belong to no rope yet.
pub struct Stored<'a> {
    live: Live<'a>,
    bundle: NewBundle,
}

/// Where a node is to make strands.
pub struct Site {
    pub node: Arc<dyn NodeApi>,
    pub upload: UploadId,
    pub disk: DiskId,
    pub room_bytes: u64,
}

/// Which disks new strands go to.
#[derive(Debug, Clone, Copy)]
pub enum Where<'a> {
    /// These as far as they have room, and then any.
    Near(&'a [DiskId]),
    /// They are made on this one, and copied to any.
    On(DiskId),
}

impl Uploads {
    pub fn new(
        catalog: Catalog,
        nodes: Arc<Nodes>,
        repair: Arc<Repair>,
        peer: Peer,
        limits: UploadLimits,
    ) -> Self {
        Self {
            limits,
            catalog,
            nodes,
            repair,
            peer,
            intents_checked: CancellationToken::new(),
            body_directory: OnceLock::new(),
            live: Mutex::default(),
            ended: Notify::new(),
        }
    }

    pub fn live(&self) -> Vec<UploadId> {
        self.live.lock().keys().copied().collect()
    }

    /// `body`, kept so that it can be sent again if there is another disk to send it to.
    pub fn keep(&self, body: ByteStream, size_bytes: Option<u64>) -> KeptBody {
        let has_other = self.nodes.view().disks().count() > 1;
        KeptBody::new(body, size_bytes, self.body_directory.get().filter(|_| has_other).cloned())
    }

    /// Has `work` make strands on one disk, and replicates them. They lie on the disks in `near` where
    /// these have room, so that a rope stays together. If that disk fails, `work` runs again on another.
    pub async fn make<T, Work: Future<Output = Result<(Vec<StrandInfo>, T), Problem>>>(
        &self,
        size_bytes: Option<u64>,
        near: &[DiskId],
        work: impl Fn(Site) -> Work,
    ) -> Result<(Stored<'_>, T), Problem> {
        self.make_at(size_bytes, Where::Near(near), work, || true).await
    }

    /// The same, with more say in where. `rewind` says whether `work` can run again.
    async fn make_at<T, Work: Future<Output = Result<(Vec<StrandInfo>, T), Problem>>>(
        &self,
        size_bytes: Option<u64>,
        near: Where<'_>,
        work: impl Fn(Site) -> Work,
        rewind: impl Fn() -> bool,
    ) -> Result<(Stored<'_>, T), Problem> {
        let mut tries = 0;
        loop {
            self.catalog.read(|_| Ok(())).await?;
            let cluster = self.nodes.survey().await?;
            let mut live = self.place(&cluster, size_bytes, near)?;
            cluster.check_minimum(&live.intent.disks, size_bytes.unwrap_or(0))?;
            self.catalog.write(Command::BeginUpload { intent: live.intent.clone() }, None).await?;

            let (upload, disk) = (live.intent.upload, live.intent.disks[0]);
            let room_bytes = cluster.map.disks[&disk].room_bytes;
            let making = |node| work(Site { node, upload, disk, room_bytes });
            let problem = match self.nodes.on_disk(disk, INGEST_PATIENCE, making).await {
                Ok((strands, made)) => {
                    let disks = self.replicate(&mut live, &strands).await?;
                    return Ok((Stored { live, bundle: NewBundle { upload, strands, disks } }, made));
                }
                Err(problem) => problem,
            };
            tries += 1;
            let may_move = matches!(near, Where::Near(_)) && tries < DISKS_TRIED_MAX;
            if !(may_move && self.nodes.has_failed(disk, &problem).await && rewind()) {
                return Err(problem);
            }
            tracing::warn!(%upload, %disk, %problem, "a disk failed under an upload, which starts again on another");
        }
    }

    pub fn place(
        &self,
        cluster: &ClusterView,
        size_bytes: Option<u64>,
        near: Where<'_>,
    ) -> Result<Live<'_>, Problem> {
        let (upload, mut live) = (random_id(), self.live.lock());
        let uploads_max = work_max(cluster);
        if live.len() >= uploads_max {
            let detail = format!("{uploads_max} uploads are under way; wait for some to finish");
            return Err(ProblemKind::Unavailable.because(detail));
        }
        // Those under way count, so that a burst spreads before any report shows it.
        let mut map = cluster.map.clone();
        for (disks, size_bytes) in live.values() {
            for id in disks {
                map.disks.entry(*id).and_modify(|disk| {
                    disk.writes += 1;
                    disk.stored_bytes += size_bytes;
                });
            }
        }
        let (needed_bytes, replicas) = (size_bytes.unwrap_or(0), cluster.policy().replicas);
        let fits = |id: &DiskId| {
            map.disks.get(id).is_some_and(|it| it.is_writable() && it.room_bytes > needed_bytes)
        };
        let kept = match near {
            Where::Near(near) => near.iter().copied().filter(fits).take(replicas).collect(),
            Where::On(disk) if map.disks.contains_key(&disk) => vec![disk],
            Where::On(_) => return Err(Rejection::NoDisk.into()),
        };
        let mut disks = cluster.choose(&map, (upload, needed_bytes), &kept, &[]);
        if disks.is_empty() {
            return Err(no_place(cluster));
        }
        // The first takes the body: the one in this process saves a hop, but an unknown size needs room most.
        disks.sort_by_key(|id| match size_bytes {
            _ if matches!(near, Where::On(_)) => u64::from(!kept.contains(id)),
            Some(_) => u64::from(cluster.node_of(*id) != self.nodes.local_id()),
            None => !map.disks[id].room_bytes,
        });
        live.insert(upload, (disks.clone(), size_bytes.unwrap_or(0)));
        let intent = Intent { upload, member: self.catalog.member(), disks, started_at: Timestamp::now() };
        Ok(Live { uploads: self, intent, committed: false })
    }

    /// Copies the strands from the intent's first disk, and gives the disks that have them whole, if enough do.
    async fn replicate(&self, live: &mut Live<'_>, strands: &[StrandInfo]) -> Result<Vec<DiskId>, Problem> {
        let (upload, mut whole) = (live.intent.upload, live.intent.disks.clone());
        let mut targets = whole.split_off(1);
        let size_bytes = strands.iter().map(|strand| strand.sections.file_bytes()).sum();
        for round in 1..=COPY_ROUNDS_MAX {
            let cluster = self.nodes.view();
            let copies = targets.iter().map(async |&disk| {
                let request = CopyStrands {
                    disk,
                    strands: strands.to_vec(),
                    from: cluster.sources(disk, whole.clone()),
                };
                let copied = self
                    .nodes
                    .on_disk(disk, COPY_PATIENCE, async |node| node.copy_strands(request).await)
                    .await;
                copied
                    .inspect_err(|problem| tracing::warn!(%disk, %problem, "could not copy an upload"))
                    .map(|()| disk)
            });
            let copied = join_all(copies).await;
            let failed = copied.iter().any(Result::is_err);
            whole.extend(copied.into_iter().flatten());
            // The minimum may have risen since the disks were chosen, as when a second device was added.
            if !failed && self.nodes.view().meets_minimum(&whole) || round == COPY_ROUNDS_MAX {
                break;
            }
            let cluster = self.nodes.survey().await?;
            let chosen = cluster.choose(&cluster.map, (upload, size_bytes), &whole, &live.intent.disks);
            targets = chosen[whole.len()..].to_vec();
            if !targets.is_empty() {
                live.intent.disks.extend(&targets);
                self.catalog.write(Command::ExtendUpload { upload, disks: targets.clone() }, None).await?;
            }
        }
        self.nodes.view().check_minimum(&whole, size_bytes)?;
        Ok(whole)
    }
}

impl Stored<'_> {
    /// Commits a timeline that uses the strands, unless the write that `receipt` stands for has been made.
    pub async fn commit(
        &mut self,
        target: Target,
        timeline: Timeline,
        receipt: Option<Receipt>,
    ) -> Result<(), Problem> {
        self.commit_file(target, timeline, None, receipt).await
    }

    /// Writes a command that takes the bundle in. After a rejection, another may be tried.
    pub async fn commit_as(
        &mut self,
        command: impl FnOnce(NewBundle) -> Command,
        receipt: Option<Receipt>,
    ) -> Result<(), Problem> {
        let (catalog, keyed) = (&self.live.uploads.catalog, receipt.is_some());
        let outcome = call::write(catalog, command(self.bundle.clone()).once(receipt)).await;
        if outcome == Err(Rejection::UploadAbandoned.into()) {
            // The leader took this member for dead, and may have cleared up before the last file was written.
            catalog.write(Command::BeginUpload { intent: self.live.intent.clone() }, None).await?;
        }
        self.live.committed = outcome.is_ok() && !keyed;
        outcome
    }
}

/// How many uploads, and how many jobs, a coordinator has in hand at most. A node queues up to 256
/// conversions, and as many again are left for work that needs none.
pub fn work_max(cluster: &ClusterView) -> usize {
    256 * (cluster.heard.len().max(1) + 1)
}

/// Why no disk takes an upload.
fn no_place(cluster: &ClusterView) -> Problem {
    let writable = cluster.disks().filter(|&(id, _)| cluster.takes_writes(id));
    if let Some(room_bytes) = writable.map(|(_, disk)| disk.room_bytes).max() {
        return body::no_room(room_bytes);
    }
    let causes: Vec<_> = cluster.disks().take(4).filter_map(|(id, _)| cluster.write_obstacle(id)).collect();
    ProblemKind::Unavailable.because(match causes.is_empty() {
        true => "the cluster has no disk; join a node to it".into(),
        false => format!("no disk is working and can be written: {}", causes.join("; ")),
    })
}
