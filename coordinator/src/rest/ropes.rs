//! One rope: showing, changing and deleting it.

use axum::Json;
use jiff::Timestamp;
use ropewalk_api::library::TitlePatch;
use ropewalk_api::{Problem, ProblemKind, Rope, RopeReplicas, RopeStatus, TITLE_CHARS_MAX};
use ropewalk_rope::RopeId;

use super::State;
use super::access::Access;
use super::extract::{JsonBody, Segment};
use super::idempotency::Retry;
use super::library::collections::check_move;
use super::library::trash;
use crate::access::{Right, call};
use crate::catalog::Command;
use crate::catalog::Head;
use crate::catalog::library::{self, Item};
use crate::describe::{self};
use crate::uploads::details;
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
    let status = describe::current_status(&shared.catalog, &shared.nodes, Some(&access), id).await?;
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
    let mut answer = RopeReplicas::new(replicas, cluster.disks().count());
    let codes = rope.layouts.iter().filter_map(|layout| Some(layout.stripes.as_ref()?.code));
    answer.parity = codes.max().filter(|code| code.data() > 1).map(|code| ropewalk_api::Parity(Some(code)));
    Ok(Json(answer))
}

/// Rename, describe or move a title, or make it public or private
///
/// The sessions of whoever may no longer play it end.
#[utoipa::path(patch, path = "/api/v1/ropes/{id}", tag = "ropes", params(("id" = String, Path), Retry),
    request_body = TitlePatch,
    responses((status = 200, description = "The title", body = RopeStatus), (status = 404, description = "No such title or collection"),
        (status = 409, description = "Its collection is public or cannot take it, or it has too many fields")))]
pub async fn update_rope(
    shared: State,
    access: Access,
    path: Segment,
    retry: Retry,
    JsonBody(patch): JsonBody<TitlePatch>,
) -> Result<Json<RopeStatus>, Problem> {
    let (receipt, at) = (retry.receipt(&patch), Timestamp::now());
    let Head { id: rope, inherited, .. } = access.head(&shared.catalog, path.id()?, Right::Edit).await?;
    let change = details::checked(patch)?;
    let (title, public) = (change.title.clone().map(checked_title).transpose()?, change.public);
    check_move(&shared, &access, &inherited, change.collection, public).await?;
    // Every cluster version has these two.
    let command = match (TitlePatch { title: None, public: None, ..change.clone() }) == TitlePatch::default()
    {
        true => Command::UpdateRope { rope, title, public, at },
        false => library::Command::ChangeTitle { rope, change, at }.into(),
    };
    call::write(&shared.catalog, command.once(receipt)).await?;
    describe::current_status(&shared.catalog, &shared.nodes, Some(&access), rope).await.map(Json)
}

/// Delete a title
///
/// Its space is freed as soon as no session plays it. It is final, unless the setting `delete_to_trash` is on.
#[utoipa::path(delete, path = "/api/v1/ropes/{id}", tag = "ropes", params(("id" = String, Path), Retry),
    responses((status = 204, description = "Deleted, or with `Ropewalk-Trashed` moved to the trash"), (status = 404, description = "No such title")))]
pub async fn delete_rope(
    shared: State,
    access: Access,
    path: Segment,
    retry: Retry,
) -> Result<axum::response::Response, Problem> {
    let rope = path.id()?;
    trash::delete(&shared, &access, Item::Rope(rope), Command::DeleteRope { rope }, retry).await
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
