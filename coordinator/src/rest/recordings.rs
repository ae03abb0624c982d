//! Live recordings.

use std::sync::Arc;

use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use axum::{Json, Router};
use ropewalk_api::internal::RecorderStatus;
use ropewalk_api::recordings::{NewRecording, Recording, RecordingCommand, RecordingPage, RecordingState};
use ropewalk_api::{Origin, PageOptions, Problem};
use ropewalk_rope::RopeId;
use utoipa::OpenApi;

use super::State;
use super::access::Access;
use super::extract::{JsonBody, Segment};
use super::idempotency::Retry;
use super::paging::{Paging, bad_cursor};
use super::ropes::checked_title;
use super::sessions::{base_url, node_url};
use crate::access::Right;
use crate::access::receipts::was_made;
use crate::catalog::Head;
use crate::catalog::recordings::Record;
use crate::{Shared, recordings};

#[derive(OpenApi)]
#[openapi(
    paths(start_recording, list_recordings, get_recording, control_recording, stop_recording),
    tags((name = "recordings", description = "Live recording")),
)]
pub struct Description;

pub fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/api/v1/recordings", get(list_recordings).post(start_recording))
        .route("/api/v1/recordings/{id}", get(get_recording).delete(stop_recording))
        .route("/api/v1/recordings/{id}/commands", post(control_recording))
}

/// Start a recording
///
/// It reserves the bitrate on each disk that will hold a replica, and makes an empty title. Send the
/// stream to `push_url`. A push that ends properly stops the recording.
#[utoipa::path(post, path = "/api/v1/recordings", tag = "recordings", params(Retry), request_body = NewRecording,
    responses(
        (status = 201, description = "The recording", body = Recording),
        (status = 503, description = "There is no room for it now; see Retry-After"),
        (status = 507, description = "No disk has space for it")))]
async fn start_recording(
    shared: State,
    access: Access,
    origin: Origin,
    retry: Retry,
    JsonBody(request): JsonBody<NewRecording>,
) -> Result<impl IntoResponse, Problem> {
    access.editor()?;
    let title = request.title.clone().map_or_else(|| Ok("Untitled".into()), checked_title)?;
    let rope = access.new_rope(title, request.public.unwrap_or(false), "Recorded")?;
    let (new, terms, receipt) = (rope.id, request.terms()?, retry.receipt(&request));
    if was_made(&shared.catalog, receipt.as_ref()).await?.is_none() {
        recordings::begin(&shared.recordings, rope, terms, receipt.clone()).await?;
        tracing::info!(rope = %new, bitrate_bps = terms.max_bitrate_bps, "admitted a recording");
    }
    // Of two requests with one key, the first to commit makes the recording.
    let id =
        was_made(&shared.catalog, receipt.as_ref()).await?.and_then(|receipt| receipt.rope).unwrap_or(new);
    let location = [(header::LOCATION, format!("/api/v1/recordings/{id}"))];
    Ok((StatusCode::CREATED, location, current(&shared, &access, &origin, id).await?))
}

/// List recordings, newest first
///
/// These are the ones whose titles the caller may edit. One that has ended is listed for 30 days.
#[utoipa::path(get, path = "/api/v1/recordings", tag = "recordings", params(PageOptions),
    responses((status = 200, description = "One page", body = RecordingPage)))]
async fn list_recordings(
    shared: State,
    access: Access,
    origin: Origin,
    paging: Paging,
) -> Result<Json<RecordingPage>, Problem> {
    access.editor()?;
    let sequence = |place: &[u8]| place.try_into().map(u64::from_be_bytes).map_err(|_| bad_cursor());
    let (before, limit) = (paging.after.as_deref().map(sequence).transpose()?, paging.limit);
    let found = shared.catalog.read(move |view| {
        let records = view.newest_recordings(before, limit + 1)?.into_iter();
        records.map(|record| view.head(record.rope).map(|head| (record, head))).collect::<Result<Vec<_>, _>>()
    });
    let (mut found, next) = paging.cut(found.await?, |found| found.0.sequence.to_be_bytes().into());
    found.retain(|found| may_control(&access, found));
    let statuses =
        recordings::statuses(&shared.recordings, found.iter().map(|found| &found.0).collect()).await;
    let items = found.into_iter().map(|found| describe(&shared, &origin, found, &statuses)).collect();
    Ok(Json(RecordingPage { items, next }))
}

/// Show a recording
#[utoipa::path(get, path = "/api/v1/recordings/{id}", tag = "recordings", params(("id" = String, Path)),
    responses((status = 200, description = "The recording", body = Recording), (status = 404, description = "No such recording")))]
