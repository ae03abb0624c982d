//! Users, as admins manage them.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use jiff::Timestamp;
use ropewalk_api::access::UserId;
use ropewalk_api::access::{self as api, NewUser, UserOptions, UserPage, UserPatch};
use ropewalk_api::{PageOptions, Problem};
use serde::Deserialize;
use utoipa::IntoParams;

use super::groups;
use crate::Shared;
use crate::access::{GroupId, call, text};
use crate::catalog::Command;
use crate::catalog::access::{AccessCommand, Denial, User, UserChange, keys};
use crate::rest::State;
use crate::rest::extract::{JsonBody, QueryString, Segment};
use crate::rest::idempotency::{self, Retry};
use crate::rest::paging::Paging;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct NameOptions {
    /// Only those whose names begin with this.
    q: Option<String>,
}

/// List users
#[utoipa::path(get, path = "/api/v1/users", tag = "access", params(UserOptions, NameOptions, PageOptions),
    responses((status = 200, description = "One page", body = UserPage), (status = 404, description = "No such group")))]
pub async fn list_users(
    shared: State,
    QueryString(options): QueryString<UserOptions>,
    QueryString(NameOptions { q }): QueryString<NameOptions>,
    paging: Paging,
) -> Result<Json<UserPage>, Problem> {
    let group = match options.group {
        Some(name) => groups::find(&shared, &name).await?,
        None => GroupId::everyone(),
    };
    let page = shared.catalog.read(move |view| {
        let start = q.unwrap_or_default().to_ascii_lowercase();
        let rest = |id: &UserId| id.name().as_bytes().get(start.len()..).unwrap_or_default().into();
        if group == GroupId::everyone() {
            return paging.scan(view, &keys::user(&start), |user| rest(&user.id));
        }
        let (ids, next) = paging.scan(view, &keys::member(&group, &start), rest)?;
        Ok((ids.iter().filter_map(|id| view.user(id).transpose()).collect::<Result<_, _>>()?, next))
    });
    let (users, next) = page.await?;
    Ok(Json(UserPage { items: users.iter().map(describe).collect(), next }))
}

/// Add a user
#[utoipa::path(post, path = "/api/v1/users", tag = "access", params(Retry), request_body = NewUser,
    responses((status = 201, description = "The user", body = api::User), (status = 409, description = "The name is taken")))]
pub async fn add_user(
    shared: State,
    retry: Retry,
    JsonBody(user): JsonBody<NewUser>,
) -> Result<impl IntoResponse, Problem> {
    let name = text::name("name", &user.name)?;
    // A quick hash of the password must not be stored.
    let receipt = retry.receipt(&(&name, user.role, &user.groups));
    let groups = Some(user.groups).filter(|groups| !groups.is_empty());
    let role = Some(user.role.unwrap_or_default());
    let change =
        prepare(&shared, UserPatch { role, password: user.password, groups, disabled: None }).await?;
    call::write(
        &shared.catalog,
        Command::from(AccessCommand::AddUser { name: name.clone(), change, at: Timestamp::now() })
            .once(receipt),
    )
    .await?;
    let location = [(header::LOCATION, format!("/api/v1/users/{name}"))];
    Ok((StatusCode::CREATED, location, get_user(shared, Segment(name)).await?))
}

/// Show a user
#[utoipa::path(get, path = "/api/v1/users/{name}", tag = "access", params(("name" = String, Path)),
    responses((status = 200, description = "The user", body = api::User), (status = 404, description = "No such user")))]
pub async fn get_user(shared: State, Segment(name): Segment) -> Result<Json<api::User>, Problem> {
    Ok(Json(describe(&find(&shared, &name).await?)))
}

/// Change a user's role, password or groups, or disable them
#[utoipa::path(patch, path = "/api/v1/users/{name}", tag = "access", params(("name" = String, Path)),
    request_body = UserPatch,
    responses((status = 200, description = "The user", body = api::User), (status = 404, description = "No such user"),
        (status = 409, description = "No admin could get in afterwards")))]
pub async fn update_user(
    shared: State,
    name: Segment,
    JsonBody(patch): JsonBody<UserPatch>,
) -> Result<Json<api::User>, Problem> {
    let (user, change) = (find(&shared, &name.0).await?.id, prepare(&shared, patch).await?);
    call::write(&shared.catalog, AccessCommand::ChangeUser { user, change }.into()).await?;
    get_user(shared, name).await
}

/// Remove a user
///
/// Their tokens, logins and share links stop working, and their titles stay. A later user of the same
/// name inherits nothing.
#[utoipa::path(delete, path = "/api/v1/users/{name}", tag = "access", params(("name" = String, Path), Retry),
    responses((status = 204, description = "Removed"), (status = 404, description = "No such user"),
        (status = 409, description = "No admin could get in afterwards")))]
pub async fn remove_user(shared: State, Segment(name): Segment, retry: Retry) -> Result<StatusCode, Problem> {
    let command = async { Ok(AccessCommand::RemoveUser { user: find(&shared, &name).await?.id }) };
    idempotency::remove(&shared, retry, command).await
}

pub async fn find(shared: &Shared, name: &str) -> Result<User, Problem> {
    let key = keys::user(&name.to_ascii_lowercase());
    Ok(shared.catalog.read(move |view| view.get(&key)).await?.ok_or(Denial::NoUser)?)
}

async fn prepare(shared: &Shared, patch: UserPatch) -> Result<UserChange, Problem> {
    let mut change = UserChange { role: patch.role, disabled: patch.disabled, ..UserChange::default() };
    if let Some(names) = patch.groups {
        change.groups =
            Some(groups::resolve(shared, "group", names, |view, name| view.group_named(name)).await?);
    }
    if let Some(password) = patch.password {
        change.password_hash = Some(shared.logins.hash(password).await?);
    }
    Ok(change)
}

pub fn describe(user: &User) -> api::User {
    api::User {
        name: user.id.name().into(),
        role: user.role,
        groups: user.groups.iter().map(|group| group.name().into()).collect(),
        disabled: user.disabled,
        has_password: user.password_hash.is_some(),
        created_at: user.created_at,
    }
}
