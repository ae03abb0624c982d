//! The catalog as nodes call it.

use async_trait::async_trait;
use jiff::Timestamp;
use ropewalk_api::internal::pushes::Wait;
use ropewalk_api::internal::{CatalogApi, NodeRegistration, Playable, RecordingReport, Verdict, Viewing};
use ropewalk_api::sites::PlayBatch;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_placement::replicas::Service;
use ropewalk_rope::RopeId;

use crate::catalog::{Catalog, Command, Rejection, SITES_SINCE, recordings, viewing};

#[async_trait]
impl CatalogApi for Catalog {
    async fn playable(&self, rope: RopeId, version: u64) -> Result<Playable, Problem> {
        let playable = self.read_or_recall(move |view| view.playable(rope, version)).await?;
        playable.ok_or_else(|| Rejection::NoRope.into())
    }

    async fn live_playable(&self, rope: RopeId, version: u64) -> Result<(Playable, Vec<Wait>), Problem> {
        let found = self.read_or_recall(move |view| {
            let waits = view.recording(rope)?.map(|record| record.waits).unwrap_or_default();
            Ok(view.playable(rope, version)?.map(|playable| (playable, waits)))
        });
        found.await?.ok_or_else(|| Rejection::NoRope.into())
    }

    /// While records are off, it writes nothing.
    async fn record_plays(&self, batch: PlayBatch) -> Result<(), Problem> {
        let is_kept = self.read_local(|view| {
            Ok(view.cluster_version()? >= SITES_SINCE && view.cluster_settings()?.viewing_records)
        });
        if is_kept.await? { self.write(viewing::Command::Add { batch }.into(), None).await } else { Ok(()) }
    }

    async fn review(&self, viewings: Vec<Viewing>) -> Result<Vec<Verdict>, Problem> {
        self.review_viewings(viewings).await
    }

    /// It needs a quorum only if there is something new to record.
    async fn report_recording(&self, report: RecordingReport) -> Result<bool, Problem> {
        let rope = report.rope;
        self.write(recordings::Command::Report { report, at: Timestamp::now() }.into(), None).await?;
        let record = self.read_local(move |view| view.recording(rope)).await?;
        Ok(record.is_some_and(|record| record.ended.is_none()))
    }

    async fn register_node(&self, node: NodeRegistration) -> Result<Vec<String>, Problem> {
        let id = node.id;
        let known = self.read_local(move |view| view.node(id)).await?;
        if known.as_ref().is_some_and(|known| known.service == Service::Removed) {
            let detail = format!(
                "node {id} was removed from the cluster; to join again, start it with an empty --data"
            );
            return Err(ProblemKind::Conflict.because(detail));
        }
        if known.is_none_or(|known| known.registration != node) {
            tracing::info!(node = %id, url = node.url, "registering a node");
            self.write(Command::RegisterNode { node }, None).await?;
        }
        Ok(self.members().await.into_iter().map(|member| member.url).collect())
    }
}
