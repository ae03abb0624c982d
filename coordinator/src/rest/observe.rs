//! Counts and logs requests by their route's pattern. Paths and headers hold tickets and tokens, and
//! are never recorded.

use std::time::Instant;

use axum::extract::{MatchedPath, Request};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::Response;
use prometheus::{HistogramOpts, HistogramVec, IntCounterVec, Opts, Registry};

use super::State;
use crate::register;

/// A client can make up any other, and labels must be few.
const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];

pub struct HttpMetrics {
    requests: IntCounterVec,
    duration: HistogramVec,
}

impl HttpMetrics {
    pub fn new(registry: &Registry) -> Self {
        let requests = Opts::new("ropewalk_http_requests_total", "Requests answered");
        let duration = HistogramOpts::new(
            "ropewalk_http_request_duration_seconds",
            "Time from a request's headers to its answer's headers",
        )
        .buckets(vec![0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0, 600.0]);
        Self {
            requests: register(registry, IntCounterVec::new(requests, &["method", "route", "status"])),
            duration: register(registry, HistogramVec::new(duration, &["method", "route"])),
        }
    }
}

pub async fn observe(shared: State, request: Request, next: Next) -> Response {
    let method = METHODS.into_iter().find(|&known| request.method() == known).unwrap_or("other");
    let matched = request.extensions().get::<MatchedPath>().cloned();
    let route = matched.as_ref().map_or("unmatched", MatchedPath::as_str);
    let started = Instant::now();
    let response = next.run(request).await;

    let (status, duration_s) = (response.status(), started.elapsed().as_secs_f64());
    shared.http_metrics.requests.with_label_values(&[method, route, status.as_str()]).inc();
    shared.http_metrics.duration.with_label_values(&[method, route]).observe(duration_s);
    // Refusals are the server at work, and come in floods.
    if status.is_server_error() && status != StatusCode::SERVICE_UNAVAILABLE {
        tracing::warn!(method, route, status = status.as_u16(), duration_s, "request failed");
    } else {
        tracing::debug!(method, route, status = status.as_u16(), duration_s, "request answered");
    }
    response
}
