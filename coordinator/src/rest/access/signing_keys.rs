//! The keys with which other sites sign grants.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use jiff::Timestamp;
use ropewalk_api::access::UserId;
use ropewalk_api::sites::{self as api, IssuedSigningKey, NewSigningKey, SigningKeyPage};
use ropewalk_api::{PageOptions, Problem};

use super::Access;
use crate::access::{grants, text};
use crate::catalog::access::{AccessCommand, Denial, SecretText, SigningKey, Verifier, keys};
use crate::rest::State;
use crate::rest::extract::{JsonBody, Segment};
use crate::rest::idempotency::{self, Retry};
use crate::rest::paging::Paging;

/// A key outlives the token that made it, so that token must have all of its user's role.
fn owner(access: &Access) -> Result<UserId, Problem> {
    access.in_full().and_then(|_| access.editor())
}

/// List signing keys
///
/// An admin sees everyone's, and an editor their own.
#[utoipa::path(get, path = "/api/v1/signing-keys", tag = "access", params(PageOptions),
    responses((status = 200, description = "One page", body = SigningKeyPage)))]
pub async fn list_signing_keys(
    shared: State,
    access: Access,
    paging: Result<Paging, Problem>,
) -> Result<Json<SigningKeyPage>, Problem> {
    let (own, paging) = (keys::signing_key_entry(&owner(&access)?, ""), paging?);
    let start = if access.admin().is_ok() { keys::signing_key_entries() } else { own };
    let page = shared.catalog.read(move |view| {
        let place =
            |(owner, id): &(UserId, String)| keys::signing_key_entry(owner, id).0.split_off(start.0.len());
        let (ids, next) = paging.scan(view, &start, place)?;
        let found = ids.iter().filter_map(|(_, id)| view.get(&keys::signing_key(id)).transpose());
        Ok(SigningKeyPage { items: found.map(|key| key.map(describe)).collect::<Result<_, _>>()?, next })
    });
    page.await.map(Json)
}

/// Make a signing key
///
/// Its grants open what its owner may edit, for as long as they may. The secret shows only in this answer, and in
/// that to a repeat.
#[utoipa::path(post, path = "/api/v1/signing-keys", tag = "access", params(Retry), request_body = NewSigningKey,
    responses((status = 201, description = "The key and its secret", body = IssuedSigningKey),
        (status = 409, description = "The user has too many keys")))]
pub async fn create_signing_key(
    shared: State,
    access: Access,
    retry: Retry,
    request: Result<JsonBody<NewSigningKey>, Problem>,
) -> Result<impl IntoResponse, Problem> {
    let (owner, JsonBody(request)) = (owner(&access)?, request?);
    let (receipt, public) =
        (retry.receipt(&request), request.public_key.as_deref().map(grants::verifier_of).transpose()?);
    let add = |id, secret: &str| {
        let verifier = public.unwrap_or_else(|| Verifier::Secret(SecretText(secret.into())));
        let key = SigningKey {
            id,
            name: text::label(request.name)?,
            owner,
            verifier,
            created_at: Timestamp::now(),
        };
        Ok(AccessCommand::AddSigningKey { key })
    };
    let (id, secret) = idempotency::issue(&shared, receipt, "rwk", add).await?;
    let key = shared.catalog.read_local(move |view| view.get(&keys::signing_key(&id))).await?;
    let key = describe(key.ok_or(Denial::NoSigningKey)?);
    let secret = (key.algorithm == api::Algorithm::HS256).then_some(secret);
    Ok((StatusCode::CREATED, Json(IssuedSigningKey { key, secret })))
}

/// Revoke a signing key
///
/// Every member refuses its grants from this answer on, and the sessions that they opened end.
#[utoipa::path(delete, path = "/api/v1/signing-keys/{id}", tag = "access", params(("id" = String, Path), Retry),
    responses((status = 204, description = "Revoked"), (status = 404, description = "No such key, or another user's")))]
pub async fn revoke_signing_key(
    shared: State,
    access: Access,
    Segment(id): Segment,
    retry: Retry,
) -> Result<StatusCode, Problem> {
    access.in_full()?;
    let command = async {
        let key = keys::signing_key(&id);
        let key = shared.catalog.read(move |view| view.get(&key)).await?;
        key.filter(|key| access.stands_for(&key.owner)).ok_or(Denial::NoSigningKey)?;
        Ok(AccessCommand::RevokeSigningKey { id })
    };
    idempotency::remove(&shared, retry, command).await
}

fn describe(SigningKey { id, name, owner, verifier, created_at }: SigningKey) -> api::SigningKey {
    api::SigningKey { id, name, algorithm: verifier.algorithm(), owner: owner.name().into(), created_at }
}
