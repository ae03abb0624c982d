//! Bodies and sockets that tell a connection's [`Activity`] how they move.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::{Buf, Bytes};
use hyper::body::{Body, Frame, Incoming, SizeHint};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::activity::{Activity, Exchange};
use super::connection_limits::Stream;
use super::unsent::Allowance;

/// A request's body, and [`Exchange::receiver`].
pub struct RequestBody<Note>(pub Incoming, pub Note);

impl<Note: Fn(bool, usize) + Unpin> Body for RequestBody<Note> {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let next = Pin::new(&mut self.0).poll_frame(context);
        match &next {
            Poll::Ready(Some(Ok(frame))) => self.1(false, frame.data_ref().map_or(0, Bytes::len)),
            other => self.1(other.is_pending(), 0),
        }
        next
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

/// What an answer holds until its last byte has left.
pub type Held = Arc<(Exchange, Option<Stream>)>;

pub struct AnswerBody(pub axum::body::Body, pub Held);

/// Bytes of an answer, which hyper keeps until the socket has taken them.
pub struct Unsent(Bytes, Held);

impl Body for AnswerBody {
    type Data = Unsent;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Unsent>, axum::Error>>> {
        Pin::new(&mut self.0).poll_frame(context).map_ok(|frame| {
            frame.map_data(|bytes| {
                self.1.0.note_queued(Instant::now(), bytes.len());
                Unsent(bytes, self.1.clone())
            })
        })
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.size_hint()
    }
}

impl Buf for Unsent {
    fn remaining(&self) -> usize {
        self.0.len()
    }

    fn chunk(&self) -> &[u8] {
        &self.0
    }

    fn advance(&mut self, bytes: usize) {
        self.0.advance(bytes);
        self.1.0.note_sent(Instant::now(), bytes);
    }
}

/// Notes when the kernel takes no more: TLS and HTTP/2 may still hold the end of an answer then.
pub struct Socket {
    stream: TcpStream,
    activity: Arc<Activity>,
    blocked_since: Option<Instant>,
    unsent: Allowance,
}

impl Socket {
    pub fn new(stream: TcpStream, activity: Arc<Activity>, unsent: Allowance) -> Self {
        Self { stream, activity, blocked_since: None, unsent }
    }

    fn note<T>(&mut self, written: Poll<T>) -> Poll<T> {
        if written.is_pending() != self.blocked_since.is_some() {
            let before = std::mem::replace(&mut self.blocked_since, written.is_pending().then(Instant::now));
            self.activity.note_blocked(self.blocked_since);
            if let Some(bytes) = before.and_then(|since| self.unsent.adjust(since.elapsed())) {
                // It works without, as a kernel that lacks the option must.
                let _ = SockRef::from(&self.stream).set_tcp_notsent_lowat(bytes);
            }
        }
        written
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, into)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.note(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.note(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
