//! A file sent whole, in one request.

use std::io;
use std::sync::Arc;
use std::task::Poll;

use axum::body::Body;
use axum::extract::{FromRequest, Request};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{post, put};
use axum::{Json, Router};
use futures_util::{StreamExt, TryStreamExt, stream};
use ropewalk_api::internal::{ByteStream, Content};
use ropewalk_api::library::FileOptions;
use ropewalk_api::{Job, JobKind, Problem, ProblemKind, RopeStatus, UploadOptions};
use ropewalk_rope::RopeId;
use tokio_util::sync::CancellationToken;
use utoipa::OpenApi;
use utoipa::openapi::{KnownFormat, ObjectBuilder, RefOr, Schema, SchemaFormat, Type};

use super::access::Access;
use super::extract::Segment;
use super::idempotency::Retry;
use super::jobs::{Prefer, accepted};
use super::upload_options::Options;
use super::{State, tracks, tus};
use crate::Shared;
use crate::access::Right;
use crate::access::receipts::was_made;
use crate::catalog::records::Receipt;
use crate::describe::current_status;
use crate::jobs::{self, NewJob, Start, Task};
use crate::progress::Progress;
use crate::uploads::Where;
use crate::uploads::healing::Taken;

/// Every route by which a file comes in, and those of jobs.
pub fn routes() -> Router<Arc<Shared>> {
    let whole = Router::new()
        .route("/api/v1/ropes", post(upload_rope))
        .route("/api/v1/ropes/{id}/file", put(replace_file));
    whole.merge(tus::routes()).merge(tracks::routes()).merge(super::jobs::routes())
}

/// Their description.
pub fn description() -> utoipa::openapi::OpenApi {
    #[derive(OpenApi)]
    #[openapi(paths(upload_rope, replace_file))]
    struct Description;

    let others =
        [tus::Description::openapi(), tracks::Description::openapi(), super::jobs::Description::openapi()];
    others.into_iter().fold(Description::openapi(), utoipa::openapi::OpenApi::merge_from)
}

/// A request's body that is a file.
pub struct FileBody {
    pub size_bytes: Option<u64>,
    pub stream: ByteStream,
}

impl<S: Sync> FromRequest<S> for FileBody {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let text_of = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
        if text_of(header::CONTENT_TYPE).is_some_and(|kind| kind.starts_with("multipart/")) {
            let detail = "send the file itself as the body, not a form; with curl, use -T FILE -X POST";
            return Err(ProblemKind::UnsupportedMedia.because(detail));
        }
        let size_bytes = text_of(header::CONTENT_LENGTH).and_then(|length| length.parse().ok());
        let body: Body = request.into_body();
        Ok(Self { size_bytes, stream: body.into_data_stream().map_err(io::Error::other).boxed() })
    }
}

impl utoipa::ToSchema for FileBody {}

impl utoipa::PartialSchema for FileBody {
    fn schema() -> RefOr<Schema> {
        let binary = SchemaFormat::KnownFormat(KnownFormat::Binary);
        ObjectBuilder::new().schema_type(Type::String).format(Some(binary)).into()
    }
}

/// Upload a file
///
/// The answer comes once the media and the title are durable, or with `Prefer: respond-async` once the
/// file has arrived. After an error, nothing is left. The file that a lost or damaged title was made from
/// heals that title instead, if the caller may edit it; the title keeps its id, name and access.
#[utoipa::path(post, path = "/api/v1/ropes", tag = "ropes", params(UploadOptions, FileOptions, Retry, Prefer),
    request_body(content = inline(FileBody), content_type = "application/octet-stream", description = "A video or audio file"),
    responses(
        (status = 201, description = "The new title, or the one that was healed", body = RopeStatus),
        (status = 202, description = "The job that stores the file", body = Job),
        (status = 413, description = "The file is past a limit"),
        (status = 415, description = "The file is not of a kind that can be stored"),
        (status = 422, description = "The file is damaged, incomplete or encrypted"),
        (status = 507, description = "No disk has room for the file")))]
async fn upload_rope(
    axum::extract::State(shared): State,
    access: Access,
    options: Result<Options, Problem>,
    retry: Retry,
    Prefer(as_job): Prefer,
    file: Result<FileBody, Problem>,
) -> Result<Response, Problem> {
    access.editor()?;
    take(shared, access, (options?, None), retry, as_job, file?).await
}

