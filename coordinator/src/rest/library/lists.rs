//! Lists of ropes.

use axum::Json;
use ropewalk_api::access::LibraryOptions;
use ropewalk_api::library::{CollectionKind, Within};
use ropewalk_api::{PageOptions, Problem, ProblemKind, RopeStatusPage, TITLE_CHARS_MAX};

use crate::access::{Right, words};
use crate::catalog::access::Audience;
use crate::catalog::access::Search;
use crate::describe::status_of;
use crate::rest::State;
use crate::rest::access::Access;
use crate::rest::extract::QueryString;
use crate::rest::paging::{Paging, bad_cursor};

/// List or search the titles that the caller may play
///
/// Paging neither skips nor repeats a title that keeps its place in the order, whatever is added or
/// deleted meanwhile. Only a `collection` that is public or shared can be listed without a token.
#[utoipa::path(get, path = "/api/v1/ropes", tag = "ropes", params(LibraryOptions, Within, PageOptions),
    security((), ("token" = []), ("login" = []), ("share" = [])),
    responses((status = 200, description = "One page", body = RopeStatusPage)))]
pub async fn list_ropes(
    shared: State,
    access: Access,
    QueryString(options): QueryString<LibraryOptions>,
    QueryString(Within { collection }): QueryString<Within>,
    paging: Paging,
) -> Result<Json<RopeStatusPage>, Problem> {
    if collection.is_none() {
        access.user()?;
    }
    let (query, right) = (options.q.unwrap_or_default(), options.right.unwrap_or(Right::Play));
    if query.chars().count() > TITLE_CHARS_MAX {
        return Err(ProblemKind::BadRequest.because(format!("q has at most {TITLE_CHARS_MAX} characters")));
    }
    let mut search = Search {
        audiences: access.audiences(right),
        reach: Default::default(),
        right,
        words: words::fold(&query),
        order: options.sort.unwrap_or_default(),
        after: paging.after.clone(),
        limit: paging.limit + 1,
    };
    let in_own_order = collection.is_some() && options.sort.is_none();
    if !in_own_order && !search.is_consistent() {
        return Err(bad_cursor());
    }
    if search.words.is_empty() && !query.trim().is_empty() {
        return Ok(Json(RopeStatusPage::default()));
    }
    shared.catalog.catch_up().await?;
    let cluster = shared.nodes.reload().await?;
    let trees = shared.catalog.trees();
    let page = shared.catalog.read_local(move |view| {
        let found = match collection.map(|id| view.collection(id)).transpose()? {
            None => {
                search.reach = trees.get(view)?.reach(&access, right);
                view.search(&search)?
            }
            Some(found) => match access.checked(right, found) {
                Err(refusal) => return Ok(Err(refusal)),
                Ok(it) if in_own_order => view.in_order(&access, &it, &search)?,
                Ok(it) if it.kind == CollectionKind::Playlist => {
                    return Ok(Err(
                        ProblemKind::BadRequest.because("a playlist has only its own order; leave sort out")
                    ));
                }
                Ok(it) => view.search(&Search { audiences: vec![Audience::collection(it.id)], ..search })?,
            },
        };
        let (found, next) = paging.cut(found, |(place, _)| place.clone());
        let mut page = RopeStatusPage::default();
        page.next = next;
        // One at a time, since a title's strands take far more memory than its description.
        for (_, id) in found {
            page.items.extend(status_of(view, &cluster, Some(&access), id)?);
        }
        Ok(Ok(page))
    });
    page.await?.map(Json)
}
