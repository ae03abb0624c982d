//! The node as its coordinator and its process see it.

use std::path::PathBuf;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::TryFutureExt;
use ropewalk_api::internal::original::{IngestedFile, Keep, ReadOriginal};
use ropewalk_api::internal::pushes::{Continuation, Standing};
use ropewalk_api::internal::stripes::{MakeStrands, PlanShards};
use ropewalk_api::internal::{
    Advance, ByteStream, CatalogApi, CopyStrands, Derive, Derived, DiskRefusal, FindKeyframes, FullReport,
    Holder, Ingest, Ingested, LISTED_STRANDS_MAX, NodeApi, NodeReport, OpenRecording, OpenSession, Partial,
    ProbeStrand, ReadExtra, RecorderStatus, SessionStatus,
};
use ropewalk_api::recordings::RecordingCommand;
use ropewalk_api::sites::Watched;
use ropewalk_api::{Problem, ProblemKind, SessionCommand};
use ropewalk_rope::Ticks;
use ropewalk_rope::edit::Frames;
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{DiskId, NodeId, RopeId, SessionId, StrandId, UploadId};

use crate::config::{Config, Options, StartError};
use crate::content::Content;
use crate::convert::queue::ConversionQueue;
use crate::derive::{self, Deriver};
use crate::device::metrics::DeviceMetrics;
use crate::http::routes;
use crate::ingest::Uploads;
use crate::network::Network;
use crate::periodic::repeat;
use crate::record::Recorders;
use crate::repair::Repair;
use crate::repair::backups::{BackupSchedule, BackupSource, Backups};
use crate::replica::ReplicaAccess;
use crate::replica::server::ReplicaServer;
use crate::session::Sessions;
use crate::session::last_places::LastPlaces;
use crate::store::disks::Disks;
use crate::store::last_run::LastRun;

const TIDY_INTERVAL: Duration = Duration::from_secs(1);
const LAST_RUN_INTERVAL: Duration = Duration::from_secs(2);

/// A running node. It stops when the last clone, and the last of its responses, is dropped.
#[derive(Clone)]
pub struct Node {
    disks: Arc<Disks>,
    network: Arc<Network>,
    replicas: Arc<ReplicaServer>,
    content: Arc<Content>,
    sessions: Arc<Sessions>,
    uploads: Arc<Uploads>,
    recorders: Arc<Recorders>,
    repair: Arc<Repair>,
    deriver: Arc<Deriver>,
    memory_bytes: u64,
}

impl Node {
    /// Opens and measures the disks, which takes up to 5 s.
    pub async fn start(
        config: Config,
        catalog: Arc<dyn CatalogApi>,
        registry: &prometheus::Registry,
    ) -> Result<Self, StartError> {
        Self::start_with(config, Options::default(), catalog, registry).await
    }

    /// The same, with further settings.
    pub async fn start_with(
        config: Config,
        options: Options,
        catalog: Arc<dyn CatalogApi>,
        registry: &prometheus::Registry,
    ) -> Result<Self, StartError> {
        let metrics = DeviceMetrics::new(registry)?;
        let opening = tokio::task::spawn_blocking({
            let config = config.clone();
            move || {
                let last = LastRun::load(&config.data);
                Disks::open(config, options, metrics, &last).map(|disks| (Arc::new(disks), last))
            }
        });
        let (disks, last) = opening.await.map_err(StartError::io(&config.data))??;
        let conversions = ConversionQueue::open(&config.converting, &config.data, disks.node, registry)?;
        let uploads = Arc::new(Uploads::new(conversions, config.memory_bytes));
        let recorders = Recorders::new(
            disks.clone(),
            catalog.clone(),
            config.peer.clone(),
            uploads.conversions.clone(),
            registry,
        )?;
        let network = Arc::new(Network::new(config.network));
        tracing::info!(node = %disks.node, memory_bytes = config.memory_bytes, network_bps = network.limit_bps, "the node is up");
        let deriver = Arc::new(Deriver::new(disks.clone(), config.peer.clone(), uploads.conversions.clone()));
        let repair = Arc::new(Repair::new(disks.clone(), config.peer.clone()));
        let replicas = Arc::new(ReplicaServer::new(disks.clone()));
        let access = ReplicaAccess { disks: disks.clone(), peer: config.peer, catalog };
        let content = Arc::new(Content::new(access.clone()));
        let (key, places) = (config.cluster_key, LastPlaces::of(last));
        let sessions =
            Arc::new(Sessions::new(access, content.clone(), network.clone(), key, places, registry)?);
        tokio::spawn(keep_last_run(Arc::downgrade(&sessions), Arc::downgrade(&disks), config.data));
        tokio::spawn(Sessions::keep_writing_plays(Arc::downgrade(&sessions)));
        tokio::spawn(repeat(Arc::downgrade(&sessions), |it| {
            it.sweep(Instant::now());
            it.sweep_interval()
        }));
        tokio::spawn(repeat(Arc::downgrade(&disks), |it| {
            it.tidy();
            TIDY_INTERVAL
        }));
        tokio::spawn(repeat(Arc::downgrade(&replicas), |it| {
            it.sweep(Instant::now());
            TIDY_INTERVAL
        }));
        tokio::spawn(repeat(Arc::downgrade(&repair), |it| {
            it.defragment();
            TIDY_INTERVAL
        }));
        Ok(Self {
            disks,
            network,
            replicas,
            content,
            sessions,
            uploads,
            recorders,
            deriver,
            repair,
            memory_bytes: config.memory_bytes,
        })
    }

