//! The port for RTMP, and for RTMPS if the process has a certificate.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::stream;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::live::rtmp::{Connection, Step};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::Pushes;
use crate::serve::Flags;
use crate::serve::edge::Certificates;

/// Connections that have not shown a key. A further one takes the place of the oldest.
const STRANGERS_MAX: usize = 256;
const READ_BYTES: usize = 32 << 10;
const WRITE_PATIENCE: Duration = Duration::from_secs(5);
/// Closing with bytes unread resets the connection, which could destroy the reason on its way.
const LINGER: Duration = Duration::from_millis(200);
/// The first byte of a TLS handshake.
const TLS_HANDSHAKE: u8 = 0x16;

pub struct RtmpPort {
    socket: TcpListener,
    pub address: SocketAddr,
    tls: Option<TlsAcceptor>,
    /// How long a connection may take to show its key.
    patience: Duration,
}

trait Socket: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Socket for T {}

struct Encoder {
    socket: Box<dyn Socket>,
    protocol: Connection,
    buffer: Vec<u8>,
}

impl RtmpPort {
    pub async fn bind(flags: &Flags, certificates: &Arc<Certificates>) -> Result<Option<Self>> {
        let Some(listen) = &flags.rtmp_listen else { return Ok(None) };
        let socket = TcpListener::bind(listen).await;
        let socket =
            socket.with_context(|| format!("cannot listen on {listen}; give another --rtmp-listen"))?;
        let (address, tls) = (socket.local_addr()?, certificates.acceptor()?);
        Ok(Some(Self { socket, address, tls, patience: flags.edge.request_timeout }))
    }

    /// Pushes that are running outlast it.
    pub fn serve(self, pushes: Arc<Pushes>) -> impl Future<Output = ()> {
        tracing::info!(rtmp = %self.address, "taking RTMP");
        // Each is cancelled when its connection has to make way, or no longer counts.
        let mut strangers = VecDeque::<CancellationToken>::new();
        async move {
            loop {
                let Ok((stream, from)) = self.socket.accept().await else {
                    // Out of descriptors or memory, which trying again at once would not mend.
                    tokio::time::sleep(Duration::from_millis(250)).await;
                    continue;
                };
                strangers.retain(|stranger| !stranger.is_cancelled());
                if strangers.len() >= STRANGERS_MAX {
                    strangers.pop_front().iter().for_each(CancellationToken::cancel);
                }
                let (place, from) = (CancellationToken::new(), from.ip().to_canonical());
                strangers.push_back(place.clone());
                tokio::spawn(attend(pushes.clone(), (stream, from), self.tls.clone(), self.patience, place));
            }
        }
    }
}

async fn attend(
    pushes: Arc<Pushes>,
    (stream, from): (TcpStream, IpAddr),
    tls: Option<TlsAcceptor>,
    patience: Duration,
    place: CancellationToken,
) {
    let (_leave, mut encoder, mut key) = (place.clone().drop_guard(), None, None);
    let greeting = async {
        let encoder = encoder.insert(Encoder::accept(stream, tls).await.map_err(broken)?);
        let Step::Publish(given) = encoder.next().await.map_err(broken)? else {
            return Err(ProblemKind::BadRequest.because("the encoder did not ask to publish"));
        };
        pushes.admit(key.insert(given)).await
    };
    let admitted = match place.run_until_cancelled(timeout(patience, greeting)).await {
        Some(Ok(admitted)) => admitted,
        Some(Err(_)) => Err(ProblemKind::Timeout.because(format!("no stream key came within {patience:?}"))),
        None => {
            return tracing::info!(%from, "dropped an RTMP connection that had shown no key, to make room");
        }
    };
    let outcome = match (admitted, &mut encoder, &key) {
        (Ok(_place), Some(encoder), Some(key)) => {
            place.cancel();
            encoder.protocol.accept();
            let media = stream::unfold(encoder, async |it| Some((it.next_media().await.transpose()?, it)));
            pushes.relay(key, from, media).await
        }
        (refused, _, Some(key)) => refused.map(drop).inspect_err(|it| pushes.note_refusal(key, from, it)),
        // A balancer's probe ends here too, without a byte.
        (refused, encoder, None) => refused.map(drop).inspect_err(|problem| {
            if encoder.is_some() || problem.is(ProblemKind::Timeout) {
                tracing::info!(%from, reason = problem.detail, "ended an RTMP connection");
            }
        }),
    };
    if let Some(encoder) = encoder {
        encoder.close(outcome.err()).await;
    }
}

fn broken(error: io::Error) -> Problem {
    ProblemKind::BadRequest.because(error)
}

impl Encoder {
    async fn accept(stream: TcpStream, tls: Option<TlsAcceptor>) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
        let mut first = [0];
        if stream.peek(&mut first).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let socket: Box<dyn Socket> = match tls.filter(|_| first == [TLS_HANDSHAKE]) {
            Some(tls) => {
                let secured = tls.accept(stream).await;
                Box::new(secured.inspect_err(|error| tracing::info!(%error, "an RTMPS handshake failed"))?)
            }
            None => Box::new(stream),
        };
        Ok(Self { socket, protocol: Connection::default(), buffer: vec![0; READ_BYTES] })
    }

    async fn next(&mut self) -> io::Result<Step> {
        loop {
            if let Some(step) =
                self.protocol.step().map_err(|it| io::Error::new(io::ErrorKind::InvalidData, it))?
            {
                return Ok(step);
            }
            self.flush().await?;
            match self.socket.read(&mut self.buffer).await {
                Ok(0) => return Err(io::Error::other("the encoder hung up")),
                Ok(count) => self.protocol.push(&self.buffer[..count]),
                Err(error) => return Err(io::Error::other(error)),
            }
        }
    }

    async fn next_media(&mut self) -> io::Result<Option<Bytes>> {
        Ok(if let Step::Media(bytes) = self.next().await? { Some(bytes.into()) } else { None })
    }

    /// It fails only if the encoder does not read. One that has gone may have sent more, which is still to be read.
    async fn flush(&mut self) -> io::Result<()> {
        let output = self.protocol.take_output();
        if !output.is_empty() {
            let writing = async { self.socket.write_all(&output).await.and(self.socket.flush().await) };
            let _ = timeout(WRITE_PATIENCE, writing).await?;
        }
        Ok(())
    }

    async fn close(mut self, problem: Option<Problem>) {
        if let Some(problem) = problem {
            self.protocol.refuse(&problem.detail);
            if self.flush().await.is_ok() {
                tokio::time::sleep(LINGER).await;
            }
        }
    }
}
