//! Single sign-on: the provider's settings, and the routes that browsers are led through.

use std::time::Duration;

use axum::Json;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{AppendHeaders, Html, IntoResponse, Redirect, Response};
use data_encoding::{BASE64URL_NOPAD, HEXLOWER};
use ropewalk_api::access::UserId;
use ropewalk_api::sites::{NewProvider, Provider, ProviderName};
use ropewalk_api::{Origin, Problem, ProblemKind};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use utoipa::IntoParams;

use super::browser::{Cookie, LOGIN};
use super::login::new_login;
use crate::Shared;
use crate::access::sso::Attempt;
use crate::access::{call, text};
use crate::catalog::Command;
use crate::catalog::access::{AccessCommand, Note, SecretText, StoredProvider, keys};
use crate::rest::State;
use crate::rest::embedding::escaped;
use crate::rest::extract::{JsonBody, QueryString};
use crate::rest::sessions::base_url;

const CALLBACK_PATH: &str = "/api/v1/sso/callback";
/// Ties a sign-in to the browser that began it. It must come along on the way back from another site.
const BEGUN: Cookie = Cookie { name: "ropewalk_sso", same_site: "Lax" };
const BEGUN_LIFETIME_S: u64 = 1800;
/// The ID token, which some providers want back at sign-out.
const HINT: Cookie = Cookie { name: "ropewalk_sso_token", same_site: "Strict" };
/// A proxy in front may take only 4 KiB of an answer's headers.
const HINT_BYTES_MAX: usize = 2500;
const NEXT_BYTES_MAX: usize = 500;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Start {
    /// The page of this server to end on; by default `/`.
    next: Option<String>,
    /// Set by the server, once it has led the browser to its public address.
    moved: Option<bool>,
}

/// What the provider sends the browser back with.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Return {
    code: Option<String>,
    state: Option<String>,
    iss: Option<String>,
    error: Option<String>,
    error_description: Option<String>,
}

/// Show the identity provider
#[utoipa::path(get, path = "/api/v1/cluster/sso", tag = "access",
    responses((status = 200, description = "The provider, without the client's secret", body = Provider),
        (status = 404, description = "There is none")))]
pub async fn get_provider(shared: State) -> Result<Json<Provider>, Problem> {
    Ok(Json(stored(&shared).await?.provider))
}

/// Set the identity provider
///
/// The server asks it for its endpoints first, and changes nothing if that fails.
#[utoipa::path(put, path = "/api/v1/cluster/sso", tag = "access", request_body = NewProvider,
    responses((status = 200, description = "The provider", body = Provider),
        (status = 400, description = "A field is not valid, or the provider does not answer")))]
pub async fn set_provider(
    shared: State,
    JsonBody(request): JsonBody<NewProvider>,
) -> Result<Json<Provider>, Problem> {
    let NewProvider { provider, client_secret, unknown } = request;
    let invalid = |cause: &str| Err(ProblemKind::BadRequest.because(cause));
    if let Some(field) = unknown.keys().next() {
        return invalid(&format!("the JSON body is not valid: unknown field `{field}`"));
    }
    let Provider { issuer, client_id, .. } = &provider;
    if !(issuer.starts_with("https://")
        || issuer.starts_with("http://") && ropewalk_api::peer::is_loopback(issuer))
    {
        return invalid("issuer must be a URL that starts with https://, unless it is on this machine");
    }
    if client_id.is_empty() {
        return invalid("client_id must not be empty");
    }
    text::label(provider.name.clone())?;
    if let Err(problem) = shared.sso.discover(issuer, Duration::ZERO).await {
        return invalid(&problem.detail);
    }
    // A secret is never sent to another provider than the one that it was given for.
    let old = shared.catalog.read(|view| view.get(&keys::provider())).await?;
    let old = old.filter(|old| (&old.provider.issuer, &old.provider.client_id) == (issuer, client_id));
    let client_secret =
        client_secret.map(SecretText).or(old.and_then(|old| old.client_secret)).filter(|it| !it.0.is_empty());
    let stored = Some(StoredProvider { provider: provider.clone(), client_secret });
    call::write(&shared.catalog, AccessCommand::SetProvider { provider: stored }.into()).await?;
    Ok(Json(provider))
}

