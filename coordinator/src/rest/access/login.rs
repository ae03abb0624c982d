//! Logging in to the console, and one's own account.

use axum::Json;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use jiff::Timestamp;
use ropewalk_api::access::{Login, Me, PasswordChange, UserId, UserRole};
use ropewalk_api::{Origin, Problem, ProblemKind};

use super::{Access, browser, users};
use crate::access::{Caller, call, outage, text};
use crate::catalog::access::{AccessCommand, Denial, Token, UserChange, keys};
use crate::rest::State;
use crate::rest::extract::JsonBody;

/// Log in to the console
///
/// The cookie works on every member, from the server's own pages only. Without a quorum only an admin can
/// log in, and the cookie then opens only the cluster's status, on this coordinator, until there is one.
#[utoipa::path(post, path = "/api/v1/login", tag = "access", security(), request_body = Login,
    responses(
        (status = 200, description = "The user", body = Me, headers(("Set-Cookie" = String, description = "The login"))),
        (status = 401, description = "The name or the password is wrong"),
        (status = 429, description = "Too many wrong passwords", headers(("Retry-After" = u32, description = "Seconds to wait")))))]
pub async fn log_in(
    shared: State,
    origin: Origin,
    headers: HeaderMap,
    JsonBody(Login { name, password }): JsonBody<Login>,
) -> Result<impl IntoResponse, Problem> {
    // Or a foreign page could log its visitor in to an account of its choosing.
    browser::check_own_page(&shared, &headers, &origin)?;
    let name = name.trim().to_ascii_lowercase();
    let (key, caught_up) = (keys::user(&name), shared.catalog.catch_up().await);
    let (user, settings) =
        shared.catalog.read_local(move |view| Ok((view.get(&key)?, view.settings()?))).await?;
    let user = user.filter(|user| !user.disabled);
    let password_hash = user.as_ref().and_then(|user| user.password_hash.clone());
    let is_right =
        shared.logins.verify(&settings, &name, origin.address, password, password_hash.clone()).await?;
    let user = user.filter(|_| is_right).ok_or(Denial::WrongPassword)?;

    let (secret, token) = new_login(user.id.clone(), settings.login_lifetime_s)?;
    let (hash, now) = (token.hash.clone(), token.created_at);
    let recorded = async {
        caught_up?;
        call::attribute(&token, origin.address);
        call::write(&shared.catalog, AccessCommand::AddToken { token: token.clone(), password_hash }.into())
            .await
    };
    match recorded.await {
        Ok(()) => Ok((
            browser::set_cookie(&origin, &secret, settings.login_lifetime_s),
            me(&Caller { user, token }),
        )),
        Err(problem) if problem.is(ProblemKind::Unavailable) && user.role == UserRole::Admin => {
            let lifetime_s = settings.login_lifetime_s.min(outage::LIFETIME_S_MAX);
            let expires_at = Some(text::expiry("login_lifetime_s", now, lifetime_s)?);
            let caller = Caller { user, token: Token { expires_at, ..token } };
            // The audit log cannot take it.
            tracing::warn!(name, address = %origin.address, "an admin logged in without a quorum, to see the status");
            call::settle();
            shared.logins.outage.add(hash, caller.clone());
            Ok((browser::set_cookie(&origin, &secret, lifetime_s), me(&caller)))
        }
        Err(problem) => Err(problem),
    }
}

/// The cookie's secret, and what is kept of it.
pub fn new_login(user: UserId, lifetime_s: u64) -> Result<(String, Token), Problem> {
    let ((secret, hash), now) = (text::new_secret("rwl"), Timestamp::now());
    let expires_at = Some(text::expiry("login_lifetime_s", now, lifetime_s)?);
    Ok((
        secret,
        Token { is_login: true, expires_at, ..Token::lasting(text::new_id(), hash, user, "login", now) },
    ))
}

/// Log out
///
/// The login ends on every member, and so do the sessions that it opened.
#[utoipa::path(post, path = "/api/v1/logout", tag = "access", security((), ("login" = [])),
    responses((status = 204, description = "Nobody is logged in")))]
pub async fn log_out(
    shared: State,
    access: Result<Access, Problem>,
    origin: Origin,
    parts: Parts,
) -> Result<impl IntoResponse, Problem> {
    let access = match browser::login_hash(&shared, &parts, &origin) {
        Ok(Some(hash)) if shared.logins.outage.end(&hash) => Access::default(),
        _ => access?,
    };
    if let Some(caller) = access.caller.filter(|caller| caller.token.is_login) {
        match call::write(&shared.catalog, AccessCommand::RevokeToken { id: caller.token.id.clone() }.into())
            .await
        {
            Err(problem) if !problem.is(ProblemKind::NotFound) => return Err(problem),
            _ => {}
        }
    }
    call::settle();
    Ok((StatusCode::NO_CONTENT, browser::set_cookie(&origin, "", 0)))
}

/// Show who is calling
///
/// Without a quorum it gives what this coordinator last knew.
#[utoipa::path(get, path = "/api/v1/me", tag = "access",
    responses((status = 200, description = "The caller", body = Me)))]
pub async fn get_me(access: Access) -> Result<Json<Me>, Problem> {
    access.known().map(me)
}

/// Change one's own password
///
/// Every other login of the user ends. Their tokens stay.
#[utoipa::path(post, path = "/api/v1/me/password", tag = "access", request_body = PasswordChange,
    responses(
        (status = 204, description = "Changed"),
        (status = 403, description = "The current password is wrong, or the token's scope is not `full`"),
        (status = 429, description = "Too many wrong passwords")))]
pub async fn change_password(
    shared: State,
    access: Access,
    origin: Origin,
    JsonBody(change): JsonBody<PasswordChange>,
) -> Result<StatusCode, Problem> {
    let Caller { user, token } = access.in_full()?;
    if user.password_hash.is_some() {
        let settings = shared.catalog.read(|view| view.settings()).await?;
        let (given, stored) = (change.current_password.unwrap_or_default(), user.password_hash.clone());
        if !shared.logins.verify(&settings, user.id.name(), origin.address, given, stored).await? {
            return Err(ProblemKind::Forbidden.because("current_password is wrong"));
        }
    } else {
        // With a password they would keep a way in after the provider has shut them out.
        let identity = keys::identity_of(&user.id);
        if shared.catalog.read(move |view| view.get(&identity)).await?.is_some() {
            let why = "you sign in at the identity provider; only an admin can give you a password here";
            return Err(ProblemKind::Forbidden.because(why));
        }
    }
    let password_hash = Some(shared.logins.hash(change.new_password).await?);
    let change = UserChange { password_hash, kept_login: Some(token.id.clone()), ..UserChange::default() };
    call::write(&shared.catalog, AccessCommand::ChangeUser { user: user.id.clone(), change }.into()).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn me(Caller { user, token }: &Caller) -> Json<Me> {
    Json(Me { user: users::describe(user), scope: token.scope, expires_at: token.expires_at })
}
