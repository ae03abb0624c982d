//! One push, from its first bytes to the recording's answer.

use std::io;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use ropewalk_api::internal::pushes::{PushCall, PushTarget};
use ropewalk_api::internal::{ByteStream, NodeApi, RemoteNode};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_media::live::{self, Probe};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout, timeout_at};

use super::Pushes;

const FIRST_FRAME_PATIENCE: Duration = Duration::from_secs(20);
/// How long after that the other tracks are waited for, to see their codecs too.
const TRACKS_PATIENCE: Duration = Duration::from_secs(2);
const OPENING_BYTES_MAX: usize = 8 << 20;
/// A node that takes nothing for this long is given up, so that the encoder can come back to another.
const STALL_MAX: Duration = Duration::from_secs(20);
const ANSWER_PATIENCE: Duration = Duration::from_secs(180);

/// How a stream has ended. An error of the kind `InvalidData` is the encoder's fault, and any other the network's.
type End = io::Result<()>;

impl Pushes {
    /// For a push whose key has been checked. Nothing is reserved until its start has shown that it can be recorded.
    pub(super) async fn relay(
        &self,
        key: &str,
        from: IpAddr,
        source: impl Stream<Item = io::Result<Bytes>>,
    ) -> Result<(), Problem> {
        let (mut source, mut end) = (pin!(source), None);
        let outcome = async {
            let opening = read_opening(&mut source, &mut end).await?;
            let target = self.catalog.ask_about_push(PushCall::Open { key: key.into() }).await?;
            let PushTarget { rope, node, url } =
                target.ok_or_else(|| ProblemKind::Internal.because("no node is named"))?;
            let node: Arc<dyn NodeApi> = match self.node.clone().filter(|own| own.id() == node) {
                Some(own) => Arc::new(own),
                None => Arc::new(RemoteNode::new(self.peer.clone(), url)),
            };
            let (sender, body) = channel();
            let mut answer = pin!(node.push_recording(rope, body));
            tokio::select! {
                answer = &mut answer => return answer,
                passed = pass_on(opening, &mut source, &mut end, sender) => passed?,
            }
            timeout(ANSWER_PATIENCE, answer).await.map_err(|_| stalled())?
        };
        let problem = match (outcome.await, end) {
            (Ok(()), _) => return Ok(()),
            (_, Some(Err(error))) if error.kind() == io::ErrorKind::InvalidData => {
                ProblemKind::BadRequest.because(error)
            }
            (Err(problem), Some(Err(error)))
                if problem.is(ProblemKind::BadRequest)
                    || problem.status >= 500 && !problem.is(ProblemKind::Refused) =>
            {
                tracing::info!(%from, %error, "a push to a channel broke off");
                return Err(problem);
            }
            (Err(problem), _) => problem,
        };
        self.note_refusal(key, from, &problem);
        Err(problem)
    }
}

fn stalled() -> Problem {
    ProblemKind::Unavailable.because("the node that records has stopped taking the stream; push again")
}

/// Reads until every track has had a frame, or for as long as that is worth it.
async fn read_opening(
    source: &mut (impl Stream<Item = io::Result<Bytes>> + Unpin),
    end: &mut Option<End>,
) -> Result<Bytes, Problem> {
    let refusal = |error: live::Error| match error {
        live::Error::Garbage(_) => ProblemKind::DamagedMedia.because(error),
        _ => ProblemKind::UnsupportedMedia.because(error),
    };
    let (mut probe, mut opening, mut deadline) =
        (Probe::default(), Vec::new(), Instant::now() + FIRST_FRAME_PATIENCE);
    while end.is_none() && !probe.has_every_track() && opening.len() < OPENING_BYTES_MAX {
        match timeout_at(deadline, source.next()).await {
            Ok(Some(Ok(bytes))) => {
                probe.push(&bytes).map_err(refusal)?;
                opening.extend_from_slice(&bytes);
            }
            Ok(Some(Err(error))) => *end = Some(Err(error)),
            Ok(None) => *end = Some(Ok(probe.finish().map_err(refusal)?)),
            Err(_) => break,
        }
        if probe.has_frame() {
            deadline = deadline.min(Instant::now() + TRACKS_PATIENCE);
        }
    }
    if !probe.has_frame() && opening.len() < OPENING_BYTES_MAX {
        return Err(ProblemKind::BadRequest.because("the encoder sent no frame; check that it has a source"));
    }
    Ok(opening.into())
}

/// A stream that ends properly only after a `None`. So whatever else becomes of the sender, the title stays open.
fn channel() -> (mpsc::Sender<Option<Bytes>>, ByteStream) {
    let (sender, receiver) = mpsc::channel(4);
    let body = stream::unfold(Some(receiver), |receiver: Option<mpsc::Receiver<_>>| async {
        let mut receiver = receiver?;
        match receiver.recv().await {
            Some(bytes) => Some((Ok(bytes?), Some(receiver))),
            None => Some((Err(io::ErrorKind::UnexpectedEof.into()), None)),
        }
    });
    (sender, body.fuse().boxed())
}

async fn pass_on(
    opening: Bytes,
    source: &mut (impl Stream<Item = io::Result<Bytes>> + Unpin),
    end: &mut Option<End>,
    sender: mpsc::Sender<Option<Bytes>>,
) -> Result<(), Problem> {
    let mut next = Some(opening);
    loop {
        let is_last = next.is_none();
        // If the node has let go of the stream, its answer says why.
        if timeout(STALL_MAX, sender.send(next.take())).await.map_err(|_| stalled())?.is_err() || is_last {
            return Ok(());
        }
        if end.is_none() {
            match source.next().await.transpose() {
                Ok(Some(bytes)) => next = Some(bytes),
                ended => *end = Some(ended.map(drop)),
            }
        }
        if matches!(end, Some(Err(_))) {
            return Ok(());
        }
    }
}
