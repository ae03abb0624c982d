//! Share links.

use std::cmp::Reverse;

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use jiff::Timestamp;
use ropewalk_api::ProblemKind;
use ropewalk_api::access::{self as api, IssuedShare, NewShare, SharePage};
use ropewalk_api::library::{CollectionLink, CollectionLinkPage, IssuedCollectionLink};
use ropewalk_api::{Origin, Problem};
use ropewalk_rope::RopeId;

use super::{Access, Segments};
use crate::Shared;
use crate::access::{Right, text};
use crate::catalog::TokenHash;
use crate::catalog::access::keys;
use crate::catalog::access::{AccessCommand, Share};
use crate::rest::State;
use crate::rest::extract::{JsonBody, Segment};
use crate::rest::idempotency::{self, Retry};
use crate::rest::sessions::base_url;

const LIFETIME_S_DEFAULT: u64 = 7 * 24 * 3600;

/// List a title's share links
#[utoipa::path(get, path = "/api/v1/ropes/{id}/shares", tag = "access", params(("id" = String, Path)),
    responses((status = 200, description = "The links", body = SharePage), (status = 404, description = "No such title")))]
pub async fn list_shares(shared: State, access: Access, path: Segment) -> Result<Json<SharePage>, Problem> {
    let rope = access.head(&shared.catalog, path.id()?, Right::Edit).await?.id;
    Ok(Json(SharePage { items: links(&shared, rope).await?, next: None }))
}

async fn links(shared: &Shared, owner: RopeId) -> Result<Vec<api::Share>, Problem> {
    let items = shared.catalog.read_local(move |view| {
        let (mut shares, now) = (view.shares_of(owner)?, Timestamp::now());
        shares.sort_by_key(|share| Reverse(share.created_at));
        shares.iter().map(|share| Ok(describe(share, view.share_works(share, now)?))).collect()
    });
    items.await
}

/// Make a link that plays a title without an account
///
/// It plays the title's current version until it expires or is revoked, or its maker may no longer edit
/// the title.
#[utoipa::path(post, path = "/api/v1/ropes/{id}/shares", tag = "access", params(("id" = String, Path), Retry),
    request_body = NewShare,
    responses((status = 201, description = "The link and its URLs", body = IssuedShare),
        (status = 404, description = "No such title"), (status = 409, description = "The title has too many links")))]
pub async fn create_share(
    shared: State,
    access: Access,
    origin: Origin,
    path: Segment,
    retry: Retry,
    JsonBody(request): JsonBody<NewShare>,
) -> Result<impl IntoResponse, Problem> {
    let rope = access.head(&shared.catalog, path.id()?, Right::Edit).await?.id;
    let (secret, share) = add_link(&shared, &access, (rope, false), retry, request).await?;
    let base = base_url(&shared, &origin);
    let url = |route: &str, extension: &str| format!("{base}/{route}/{rope}{extension}?share={secret}");
    let issued = IssuedShare {
        share: describe(&share, true),
        mp4_url: url("play", ".mp4"),
        hls_url: url("play", ".m3u8"),
        dash_url: url("play", ".mpd"),
        watch_url: url("watch", ""),
        embed_url: url("embed", ""),
        secret: secret.clone(),
    };
    Ok((StatusCode::CREATED, Json(issued)))
}

/// Revoke a share link
///
/// The sessions that it opened end.
#[utoipa::path(delete, path = "/api/v1/ropes/{id}/shares/{share}", tag = "access",
    params(("id" = String, Path), ("share" = String, Path, description = "The link's id"), Retry),
    responses((status = 204, description = "Revoked"), (status = 404, description = "No such title or link")))]
pub async fn revoke_share(
    shared: State,
    access: Access,
    Segments(rope, id): Segments,
    retry: Retry,
) -> Result<StatusCode, Problem> {
    let rope = access.head(&shared.catalog, Segment(rope).id()?, Right::Edit).await?.id;
    idempotency::remove(&shared, retry, async { Ok(AccessCommand::RevokeShare { rope, id }) }).await
}

/// List a collection's share links
#[utoipa::path(get, path = "/api/v1/collections/{id}/shares", tag = "access", params(("id" = String, Path)),
    responses((status = 200, description = "The links", body = CollectionLinkPage), (status = 404, description = "No such collection")))]
