//! Share links.

use std::cmp::Reverse;

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use jiff::Timestamp;
use ropewalk_api::access::{self as api, IssuedShare, NewShare, SharePage};
use ropewalk_api::{Origin, Problem};

use super::{Access, Segments};
use crate::access::{Right, call, text};
use crate::catalog::access::{AccessCommand, Share};
use crate::rest::State;
use crate::rest::extract::{JsonBody, Segment};

const LIFETIME_S_DEFAULT: u64 = 7 * 24 * 3600;

/// List a title's share links
#[utoipa::path(get, path = "/api/v1/ropes/{id}/shares", tag = "access", params(("id" = String, Path)),
    responses((status = 200, description = "The links", body = SharePage), (status = 404, description = "No such title")))]
pub async fn list_shares(shared: State, access: Access, path: Segment) -> Result<Json<SharePage>, Problem> {
    let head = access.head(&shared.catalog, path.id()?, Right::Edit).await?;
    let items = shared.catalog.read_local(move |view| {
        let (mut shares, now) = (view.shares_of(head.id)?, Timestamp::now());
        shares.sort_by_key(|share| Reverse(share.created_at));
        shares.iter().map(|share| Ok(describe(share, view.share_works(share, &head, now)?))).collect()
    });
    Ok(Json(SharePage { items: items.await?, next: None }))
}

/// Make a link that plays a title without an account
///
/// It plays the title's current version until it expires or is revoked, or its maker may no longer edit
/// the title.
#[utoipa::path(post, path = "/api/v1/ropes/{id}/shares", tag = "access", params(("id" = String, Path)),
    request_body = NewShare,
    responses((status = 201, description = "The link and its URLs", body = IssuedShare),
        (status = 404, description = "No such title"), (status = 409, description = "The title has too many links")))]
pub async fn create_share(
    shared: State,
    access: Access,
    origin: Origin,
    path: Segment,
    JsonBody(request): JsonBody<NewShare>,
) -> Result<impl IntoResponse, Problem> {
    let rope = access.head(&shared.catalog, path.id()?, Right::Edit).await?.id;
    let ((secret, hash), now) = (text::new_secret("rws"), Timestamp::now());
    let share = Share {
        id: text::new_id(),
        hash,
        rope,
        name: request.name.map(text::label).transpose()?,
        creator: access.user()?,
        created_at: now,
        expires_at: text::expiry("expires_in_s", now, request.expires_in_s.unwrap_or(LIFETIME_S_DEFAULT))?,
    };
    let config = &shared.config;
    let base =
        config.public_url.clone().or_else(|| origin.url()).unwrap_or_else(|| config.listen_url.clone());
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
    call::write(&shared.catalog, AccessCommand::AddShare { share }.into()).await?;
    Ok((StatusCode::CREATED, Json(issued)))
}

/// Revoke a share link
///
/// The sessions that it opened end.
#[utoipa::path(delete, path = "/api/v1/ropes/{id}/shares/{share}", tag = "access",
    params(("id" = String, Path), ("share" = String, Path, description = "The link's id")),
    responses((status = 204, description = "Revoked"), (status = 404, description = "No such title or link")))]
pub async fn revoke_share(
    shared: State,
    access: Access,
    Segments(rope, id): Segments,
) -> Result<StatusCode, Problem> {
    let rope = access.head(&shared.catalog, Segment(rope).id()?, Right::Edit).await?.id;
    call::write(&shared.catalog, AccessCommand::RevokeShare { rope, id }.into()).await?;
    Ok(StatusCode::NO_CONTENT)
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
