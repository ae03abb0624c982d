//! Searching names, details, collections and subtitles.

use axum::Json;
use ropewalk_api::library::{Hit, SearchOptions, SearchPage};
use ropewalk_api::{PageOptions, Problem, ProblemKind, TITLE_CHARS_MAX};

use super::collections::{describe, path_of};
use crate::access::{Access, Right};
use crate::catalog::Need;
use crate::catalog::library::{Cue, Position, Query, SINCE_VERSION, terms};
use crate::rest::State;
use crate::rest::extract::QueryString;
use crate::rest::paging::{Paging, bad_cursor};

const TERMS_MAX: usize = 16;
const COLLECTIONS_MAX: usize = 20;

/// Search the titles that the caller may play
///
/// It covers names, details, the names of collections, and subtitles. `limit` counts titles, and each may have
/// several hits.
#[utoipa::path(get, path = "/api/v1/search", tag = "ropes", params(SearchOptions, PageOptions),
    responses((status = 200, description = "One page", body = SearchPage), (status = 409, description = "The cluster's version lacks search")))]
pub async fn search(
    shared: State,
    access: Access,
    options: Result<QueryString<SearchOptions>, Problem>,
    paging: Paging,
) -> Result<Json<SearchPage>, Problem> {
    access.user()?;
    let q = options?.0.q;
    let terms = terms::wanted(&q);
    if terms.len() > TERMS_MAX || q.chars().count() > TITLE_CHARS_MAX {
        return Err(ProblemKind::BadRequest
            .because(format!("q has at most {TERMS_MAX} words and {TITLE_CHARS_MAX} characters")));
    }
    let from = match paging.after.as_deref().map(<[u8]>::split_first) {
        None => Position::default(),
        Some(Some((&part @ (0 | 1), number))) => {
            let number = u64::from_be_bytes(number.try_into().map_err(|_| bad_cursor())?);
            Position { in_subtitles: part == 1, number: number.saturating_add(1) }
        }
        Some(_) => return Err(bad_cursor()),
    };
    shared.catalog.require(Need::since(SINCE_VERSION, "search")).await?;
    let trees = shared.catalog.trees();
    let page = shared.catalog.read(move |view| {
        let tree = trees.get(view)?;
        let reach = tree.reach(&access, Right::Play);
        let found = view.find(
            &Query { access: &access, tree: &tree, reach: &reach, terms: &terms },
            from,
            paging.limit + 1,
        )?;
        let (found, next) =
            paging.cut(found, |(at, ..)| [&[at.in_subtitles.into()][..], &at.number.to_be_bytes()].concat());
        let mut page = SearchPage { next, indexing: view.is_indexing()?, ..SearchPage::default() };
        for (_, head, cues) in found {
            let hit = Hit {
                rope: head.id,
                path: path_of(&access, &head.inherited),
                title: head.title,
                at_s: None,
                text: None,
            };
            let at =
                |Cue(at_ms, text)| Hit { at_s: Some(at_ms as f64 / 1000.0), text: Some(text), ..hit.clone() };
            page.items
                .extend(cues.is_empty().then(|| hit.clone()).into_iter().chain(cues.into_iter().map(at)));
        }
        let wanted = Vec::from_iter(terms.iter().map(String::as_str));
        let count = if paging.after.is_none() && !wanted.is_empty() { COLLECTIONS_MAX } else { 0 };
        for collection in reach.named(&wanted).take(count) {
            page.collections.extend(describe(view, &access, collection.id)?);
        }
        Ok(page)
    });
    page.await.map(Json)
}
