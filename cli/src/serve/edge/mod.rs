//! The port: it accepts connections within bounds, and serves HTTP/1.1 and HTTP/2 on them, with or without TLS.

mod activity;
mod connection;
mod connection_limits;
mod metrics;
mod proxies;
mod request;
mod tls;
mod unsent;
mod watched;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use prometheus::Registry;
use ropewalk_api::JsonLimits;
use ropewalk_api::peer::Peer;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket, lookup_host};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::flags::EdgeFlags;
use connection::Connection;
use connection_limits::ConnectionLimits;
use metrics::Metrics;
use proxies::Proxies;
pub use tls::Certificates;

const BACKLOG: u32 = 4096;
/// The least of the limit on open files that is kept for strands, the catalog and members.
const FILES_KEPT: u64 = 4096;

/// A bound port. Clients wait in its backlog until it is served.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    flags: EdgeFlags,
    pub certificates: Arc<Certificates>,
}

/// A served port: what its connections share.
pub struct Port {
    router: Router,
    peer: Peer,
    flags: EdgeFlags,
    tls: Option<TlsAcceptor>,
    proxies: Proxies,
    connections: Arc<ConnectionLimits>,
    metrics: Metrics,
    stop: CancellationToken,
    open: TaskTracker,
    calls: TaskTracker,
}

impl Listener {
    pub async fn bind(listen: &str, flags: EdgeFlags, certificates: Arc<Certificates>) -> Result<Self> {
        let bind = async {
            let address = lookup_host(listen).await?.next().ok_or(io::ErrorKind::AddrNotAvailable)?;
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            socket.listen(BACKLOG)
        };
        let socket =
            bind.await.with_context(|| format!("cannot listen on {listen}; give another --listen"))?;
        Ok(Self { address: socket.local_addr()?, socket, flags, certificates })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until `stop`. Then the port closes, and each connection does after its current responses.
    pub fn serve(
        self,
        router: Router,
        peer: Peer,
        registry: &Registry,
        stop: CancellationToken,
    ) -> Result<Arc<Port>> {
        let Self { socket, flags, certificates, .. } = self;
        let (metrics, total) = (Metrics::new(registry)?, connections_max(flags.max_connections.get().into()));
        metrics.limit.set(total as i64);
        let port = Arc::new(Port {
            router,
            peer,
            tls: certificates.acceptor()?,
            proxies: Proxies::new(flags.trusted_proxy.clone()),
            connections: ConnectionLimits::new(
                total as usize,
                flags.max_connections_per_address.get() as usize,
                metrics.clone(),
            ),
            flags,
            metrics,
            stop: stop.clone(),
            open: TaskTracker::new(),
            calls: TaskTracker::new(),
        });
        port.open.spawn(stop.run_until_cancelled_owned(port.clone().accept(socket)));
        Ok(port)
    }
}

impl Port {
    /// Waits until every request has its response's headers. A stream's body may go on.
    pub async fn calls_answered(&self) {
        self.calls.close();
        self.calls.wait().await;
    }

    pub async fn closed(&self) {
        self.open.close();
        self.open.wait().await;
    }

    fn json_limits(&self) -> JsonLimits {
        JsonLimits { bytes_max: self.flags.max_json_size as usize, patience: self.flags.request_timeout }
    }

    async fn accept(self: Arc<Self>, socket: TcpListener) {
        loop {
            match socket.accept().await {
                Ok((stream, from)) => {
                    let at = stream.local_addr().unwrap_or(from);
                    self.open.spawn(Connection::arrive(self.clone(), from, at).serve(stream));
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    // Out of descriptors or memory, which trying again at once would not mend.
                    tracing::warn!(%error, "could not accept a connection");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
            }
        }
    }
}

/// Lets the process open as many files as the system allows it.
pub fn raise_open_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!(%error, "could not raise the limit on open files");
    }
}

/// `wanted`, or as many as the limit on open files leaves room for.
fn connections_max(wanted: u64) -> u64 {
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let room = files - (files / 4).max(FILES_KEPT).min(files / 2);
    if room < wanted {
        tracing::info!(
            "the limit of {files} open files leaves room for {room} connections; raise it for more"
        );
    }
    wanted.min(room)
}
