//! Counts and logs requests by their route's pattern. Paths and headers hold tickets and tokens, and
//! are never recorded.

use std::time::Instant;

use axum::Router;
use axum::extract::{MatchedPath, Request, State};
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use prometheus::{HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry};

use crate::register;

/// A client can make up any other, and labels must be few.
const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];

/// What a process counts of its requests.
#[derive(Clone)]
pub struct HttpMetrics {
    failures: IntCounter,
    requests: IntCounterVec,
    duration: HistogramVec,
}

impl HttpMetrics {
    /// Adds them to `registry`, which a coordinator does by itself. Panics if they are there already.
    pub fn new(registry: &Registry) -> Self {
        let failures = IntCounter::new("ropewalk_http_failures_total", "Answers with a 5xx other than 503");
        let requests = Opts::new("ropewalk_http_requests_total", "Requests answered");
        let duration = HistogramOpts::new(
            "ropewalk_http_request_duration_seconds",
            "Time from a request's headers to its answer's headers",
        )
        .buckets(vec![0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0, 600.0]);
        Self {
            failures: register(registry, failures),
            requests: register(registry, IntCounterVec::new(requests, &["method", "route", "status"])),
            duration: register(registry, HistogramVec::new(duration, &["method", "route"])),
        }
    }

    /// Counts the requests to `routes`.
    pub fn watch(self, routes: Router) -> Router {
        let observe = async |State(metrics): State<Self>, request: Request, next: Next| {
            metrics.observe(request, |request| next.run(request)).await
        };
        routes.layer(from_fn_with_state(self, observe))
    }

    pub(super) async fn observe<Answer: Future<Output = Response>>(
        &self,
        request: Request,
        answer: impl FnOnce(Request) -> Answer,
    ) -> Response {
        let method = METHODS.into_iter().find(|&known| request.method() == known).unwrap_or("other");
        let matched = request.extensions().get::<MatchedPath>().cloned();
        let route = matched.as_ref().map_or("unmatched", MatchedPath::as_str);
        let started = Instant::now();
        let response = answer(request).await;

        let (status, duration_s) = (response.status(), started.elapsed().as_secs_f64());
        self.requests.with_label_values(&[method, route, status.as_str()]).inc();
        self.duration.with_label_values(&[method, route]).observe(duration_s);
        // Refusals are the server at work, and come in floods.
        if status.is_server_error() && status != StatusCode::SERVICE_UNAVAILABLE {
            self.failures.inc();
            tracing::warn!(method, route, status = status.as_u16(), duration_s, "request failed");
        } else {
            tracing::debug!(method, route, status = status.as_u16(), duration_s, "request answered");
        }
        response
    }
}
