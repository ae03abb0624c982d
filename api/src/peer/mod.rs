//! Calls between the members of a cluster, each of which proves the cluster key without sending it.
//!
//! A call is a POST under [`PREFIX`] whose body is JSON, which a stream of bytes may follow. The
//! JSON of calls and answers is authenticated. Streams are not; TLS protects them.

mod guard;
mod lanes;
mod proof;
mod range;
#[cfg(test)]
mod tests;
mod vouch;

use std::io;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use ropewalk_rope::ClusterId;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::internal::ByteStream;
use crate::versions::{CLUSTER_VERSION_FIRST, VERSIONS_PATH};
use crate::{Problem, ProblemKind};
pub use guard::{Call, CallWithBody, FromMember, LocalAddress};
use lanes::Lanes;
pub(crate) use proof::PROTOCOL;
use proof::{Claim, Key, Seen};
use range::Side;

/// What the path of every internal route starts with.
pub const PREFIX: &str = "/internal/v1/";
/// The one route that takes a caller who has the key but does not yet know the cluster's id. It is
/// called with `null` and answers with a [`Greeting`].
pub const HELLO_PATH: &str = "/internal/v1/hello";
/// The most JSON in one call or answer.
const JSON_BYTES_MAX: usize = 32 << 20;
/// Stands for the cluster in a call to [`HELLO_PATH`].
const NO_CLUSTER: [u8; 16] = [0; 16];

/// What a member tells a machine that wants to join.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Greeting {
    /// Its cluster.
    pub cluster: ClusterId,
    /// Where the coordinators are.
    pub coordinators: Vec<String>,
}

/// This process as a member of its cluster. Clones share their connections.
///
/// A call that gets no answer fails as [`ProblemKind::Unavailable`], and one that either side does
/// not accept as a member's as [`ProblemKind::Stranger`]. Any other problem is the handler's own.
#[derive(Clone)]
pub struct Peer(Arc<Inner>);

struct Inner {
    cluster: ClusterId,
    key: Key,
    lanes: Lanes,
    own_url: OnceLock<String>,
    seen: Mutex<Seen>,
    complaints: guard::Complaints,
    cluster_version: watch::Sender<u32>,
    /// Whether a call or an answer has proved that its maker has the same key.
    shares_key: watch::Sender<bool>,
}

impl std::fmt::Debug for Peer {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Peer").field(&self.0.cluster).finish()
    }
}

impl Peer {
    /// The same 32 bytes on every member, which only a holder of the cluster key can work out.
    #[doc(hidden)]
    pub fn derive_secret(&self, seed: [u8; 16]) -> Vec<u8> {
        self.0.key.derive_secret(seed)
    }
}

impl Peer {
    /// A member of `cluster`. Make one for each process, since it remembers which calls it has taken.
    pub fn new(cluster: ClusterId, key: &[u8]) -> Self {
        let (own_url, seen, complaints, shares_key) = Default::default();
        let (key, lanes, cluster_version) =
            (Key::new(key), Lanes::new(), watch::Sender::new(CLUSTER_VERSION_FIRST));
        Self(Arc::new(Inner { cluster, key, lanes, own_url, seen, complaints, cluster_version, shares_key }))
    }

    /// Waits until a call or an answer has proved that another member has the same key.
    pub async fn key_shared(&self) {
        // The sender lives as long as `self`.
        let _ = self.0.shares_key.subscribe().wait_for(|&shared| shared).await;
    }

    fn note_shared_key(&self) {
        self.0.shares_key.send_if_modified(|shared| !std::mem::replace(shared, true));
    }

    /// From now on it takes only calls that were made to `url`, or to the [`LocalAddress`] that they
    /// arrive at. So a call to another member can't be played back to this one.
    pub fn answer_at(&self, url: &str) {
        self.0.own_url.get_or_init(|| url.into());
    }

    /// Asks the member at `base_url` which cluster it is in.
    pub async fn hello(base_url: &str, key: &[u8], timeout: Duration) -> Result<Greeting, Problem> {
        Self::new(NO_CLUSTER.into(), key).call(base_url, HELLO_PATH, &(), timeout).await
    }

    /// Its cluster.
    pub fn cluster(&self) -> ClusterId {
        self.0.cluster
    }

    /// Sends JSON and gets JSON. `path` starts with [`PREFIX`]; the handler takes a [`Call`].
    pub async fn call<Req: Serialize + ?Sized, Resp: DeserializeOwned>(
        &self,
        base_url: &str,
        path: &str,
        request: &Req,
        timeout: Duration,
    ) -> Result<Resp, Problem> {
        let (claim, builder, json) =
            self.prepare(self.0.lanes.for_call(path, timeout), base_url, path, request)?;
        let response = builder.timeout(timeout).body(json).send().await;
        self.read_json(base_url, &claim, response.map_err(|error| unreachable(base_url, &error))?).await
    }

