//! One connection: its handshake, its protocol and its timeouts.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::graceful::GracefulConnection;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_util::sync::CancellationToken;

use super::Port;
use super::activity::{Activity, Wait};
use super::connection_limits::{self, Slot};
use super::request::{self, Transport};
use super::unsent::{self, Allowance};
use super::watched::Socket;

/// Back-pressure drives a session's clock, so little may wait unsent in the kernel.
const UNSENT_BYTES_MAX: u32 = 512 << 10;
/// With TLS or HTTP/2 there is a further buffer, and a seek waits behind whatever is unsent.
const UNSENT_FRAMED_BYTES_MAX: u32 = 128 << 10;
/// The most that one HTTP/1.1 connection buffers in each direction.
const BUFFER_BYTES_MAX: usize = 256 << 10;
const STREAM_BUFFER_BYTES_MAX: usize = 128 << 10;
/// Carries an upload at 80 MB/s over a round trip of 50 ms.
const STREAM_WINDOW_BYTES: u32 = 4 << 20;
/// An upload that a busy disk holds back leaves room for the calls beside it.
const CONNECTION_WINDOW_BYTES: u32 = 4 * STREAM_WINDOW_BYTES;
const FRAME_BYTES_MAX: u32 = 128 << 10;
const STREAMS_MAX: u32 = 256;
/// Longer than members keep an idle connection, so that no call meets one that is closing.
const MEMBER_PATIENCE: Duration = Duration::from_secs(30);
/// The first byte of a TLS handshake.
const TLS_HANDSHAKE: u8 = 0x16;

pub struct Connection {
    pub port: Arc<Port>,
    pub from: SocketAddr,
    pub at: SocketAddr,
    pub activity: Arc<Activity>,
    pub slot: Slot,
    member: AtomicBool,
    /// Cancelled to have it close after the requests under way.
    pub closing: CancellationToken,
}

impl Connection {
    pub fn arrive(port: Arc<Port>, from: SocketAddr, at: SocketAddr) -> Arc<Self> {
        let (now, address) = (Instant::now(), from.ip().to_canonical());
        let is_local = [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()].contains(&address);
        let source = (!is_local && !port.proxies.trusts(address)).then(|| connection_limits::source(address));
        let activity = Activity::new(now, port.json_limits());
        let slot = port.connections.arrive(now, source, activity.clone());
        let (at, closing) = (SocketAddr::new(at.ip().to_canonical(), at.port()), port.stop.child_token());
        Arc::new(Self { port, from, at, activity, slot, member: AtomicBool::new(false), closing })
    }

    pub fn is_member(&self) -> bool {
        self.member.load(Ordering::Relaxed)
    }

    pub fn note_member(&self) {
        // A proxy may use the same connection for anyone next.
        let is_shared = self.port.proxies.trusts(self.from.ip().to_canonical()) && self.slot.full.is_none();
        if !is_shared && !self.member.swap(true, Ordering::Relaxed) {
            self.slot.leave();
        }
    }

    pub async fn serve(self: Arc<Self>, stream: TcpStream) {
        self.port.metrics.open.inc();
        tokio::select! {
            result = self.speak(stream) => {
                if let Err(error) = result {
                    tracing::debug!(from = %self.from, %error, "a connection ended early");
                }
            }
            () = self.time_out() => {}
            () = self.slot.shed.cancelled() => {}
        }
        // Its requests may take a moment longer to let go.
        self.slot.leave();
        self.port.metrics.open.dec();
    }

    /// Ends when the client has kept the server waiting for too long.
    async fn time_out(&self) {
        let (request_timeout, send_timeout) = (self.port.flags.request_timeout, self.port.flags.send_timeout);
        loop {
            let (now, mut pause) = (Instant::now(), request_timeout.min(send_timeout));
            let limit = match self.activity.wait(now) {
                Some(wait @ Wait::Request(_)) if self.is_member() => Some((wait, MEMBER_PATIENCE, "idle")),
                Some(wait @ Wait::Request(_)) => Some((wait, request_timeout, "idle")),
                // A member passes media on to a client, whom it times itself.
                Some(wait @ Wait::Reading(_)) if !self.is_member() => Some((wait, send_timeout, "unread")),
                // Whoever reads a body times it, and can say why.
                _ => None,
            };
            if let Some((wait, limit, reason)) = limit {
                if wait.lasted(now) < limit {
                    pause = pause.min(limit - wait.lasted(now));
                } else if reason == "idle" && self.activity.has_been_used() && !self.closing.is_cancelled() {
                    // Gently at first, since an HTTP/2 client may have a request on its way.
                    self.closing.cancel();
                } else {
                    return self.port.metrics.dropped(reason).inc();
                }
            }
            tokio::time::sleep(pause).await;
        }
    }