async fn get_recording(
    shared: State,
    access: Access,
    origin: Origin,
    path: Segment,
) -> Result<Json<Recording>, Problem> {
    access.editor()?;
    current(&shared, &access, &origin, path.id()?).await
}

/// Pause, resume or stop a recording
#[utoipa::path(post, path = "/api/v1/recordings/{id}/commands", tag = "recordings", params(("id" = String, Path)),
    request_body = RecordingCommand,
    responses(
        (status = 200, description = "The recording", body = Recording),
        (status = 404, description = "No such recording"),
        (status = 409, description = "It has ended, and can only be stopped"),
        (status = 503, description = "It gave its reservation up, and there is no room to resume; or it has stopped, and is kept with fewer replicas than the minimum")))]
async fn control_recording(
    shared: State,
    access: Access,
    origin: Origin,
    path: Segment,
    JsonBody(command): JsonBody<RecordingCommand>,
) -> Result<Json<Recording>, Problem> {
    access.editor()?;
    let (record, _) = find(&shared, &access, path.id()?).await?;
    recordings::control(&shared.recordings, &record, command).await?;
    if matches!(command, RecordingCommand::Stop {}) {
        shared.recordings.confirm(record.rope).await?;
    }
    current(&shared, &access, &origin, record.rope).await
}

/// Stop a recording
///
/// The answer comes when its title, which stays, is complete.
#[utoipa::path(delete, path = "/api/v1/recordings/{id}", tag = "recordings", params(("id" = String, Path)),
    responses((status = 204, description = "It is over"), (status = 404, description = "No such recording"),
        (status = 503, description = "It is over and kept, with fewer replicas than the minimum so far")))]
async fn stop_recording(shared: State, access: Access, path: Segment) -> Result<StatusCode, Problem> {
    access.editor()?;
    let (record, _) = find(&shared, &access, path.id()?).await?;
    recordings::control(&shared.recordings, &record, RecordingCommand::Stop {}).await?;
    shared.recordings.confirm(record.rope).await.map(|()| StatusCode::NO_CONTENT)
}

/// A recording, and its title unless that is gone.
type Found = (Record, Option<Head>);

fn may_control(access: &Access, (record, head): &Found) -> bool {
    head.as_ref().map_or_else(|| access.stands_for(&record.creator), |head| access.may(Right::Edit, head))
}

async fn find(shared: &Shared, access: &Access, id: RopeId) -> Result<Found, Problem> {
    let (record, head) = shared.catalog.read(move |view| Ok((view.recording(id)?, view.head(id)?))).await?;
    let found = record.map(|record| (record, head)).filter(|found| may_control(access, found));
    found.ok_or_else(|| access.not_found("recording"))
}

async fn current(
    shared: &Shared,
    access: &Access,
    origin: &Origin,
    id: RopeId,
) -> Result<Json<Recording>, Problem> {
    let mut found = find(shared, access, id).await?;
    let statuses = recordings::statuses(&shared.recordings, vec![&found.0]).await;
    if found.0.ended.is_none() && statuses.iter().all(|status| status.rope != id) {
        // It may have ended between the two questions.
        found = find(shared, access, id).await?;
    }
    let short = shared.recordings.copies_warning(&found.0).await?;
    let mut recording = describe(shared, origin, found, &statuses);
    recording.warnings.extend(short);
    Ok(Json(recording))
}

fn describe(
    shared: &Shared,
    origin: &Origin,
    (record, head): Found,
    statuses: &[RecorderStatus],
) -> Recording {
    let status = statuses.iter().find(|status| status.rope == record.rope && record.ended.is_none());
    let node_url = || node_url(shared, record.node).unwrap_or_else(|| base_url(shared, origin));
    let (state, warnings) = match (&record.ended, status) {
        (Some(ended), _) => (ended.state, record.warnings),
        (None, Some(status)) => (status.state, status.warnings.clone()),
        (None, None) => {
            (RecordingState::Waiting, [record.warnings, vec!["Its node does not answer.".into()]].concat())
        }
    };
    Recording {
        id: record.rope,
        rope: record.rope,
        title: head.map(|head| head.title),
        state,
        push_url: status.map(|status| node_url() + &status.push_path),
        terms: record.terms,
        reserved: status.is_some_and(|status| status.reserved),
        duration_s: record.duration.seconds(),
        size_bytes: record.size_bytes,
        warnings,
        created_at: record.created_at,
        ended_at: record.ended.as_ref().map(|ended| ended.at),
        reason: record.ended.and_then(|ended| ended.reason),
    }
}
