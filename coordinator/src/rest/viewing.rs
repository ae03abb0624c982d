//! Viewing records: reading them, exporting them, and erasing a viewer's.

use std::sync::Arc;

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use axum::routing::{delete, get};
use axum::{Json, Router};
use ropewalk_api::sites::{Erasure, OwnViewing, ViewerId, Viewing};
use ropewalk_api::{PageOptions, Problem};
use ropewalk_rope::RopeId;
use serde::Deserialize;
use utoipa::{IntoParams, OpenApi};

use super::State;
use super::access::Access;
use super::extract::{QueryString, Segment};
use super::paging::{Paging, cursor};
use crate::Shared;
use crate::access::Right;
use crate::catalog::{Need, SITES_SINCE, viewing};
use crate::viewing::csv::{self, Rows};
use crate::viewing::summary::{self, Wanted};

#[derive(OpenApi)]
#[openapi(
    paths(get_viewing, get_collection_viewing, export_viewing, export_collection_viewing, get_own_viewing, erase_viewer),
    tags((name = "viewing", description = "Who has watched what")),
)]
pub struct Description;

pub fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/api/v1/ropes/{id}/viewing", get(get_viewing))
        .route("/api/v1/ropes/{id}/viewing.csv", get(export_viewing))
        .route("/api/v1/ropes/{id}/viewing/own", get(get_own_viewing))
        .route("/api/v1/collections/{id}/viewing", get(get_collection_viewing))
        .route("/api/v1/collections/{id}/viewing.csv", get(export_collection_viewing))
        .route("/api/v1/viewers/{name}", delete(erase_viewer))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Filter {
    /// List only the viewers of this name: a user, or a grant's `sub`. The other figures stay everyone's.
    viewer: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Table {
    /// Whether each title has a row for each named viewer, which is the default, or for each day.
    #[param(inline)]
    rows: Option<Rows>,
}

/// Show how a title has been watched
#[utoipa::path(get, path = "/api/v1/ropes/{id}/viewing", tag = "viewing", params(("id" = String, Path), Filter, PageOptions),
    responses((status = 200, description = "The figures, and one page of viewers", body = Viewing),
        (status = 404, description = "No such title")))]
async fn get_viewing(
    shared: State,
    access: Access,
    path: Segment,
    QueryString(filter): QueryString<Filter>,
    paging: Paging,
) -> Result<Json<Viewing>, Problem> {
    let viewing = summarise(&shared, title(&shared, &access, path).await?, filter, paging).await?;
    Ok(Json(Viewing { titles: Vec::new(), ..viewing }))
}

/// Show how the titles in a collection, and beneath it, have been watched
#[utoipa::path(get, path = "/api/v1/collections/{id}/viewing", tag = "viewing", params(("id" = String, Path), Filter, PageOptions),
    responses((status = 200, description = "The figures, and one page of viewers", body = Viewing),
        (status = 404, description = "No such collection")))]
async fn get_collection_viewing(
    shared: State,
    access: Access,
    path: Segment,
    QueryString(filter): QueryString<Filter>,
    paging: Paging,
) -> Result<Json<Viewing>, Problem> {
    summarise(&shared, titles(&shared, access, path).await?, filter, paging).await.map(Json)
}

/// Export a title's viewing records
///
/// A name that a spreadsheet would take for a formula has an apostrophe before it.
#[utoipa::path(get, path = "/api/v1/ropes/{id}/viewing.csv", tag = "viewing", params(("id" = String, Path), Table),
    responses((status = 200, description = "The records", content(("text/csv"))), (status = 404, description = "No such title")))]
async fn export_viewing(
    shared: State,
    access: Access,
    path: Segment,
    QueryString(table): QueryString<Table>,
) -> Result<Response, Problem> {
    Ok(export(&shared, title(&shared, &access, path).await?, table))
}