/// Replace a title's file
///
/// It becomes a new version. The title keeps its id, name, details, links, lists and ladder, and its subtitles,
/// chapters, slides and uploaded poster. If its original is kept, the new file takes that one's place.
#[utoipa::path(put, path = "/api/v1/ropes/{id}/file", tag = "files", params(("id" = String, Path), UploadOptions, FileOptions, Retry, Prefer),
    request_body(content = inline(FileBody), content_type = "application/octet-stream", description = "A video or audio file"),
    responses(
        (status = 200, description = "The title, at a new version", body = RopeStatus),
        (status = 202, description = "The job that stores the file", body = Job),
        (status = 404, description = "No such title"),
        (status = 409, description = "The title is being recorded"),
        (status = 415, description = "The file is not of a kind that can be stored"),
        (status = 422, description = "The file is damaged, incomplete or encrypted")))]
async fn replace_file(
    axum::extract::State(shared): State,
    access: Access,
    path: Segment,
    options: Result<Options, Problem>,
    retry: Retry,
    Prefer(as_job): Prefer,
    file: Result<FileBody, Problem>,
) -> Result<Response, Problem> {
    let id = access.head(&shared.catalog, path.id()?, Right::Edit).await?.id;
    take(shared, access, (options?, Some(id)), retry, as_job, file?).await
}

async fn take(
    shared: Arc<Shared>,
    access: Access,
    (options, replaced): (Options, Option<RopeId>),
    retry: Retry,
    as_job: bool,
    FileBody { size_bytes, stream }: FileBody,
) -> Result<Response, Problem> {
    let (rope, conversion, filing) = options.resolve(&shared, &access, replaced).await?;
    let (filing, has_renditions) = (filing.unwrap_or_default(), conversion.renditions);
    let content = Content::File(conversion);
    let created =
        |status: RopeStatus| if replaced.is_some() { Json(status).into_response() } else { created(status) };
    let is_repeat = retry.is_used(&shared).await?;
    let (body, receipt) = retry.watch(stream);
    if is_repeat {
        return Ok(created(made(&shared, receipt.await?.as_ref(), None, replaced).await?));
    }

    // The receipt covers the body, so it and the job can only follow the body's end.
    let (arrived, (send_receipt, sent_receipt)) = (CancellationToken::new(), tokio::sync::oneshot::channel());
    let body = body.chain(on_end(arrived.clone())).boxed();
    let (progress, id, title) = (Progress::default(), rope.id, rope.title.clone());
    let (own, reported) = (shared.clone(), if as_job { progress.clone() } else { Default::default() });
    let mut storing = Box::pin(async move {
        let (mut stored, file) = own
            .uploads
            .store_file((content, filing.keep()), size_bytes, body, Where::Near(&[]), &reported)
            .await?;
        let receipt: Option<Receipt> =
            sent_receipt.await.map_err(|error| ProblemKind::Internal.because(error))?;
        let taken = stored.file(rope, (&filing, has_renditions), file, receipt.clone()).await?;
        made(&own, receipt.as_ref(), Some(taken), replaced).await
    });
    let logged = |problem: &Problem| tracing::info!(%problem, "an upload failed");
    tokio::select! {
        failure = &mut storing => return failure.inspect_err(logged).map(created),
        () = arrived.cancelled() => {}
    }
    let receipt = receipt.await?;
    if !as_job {
        let _ = send_receipt.send(receipt);
        return storing.await.inspect_err(logged).map(created);
    }
    let job = NewJob { kind: JobKind::Upload, owner: access.editor()?, title, rope: id, receipt };
    let work = |task: Task| {
        let _ = send_receipt.send(Some(task.receipt));
        storing
    };
    let job = jobs::start(&shared.jobs, job, Start { progress, ..Start::default() }, work).await?;
    Ok(accepted(&shared, job).await)
}

/// Of two requests with one key, the first to commit makes the rope.
async fn made(
    shared: &Shared,
    receipt: Option<&Receipt>,
    own: Option<Taken>,
    replaced: Option<RopeId>,
) -> Result<RopeStatus, Problem> {
    let first = was_made(&shared.catalog, receipt).await?;
    let id = first.as_ref().and_then(|receipt| receipt.rope).or(own.as_ref().map(|own| own.rope));
    let id = id.ok_or_else(|| {
        ProblemKind::Conflict.because("the Idempotency-Key expired meanwhile; send the file again")
    })?;
    let mut status = current_status(&shared.catalog, &shared.nodes, None, id).await?;
    match own.filter(|own| own.rope == id) {
        Some(own) => own.tell(&mut status),
        // A title that an upload makes is newer than the upload's receipt.
        None => {
            status.healed =
                replaced.is_none() && first.is_some_and(|receipt| status.rope.created_at < receipt.at)
        }
    }
    Ok(status)
}

fn created(status: RopeStatus) -> Response {
    let location = [(header::LOCATION, format!("/api/v1/ropes/{}", status.rope.id))];
    (StatusCode::CREATED, location, Json(status)).into_response()
}

fn on_end(token: CancellationToken) -> ByteStream {
    let end = stream::poll_fn(move |_| {
        token.cancel();
        Poll::Ready(None)
    });
    end.boxed()
}
