//! Groups and their members.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use jiff::Timestamp;
use ropewalk_api::access::{Group, GroupPage, NewGroup};
use ropewalk_api::{PageOptions, Problem, ProblemKind};

use super::{Access, Segments, users};
use crate::Shared;
use crate::access::{GroupId, call, text};
use crate::catalog::Command;
use crate::catalog::View;
use crate::catalog::access::{AccessCommand, Denial, keys};
use crate::consensus::StoreError;
use crate::rest::State;
use crate::rest::extract::{JsonBody, Segment};
use crate::rest::idempotency::{self, Retry};
use crate::rest::paging::Paging;

/// List groups
///
/// Editors may ask too, since they put groups on their titles' lists.
#[utoipa::path(get, path = "/api/v1/groups", tag = "access", params(PageOptions),
    responses((status = 200, description = "One page", body = GroupPage)))]
pub async fn list_groups(shared: State, access: Access, paging: Paging) -> Result<Json<GroupPage>, Problem> {
    access.editor()?;
    let page = shared.catalog.read(move |view| paging.scan(view, &keys::group(""), |it| it.id.name().into()));
    let (groups, next) = page.await?;
    let items = groups.into_iter().map(|group| Group {
        name: group.id.name().into(),
        members: group.members,
        created_at: group.created_at,
    });
    Ok(Json(GroupPage { items: items.collect(), next }))
}

/// Add a group
#[utoipa::path(post, path = "/api/v1/groups", tag = "access", params(Retry), request_body = NewGroup,
    responses((status = 201, description = "The group", body = Group), (status = 409, description = "The name is taken")))]
pub async fn add_group(
    shared: State,
    retry: Retry,
    JsonBody(group): JsonBody<NewGroup>,
) -> Result<impl IntoResponse, Problem> {
    let (name, at) = (text::name("name", &group.name)?, Timestamp::now());
    call::write(
        &shared.catalog,
        Command::from(AccessCommand::AddGroup { name: name.clone(), at }).once(retry.receipt(&name)),
    )
    .await?;
    Ok((StatusCode::CREATED, Json(Group { name, members: 0, created_at: at })))
}

/// Remove a group
///
/// Its members lose what it gave them. A later group of the same name inherits nothing.
#[utoipa::path(delete, path = "/api/v1/groups/{name}", tag = "access", params(("name" = String, Path), Retry),
    responses((status = 204, description = "Removed"), (status = 404, description = "No such group")))]
pub async fn remove_group(
    shared: State,
    Segment(name): Segment,
    retry: Retry,
) -> Result<StatusCode, Problem> {
    let command = async { Ok(AccessCommand::RemoveGroup { group: changeable(&shared, &name).await? }) };
    idempotency::remove(&shared, retry, command).await
}

/// Put a user in a group
#[utoipa::path(put, path = "/api/v1/groups/{name}/members/{user}", tag = "access",
    params(("name" = String, Path), ("user" = String, Path)),
    responses((status = 204, description = "They are in it"), (status = 404, description = "No such group or user")))]
pub async fn add_member(shared: State, path: Segments) -> Result<StatusCode, Problem> {
    set_member(&shared, path, true).await
}

/// Take a user out of a group
#[utoipa::path(delete, path = "/api/v1/groups/{name}/members/{user}", tag = "access",
    params(("name" = String, Path), ("user" = String, Path)),
    responses((status = 204, description = "They are not in it"), (status = 404, description = "No such group or user")))]
pub async fn remove_member(shared: State, path: Segments) -> Result<StatusCode, Problem> {
    set_member(&shared, path, false).await
}

async fn set_member(shared: &Shared, path: Segments, is_member: bool) -> Result<StatusCode, Problem> {
    let (group, user) = (changeable(shared, &path.0).await?, users::find(shared, &path.1).await?.id);
    call::write(&shared.catalog, AccessCommand::SetMember { group, user, is_member }.into()).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn find(shared: &Shared, name: &str) -> Result<GroupId, Problem> {
    let name = name.to_ascii_lowercase();
    Ok(shared.catalog.read(move |view| view.group_named(&name)).await?.ok_or(Denial::NoGroup)?)
}

async fn changeable(shared: &Shared, name: &str) -> Result<GroupId, Problem> {
    let built_in = || ProblemKind::Conflict.because("everyone is built in, and every user is always in it");
    Some(find(shared, name).await?).filter(|group| *group != GroupId::everyone()).ok_or_else(built_in)
}

/// The ids of the users or groups that a request's body names, in the same order.
pub async fn resolve<Id: Send + 'static>(
    shared: &Shared,
    kind: &'static str,
    names: Vec<String>,
    find: fn(&View<'_>, &str) -> Result<Option<Id>, StoreError>,
) -> Result<Vec<Id>, Problem> {
    let field = format!("a {kind}'s name");
    let names = names.iter().map(|name| text::name(&field, name)).collect::<Result<Vec<_>, _>>()?;
    let found = shared.catalog.read(move |view| {
        let unknown =
            |name: &str| ProblemKind::BadRequest.because(format!("there is no {kind} named {name}"));
        names
            .iter()
            .map(|name| Ok(find(view, name)?.ok_or_else(|| unknown(name))))
            .collect::<Result<Vec<_>, _>>()
    });
    found.await?.into_iter().collect()
}