/// Export the viewing records of a collection's titles
#[utoipa::path(get, path = "/api/v1/collections/{id}/viewing.csv", tag = "viewing", params(("id" = String, Path), Table),
    responses((status = 200, description = "The records", content(("text/csv"))), (status = 404, description = "No such collection")))]
async fn export_collection_viewing(
    shared: State,
    access: Access,
    path: Segment,
    QueryString(table): QueryString<Table>,
) -> Result<Response, Problem> {
    Ok(export(&shared, titles(&shared, access, path).await?, table))
}

/// Show where the caller stopped in a title, on whichever device
#[utoipa::path(get, path = "/api/v1/ropes/{id}/viewing/own", tag = "viewing", params(("id" = String, Path)),
    security((), ("token" = []), ("login" = []), ("share" = [])),
    responses((status = 200, description = "The caller's record", body = OwnViewing), (status = 404, description = "No such title")))]
async fn get_own_viewing(shared: State, access: Access, path: Segment) -> Result<Json<OwnViewing>, Problem> {
    let head = access.head(&shared.catalog, path.id()?, Right::Play).await?;
    let Some(viewer) = ViewerId::of(&access.for_rope(&head).grant()) else {
        return Ok(Json(OwnViewing { viewer: None, record: None }));
    };
    let own = shared.catalog.read_local(move |view| {
        let (settings, progress) =
            (view.cluster_settings()?, view.get(&viewing::progress(head.id, &viewer))?);
        let progress =
            progress.filter(|it| settings.viewing_records && it.at_s > viewing::expired_until_s(&settings));
        Ok(OwnViewing {
            viewer: Some(viewer.name().into()),
            record: progress.map(|it| summary::describe(&viewer, head.id, &it)),
        })
    });
    own.await.map(Json)
}

/// Erase a viewer's records
///
/// It covers users, present or removed, and grants' viewers of that name. The figures by day name nobody, and stay.
/// The call is safe to repeat.
#[utoipa::path(delete, path = "/api/v1/viewers/{name}", tag = "viewing", params(("name" = String, Path)),
    responses((status = 200, description = "None is left", body = Erasure)))]
async fn erase_viewer(
    shared: State,
    access: Access,
    Segment(name): Segment,
) -> Result<Json<Erasure>, Problem> {
    access.admin()?;
    Ok(Json(Erasure { erased: shared.viewing.erase(&name).await? }))
}

async fn title(shared: &Shared, access: &Access, path: Segment) -> Result<Vec<RopeId>, Problem> {
    Ok(vec![access.head(&shared.catalog, path.id()?, Right::Edit).await?.id])
}

async fn titles(shared: &Shared, access: Access, path: Segment) -> Result<Vec<RopeId>, Problem> {
    let (collection, trees) =
        (access.collection(&shared.catalog, path.id()?, Right::Edit).await?, shared.catalog.trees());
    shared
        .catalog
        .read_local(move |view| summary::titles_in(view, &*trees.get(view)?, &access, &collection))
        .await
}

async fn summarise(
    shared: &Shared,
    ropes: Vec<RopeId>,
    filter: Filter,
    paging: Paging,
) -> Result<Viewing, Problem> {
    shared.catalog.require(Need::since(SITES_SINCE, "a viewing record")).await?;
    let wanted = Wanted {
        name: filter.viewer,
        after: paging.after.as_deref().map(summary::viewer_of),
        limit: paging.limit,
    };
    let (viewing, last) =
        shared.catalog.read_local(move |view| summary::summarise(view, &ropes, &wanted)).await?;
    Ok(Viewing { next: last.map(|viewer| cursor(viewer.0.as_bytes())), ..viewing })
}

fn export(shared: &Shared, ropes: Vec<RopeId>, table: Table) -> Response {
    let headers = [
        (header::CONTENT_TYPE, "text/csv; charset=utf-8"),
        (header::CONTENT_DISPOSITION, "attachment; filename=\"viewing.csv\""),
    ];
    (headers, Body::from_stream(csv::export(shared.catalog.clone(), ropes, table.rows.unwrap_or_default())))
        .into_response()
}
