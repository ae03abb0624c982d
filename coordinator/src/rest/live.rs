//! The sessions that are open now, and what their players say that they have shown.

use std::collections::hash_map::{Entry, HashMap};

use axum::Json;
use axum::http::StatusCode;
use futures_util::future::join_all;
use ropewalk_api::sites::{LiveSession, LiveSessionPage, ViewerId, Watched};
use ropewalk_api::{PageOptions, Problem, ProblemKind};
use ropewalk_rope::{RopeTime, SessionId};

use super::access::Access;
use super::extract::{JsonBody, Segment};
use super::paging::{Paging, bad_cursor};
use super::{State, sessions};
use crate::admission::Admitted;
use crate::status;

const RANGES_MAX: usize = 100;

/// List the sessions that are in use, on all nodes
#[utoipa::path(get, path = "/api/v1/sessions", tag = "sessions", params(PageOptions),
    responses((status = 200, description = "One page", body = LiveSessionPage)))]
pub async fn list_sessions(
    shared: State,
    access: Access,
    paging: Result<Paging, Problem>,
) -> Result<Json<LiveSessionPage>, Problem> {
    access.admin()?;
    let paging = paging?;
    let id = |place: &[u8]| <[u8; 16]>::try_from(place).map(SessionId::from).map_err(|_| bad_cursor());
    let (after, limit) = (paging.after.as_deref().map(id).transpose()?, paging.limit + 1);
    let nodes: Vec<_> =
        status::nodes(&*shared.nodes.reload().await?).into_iter().map(|node| node.id).collect();
    let ask =
        |&node| shared.nodes.on_node(node, move |api| async move { api.live_sessions(after, limit).await });
    let answers = join_all(nodes.iter().map(ask).collect::<Vec<_>>()).await;

    let (mut found, mut absent_nodes) = (Vec::new(), Vec::new());
    for (node, answer) in nodes.into_iter().zip(answers) {
        match answer {
            Ok(statuses) => found.extend(statuses.into_iter().map(|status| Admitted { node, status })),
            Err(_) => absent_nodes.push(node),
        }
    }
    found.sort_by_key(|it| it.status.id);
    let (found, next) = paging.cut(found, |it| it.status.id.to_bytes().into());
    let items = shared.catalog.read_local(move |view| {
        let (mut items, mut titles) = (Vec::new(), HashMap::new());
        for Admitted { node, status } in found {
            if let Entry::Vacant(title) = titles.entry(status.rope) {
                title.insert(view.stored_head(status.rope)?.map(|head| head.title));
            }
            let viewer = ViewerId::of(&status.grant);
            items.push(LiveSession {
                id: status.id,
                node,
                rope: status.rope,
                title: titles[&status.rope].clone(),
                kind: viewer.as_ref().map(ViewerId::kind),
                viewer: viewer.map(|it| it.name().into()),
                state: status.state,
                position_s: status.position_s,
                late_s: status.late_s,
            });
        }
        Ok(items)
    });
    Ok(Json(LiveSessionPage { items: items.await?, next, absent_nodes }))
}

/// Report what a player has shown
///
/// For the viewing records. From the first report on, what the session is sent no longer counts as watched, so
/// send an empty one at once.
#[utoipa::path(post, path = "/api/v1/sessions/{id}/watched", tag = "sessions", security((), ("token" = []), ("login" = []), ("share" = [])),
    params(("id" = String, Path)), request_body = Watched,
    responses((status = 204, description = "Noted"), (status = 404, description = "No such session")))]
pub async fn note_watched(
    shared: State,
    access: Access,
    path: Segment,
    JsonBody(watched): JsonBody<Watched>,
) -> Result<StatusCode, Problem> {
    let is_time = |seconds: f64| RopeTime::from_seconds(seconds).is_some();
    let is_range = |&[start_s, end_s]: &[f64; 2]| is_time(start_s) && is_time(end_s) && start_s <= end_s;
    if watched.ranges_s.len() > RANGES_MAX || !watched.ranges_s.iter().all(is_range) {
        return Err(ProblemKind::BadRequest
            .because(format!("ranges_s must be up to {RANGES_MAX} pairs of a start and a later end")));
    }
    if !watched.position_s.is_none_or(is_time) {
        return Err(ProblemKind::BadRequest
            .because("position_s must be a number of seconds from the session's start"));
    }
    let (Admitted { node, status }, _) = sessions::find(&shared, access, &path).await?;
    shared.nodes.on_node(node, async |api| api.note_watched(status.id, watched).await).await?;
    Ok(StatusCode::NO_CONTENT)
}
