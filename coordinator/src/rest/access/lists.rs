//! The play list and edit list of a rope or a collection.

use std::collections::BTreeMap;

use axum::Json;
use ropewalk_api::Problem;
use ropewalk_api::access::UserId;
use ropewalk_api::access::UserRole;
use ropewalk_api::access::{AccessList, AccessLists, AccessPatch, Permission};
use serde::Serialize;
use utoipa::ToSchema;

use super::Access;
use super::groups::resolve;
use crate::Shared;
use crate::access::{Right, call};
use crate::catalog::access::{AccessCommand, Denial, LISTED_MAX, keys};
use crate::catalog::access::{GroupId, RopeAccess};
use crate::catalog::library::{self, Collection, Misfit};
use crate::catalog::{Rejection, View};
use crate::consensus::StoreError;
use crate::rest::State;
use crate::rest::extract::{JsonBody, Segment};

/// Who may play and edit it.
#[derive(Serialize, ToSchema)]
pub struct AccessStatus {
    #[serde(flatten)]
    lists: AccessLists,
    /// The users on the lists whose role is `viewer`, and who therefore edit nothing.
    viewers: Vec<String>,
}

/// Show who may play and edit a title
#[utoipa::path(get, path = "/api/v1/ropes/{id}/access", tag = "access", params(("id" = String, Path)),
    responses((status = 200, description = "The lists", body = AccessStatus), (status = 404, description = "No such title")))]
pub async fn get_access(shared: State, access: Access, path: Segment) -> Result<Json<AccessStatus>, Problem> {
    access.user()?;
    let head = access.head(&shared.catalog, path.id()?, Right::Play).await?;
    describe(&shared, access.may(Right::Edit, &head), head.is_public(), head.access).await
}

/// Put users and groups on a title's lists, or take them off
///
/// The sessions of whoever may no longer play it end.
#[utoipa::path(patch, path = "/api/v1/ropes/{id}/access", tag = "access", params(("id" = String, Path)),
    request_body = AccessPatch,
    responses((status = 200, description = "The lists", body = AccessStatus), (status = 404, description = "No such title"),
        (status = 409, description = "The lists would be too long")))]
pub async fn update_access(
    shared: State,
    access: Access,
    path: Segment,
    JsonBody(patch): JsonBody<AccessPatch>,
) -> Result<Json<AccessStatus>, Problem> {
    let rope = access.head(&shared.catalog, path.id()?, Right::Edit).await?.id;
    let (users, groups) = changes(&shared, patch).await?;
    call::write(&shared.catalog, AccessCommand::ChangeLists { rope, users, groups }.into()).await?;
    let head = shared.catalog.read_local(move |view| view.head(rope)).await?.ok_or(Rejection::NoRope)?;
    describe(&shared, access.may(Right::Edit, &head), head.is_public(), head.access).await
}

/// Show who may see and edit a collection, besides those whom the collections above it name
#[utoipa::path(get, path = "/api/v1/collections/{id}/access", tag = "access", params(("id" = String, Path)),
    responses((status = 200, description = "The lists", body = AccessStatus), (status = 404, description = "No such collection")))]
pub async fn get_collection_access(
    shared: State,
    access: Access,
    path: Segment,
) -> Result<Json<AccessStatus>, Problem> {
    access.user()?;
    describe_collection(&shared, &access, access.collection(&shared.catalog, path.id()?, Right::Play).await?)
        .await
}

/// Put users and groups on a collection's lists, or take them off
///
/// The lists hold for all that is in it, now and later. The sessions of whoever may no longer play a title end.
#[utoipa::path(patch, path = "/api/v1/collections/{id}/access", tag = "access", params(("id" = String, Path)), request_body = AccessPatch,
    responses(
        (status = 200, description = "The lists", body = AccessStatus),
        (status = 404, description = "No such collection"),
        (status = 409, description = "The lists would be too long")))]
pub async fn update_collection_access(
    shared: State,
    access: Access,
    path: Segment,
    JsonBody(patch): JsonBody<AccessPatch>,
) -> Result<Json<AccessStatus>, Problem> {
    let id = access.collection(&shared.catalog, path.id()?, Right::Edit).await?.id;
    let (users, groups) = changes(&shared, patch).await?;
    call::write(&shared.catalog, library::Command::ChangeLists { id, users, groups }.into()).await?;
    let collection = shared.catalog.read_local(move |view| view.collection(id)).await?;
    describe_collection(&shared, &access, collection.ok_or(Misfit::NoCollection)?).await
}

async fn describe_collection(
    shared: &Shared,
    access: &Access,
    it: Collection,
) -> Result<Json<AccessStatus>, Problem> {
    describe(shared, access.may_use(Right::Edit, &it), it.public || it.inherited.is_public(), it.access).await
}

type Changes<Id> = BTreeMap<Id, Option<Right>>;

async fn changes(
    shared: &Shared,
    patch: AccessPatch,
) -> Result<(Changes<UserId>, Changes<GroupId>), Problem> {
    if patch.users.len() + patch.groups.len() > 2 * LISTED_MAX {
        return Err(Denial::ListsTooLong.into());
    }
    let (user_names, user_rights): (_, Vec<_>) = patch.users.into_iter().map(as_right).unzip();
    let (group_names, group_rights): (_, Vec<_>) = patch.groups.into_iter().map(as_right).unzip();
    let users =
        resolve(shared, "user", user_names, |view, name| Ok(view.get(&keys::user(name))?.map(|it| it.id)));
    let users = users.await?.into_iter().zip(user_rights).collect();
    let groups = resolve(shared, "group", group_names, |view, name| view.group_named(name));
    let groups = groups.await?.into_iter().zip(group_rights).collect();
    Ok((users, groups))
}

fn as_right((name, permission): (String, Permission)) -> (String, Option<Right>) {
    match permission {
        Permission::None => (name, None),
        Permission::Play => (name, Some(Right::Play)),
        Permission::Edit => (name, Some(Right::Edit)),
    }
}

async fn describe(
    shared: &Shared,
    may_edit: bool,
    public: bool,
    own: RopeAccess,
) -> Result<Json<AccessStatus>, Problem> {
    let lists = shared.catalog.read_local(move |view| {
        let shown = |right| may_edit.then(|| list(view, &own, right)).transpose();
        let creator = view.user(&own.creator)?.map(|user| user.id.name().into());
        let (play, edit) = (shown(Right::Play)?, shown(Right::Edit)?);
        let mut viewers = Vec::new();
        for id in own.users.keys().filter(|_| may_edit) {
            viewers.extend(
                view.user(id)?.filter(|user| user.role == UserRole::Viewer).map(|_| id.name().into()),
            );
        }
        Ok(AccessStatus { lists: AccessLists { creator, public, may_edit, play, edit }, viewers })
    });
    lists.await.map(Json)
}

/// Those who were removed are left out, or they would be taken for their namesakes.
fn list(view: &View<'_>, own: &RopeAccess, right: Right) -> Result<AccessList, StoreError> {
    let mut list = AccessList::default();
    for (id, _) in own.users.iter().filter(|(_, given)| **given == right) {
        list.users.extend(view.user(id)?.map(|_| id.name().into()));
    }
    for (id, _) in own.groups.iter().filter(|(_, given)| **given == right) {
        list.groups.extend(view.has_group(id)?.then(|| id.name().into()));
    }
    Ok(list)
}
