//! Making, showing, changing and deleting collections.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use jiff::Timestamp;
use ropewalk_api::library::{
    self as api, CollectionKind, CollectionOptions, CollectionPage, CollectionPatch, DeletionOptions,
    NewCollection,
};
use ropewalk_api::{PageOptions, Problem, ProblemKind, random_id};
use ropewalk_rope::CollectionId;

use super::trash;
use crate::Shared;
use crate::access::receipts::was_made;
use crate::access::{Access, Right, call};
use crate::catalog::View;
use crate::catalog::access::RopeAccess;
use crate::catalog::library::{Collection, Command, Inherited, Item, Misfit, keys};
use crate::catalog::records::Receipt;
use crate::consensus::StoreError;
use crate::rest::State;
use crate::rest::extract::{JsonBody, QueryString, Segment};
use crate::rest::idempotency::Retry;
use crate::rest::paging::Paging;
use crate::uploads::details::{check_description, check_name};

/// List collections
///
/// Only those in a `parent` that is public or shared can be listed without a token.
#[utoipa::path(get, path = "/api/v1/collections", tag = "collections", params(CollectionOptions, PageOptions), security((), ("token" = []), ("login" = []), ("share" = [])),
    responses((status = 200, description = "One page", body = CollectionPage), (status = 404, description = "No such collection")))]
pub async fn list_collections(
    shared: State,
    access: Access,
    QueryString(CollectionOptions { parent, under, path }): QueryString<CollectionOptions>,
    paging: Paging,
) -> Result<Json<CollectionPage>, Problem> {
    match (parent.xor(under), parent.and(under).is_some() || parent.or(under).is_some() && path.is_some()) {
        (_, true) => {
            return Err(ProblemKind::BadRequest.because("give at most one of parent, under and path"));
        }
        (Some(id), _) => drop(access.collection(&shared.catalog, id, Right::Play).await?),
        (None, _) => drop(access.user()?),
    }
    let trees = shared.catalog.trees();
    let page = shared.catalog.read(move |view| {
        let tree = trees.get(view)?;
        let reach = || tree.reach(&access, Right::Play);
        let mut sorted = match (parent, under, path) {
            (Some(id), ..) => view.sorted(parent, tree.children(id))?,
            (_, Some(id), _) => tree.from(id).skip(1).map(|it| (it.id.to_bytes().into(), it.id)).collect(),
            (.., Some(path)) => view.sorted(None, tree.at_path(&reach(), &path).into_iter())?,
            _ => view.sorted(None, tree.tops(&reach()))?,
        };
        sorted.retain(|it| paging.after.as_ref() < Some(&it.0));
        sorted.sort();
        let (page, next) = paging.cut(sorted, |it| it.0.clone());
        let items = page.into_iter().filter_map(|(_, id)| describe(view, &access, id).transpose());
        Ok(CollectionPage { items: items.collect::<Result<_, _>>()?, next })
    });
    page.await.map(Json)
}

/// Make a collection or a playlist
#[utoipa::path(post, path = "/api/v1/collections", tag = "collections", params(Retry), request_body = NewCollection,
    responses(
        (status = 201, description = "The collection", body = api::Collection),
        (status = 404, description = "No such parent"),
        (status = 409, description = "The name is taken, or the parent is a playlist or too deep")))]
pub async fn add_collection(
    shared: State,
    access: Access,
    retry: Retry,
    JsonBody(new): JsonBody<NewCollection>,
) -> Result<Response, Problem> {
    let (creator, id) = (access.editor()?, random_id::<CollectionId>());
    check_name("name", &new.name)?;
    check_description(new.description.as_deref())?;
    check_destination(&shared, &access, new.parent).await?;
    let receipt = retry.receipt(&new).map(|receipt| Receipt { rope: Some(id.to_bytes().into()), ..receipt });
    let collection = Collection {
        id,
        name: new.name,
        kind: new.kind.unwrap_or_default(),
        parent: new.parent,
        description: new.description.unwrap_or_default(),
        cover: None,
        public: new.public.unwrap_or(false),
        access: RopeAccess::of(creator),
        created_at: Timestamp::now(),
        trashed: None,
        inherited: Inherited::default(),
    };
    write(&shared, Command::AddCollection { collection }, receipt.clone()).await?;
    // Of two requests with one key, the first to commit makes the collection.
    let first = was_made(&shared.catalog, receipt.as_ref()).await?.and_then(|receipt| receipt.rope);
    let made = current(&shared, access, first.map_or(id, |first| first.to_bytes().into())).await?;
    Ok((StatusCode::CREATED, [(header::LOCATION, format!("/api/v1/collections/{}", made.id))], made)
        .into_response())
}

/// Show a collection
#[utoipa::path(get, path = "/api/v1/collections/{id}", tag = "collections", params(("id" = String, Path)), security((), ("token" = []), ("login" = []), ("share" = [])),
    responses((status = 200, description = "The collection", body = api::Collection), (status = 404, description = "No such collection")))]
pub async fn get_collection(
    shared: State,
    access: Access,
    path: Segment,
) -> Result<Json<api::Collection>, Problem> {
    let id = access.collection(&shared.catalog, path.id()?, Right::Play).await?.id;
    current(&shared, access, id).await
}

/// Rename, move or describe a collection, or make it public or private
///
/// The sessions of whoever may no longer play what it holds end.
#[utoipa::path(patch, path = "/api/v1/collections/{id}", tag = "collections", params(("id" = String, Path), Retry),
    request_body = CollectionPatch,
    responses(
        (status = 200, description = "The collection", body = api::Collection),
        (status = 404, description = "No such collection, parent or cover"),
        (status = 409, description = "The name is taken, it would be in itself or too deep, or a collection above it is public")))]