/// Turn single sign-on off
///
/// Its users, and the logins that they have, stay.
#[utoipa::path(delete, path = "/api/v1/cluster/sso", tag = "access", responses((status = 204, description = "It is off")))]
pub async fn remove_provider(shared: State) -> Result<StatusCode, Problem> {
    call::write(&shared.catalog, AccessCommand::SetProvider { provider: None }.into()).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Learn whether there is single sign-on
#[utoipa::path(get, path = "/api/v1/sso", tag = "access", security(),
    responses((status = 200, description = "What the sign-in page shows", body = ProviderName)))]
pub async fn get_provider_name(shared: State, origin: Origin) -> Result<Json<ProviderName>, Problem> {
    let name =
        shared.catalog.read_local(|view| view.get(&keys::provider())).await?.map(|it| it.provider.name);
    Ok(Json(ProviderName { name, redirect_url: base_url(&shared, &origin) + CALLBACK_PATH }))
}

/// Sign in at the identity provider
///
/// For a browser to open. It gets a page in place of a problem document.
#[utoipa::path(get, path = "/api/v1/sso/login", tag = "access", security(), params(Start),
    responses((status = 303, description = "Leads to the provider"), (status = 404, description = "There is none"),
        (status = 503, description = "The provider is down or slow")))]
pub async fn begin_sign_in(
    shared: State,
    origin: Origin,
    headers: HeaderMap,
    QueryString(Start { next, moved }): QueryString<Start>,
) -> Response {
    let answer = async {
        let (stored, base) = (stored(&shared).await?, base_url(&shared, &origin));
        let next = next.filter(|next| is_own_page(next)).unwrap_or_else(|| "/".into());
        // The browser comes back to the public address, so that is where it needs the cookie.
        if moved.is_none() && origin.url().is_some_and(|used| !used.eq_ignore_ascii_case(&base)) {
            let next = ropewalk_api::library::percent_encoded(&next);
            return Ok(
                Redirect::to(&format!("{base}/api/v1/sso/login?moved=true&next={next}")).into_response()
            );
        }
        // Tabs share it, so that one's sign-in does not spoil another's.
        let known =
            BEGUN.get(&headers, &origin).and_then(|it| HEXLOWER.decode(it).ok()).filter(|it| it.len() == 16);
        let browser = HEXLOWER.encode(&known.unwrap_or_else(|| ropewalk_api::random_id::<[u8; 16]>().into()));
        let public = format!("{}.{}", text::new_id(), BASE64URL_NOPAD.encode(next.as_bytes()));
        let url = shared.sso.begin(&stored, attempt(&shared, &origin, browser.as_bytes(), &public)).await?;
        Ok(([BEGUN.set(&origin, &browser, BEGUN_LIFETIME_S)], Redirect::to(&url)).into_response())
    };
    for_browser(&headers, "You are not signed in", answer.await)
}

/// Come back from the identity provider
///
/// This is the redirect URI to register there. The first sign-in makes the user.
#[utoipa::path(get, path = "/api/v1/sso/callback", tag = "access", security(), params(Return),
    responses((status = 303, description = "Signed in", headers(("Set-Cookie" = String, description = "The login"))),
        (status = 400, description = "This browser began no such sign-in"),
        (status = 403, description = "The provider or this server refuses the user"),
        (status = 503, description = "The provider is down or slow")))]
pub async fn finish_sign_in(
    shared: State,
    origin: Origin,
    headers: HeaderMap,
    QueryString(given): QueryString<Return>,
) -> Response {
    let answer = async {
        let stale =
            || ProblemKind::BadRequest.because("this sign-in is too old, or was begun in another browser");
        let (state, browser) = given.state.zip(BEGUN.get(&headers, &origin)).ok_or_else(stale)?;
        let (public, _) = state.rsplit_once('.').ok_or_else(stale)?;
        let (attempt, stored) = (attempt(&shared, &origin, browser, public), stored(&shared).await?);
        let is_ours = attempt.state.as_bytes().ct_eq(state.as_bytes());
        if !bool::from(is_ours) || given.iss.is_some_and(|issuer| issuer != stored.provider.issuer) {
            return Err(stale());
        }
        let Some(code) = given.code else {
            let why = given.error_description.or(given.error).unwrap_or_else(|| "it gave no reason".into());
            return Err(ProblemKind::Forbidden.because(format!("the identity provider refused: {why:.300}")));
        };
        let finished = shared.sso.finish(&stored, attempt, code).await;
        let (person, token) =
            finished.inspect_err(|problem| tracing::warn!(problem = ?problem.detail, "a sign-in failed"))?;

        let lifetime_s = shared.catalog.read_local(|view| view.settings()).await?.login_lifetime_s;
        let (secret, login) = new_login(UserId(person.name.clone()), lifetime_s)?;
        let (at, user, call) = (login.created_at, login.user.clone(), format!("GET {CALLBACK_PATH}"));
        let note = Note { at, user, token: None, address: origin.address, call, rope: None, is_first: true };
        shared.catalog.write(Command::from(AccessCommand::SignIn { person, login }), Some(note)).await?;

        let next = public
            .split_once('.')
            .and_then(|it| String::from_utf8(BASE64URL_NOPAD.decode(it.1.as_bytes()).ok()?).ok());
        let hint = if token.len() <= HINT_BYTES_MAX { &token } else { "-" };
        let cookies =
            AppendHeaders([LOGIN.set(&origin, &secret, lifetime_s), HINT.set(&origin, hint, lifetime_s)]);
        Ok((cookies, Redirect::to(next.as_deref().unwrap_or("/"))).into_response())
    };
    for_browser(&headers, "You are not signed in", answer.await)
}

