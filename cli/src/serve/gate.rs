//! Stands before a process's routes. The port is open before they are ready and while they wind down,
//! because Raft needs it for both.

use std::time::Duration;

use axum::Router;
use axum::extract::{Request, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use ropewalk_api::ProblemKind;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower::ServiceExt;

const START_PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Default)]
pub struct Gate {
    routes: watch::Sender<Option<Router>>,
    calls: TaskTracker,
    stopping: CancellationToken,
    /// Why requests are not worth holding until the routes are ready.
    delay: watch::Sender<Option<String>>,
}

impl Gate {
    /// Answers with `early` at once, and holds other requests until [`Self::open`].
    pub fn router(&self, early: Router) -> Router {
        tracing::trace!(routes = ?early, "routes");
        early.fallback_service(axum::routing::any(pass).with_state(self.clone()))
    }

    /// Until [`Self::open`], requests are refused with `why` at once.
    pub fn explain_delay(&self, why: String) {
        self.delay.send_replace(Some(why));
    }

    pub fn open(&self, routes: Router) {
        tracing::trace!(?routes, "routes");
        self.routes.send_replace(Some(routes));
    }

    /// Has `/readyz` fail, so that a balancer sends no more. All else still passes.
    pub fn announce_stop(&self) {
        self.stopping.cancel();
    }

    /// Refuses new calls from clients, and waits for those under way. Streams and members still pass.
    pub async fn drain(&self) {
        self.calls.close();
        self.calls.wait().await;
    }
}

async fn pass(State(gate): State<Gate>, request: Request) -> Response {
    let path = request.uri().path();
    if path == "/healthz" && gate.routes.borrow().is_none() {
        return "ok\n".into_response();
    }
    let is_call = ["/api/", "/play/", "/readyz"].iter().any(|start| path.starts_with(start));
    if (is_call && gate.calls.is_closed()) || (path == "/readyz" && gate.stopping.is_cancelled()) {
        return unavailable("the server is stopping; call another member");
    }
    let _call = is_call.then(|| gate.calls.token());
    let open = gate.routes.borrow().clone();
    if let Some(routes) = open {
        let accepted = request.headers().get(header::ACCEPT).and_then(|it| it.to_str().ok());
        let wants_page = accepted.is_some_and(|it| it.starts_with("text/html"))
            && !request.uri().path().starts_with("/api/");
        let response = routes.oneshot(request).await.into_response();
        return if wants_page && response.status() == 404 { ropewalk_web::not_found() } else { response };
    }
    if let Some(why) = gate.delay.borrow().as_deref() {
        return unavailable(why);
    }
    let ready = async { gate.routes.subscribe().wait_for(Option::is_some).await.ok()?.clone() };
    match timeout(START_PATIENCE, ready).await {
        Ok(Some(routes)) => routes.oneshot(request).await.into_response(),
        _ => unavailable("the server is still starting; its log says what it waits for"),
    }
}

/// A page on any origin may read it, as it may the API's own answers.
pub fn unavailable(why: &str) -> Response {
    ([(header::ACCESS_CONTROL_ALLOW_ORIGIN, "*")], ProblemKind::Unavailable.because(why)).into_response()
}
