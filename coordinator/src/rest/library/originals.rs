//! Uploaded files, given back bit for bit. They hold what was cut out, so only editors get them.

use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use data_encoding::{BASE64, HEXLOWER};
use ropewalk_api::internal::original::ReadOriginal;
use ropewalk_api::library::{names, percent_encoded};
use ropewalk_api::{Problem, ProblemKind};

use super::collections::write;
use super::files::{files, sidecar};
use crate::Shared;
use crate::access::{Access, Right};
use crate::catalog::library::{Command, StoredFile};
use crate::rest::State;
use crate::rest::access::Segments;
use crate::rest::extract::Segment;
use crate::rest::upload::FileBody;

/// Download the file that a title was last made from
///
/// Its SHA-256 is in `Repr-Digest`. The server checks it too, and breaks off before the end if it is wrong.
#[utoipa::path(get, path = "/api/v1/ropes/{id}/original", tag = "files", params(("id" = String, Path)),
    responses(
        (status = 200, description = "The file", body = inline(FileBody), content_type = "application/octet-stream"),
        (status = 404, description = "No such title, or its original is not kept")))]
pub async fn get_original(shared: State, access: Access, path: Segment) -> Result<Response, Problem> {
    let rope = access.head(&shared.catalog, path.id()?, Right::Edit).await?.id;
    send(&shared, files(&shared, rope).await?.own.map(|own| (own.name, own.file))).await
}

/// Download a file that was attached to a title
#[utoipa::path(get, path = "/api/v1/ropes/{id}/sidecars/{suffix}", tag = "files",
    params(("id" = String, Path), ("suffix" = String, Path, example = ".en.srt")),
    responses(
        (status = 200, description = "The file", body = inline(FileBody), content_type = "application/octet-stream"),
        (status = 404, description = "No such title, or that file is not kept")))]
pub async fn get_sidecar(
    shared: State,
    access: Access,
    Segments(id, suffix): Segments,
) -> Result<Response, Problem> {
    let files =
        files(&shared, access.head(&shared.catalog, Segment(id).id()?, Right::Edit).await?.id).await?;
    let stem = files.own.as_ref().map_or("", |own| names::stem(&own.name)).to_owned();
    send(&shared, sidecar(files, &suffix).map(|(suffix, it)| (stem + &suffix, it.file))).await
}

/// Discard a title's original, and those of its attached files
///
/// The title plays as before. The call is final, and safe to repeat.
#[utoipa::path(delete, path = "/api/v1/ropes/{id}/original", tag = "files", params(("id" = String, Path)),
    responses((status = 204, description = "It has none"), (status = 404, description = "No such title")))]
pub async fn discard_original(shared: State, access: Access, path: Segment) -> Result<StatusCode, Problem> {
    let rope = access.head(&shared.catalog, path.id()?, Right::Edit).await?.id;
    write(&shared, Command::DiscardOriginals { rope }, None).await?;
    shared.repair.wake();
    Ok(StatusCode::NO_CONTENT)
}

async fn send(shared: &Shared, file: Option<(String, StoredFile)>) -> Result<Response, Problem> {
    let Some((name, StoredFile { digest, original: Some(original), .. })) = file else {
        return Err(ProblemKind::NotFound
            .because("that original is not kept; an upload asks for it with keep_original=true"));
    };
    let remainder = original.remainder;
    let (strands, holders, _) =
        shared.catalog.read_local(move |view| view.locate(original.strands())).await?;
    let request = ReadOriginal { remainder, strands, holders };
    let read = |node| {
        let request = request.clone();
        shared.nodes.on_node(node, async move |api| api.read_original(request).await)
    };
    let body = shared.nodes.on_holders(&request.strands, &request.holders, read).await?;
    let ascii = name.replace(|it: char| !it.is_ascii() || "\"\\%".contains(it), "_");
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream".into()),
        (header::CONTENT_LENGTH, digest.size_bytes.to_string()),
        (
            header::CONTENT_DISPOSITION,
            format!("attachment; filename=\"{ascii}\"; filename*=UTF-8''{}", percent_encoded(&name)),
        ),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
        (header::ETAG, format!("\"{}\"", digest.sha256)),
        (header::HeaderName::from_static("repr-digest"), {
            format!(
                "sha-256=:{}:",
                BASE64.encode(&HEXLOWER.decode(digest.sha256.as_bytes()).unwrap_or_default())
            )
        }),
    ];
    Ok((headers, Body::from_stream(body)).into_response())
}