/// Sign out at the identity provider
///
/// For a browser to open after `POST /api/v1/logout`. If it did not sign in there, it is led to `/`.
#[utoipa::path(get, path = "/api/v1/sso/logout", tag = "access", security(),
    responses((status = 303, description = "Leads to the provider, which leads back to `/`"),
        (status = 503, description = "The provider is down or slow")))]
pub async fn sign_out(shared: State, origin: Origin, headers: HeaderMap) -> Response {
    let answer = async {
        let Some(token) = HINT.get(&headers, &origin) else { return Ok(Redirect::to("/").into_response()) };
        let mut url = None;
        if let Some(stored) = shared.catalog.read_local(|view| view.get(&keys::provider())).await? {
            url = shared
                .sso
                .end(&stored, &String::from_utf8_lossy(token), base_url(&shared, &origin) + "/")
                .await?;
        }
        Ok(([HINT.set(&origin, "", 0)], Redirect::to(url.as_deref().unwrap_or("/"))).into_response())
    };
    for_browser(&headers, "You are signed out here, but not at the identity provider", answer.await)
}

async fn stored(shared: &Shared) -> Result<StoredProvider, Problem> {
    let stored = shared.catalog.read(|view| view.get(&keys::provider())).await?;
    stored.ok_or_else(|| ProblemKind::NotFound.because("this server has no single sign-on"))
}

/// A browser reads `//host` and `/\host` as another site.
fn is_own_page(path: &str) -> bool {
    let is_plain =
        path.len() <= NEXT_BYTES_MAX && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\');
    is_plain && path.starts_with('/') && !path.starts_with("//")
}

/// The secrets of a sign-in follow from the cluster key, the browser's cookie and the `public` part of its state.
fn attempt(shared: &Shared, origin: &Origin, browser: &[u8], public: &str) -> Attempt {
    let seed = Sha256::new_with_prefix(browser).chain_update("\n").chain_update(public).finalize();
    let root = shared.config.peer.derive_secret(std::array::from_fn(|place| seed[place]));
    let derive = |purpose: &str| {
        BASE64URL_NOPAD.encode(&Sha256::new_with_prefix(purpose).chain_update(&root).finalize())
    };
    Attempt {
        redirect_url: base_url(shared, origin) + CALLBACK_PATH,
        state: format!("{public}.{}", derive("state")),
        nonce: derive("nonce"),
        verifier: derive("verifier"),
    }
}

fn for_browser(headers: &HeaderMap, heading: &str, answer: Result<Response, Problem>) -> Response {
    let wants_page = headers.get(header::ACCEPT).is_some_and(|it| it.as_bytes().starts_with(b"text/html"));
    let problem = match answer {
        Err(problem) if wants_page => problem,
        other => return other.into_response(),
    };
    let status = StatusCode::from_u16(problem.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
    let page =
        include_str!("sso.html").replace("HEADING", heading).replace("CAUSE", &escaped(&problem.detail));
    let policy = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'";
    // The address may hold a code.
    (
        status,
        [(header::CONTENT_SECURITY_POLICY, policy), (header::REFERRER_POLICY, "no-referrer")],
        Html(page),
    )
        .into_response()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_sign_in_ends_only_on_this_server() {
        assert!(super::is_own_page("/watch/abc?t=5"));
        for elsewhere in
            ["https://a.example", "//a.example", "/\\a.example", "/\t/a.example", "", "/a\r\nSet-Cookie:"]
        {
            assert!(!super::is_own_page(elsewhere), "{elsewhere}");
        }
    }
}
