//! Accepts connections and serves HTTP/1.1 on them, within bounds.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::ConnectInfo;
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream, lookup_host};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower::ServiceExt;

const CONNECTIONS_MAX: u64 = 10_000;
const BACKLOG: u32 = 4096;
/// Also how long a connection may idle between requests.
const HEADER_PATIENCE: Duration = Duration::from_secs(30);
/// Back-pressure drives a session's clock, so little may wait unsent in the kernel.
const UNSENT_BYTES_MAX: u32 = 512 << 10;
/// The most that one connection buffers in each direction.
const BUFFER_BYTES_MAX: usize = 256 << 10;

/// A bound port. Clients wait in its backlog until it is served.
pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    connections_max: usize,
}

/// The connections of a served port.
#[derive(Clone)]
pub struct Connections {
    router: Router,
    stop: CancellationToken,
    open: TaskTracker,
    calls: TaskTracker,
}

impl Listener {
    pub async fn bind(listen: &str, open_files_max: u64) -> Result<Self> {
        let bind = async {
            let address = lookup_host(listen).await?.next().ok_or(io::ErrorKind::AddrNotAvailable)?;
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            socket.listen(BACKLOG)
        };
        let socket =
            bind.await.with_context(|| format!("cannot listen on {listen} (--listen takes HOST:PORT)"))?;
        // The other half is for strands and the catalog, which clients must not crowd out.
        let connections_max = CONNECTIONS_MAX.min(open_files_max / 2) as usize;
        Ok(Self { address: socket.local_addr()?, socket, connections_max })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Serves until `stop`. Then the port closes, and each connection does after its current response.
    pub fn serve(self, router: Router, stop: CancellationToken) -> Connections {
        let connections = Connections { router, stop, open: TaskTracker::new(), calls: TaskTracker::new() };
        let accepting = connections.stop.clone().run_until_cancelled_owned(self.accept(connections.clone()));
        connections.open.spawn(accepting);
        connections
    }

    async fn accept(self, connections: Connections) {
        let room = Arc::new(Semaphore::new(self.connections_max));
        while let Ok(permit) = room.clone().acquire_owned().await {
            match self.socket.accept().await {
                Ok((stream, peer)) => {
                    let serving = connections.clone().serve(stream, peer);
                    connections.open.spawn(async move { (serving.await, permit) });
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

impl Connections {
    /// Waits until every request has its response's headers. A stream's body may go on.
    pub async fn calls_answered(&self) {
        self.calls.close();
        self.calls.wait().await;
    }

    pub async fn closed(&self) {
        self.open.close();
        self.open.wait().await;
    }

    async fn serve(self, stream: TcpStream, peer: SocketAddr) {
        if let Err(error) = tune(&stream) {
            tracing::debug!(%error, "could not set a connection's options");
        }
        let service = service_fn(|mut request: Request<Incoming>| {
            request.extensions_mut().insert(ConnectInfo(peer));
            self.calls.track_future(self.router.clone().oneshot(request))
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_PATIENCE)
            .max_buf_size(BUFFER_BYTES_MAX)
            .serve_connection(TokioIo::new(stream), service);
        let mut connection = pin!(connection);
        let result = match self.stop.run_until_cancelled(connection.as_mut()).await {
            Some(result) => result,
            None => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        };
        if let Err(error) = result {
            tracing::debug!(%error, "a connection ended early");
        }
    }
}

fn tune(stream: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(UNSENT_BYTES_MAX)?;
    // Finds peers that have vanished. One that has only paused still answers.
    socket.set_tcp_keepalive(
        &TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10)),
    )
}
