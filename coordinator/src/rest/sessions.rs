//! Sessions. They live on the node; the coordinator checks who asks and what for.

use axum::Json;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use ropewalk_api::internal::{Caller, OpenSession, is_session_of};
use ropewalk_api::{NewSession, Origin, Problem, ProblemKind, Session, SessionCommand};
use ropewalk_rope::{NodeId, RopeTime, SessionId};

use super::State;
use super::access::Access;
use super::extract::{JsonBody, Segment};
use crate::access::Right;
use crate::admission::{Admitted, Application, Title};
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
    origin: Origin,
    JsonBody(request): JsonBody<NewSession>,
) -> Result<impl IntoResponse, Problem> {
    let (admitted, head) = admit(&shared, access, &request, None).await?;
    let location = [(header::LOCATION, format!("/api/v1/sessions/{}", admitted.status.id))];
    Ok((StatusCode::CREATED, location, describe(&shared, &origin, admitted, Some(head))))
}

/// Show a session
#[utoipa::path(get, path = "/api/v1/sessions/{id}", tag = "sessions", security((), ("token" = [])),
    params(("id" = String, Path)),
    responses((status = 200, description = "The session", body = Session), (status = 404, description = "No such session")))]
pub async fn get_session(
    shared: State,
    access: Access,
    origin: Origin,
    path: Segment,
) -> Result<Json<Session>, Problem> {
    let (admitted, head) = find(&shared, access, &path).await?;
    Ok(describe(&shared, &origin, admitted, head))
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
    origin: Origin,
    path: Segment,
    JsonBody(command): JsonBody<SessionCommand>,
) -> Result<Json<Session>, Problem> {
    if matches!(command, SessionCommand::Seek { to_s } if RopeTime::from_seconds(to_s).is_none()) {
        return Err(
            ProblemKind::BadRequest.because("to_s must be a number of seconds from the session's start")
        );
    }
    let (Admitted { node, status }, head) = find(&shared, access, &path).await?;
    let status =
        shared.fleet.on_node(node, async |api| api.control_session(status.id, command).await).await?;
    Ok(describe(&shared, &origin, Admitted { node, status }, head))
}

/// End a session and give back its reservation
#[utoipa::path(delete, path = "/api/v1/sessions/{id}", tag = "sessions", security((), ("token" = [])),
    params(("id" = String, Path)),
    responses((status = 204, description = "Ended"), (status = 404, description = "No such session")))]
pub async fn stop_session(shared: State, access: Access, path: Segment) -> Result<StatusCode, Problem> {
    let (Admitted { node, status }, _) = find(&shared, access, &path).await?;
    shared.fleet.on_node(node, async |api| api.stop_session(status.id).await).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn admit(
    shared: &Shared,
    access: Access,
    request: &NewSession,
    caller: Option<Caller>,
) -> Result<(Admitted, Head), Problem> {
    // Access first: an error about the terms would show that the rope exists.
    let rope = access.rope(shared, request.rope, Right::Play).await?;
    let (terms, max_wait_s) = (terms::terms(request, &rope.playable.timeline)?, terms::max_wait_s(request)?);
    let Title { holders: whole, bundles, .. } = Title::of(&rope);
    let session = OpenSession { playable: rope.playable, terms, max_wait_s, caller, disk: None };
    let admitted = shared.admission.admit(Application { session, whole, bundles }).await?;
    // The leader may know of a node that this member has not heard of yet.
    if !shared.fleet.picture().roster.nodes.contains_key(&admitted.node) {
        shared.fleet.reload().await?;
    }
    Ok((admitted, rope.head))
}

async fn find(shared: &Shared, access: Access, path: &Segment) -> Result<(Admitted, Option<Head>), Problem> {
    let admitted = locate(shared, path.id()?).await?.ok_or_else(|| access.not_found("session"))?;
    let rope = admitted.status.rope;
    let head = shared.catalog.read(move |view| view.head(rope)).await?;
    if head.as_ref().map_or(access.user().is_ok(), |head| access.may(Right::Play, head)) {
        Ok((admitted, head))
    } else {
        Err(access.not_found("session"))
    }
}

/// A session's id starts like its node's.
async fn locate(shared: &Shared, id: SessionId) -> Result<Option<Admitted>, Problem> {
    let mut picture = shared.fleet.picture();
    if !picture.roster.nodes.keys().any(|&node| is_session_of(id, node)) {
        picture = shared.fleet.reload().await?;
    }
    let mut outcome = Ok(None);
    for &node in picture.roster.nodes.keys().filter(|&&node| is_session_of(id, node)) {
        match shared.fleet.on_node(node, async |api| api.session(id).await).await {
            Ok(status) => return Ok(Some(Admitted { node, status })),
            Err(problem) if problem.is(ProblemKind::NotFound) => {}
            Err(problem) => outcome = Err(problem),
        }
    }
    outcome
}

/// Where viewers reach a node; `None` if it is in this process and the only one.
///
/// With others, the call may have come through one of them, so the host that was called won't do.
pub fn node_url(shared: &Shared, node: NodeId) -> Option<String> {
    let nodes = &shared.fleet.picture().roster.nodes;
    let known =
        &nodes.get(&node).filter(|_| nodes.len() > 1 || shared.fleet.local_id() != Some(node))?.registration;
    Some(known.public_url.as_ref().unwrap_or(&known.url).clone())
}

fn describe(shared: &Shared, origin: &Origin, admitted: Admitted, head: Option<Head>) -> Json<Session> {
    let Admitted { node, status } = admitted;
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
        mp4_url: node_url(shared, node).unwrap_or_else(|| base_url(shared, origin)) + &status.mp4_path,
        read_ahead_s: status.read_ahead_s,
        position_s: status.position_s,
        buffered_s: status.buffered_s,
        late_s: status.late_s,
        lease_s: status.lease_s,
    })
}

/// The address at which this client reaches the server.
fn base_url(shared: &Shared, origin: &Origin) -> String {
    shared
        .config
        .public_url
        .clone()
        .or_else(|| origin.url())
        .unwrap_or_else(|| shared.config.listen_url.clone())
}
