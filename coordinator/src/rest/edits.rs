//! Editing a rope, its versions, and what an editor is shown of it.

use std::convert::Infallible;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use ropewalk_api::edits::{
    Edit, EditOptions, Edited, Revert, RopeKeyframes, RopeTimeline, Sharing, VersionPage, Window,
};
use ropewalk_api::{Job, JobKind, PageOptions, Problem, Rope};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa::openapi::path::{Parameter, ParameterBuilder, ParameterIn};
use utoipa::{IntoParams, OpenApi, PartialSchema};

use super::State;
use super::access::Access;
use super::extract::{JsonBody, QueryString, Segment};
use super::idempotency::Retry;
use super::jobs::{Prefer, accept};
use super::paging::{Paging, bad_cursor};
use super::ropes::checked_title;
use crate::Shared;
use crate::access::Right;
use crate::edits::views::{self, Look};
use crate::edits::{Editor, IfMatch, Request};
use crate::jobs::{NewJob, Task};
use crate::progress::Progress;

const SHARERS_MAX: usize = 100;

#[derive(OpenApi)]
#[openapi(
    paths(edit_rope, revert_rope, list_versions, get_timeline, get_keyframes, get_frames, get_place, get_sharing),
    tags((name = "edits", description = "Editing, and the versions that it makes")),
)]
pub struct Description;

pub fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/api/v1/ropes/{id}/edits", post(edit_rope))
        .route("/api/v1/ropes/{id}/revert", post(revert_rope))
        .route("/api/v1/ropes/{id}/versions", get(list_versions))
        .route("/api/v1/ropes/{id}/timeline", get(get_timeline))
        .route("/api/v1/ropes/{id}/keyframes", get(get_keyframes))
        .route("/api/v1/ropes/{id}/frames", get(get_frames))
        .route("/api/v1/ropes/{id}/place", get(get_place))
        .route("/api/v1/ropes/{id}/sharing", get(get_sharing))
}

/// The header that `If-Match` is compared with.
pub fn etag(rope: &Rope) -> [(HeaderName, String); 1] {
    [(header::ETAG, format!("\"{}\"", rope.version))]
}

impl<S: Sync> FromRequestParts<S> for IfMatch {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        let values = parts.headers.get_all(header::IF_MATCH).into_iter();
        let tags: Vec<_> =
            values.flat_map(|it| it.to_str().unwrap_or_default().split(',')).map(str::trim).collect();
        // A proxy that compresses makes the tag weak, and a shell takes its quotes off.
        let version = |tag: &&str| tag.trim_start_matches("W/").trim_matches('"').parse().ok();
        Ok(Self(
            (!tags.is_empty() && !tags.contains(&"*")).then(|| tags.iter().filter_map(version).collect()),
        ))
    }
}

impl IntoParams for IfMatch {
    fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
        let header = ParameterBuilder::new().name("If-Match").parameter_in(ParameterIn::Header);
        let meaning =
            "The title's `ETag`, which is its version in quotes. If it has another, the answer is 412.";
        vec![header.description(Some(meaning)).schema(Some(String::schema())).build()]
    }
}

/// Edit a title
///
/// Cuts land on the nearest keyframe and write no media, unless they are `exact`. A clip that could not
/// play in the title as it is gets converted. After an error, nothing has changed.
#[utoipa::path(post, path = "/api/v1/ropes/{id}/edits", tag = "edits",
    params(("id" = String, Path), EditOptions, IfMatch, Retry, Prefer), request_body = Edit,
    responses(
        (status = 200, description = "The new version, or what a dry run would make", body = Edited),
        (status = 201, description = "The new title", body = Edited),
        (status = 202, description = "A job, whose result is the answer", body = Job),
        (status = 400, description = "The field that `detail` names is wrong"),
        (status = 404, description = "No such title, in the path or in `with`"),
        (status = 409, description = "The title is being recorded"),
        (status = 412, description = "The title is not at the version in `If-Match`"),
        (status = 415, description = "What has to be encoded anew can't be")))]