    async fn speak(self: &Arc<Self>, stream: TcpStream) -> io::Result<()> {
        // No buffer is made for a connection that says nothing.
        let mut start = [0; 4];
        let Some(1..) = self.closing.run_until_cancelled(stream.peek(&mut start)).await.transpose()? else {
            return Ok(());
        };
        let (tls, is_http2) = (self.port.tls.as_ref(), &start == b"PRI ");
        if let Err(error) = tune(&stream) {
            tracing::debug!(%error, "could not set a connection's options");
        }
        let unsent_bytes_max =
            if tls.is_some() || is_http2 { UNSENT_FRAMED_BYTES_MAX } else { UNSENT_BYTES_MAX };
        let socket = Socket::new(stream, self.activity.clone(), Allowance::up_to(unsent_bytes_max));
        match tls {
            None => self.speak_http(socket, is_http2, Transport::Plain).await,
            Some(tls) if start[0] == TLS_HANDSHAKE => {
                let Some(secured) = self.closing.run_until_cancelled(Box::pin(tls.accept(socket))).await
                else {
                    return Ok(());
                };
                let secured = secured.inspect_err(|_| self.port.metrics.dropped("handshake").inc())?;
                let is_http2 = secured.get_ref().1.alpn_protocol() == Some(b"h2");
                self.speak_http(secured, is_http2, Transport::Tls).await
            }
            Some(_) => self.speak_http(socket, is_http2, Transport::PlainByMistake).await,
        }
    }

    fn speak_http<Io>(
        self: &Arc<Self>,
        io: Io,
        is_http2: bool,
        transport: Transport,
    ) -> BoxFuture<'static, io::Result<()>>
    where
        Io: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let connection = self.clone();
        let service = service_fn(move |request| {
            let answer = request::answer(connection.clone(), transport, request);
            connection.port.calls.track_future(answer.map(Ok::<_, Infallible>)).boxed()
        });
        let (io, header_bytes_max) = (TokioIo::new(io), self.port.flags.max_header_size);
        if is_http2 {
            let serving = http2::Builder::new(TokioExecutor::new())
                .max_header_list_size(header_bytes_max as u32)
                .max_concurrent_streams(STREAMS_MAX)
                .max_frame_size(FRAME_BYTES_MAX)
                .max_send_buf_size(STREAM_BUFFER_BYTES_MAX)
                .initial_stream_window_size(STREAM_WINDOW_BYTES)
                .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
                .serve_connection(io, service);
            until_closed(serving, self.closing.clone())
        } else {
            let serving = http1::Builder::new()
                .header_read_timeout(None)
                .max_header_size(header_bytes_max as usize)
                .max_buf_size(BUFFER_BYTES_MAX)
                .writev(true)
                .serve_connection(io, service);
            until_closed(serving, self.closing.clone())
        }
    }
}

fn until_closed<C>(serving: C, closing: CancellationToken) -> BoxFuture<'static, io::Result<()>>
where
    C: GracefulConnection<Error = hyper::Error> + Send + 'static,
{
    Box::pin(async move {
        let mut serving = pin!(serving);
        if let Some(result) = closing.run_until_cancelled(serving.as_mut()).await {
            return result.map_err(io::Error::other);
        }
        serving.as_mut().graceful_shutdown();
        serving.await.map_err(io::Error::other)
    })
}

fn tune(stream: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(unsent::BYTES_MIN)?;
    // Finds peers that have vanished. One that has only paused still answers.
    socket.set_tcp_keepalive(
        &TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10)),
    )
}
