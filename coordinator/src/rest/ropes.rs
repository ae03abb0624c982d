//! The library.

use std::io;

use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use futures_util::{StreamExt, TryStreamExt};
use jiff::Timestamp;
use ropewalk_api::internal::{Playable, StoredStrand};
use ropewalk_api::{
    PAGE_ITEMS_MAX, PageOptions, Problem, ProblemKind, Replicas, Rope, RopePage, RopePatch, TITLE_CHARS_MAX,
    Track, UploadOptions, random_id,
};
use ropewalk_rope::RopeId;
use utoipa::openapi::{KnownFormat, ObjectBuilder, RefOr, Schema, SchemaFormat, Type};

use super::State;
use super::access::ADMIN;
use super::extract::{JsonBody, QueryString, Segment};
use super::idempotency::{Retry, was_made};
use crate::catalog::{Command, Entry, NewRope, Rejection};
use crate::fleet::Picture;
use crate::{Shared, status};

const PAGE_ITEMS_DEFAULT: u32 = 100;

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
    let size_bytes = text_of(header::CONTENT_LENGTH).and_then(|length| length.parse().ok());
    let is_repeat = retry.is_used(&shared).await?;
    let (body, receipt) = retry.watch(body.into_data_stream().map_err(io::Error::other).boxed());
    let storing = async {
        let stored = if is_repeat { None } else { Some(shared.uploads.store(size_bytes, body).await?) };
        let (receipt, mut id) = (receipt.await?, None);
        if let Some(stored) = stored {
            let (public, creator) = (options.public.unwrap_or(false), ADMIN.into());
            let rope =
                NewRope { id: *id.insert(random_id()), title, public, creator, created_at: Timestamp::now() };
            stored.commit(rope, receipt.clone()).await?;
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

/// Show a rope
#[utoipa::path(get, path = "/api/v1/ropes/{id}", tag = "ropes", params(("id" = String, Path)),
    responses((status = 200, description = "The rope", body = Rope), (status = 404, description = "No such rope")))]
pub async fn get_rope(shared: State, path: Segment) -> Result<Json<Rope>, Problem> {
    current(&shared, path.id()?).await
}

/// Show where a rope's replicas are, and their headroom
#[utoipa::path(get, path = "/api/v1/ropes/{id}/replicas", tag = "ropes", params(("id" = String, Path)),
    responses((status = 200, description = "The replicas", body = Replicas), (status = 404, description = "No such rope")))]
pub async fn get_replicas(shared: State, path: Segment) -> Result<Json<Replicas>, Problem> {
    let id = path.id()?;
    let rope = shared.catalog.read(move |view| view.rope(id)).await?.ok_or(Rejection::NoRope)?;
    let picture = shared.fleet.survey().await?;
    Ok(Json(status::replicas(&picture, &shared.admission.load(), &rope.layout)))
}

/// Rename a rope, or make it public or private
#[utoipa::path(patch, path = "/api/v1/ropes/{id}", tag = "ropes", params(("id" = String, Path), Retry),
    request_body = RopePatch,
    responses((status = 200, description = "The rope", body = Rope), (status = 404, description = "No such rope")))]
pub async fn update_rope(
    shared: State,
    path: Segment,
    retry: Retry,
    JsonBody(patch): JsonBody<RopePatch>,
) -> Result<Json<Rope>, Problem> {
    let receipt = retry.receipt(&patch);
    let (rope, title) = (path.id()?, patch.title.map(checked_title).transpose()?);
    shared
        .catalog
        .write(Command::UpdateRope { rope, title, public: patch.public, at: Timestamp::now() }.once(receipt))
        .await?;
    current(&shared, rope).await
}

/// Delete a rope
///
/// Its space is freed as soon as no session plays it.
#[utoipa::path(delete, path = "/api/v1/ropes/{id}", tag = "ropes", params(("id" = String, Path), Retry),
    responses((status = 204, description = "Deleted"), (status = 404, description = "No such rope")))]
pub async fn delete_rope(shared: State, path: Segment, retry: Retry) -> Result<StatusCode, Problem> {
    let rope = path.id()?;
    shared.catalog.write(Command::DeleteRope { rope }.once(retry.receipt(&()))).await?;
    tracing::info!(%rope, "deleted a rope");
    shared.repair.wake();
    Ok(StatusCode::NO_CONTENT)
}

async fn current(shared: &Shared, id: RopeId) -> Result<Json<Rope>, Problem> {
    let rope = shared.catalog.read(move |view| view.rope(id)).await?;
    let picture = shared.fleet.reload().await?;
    Ok(Json(describe(&picture, rope.ok_or(Rejection::NoRope)?)))
}

fn checked_title(title: String) -> Result<String, Problem> {
    if title.trim().is_empty() || title.chars().count() > TITLE_CHARS_MAX {
        let detail =
            format!("title must have from 1 to {TITLE_CHARS_MAX} characters, not all of them spaces");
        return Err(ProblemKind::BadRequest.because(detail));
    }
    Ok(title)
}

fn describe(picture: &Picture, Entry { head, playable, layout, .. }: Entry) -> Rope {
    let (replicas, replicas_wanted) = status::replica_counts(picture, &layout);
    let Playable { timeline, strands, .. } = playable;
    Rope {
        id: head.id,
        version: head.version,
        title: head.title,
        duration_s: timeline.duration().seconds(),
        public: head.public,
        size_bytes: strands.iter().map(|strand| strand.info.sections.file_bytes()).sum(),
        replicas,
        replicas_wanted,
        created_at: head.created_at,
        tracks: timeline.tracks.iter().filter_map(|track| describe_track(track, &strands)).collect(),
        left_out: head.left_out,
    }
}

/// A track has the format of its first strand; one that is all gaps has none, and is not shown.
fn describe_track(track: &ropewalk_rope::Track, strands: &[StoredStrand]) -> Option<Track> {
    let first = track.intervals().next()?.strand;
    let info = &strands.iter().find(|strand| strand.info.id == first)?.info;
    let (picture, sound) = (info.format.picture, info.format.sound);
    Some(Track {
        id: track.id.0,
        medium: track.medium,
        codec: info.format.codec.clone(),
        duration_s: track.duration().seconds(),
        bitrate_bps: info.rate.mean_bytes_per_s.saturating_mul(8),
        language: track.language.clone(),
        width: picture.map(|picture| picture.width),
        height: picture.map(|picture| picture.height),
        rotation_degrees: picture.map(|picture| picture.rotation_degrees()),
        sample_rate_hz: sound.map(|sound| sound.sample_rate_hz),
        channels: sound.map(|sound| sound.channels),
    })
}