    /// The node's id, which lasts as long as its data directory.
    pub fn id(&self) -> NodeId {
        self.disks.node
    }

    /// The routes under `/stream`, `/cdn` and `/push`.
    pub fn router(&self) -> axum::Router {
        routes::for_viewers(self.sessions.clone()).merge(self.recorders.router())
    }

    /// The routes that other nodes call, which are not among `node_routes`. Mount them behind
    /// `Peer::guard`.
    pub fn internal_router(&self) -> axum::Router {
        self.replicas
            .routes()
            .merge(self.recorders.internal_router())
            .merge(routes::for_nodes(self.sessions.clone()))
    }

    async fn change_disks<T: Send + 'static>(
        &self,
        change: impl FnOnce(&Disks) -> Result<T, StartError> + Send + 'static,
    ) -> Result<T, Problem> {
        let disks = self.disks.clone();
        let changed = tokio::task::spawn_blocking(move || change(&disks)).await;
        changed.map_err(|error| ProblemKind::Internal.because(error))?.map_err(|error| match error {
            StartError::Io(..) => ProblemKind::BadRequest.because(error),
            _ => ProblemKind::Conflict.because(error),
        })
    }

    /// The work of keeping backups of the catalog on the node's disks. It ends only when it is dropped.
    pub fn keep_backups(
        &self,
        schedule: BackupSchedule,
        source: Box<dyn BackupSource>,
        registry: &prometheus::Registry,
    ) -> Result<impl Future<Output = ()> + Send + use<>, StartError> {
        Ok(Backups::new(self.disks.clone(), schedule, source, registry)?.run())
    }

    /// Ends every recording, and waits until all that has arrived is in the catalog.
    pub async fn end_recordings(&self) {
        self.recorders.interrupt_all().await;
    }

    /// Takes no new viewers, and sends players' next requests to the nodes that viewers reach at `others`.
    /// Returns once nobody is watching here, which may be never.
    pub async fn hand_over_viewers(&self, others: Vec<String>) {
        self.sessions.hand_over(others).await;
    }

    /// Writes down what has been watched so far, before a stop.
    #[doc(hidden)]
    pub async fn write_viewing_records(&self) {
        self.sessions.write_plays(true).await;
    }

    /// Ends every response. Players retry, and their tickets hold after a restart.
    pub fn end_streams(&self) {
        self.sessions.end_responses();
    }
}

/// Keeps what the next run should know, for as long as there are viewers. A kill leaves no time to write it.
async fn keep_last_run(sessions: Weak<Sessions>, disks: Weak<Disks>, data: PathBuf) {
    let (mut is_saved, mut has_failed) = (true, false);
    loop {
        tokio::time::sleep(LAST_RUN_INTERVAL).await;
        let Some((sessions, disks)) = sessions.upgrade().zip(disks.upgrade()) else { return };
        if sessions.has_ended() {
            return;
        }
        let viewers = sessions.places();
        let run = (!viewers.is_empty()).then(|| LastRun::new(disks.last_devices(), viewers));
        drop((sessions, disks));
        if std::mem::replace(&mut is_saved, run.is_some()) || is_saved {
            let data = data.clone();
            let saving = move || run.map_or_else(|| LastRun::remove(&data), |run| run.save(&data));
            let error = tokio::task::spawn_blocking(saving).await.ok().and_then(Result::err);
            if let (false, Some(error)) = (std::mem::replace(&mut has_failed, error.is_some()), error) {
                tracing::warn!(%error, "cannot note where viewers are; after a restart, some of them may stall");
            }
        }
    }
}

