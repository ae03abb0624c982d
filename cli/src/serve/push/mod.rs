//! Takes pushes to channels, by HTTP and by RTMP, and passes each on to the node that records it.

mod relay;
mod rtmp;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::Result;
use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::routing::put;
use axum::{Extension, Router};
use futures_util::TryStreamExt;
use prometheus::{IntCounter, Registry};
use ropewalk_api::internal::CatalogApi;
use ropewalk_api::internal::pushes::{PushAddress, PushCall};
use ropewalk_api::peer::Peer;
use ropewalk_api::{KeepConnection, Origin, Problem, ProblemKind};
use ropewalk_node::Node;
use tokio::sync::{Semaphore, SemaphorePermit};

pub use self::rtmp::RtmpPort;

/// Pushes that have shown a key.
const PUSHES_MAX: usize = 512;
/// Refusals that are on their way to the catalog. Further ones are only logged.
const NOTES_MAX: usize = 16;
const KEY_CHARS_MAX: usize = 100;

pub struct Pushes {
    catalog: Arc<dyn CatalogApi>,
    node: Option<Node>,
    peer: Peer,
    places: Semaphore,
    notes: Arc<Semaphore>,
    refused: IntCounter,
}

impl Pushes {
    pub fn new(
        catalog: Arc<dyn CatalogApi>,
        node: Option<Node>,
        peer: Peer,
        registry: &Registry,
    ) -> Result<Arc<Self>> {
        let refused = IntCounter::new(
            "ropewalk_pushes_refused_total",
            "Pushes to channels that were turned away or cut off",
        )?;
        registry.register(Box::new(refused.clone()))?;
        let (places, notes) = (Semaphore::new(PUSHES_MAX), Semaphore::new(NOTES_MAX).into());
        Ok(Arc::new(Self { catalog, node, peer, places, notes, refused }))
    }

    pub fn router(self: &Arc<Self>) -> Router {
        Router::new().route("/push/{id}", put(push).post(push)).with_state(self.clone())
    }

    /// Gives the push its place, if its key is right.
    async fn admit(&self, key: &str) -> Result<SemaphorePermit<'_>, Problem> {
        self.catalog.ask_about_push(PushCall::Check { key: shortened(key) }).await?;
        let busy = || ProblemKind::Unavailable.because(format!("this member is taking {PUSHES_MAX} pushes"));
        self.places.try_acquire().map_err(|_| busy())
    }

    /// Tells the log, the console and the events. The encoder is not kept waiting for that.
    fn note_refusal(&self, key: &str, from: IpAddr, Problem { detail: reason, .. }: &Problem) {
        self.refused.inc();
        let channel = key.split_once('-').and_then(|(id, _)| id.parse::<ropewalk_rope::ChannelId>().ok());
        tracing::warn!(channel = channel.map(tracing::field::display), %from, reason, "refused a push");
        let call = PushCall::Refused {
            target: PushAddress::Key(shortened(key)),
            from: Some(from),
            reason: reason.clone(),
        };
        let (catalog, Ok(place)) = (self.catalog.clone(), self.notes.clone().try_acquire_owned()) else {
            return;
        };
        tokio::spawn(async move { drop((catalog.ask_about_push(call).await, place)) });
    }
}

fn shortened(key: &str) -> String {
    key.chars().take(KEY_CHARS_MAX).collect()
}

async fn push(
    State(pushes): State<Arc<Pushes>>,
    uri: Uri,
    origin: Origin,
    keep: Option<Extension<KeepConnection>>,
    body: Body,
) -> Result<StatusCode, Problem> {
    // A task of its own, since ffmpeg hangs up without waiting for the answer, which drops this future.
    let pushing = tokio::spawn(async move {
        let key = uri.path().rsplit('/').next().unwrap_or_default();
        let _place =
            pushes.admit(key).await.inspect_err(|it| pushes.note_refusal(key, origin.address, it))?;
        keep.into_iter().for_each(|Extension(KeepConnection(keep))| keep());
        pushes.relay(key, origin.address, body.into_data_stream().map_err(io::Error::other)).await
    });
    pushing.await.map_err(|error| ProblemKind::Internal.because(error))?.map(|()| StatusCode::NO_CONTENT)
}
