//! One rope: showing, changing and deleting it.

use axum::Json;
use axum::http::StatusCode;
use jiff::Timestamp;
use ropewalk_api::internal::{Playable, StoredStrand};
use ropewalk_api::{Problem, ProblemKind, Replicas, Rope, RopePatch, TITLE_CHARS_MAX, Track};
use ropewalk_rope::RopeId;

use super::State;
use super::access::Access;
use super::extract::{JsonBody, Segment};
use super::idempotency::{Retry, was_made};
use crate::access::Right;
use crate::catalog::{Command, Entry, Rejection};
use crate::nodes::ClusterView;
use crate::{Shared, status};

/// Show a rope
#[utoipa::path(get, path = "/api/v1/ropes/{id}", tag = "ropes", params(("id" = String, Path)),
    security((), ("token" = []), ("login" = []), ("share" = [])),
    responses((status = 200, description = "The rope", body = Rope), (status = 404, description = "No such rope")))]
pub async fn get_rope(
    shared: State,
    access: Access,
    path: Segment,
) -> Result<impl axum::response::IntoResponse, Problem> {
    let rope = current(&shared, access.head(&shared, path.id()?, Right::Play).await?.id).await?;
    Ok((super::edits::etag(&rope), rope))
}

/// Show where a rope's replicas are, and their headroom
#[utoipa::path(get, path = "/api/v1/ropes/{id}/replicas", tag = "ropes", params(("id" = String, Path)),
    responses((status = 200, description = "The replicas", body = Replicas), (status = 404, description = "No such rope")))]
pub async fn get_replicas(shared: State, access: Access, path: Segment) -> Result<Json<Replicas>, Problem> {
    let rope = access.rope(&shared, path.id()?, Right::Edit).await?;
    let cluster = shared.nodes.survey().await?;
    Ok(Json(status::replicas(&cluster, &shared.admission.load(), &rope.layouts)))
}

/// Rename a rope, or make it public or private
#[utoipa::path(patch, path = "/api/v1/ropes/{id}", tag = "ropes", params(("id" = String, Path), Retry),
    request_body = RopePatch,
    responses((status = 200, description = "The rope", body = Rope), (status = 404, description = "No such rope")))]
pub async fn update_rope(
    shared: State,
    access: Access,
    path: Segment,
    retry: Retry,
    JsonBody(patch): JsonBody<RopePatch>,
) -> Result<Json<Rope>, Problem> {
    let receipt = retry.receipt(&patch);
    let rope = access.head(&shared, path.id()?, Right::Edit).await?.id;
    let title = patch.title.map(checked_title).transpose()?;
    shared
        .catalog
        .write(Command::UpdateRope { rope, title, public: patch.public, at: Timestamp::now() }.once(receipt))
        .await?;
    current(&shared, rope).await
}

/// Delete a rope
///
/// Its space is freed as soon as no session plays it.
#[utoipa::path(delete, path = "/api/v1/ropes/{id}", tag = "ropes", params(("id" = String, Path), Retry),
    responses((status = 204, description = "Deleted"), (status = 404, description = "No such rope")))]
pub async fn delete_rope(
    shared: State,
    access: Access,
    path: Segment,
    retry: Retry,
) -> Result<StatusCode, Problem> {
    let (rope, receipt) = (path.id()?, retry.receipt(&()));
    if let Err(refusal) = access.head(&shared, rope, Right::Edit).await {
        // A repeat finds the rope gone.
        return was_made(&shared, receipt.as_ref()).await?.map(|_| StatusCode::NO_CONTENT).ok_or(refusal);
    }
    shared.catalog.write(Command::DeleteRope { rope }.once(receipt)).await?;
    tracing::info!(%rope, "deleted a rope");
    shared.repair.wake();
    Ok(StatusCode::NO_CONTENT)
}

pub async fn current(shared: &Shared, id: RopeId) -> Result<Json<Rope>, Problem> {
    let rope = shared.catalog.read(move |view| view.listed(id)).await?;
    let cluster = shared.nodes.reload().await?;
    Ok(Json(describe(&cluster, rope.ok_or(Rejection::NoRope)?)))
}

pub fn checked_title(title: String) -> Result<String, Problem> {
    if title.trim().is_empty() || title.chars().count() > TITLE_CHARS_MAX {
        let detail =
            format!("title must have from 1 to {TITLE_CHARS_MAX} characters, not all of them spaces");
        return Err(ProblemKind::BadRequest.because(detail));
    }
    Ok(title)
}

/// It needs only what [`View::listed`](crate::catalog::View::listed) gives.
pub fn describe(cluster: &ClusterView, Entry { head, playable, layouts, .. }: Entry) -> Rope {
    let replicas = layouts.iter().map(|layout| status::replica_counts(cluster, layout).0).min().unwrap_or(0);
    let replicas_wanted = cluster.roster.settings.replicas.into();
    let Playable { timeline, strands, .. } = playable;
    Rope {
        id: head.id,
        version: head.version,
        title: head.title,
        duration_s: timeline.duration().seconds(),
        public: head.public,
        size_bytes: strands.iter().map(|strand| strand.info.sections.file_bytes()).sum(),
        replicas,
        replicas_wanted,
        created_at: head.created_at,
        tracks: timeline.tracks.iter().filter_map(|track| describe_track(track, &strands)).collect(),
        converted: head.converted,
        silence_saved_bytes: strands.iter().map(|strand| strand.info.silence_saved_bytes).sum(),
        recording: head.recording,
        interrupted: head.interrupted,
        left_out: head.left_out,
    }
}

/// A track has the format of its first strand; one that is all gaps has none, and is not shown.
fn describe_track(track: &ropewalk_rope::Track, strands: &[StoredStrand]) -> Option<Track> {
    let first = track.intervals().next()?.strand;
    let info = &strands.iter().find(|strand| strand.info.id == first)?.info;
    let (picture, sound) = (info.format.picture, info.format.sound);
    Some(Track {
        id: track.id.0,
        medium: track.medium,
        role: track.role,
        name: track.name.clone(),
        default: track.default,
        rendition_of: track.rendition_of.map(|id| id.0),
        codec: info.format.codec.clone(),
        duration_s: track.duration().seconds(),
        bitrate_bps: info.rate.mean_bytes_per_s.saturating_mul(8),
        language: track.language.clone(),
        width: picture.map(|picture| picture.width),
        height: picture.map(|picture| picture.height),
        rotation_degrees: picture.map(|picture| picture.rotation_degrees()),
        sample_rate_hz: sound.map(|sound| sound.sample_rate_hz),
        channels: sound.map(|sound| sound.channels),
    })
}
