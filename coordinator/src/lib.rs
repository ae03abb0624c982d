//! The coordinator: the catalog as a Raft state machine on RocksDB, and the REST API over it.
//!
//! It knows nodes only through the traits in `ropewalk_api::internal`, and nothing of container
//! formats, disk schedules or sockets. Media bytes pass through it and never enter the Raft log.

mod access;
mod admission;
pub mod catalog;
mod channels;
pub mod consensus;
mod describe;
mod edits;
mod events;
mod jobs;
mod library;
mod metrics;
mod nodes;
mod progress;
mod recordings;
mod renditions;
mod repair;
mod rest;
mod status;
mod terms;
mod uploads;
mod versions;
mod viewing;

use std::path::PathBuf;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use axum::Router;
use futures_util::future::{join, join5};
use prometheus::Registry;
use ropewalk_api::internal::NodeApi;
use ropewalk_api::internal::pushes::{PushCall, PushTarget};
use ropewalk_api::peer::Peer;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::RopeId;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use admission::Admission;
use catalog::{Catalog, Identity};
use channels::Channels;
use edits::Edits;
use jobs::Jobs;
use nodes::Nodes;
use recordings::Recordings;
use repair::Repair;
#[doc(hidden)]
pub use rest::RtmpAddress;
pub use rest::access::is_private_caller;
pub use rest::{HttpMetrics, drain_unread_body, openapi};
pub use uploads::UploadLimits;
use uploads::Uploads;
use versions::Versions;

/// Where clients find this process.
#[derive(Debug, Clone)]
pub struct Config {
    /// The address that it listens on, such as `http://127.0.0.1:8080`.
    pub listen_url: String,
    /// The address to give out, if not the one that each client used.
    pub public_url: Option<String>,
    /// How it calls other members.
    pub peer: Peer,
    /// Its bounds on uploads.
    pub uploads: UploadLimits,
}

/// The services that run over a catalog. Dropping it stops their background work.
pub struct Coordinator {
    shared: Arc<Shared>,
    tasks: Vec<AbortOnDropHandle<()>>,
}

/// What every handler sees. A service is handed only the parts that it uses.
struct Shared {
    config: Config,
    identity: Identity,
    catalog: Catalog,
    nodes: Arc<Nodes>,
    admission: Arc<Admission>,
    logins: access::Logins,
    sso: access::sso::Sso,
    viewing: Arc<viewing::Records>,
    uploads: Arc<Uploads>,
    jobs: Arc<Jobs>,
    repair: Arc<Repair>,
    edits: Arc<Edits>,
    recordings: Arc<Recordings>,
    channels: Arc<Channels>,
    rtmp: OnceLock<RtmpAddress>,
    versions: Versions,
    /// Set once the files of this member's earlier, unfinished uploads are gone.
    recovered: CancellationToken,
    registry: Registry,
    http_metrics: rest::HttpMetrics,
    memory: rest::Memory,
}

impl Coordinator {
    /// Starts to poll the nodes, to clear up after earlier runs, and to repair whenever it leads.
    /// `/metrics` shows all that is in `registry`.
    ///
    /// `local_node` is called without the network. It must register like any other.
    ///
    /// # Panics
    ///
    /// If another coordinator uses `registry`.
    pub fn start(
        config: Config,
        identity: Identity,
        catalog: Catalog,
        local_node: Option<Arc<dyn NodeApi>>,
        registry: &Registry,
    ) -> Self {
        let nodes = Arc::new(Nodes::new(catalog.clone(), config.peer.clone(), local_node));
        let peer = &config.peer;
        let admission = Arc::new(Admission::new(catalog.clone(), peer.clone(), nodes.clone(), registry));
        let repair = Arc::new(Repair::new(catalog.clone(), nodes.clone(), admission.clone(), registry));
        let uploads =
            Uploads::new(catalog.clone(), nodes.clone(), repair.clone(), peer.clone(), config.uploads);
        let uploads = Arc::new(uploads);
        let jobs = Jobs::new(catalog.clone(), nodes.clone(), uploads.clone(), peer.clone(), registry);
        let edits = Edits::new(catalog.clone(), nodes.clone(), uploads.clone(), repair.clone(), registry);
        let recordings =
            Arc::new(Recordings { catalog: catalog.clone(), nodes: nodes.clone(), repair: repair.clone() });
        let own_url = config.listen_url.clone();
        let versions =
            Versions { catalog: catalog.clone(), nodes: nodes.clone(), peer: peer.clone(), own_url };
        let shared = Arc::new(Shared {
            versions,
            admission,
            uploads,
            repair,
            jobs: jobs.into(),
            edits: edits.into(),
            channels: Channels::new(recordings.clone()).into(),
            recordings,
            rtmp: OnceLock::new(),
            logins: access::Logins::new(registry),
            sso: access::sso::Sso::default(),
            viewing: viewing::Records::new(catalog.clone()).into(),
            recovered: CancellationToken::new(),
            registry: registry.clone(),
            http_metrics: rest::HttpMetrics::new(registry),
            memory: rest::Memory::default(),
            config,
            identity,
            catalog,
            nodes,
        });
        let (edits, catalog) = (shared.edits.clone(), shared.catalog.clone());
        let library = Arc::new(library::Library {
            catalog,
            nodes: shared.nodes.clone(),
            repair: shared.repair.clone(),
        });
        let renditions = renditions::Renditions {
            catalog: shared.catalog.clone(),
            nodes: shared.nodes.clone(),
            uploads: shared.uploads.clone(),
            jobs: shared.jobs.clone(),
        };
        let events = Arc::new(events::Events::new(shared.catalog.clone(), shared.nodes.clone(), registry));
        let (records, channels) = (shared.viewing.clone(), shared.channels.clone());
        let keep_tidy = move || {
            let all = join5(
                edits::keep_tidy(edits.clone()),
                library.clone().keep_tidy(),
                renditions.clone().keep_made(),
                events.clone().run(),
                records.clone().keep_swept(),
            );
            let all = join(all, channels.clone().keep_reserved());
            async { _ = all.await }
        };
        let tasks = [
            tokio::spawn(shared.nodes.clone().run()),
            tokio::spawn(shared.admission.clone().run()),
            tokio::spawn(uploads::expire_intents(shared.uploads.clone())),
            tokio::spawn(jobs::resumable::expire(shared.jobs.clone())),
            tokio::spawn(jobs::sweep(shared.jobs.clone())),
            tokio::spawn(recordings::watch(shared.recordings.clone())),
            tokio::spawn(repair::run(shared.repair.clone(), keep_tidy)),
            tokio::spawn(shared.viewing.clone().keep_writing_refusals()),
            tokio::spawn(recover(shared.clone())),
        ];
        Self { shared, tasks: tasks.map(AbortOnDropHandle::new).into() }
    }

