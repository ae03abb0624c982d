//! Sessions. They live on the node; the coordinator checks who asks and what for.

use axum::Json;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use ropewalk_api::internal::{Caller, OpenSession, SessionStatus};
use ropewalk_api::{NewSession, Problem, ProblemKind, Session, SessionCommand};
use ropewalk_rope::RopeTime;

use super::State;
use super::access::Access;
use super::extract::{JsonBody, Segment};
use crate::catalog::Head;
use crate::{Shared, terms};

/// Open a session
///
/// The answer comes once the read-ahead is in memory. A public rope needs no token.
#[utoipa::path(post, path = "/api/v1/sessions", tag = "sessions", security((), ("token" = [])),
    request_body = NewSession,
    responses(
        (status = 201, description = "The viewer is admitted", body = Session),
        (status = 404, description = "No such rope, or a private one and no token"),
        (status = 503, description = "The viewer is refused; `resource` says what ran out",
            headers(("Retry-After" = u32, description = "Seconds to wait")))))]
pub async fn open_session(
    shared: State,
    access: Access,
    headers: HeaderMap,
    JsonBody(request): JsonBody<NewSession>,
) -> Result<impl IntoResponse, Problem> {
    let (status, head) = admit(&shared, access, &request, None).await?;
    let location = [(header::LOCATION, format!("/api/v1/sessions/{}", status.id))];
    Ok((StatusCode::CREATED, location, describe(&shared, &headers, status, Some(head))))
}

/// Show a session
#[utoipa::path(get, path = "/api/v1/sessions/{id}", tag = "sessions", security((), ("token" = [])),
    params(("id" = String, Path)),
    responses((status = 200, description = "The session", body = Session), (status = 404, description = "No such session")))]
pub async fn get_session(
    shared: State,
    access: Access,
    headers: HeaderMap,
    path: Segment,
) -> Result<Json<Session>, Problem> {
    let (status, head) = find(&shared, access, &path).await?;
    Ok(describe(&shared, &headers, status, head))
}

/// Seek, pause, resume or renew a session
#[utoipa::path(post, path = "/api/v1/sessions/{id}/commands", tag = "sessions", security((), ("token" = [])),
    params(("id" = String, Path)), request_body = SessionCommand,
    responses(
        (status = 200, description = "The session after the command", body = Session),
        (status = 404, description = "No such session"),
        (status = 503, description = "There is no room to resume a released session")))]
pub async fn control_session(
    shared: State,
    access: Access,
    headers: HeaderMap,
    path: Segment,
    JsonBody(command): JsonBody<SessionCommand>,
) -> Result<Json<Session>, Problem> {
    if matches!(command, SessionCommand::Seek { to_s } if RopeTime::from_seconds(to_s).is_none()) {
        return Err(
            ProblemKind::BadRequest.because("to_s must be a number of seconds from the session's start")
        );
    }
    let (before, head) = find(&shared, access, &path).await?;
    let status = shared.node.control_session(before.id, command).await?;
    Ok(describe(&shared, &headers, status, head))
}

/// End a session and give back its reservation
#[utoipa::path(delete, path = "/api/v1/sessions/{id}", tag = "sessions", security((), ("token" = [])),
    params(("id" = String, Path)),
    responses((status = 204, description = "Ended"), (status = 404, description = "No such session")))]
pub async fn stop_session(shared: State, access: Access, path: Segment) -> Result<StatusCode, Problem> {
    let (status, _) = find(&shared, access, &path).await?;
    shared.node.stop_session(status.id).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn admit(
    shared: &Shared,
    access: Access,
    request: &NewSession,
    caller: Option<Caller>,
) -> Result<(SessionStatus, Head), Problem> {
    let id = request.rope;
    let rope = shared.catalog.read(move |view| view.rope(id)).await?;
    // Access first: an error about the terms would show that the rope exists.
    let (head, playable) =
        rope.filter(|(head, _)| access.may_play(Some(head))).ok_or_else(|| access.not_found("rope"))?;
    let (terms, max_wait_s) = (terms::terms(request, &playable.timeline)?, terms::max_wait_s(request)?);
    let request = OpenSession { playable, terms, max_wait_s, caller, disk: None };
    Ok((shared.node.open_session(request).await?, head))
}

async fn find(
    shared: &Shared,
    access: Access,
    path: &Segment,
) -> Result<(SessionStatus, Option<Head>), Problem> {
    let status = match shared.node.session(path.id()?).await {
        Err(problem) if problem.is(ProblemKind::NotFound) => return Err(access.not_found("session")),
        other => other?,
    };
    let rope = status.rope;
    let head = shared.catalog.read(move |view| view.head(rope)).await?;
    if access.may_play(head.as_ref()) { Ok((status, head)) } else { Err(access.not_found("session")) }
}

fn describe(
    shared: &Shared,
    headers: &HeaderMap,
    status: SessionStatus,
    head: Option<Head>,
) -> Json<Session> {
    Json(Session {
        id: status.id,
        rope: status.rope,
        version: status.version,
        title: head.map(|head| head.title),
        state: status.state,
        class: status.terms.class,
        tolerance: status.terms.tolerance,
        start_s: status.terms.start.map(RopeTime::seconds),
        end_s: status.terms.end.map(RopeTime::seconds),
        media: status.terms.media,
        mp4_url: base_url(shared, headers) + &status.mp4_path,
        read_ahead_s: status.read_ahead_s,
        position_s: status.position_s,
        buffered_s: status.buffered_s,
        late_s: status.late_s,
        lease_s: status.lease_s,
    })
}

/// The address at which this client reaches the server.
fn base_url(shared: &Shared, headers: &HeaderMap) -> String {
    let asked = || {
        let host = Authority::try_from(headers.get(header::HOST)?.as_bytes()).ok()?;
        (!host.as_str().contains('@')).then(|| format!("http://{host}"))
    };
    shared.config.public_url.clone().or_else(asked).unwrap_or_else(|| shared.config.listen_url.clone())
}
