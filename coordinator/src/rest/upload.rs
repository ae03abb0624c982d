//! A file sent whole, in one request.

use std::io;

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use futures_util::{StreamExt, TryStreamExt};
use ropewalk_api::{Problem, ProblemKind, Rope, UploadOptions};
use utoipa::openapi::{KnownFormat, ObjectBuilder, RefOr, Schema, SchemaFormat, Type};

use super::State;
use super::access::Access;
use super::extract::QueryString;
use super::idempotency::{Retry, was_made};
use super::ropes::{checked_title, current};
use crate::catalog::{NewRope, Target};

/// Describes an upload's body.
struct MediaFile;

impl utoipa::ToSchema for MediaFile {}

impl utoipa::PartialSchema for MediaFile {
    fn schema() -> RefOr<Schema> {
        let binary = SchemaFormat::KnownFormat(KnownFormat::Binary);
        ObjectBuilder::new().schema_type(Type::String).format(Some(binary)).into()
    }
}

/// Upload a file
///
/// The answer comes once the media and the rope are durable. After an error, nothing is left.
#[utoipa::path(post, path = "/api/v1/ropes", tag = "ropes", params(UploadOptions, Retry),
    request_body(content = inline(MediaFile), content_type = "application/octet-stream", description = "An MP4 or MOV file"),
    responses(
        (status = 201, description = "The new rope", body = Rope),
        (status = 415, description = "The file is not of a kind that can be stored"),
        (status = 422, description = "The file is damaged, incomplete or encrypted"),
        (status = 507, description = "No disk has room for the file")))]
pub async fn upload_rope(
    shared: State,
    access: Access,
    QueryString(options): QueryString<UploadOptions>,
    retry: Retry,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let text_of = |name| headers.get(name).and_then(|value| value.to_str().ok());
    if text_of(header::CONTENT_TYPE).is_some_and(|kind| kind.starts_with("multipart/")) {
        let detail = "send the file itself as the body, not a form; with curl, use -T FILE -X POST";
        return Err(ProblemKind::UnsupportedMedia.because(detail));
    }
    let title = options.title.map_or_else(|| Ok("Untitled".into()), checked_title)?;
    let rope = access.new_rope(title, options.public.unwrap_or(false), "Uploaded")?;
    let size_bytes = text_of(header::CONTENT_LENGTH).and_then(|length| length.parse().ok());
    let is_repeat = retry.is_used(&shared).await?;
    let (body, receipt) = retry.watch(body.into_data_stream().map_err(io::Error::other).boxed());
    let storing = async {
        let stored = if is_repeat { None } else { Some(shared.uploads.store(size_bytes, body).await?) };
        let (receipt, mut id) = (receipt.await?, None);
        if let Some((mut stored, media)) = stored {
            let rope = NewRope { converted: media.converted, left_out: media.left_out, ..rope };
            id = Some(rope.id);
            stored.commit(Target::Rope(rope), media.timeline, receipt.clone()).await?;
        }
        // Of two requests with one key, the first to commit makes the rope.
        let made = was_made(&shared, receipt.as_ref()).await?.and_then(|receipt| receipt.rope).or(id);
        made.ok_or_else(|| {
            ProblemKind::Conflict.because("the Idempotency-Key expired meanwhile; send the file again")
        })
    };
    let id = storing.await.inspect_err(|problem| tracing::info!(%problem, "an upload failed"))?;
    tracing::info!(rope = %id, "stored a rope");
    let location = [(header::LOCATION, format!("/api/v1/ropes/{id}"))];
    Ok((StatusCode::CREATED, location, current(&shared, id).await?))
}
