//! Resumable uploads, by tus 1.0 with its creation, expiration and termination extensions.

mod headers;
mod sender;

use std::sync::Arc;

use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use jiff::fmt::rfc2822::DateTimePrinter;
use ropewalk_api::{
    EarlierUpload, FingerprintQuery, JobState, Problem, ProblemKind, ResumableUpload, TUS_CONTENT_TYPE,
};
use ropewalk_rope::RopeId;
use utoipa::OpenApi;

pub use self::headers::announce;
use self::headers::{bytes_in, check_version};
use self::sender::Sender;
use super::State;
use super::access::Access;
use super::extract::{QueryString, Segment};
use super::jobs::Prefer;
use super::upload::FileBody;
use crate::catalog::jobs::{JobRecord, Resumable};
use crate::jobs::resumable::{self, Standing};
use crate::{Shared, jobs};

const PATH: &str = "/api/v1/uploads";

#[derive(OpenApi)]
#[openapi(
    paths(describe_tus, create_upload, find_upload, get_upload, head_upload, append_part, override_method, delete_upload),
    tags((name = "uploads", description = "Resumable uploads, by tus 1.0")),
)]
pub struct Description;

pub fn routes() -> Router<Arc<Shared>> {
    let one =
        get(get_upload).head(head_upload).patch(append_part).post(override_method).delete(delete_upload);
    Router::new()
        .route(PATH, get(find_upload).post(create_upload).options(describe_tus))
        .route("/api/v1/uploads/{id}", one)
}

/// Learn the server's tus version, extensions and size limit
#[utoipa::path(options, path = "/api/v1/uploads", tag = "uploads", security(),
    responses((status = 200, description = "In `Tus-Version`, `Tus-Extension` and `Tus-Max-Size`")))]
async fn describe_tus() {}

/// Start a resumable upload
///
/// An upload grant serves as the bearer here, and for the upload that it starts.
#[utoipa::path(post, path = "/api/v1/uploads", tag = "uploads",
    params(
        ("Tus-Resumable" = String, Header, pattern = r"^1\.0\.0$"),
        ("Upload-Length" = u64, Header, minimum = 1, description = "The file's size"),
        ("Upload-Metadata" = Option<String>, Header, nullable = false,
            description = "`filename`, `fingerprint`, `replaces` with the id of a title that is to get this file, and any option of a whole upload, such as `title`")),
    responses(
        (status = 201, description = "`Location` takes the parts until `Upload-Expires`", body = ResumableUpload),
        (status = 412, description = "The tus version is not 1.0.0"),
        (status = 413, description = "The file is past the size limit"),
        (status = 507, description = "No disk has room for twice the file")))]
async fn create_upload(shared: State, sender: Sender, headers: HeaderMap) -> Result<Response, Problem> {
    check_version(&headers)?;
    let size_bytes = bytes_in(&headers, "Upload-Length")?;
    if size_bytes == 0 {
        return Err(ProblemKind::BadRequest.because("the file is empty; upload a video or audio file"));
    }
    let sent = headers.get("upload-metadata");
    let metadata = headers::metadata(sent.map_or(&[], HeaderValue::as_bytes))?;
    let ((rope, conversion, filing), fingerprint) = sender.resolve(&shared, metadata, size_bytes).await?;
    let sent = sent.and_then(|it| it.to_str().ok()).map(String::from);
    let upload =
        resumable::create(&shared.jobs, rope, (conversion, filing), size_bytes, sent, fingerprint.as_deref())
            .await?;
    let location = [(header::LOCATION, format!("{PATH}/{}", upload.id))];
    let standing = Standing { upload, job: None, offset_bytes: 0 };
    Ok((StatusCode::CREATED, location, headers_of(&standing), describe(standing)).into_response())
}

/// Look for an earlier upload of a file
#[utoipa::path(get, path = "/api/v1/uploads", tag = "uploads", params(FingerprintQuery),
    responses((status = 200, description = "What has become of it; all null if there was none", body = EarlierUpload)))]
async fn find_upload(
    shared: State,
    access: Access,
    query: Result<QueryString<FingerprintQuery>, Problem>,
) -> Result<Json<EarlierUpload>, Problem> {
    resumable::earlier(&shared.jobs, &access.editor()?, &query?.0.fingerprint).await.map(Json)
}

/// Show a resumable upload
#[utoipa::path(get, path = "/api/v1/uploads/{id}", tag = "uploads", params(("id" = String, Path)),
    responses((status = 200, description = "The upload", body = ResumableUpload), (status = 404, description = "No such upload")))]
async fn get_upload(shared: State, sender: Sender, path: Segment) -> Result<Json<ResumableUpload>, Problem> {
    let (upload, job) = find(&shared, &sender, &path).await?;
    resumable::measure(&shared.jobs, upload, job).await.map(describe)
}

/// Learn where the next part starts
#[utoipa::path(head, path = "/api/v1/uploads/{id}", tag = "uploads",
    params(("id" = String, Path), ("Tus-Resumable" = String, Header, pattern = r"^1\.0\.0$")),
    responses((status = 200, description = "In `Upload-Offset`"), (status = 404, description = "No such upload")))]
async fn head_upload(
    shared: State,
    sender: Sender,
    path: Segment,
    headers: HeaderMap,
) -> Result<HeaderMap, Problem> {
    let (upload, job) = find(&shared, &sender, &path).await?;
    check_version(&headers)?;
    // A client takes a whole file for a stored one, so it is made to start again instead.
    if job.as_ref().is_some_and(|job| matches!(job.state(), JobState::Failed | JobState::Cancelled)) {
        return Err(ProblemKind::NotFound.because("the upload could not be stored; start it again"));
    }
    let standing = resumable::measure(&shared.jobs, upload, job).await?;
    let mut headers = headers_of(&standing);
    headers.insert("upload-length", standing.upload.size_bytes.into());
    let metadata = standing.upload.metadata.and_then(|text| text.try_into().ok());
    headers.extend(metadata.map(|value| (header::HeaderName::from_static("upload-metadata"), value)));
    Ok(headers)
}

