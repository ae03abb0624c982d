//! `ropewalk serve`: starts the parts in order, and stops them in the reverse.

mod data;
mod listener;
mod settings;

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use prometheus::Registry;
use prometheus::process_collector::ProcessCollector;
use ropewalk_coordinator::Coordinator;
use ropewalk_coordinator::catalog::Catalog;
use ropewalk_node::Node;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use data::DataDirectory;
use listener::Listener;
pub use settings::Flags;
use settings::{LogFormat, Settings};

/// How long uploads and calls get to finish at a stop. With the rest, it fits in the 30 s that
/// supervisors commonly allow.
const CALLS_GRACE: Duration = Duration::from_secs(15);
/// How long each later step of a stop gets.
const STEP_GRACE: Duration = Duration::from_secs(2);

pub fn run(flags: Flags) -> Result<()> {
    let settings = Settings::resolve(flags)?;
    start_logging(settings.log_format)?;
    // Held until the runtime is gone, and everything that writes there with it.
    let data = DataDirectory::lock(&settings.data)?;
    let runtime = tokio::runtime::Runtime::new().context("cannot start the server's threads")?;
    let result = runtime.block_on(serve(settings, &data));
    // A thread that a dead disk holds must not hold the process.
    runtime.shutdown_timeout(STEP_GRACE);
    result
}

async fn serve(settings: Settings, data: &DataDirectory) -> Result<()> {
    let stop = stop_on_signal()?;
    let listener = Listener::bind(&settings.listen, raise_open_file_limit()).await?;
    let registry = Registry::new();
    registry.register(Box::new(ProcessCollector::for_self()))?;

    let directory = data.catalog();
    let catalog = Catalog::open(&directory, &registry).await;
    let catalog = catalog.with_context(|| format!("cannot open {}", directory.display()))?;
    let result = serve_catalog(settings, data, listener, &catalog, &registry, &stop).await;
    let _ = timeout(STEP_GRACE, catalog.close()).await;
    result
}

async fn serve_catalog(
    settings: Settings,
    data: &DataDirectory,
    listener: Listener,
    catalog: &Catalog,
    registry: &Registry,
    stop: &CancellationToken,
) -> Result<()> {
    let address = listener.address();
    let (identity, token_whereabouts) = data.identity(catalog).await?;
    let config = ropewalk_node::Config {
        data: data.node(),
        disks: settings.disks,
        default_disk: data.default_disk(),
        cluster: identity.cluster,
        cluster_key: data.cluster_key()?,
        memory_bytes: settings.memory_bytes,
        network: settings.network_rate.for_node(address.ip()),
        policy: settings.policy,
        read_order: settings.read_order,
    };
    let Some(node) = stop.run_until_cancelled(Node::start(config, Arc::new(catalog.clone()), registry)).await
    else {
        return Ok(());
    };
    let node = node?;

    let listen_url = format!("http://{address}");
    let config =
        ropewalk_coordinator::Config { listen_url: listen_url.clone(), public_url: settings.public_url };
    let coordinator = Coordinator::start(config, identity, catalog.clone(), Arc::new(node.clone()), registry);
    let connections =
        listener.serve(coordinator.router(node.router().merge(ropewalk_web::router())), stop.clone());

    if stop.run_until_cancelled(coordinator.recovered()).await.is_some() {
        match coordinator.readiness().await {
            Ok(()) => tracing::info!(%address, release = env!("CARGO_PKG_VERSION"), "ready"),
            Err(problem) => tracing::warn!(%address, %problem, "running, but not ready"),
        }
        if let Err(error) =
            crate::print(&format!("Ropewalk is listening on {listen_url}\n{token_whereabouts}"))
        {
            tracing::warn!(%error, "could not announce the address");
        }
        stop.cancelled().await;
    }

    tracing::info!("stopping");
    if timeout(CALLS_GRACE, connections.calls_answered()).await.is_err() {
        tracing::warn!("cutting off unfinished calls; the next start removes what their uploads left");
    }
    node.end_streams();
    let _ = timeout(STEP_GRACE, connections.closed()).await;
    let _ = timeout(STEP_GRACE, coordinator.stop()).await;
    Ok(())
}

fn stop_on_signal() -> Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signals, stop) = (signal(kind).context("cannot listen for signals")?, stop.clone());
        tokio::spawn(async move {
            signals.recv().await;
            stop.cancel();
        });
    }
    Ok(stop)
}

/// How many files the process may have open afterwards.
fn raise_open_file_limit() -> u64 {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!(%error, "could not raise the limit on open files");
    }
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

fn start_logging(format: LogFormat) -> Result<()> {
    let filter = std::env::var("ROPEWALK_LOG").ok().filter(|filter| !filter.is_empty());
    let filter = EnvFilter::try_new(filter.as_deref().unwrap_or("info"))
        .context("ROPEWALK_LOG is not a filter such as `debug` or `info,raft=debug`")?;
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    // Otherwise a closed stderr would be reported on stderr, with a panic.
    let logger = logger.log_internal_errors(false);
    match format {
        LogFormat::Text => logger.with_ansi(io::stderr().is_terminal()).init(),
        LogFormat::Json => logger.json().flatten_event(true).init(),
    }
    Ok(())
}
