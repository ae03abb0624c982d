//! One rope: showing, changing and deleting it.

use axum::Json;
use axum::http::StatusCode;
use jiff::Timestamp;
use ropewalk_api::{Problem, ProblemKind, Rope, RopePatch, RopeReplicas, RopeStatus, TITLE_CHARS_MAX};
use ropewalk_rope::RopeId;

use super::State;
use super::access::Access;
use super::extract::{JsonBody, Segment};
use super::idempotency::Retry;
use crate::access::receipts::was_made;
use crate::access::{Right, call};
use crate::catalog::Command;
use crate::describe::{self};
use crate::{Shared, status};

/// Show a title
#[utoipa::path(get, path = "/api/v1/ropes/{id}", tag = "ropes", params(("id" = String, Path)),
    security((), ("token" = []), ("login" = []), ("share" = [])),
    responses((status = 200, description = "The title", body = RopeStatus), (status = 404, description = "No such title")))]
pub async fn get_rope(
    shared: State,
    access: Access,
    path: Segment,
) -> Result<impl axum::response::IntoResponse, Problem> {
    let id = access.head(&shared.catalog, path.id()?, Right::Play).await?.id;
    let status = describe::current_status(&shared.catalog, &shared.nodes, id).await?;
    Ok((super::edits::etag(&status.rope), Json(status)))
}

/// Show where a title's replicas are, and their headroom
#[utoipa::path(get, path = "/api/v1/ropes/{id}/replicas", tag = "ropes", params(("id" = String, Path)),
    responses((status = 200, description = "The replicas", body = RopeReplicas), (status = 404, description = "No such title")))]
pub async fn get_replicas(
    shared: State,
    access: Access,
    path: Segment,
) -> Result<Json<RopeReplicas>, Problem> {
    let rope = access.rope(&shared.catalog, path.id()?, Right::Edit).await?;
    let cluster = shared.nodes.survey().await?;
    let replicas = status::replicas(&cluster, &shared.admission.load(), &rope.layouts);
    Ok(Json(RopeReplicas::new(replicas, cluster.disks().count())))
}

/// Rename a title, or make it public or private
#[utoipa::path(patch, path = "/api/v1/ropes/{id}", tag = "ropes", params(("id" = String, Path), Retry),
    request_body = RopePatch,
    responses((status = 200, description = "The title", body = Rope), (status = 404, description = "No such title")))]
pub async fn update_rope(
    shared: State,
    access: Access,
    path: Segment,
    retry: Retry,
    JsonBody(patch): JsonBody<RopePatch>,
) -> Result<Json<Rope>, Problem> {
    let receipt = retry.receipt(&patch);
    let rope = access.head(&shared.catalog, path.id()?, Right::Edit).await?.id;
    let title = patch.title.map(checked_title).transpose()?;
    call::write(
        &shared.catalog,
        Command::UpdateRope { rope, title, public: patch.public, at: Timestamp::now() }.once(receipt),
    )
    .await?;
    current(&shared, rope).await
}

/// Delete a title
///
/// Its space is freed as soon as no session plays it.
#[utoipa::path(delete, path = "/api/v1/ropes/{id}", tag = "ropes", params(("id" = String, Path), Retry),
    responses((status = 204, description = "Deleted"), (status = 404, description = "No such title")))]
pub async fn delete_rope(
    shared: State,
    access: Access,
    path: Segment,
    retry: Retry,
) -> Result<StatusCode, Problem> {
    let (rope, receipt) = (path.id()?, retry.receipt(&()));
    if let Err(refusal) = access.head(&shared.catalog, rope, Right::Edit).await {
        // A repeat finds the rope gone.
        return was_made(&shared.catalog, receipt.as_ref())
            .await?
            .map(|_| StatusCode::NO_CONTENT)
            .ok_or(refusal);
    }
    call::write(&shared.catalog, Command::DeleteRope { rope }.once(receipt)).await?;
    tracing::info!(%rope, "deleted a title");
    shared.repair.wake();
    Ok(StatusCode::NO_CONTENT)
}

pub fn checked_title(title: String) -> Result<String, Problem> {
    if title.trim().is_empty() || title.chars().count() > TITLE_CHARS_MAX {
        let detail =
            format!("title must have from 1 to {TITLE_CHARS_MAX} characters, not all of them spaces");
        return Err(ProblemKind::BadRequest.because(detail));
    }
    Ok(title)
}

pub async fn current(shared: &Shared, id: RopeId) -> Result<Json<Rope>, Problem> {
    describe::current(&shared.catalog, &shared.nodes, id).await.map(Json)
}
