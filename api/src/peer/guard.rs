//! The receiving side: the layer that checks calls and proves answers, and its extractors.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicI64, Ordering};
use std::sync::{Arc, PoisonError};
use std::time::Duration;

use axum::Router;
use axum::body::{Body, HttpBody, to_bytes};
use axum::extract::{ConnectInfo, FromRequest, Request, State};
use axum::http::header;
use axum::http::request::Parts;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;

use super::proof::{self, Claim, Refusal};
use super::range::Side;
use super::{HELLO_PATH, JSON_BYTES_MAX, NO_CLUSTER, Peer};
use crate::internal::ByteStream;
use crate::{Problem, ProblemKind};

const JSON_PATIENCE: Duration = Duration::from_secs(30);
const COMPLAINT_GAP_MS: u64 = 10_000;

/// The JSON of a call, for a handler behind [`Peer::guard`].
pub struct Call<T>(pub T);

/// The JSON of a call and the bytes that follow it, for a handler behind [`Peer::guard`].
pub struct CallWithBody<T>(pub T, pub ByteStream);

/// A request's extension: the address of this machine that its connection arrived at.
#[derive(Debug, Clone, Copy)]
pub struct LocalAddress(pub SocketAddr);

/// A request's extension, which the guard calls as soon as the request has proved the key.
#[derive(Clone)]
pub struct FromMember(pub Arc<dyn Fn() + Send + Sync>);

/// Only the guard makes one, so a route that is mounted without it takes no call.
#[derive(Clone)]
struct ProvenJson(Bytes);

/// When each kind of refusal was last logged. A member that is refused tries many times a second.
#[derive(Default)]
pub struct Complaints([AtomicI64; 3]);

impl Complaints {
    fn is_due(&self, refusal: &Refusal) -> bool {
        let last_ms = &self.0[match refusal {
            Refusal::WrongKey => 0,
            Refusal::OtherCluster { .. } => 1,
            _ => 2,
        }];
        let now_ms = proof::now_ms();
        let due = |last_ms: i64| (last_ms.abs_diff(now_ms) >= COMPLAINT_GAP_MS).then_some(now_ms);
        last_ms.fetch_update(Ordering::Relaxed, Ordering::Relaxed, due).is_ok()
    }
}

impl Peer {
    /// Lets only this cluster's members reach `routes`, which are not empty and are not nested later.
    pub fn guard<S: Clone + Send + Sync + 'static>(&self, routes: Router<S>) -> Router<S> {
        routes.route_layer(from_fn_with_state(self.clone(), guard))
    }

    /// What the headers claim, if a member made them for this process and they are new to it.
    pub(super) fn check(&self, parts: &Parts, method: &str, path: &str) -> Result<Claim, Refusal> {
        let claim = self.0.key.check_call(&parts.headers, method, path)?;
        // A newcomer may know a member by any name, and a greeting changes nothing.
        let greeting = claim.cluster == NO_CLUSTER.into() && path == HELLO_PATH;
        if claim.cluster != self.0.cluster && !greeting {
            return Err(Refusal::OtherCluster { caller: claim.cluster, callee: self.0.cluster });
        }
        let is_own = self.0.own_url.get().is_none_or(|own| proof::authority(own) == claim.callee);
        let arrived =
            || parts.extensions.get().is_some_and(|LocalAddress(at)| claim.callee.parse() == Ok(*at));
        if !(greeting || is_own || arrived()) {
            return Err(Refusal::OtherMember(claim.callee));
        }
        self.0.seen.lock().unwrap_or_else(PoisonError::into_inner).admit(proof::now_ms(), &claim)?;
        Ok(claim)
    }

    /// Nothing of the body is read until the headers have proved the key.
    async fn admit(&self, request: Request) -> Result<(Claim, Request), Refusal> {
        let (mut parts, body) = request.into_parts();
        let claim = self.check(&parts, parts.method.as_str(), parts.uri.path())?;
        self.check_versions(Side::Caller, &claim, &parts.headers)?;
        self.note_shared_key();
        if let Some(FromMember(note)) = parts.extensions.get() {
            note();
        }
        let split = tokio::time::timeout(JSON_PATIENCE, split(body, claim.json_bytes)).await;
        let whole = split.ok().flatten().filter(|(json, _)| proof::hash(json) == claim.json_hash);
        let (json, rest) = whole.ok_or(Refusal::Changed)?;
        parts.extensions.insert(ProvenJson(json));
        Ok((claim, Request::from_parts(parts, rest)))
    }

    async fn prove(&self, claim: &Claim, response: Response) -> Result<Response, Problem> {
        let (mut parts, mut body) = response.into_parts();
        let kind = parts.headers.get(header::CONTENT_TYPE);
        let mut json = Bytes::new();
        if !parts.status.is_success() || kind.is_some_and(|kind| kind.as_bytes().ends_with(b"json")) {
            json = to_bytes(body, JSON_BYTES_MAX).await.map_err(|why| ProblemKind::Internal.because(why))?;
            body = json.clone().into();
        }
        self.0.key.prove_answer(claim, parts.status, &mut parts.headers, &json);
        self.state_versions(Side::Callee, claim, &mut parts.headers);
        Ok(Response::from_parts(parts, body))
    }
}

async fn guard(State(peer): State<Peer>, request: Request, next: Next) -> Response {
    let from = request.extensions().get::<ConnectInfo<SocketAddr>>().map(|from| from.ip().to_string());
    match peer.admit(request).await {
        Ok((claim, request)) => peer.prove(&claim, next.run(request).await).await.into_response(),
        Err(refusal) => {
            if peer.0.complaints.is_due(&refusal) {
                tracing::warn!(from, "refused an internal call: {refusal}");
            }
            ProblemKind::Stranger.because(refusal).into_response()
        }
    }
}

/// The first `json_bytes` of a body, and the rest.
async fn split(body: Body, json_bytes: usize) -> Option<(Bytes, Body)> {
    if json_bytes > JSON_BYTES_MAX {
        return None;
    }
    if body.size_hint().exact() == Some(json_bytes as u64) {
        return Some((to_bytes(body, json_bytes).await.ok()?, Body::empty()));
    }
    let (mut chunks, mut json, mut after) = (body.into_data_stream(), Vec::new(), Bytes::new());
    while json.len() < json_bytes {
        after = chunks.next().await?.ok()?;
        json.extend_from_slice(&after.split_to(after.len().min(json_bytes - json.len())));
    }
    let after = stream::iter((!after.is_empty()).then_some(Ok(after)));
    Some((json.into(), Body::from_stream(after.chain(chunks))))
}

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for CallWithBody<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let json = request.extensions().get::<ProvenJson>();
        let json = json.ok_or_else(|| ProblemKind::Internal.because("the route has no guard"))?;
        let value = serde_json::from_slice(&json.0).map_err(|error| {
            ProblemKind::Internal.because(format!("a member's call is not valid; compare releases: {error}"))
        })?;
        Ok(Self(value, request.into_body().into_data_stream().map_err(io::Error::other).boxed()))
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Call<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        CallWithBody::from_request(request, state).await.map(|CallWithBody(value, _)| Self(value))
    }
}
