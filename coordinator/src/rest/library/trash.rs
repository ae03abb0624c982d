//! The trash.

use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use jiff::Timestamp;
use ropewalk_api::library::{self as api, TRASHED_HEADER, TrashItem, TrashKind, TrashPage};
use ropewalk_api::{PageOptions, Problem, RopeStatus, TrashUsage};
use ropewalk_rope::RopeId;

use super::collections::{self, path_of, write};
use crate::access::receipts::was_made;
use crate::access::{Access, Right, call};
use crate::catalog::access::keys::{index_entry, within};
use crate::catalog::library::{Command, Item, Misfit, Tree, TreeCache, keys};
use crate::catalog::{self, View};
use crate::consensus::StoreError;
use crate::rest::State;
use crate::rest::extract::Segment;
use crate::rest::idempotency::Retry;
use crate::rest::paging::Paging;
use crate::{Shared, describe, library};

const READ_AT_ONCE: usize = 256;

/// List what the caller may restore
#[utoipa::path(get, path = "/api/v1/trash", tag = "trash", params(PageOptions),
    responses((status = 200, description = "One page", body = TrashPage)))]
pub async fn list_trash(shared: State, access: Access, paging: Paging) -> Result<Json<TrashPage>, Problem> {
    access.editor()?;
    let trees = shared.catalog.trees();
    let page = shared.catalog.read(move |view| {
        let (mut found, mut after) = (Vec::new(), paging.after.clone());
        while found.len() <= paging.limit {
            let entries =
                view.scan(&keys::trash(), after.map(|it| within(&keys::trash(), &it)), READ_AT_ONCE)?;
            let Some(last) = entries.last() else { break };
            after = Some(keys::trash_place(last));
            for entry in entries {
                found.extend(item(view, &trees, &access, entry.item)?.map(|item| (entry, item)));
            }
        }
        let (page, next) = paging.cut(found, |it| keys::trash_place(&it.0));
        Ok(TrashPage { items: page.into_iter().map(|it| it.1).collect(), next })
    });
    page.await.map(Json)
}

/// Move a title to the trash
///
/// It answers as deleted until it is restored, and is deleted for good after `trash_keep_s`. The call is safe to
/// repeat.
#[utoipa::path(post, path = "/api/v1/ropes/{id}/trash", tag = "trash", params(("id" = String, Path)),
    responses((status = 200, description = "It is in the trash", body = TrashItem), (status = 404, description = "No such title")))]
pub async fn trash_rope(shared: State, access: Access, path: Segment) -> Result<Json<TrashItem>, Problem> {
    trash(&shared, &access, Item::Rope(path.id()?)).await.map(Json)
}

/// Move a collection to the trash
///
/// It answers as deleted until it is restored, and is deleted for good after `trash_keep_s`. The call is safe to
/// repeat.
#[utoipa::path(post, path = "/api/v1/collections/{id}/trash", tag = "trash", params(("id" = String, Path)),
    responses((status = 200, description = "It is in the trash", body = TrashItem), (status = 404, description = "No such collection")))]
pub async fn trash_collection(
    shared: State,
    access: Access,
    path: Segment,
) -> Result<Json<TrashItem>, Problem> {
    trash(&shared, &access, Item::Collection(path.id()?)).await.map(Json)
}

/// Restore a title from the trash
///
/// It has its id, versions, links and lists again. The call is safe to repeat.
#[utoipa::path(post, path = "/api/v1/ropes/{id}/restore", tag = "trash", params(("id" = String, Path)),
    responses(
        (status = 200, description = "The title", body = RopeStatus),
        (status = 404, description = "No such title"),
        (status = 409, description = "Its collection is in the trash")))]
pub async fn restore_rope(shared: State, access: Access, path: Segment) -> Result<Json<RopeStatus>, Problem> {
    let id = path.id()?;
    restore(&shared, &access, Item::Rope(id)).await?;
    describe::current_status(&shared.catalog, &shared.nodes, Some(&access), id).await.map(Json)
}

/// Restore a collection from the trash, with all that it held
///
/// The call is safe to repeat.
#[utoipa::path(post, path = "/api/v1/collections/{id}/restore", tag = "trash", params(("id" = String, Path)),
    responses(
        (status = 200, description = "The collection", body = api::Collection),
        (status = 404, description = "No such collection"),
        (status = 409, description = "Its name has been taken, or its parent is in the trash")))]
pub async fn restore_collection(
    shared: State,
    access: Access,
    path: Segment,
) -> Result<Json<api::Collection>, Problem> {
    let id = path.id()?;
    restore(&shared, &access, Item::Collection(id)).await?;
    collections::current(&shared, access, id).await
}

/// Delete for good a title or a collection that is in the trash
#[utoipa::path(delete, path = "/api/v1/trash/{id}", tag = "trash", params(("id" = String, Path), Retry),
    responses((status = 204, description = "Deleted"), (status = 404, description = "It is not in the trash")))]