pub async fn edit_rope(
    shared: State,
    access: Access,
    path: Segment,
    (if_match, retry, prefer): (IfMatch, Retry, Prefer),
    QueryString(options): QueryString<EditOptions>,
    JsonBody(edit): JsonBody<Edit>,
) -> Result<Response, Problem> {
    let (owner, receipt) = (access.user()?, retry.receipt(&edit));
    let mut request = Request::new(path.id()?, edit, if_match)?;
    request.title = request.title.map(checked_title).transpose()?;
    request.dry_run |= options.dry_run == Some(true);
    if prefer.0 && !request.dry_run {
        let head = access.head(&shared.catalog, request.rope, Right::Edit).await?;
        let title = request.title.clone().unwrap_or(head.title);
        let job =
            NewJob { kind: JobKind::Edit, owner, title, rope: request.new_rope.unwrap_or(head.id), receipt };
        let own = shared.0.clone();
        let work = move |Task { receipt, progress, .. }| async move {
            Editor { edits: &own.edits, access: &access, receipt: Some(receipt), progress }
                .edit(&request)
                .await
        };
        return accept(&shared, job, work).await;
    }
    let receipt = receipt.filter(|_| !request.dry_run);
    let editor = Editor { edits: &shared.edits, access: &access, receipt, progress: Progress::default() };
    let edited = editor.edit(&request).await?;
    if request.dry_run {
        crate::access::call::settle();
    }
    let location = [(header::LOCATION, format!("/api/v1/ropes/{}", edited.rope.id))];
    let answer = (etag(&edited.rope), Json(edited));
    Ok(match request.new_rope {
        Some(_) if !request.dry_run => (StatusCode::CREATED, location, answer).into_response(),
        _ => answer.into_response(),
    })
}

/// Go back to an old version
#[utoipa::path(post, path = "/api/v1/ropes/{id}/revert", tag = "edits",
    params(("id" = String, Path), IfMatch, Retry), request_body = Revert,
    responses(
        (status = 200, description = "The title, at a new version that is the same as the old one", body = Rope),
        (status = 404, description = "No such title, or no such version"),
        (status = 409, description = "The title is being recorded"),
        (status = 412, description = "The title is not at the version in `If-Match`")))]
pub async fn revert_rope(
    shared: State,
    access: Access,
    path: Segment,
    (if_match, retry): (IfMatch, Retry),
    JsonBody(to): JsonBody<Revert>,
) -> Result<impl IntoResponse, Problem> {
    access.user()?;
    let (receipt, progress) = (retry.receipt(&to), Progress::default());
    let editor = Editor { edits: &shared.edits, access: &access, receipt, progress };
    let rope = editor.revert(path.id()?, to.version, &if_match).await?;
    Ok((etag(&rope), Json(rope)))
}

/// List a title's versions, newest first
#[utoipa::path(get, path = "/api/v1/ropes/{id}/versions", tag = "edits", params(("id" = String, Path), PageOptions),
    responses((status = 200, description = "One page", body = VersionPage), (status = 404, description = "No such title")))]
pub async fn list_versions(
    shared: State,
    access: Access,
    path: Segment,
    paging: Paging,
) -> Result<Json<VersionPage>, Problem> {
    let rope = access.head(&shared.catalog, path.id()?, Right::Edit).await?.id;
    let before = paging.after.as_deref().map(|place| place.try_into().map(u64::from_be_bytes));
    let found =
        views::history(&shared.edits, rope, before.transpose().map_err(|_| bad_cursor())?, paging.limit + 1);
    let (items, next) = paging.cut(found.await?, |last| last.version.to_be_bytes().into());
    Ok(Json(VersionPage { items, next }))
}

/// Show which strands each track plays when
#[utoipa::path(get, path = "/api/v1/ropes/{id}/timeline", tag = "edits", params(("id" = String, Path), Window),
    responses((status = 200, description = "The pieces", body = RopeTimeline),
        (status = 404, description = "No such title, or no such version")))]
