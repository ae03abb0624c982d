//! Sessions. They live on the node; the coordinator checks who asks and what for.

use std::net::IpAddr;
use std::sync::Arc;

use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router};
use ropewalk_api::internal::{Caller, OpenSession, Quota, is_session_of};
use ropewalk_api::{
    Delivery, NewSession, Origin, Problem, ProblemKind, Refusal, Session, SessionCommand, Settings,
};
use ropewalk_rope::{NodeId, RopeId, RopeTime, SessionId};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use utoipa::{IntoParams, OpenApi};

use super::access::Access;
use super::extract::{JsonBody, QueryString, Segment};
use super::{State, extras, live, play};
use crate::access::Right;
use crate::admission::{Admitted, Applicant, Application, Title, hash};
use crate::catalog::access::{Granted, without_viewer};
use crate::catalog::{Entry, Head};
use crate::{Shared, terms};

#[derive(OpenApi)]
#[openapi(paths(
    open_session,
    get_session,
    control_session,
    stop_session,
    live::list_sessions,
    live::note_watched,
    play::play_mp4,
    play::play_hls,
    play::play_dash,
    extras::get_extra,
    extras::get_slides,
))]
pub struct Description;

/// What a viewer who was refused gives when it asks again.
#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Waiting {
    /// The `line.token` of the last refusal, which keeps the viewer's place in the waiting line.
    line: Option<String>,
}

impl Waiting {
    pub fn applicant(self, origin: &Origin, headers: &HeaderMap) -> Applicant {
        // No token is as long, and it may be passed on to the leader.
        let token = self.line.filter(|token| token.len() <= 256);
        Applicant { client: hash((origin.address, headers.get(header::USER_AGENT))), token }
    }
}

/// Each of these asks whether the caller may play the rope.
pub fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/api/v1/sessions", post(open_session).get(live::list_sessions))
        .route("/api/v1/sessions/{id}/watched", post(live::note_watched))
        .route("/api/v1/sessions/{id}", get(get_session).delete(stop_session))
        .route("/api/v1/sessions/{id}/commands", post(control_session))
        .route("/play/{id}", get(play::play))
        .route("/play/{id}/slides.json", get(extras::get_slides))
        .route("/play/{id}/{file}", get(extras::get_extra))
}

/// Open a session
///
/// The answer comes once the read-ahead is in memory. A public title needs no token.
#[utoipa::path(post, path = "/api/v1/sessions", tag = "sessions", security((), ("token" = []), ("login" = []), ("share" = [])),
    params(Waiting), request_body = NewSession,
    responses(
        (status = 201, description = "The viewer is admitted", body = Session),
        (status = 404, description = "No such title or version, or one that the caller may not play"),
        (status = 429, description = "The user or address has all the sessions that it may have"),
        (status = 503, description = "The viewer is refused; `resource` says what ran out",
            body = Refusal, content_type = "application/problem+json",
            headers(("Retry-After" = u32, description = "Seconds to wait")))))]
pub async fn open_session(
    shared: State,
    access: Access,
    origin: Origin,
    QueryString(waiting): QueryString<Waiting>,
    headers: HeaderMap,
    JsonBody(request): JsonBody<NewSession>,
) -> Result<impl IntoResponse, Refusal> {
    let applicant = waiting.applicant(&origin, &headers);
    let (admitted, head) = admit(&shared, &access, &origin, &request, (applicant, None)).await?;
    let location = [(header::LOCATION, format!("/api/v1/sessions/{}", admitted.status.id))];
    Ok((StatusCode::CREATED, location, describe(&shared, &origin, admitted, Some(head))))
}

/// Show a session
#[utoipa::path(get, path = "/api/v1/sessions/{id}", tag = "sessions", security((), ("token" = []), ("login" = []), ("share" = [])),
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

/// Seek, pause, resume or renew a session, change its speed, or report on it
#[utoipa::path(post, path = "/api/v1/sessions/{id}/commands", tag = "sessions", security((), ("token" = []), ("login" = []), ("share" = [])),
    params(("id" = String, Path)), request_body = SessionCommand,
    responses(
        (status = 200, description = "The session after the command", body = Session),
        (status = 404, description = "No such session"),
        (status = 503, description = "There is no room to resume a released session, or for its new speed")))]
pub async fn control_session(
    shared: State,
    access: Access,
    origin: Origin,
    path: Segment,
    JsonBody(command): JsonBody<SessionCommand>,
) -> Result<Json<Session>, Problem> {
    terms::check_command(command)?;
    let (Admitted { node, status }, head) = find(&shared, access, &path).await?;
    let status =
        shared.nodes.on_node(node, async |api| api.control_session(status.id, command).await).await?;
    Ok(describe(&shared, &origin, Admitted { node, status }, head))
}

