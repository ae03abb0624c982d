//! One request, on its way from a connection to the routes and back.

use std::sync::Arc;
use std::time::Instant;

use axum::body::{Body, HttpBody};
use axum::extract::ConnectInfo;
use axum::http::request::Parts;
use axum::http::{HeaderValue, Request, Response, Version, header};
use axum::response::IntoResponse;
use hyper::body::Incoming;
use ropewalk_api::peer::{FromMember, LocalAddress, PREFIX};
use ropewalk_api::{Origin, Problem, ProblemKind};
use tower::ServiceExt;

use super::connection::Connection;
use super::connection_limits::{Full, Stream};
use super::watched::{AnswerBody, RequestBody};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Transport {
    Plain,
    Tls,
    /// Plain HTTP on a port that speaks TLS.
    PlainByMistake,
}

pub async fn answer(
    connection: Arc<Connection>,
    transport: Transport,
    request: Request<Incoming>,
) -> Response<AnswerBody> {
    let (exchange, is_shared) = connection.activity.begin(Instant::now());
    let (mut parts, body) = request.into_parts();
    let (admitted, port) = (admit(&connection, transport, is_shared, &mut parts), &connection.port);
    let is_secure = parts.extensions.get().is_some_and(|origin: &Origin| origin.secure);
    if !body.is_end_stream() {
        parts.extensions.insert(exchange.keeper());
    }
    let is_http1 = parts.version < Version::HTTP_2;
    let request = Request::from_parts(parts, Body::new(RequestBody(body, exchange.receiver())));
    let (mut response, stream) = match admitted {
        Ok(stream) => (port.router.clone().oneshot(request).await.into_response(), stream),
        Err(problem) => (refuse(problem, request).await, None),
    };
    exchange.note_answered();
    // Requests that have come meanwhile are worked out first. Answers then leave in a batch, which costs
    // both ends far fewer wake-ups.
    tokio::task::yield_now().await;

    let headers = response.headers_mut();
    if transport == Transport::PlainByMistake || connection.slot.full.is_some() && !connection.is_member() {
        connection.closing.cancel();
        if is_http1 {
            headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
    }
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    // Pages bring their own. Anything stricter would keep a browser from playing a media URL by itself.
    headers
        .entry(header::CONTENT_SECURITY_POLICY)
        .or_insert(HeaderValue::from_static("frame-ancestors 'none'"));
    let hsts = port.flags.hsts.filter(|_| is_secure).map(|time| format!("max-age={}", time.as_secs()));
    if let Some(value) = hsts.and_then(|text| text.try_into().ok()) {
        headers.insert(header::STRICT_TRANSPORT_SECURITY, value);
    }
    response.map(|body| AnswerBody(body, Arc::new((exchange, stream))))
}

/// Gives the request its extensions, and a slot if its connection's own is in use.
fn admit(
    connection: &Arc<Connection>,
    transport: Transport,
    is_shared: bool,
    parts: &mut Parts,
) -> Result<Option<Stream>, Problem> {
    let (port, is_internal) = (&connection.port, parts.uri.path().starts_with(PREFIX));
    if transport == Transport::PlainByMistake {
        port.metrics.dropped("plain_http").inc();
        let kind = if is_internal { ProblemKind::Stranger } else { ProblemKind::BadRequest };
        return Err(kind.because("this port speaks TLS; use https:// in place of http://"));
    }
    let direct = Origin::direct(parts, connection.from.ip(), transport == Transport::Tls);
    let proxied = port.proxies.resolve(direct, &mut parts.headers);
    parts.extensions.insert(LocalAddress(connection.at));
    let origin = port.peer.vouched(parts)?.inspect(|_| connection.note_member()).unwrap_or(proxied);
    if !is_internal {
        let (client, called) = (origin.address, origin.url());
        tracing::debug!(%client, called, protocol = ?parts.version, "request arrived");
    }
    as_http1(parts, &origin);
    parts.extensions.insert(origin);
    parts.extensions.insert(ConnectInfo(connection.from));
    parts.extensions.insert(port.json_limits());
    if is_internal {
        let connection = connection.clone();
        parts.extensions.insert(FromMember(Arc::new(move || connection.note_member())));
    }

    // An internal call is answered at once unless it proves the key.
    if is_internal
        || connection.is_member()
        || ["/healthz", "/readyz", "/metrics", "/metrics/targets"].contains(&parts.uri.path())
    {
        return Ok(None);
    }
    let admitted = match connection.slot.full {
        Some(full) => Err(full),
        None => is_shared.then(|| connection.slot.further_stream(Instant::now())).transpose(),
    };
    admitted.map_err(|full| {
        port.metrics.dropped("refused").inc();
        ProblemKind::Unavailable.because(match full {
            Full::Server => "the server has as many busy connections as --max-connections allows",
            Full::Address => {
                "your address has as many busy connections as --max-connections-per-address allows"
            }
        })
    })
}

/// Handlers see the same whatever the protocol: the client's `Host`, a bare path, and one `Cookie`.
fn as_http1(parts: &mut Parts, origin: &Origin) {
    if let Some(host) = origin.host.as_ref().and_then(|host| host.as_str().try_into().ok()) {
        parts.headers.insert(header::HOST, host);
    }
    if let Some(target) = parts.uri.path_and_query().filter(|_| parts.uri.authority().is_some()) {
        parts.uri = target.clone().into();
    }
    let cookies: Vec<_> = parts.headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        parts.headers.insert(header::COOKIE, joined);
    }
}

/// A page on any origin may read it, and it reaches a client that is still sending.
async fn refuse(problem: Problem, request: Request<Body>) -> Response<Body> {
    let refusal = axum::routing::any(async || ([(header::ACCESS_CONTROL_ALLOW_ORIGIN, "*")], problem));
    let drained: axum::routing::MethodRouter =
        refusal.layer(axum::middleware::from_fn(ropewalk_coordinator::drain_unread_body));
    drained.oneshot(request).await.into_response()
}