pub async fn update_collection(
    shared: State,
    access: Access,
    path: Segment,
    retry: Retry,
    JsonBody(change): JsonBody<CollectionPatch>,
) -> Result<Json<api::Collection>, Problem> {
    let old = access.collection(&shared.catalog, path.id()?, Right::Edit).await?;
    change.name.iter().try_for_each(|name| check_name("name", name))?;
    check_description(change.description.as_deref())?;
    check_move(&shared, &access, &old.inherited, change.parent, change.public).await?;
    if let Some(Some(cover)) = change.cover {
        access.head(&shared.catalog, cover, Right::Play).await?;
    }
    let (id, receipt) = (old.id, retry.receipt(&change));
    write(&shared, Command::ChangeCollection { id, change }, receipt).await?;
    current(&shared, access, id).await
}

/// Delete a collection
///
/// It is final, unless the setting `delete_to_trash` is on. The titles of a playlist stay.
#[utoipa::path(delete, path = "/api/v1/collections/{id}", tag = "collections", params(("id" = String, Path), DeletionOptions, Retry),
    responses(
        (status = 204, description = "Deleted, or with `Ropewalk-Trashed` moved to the trash"),
        (status = 404, description = "No such collection"),
        (status = 409, description = "It is not empty")))]
pub async fn delete_collection(
    shared: State,
    access: Access,
    path: Segment,
    QueryString(DeletionOptions { recursive }): QueryString<DeletionOptions>,
    retry: Retry,
) -> Result<Response, Problem> {
    let id = path.id()?;
    let last = Command::DeleteCollection { id, recursive, by: access.user()?, at: Timestamp::now() };
    trash::delete(&shared, &access, Item::Collection(id), last.into(), retry).await
}

/// Whoever puts something in a collection must be allowed to edit that.
pub async fn check_destination(
    shared: &Shared,
    access: &Access,
    id: Option<CollectionId>,
) -> Result<Inherited, Problem> {
    let Some(id) = id else { return Ok(Inherited::default()) };
    if access.collection(&shared.catalog, id, Right::Edit).await?.kind == CollectionKind::Playlist {
        return Err(Misfit::IsPlaylist.into());
    }
    shared.catalog.read_local(move |view| view.inherited(Some(id))).await
}

/// The same for what has `inherited` now and is perhaps moved `to` another. Making it private must have effect.
pub async fn check_move(
    shared: &Shared,
    access: &Access,
    inherited: &Inherited,
    to: Option<Option<CollectionId>>,
    public: Option<bool>,
) -> Result<(), Problem> {
    let moved = match to.filter(|&to| to != inherited.0.first().map(|it| it.crumb.id)) {
        Some(to) => Some(check_destination(shared, access, to).await?),
        None => None,
    };
    match moved.as_ref().unwrap_or(inherited).0.iter().rfind(|it| it.public && public == Some(false)) {
        Some(above) => Err(ProblemKind::Conflict.because(format!(
            "it is public because the collection “{}” is; make that private, or move it out",
            above.crumb.name
        ))),
        None => Ok(()),
    }
}

pub async fn write(shared: &Shared, command: Command, receipt: Option<Receipt>) -> Result<(), Problem> {
    call::write(&shared.catalog, crate::catalog::Command::from(command).once(receipt)).await
}

pub async fn current(
    shared: &Shared,
    access: Access,
    id: CollectionId,
) -> Result<Json<api::Collection>, Problem> {
    let found = shared.catalog.read_local(move |view| describe(view, &access, id)).await?;
    Ok(Json(found.ok_or(Misfit::NoCollection)?))
}

/// The path of the collection that something is in, as far up as the caller may see.
pub fn path_of(access: &Access, inherited: &Inherited) -> Option<String> {
    let seen = inherited.0[..access.seen_ancestors(inherited)].iter().rev();
    seen.map(|it| it.crumb.name.clone()).reduce(|path, name| path + "/" + &name)
}

pub fn describe(
    view: &View<'_>,
    access: &Access,
    id: CollectionId,
) -> Result<Option<api::Collection>, StoreError> {
    let Some(it) = view.collection(id)? else { return Ok(None) };
    let chosen =
        it.cover.map(|id| view.head(id)).transpose()?.flatten().filter(|head| access.may(Right::Play, head));
    let cover = match chosen {
        Some(head) => Some(head.id),
        None => view.first_titles(access, &it, 1)?.pop(),
    };
    let ropes = match it.kind {
        CollectionKind::Folder => view.get(&keys::usage(Some(id)))?.unwrap_or_default().ropes,
        CollectionKind::Playlist => view.order(id)?.ropes.len() as u64,
    };
    let seen = &it.inherited.0[..access.seen_ancestors(&it.inherited)];
    Ok(Some(api::Collection {
        id,
        kind: it.kind,
        parent: it.parent.filter(|_| !seen.is_empty()),
        path: path_of(access, &it.inherited)
            .map_or_else(|| it.name.clone(), |above| format!("{above}/{}", it.name)),
        ancestors: seen.iter().rev().map(|above| above.crumb.clone()).collect(),
        cover,
        public: it.public || it.inherited.is_public(),
        public_by_collection: it.inherited.is_public(),
        may_edit: access.may_use(Right::Edit, &it),
        ropes,
        created_at: it.created_at,
        name: it.name,
        description: it.description,
    }))
}
