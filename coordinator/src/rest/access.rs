//! Who is calling, and the routes that manage users, tokens, lists and share links.

mod audit;
mod browser;
mod groups;
mod lists;
mod login;
mod metrics;
mod shares;
mod signing_keys;
mod sso;
mod tokens;
mod users;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{FromRequestParts, Path, Request};
use axum::http::request::Parts;
use axum::http::{Uri, header};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::routing::{delete, get, post, put};
use jiff::Timestamp;
use ropewalk_api::access::Scope;
use ropewalk_api::{Origin, Problem, ProblemKind};
use utoipa::OpenApi;

use crate::Shared;
pub use crate::access::Access;
use crate::access::{call, grants};
use crate::catalog::access::Credential;
use crate::catalog::{TokenHash, View, caught_up};
pub use audit::record_changes;
pub use browser::COOKIE;
pub use metrics::{guard_metrics, is_private_caller};
pub use tokens::recover;

/// What an operator needs most when there is no quorum. These accept a token that this member last
/// knew to be good, and change nothing.
const STATUS_PATHS: [&str; 6] = [
    "/api/v1/cluster",
    "/api/v1/cluster/at-risk",
    "/api/v1/cluster/disks",
    "/api/v1/me",
    "/metrics",
    "/metrics/targets",
];
const STATUS_PATIENCE: Duration = Duration::from_secs(1);
/// What the paths of viewers' own calls start with.
const SESSIONS_PATH: &str = "/api/v1/sessions";

#[derive(OpenApi)]
#[openapi(
    paths(
        login::log_in, login::log_out, login::get_me, login::change_password,
        users::list_users, users::add_user, users::get_user, users::update_user, users::remove_user,
        groups::list_groups, groups::add_group, groups::remove_group, groups::add_member, groups::remove_member,
        tokens::list_tokens, tokens::create_token, tokens::revoke_token,
        lists::get_access, lists::update_access,
        shares::list_shares, shares::create_share, shares::revoke_share,
        lists::get_collection_access, lists::update_collection_access, shares::list_collection_shares,
        shares::create_collection_share, shares::revoke_collection_share,
        audit::list_audit_entries,
        signing_keys::list_signing_keys, signing_keys::create_signing_key, signing_keys::revoke_signing_key,
        sso::get_provider, sso::set_provider, sso::remove_provider, sso::get_provider_name, sso::begin_sign_in,
        sso::finish_sign_in, sso::sign_out,
    ),
    tags((name = "access", description = "Who may play and who may edit")),
)]
pub struct Description;

pub fn routes(shared: &Arc<Shared>) -> Router<Arc<Shared>> {
    let for_admins = Router::new()
        .route("/api/v1/users", get(users::list_users).post(users::add_user))
        .route(
            "/api/v1/users/{name}",
            get(users::get_user).patch(users::update_user).delete(users::remove_user),
        )
        .route("/api/v1/groups", post(groups::add_group))
        .route("/api/v1/groups/{name}", delete(groups::remove_group))
        .route("/api/v1/groups/{name}/members/{user}", put(groups::add_member).delete(groups::remove_member))
        .route("/api/v1/audit", get(audit::list_audit_entries))
        .route(
            "/api/v1/cluster/sso",
            get(sso::get_provider).put(sso::set_provider).delete(sso::remove_provider),
        )
        .route_layer(from_fn_with_state(shared.clone(), require_admin));
    let for_users = Router::new()
        .route("/api/v1/me", get(login::get_me))
        .route("/api/v1/me/password", post(login::change_password))
        .route("/api/v1/groups", get(groups::list_groups))
        .route("/api/v1/tokens", get(tokens::list_tokens).post(tokens::create_token))
        .route("/api/v1/tokens/{id}", delete(tokens::revoke_token))
        .route(
            "/api/v1/signing-keys",
            get(signing_keys::list_signing_keys).post(signing_keys::create_signing_key),
        )
        .route("/api/v1/signing-keys/{id}", delete(signing_keys::revoke_signing_key))
        .route("/api/v1/ropes/{id}/access", get(lists::get_access).patch(lists::update_access))
        .route("/api/v1/ropes/{id}/shares", get(shares::list_shares).post(shares::create_share))
        .route("/api/v1/ropes/{id}/shares/{share}", delete(shares::revoke_share))
        .route(
            "/api/v1/collections/{id}/access",
            get(lists::get_collection_access).patch(lists::update_collection_access),
        )
        .route(
            "/api/v1/collections/{id}/shares",
            get(shares::list_collection_shares).post(shares::create_collection_share),
        )
        .route("/api/v1/collections/{id}/shares/{share}", delete(shares::revoke_collection_share))
        .route_layer(from_fn_with_state(shared.clone(), require_user));
    Router::new()
        .route("/api/v1/login", post(login::log_in))
        .route("/api/v1/logout", post(login::log_out))
        .route("/api/v1/sso", get(sso::get_provider_name))
        .route("/api/v1/sso/login", get(sso::begin_sign_in))
        .route("/api/v1/sso/callback", get(sso::finish_sign_in))
        .route("/api/v1/sso/logout", get(sso::sign_out))
        .merge(for_admins)
        .merge(for_users)
}

