//! [`CatalogApi`] across the network: the calling side and the answering side.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use async_trait::async_trait;
use axum::extract::State;
use axum::routing::post;
use axum::{Json, Router};
use ropewalk_rope::RopeId;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::pushes::{PUSH_PATH, PushCall, PushTarget, Wait};
use super::{CatalogApi, NodeRegistration, Playable, RecordingReport, Verdict, Viewing};
use crate::peer::{Call, Peer};
use crate::sites::PlayBatch;
use crate::{Problem, ProblemKind};

const PLAYABLE: &str = "/internal/v1/catalog/playable";
const LIVE_PLAYABLE: &str = "/internal/v1/catalog/live-playable";
const REPORT_RECORDING: &str = "/internal/v1/catalog/report-recording";
const RECORD_PLAYS: &str = "/internal/v1/catalog/record-plays";
const REVIEW: &str = "/internal/v1/catalog/review";
const REGISTER_NODE: &str = "/internal/v1/catalog/register-node";
/// A coordinator answers it with a `Result`, so that a refusal is not taken for a failure of the call.
pub const CONFIRM_RECORDING_PATH: &str = "/internal/v1/catalog/confirm-recording";
/// The coordinator may wait for copies, or for nodes.
const CONFIRM_PATIENCE: Duration = Duration::from_secs(30);
/// For each coordinator. It is long enough for an election.
const PATIENCE: Duration = Duration::from_secs(5);

/// The catalog, through whichever coordinator answers.
#[derive(Debug, Clone)]
pub struct RemoteCatalog {
    peer: Peer,
    /// In the order in which they are tried.
    urls: Arc<Mutex<Vec<String>>>,
}

impl RemoteCatalog {
    /// Each registration replaces `coordinator_urls` with the cluster's own list.
    pub fn new(peer: Peer, coordinator_urls: Vec<String>) -> Self {
        Self { peer, urls: Arc::new(Mutex::new(coordinator_urls)) }
    }

    fn urls(&self) -> MutexGuard<'_, Vec<String>> {
        self.urls.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn call<T: DeserializeOwned>(&self, path: &str, request: &impl Serialize) -> Result<T, Problem> {
        self.call_within(PATIENCE, path, request).await
    }

    async fn call_within<T: DeserializeOwned>(
        &self,
        patience: Duration,
        path: &str,
        request: &impl Serialize,
    ) -> Result<T, Problem> {
        let mut last =
            ProblemKind::Unavailable.because("no coordinator is known; start the node with --join");
        let urls = self.urls().clone();
        for url in urls {
            match self.peer.call(&url, path, request, patience).await {
                Err(problem) if problem.status >= 500 => last = problem,
                answer => return answer,
            }
            self.urls().sort_by_key(|other| *other == url);
        }
        Err(last)
    }
}

#[async_trait]
impl CatalogApi for RemoteCatalog {
    async fn playable(&self, rope: RopeId, version: u64) -> Result<Playable, Problem> {
        self.call(PLAYABLE, &(rope, version)).await
    }

    async fn live_playable(&self, rope: RopeId, version: u64) -> Result<(Playable, Vec<Wait>), Problem> {
        match self.peer.cluster_version() {
            ..2 => Ok((self.playable(rope, version).await?, Vec::new())),
            _ => self.call(LIVE_PLAYABLE, &(rope, version)).await,
        }
    }

    async fn ask_about_push(&self, call: PushCall) -> Result<Option<PushTarget>, Problem> {
        if self.peer.cluster_version() < 2 {
            return Err(ProblemKind::NotFound.because("there are no channels until the cluster is upgraded"));
        }
        let patience = if matches!(call, PushCall::Open { .. }) { CONFIRM_PATIENCE } else { PATIENCE };
        self.call_within(patience, PUSH_PATH, &call).await?
    }

    async fn report_recording(&self, report: RecordingReport) -> Result<bool, Problem> {
        self.call(REPORT_RECORDING, &report).await
    }

    async fn confirm_recording(&self, rope: RopeId) -> Result<(), Problem> {
        // Version 1 has neither the call nor a minimum.
        if self.peer.cluster_version() < 2 {
            return Ok(());
        }
        self.call_within(CONFIRM_PATIENCE, CONFIRM_RECORDING_PATH, &rope).await?
    }

    async fn record_plays(&self, batch: PlayBatch) -> Result<(), Problem> {
        self.call(RECORD_PLAYS, &batch).await
    }

    async fn review(&self, viewings: Vec<Viewing>) -> Result<Vec<Verdict>, Problem> {
        self.call(REVIEW, &viewings).await
    }

    async fn register_node(&self, node: NodeRegistration) -> Result<Vec<String>, Problem> {
        let current: Vec<String> = self.call(REGISTER_NODE, &node).await?;
        if !current.is_empty() {
            let (mut urls, mut ordered) = (self.urls(), current.clone());
            ordered.sort_by_key(|url| urls.iter().position(|known| known == url).unwrap_or(usize::MAX));
            *urls = ordered;
        }
        Ok(current)
    }
}

/// What a [`RemoteCatalog`] calls. Mount it behind [`Peer::guard`].
pub fn catalog_routes(catalog: Arc<dyn CatalogApi>) -> Router {
    type Catalog = State<Arc<dyn CatalogApi>>;
    let playable = |catalog: Catalog, Call((rope, version))| async move {
        catalog.playable(rope, version).await.map(Json)
    };
    let live = |catalog: Catalog, Call((rope, version))| async move {
        catalog.live_playable(rope, version).await.map(Json)
    };
    let report =
        |catalog: Catalog, Call(report)| async move { catalog.report_recording(report).await.map(Json) };
    let review = |catalog: Catalog, Call(viewings)| async move { catalog.review(viewings).await.map(Json) };
    let record = |catalog: Catalog, Call(batch)| async move { catalog.record_plays(batch).await.map(Json) };
    let register = |catalog: Catalog, Call(node)| async move { catalog.register_node(node).await.map(Json) };
    Router::new()
        .route(PLAYABLE, post(playable))
        .route(LIVE_PLAYABLE, post(live))
        .route(REPORT_RECORDING, post(report))
        .route(RECORD_PLAYS, post(record))
        .route(REVIEW, post(review))
        .route(REGISTER_NODE, post(register))
        .with_state(catalog)
}