pub async fn delete_from_trash(
    shared: State,
    access: Access,
    path: Segment,
    retry: Retry,
) -> Result<StatusCode, Problem> {
    access.editor()?;
    let (id, receipt): (RopeId, _) = (path.id()?, retry.receipt(&()));
    for item in [Item::Rope(id), Item::Collection(id.to_bytes().into())] {
        if let Some(TrashItem { trashed_at, .. }) = find(&shared, &access, item).await? {
            write(&shared, Command::DeleteFromTrash { item, trashed_at, at: Timestamp::now() }, receipt)
                .await?;
            shared.repair.wake();
            return Ok(StatusCode::NO_CONTENT);
        }
    }
    was_made(&shared.catalog, receipt.as_ref())
        .await?
        .map(|_| StatusCode::NO_CONTENT)
        .ok_or(Misfit::NotInTrash.into())
}

/// A `DELETE`, which is `last` unless the admin has it go to the trash.
pub async fn delete(
    shared: &Shared,
    access: &Access,
    item: Item,
    last: catalog::Command,
    retry: Retry,
) -> Result<Response, Problem> {
    let receipt = retry.receipt(&());
    let is_trashed = match check_right(shared, access, item).await {
        // A repeat finds it gone.
        Err(refusal) => {
            was_made(&shared.catalog, receipt.as_ref()).await?.ok_or(refusal)?;
            find(shared, access, item).await?.is_some()
        }
        Ok(()) => {
            let to_trash = shared.catalog.read_local(|view| view.cluster_settings()).await?.delete_to_trash;
            let trash = Command::Trash { item, by: access.user()?, at: Timestamp::now() };
            call::write(&shared.catalog, if to_trash { trash.into() } else { last }.once(receipt)).await?;
            tracing::info!(?item, to_trash, "deleted from the library");
            shared.repair.wake();
            to_trash
        }
    };
    Ok((StatusCode::NO_CONTENT, is_trashed.then_some([(TRASHED_HEADER, "true")]), ()).into_response())
}

async fn check_right(shared: &Shared, access: &Access, item: Item) -> Result<(), Problem> {
    match item {
        Item::Rope(id) => access.head(&shared.catalog, id, Right::Edit).await.map(drop),
        Item::Collection(id) => access.collection(&shared.catalog, id, Right::Edit).await.map(drop),
    }
}

async fn trash(shared: &Shared, access: &Access, item: Item) -> Result<TrashItem, Problem> {
    let outcome = match check_right(shared, access, item).await {
        Ok(()) => {
            write(shared, Command::Trash { item, by: access.user()?, at: Timestamp::now() }, None).await
        }
        refused => refused,
    };
    // If it is there, it does not matter who came first.
    find(shared, access, item).await?.ok_or_else(|| outcome.err().unwrap_or(Misfit::NotInTrash.into()))
}

async fn restore(shared: &Shared, access: &Access, item: Item) -> Result<(), Problem> {
    access.user()?;
    if find(shared, access, item).await?.is_some() {
        match write(shared, Command::Restore { item }, None).await {
            Err(problem) if problem == Misfit::NotInTrash.into() => {}
            outcome => return outcome,
        }
    }
    check_right(shared, access, item).await
}

async fn find(shared: &Shared, access: &Access, wanted: Item) -> Result<Option<TrashItem>, Problem> {
    let (trees, access) = (shared.catalog.trees(), access.clone());
    shared.catalog.read(move |view| item(view, &trees, &access, wanted)).await
}

/// `None` unless it is in the trash by itself, and the caller may edit it.
fn item(
    view: &View<'_>,
    trees: &TreeCache,
    access: &Access,
    item: Item,
) -> Result<Option<TrashItem>, StoreError> {
    let found = match item {
        Item::Rope(id) => (view.stored_head(id)?.filter(|it| access.may(Right::Edit, it)))
            .and_then(|it| Some((it.trashed?, id.to_string(), TrashKind::Rope, it.title, it.inherited))),
        Item::Collection(id) => (view.stored_collection(id)?.filter(|it| access.may_use(Right::Edit, it)))
            .and_then(|it| Some((it.trashed?, id.to_string(), TrashKind::Collection, it.name, it.inherited))),
    };
    let Some((trashed, id, kind, title, inherited)) = found.filter(|it| !it.0.is_final) else {
        return Ok(None);
    };
    let mut usage = TrashUsage::default();
    match item {
        Item::Rope(id) => {
            (usage.ropes, usage.size_bytes) =
                (1, view.get(&index_entry(id))?.and_then(|it| it.size_bytes).unwrap_or(0))
        }
        Item::Collection(id) => usage = Tree::usage(view, trees.get(view)?.from(id).map(Some))?,
    }
    Ok(Some(TrashItem {
        id,
        kind,
        title,
        path: path_of(access, &inherited),
        usage,
        trashed_by: trashed.by.name().into(),
        trashed_at: trashed.at,
        expires_at: library::expires_at(trashed.at, view.cluster_settings()?.trash_keep_s),
    }))
}
