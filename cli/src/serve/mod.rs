//! `ropewalk serve`, `coordinator` and `node`: one process of a cluster.

mod backups;
mod cluster;
mod data;
mod edge;
mod flags;
mod forward;
mod gate;
mod memory;
mod process;
mod push;
pub mod restore;
mod settings;
pub mod values;
mod viewers;

use std::io::{self, IsTerminal};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;
use tracing_subscriber::EnvFilter;

use data::DataDirectory;
use edge::{Certificates, Listener};
use flags::LogFormat;
pub use flags::{CoordinatorFlags, Flags, NodeFlags};
use process::Process;
use settings::Settings;
pub use settings::parse_arguments;

/// How long each step of a stop gets, once the calls are answered.
const STEP_GRACE: Duration = Duration::from_secs(2);

/// What a process runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Parts {
    Both,
    Coordinator,
    Node,
}

/// Runs a coordinator if it is given flags for one, and likewise a node.
pub fn run(flags: Flags, coordinator: Option<CoordinatorFlags>, node: Option<NodeFlags>) -> Result<()> {
    let parts = match (&coordinator, &node) {
        (Some(_), Some(_)) => Parts::Both,
        (Some(_), None) => Parts::Coordinator,
        (None, _) => Parts::Node,
    };
    let settings = Settings::new(flags, coordinator, node)?;
    start_logging(settings.flags.log_format)?;
    let certificates = Certificates::load(&settings.flags.edge)?;
    if settings.flags.check {
        return Ok(());
    }
    edge::raise_open_file_limit();
    // Held until the runtime is gone, and everything that writes there with it.
    let data = Arc::new(DataDirectory::lock(&settings.data)?);
    let runtime = tokio::runtime::Runtime::new().context("cannot start the server's threads")?;
    let result = runtime.block_on(serve(parts, settings, certificates, data.clone()));
    // A thread that a dead disk holds must not hold the process.
    runtime.shutdown_timeout(STEP_GRACE);
    result
}

async fn serve(
    parts: Parts,
    settings: Settings,
    certificates: Arc<Certificates>,
    data: Arc<DataDirectory>,
) -> Result<()> {
    let [stop, hurry] = stop_on_signals()?;
    let listener = Listener::bind(&settings.flags.listen, settings.flags.edge.clone(), certificates).await?;
    let mut process = Process::new(parts, settings, data);
    let started = stop.run_until_cancelled(process.start(listener)).await.unwrap_or(Ok(()));
    if started.is_ok() {
        stop.cancelled().await;
        tracing::info!("stopping");
    }
    process.stop(&hurry).await;
    started
}

/// One for the first signal, and one for the second.
fn stop_on_signals() -> Result<[CancellationToken; 2]> {
    let tokens: [CancellationToken; 2] = Default::default();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signals, [first, second]) =
            (signal(kind).context("cannot listen for signals")?, tokens.clone());
        tokio::spawn(async move {
            while signals.recv().await.is_some() {
                if first.is_cancelled() { &second } else { &first }.cancel();
            }
        });
    }
    Ok(tokens)
}

fn start_logging(format: LogFormat) -> Result<()> {
    let filter = std::env::var("ROPEWALK_LOG").ok().map(|filter| filter.trim().to_owned());
    let filter = filter.filter(|filter| !filter.is_empty());
    let filter = EnvFilter::try_new(filter.as_deref().unwrap_or("info"))
        .context("ROPEWALK_LOG is not a filter such as `debug` or `info,raft=debug`")?;
    // Below this level, it would show frames that hold tokens and tickets.
    let filter = filter.add_directive("h2=warn".parse()?);
    let logger = tracing_subscriber::fmt().with_env_filter(filter).with_writer(io::stderr);
    // Otherwise a closed stderr would be reported on stderr, with a panic.
    let logger = logger.log_internal_errors(false);
    match format {
        LogFormat::Text => logger.with_ansi(io::stderr().is_terminal()).init(),
        LogFormat::Json => logger.json().flatten_event(true).init(),
    }
    Ok(())
}
