//! Lists of ropes.

use axum::Json;
use ropewalk_api::{PAGE_ITEMS_MAX, PageOptions, Problem, ProblemKind, RopePage};

use super::State;
use super::extract::QueryString;
use super::ropes::describe;

const PAGE_ITEMS_DEFAULT: u32 = 100;

/// List ropes, newest first
///
/// Paging neither skips nor repeats a rope, whatever is added or deleted meanwhile.
#[utoipa::path(get, path = "/api/v1/ropes", tag = "ropes", params(PageOptions),
    responses((status = 200, description = "One page", body = RopePage)))]
pub async fn list_ropes(
    shared: State,
    QueryString(page): QueryString<PageOptions>,
) -> Result<Json<RopePage>, Problem> {
    let limit = match page.limit.unwrap_or(PAGE_ITEMS_DEFAULT) {
        limit @ 1..=PAGE_ITEMS_MAX => limit as usize,
        _ => return Err(ProblemKind::BadRequest.because(format!("limit must be from 1 to {PAGE_ITEMS_MAX}"))),
    };
    let before =
        page.cursor.map(|cursor| u64::from_str_radix(&cursor, 16).ok().filter(|_| cursor.len() == 16));
    let bad_cursor = || ProblemKind::BadRequest.because("cursor must be the `next` of an earlier page");
    let before = before.map(|sequence| sequence.ok_or_else(bad_cursor)).transpose()?;

    let mut ropes = shared.catalog.read(move |view| view.newest(before, limit + 1)).await?;
    let next = (ropes.len() > limit).then(|| format!("{:016x}", ropes[limit - 1].head.sequence));
    ropes.truncate(limit);
    let picture = shared.fleet.reload().await?;
    Ok(Json(RopePage { items: ropes.into_iter().map(|rope| describe(&picture, rope)).collect(), next }))
}