pub async fn list_collection_shares(
    shared: State,
    access: Access,
    path: Segment,
) -> Result<Json<CollectionLinkPage>, Problem> {
    let id = access.collection(&shared.catalog, path.id()?, Right::Edit).await?.id;
    let items = links(&shared, id.to_bytes().into()).await?.into_iter().map(of_collection).collect();
    Ok(Json(CollectionLinkPage { items, next: None }))
}

/// Make a link that opens a collection without an account
///
/// It plays all that is in a folder, now and later, or the titles on a playlist that its maker may edit. It works
/// until it expires or is revoked, or its maker may no longer edit the collection.
#[utoipa::path(post, path = "/api/v1/collections/{id}/shares", tag = "access", params(("id" = String, Path), Retry),
    request_body = NewShare,
    responses(
        (status = 201, description = "The link and its URLs", body = IssuedCollectionLink),
        (status = 404, description = "No such collection"),
        (status = 409, description = "The collection has too many links")))]
pub async fn create_collection_share(
    shared: State,
    access: Access,
    origin: Origin,
    path: Segment,
    retry: Retry,
    JsonBody(request): JsonBody<NewShare>,
) -> Result<impl IntoResponse, Problem> {
    let id = access.collection(&shared.catalog, path.id()?, Right::Edit).await?.id;
    let (secret, share) = add_link(&shared, &access, (id.to_bytes().into(), true), retry, request).await?;
    let base = base_url(&shared, &origin);
    let [watch_url, embed_url] =
        ["watch", "embed"].map(|page| format!("{base}/{page}/collection/{id}?share={secret}"));
    let issued =
        IssuedCollectionLink { share: of_collection(describe(&share, true)), secret, watch_url, embed_url };
    Ok((StatusCode::CREATED, Json(issued)))
}

/// Revoke a collection's share link
///
/// The sessions that it opened end.
#[utoipa::path(delete, path = "/api/v1/collections/{id}/shares/{share}", tag = "access",
    params(("id" = String, Path), ("share" = String, Path, description = "The link's id"), Retry),
    responses((status = 204, description = "Revoked"), (status = 404, description = "No such collection or link")))]
pub async fn revoke_collection_share(
    shared: State,
    access: Access,
    Segments(owner, id): Segments,
    retry: Retry,
) -> Result<StatusCode, Problem> {
    let rope =
        access.collection(&shared.catalog, Segment(owner).id()?, Right::Edit).await?.id.to_bytes().into();
    idempotency::remove(&shared, retry, async { Ok(AccessCommand::RevokeShare { rope, id }) }).await
}

/// Its secret, and what is kept of it.
async fn add_link(
    shared: &Shared,
    access: &Access,
    (rope, of_collection): (RopeId, bool),
    retry: Retry,
    request: NewShare,
) -> Result<(String, Share), Problem> {
    let (receipt, now) = (retry.receipt(&request), Timestamp::now());
    let full = move |id| if of_collection { format!("{rope}.{id}") } else { id };
    let add = |id, secret: &str| {
        let share = Share {
            id: full(id),
            hash: TokenHash::of(secret.as_bytes()),
            rope,
            of_collection,
            listed: None,
            granted: None,
            name: request.name.map(text::label).transpose()?,
            creator: access.user()?,
            created_at: now,
            expires_at: text::expiry(
                "expires_in_s",
                now,
                request.expires_in_s.unwrap_or(LIFETIME_S_DEFAULT),
            )?,
        };
        Ok(AccessCommand::AddShare { share })
    };
    let (id, secret) = idempotency::issue(shared, receipt, "rws", add).await?;
    let share = shared.catalog.read_local(move |view| view.get(&keys::share(rope, &full(id)))).await?;
    Ok((secret, share.ok_or_else(|| ProblemKind::NotFound.because("the link has been revoked since"))?))
}

fn of_collection(
    api::Share { id, rope, name, creator, active, created_at, expires_at }: api::Share,
) -> CollectionLink {
    CollectionLink { id, collection: rope.to_bytes().into(), name, creator, active, created_at, expires_at }
}

fn describe(share: &Share, active: bool) -> api::Share {
    api::Share {
        id: share.id.clone(),
        rope: share.rope,
        name: share.name.clone(),
        creator: share.creator.name().into(),
        active,
        created_at: share.created_at,
        expires_at: share.expires_at,
    }
}