/// End a session and give back its reservation
#[utoipa::path(delete, path = "/api/v1/sessions/{id}", tag = "sessions", security((), ("token" = []), ("login" = []), ("share" = [])),
    params(("id" = String, Path)),
    responses((status = 204, description = "Ended"), (status = 404, description = "No such session")))]
pub async fn stop_session(shared: State, access: Access, path: Segment) -> Result<StatusCode, Problem> {
    let (Admitted { node, status }, _) = find(&shared, access, &path).await?;
    shared.nodes.on_node(node, async |api| api.stop_session(status.id).await).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// A rope at `version`, or its current one, and whether that is an old one, which only editors may play.
pub async fn playable(
    shared: &Shared,
    access: &Access,
    id: RopeId,
    version: Option<u64>,
) -> Result<(Entry, bool), Problem> {
    let current = access.playable(&shared.catalog, id).await?;
    let Some(version) = version.filter(|&version| version != current.head.version) else {
        return Ok((current, false));
    };
    if current.head.is_equivalent_to(version) {
        return Ok((
            shared.catalog.read(move |view| view.rope_at(id, version)).await?.unwrap_or(current),
            false,
        ));
    }
    if !access.may(Right::Edit, &current.head) {
        return Err(ProblemKind::Forbidden
            .because("only the title's editors can play another version than the current one"));
    }
    let old = shared.catalog.read(move |view| view.rope_at(id, version)).await?;
    let missing = || {
        ProblemKind::NotFound
            .because(format!("version {version} of the title does not exist, or has expired"))
    };
    Ok((old.ok_or_else(missing)?, true))
}

/// `caller` is present for `/play/{id}.mp4`.
pub async fn admit(
    shared: &Shared,
    access: &Access,
    origin: &Origin,
    request: &NewSession,
    (applicant, caller): (Applicant, Option<Caller>),
) -> Result<(Admitted, Head), Refusal> {
    // Access first: an error about the terms would show that the rope exists.
    let (rope, is_old, _held) =
        shared.memory.hold(|| playable(shared, access, request.rope, request.version)).await?;
    if rope.playable.recording && rope.playable.strands.is_empty() {
        let waiting = ProblemKind::Unavailable.because("the recording has not started; try again shortly");
        return Err(Problem { retry_after_s: Some(2), ..waiting }.into());
    }
    let (terms, max_wait_s) = (terms::terms(request, &rope.playable)?, terms::max_wait_s(request)?);
    let Title { holders: whole, bundles, .. } = Title::of(&rope);
    let access = access.for_rope(&rope.head);
    let grant = access.grant_for(if is_old { Right::Edit } else { Right::Play });
    let settings = shared.catalog.read_shared("settings".into(), |view| view.settings()).await?;
    // A player that comes back to `/play` must find the same bytes.
    let may_step_down = caller.is_none();
    let session = OpenSession {
        playable: rope.playable.into(),
        terms,
        delivery: request.delivery.unwrap_or_default(),
        quota: quota(&settings, &access, origin.address),
        quota_used_elsewhere: 0,
        grant,
        ticket_idle_s: settings.ticket_idle_s,
        max_wait_s,
        caller,
        disks: Vec::new(),
        has_fallback: false,
        memory_only: false,
    };
    let is_asking_again = applicant.token.is_some();
    let admitted =
        shared.admission.admit(Application { session, whole, bundles, may_step_down, applicant }).await;
    if !is_asking_again && admitted.as_ref().is_err_and(|refusal| refusal.problem.is(ProblemKind::Refused)) {
        shared.viewing.note_refusal(request.rope);
    }
    let admitted = admitted?;
    // The leader may know of a node that this member has not heard of yet.
    if !shared.nodes.view().roster.nodes.contains_key(&admitted.node) {
        shared.nodes.reload().await?;
    }
    Ok((admitted, rope.head))
}

/// The limit that a session counts against. An IPv6 host can pick any address of its /64.
fn quota(settings: &Settings, access: &Access, address: IpAddr) -> Option<Quota> {
    let (name, max) = match (access.share.as_ref().zip(access.granted()), access.grant().user, address) {
        // By the key's owner, so that a new key starts no new count, and no other site can use one up.
        (Some((share, Granted { viewer, sessions_max })), ..) => (
            format!("viewer {} {viewer}", share.creator.0),
            sessions_max.unwrap_or(settings.sessions_per_user),
        ),
        (_, Some(user), _) => (format!("user {}", user.0), settings.sessions_per_user),
        (.., address) if address.is_loopback() => return None,
        (.., IpAddr::V4(address)) => (format!("address {address}"), settings.sessions_per_address),
        (.., IpAddr::V6(address)) => {
            (format!("network {:x}", address.to_bits() >> 64), settings.sessions_per_address)
        }
    };
    let holder = Sha256::digest(name).iter().take(8).fold(0, |hash, &byte| hash << 8 | u64::from(byte));
    (max > 0).then_some(Quota { holder, max })
}

pub async fn find(
    shared: &Shared,
    access: Access,
    path: &Segment,
) -> Result<(Admitted, Option<Head>), Problem> {
    let admitted = locate(shared, path.id()?).await?.filter(|found| access.holds(&found.status.grant));
    let admitted = admitted.ok_or_else(|| access.not_found("session"))?;
    let (rope, grant) =
        (admitted.status.rope, without_viewer(&admitted.status.grant, jiff::Timestamp::now()));
    shared.catalog.catch_up().await?;
    let question = format!("grant {rope} {grant:?}");
    let found = shared
        .catalog
        .read_shared(question, move |view| Ok((view.grant_holds(&grant, rope)?, view.head(rope)?)))
        .await?;
    if found.0 { Ok((admitted, found.1)) } else { Err(access.not_found("session")) }
}

/// A session's id starts like its node's.
async fn locate(shared: &Shared, id: SessionId) -> Result<Option<Admitted>, Problem> {
    let mut cluster = shared.nodes.view();
    if !cluster.roster.nodes.keys().any(|&node| is_session_of(id, node)) {
        cluster = shared.nodes.reload().await?;
    }
    let mut outcome = Ok(None);
    for &node in cluster.roster.nodes.keys().filter(|&&node| is_session_of(id, node)) {
        match shared.nodes.on_node(node, async |api| api.session(id).await).await {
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
    let nodes = &shared.nodes.view().roster.nodes;
    let known =
        &nodes.get(&node).filter(|_| nodes.len() > 1 || shared.nodes.local_id() != Some(node))?.registration;
    Some(known.public_url.as_ref().unwrap_or(&known.url).clone())
}

/// Where viewers reach the nodes other than `own` that answer.
pub fn other_node_urls(shared: &Shared, own: NodeId) -> Vec<String> {
    let cluster = shared.nodes.view();
    let others =
        cluster.roster.nodes.keys().filter(|&&node| node != own && cluster.node_report(node).is_some());
    others.filter_map(|&node| node_url(shared, node)).collect()
}

/// Each session has its own order of the other nodes, so that a dead node's viewers spread out.
fn fallback_urls(shared: &Shared, own: NodeId, session: SessionId) -> Vec<String> {
    const MOST: usize = 4;
    let mut others = other_node_urls(shared, own);
    others.sort_by_cached_key(|url| <[u8; 32]>::from(Sha256::digest(format!("{session}{url}"))));
    others.truncate(MOST);
    others
}

fn describe(shared: &Shared, origin: &Origin, admitted: Admitted, head: Option<Head>) -> Json<Session> {
    let Admitted { node, status } = admitted;
    let base = node_url(shared, node).unwrap_or_else(|| base_url(shared, origin));
    let [mp4_url, hls_url, dash_url] =
        [Delivery::Mp4, Delivery::Hls, Delivery::Dash].map(|it| base.clone() + &status.path(it));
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
        original: status.terms.original,
        speed: status.terms.speed,
        withheld_tracks: status.terms.withheld.iter().map(|track| track.0).collect(),
        live: status.live,
        mp4_url,
        hls_url,
        dash_url,
        fallback_urls: fallback_urls(shared, node, status.id),
        read_ahead_s: status.read_ahead_s,
        position_s: status.position_s,
        buffered_s: status.buffered_s,
        late_s: status.late_s,
        lease_s: status.lease_s,
    })
}

/// The address at which this client reaches the server.
pub fn base_url(shared: &Shared, origin: &Origin) -> String {
    shared
        .config
        .public_url
        .clone()
        .or_else(|| origin.url())
        .unwrap_or_else(|| shared.config.listen_url.clone())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn anonymous_viewers_count_by_address_or_ipv6_network_and_loopback_is_exempt() {
        let of = |address: &str| quota(&Settings::default(), &Access::default(), address.parse().unwrap());
        assert_eq!((of("127.0.0.7"), of("::1")), (None, None));
        assert_eq!(of("192.0.2.1").unwrap().max, Settings::default().sessions_per_address);
        assert_ne!(of("192.0.2.1"), of("192.0.2.2"));
        assert_eq!(of("2001:db8:0:1::1"), of("2001:db8:0:1:ffff::2"));
        assert_ne!(of("2001:db8:0:1::1"), of("2001:db8:0:2::1"));
    }
}