    /// Keeps the bodies of uploads in `directory` while they arrive, so that an upload goes on at another
    /// disk if its first one fails. Until this is called, such an upload fails. The first call counts.
    pub fn keep_bodies_in(&self, directory: PathBuf) {
        self.shared.uploads.body_directory.get_or_init(|| directory);
    }

    /// Says where encoders reach this process by RTMP. The first call counts.
    #[doc(hidden)]
    pub fn announce_rtmp(&self, address: RtmpAddress) {
        self.shared.rtmp.get_or_init(|| address);
    }

    /// Every route of the process: the coordinator's own, and `others`, which must have no fallback.
    ///
    /// Requests must carry a `ConnectInfo<SocketAddr>`.
    pub fn router(&self, others: Router) -> Router {
        rest::router(self.shared.clone(), others)
    }

    /// Waits until the local node is in service, and none of its working disks holds anything of an
    /// earlier run's unfinished uploads.
    pub async fn recovered(&self) {
        self.shared.recovered.cancelled().await;
    }

    /// Whether it can take an upload and admit a viewer, and if not, why not.
    pub async fn readiness(&self) -> Result<(), Problem> {
        rest::readiness(&self.shared).await
    }

    /// Whether this process is the whole cluster, as far as its own catalog says.
    pub async fn is_single_server(&self) -> Result<bool, Problem> {
        self.shared.versions.is_single_server().await
    }

    /// For the node in this process, which calls it without the network.
    pub fn recording_check(&self) -> RecordingCheck {
        RecordingCheck(Arc::downgrade(&self.shared.recordings), Arc::downgrade(&self.shared.channels))
    }

    /// Stops the background work and closes the catalog. The next start takes up whatever is left.
    pub async fn stop(&self) {
        self.tasks.iter().for_each(AbortOnDropHandle::abort);
        self.shared.catalog.close().await;
    }
}

/// Tells whether a recording that has ended has the cluster's minimum of replicas.
#[derive(Clone)]
pub struct RecordingCheck(Weak<Recordings>, Weak<Channels>);

impl RecordingCheck {
    /// See [`ropewalk_api::internal::CatalogApi::confirm_recording`].
    pub async fn confirm(&self, rope: RopeId) -> Result<(), Problem> {
        self.0.upgrade().ok_or_else(stopped)?.confirm(rope).await
    }

    /// See [`ropewalk_api::internal::CatalogApi::ask_about_push`].
    #[doc(hidden)]
    pub async fn ask_about_push(&self, call: PushCall) -> Result<Option<PushTarget>, Problem> {
        self.1.upgrade().ok_or_else(stopped)?.answer(call).await
    }
}

fn stopped() -> Problem {
    ProblemKind::Unavailable.because("the coordinator has stopped")
}

async fn recover(shared: Arc<Shared>) {
    shared.uploads.intents_checked.cancelled().await;
    if let Err(problem) = shared.versions.upgrade_single_server().await {
        tracing::warn!(%problem, "could not raise the cluster version; run `ropewalk cluster upgrade`");
    }
    let mut pause = Duration::from_millis(10);
    while !has_recovered(&shared).await.unwrap_or(false) {
        shared.repair.wake();
        tokio::time::sleep(pause).await;
        pause = (pause * 3 / 2).min(Duration::from_secs(1));
    }
    shared.recovered.cancel();
}

async fn has_recovered(shared: &Shared) -> Result<bool, Problem> {
    let cluster = shared.nodes.survey().await?;
    let Some(node) = shared.nodes.local_id() else { return Ok(true) };
    let Some(report) = cluster.node_report(node) else {
        return Ok(cluster.roster.nodes.contains_key(&node) && !cluster.is_unheard(node));
    };
    for disk in report.disks.iter().filter(|disk| disk.fault.is_none()).map(|disk| disk.id) {
        let abandoned = shared.catalog.read_local(move |view| view.abandoned_uploads(disk)).await?;
        let can_be_cleared = cluster.is_readable(disk) && cluster.write_fault(disk).is_none();
        if !cluster.map.disks.contains_key(&disk) || (can_be_cleared && !abandoned.is_empty()) {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Adds a metric whose name is fixed in the source, so that a failure is a bug.
fn register<M>(registry: &Registry, metric: prometheus::Result<M>) -> M
where
    M: prometheus::core::Collector + Clone + 'static,
{
    let metric = metric.expect("the metric's name is valid");
    registry.register(Box::new(metric.clone())).expect("the metric is registered once");
    metric
}