#[async_trait]
impl NodeApi for Node {
    async fn report(&self) -> Result<NodeReport, Problem> {
        let devices = self.disks.devices();
        Ok(NodeReport {
            id: self.id(),
            disks: self.disks.reports(),
            sessions: devices.iter().map(|device| device.sessions.total()).sum(),
            memory_bytes: self.memory_bytes,
            memory_used_bytes: devices.iter().map(|device| device.status().used_bytes).sum(),
            network_bps: self.network.limit_bps,
            network_booked_bps: self.network.booked_bps(),
            playing: self.sessions.playing(),
            seats: self.sessions.quota_counts(),
        })
    }

    async fn full_report(&self) -> Result<FullReport, Problem> {
        let mut report = FullReport::from(self.report().await?);
        report.conditions = self.disks.conditions();
        report.ffmpeg_fault = self.uploads.conversions.version.fault();
        Ok(report)
    }

    async fn ingest(&self, request: Ingest, body: ByteStream) -> Result<Ingested, Problem> {
        self.ingest_file(request, Keep::Nothing, body).await.map(|file| file.media)
    }

    async fn read_original(&self, request: ReadOriginal) -> Result<ByteStream, Problem> {
        self.deriver.read_original(request).await
    }

    async fn ingest_file(
        &self,
        request: Ingest,
        keep: Keep,
        body: ByteStream,
    ) -> Result<IngestedFile, Problem> {
        let disk = self.disks.get_writable(request.disk)?;
        disk.unless_lost(self.uploads.ingest(&disk, self.deriver.clone(), (request, keep), body)).await
    }

    async fn advance(&self, upload: UploadId) -> Result<Option<Advance>, Problem> {
        Ok(self.uploads.advance(upload))
    }

    async fn partial(&self, request: Partial, body: ByteStream) -> Result<u64, Problem> {
        let disk = self.disks.get(request.disk)?;
        disk.unless_lost(self.uploads.partial(&disk, request, body)).await
    }

    async fn read_partial(
        &self,
        disk: DiskId,
        id: UploadId,
        length_bytes: u64,
    ) -> Result<ByteStream, Problem> {
        Ok(self.uploads.read_partial(&self.disks.get(disk)?, id, length_bytes))
    }

    async fn write_partial(
        &self,
        disk: DiskId,
        id: UploadId,
        size_bytes: u64,
        body: ByteStream,
    ) -> Result<u64, Problem> {
        let disk = self.disks.get_writable(disk)?;
        disk.unless_lost(self.uploads.write_partial(&disk, id, size_bytes, body)).await
    }

    async fn discard_upload(&self, disk: DiskId, upload: UploadId) -> Result<(), Problem> {
        let disk = self.disks.get_writable(disk)?;
        disk.while_usable(self.uploads.discard(&disk, upload)).await
    }

    async fn remove_strands(&self, disk: DiskId, strands: Vec<StrandId>) -> Result<Vec<StrandId>, Problem> {
        let disk = self.disks.get_writable(disk)?;
        let removing = disk.remove_strands(strands).map_err(|error| disk.problem("remove strands", &error));
        disk.while_usable(removing).await
    }

    async fn copy_strands(&self, request: CopyStrands) -> Result<(), Problem> {
        self.repair.copy(request).await
    }

    async fn restore_strands(
        &self,
        disk: DiskId,
        strands: Vec<(StrandInfo, StrandId)>,
    ) -> Result<(), Problem> {
        self.repair.restore(disk, strands).await
    }

    async fn plan_shards(&self, request: PlanShards) -> Result<Vec<Vec<StrandInfo>>, Problem> {
        self.repair.plan_shards(request).await
    }

    async fn make_strands(&self, request: MakeStrands) -> Result<(), Problem> {
        self.repair.make(request).await
    }

    async fn describe_strands(&self, disk: DiskId, files: Vec<StrandId>) -> Result<Vec<StrandInfo>, Problem> {
        self.repair.describe_strands(disk, files).await
    }