pub async fn get_timeline(
    shared: State,
    access: Access,
    path: Segment,
    QueryString(window): QueryString<Window>,
) -> Result<Json<RopeTimeline>, Problem> {
    let rope = access.rope(&shared.catalog, path.id()?, Right::Edit).await?;
    Look::at(&shared.edits, rope, window).await?.pieces().map(Json)
}

/// List a title's keyframes
#[utoipa::path(get, path = "/api/v1/ropes/{id}/keyframes", tag = "edits", params(("id" = String, Path), Window),
    responses((status = 200, description = "Their times", body = RopeKeyframes),
        (status = 404, description = "No such title, or no such version")))]
pub async fn get_keyframes(
    shared: State,
    access: Access,
    path: Segment,
    QueryString(window): QueryString<Window>,
) -> Result<Json<RopeKeyframes>, Problem> {
    let rope = access.rope(&shared.catalog, path.id()?, Right::Edit).await?;
    Look::at(&shared.edits, rope, window).await?.keyframes().await.map(Json)
}

/// List a title's frames
#[utoipa::path(get, path = "/api/v1/ropes/{id}/frames", tag = "edits", params(("id" = String, Path), Window),
    responses((status = 200, description = "Their times", body = views::RopeFrames), (status = 404, description = "No such title, or no such version")))]
pub async fn get_frames(
    shared: State,
    access: Access,
    path: Segment,
    QueryString(window): QueryString<Window>,
) -> Result<Json<views::RopeFrames>, Problem> {
    let rope = access.rope(&shared.catalog, path.id()?, Right::Edit).await?;
    Look::at(&shared.edits, rope, window).await?.frames().await.map(Json)
}

/// A moment in one version of a title.
#[derive(Serialize, Deserialize, IntoParams, ToSchema)]
#[into_params(parameter_in = Query)]
pub struct Place {
    /// The version.
    version: u64,
    /// The time in it.
    at_s: f64,
}

/// Find a moment of an earlier version in the current one
///
/// If it was cut out, the answer is the first of what followed. If none of that is left, it is the same time.
#[utoipa::path(get, path = "/api/v1/ropes/{id}/place", tag = "edits", params(("id" = String, Path), Place),
    security((), ("token" = []), ("login" = []), ("share" = [])),
    responses((status = 200, description = "The moment now", body = Place), (status = 404, description = "No such title, or no such version")))]
pub async fn get_place(
    shared: State,
    access: Access,
    path: Segment,
    QueryString(Place { version, at_s }): QueryString<Place>,
) -> Result<Json<Place>, Problem> {
    let rope = access.rope(&shared.catalog, path.id()?, Right::Play).await?;
    let earlier = views::version(&shared.edits, rope.head.id, version).await?;
    let earlier =
        Look::at(&shared.edits, earlier, Window { start_s: Some(at_s), ..Window::default() }).await?;
    let version = rope.head.version;
    let found = earlier.place_in(&Look::at(&shared.edits, rope, Window::default()).await?)?;
    Ok(Json(Place { version, at_s: found.map_or(at_s, ropewalk_rope::RopeTime::seconds) }))
}

/// Show what a title shares with others, and what deleting it would free
#[utoipa::path(get, path = "/api/v1/ropes/{id}/sharing", tag = "edits", params(("id" = String, Path)),
    responses((status = 200, description = "The sizes", body = Sharing), (status = 404, description = "No such title")))]
pub async fn get_sharing(shared: State, access: Access, path: Segment) -> Result<Json<Sharing>, Problem> {
    let rope = access.head(&shared.catalog, path.id()?, Right::Edit).await?.id;
    let sharing = shared
        .catalog
        .read_local(move |view| view.sharing(rope, SHARERS_MAX, |it| access.may(Right::Play, it)));
    sharing.await.map(Json)
}
