//! Just enough HTTP/1.1 to move bodies without copying them, which no client library does: the
//! load shares its cores with the server that it measures.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::net::RecvFlags;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{TcpSocket, TcpStream, lookup_host};
use tokio::time::timeout;
use url::{Position, Url};

pub const RECEIVE_BUFFER_BYTES: u32 = 256 << 10;
const HEAD_BYTES_MAX: usize = 64 << 10;
const REDIRECTS_MAX: usize = 5;
/// The most that one connection moves before the others get a turn.
const TURN_BYTES: usize = 4 << 20;

thread_local! {
    /// `MSG_TRUNC` writes nothing, but `recv` still wants a buffer.
    static UNTOUCHED: RefCell<Vec<u8>> = RefCell::new(vec![0; TURN_BYTES]);
}

/// A response, with its connection somewhere in the body.
pub struct Response {
    pub status: u16,
    /// Where the redirects led.
    pub url: Url,
    /// The file offset of the next byte.
    pub position: u64,
    /// The file offset at which the body ends.
    pub end: u64,
    /// When a server that refuses says to ask again.
    pub retry_after: Option<Duration>,
    location: Option<String>,
    socket: TcpStream,
    /// Body that arrived together with the head.
    early: Vec<u8>,
}

/// Asks for everything from `offset` on, following redirects.
pub async fn get(url: &Url, offset: u64) -> Result<Response> {
    get_through(RECEIVE_BUFFER_BYTES, url, offset).await
}

/// The same with a receive buffer of `buffer_bytes`.
pub async fn get_through(buffer_bytes: u32, url: &Url, offset: u64) -> Result<Response> {
    let mut url = url.clone();
    for _ in 0..=REDIRECTS_MAX {
        let socket = send_head("GET", &url, &format!("Range: bytes={offset}-\r\n"), buffer_bytes).await?;
        let mut response = Response::receive(socket, &url).await?;
        match response.status {
            301..=303 | 307 | 308 => url = url.join(&response.location.context("a redirect to nowhere")?)?,
            200 if offset > 0 => bail!("the server ignores ranges"),
            _ => {
                response.position = offset;
                response.end = response.end.saturating_add(offset);
                return Ok(response);
            }
        }
    }
    bail!("more than {REDIRECTS_MAX} redirects")
}

/// Posts a file, telling `sent` of each piece.
pub async fn post(url: &Url, token: &str, file: &File, sent: impl Fn(u64)) -> Result<Response> {
    let length = file.metadata()?.len();
    let headers =
        format!("Authorization: Bearer {token}\r\nContent-Type: video/mp4\r\nContent-Length: {length}\r\n");
    let socket = send_head("POST", url, &headers, RECEIVE_BUFFER_BYTES).await?;
    let mut offset = 0;
    while offset < length {
        let send = || Ok(rustix::fs::sendfile(&socket, file, Some(&mut offset), TURN_BYTES)?);
        match socket.async_io(Interest::WRITABLE, send).await {
            Ok(0) => bail!("the file shrank while it was sent"),
            Ok(count) => sent(count as u64),
            // A server that turns the body down has said why.
            Err(error) => return Response::receive(socket, url).await.context(error),
        }
    }
    Response::receive(socket, url).await
}

async fn send_head(method: &str, url: &Url, headers: &str, buffer_bytes: u32) -> Result<TcpStream> {
    ensure!(url.scheme() == "http", "{url} is not plain HTTP");
    let host = &url[Position::BeforeHost..Position::AfterHost];
    let mut connected = Err(io::Error::other("the name has no address"));
    for address in lookup_host(format!("{host}:{}", url.port().unwrap_or(80))).await? {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_recv_buffer_size(buffer_bytes)?;
        connected = socket.connect(address).await;
        if connected.is_ok() {
            break;
        }
    }
    let mut socket = connected.with_context(|| format!("cannot connect to {}", url.authority()))?;
    socket.write_all(head(method, url, headers).as_bytes()).await?;
    Ok(socket)
}

fn head(method: &str, url: &Url, headers: &str) -> String {
    let authority = &url[Position::BeforeHost..Position::AfterPort];
    let target = &url[Position::BeforePath..Position::AfterQuery];
    format!("{method} {target} HTTP/1.1\r\nHost: {authority}\r\n{headers}\r\n")
}

fn duplicate(socket: &TcpStream) -> io::Result<TcpStream> {
    TcpStream::from_std(socket.as_fd().try_clone_to_owned()?.into())
}

#[derive(Debug, thiserror::Error)]
#[error("status {status}: {body}")]
struct Unsuccessful {
    status: u16,
    body: String,
}

/// Whether `error` is a server's 503.
pub fn is_unavailable(error: &anyhow::Error) -> bool {
    error.downcast_ref().is_some_and(|it: &Unsuccessful| it.status == 503)
}