/// Send a part
///
/// The answer comes once the part is durable. After the last part it also waits for the title, unless
/// sent `Prefer: respond-async`, and fails as a whole upload would.
#[utoipa::path(patch, path = "/api/v1/uploads/{id}", tag = "uploads",
    params(("id" = String, Path), ("Tus-Resumable" = String, Header, pattern = r"^1\.0\.0$"), ("Upload-Offset" = u64, Header), Prefer),
    request_body(content = inline(FileBody), content_type = "application/offset+octet-stream"),
    responses(
        (status = 204, description = "The new `Upload-Offset`; after the last part, `Ropewalk-Job` and `Ropewalk-Rope`"),
        (status = 404, description = "No such upload"),
        (status = 409, description = "The upload stands at another offset")))]
async fn append_part(
    shared: State,
    sender: Sender,
    path: Segment,
    Prefer(as_job): Prefer,
    headers: HeaderMap,
    part: FileBody,
) -> Result<Response, Problem> {
    let found = find(&shared, &sender, &path).await?;
    check_version(&headers)?;
    if headers.get(header::CONTENT_TYPE).is_none_or(|kind| kind != TUS_CONTENT_TYPE) {
        return Err(ProblemKind::UnsupportedMedia.because(format!("send Content-Type: {TUS_CONTENT_TYPE}")));
    }
    let offset_bytes = bytes_in(&headers, "Upload-Offset")?;
    let mut standing =
        resumable::append(&shared.jobs, found, offset_bytes, part.size_bytes, part.stream).await?;
    if let Some(job) = standing.job.take_if(|_| !as_job) {
        let job = jobs::ended(&shared.jobs, job).await?;
        if let Some(end) = job.end.as_ref().filter(|end| end.state != JobState::Succeeded) {
            let cancelled = || ProblemKind::NotFound.because("the upload was cancelled");
            return Err(end.problem.clone().unwrap_or_else(cancelled));
        }
        standing.job = Some(job);
    }
    Ok((StatusCode::NO_CONTENT, headers_of(&standing)).into_response())
}

/// Send a part or give up, where only POST gets through
#[utoipa::path(post, path = "/api/v1/uploads/{id}", tag = "uploads",
    params(
        ("id" = String, Path), ("Tus-Resumable" = String, Header, pattern = r"^1\.0\.0$"),
        ("X-HTTP-Method-Override" = String, Header, pattern = "^(PATCH|DELETE)$")),
    responses((status = 204, description = "As for that method"), (status = 404, description = "No such upload")))]
async fn override_method(
    shared: State,
    sender: Sender,
    path: Segment,
    prefer: Prefer,
    headers: HeaderMap,
    part: FileBody,
) -> Result<Response, Problem> {
    match headers.get("x-http-method-override").map(HeaderValue::as_bytes) {
        Some(b"PATCH") => append_part(shared, sender, path, prefer, headers, part).await,
        Some(b"DELETE") => {
            delete_upload(shared, sender, path, headers).await.map(IntoResponse::into_response)
        }
        _ => Err(ProblemKind::BadRequest.because("X-HTTP-Method-Override must be PATCH or DELETE")),
    }
}

/// Give up a resumable upload
///
/// Its job is cancelled. A title that it has already made stays.
#[utoipa::path(delete, path = "/api/v1/uploads/{id}", tag = "uploads",
    params(("id" = String, Path), ("Tus-Resumable" = String, Header, pattern = r"^1\.0\.0$")),
    responses((status = 204, description = "Removed"), (status = 404, description = "No such upload")))]
async fn delete_upload(
    shared: State,
    sender: Sender,
    path: Segment,
    headers: HeaderMap,
) -> Result<StatusCode, Problem> {
    let (upload, job) = find(&shared, &sender, &path).await?;
    check_version(&headers)?;
    resumable::terminate(&shared.jobs, &upload, job).await.map(|()| StatusCode::NO_CONTENT)
}

async fn find(
    shared: &Shared,
    sender: &Sender,
    path: &Segment,
) -> Result<(Resumable, Option<JobRecord>), Problem> {
    let found = resumable::find(&shared.jobs, path.id()?).await?;
    found.filter(|it| sender.owns(&it.0)).ok_or_else(|| sender.access.not_found("upload"))
}

fn rope_of(standing: &Standing) -> Option<RopeId> {
    standing.job.as_ref()?.changed_rope()
}

fn headers_of(standing: &Standing) -> HeaderMap {
    let texts = [
        ("upload-offset", Some(standing.offset_bytes.to_string())),
        (
            "upload-expires",
            DateTimePrinter::new().timestamp_to_rfc9110_string(&standing.upload.expires_at).ok(),
        ),
        ("ropewalk-job", standing.job.as_ref().map(|job| job.id.to_string())),
        ("ropewalk-rope", rope_of(standing).map(|rope| rope.to_string())),
    ];
    let header = |(name, text): (_, Option<String>)| {
        Some((header::HeaderName::from_static(name), text?.try_into().ok()?))
    };
    texts.into_iter().filter_map(header).collect()
}

fn describe(standing: Standing) -> Json<ResumableUpload> {
    let (rope, Standing { upload, offset_bytes, .. }) = (rope_of(&standing), standing);
    let Resumable { id, size_bytes, expires_at, rope: new, .. } = upload;
    Json(ResumableUpload { id, title: new.title, size_bytes, offset_bytes, expires_at, rope })
}
