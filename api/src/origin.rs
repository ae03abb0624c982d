//! What the listener tells handlers about a request: where it really came from, and its limits.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{ConnectInfo, FromRequestParts};
use axum::http::header;
use axum::http::request::Parts;
use axum::http::uri::Authority;

use crate::{Problem, ProblemKind};

/// A request's client, and how it called. A listener that knows of TLS or of a trusted proxy inserts
/// one as an extension; without that, it is read off the connection.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin {
    /// The client's address.
    pub address: IpAddr,
    /// Whether the client used TLS.
    pub secure: bool,
    /// The host and port that the client called.
    pub host: Option<Authority>,
    /// Whether `address` says that it is a proxy and is not trusted as one, so the client may be anyone.
    pub relayed: bool,
}

impl Origin {
    /// That of a request which came straight from `address`.
    pub fn direct(parts: &Parts, address: IpAddr, secure: bool) -> Self {
        let named = || Authority::try_from(parts.headers.get(header::HOST)?.as_bytes()).ok();
        let host = parts.uri.authority().cloned().or_else(named).filter(|host| !host.as_str().contains('@'));
        let relayed = ["forwarded", "x-forwarded-for", "x-real-ip"]
            .iter()
            .any(|name| parts.headers.contains_key(*name));
        Self { address: address.to_canonical(), secure, host, relayed }
    }

    /// The server's address as the client knows it, such as `https://video.example.org`.
    pub fn url(&self) -> Option<String> {
        self.host.as_ref().map(|host| format!("{}://{host}", if self.secure { "https" } else { "http" }))
    }
}

impl<S: Sync> FromRequestParts<S> for Origin {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let connected = || parts.extensions.get::<ConnectInfo<SocketAddr>>();
        let direct = || connected().map(|peer| Self::direct(parts, peer.ip(), false));
        let origin = parts.extensions.get::<Self>().cloned().or_else(direct);
        origin.ok_or_else(|| ProblemKind::Internal.because("the request has no address"))
    }
}

/// A request's extension: the bounds on a body that a handler reads whole.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct JsonLimits {
    /// Its largest size.
    pub bytes_max: usize,
    /// How long it may take to arrive.
    pub patience: Duration,
}

impl Default for JsonLimits {
    fn default() -> Self {
        Self { bytes_max: 64 << 10, patience: Duration::from_secs(30) }
    }
}

/// A request's extension, if it has a body. A handler calls it once it has accepted a body that may
/// come slowly, which a full server would otherwise take for one that trickles.
#[derive(Clone)]
pub struct KeepConnection(pub Arc<dyn Fn() + Send + Sync>);
