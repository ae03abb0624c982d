//! API tokens, and the way back in for an admin who has none.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use jiff::Timestamp;
use ropewalk_api::access::{
    self as api, IssuedToken, NewToken, RECOVER_PATH, TokenOptions, TokenPage, UserId,
};
use ropewalk_api::peer::Call;
use ropewalk_api::{Origin, PageOptions, Problem};

use super::{Access, users};
use crate::Shared;
use crate::access::text;
use crate::catalog::access::{AccessCommand, Denial, Note, Token, keys};
use crate::catalog::{Command, TokenHash};
use crate::rest::State;
use crate::rest::extract::{JsonBody, QueryString, Segment};
use crate::rest::idempotency::{self, Retry};
use crate::rest::paging::Paging;

const SECRET_PREFIX: &str = "rwt";

/// List tokens
#[utoipa::path(get, path = "/api/v1/tokens", tag = "access", params(TokenOptions, PageOptions),
    responses((status = 200, description = "One page", body = TokenPage), (status = 404, description = "No such user")))]
pub async fn list_tokens(
    shared: State,
    access: Access,
    QueryString(options): QueryString<TokenOptions>,
    paging: Paging,
) -> Result<Json<TokenPage>, Problem> {
    let start = match options.user {
        None if access.admin().is_ok() => keys::tokens(false),
        name => keys::tokens_of(&owner(&shared, &access, name).await?, false),
    };
    let page = shared.catalog.read(move |view| {
        let after = paging.after.as_ref().map(|place| keys::within(&start, place));
        let ids = view.scan(&start, after, paging.limit + 1)?;
        let tokens = ids.iter().filter_map(|id| view.get(&keys::token(id)).transpose());
        let tokens = tokens.collect::<Result<Vec<_>, _>>()?;
        Ok(paging.cut(tokens, |token| keys::token_entry(token).0.split_off(start.0.len())))
    });
    let (tokens, next) = page.await?;
    Ok(Json(TokenPage { items: tokens.iter().map(describe).collect(), next }))
}

/// Make a token
///
/// Only its hash is stored, so it shows only in this answer, and in that to a repeat.
#[utoipa::path(post, path = "/api/v1/tokens", tag = "access", params(Retry), request_body = NewToken,
    responses((status = 201, description = "The token and its secret", body = IssuedToken),
        (status = 404, description = "No such user"), (status = 409, description = "The user has too many tokens")))]
pub async fn create_token(
    shared: State,
    access: Access,
    retry: Retry,
    JsonBody(request): JsonBody<NewToken>,
) -> Result<impl IntoResponse, Problem> {
    let (receipt, now) = (retry.receipt(&request), Timestamp::now());
    let user = owner(&shared, &access, request.user).await?;
    let add = |id, secret: &str| {
        let hash = TokenHash::of(secret.as_bytes());
        let token = Token {
            scope: request.scope.unwrap_or_default(),
            expires_at: request.expires_in_s.map(|it| text::expiry("expires_in_s", now, it)).transpose()?,
            ..Token::lasting(id, hash, user, &text::label(request.name)?, now)
        };
        Ok(AccessCommand::AddToken { token, password_hash: None })
    };
    let (id, secret) = idempotency::issue(&shared, receipt, SECRET_PREFIX, add).await?;
    let token =
        shared.catalog.read_local(move |view| view.get(&keys::token(&id))).await?.ok_or(Denial::NoToken)?;
    Ok((StatusCode::CREATED, Json(IssuedToken { token: describe(&token), secret })))
}

/// Revoke a token
///
/// Every member refuses it from this answer on, and the sessions that it opened end.
#[utoipa::path(delete, path = "/api/v1/tokens/{id}", tag = "access", params(("id" = String, Path), Retry),
    responses((status = 204, description = "Revoked"), (status = 404, description = "No such token, or another user's"),
        (status = 409, description = "No admin could get in afterwards")))]
pub async fn revoke_token(
    shared: State,
    access: Access,
    Segment(id): Segment,
    retry: Retry,
) -> Result<StatusCode, Problem> {
    access.in_full()?;
    let command = async {
        let key = keys::token(&id);
        let token = shared.catalog.read(move |view| view.get(&key)).await?;
        token.filter(|token| access.stands_for(&token.user)).ok_or(Denial::NoToken)?;
        Ok(AccessCommand::RevokeToken { id })
    };
    idempotency::remove(&shared, retry, command).await
}

/// An internal route: whoever has the cluster key could join as a coordinator anyway.
pub async fn recover(
    shared: State,
    origin: Origin,
    Call(name): Call<String>,
) -> Result<Json<IssuedToken>, Problem> {
    let (user, at) = (UserId(text::name("the name", &name)?), Timestamp::now());
    let (secret, hash) = text::new_secret(SECRET_PREFIX);
    let token = Token::lasting(text::new_id(), hash, user.clone(), "recovery", at);
    let issued = IssuedToken { token: describe(&token), secret };
    let (address, call) = (origin.address, format!("POST {RECOVER_PATH}"));
    let note = Note { at, user, token: None, address, call, rope: None, is_first: true };
    let command = Some(Box::new(AccessCommand::Recover { token }.into()));
    shared.catalog.write(Command::Noted { note, command }, None).await?;
    tracing::warn!(user = issued.token.user, %address, "gave an admin's token to a holder of the cluster key");
    Ok(Json(issued))
}

/// Whose tokens a call is about.
async fn owner(shared: &Shared, access: &Access, name: Option<String>) -> Result<UserId, Problem> {
    let own = &access.in_full()?.user.id;
    match name.filter(|name| !name.eq_ignore_ascii_case(own.name())) {
        None => Ok(own.clone()),
        Some(name) => {
            access.admin()?;
            Ok(users::find(shared, &name).await?.id)
        }
    }
}

fn describe(token: &Token) -> api::Token {
    api::Token {
        id: token.id.clone(),
        name: token.name.clone(),
        user: token.user.name().into(),
        scope: token.scope,
        created_at: token.created_at,
        expires_at: token.expires_at,
    }
}
