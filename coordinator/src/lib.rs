//! The coordinator: the catalog as a Raft state machine on RocksDB, and the REST API over it.
//!
//! It knows nodes only through the traits in `ropewalk_api::internal`, and nothing of container
//! formats, disk schedules or sockets. Media bytes pass through it and never enter the Raft log.

pub mod catalog;
mod collector;
pub mod consensus;
mod disk_choice;
mod rest;
mod terms;
mod uploads;

use std::sync::Arc;

use axum::Router;
use prometheus::Registry;
use ropewalk_api::Problem;
use ropewalk_api::internal::NodeApi;

use catalog::{Catalog, Identity};
use collector::Collector;
pub use rest::openapi;
use uploads::Uploads;

/// Where clients find this process.
#[derive(Debug, Clone)]
pub struct Config {
    /// The address that it listens on, such as `http://127.0.0.1:8080`.
    pub listen_url: String,
    /// The address to give out, if not the one that each client used.
    pub public_url: Option<String>,
}

/// The services that run over a catalog.
pub struct Coordinator(Arc<Shared>);

/// What every handler sees.
struct Shared {
    config: Config,
    identity: Identity,
    catalog: Catalog,
    node: Arc<dyn NodeApi>,
    uploads: Arc<Uploads>,
    collector: Collector,
    registry: Registry,
    http_metrics: rest::HttpMetrics,
}

impl Coordinator {
    /// Starts to clear up after earlier runs. `/metrics` shows all that is in `registry`.
    ///
    /// # Panics
    ///
    /// If another coordinator uses `registry`.
    pub fn start(
        config: Config,
        identity: Identity,
        catalog: Catalog,
        node: Arc<dyn NodeApi>,
        registry: &Registry,
    ) -> Self {
        let uploads = Arc::new(Uploads::new(catalog.clone(), node.clone()));
        let collector = Collector::start(catalog.clone(), node.clone(), uploads.clone());
        let (http_metrics, registry) = (rest::HttpMetrics::new(registry), registry.clone());
        Self(Arc::new(Shared { config, identity, catalog, node, uploads, collector, registry, http_metrics }))
    }

    /// Every route of the process: the coordinator's own, and `others`, which must have no fallback.
    ///
    /// Requests must carry a `ConnectInfo<SocketAddr>`.
    pub fn router(&self, others: Router) -> Router {
        rest::router(self.0.clone(), others)
    }

    /// Waits until no working disk holds anything of an earlier run's unfinished uploads.
    pub async fn recovered(&self) {
        self.0.collector.recovered().await;
    }

    /// Whether it can take an upload and admit a viewer, and if not, why not.
    pub async fn readiness(&self) -> Result<(), Problem> {
        rest::readiness(&self.0).await
    }

    /// Stops collecting and closes the catalog. The next start takes up whatever is left.
    pub async fn stop(&self) {
        self.0.collector.stop();
        self.0.catalog.close().await;
    }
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
