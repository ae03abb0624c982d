//! The node as its coordinator and its process see it.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use ropewalk_api::internal::{
    ByteStream, CatalogApi, Ingest, Ingested, NodeApi, NodeReport, OpenSession, SessionStatus,
};
use ropewalk_api::{Problem, SessionCommand};
use ropewalk_rope::{DiskId, NodeId, SessionId, StrandId, UploadId};

use crate::disk::{Disk, Disks};
use crate::ingest::Uploads;
use crate::metrics::Metrics;
use crate::network::Network;
use crate::session::Sessions;
use crate::{Config, StartError};

const SWEEP_INTERVAL: Duration = Duration::from_millis(100);
const HEALTH_INTERVAL: Duration = Duration::from_secs(1);

/// A running node. It stops when the last clone, and the last of its responses, is dropped.
#[derive(Clone)]
pub struct Node {
    disks: Arc<Disks>,
    sessions: Arc<Sessions>,
    uploads: Arc<Uploads>,
    memory_bytes: u64,
}

impl Node {
    /// Opens and measures the disks, which takes up to 5 s.
    pub async fn start(
        config: Config,
        catalog: Arc<dyn CatalogApi>,
        registry: &prometheus::Registry,
    ) -> Result<Self, StartError> {
        let metrics = Metrics::new(registry)?;
        let opening = tokio::task::spawn_blocking({
            let (config, metrics) = (config.clone(), metrics.clone());
            move || Disks::open(&config, &metrics)
        });
        let disks = Arc::new(opening.await.map_err(StartError::io(&config.data))??);
        let network = Network::new(config.network);
        tracing::info!(node = %disks.node, network_bps = network.limit_bps, "the node is up");
        let sessions = Arc::new(Sessions::new(disks.clone(), network, catalog, config.cluster_key, metrics));
        tokio::spawn(sweep(Arc::downgrade(&sessions)));
        for disk in &disks.in_service {
            let (weak, name) = (Arc::downgrade(disk), "disk-health".to_owned());
            std::thread::Builder::new()
                .name(name)
                .spawn(move || watch(&weak))
                .map_err(StartError::io(&disk.directory.path))?;
        }
        Ok(Self { disks, sessions, uploads: Arc::new(Uploads::new()), memory_bytes: config.memory_bytes })
    }

    /// The node's id, which lasts as long as its data directory.
    pub fn id(&self) -> NodeId {
        self.disks.node
    }

    /// The routes under `/stream`.
    pub fn router(&self) -> axum::Router {
        crate::http::router(self.sessions.clone())
    }

    /// Ends every response. Players retry, and their tickets hold after a restart.
    pub fn end_streams(&self) {
        self.sessions.shutdown.cancel();
    }
}

async fn sweep(sessions: Weak<Sessions>) {
    while let Some(alive) = sessions.upgrade() {
        alive.sweep(Instant::now());
        drop(alive);
        tokio::time::sleep(SWEEP_INTERVAL).await;
    }
}

/// On a thread of its own, because a dead file system may never answer.
fn watch(disk: &Weak<Disk>) {
    while let Some(alive) = disk.upgrade() {
        alive.device.metrics.show_status(&alive.device.name, &alive.device.status());
        alive.check_health();
        drop(alive);
        std::thread::sleep(HEALTH_INTERVAL);
    }
}

#[async_trait]
impl NodeApi for Node {
    async fn report(&self) -> Result<NodeReport, Problem> {
        let statuses: Vec<_> = self.disks.devices.iter().map(|device| device.status()).collect();
        Ok(NodeReport {
            id: self.id(),
            disks: self.disks.reports(),
            sessions: statuses.iter().map(|status| (status.guaranteed + status.predictive) as u32).sum(),
            memory_bytes: self.memory_bytes,
            memory_used_bytes: statuses.iter().map(|status| status.used_bytes).sum(),
            network_bps: self.sessions.network.limit_bps,
            network_booked_bps: self.sessions.network.booked_bps(),
            playing: Vec::new(),
        })
    }

    async fn ingest(&self, request: Ingest, body: ByteStream) -> Result<Ingested, Problem> {
        self.uploads.ingest(self.disks.get(request.disk)?, request, body).await
    }

    async fn discard_upload(&self, disk: DiskId, upload: UploadId) -> Result<(), Problem> {
        self.uploads.discard(self.disks.get(disk)?, upload).await
    }

    async fn remove_strands(&self, disk: DiskId, strands: Vec<StrandId>) -> Result<Vec<StrandId>, Problem> {
        let disk = self.disks.get(disk)?;
        disk.remove_strands(strands).await.map_err(|error| disk.problem("remove strands", &error))
    }

    async fn open_session(&self, request: OpenSession) -> Result<SessionStatus, Problem> {
        self.sessions.open(request).await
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
}