pub async fn require_admin(access: Access, request: Request, next: Next) -> Result<Response, Problem> {
    access.admin()?;
    Ok(next.run(request).await)
}

async fn require_user(access: Access, request: Request, next: Next) -> Result<Response, Problem> {
    access.known()?;
    Ok(next.run(request).await)
}

/// The hash of the secret in `?share=`.
#[derive(Clone)]
struct Link(TokenHash);

/// What `?grant=` had.
#[derive(Clone)]
struct GivenGrant(String);

/// Takes `share` and `grant` out of the query, so that no handler has to know of them, or can record them.
pub fn take_secrets(mut request: Request) -> Request {
    let pairs = || request.uri().query().unwrap_or_default().split('&');
    let is_secret = |pair: &&str| pair.starts_with("share=") || pair.starts_with("grant=");
    if !pairs().any(|pair| is_secret(&pair)) {
        return request;
    }
    let given = |start| pairs().find_map(|pair| pair.strip_prefix(start)).filter(|secret| !secret.is_empty());
    let link = given("share=").map(|secret| Link(TokenHash::of(secret.as_bytes())));
    let grant = given("grant=").map(|grant| GivenGrant(grant.into()));
    let rest: Vec<_> = pairs().filter(|pair| !is_secret(pair)).collect();
    let mut uri = request.uri().clone().into_parts();
    uri.path_and_query = format!("{}?{}", request.uri().path(), rest.join("&")).parse().ok();
    if let Ok(uri) = Uri::from_parts(uri) {
        *request.uri_mut() = uri;
    }
    if let Some(link) = link {
        request.extensions_mut().insert(link);
    }
    if let Some(grant) = grant {
        request.extensions_mut().insert(grant);
    }
    request
}

/// The request's grant: in its query, or else as its bearer.
pub fn given_grant(parts: &Parts) -> Option<&str> {
    parts.extensions.get::<GivenGrant>().map(|grant| grant.0.as_str()).or_else(|| bearer_grant(parts))
}

fn bearer_grant(parts: &Parts) -> Option<&str> {
    str::from_utf8(bearer_token(parts)?).ok().filter(|text| grants::looks_signed(text))
}

impl FromRequestParts<Arc<Shared>> for Access {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, shared: &Arc<Shared>) -> Result<Self, Problem> {
        if let Some(access) = parts.extensions.get::<Self>() {
            return Ok(access.clone());
        }
        let origin = Origin::from_request_parts(parts, shared).await?;
        let access = identify(parts, &origin, shared).await?;
        if let Some(caller) = &access.caller {
            // Handlers check too. This holds for one that asks only who the caller is.
            let only_reads = matches!(caller.token.scope, Scope::Play | Scope::Metrics);
            if only_reads && !parts.method.is_safe() && !parts.uri.path().starts_with(SESSIONS_PATH) {
                return Err(caller.out_of_scope());
            }
            call::attribute(&caller.token, origin.address);
        }
        parts.extensions.insert(access.clone());
        Ok(access)
    }
}

