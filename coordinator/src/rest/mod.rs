//! The REST API. Handlers parse, call and answer.

pub(crate) mod access;
mod backup;
mod channels;
mod cluster;
mod description;
mod disks;
mod drain;
mod edits;
mod embedding;
mod events;
mod extract;
mod extras;
mod health;
pub(crate) mod idempotency;
mod internal;
pub(crate) mod jobs;
mod ladder;
mod library;
mod live;
mod members;
mod memory;
mod observe;
mod paging;
mod play;
mod recordings;
pub(crate) mod ropes;
mod sessions;
mod settings;
mod tracks;
mod tus;
mod upload;
mod upload_options;
mod viewing;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::Request;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use ropewalk_api::{Problem, ProblemKind};
use tower_http::cors::{AllowHeaders, Any, CorsLayer};

use crate::Shared;
pub use channels::RtmpAddress;
pub use description::openapi;
pub use drain::drain_unread_body;
pub use health::readiness;
pub use memory::Memory;
pub use observe::HttpMetrics;

type State = axum::extract::State<Arc<Shared>>;

pub fn router(shared: Arc<Shared>, others: Router) -> Router {
    // Each of these asks what the caller may do with the rope.
    let library = library::routes()
        .route(
            "/api/v1/ropes/{id}",
            get(ropes::get_rope).patch(ropes::update_rope).delete(ropes::delete_rope),
        )
        .route("/api/v1/ropes/{id}/replicas", get(ropes::get_replicas))
        .merge(access::routes(&shared));
    let guarded = Router::new()
        .route("/api/v1/cluster", get(cluster::get_cluster))
        .route("/api/v1/cluster/at-risk", get(cluster::list_at_risk))
        .route("/api/v1/cluster/backups", axum::routing::post(backup::take_backup))
        .merge(settings::routes())
        .merge(events::routes())
        .merge(disks::routes())
        .merge(members::routes().route_layer(from_fn_with_state(shared.clone(), idempotency::remember_order)))
        .route_layer(from_fn_with_state(shared.clone(), access::require_admin));
    let monitoring = Router::new()
        .route("/metrics", get(health::get_metrics))
        .route("/metrics/targets", get(health::list_scrape_targets))
        .route_layer(from_fn_with_state(shared.clone(), access::guard_metrics));
    let open = Router::new()
        .route("/api/v1/openapi.json", get(description::get_openapi))
        .route("/api/v1/oembed", get(embedding::get_oembed))
        .route("/healthz", get(health::get_health))
        .route("/readyz", get(health::get_readiness))
        .merge(monitoring);
    let own = guarded
        .merge(library)
        .merge(upload::routes())
        .merge(recordings::routes())
        .merge(channels::routes())
        .merge(sessions::routes())
        .merge(edits::routes())
        .merge(viewing::routes())
        .merge(open)
        .fallback(no_route)
        .with_state(shared.clone());
    // Every layer copies those within it for each request, so steps share layers.
    own.layer(from_fn_with_state(shared.clone(), around_calls))
        .layer(cors())
        .layer(from_fn_with_state(shared.clone(), tus::announce))
        .merge(internal::routes(shared.clone()))
        .merge(others)
        .layer(from_fn_with_state(shared, around_all))
}

async fn around_calls(shared: State, request: Request, next: Next) -> Response {
    let request = access::take_secrets(request);
    let queue = shared.memory.queue_of(&request);
    let answering = access::record_changes(shared.clone(), request, next);
    forbid_caching(match queue {
        Some(queue) => queue.answer(answering).await.into_response(),
        None => answering.await,
    })
}

async fn around_all(shared: State, request: Request, next: Next) -> Response {
    let answer = |request: Request| async {
        // Here and not in a layer of its own, which every request for media would pay for.
        let page = embedding::PlayerPage::of(&request);
        let response = explain_wrong_method(drain_unread_body(request, next).await);
        match page {
            Some(page) => Box::pin(page.complete(&shared, response)).await,
            None => response,
        }
    };
    shared.http_metrics.observe(request, answer).await
}

/// Any origin may call: the token is in a header that no browser adds by itself, and a login
/// cookie counts only from the server's own pages.
fn cors() -> CorsLayer {
    CorsLayer::new()
        .allow_origin(Any)
        .allow_methods([Method::GET, Method::HEAD, Method::POST, Method::PUT, Method::PATCH, Method::DELETE])
        // The wildcard does not cover `Authorization`.
        .allow_headers(AllowHeaders::mirror_request())
        .expose_headers([header::ETAG, header::RETRY_AFTER, header::LOCATION])
        .max_age(Duration::from_secs(3600))
}

async fn no_route() -> Problem {
    ProblemKind::NotFound.because("there is no such route; /api/v1/openapi.json lists them")
}

/// Answers hold tickets and private titles, and a refusal must not outlive its cause.
fn forbid_caching(mut response: Response) -> Response {
    response.headers_mut().entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}

/// Gives a body to the router's own 405, on every route of the process.
fn explain_wrong_method(mut response: Response) -> Response {
    if response.status() != StatusCode::METHOD_NOT_ALLOWED
        || response.headers().contains_key(header::CONTENT_TYPE)
    {
        return response;
    }
    response.headers_mut().remove(header::CONTENT_LENGTH);
    let problem =
        ProblemKind::MethodNotAllowed.because("the Allow header lists the methods that this route takes");
    (std::mem::take(response.headers_mut()), std::mem::take(response.extensions_mut()), problem)
        .into_response()
}
