//! A session that another node reads for: both ends of the calls between the two.
//!
//! The virtual MP4 has the same bytes everywhere, so what is relayed is a range of it. Each call
//! carries all that the other node needs, so none depends on a coordinator or on an earlier call.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use ropewalk_api::internal::{ByteStream, Holder, Playable, SessionStatus};
use ropewalk_api::peer::{Call, Peer};
use ropewalk_api::{Problem, ProblemKind, SessionCommand};
use ropewalk_rope::SessionId;
use serde::{Deserialize, Serialize};

use super::source::{Reach, Search, Source};
use super::state::Session;
use super::title::Outline;
use super::{Reader, Sessions};

const OPEN: &str = "/internal/v1/relay/open";
const READ: &str = "/internal/v1/relay/read";
const CONTROL: &str = "/internal/v1/relay/control";
const STOP: &str = "/internal/v1/relay/stop";
const PING: &str = "/internal/v1/relay/ping";

/// After this long without an answer, a node is asked whether it is still there.
const QUIET: Duration = Duration::from_secs(1);
/// For what a node answers from memory.
const AT_ONCE: Duration = Duration::from_secs(2);
/// For what waits its turn at a disk.
const SOON: Duration = Duration::from_secs(45);

/// A session's standing at another node.
pub(crate) struct Relay {
    pub holder: Holder,
    pub outline: Outline,
    peer: Peer,
    session: SessionId,
}

#[derive(Serialize, Deserialize)]
struct Guest {
    ticket: String,
    playable: Arc<Playable>,
    /// The file that the viewer has had a part of.
    outline: Option<Outline>,
}

impl Guest {
    fn of(session: &Session) -> Self {
        let state = session.state.lock();
        let outline = state.source.as_ref().map(|source| source.outline().clone());
        Self { ticket: session.signed_ticket.clone(), playable: state.playable.clone(), outline }
    }
}

impl Relay {
    /// Has `holder`'s node take the session up, and read ahead from `offset`.
    pub(super) async fn open(
        peer: &Peer,
        holder: Holder,
        session: &Session,
        offset: Option<u64>,
    ) -> Result<Self, Problem> {
        let request = (Guest::of(session), offset);
        let outline = while_alive(peer, &holder, peer.call(&holder.url, OPEN, &request, SOON)).await?;
        Ok(Self { holder, outline, peer: peer.clone(), session: session.ticket.session })
    }

    pub(super) async fn read(&self, session: &Session, range: Range<u64>) -> Result<ByteStream, Problem> {
        let request = (Guest::of(session), range);
        while_alive(&self.peer, &self.holder, self.peer.fetch(&self.holder.url, READ, &request)).await
    }

    /// The next bytes of a range that has not ended.
    pub(super) async fn next(&self, body: &mut ByteStream) -> Result<Bytes, Problem> {
        let broken =
            || ProblemKind::Unavailable.because(format!("the relay from {} broke off", self.holder.url));
        let next = async { body.try_next().await.ok().flatten().ok_or_else(broken) };
        while_alive(&self.peer, &self.holder, next).await
    }

    /// Carries out a command there, or without one only asks how the session stands.
    pub(super) async fn control(&self, command: Option<SessionCommand>) -> Result<SessionStatus, Problem> {
        let request = (self.session, command);
        while_alive(&self.peer, &self.holder, self.peer.call(&self.holder.url, CONTROL, &request, SOON)).await
    }

    /// Gives the reservation back. If that fails, it lapses.
    pub(super) async fn release(&self) {
        let _ = self.control(Some(SessionCommand::Pause { release: true })).await;
    }

    /// Ends the session there. If that fails, it lapses.
    pub(super) async fn stop(&self) {
        let _ = self.peer.call::<_, ()>(&self.holder.url, STOP, &self.session, AT_ONCE).await;
    }
}

/// A busy disk may take long, so `work` is given up only when the node itself stops answering.
async fn while_alive<T>(
    peer: &Peer,
    holder: &Holder,
    work: impl Future<Output = Result<T, Problem>>,
) -> Result<T, Problem> {
    let lost = async {
        loop {
            tokio::time::sleep(QUIET).await;
            if let Err(problem) = peer.call::<_, ()>(&holder.url, PING, &(), AT_ONCE).await {
                return problem;
            }
        }
    };
    tokio::select! {
        biased;
        done = work => done,
        problem = lost => Err(problem),
    }
}

type Host = State<Arc<Sessions>>;

pub(crate) fn routes(sessions: Arc<Sessions>) -> Router {
    let stop = |host: Host, Call(id)| async move { host.stop(id, Reach::Here).await };
    Router::new()
        .route(OPEN, post(open))
        .route(READ, post(read))
        .route(CONTROL, post(control))
        .route(STOP, post(stop))
        .route(PING, post(|Call(())| async {}))
        .with_state(sessions)
}

async fn open(
    host: Host,
    Call((guest, offset)): Call<(Guest, Option<u64>)>,
) -> Result<Json<Outline>, Problem> {
    let (session, source) = host.take_in(guest).await?;
    if let Some(offset) = offset {
        session.state.lock().expect_at(offset, &host.network);
    }
    Ok(Json(source.outline().clone()))
}

async fn read(host: Host, Call((guest, range)): Call<(Guest, Range<u64>)>) -> Result<Body, Problem> {
    let (session, source) = host.take_in(guest).await?;
    if range.end > source.outline().size_bytes {
        return Err(ProblemKind::BadRange.because("the range is not within the file"));
    }
    let mut reader = Reader::new(host.0, session, source, Reach::Here);
    reader.start(range);
    Ok(Body::from_stream(stream::try_unfold(reader, |mut reader| async {
        Ok::<_, Problem>(reader.next().await?.map(|bytes| (bytes, reader)))
    })))
}

async fn control(
    host: Host,
    Call((id, command)): Call<(SessionId, Option<SessionCommand>)>,
) -> Result<Json<SessionStatus>, Problem> {
    match command {
        Some(command) => host.control(id, command, Reach::Here).await.map(Json),
        None => host.status(id, Reach::Here).await.map(Json),
    }
}

impl Sessions {
    async fn take_in(&self, guest: Guest) -> Result<(Arc<Session>, Source), Problem> {
        // The other node has the session, so its ticket holds however old it is.
        let ticket = self.verify(&guest.ticket)?;
        let session =
            self.find(ticket.session).unwrap_or_else(|| self.take_up(ticket, guest.playable.clone()));
        {
            let mut state = session.state.lock();
            state.playable = guest.playable;
            state.lease.renew(Instant::now());
        }
        let source = self.find_source(&session, &mut Search::new(Reach::Here, None)).await?;
        session.state.lock().reach = Reach::Here;
        if guest.outline.is_some_and(|outline| outline != *source.outline()) {
            return Err(ProblemKind::Conflict
                .because("the nodes lay the rope out differently; run one release on both"));
        }
        Ok((session, source))
    }
}