/// Whether `error` is a server's answer, rather than the lack of one.
pub fn is_status(error: &anyhow::Error) -> bool {
    error.is::<Unsuccessful>()
}

impl Response {
    async fn receive(mut socket: TcpStream, url: &Url) -> Result<Self> {
        let mut received = Vec::with_capacity(4096);
        while received.len() < HEAD_BYTES_MAX {
            ensure!(socket.read_buf(&mut received).await? > 0, "closed before the headers ended");
            let mut headers = [httparse::EMPTY_HEADER; 64];
            let mut head = httparse::Response::new(&mut headers);
            let httparse::Status::Complete(head_bytes) = head.parse(&received)? else { continue };
            let header = |name: &str| {
                let found = head.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
                std::str::from_utf8(found.value).ok()
            };
            let status = head.code.unwrap_or_default();
            let length = header("content-length").and_then(|text| text.parse().ok());
            ensure!(length.is_some() || status >= 300, "the answer has no Content-Length");
            return Ok(Self {
                status,
                url: url.clone(),
                position: 0,
                end: length.unwrap_or(0),
                retry_after: header("retry-after")
                    .and_then(|it| it.parse::<u16>().ok())
                    .map(|it| Duration::from_secs(it.into())),
                location: header("location").map(str::to_owned),
                socket,
                early: received[head_bytes..].to_vec(),
            });
        }
        bail!("the headers never ended")
    }

    /// Fetches all of another file from the same server on this connection, whose last body must have
    /// been read, and gives its size.
    pub async fn fetch_next(&mut self, url: &Url) -> Result<u64> {
        let again = async {
            let mut socket = duplicate(&self.socket)?;
            socket.write_all(head("GET", url, "").as_bytes()).await?;
            Self::receive(socket, url).await
        };
        // The server may have closed it while it was idle, or send the viewer elsewhere.
        let response = match again.await {
            Ok(response) if response.location.is_none() => response,
            _ => get(url, 0).await?,
        };
        *self = response.successful().await?;
        self.discard(self.end).await?;
        Ok(self.end)
    }

    /// Whether the server said that it is too busy.
    pub fn is_refusal(&self) -> bool {
        matches!(self.status, 429 | 503)
    }

    /// Turns any status but a success into an error that quotes the start of the body.
    pub async fn successful(mut self) -> Result<Self> {
        if (200..300).contains(&self.status) {
            return Ok(self);
        }
        let body = self.read(self.remaining().min(500) as usize);
        let body = timeout(Duration::from_secs(1), body).await.ok().and_then(Result::ok).unwrap_or_default();
        Err(Unsuccessful { status: self.status, body: String::from_utf8_lossy(&body).trim().into() }.into())
    }

    pub fn remaining(&self) -> u64 {
        self.end - self.position
    }

    /// The next `count` bytes of the body.
    pub async fn read(&mut self, count: usize) -> Result<Vec<u8>> {
        ensure!(count as u64 <= self.remaining(), "the file ends early");
        let mut bytes: Vec<u8> = self.early.drain(..count.min(self.early.len())).collect();
        let held = bytes.len();
        bytes.resize(count, 0);
        self.socket.read_exact(&mut bytes[held..]).await.context("closed before the body ended")?;
        self.position += count as u64;
        Ok(bytes)
    }

    /// Drops what has already arrived of the body before the offset `limit`, for one turn.
    pub fn discard_arrived(&mut self, limit: u64) -> Result<()> {
        let limit = limit.min(self.end).min(self.position.saturating_add(TURN_BYTES as u64));
        while self.position < limit {
            let wanted = (limit - self.position) as usize;
            let dropped = if self.early.is_empty() {
                let truncate = |buffer: &mut Vec<u8>| {
                    Ok(rustix::net::recv(&self.socket, &mut buffer[..wanted], RecvFlags::TRUNC)?.1)
                };
                match self.socket.try_io(Interest::READABLE, || UNTOUCHED.with_borrow_mut(truncate)) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    result => result?,
                }
            } else {
                self.early.drain(..wanted.min(self.early.len())).len()
            };
            ensure!(dropped > 0, "closed before the body ended");
            self.position += dropped as u64;
        }
        Ok(())
    }

    /// Gives the other connections a turn, then waits until more of the body has arrived.
    pub async fn more(&self) -> io::Result<()> {
        tokio::task::yield_now().await;
        self.socket.readable().await
    }

    /// Drops the body up to the offset `limit`, as fast as it comes.
    pub async fn discard(&mut self, limit: u64) -> Result<()> {
        loop {
            self.discard_arrived(limit)?;
            if self.position >= limit.min(self.end) {
                return Ok(());
            }
            self.more().await?;
        }
    }
}