    async fn probe_strand(&self, request: ProbeStrand) -> Result<Vec<Frames>, Problem> {
        let disk = self.disks.get(request.disk)?;
        disk.while_usable(derive::probe(&disk, request)).await
    }

    async fn find_keyframes(&self, request: FindKeyframes) -> Result<Vec<Vec<Ticks>>, Problem> {
        let disk = self.disks.get(request.disk)?;
        disk.while_usable(derive::find_keyframes(&disk, request)).await
    }

    async fn derive_strands(&self, request: Derive) -> Result<Derived, Problem> {
        self.deriver.derive(request).await
    }

    async fn verify_strands(&self, disk: DiskId, strands: Vec<StrandInfo>) -> Result<Vec<StrandId>, Problem> {
        self.repair.verify(disk, strands).await
    }

    async fn list_strands(
        &self,
        disk: DiskId,
        after: Option<StrandId>,
        limit: usize,
    ) -> Result<Vec<StrandId>, Problem> {
        if limit > LISTED_STRANDS_MAX {
            return Err(ProblemKind::BadRequest.because(format!("list at most {LISTED_STRANDS_MAX} strands")));
        }
        let disk = self.disks.get(disk)?;
        let listing = disk.list_strands(after, limit).map_err(|error| disk.problem("list strands", &error));
        disk.while_usable(listing).await
    }

    async fn add_disk(&self, path: String) -> Result<DiskId, Problem> {
        let path = PathBuf::from(path);
        if !path.is_absolute() {
            let remedy = "give the directory's absolute path on the node";
            return Err(ProblemKind::BadRequest.because(format!("{path:?} is relative; {remedy}")));
        }
        self.change_disks(move |disks| disks.add(&path)).await
    }

    async fn remove_disk(&self, disk: DiskId) -> Result<(), Problem> {
        self.change_disks(move |disks| disks.remove(disk)).await
    }

    async fn open_recording(&self, request: OpenRecording) -> Result<Option<DiskRefusal>, Problem> {
        self.recorders.open(request, None).await
    }

    async fn open_channel_recording(
        &self,
        request: OpenRecording,
        from: Continuation,
    ) -> Result<Option<DiskRefusal>, Problem> {
        self.recorders.open(request, Some(from)).await
    }

    async fn expect_push(&self, rope: RopeId) -> Result<(), Problem> {
        self.recorders.expect_push(rope).await
    }

    async fn push_recording(&self, rope: RopeId, body: ByteStream) -> Result<(), Problem> {
        self.recorders.push(rope, body).await
    }

    async fn hold_reservation(&self, standing: Standing) -> Result<(), Problem> {
        self.recorders.hold(standing)
    }

    async fn recordings(&self) -> Result<Vec<RecorderStatus>, Problem> {
        Ok(self.recorders.statuses())
    }

    async fn extend_recording(&self, rope: RopeId, holders: Vec<Holder>) -> Result<(), Problem> {
        self.recorders.extend(rope, &holders).await
    }

    async fn control_recording(&self, rope: RopeId, command: RecordingCommand) -> Result<(), Problem> {
        self.recorders.control(rope, command).await
    }

    async fn open_session(&self, request: OpenSession) -> Result<SessionStatus, Problem> {
        self.sessions.open(request).await
    }

    async fn read_extra(&self, request: ReadExtra) -> Result<Bytes, Problem> {
        self.content.read_extra(&request).await
    }

    async fn session(&self, id: SessionId) -> Result<SessionStatus, Problem> {
        self.sessions.status(id)
    }

    async fn control_session(
        &self,
        id: SessionId,
        command: SessionCommand,
    ) -> Result<SessionStatus, Problem> {
        self.sessions.control(id, command).await
    }

    async fn stop_session(&self, id: SessionId) -> Result<(), Problem> {
        self.sessions.stop(id)
    }

    async fn note_watched(&self, id: SessionId, watched: Watched) -> Result<(), Problem> {
        self.sessions.note_watched(id, &watched)
    }

    async fn live_sessions(
        &self,
        after: Option<SessionId>,
        limit: usize,
    ) -> Result<Vec<SessionStatus>, Problem> {
        Ok(self.sessions.list(after, limit))
    }

    async fn quota_used(&self, holder: u64) -> Result<u32, Problem> {
        Ok(self.sessions.quota_used(holder))
    }
}
