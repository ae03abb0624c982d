//! The routes of a process without a coordinator. It passes clients' calls on to one.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::Result;
use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::http::{HeaderMap, header};
use axum::middleware::{Next, from_fn, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use futures_util::{StreamExt, stream};
use prometheus::{Registry, TextEncoder};
use ropewalk_api::internal::NodeApi;
use ropewalk_api::peer::{PREFIX, Peer};
use ropewalk_api::{Origin, Problem, ProblemKind};
use tokio::sync::watch;

use super::gate::unavailable;

const PROBE_INTERVAL: Duration = Duration::from_millis(500);
const PROBE_PATIENCE: Duration = Duration::from_secs(2);

pub struct Forwarder {
    http: reqwest::Client,
    peer: Peer,
    coordinators: watch::Receiver<Vec<String>>,
    /// The one that last said it was ready, or else that it was alive.
    preferred: watch::Sender<String>,
    registration: watch::Receiver<Option<Result<(), Problem>>>,
    node: Arc<dyn NodeApi>,
    registry: Registry,
}

impl Forwarder {
    pub fn start(
        peer: Peer,
        coordinators: watch::Receiver<Vec<String>>,
        registration: watch::Receiver<Option<Result<(), Problem>>>,
        node: Arc<dyn NodeApi>,
        registry: Registry,
    ) -> Result<Arc<Self>> {
        let http = ropewalk_api::http::http1_client_builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(PROBE_PATIENCE)
            .pool_idle_timeout(Duration::from_secs(20))
            .pool_max_idle_per_host(64)
            // It would also end an upload that a busy disk holds back.
            .tcp_user_timeout(None)
            .build()?;
        let preferred = watch::Sender::default();
        let forwarder = Arc::new(Self { http, peer, coordinators, preferred, registration, node, registry });
        tokio::spawn(forwarder.clone().probe());
        Ok(forwarder)
    }

    /// Every route of the process. `others` has no fallback.
    pub fn router(self: Arc<Self>, others: Router) -> Router {
        let own = Router::new()
            .route("/healthz", get(async || "ok\n"))
            .route("/readyz", get(readiness))
            .route("/metrics", get(metrics))
            .fallback(forward);
        // What is passed on is counted where it is answered.
        let others = ropewalk_coordinator::HttpMetrics::new(&self.registry).watch(others);
        let pages = from_fn_with_state(self.clone(), player_pages);
        own.with_state(self)
            .merge(others)
            .layer(pages)
            .layer(from_fn(ropewalk_coordinator::drain_unread_body))
    }

    fn candidates(&self) -> Vec<String> {
        let mut urls = self.coordinators.borrow().clone();
        urls.sort_by_key(|url| *url != *self.preferred.borrow());
        urls
    }

    /// A coordinator that takes connections may still be hung, or cut off from its quorum.
    async fn probe(self: Arc<Self>) {
        loop {
            // Without a quorum none is ready, and one that is alive can still show the status.
            'search: for path in ["readyz", "healthz"] {
                for url in self.candidates() {
                    let answer = self.http.get(format!("{url}/{path}")).timeout(PROBE_PATIENCE).send().await;
                    if answer.is_ok_and(|answer| answer.status().is_success()) {
                        self.preferred.send_replace(url);
                        break 'search;
                    }
                }
            }
            tokio::time::sleep(PROBE_INTERVAL).await;
        }
    }
}

/// Only a coordinator knows who may frame the player, and what its page says of a title. While none answers, the
/// watch page goes out as it is, since it waits and tries again by itself.
async fn player_pages(forwarder: State<Arc<Forwarder>>, request: Request, next: Next) -> Response {
    let is_frame = request.uri().path().starts_with("/embed/");
    let is_page = is_frame || request.uri().path().starts_with("/watch/");
    let Some(origin) = is_page.then(|| request.extensions().get::<Origin>().cloned()).flatten() else {
        return next.run(request).await;
    };
    let (parts, body) = request.into_parts();
    let answer = forward(forwarder, origin, Request::from_parts(parts.clone(), Body::empty())).await;
    if is_frame || !answer.status().is_server_error() {
        answer
    } else {
        next.run(Request::from_parts(parts, body)).await
    }
}