    /// Sends JSON and then `body`, and gets JSON, with no limit on time. The handler takes a
    /// [`CallWithBody`].
    pub async fn send<Req: Serialize + ?Sized, Resp: DeserializeOwned>(
        &self,
        base_url: &str,
        path: &str,
        request: &Req,
        body: ByteStream,
    ) -> Result<Resp, Problem> {
        let (claim, builder, json) = self.prepare(&self.0.lanes.long, base_url, path, request)?;
        let body = reqwest::Body::wrap_stream(stream::iter([Ok(json)]).chain(body));
        let response = builder.body(body).send().await.map_err(|error| unreachable(base_url, &error))?;
        self.read_json(base_url, &claim, response).await
    }

    /// Sends JSON and gets a stream, with no limit on time. The handler takes a [`Call`], and answers
    /// with any body whose `Content-Type` is not JSON.
    pub async fn fetch<Req: Serialize + ?Sized>(
        &self,
        base_url: &str,
        path: &str,
        request: &Req,
    ) -> Result<ByteStream, Problem> {
        let (claim, builder, json) = self.prepare(&self.0.lanes.long, base_url, path, request)?;
        let response = builder.body(json).send().await.map_err(|error| unreachable(base_url, &error))?;
        if !response.status().is_success() {
            let result = self.read_json::<()>(base_url, &claim, response).await;
            return Err(result.expect_err("the status is that of a problem"));
        }
        if !self.0.key.proves_answer(&claim, response.status(), response.headers(), b"") {
            return Err(unproven(base_url, b""));
        }
        self.accept_answer(base_url, &claim, &response)?;
        Ok(response.bytes_stream().map_err(io::Error::other).boxed())
    }

    fn prepare<Req: Serialize + ?Sized>(
        &self,
        lane: &reqwest::Client,
        base_url: &str,
        path: &str,
        request: &Req,
    ) -> Result<(Claim, reqwest::RequestBuilder, Bytes), Problem> {
        let json = serde_json::to_vec(request).map_err(|error| ProblemKind::Internal.because(error))?;
        let claim = Claim::new(self.0.cluster, base_url, &json);
        let builder = lane.post(format!("{}{path}", base_url.trim_end_matches('/')));
        let mut headers = self.0.key.prove_call(&claim, "POST", path);
        self.state_versions(Side::Caller, &claim, &mut headers);
        Ok((claim, builder.headers(headers), json.into()))
    }

    /// For an answer that has proved the key. A member that is too old may only say which release it is.
    fn accept_answer(
        &self,
        base_url: &str,
        claim: &Claim,
        response: &reqwest::Response,
    ) -> Result<(), Problem> {
        self.note_shared_key();
        match self.check_versions(Side::Callee, claim, response.headers()) {
            Err(refusal) if response.url().path() != VERSIONS_PATH => {
                Err(ProblemKind::Stranger.because(format!("the member at {base_url} is refused: {refusal}")))
            }
            _ => Ok(()),
        }
    }

    async fn read_json<Resp: DeserializeOwned>(
        &self,
        base_url: &str,
        claim: &Claim,
        mut response: reqwest::Response,
    ) -> Result<Resp, Problem> {
        let mut json = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(|error| unreachable(base_url, &error))? {
            if json.len() + chunk.len() > JSON_BYTES_MAX {
                return Err(ProblemKind::Internal.because(format!("the answer of {base_url} is too large")));
            }
            json.extend_from_slice(&chunk);
        }
        if !self.0.key.proves_answer(claim, response.status(), response.headers(), &json) {
            return Err(unproven(base_url, &json));
        }
        self.accept_answer(base_url, claim, &response)?;
        let garbled =
            |error| ProblemKind::Internal.because(format!("the answer of {base_url} is not valid: {error}"));
        if !response.status().is_success() {
            return Err(serde_json::from_slice(&json).unwrap_or_else(garbled));
        }
        // A handler that returns `()` sends no body.
        serde_json::from_slice(if json.is_empty() { b"null" } else { &json }).map_err(garbled)
    }
}

/// Whether only its own machine can reach `url`.
pub fn is_loopback(url: &str) -> bool {
    let uri = url.parse::<axum::http::Uri>().unwrap_or_default();
    let host = uri.host().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse::<std::net::IpAddr>().is_ok_and(|address| address.is_loopback())
}

fn unreachable(base_url: &str, error: &reqwest::Error) -> Problem {
    let cause = if error.is_timeout() { "timed out".into() } else { crate::http::cause(error) };
    ProblemKind::Unavailable.because(format!("the member at {base_url} does not answer: {cause}"))
}

/// Whoever refuses a call proves nothing, so only the words of a refusal are taken, never its kind.
fn unproven(base_url: &str, body: &[u8]) -> Problem {
    match serde_json::from_slice::<Problem>(body) {
        Ok(problem) if problem.is(ProblemKind::Stranger) => {
            let detail: String = problem.detail.chars().filter(|c| !c.is_control()).take(400).collect();
            ProblemKind::Stranger.because(format!("{base_url} refused this member: {detail}"))
        }
        _ => ProblemKind::Unavailable.because(format!(
            "what answers at {base_url} is not a member of this cluster that takes this call; check the address"
        )),
    }
}
