//! The order within a collection, and the titles on a playlist.

use std::collections::HashSet;
use std::hash::Hash;

use axum::Json;
use axum::http::StatusCode;
use ropewalk_api::library::{CollectionKind, Crumb, Neighbour, Neighbours, ORDERED_MAX, Order, Within};
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::{CollectionId, RopeId};

use super::collections::write;
use crate::Shared;
use crate::access::{Access, Right};
use crate::catalog::library::Command;
use crate::rest::State;
use crate::rest::access::Segments;
use crate::rest::extract::{JsonBody, QueryString, Segment};
use crate::rest::idempotency::Retry;

/// A title that comes later than this in its collection is given no neighbours.
const SEARCHED_MAX: usize = 50_000;

/// Show a collection's order by hand, or a playlist's titles
#[utoipa::path(get, path = "/api/v1/collections/{id}/order", tag = "collections", params(("id" = String, Path)),
    responses((status = 200, description = "The order", body = Order), (status = 404, description = "No such collection")))]
pub async fn get_order(shared: State, access: Access, path: Segment) -> Result<Json<Order>, Problem> {
    current(&shared, access.collection(&shared.catalog, path.id()?, Right::Edit).await?.id).await
}

/// Order a collection by hand, or set a playlist's titles
///
/// Empty lists bring back the order by name.
#[utoipa::path(put, path = "/api/v1/collections/{id}/order", tag = "collections", params(("id" = String, Path), Retry),
    request_body = Order,
    responses(
        (status = 200, description = "The order", body = Order),
        (status = 404, description = "No such collection"),
        (status = 412, description = "The order is not at that `revision`")))]
pub async fn set_order(
    shared: State,
    access: Access,
    path: Segment,
    retry: Retry,
    JsonBody(order): JsonBody<Order>,
) -> Result<Json<Order>, Problem> {
    let collection = access.collection(&shared.catalog, path.id()?, Right::Edit).await?;
    check_list("ropes", order.ropes.as_deref())?;
    check_list("collections", order.collections.as_deref())?;
    let (id, new) = (collection.id, order.clone());
    let stranger = shared.catalog.read_local(move |view| {
        let old = view.order(id)?;
        for &rope in new.ropes.iter().flatten().filter(|rope| !old.ropes.contains(rope)) {
            let belongs = |head: crate::catalog::Head| match collection.kind {
                CollectionKind::Folder => head.collection == Some(id),
                CollectionKind::Playlist => access.may(Right::Play, &head),
            };
            if !view.head(rope)?.is_some_and(belongs) {
                return Ok(Some(format!("ropes names {rope}, which is not a title that this one can list")));
            }
        }
        for &child in new.collections.iter().flatten().filter(|child| !old.collections.contains(child)) {
            if view.collection(child)?.is_none_or(|it| it.parent != Some(id)) {
                return Ok(Some(format!("collections names {child}, which is not in this one")));
            }
        }
        Ok(None)
    });
    if let Some(cause) = stranger.await? {
        return Err(ProblemKind::BadRequest.because(cause));
    }
    let receipt = retry.receipt(&order);
    write(&shared, Command::SetOrder { id, order }, receipt).await?;
    current(&shared, id).await
}

fn check_list<Id: Eq + Hash>(field: &str, ids: Option<&[Id]>) -> Result<(), Problem> {
    match ids.unwrap_or_default() {
        ids if ids.len() <= ORDERED_MAX && HashSet::<&Id>::from_iter(ids).len() == ids.len() => Ok(()),
        _ => {
            Err(ProblemKind::BadRequest
                .because(format!("{field} names at most {ORDERED_MAX}, and each once")))
        }
    }
}

async fn current(shared: &Shared, id: CollectionId) -> Result<Json<Order>, Problem> {
    let order = shared.catalog.read_local(move |view| view.order(id)).await?;
    Ok(Json(Order {
        ropes: Some(order.ropes),
        collections: Some(order.collections),
        revision: Some(order.revision),
    }))
}

/// Add a title to the end of a playlist
///
/// One that is on it stays where it is.
#[utoipa::path(put, path = "/api/v1/collections/{id}/ropes/{rope}", tag = "collections",
    params(("id" = String, Path), ("rope" = String, Path)),
    responses(
        (status = 204, description = "It is on the list"),
        (status = 404, description = "No such playlist or title"),
        (status = 409, description = "The collection is no playlist, or is full")))]
pub async fn add_to_playlist(
    shared: State,
    access: Access,
    Segments(id, rope): Segments,
) -> Result<StatusCode, Problem> {
    let id = access.collection(&shared.catalog, Segment(id).id()?, Right::Edit).await?.id;
    let rope = access.head(&shared.catalog, Segment(rope).id()?, Right::Play).await?.id;
    write(&shared, Command::SetListed { id, rope, is_listed: true }, None)
        .await
        .map(|()| StatusCode::NO_CONTENT)
}

/// Take a title off a playlist
#[utoipa::path(delete, path = "/api/v1/collections/{id}/ropes/{rope}", tag = "collections",
    params(("id" = String, Path), ("rope" = String, Path)),
    responses(
        (status = 204, description = "It is not on the list"),
        (status = 404, description = "No such playlist"),
        (status = 409, description = "The collection is no playlist")))]
pub async fn remove_from_playlist(
    shared: State,
    access: Access,
    Segments(id, rope): Segments,
) -> Result<StatusCode, Problem> {
    let id = access.collection(&shared.catalog, Segment(id).id()?, Right::Edit).await?.id;
    let command = Command::SetListed { id, rope: Segment(rope).id()?, is_listed: false };
    write(&shared, command, None).await.map(|()| StatusCode::NO_CONTENT)
}

/// Show the titles before and after one in its collection, or in a playlist
#[utoipa::path(get, path = "/api/v1/ropes/{id}/neighbours", tag = "collections", params(("id" = String, Path), Within), security((), ("token" = []), ("login" = []), ("share" = [])),
    responses((status = 200, description = "The neighbours", body = Neighbours), (status = 404, description = "No such title")))]
pub async fn get_neighbours(
    shared: State,
    access: Access,
    path: Segment,
    QueryString(Within { collection }): QueryString<Within>,
) -> Result<Json<Neighbours>, Problem> {
    let head = access.head(&shared.catalog, path.id()?, Right::Play).await?;
    let found = shared.catalog.read_local(move |view| {
        let collection = collection.or(head.collection).map(|id| view.collection(id)).transpose()?.flatten();
        let Ok(collection) = access.checked(Right::Play, collection) else {
            return Ok(Neighbours::default());
        };
        let titles = view.first_titles(&access, &collection, SEARCHED_MAX)?;
        let place = titles.iter().position(|&id| id == head.id);
        let neighbour = |step| -> Result<_, crate::consensus::StoreError> {
            let id: Option<&RopeId> = place.and_then(|place| titles.get(place.checked_add_signed(step)?));
            Ok(id
                .map(|&id| view.head(id))
                .transpose()?
                .flatten()
                .map(|it| Neighbour { id: it.id, title: it.title }))
        };
        let (previous, next) = (neighbour(-1)?, neighbour(1)?);
        Ok(Neighbours {
            collection: Some(Crumb { id: collection.id, name: collection.name }),
            previous,
            next,
        })
    });
    found.await.map(Json)
}