/// Only a call that was never sent is tried elsewhere, since any other may have had its effect.
async fn forward(State(forwarder): State<Arc<Forwarder>>, origin: Origin, request: Request) -> Response {
    let (mut parts, body) = request.into_parts();
    let target = parts.uri.path_and_query().map(ToString::to_string);
    let Some(target) = target.filter(|target| target.starts_with('/') && !target.starts_with(PREFIX)) else {
        return ProblemKind::NotFound.because("there is no such route on a node").into_response();
    };
    drop_hop_headers(&mut parts.headers);
    let (has_body, unread) = (!body.is_end_stream(), Arc::new(Mutex::new(Some(body))));
    for url in forwarder.candidates() {
        forwarder.peer.vouch(&url, &mut parts, &origin);
        let call = forwarder.http.request(parts.method.clone(), url + &target);
        let mut call = call.headers(parts.headers.clone());
        if has_body {
            // Taken only once there is a connection.
            let unread = unread.clone();
            let taken = stream::once(async move { unread.lock().ok().and_then(|mut body| body.take()) });
            let chunks = taken.flat_map(|body| body.unwrap_or_default().into_data_stream());
            call = call.body(reqwest::Body::wrap_stream(chunks));
        }
        match call.send().await {
            Ok(answer) => {
                let mut response = axum::http::Response::from(answer).map(Body::new);
                drop_hop_headers(response.headers_mut());
                return response;
            }
            Err(error) if error.is_connect() => {}
            Err(_) => return unavailable("the coordinator broke off; a change may still take effect"),
        }
    }
    unavailable("no coordinator answers, so there is no quorum; check that most of them are running")
}

/// Those that are about one connection (RFC 9110, 7.6.1), and those that name or address this server.
fn drop_hop_headers(headers: &mut HeaderMap) {
    for name in ["connection", "keep-alive", "te", "transfer-encoding", "upgrade", "expect", "host"] {
        headers.remove(name);
    }
}

async fn readiness(State(forwarder): State<Arc<Forwarder>>) -> Result<&'static str, Problem> {
    if forwarder.node.report().await?.disks.iter().all(|disk| disk.fault.is_some()) {
        return Err(ProblemKind::Unavailable.because("no disk is working; `ropewalk status` says why"));
    }
    match *forwarder.registration.borrow() {
        Some(Ok(())) => Ok("ready\n"),
        _ => Err(ProblemKind::Unavailable.because("no coordinator with a quorum answers; the log says why")),
    }
}

/// A coordinator says who may read them. While none answers, callers at private addresses may.
async fn metrics(
    State(forwarder): State<Arc<Forwarder>>,
    origin: Origin,
    request: Request,
) -> Result<impl IntoResponse, Problem> {
    let (mut parts, _) = request.into_parts();
    parts.method = axum::http::Method::HEAD;
    let asking = forward(State(forwarder.clone()), origin.clone(), Request::from_parts(parts, Body::empty()));
    let status = tokio::time::timeout(PROBE_PATIENCE, asking).await.map(|answer| answer.status().as_u16());
    let needed = "metrics need an admin's token whose scope is metrics or full";
    match status {
        Ok(200) => {}
        Ok(401) => return Err(ProblemKind::Unauthorized.because(needed)),
        Ok(403) => return Err(ProblemKind::Forbidden.because(needed)),
        _ if ropewalk_coordinator::is_private_caller(&origin) => {}
        _ => return Err(ProblemKind::Unavailable.because("no coordinator answers to check the token")),
    }
    // The process's own figures come from files, one for each open descriptor.
    let gather = move || TextEncoder::new().encode_to_string(&forwarder.registry.gather());
    let text = tokio::task::spawn_blocking(gather).await.map_err(|why| ProblemKind::Internal.because(why))?;
    let text = text.map_err(|error| ProblemKind::Internal.because(error))?;
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text))
}
