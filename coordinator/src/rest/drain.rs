//! Gets an early answer to a client that is still sending.
//!
//! Closing a socket with unread bytes resets the connection, which can destroy the answer, and many
//! clients read nothing until they have sent everything. So the answer goes out at once, and the
//! rest of the body is read and thrown away, within bounds. A client that sent
//! `Expect: 100-continue` is not asked for a body that no handler has read.
//!
//! An encoder's endless push is the exception. It never reads the answer, and only a reset tells it to stop.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::{Body, BodyDataStream, HttpBody};
use axum::extract::Request;
use axum::http::{HeaderValue, header};
use axum::middleware::Next;
use axum::response::Response;
use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use tokio::sync::oneshot;

const DRAIN_BYTES_MAX: usize = 1 << 30;
const DRAIN_TIME_MAX: Duration = Duration::from_secs(30);

/// A layer that reads and throws away what a handler has left of a request's body.
pub async fn drain_unread_body(request: Request, next: Next) -> Response {
    let is_live =
        request.uri().path().starts_with("/push/") && !request.headers().contains_key(header::CONTENT_LENGTH);
    if request.body().is_end_stream() || is_live {
        return next.run(request).await;
    }
    let (owner, mut returned) = oneshot::channel();
    let request = request.map(|body| Body::from_stream(Lent(Some((body.into_data_stream(), owner)))));
    let mut response = next.run(request).await;

    let rest = returned.try_recv();
    if matches!(rest, Err(oneshot::error::TryRecvError::Closed)) {
        return response;
    }
    response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    // The answer's extensions are dropped as its head is written. To read sooner would ask for the body.
    let (unsent, sent) = oneshot::channel::<Infallible>();
    response.extensions_mut().insert(Arc::new(unsent));
    tokio::spawn(tokio::time::timeout(DRAIN_TIME_MAX, async move {
        let _ = sent.await;
        let mut rest = match rest {
            Ok(rest) => rest,
            Err(_) => returned.await.ok()?,
        };
        let mut drained = 0;
        while drained < DRAIN_BYTES_MAX {
            drained += rest.next().await?.ok()?.len();
        }
        Some(())
    }));
    response
}

/// A body that goes back to its owner if it is dropped before its end.
struct Lent(Option<(BodyDataStream, oneshot::Sender<BodyDataStream>)>);

impl Stream for Lent {
    type Item = Result<Bytes, axum::Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Some((body, _)) = &mut self.0 else { return Poll::Ready(None) };
        let next = ready!(body.poll_next_unpin(context));
        if !matches!(next, Some(Ok(_))) {
            self.0 = None;
        }
        Poll::Ready(next)
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        if let Some((body, owner)) = self.0.take() {
            let _ = owner.send(body);
        }
    }
}
