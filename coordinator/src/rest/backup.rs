//! Backups of the catalog.

use axum::body::Body;
use axum::http::header;
use axum::response::IntoResponse;
use futures_util::{StreamExt, stream};
use ropewalk_api::Problem;

use super::State;

/// Take a backup of the catalog
///
/// It is one consistent state, with no media, for `ropewalk restore`. It ends with its own checksum.
#[utoipa::path(post, path = "/api/v1/cluster/backups", tag = "operation",
    responses((status = 200, description = "The backup file", content_type = "application/octet-stream")))]
pub async fn take_backup(shared: State) -> Result<impl IntoResponse, Problem> {
    let (first, mut rest) = shared.catalog.back_up().await?;
    let pieces = stream::iter([Ok(first)]).chain(stream::poll_fn(move |context| rest.poll_recv(context)));
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream"),
        (header::CONTENT_DISPOSITION, "attachment; filename=\"ropewalk.backup\""),
    ];
    Ok((headers, Body::from_stream(pieces)))
}
