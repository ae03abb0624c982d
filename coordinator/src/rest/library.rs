//! Lists of ropes.

use axum::Json;
use ropewalk_api::access::LibraryOptions;
use ropewalk_api::{PageOptions, Problem, ProblemKind, RopeStatusPage, TITLE_CHARS_MAX};

use super::State;
use super::access::Access;
use super::extract::QueryString;
use super::paging::{Paging, bad_cursor};
use crate::access::{Right, words};
use crate::catalog::access::Search;
use crate::describe::with_status;

/// List or search the titles that the caller may play
///
/// Paging neither skips nor repeats a title that keeps its place in the order, whatever is added or
/// deleted meanwhile.
#[utoipa::path(get, path = "/api/v1/ropes", tag = "ropes", params(LibraryOptions, PageOptions),
    responses((status = 200, description = "One page", body = RopeStatusPage)))]
pub async fn list_ropes(
    shared: State,
    access: Access,
    QueryString(options): QueryString<LibraryOptions>,
    paging: Paging,
) -> Result<Json<RopeStatusPage>, Problem> {
    access.user()?;
    let (query, right) = (options.q.unwrap_or_default(), options.right.unwrap_or(Right::Play));
    if query.chars().count() > TITLE_CHARS_MAX {
        return Err(ProblemKind::BadRequest.because(format!("q has at most {TITLE_CHARS_MAX} characters")));
    }
    let search = Search {
        audiences: access.audiences(right),
        right,
        words: words::fold(&query),
        order: options.sort.unwrap_or_default(),
        after: paging.after.clone(),
        limit: paging.limit + 1,
    };
    if !search.is_consistent() {
        return Err(bad_cursor());
    }
    if search.words.is_empty() && !query.trim().is_empty() {
        return Ok(Json(RopeStatusPage::default()));
    }
    shared.catalog.catch_up().await?;
    let cluster = shared.nodes.reload().await?;
    let page = shared.catalog.read_local(move |view| {
        let (found, next) = paging.cut(view.search(&search)?, |(place, _)| place.clone());
        let mut page = RopeStatusPage::default();
        page.next = next;
        // One at a time, since a title's strands take far more memory than its description.
        for (_, id) in found {
            page.items.extend(view.listed(id)?.map(|entry| with_status(&cluster, entry)));
        }
        Ok(page)
    });
    page.await.map(Json)
}