async fn identify(parts: &Parts, origin: &Origin, shared: &Shared) -> Result<Access, Problem> {
    let Some(grant) = given_grant(parts) else {
        return by_secrets(parts, origin, shared, bearer_token(parts)).await;
    };
    let token = bearer_token(parts).filter(|_| bearer_grant(parts) != Some(grant));
    // A session outlasts the grant that opened it, and its id is proof enough.
    let is_of_session =
        parts.uri.path().strip_prefix(SESSIONS_PATH).is_some_and(|rest| rest.starts_with('/'));
    if is_of_session && grants::names_a_key(grant) {
        return by_secrets(parts, origin, shared, token).await;
    }
    match grants::to_play(&shared.catalog, grant).await {
        Ok(share) => {
            caught_up::set();
            Ok(Access { share: Some(share.into()), ..by_secrets(parts, origin, shared, token).await? })
        }
        // The first admin token is whatever text the operator chose.
        Err(refusal) if token.is_none() && bearer_grant(parts).is_some() => {
            by_secrets(parts, origin, shared, bearer_token(parts)).await.map_err(|_| refusal)
        }
        Err(refusal) => Err(refusal).inspect_err(|_| shared.logins.refused_secrets.inc()),
    }
}

/// A wrong token or link is refused everywhere. A stale cookie, which no user chose to send, is ignored.
async fn by_secrets(
    parts: &Parts,
    origin: &Origin,
    shared: &Shared,
    bearer: Option<&[u8]>,
) -> Result<Access, Problem> {
    let bearer = bearer.map(TokenHash::of);
    let cookie =
        if bearer_token(parts).is_none() { browser::login_hash(shared, parts, origin)? } else { None };
    let hashes = [bearer, cookie, parts.extensions.get::<Link>().map(|link| link.0.clone())];
    if hashes.iter().all(Option::is_none) {
        return Ok(Access::default());
    }
    let [has_bearer, _, has_link] = hashes.each_ref().map(Option::is_some);
    let question = format!("secrets {:?}", hashes.each_ref().map(|hash| hash.as_ref().map(TokenHash::hex)));
    let login = hashes[1].clone();
    let lookup = move |view: &View<'_>| {
        let find = |hash: &Option<TokenHash>| match hash {
            Some(hash) => view.credential(hash, Timestamp::now()),
            None => Ok(None),
        };
        Ok([find(&hashes[0])?, find(&hashes[1])?, find(&hashes[2])?])
    };
    let [bearer, cookie, link] = if parts.method.is_safe() && STATUS_PATHS.contains(&parts.uri.path()) {
        match tokio::time::timeout(STATUS_PATIENCE, shared.catalog.read(lookup.clone())).await {
            Ok(Ok(found)) => found,
            _ => {
                let [bearer, cookie, link] = shared.catalog.read_local(lookup).await?;
                let unrecorded = || shared.logins.outage.find(login.as_ref()?, Timestamp::now());
                [bearer, cookie.or_else(|| unrecorded().map(Credential::Caller)), link]
            }
        }
    } else {
        shared.catalog.catch_up().await?;
        shared.catalog.read_shared(question, lookup).await.inspect(|_| caught_up::set())?
    };

    let refuse = |kind: ProblemKind, why: &str| {
        shared.logins.refused_secrets.inc();
        Err(kind.because(why))
    };
    let mut access = Access::default();
    match (bearer, cookie) {
        (Some(Credential::Caller(caller)), _) if !caller.token.is_login => {
            access.caller = Some(caller.into())
        }
        (Some(Credential::Share(share)), _) => access.share = Some(share.into()),
        _ if has_bearer => {
            let why = "the token is not one of this cluster's, or has expired or been revoked";
            return refuse(ProblemKind::Unauthorized, why);
        }
        (_, Some(Credential::Caller(caller))) if caller.token.is_login => access.caller = Some(caller.into()),
        _ => {}
    }
    match link {
        Some(Credential::Share(share)) => access.share = Some(share.into()),
        _ if has_link => {
            let why = "this link has expired or been revoked, or is incomplete; ask for a new one";
            return refuse(ProblemKind::Forbidden, why);
        }
        _ => {}
    }
    Ok(access)
}

/// Another scheme is meant for a proxy on the way.
fn bearer_token(parts: &Parts) -> Option<&[u8]> {
    let value = parts.headers.get(header::AUTHORIZATION)?.as_bytes();
    let (scheme, token) = value.split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then_some(token.trim_ascii())
}

/// A route's two parameters, as text.
pub struct Segments(pub String, pub String);

impl<S: Send + Sync> FromRequestParts<S> for Segments {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let texts = Path::from_request_parts(parts, state).await;
        texts
            .map(|Path((first, second))| Self(first, second))
            .map_err(|_| ProblemKind::NotFound.because("the path is not valid text"))
    }
}
