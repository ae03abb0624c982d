//! Jobs, and the answer of a call that starts one.

use std::convert::Infallible;
use std::sync::Arc;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use ropewalk_api::access::UserId;
use ropewalk_api::{Job, JobId, JobPage, PageOptions, Problem, ProblemKind};
use serde::Serialize;
use utoipa::openapi::path::{Parameter, ParameterBuilder, ParameterIn};
use utoipa::{IntoParams, OpenApi, PartialSchema};

use super::State;
use super::access::Access;
use super::extract::Segment;
use super::paging::{Paging, bad_cursor};
use crate::Shared;
use crate::access::Right;
use crate::catalog::View;
use crate::catalog::jobs::JobRecord;
use crate::consensus::StoreError;
use crate::jobs::{self, NewJob, Start, Task};

#[derive(OpenApi)]
#[openapi(paths(list_jobs, get_job, cancel_job), tags((name = "jobs", description = "Long work")))]
pub struct Description;

pub fn routes() -> Router<Arc<Shared>> {
    Router::new()
        .route("/api/v1/jobs", get(list_jobs))
        .route("/api/v1/jobs/{id}", get(get_job).delete(cancel_job))
}

/// Whether the request has `Prefer: respond-async` (RFC 7240).
pub struct Prefer(pub bool);

impl<S: Sync> FromRequestParts<S> for Prefer {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        let values = parts.headers.get_all("prefer").iter().filter_map(|value| value.to_str().ok());
        let mut words = values.flat_map(|value| value.split([',', ';']));
        Ok(Self(words.any(|word| word.trim().eq_ignore_ascii_case("respond-async"))))
    }
}

impl IntoParams for Prefer {
    fn into_params(_: impl Fn() -> Option<ParameterIn>) -> Vec<Parameter> {
        let header = ParameterBuilder::new().name("Prefer").parameter_in(ParameterIn::Header);
        let meaning = "With `respond-async`, the answer does not wait for the work, which goes on as a job.";
        vec![header.description(Some(meaning)).schema(Some(String::schema())).build()]
    }
}

/// Starts a job, and answers 202 with it.
pub async fn accept<T: Serialize, Work: Future<Output = Result<T, Problem>> + Send + 'static>(
    shared: &Arc<Shared>,
    job: NewJob,
    work: impl FnOnce(Task) -> Work,
) -> Result<Response, Problem> {
    Ok(accepted(shared, jobs::start(&shared.jobs, job, Start::default(), work).await?).await)
}

pub async fn accepted(shared: &Shared, job: JobRecord) -> Response {
    let location = [(header::LOCATION, format!("/api/v1/jobs/{}", job.id))];
    let applied = [("preference-applied", "respond-async")];
    (StatusCode::ACCEPTED, location, applied, shown(shared, job).await).into_response()
}

/// List jobs, newest first
///
/// An admin sees everyone's, and others their own. A job is kept for a week after its end, among the last 10,000.
#[utoipa::path(get, path = "/api/v1/jobs", tag = "jobs", params(PageOptions),
    responses((status = 200, description = "One page", body = JobPage)))]
async fn list_jobs(
    shared: State,
    access: Access,
    paging: Result<Paging, Problem>,
) -> Result<Json<JobPage>, Problem> {
    access.user()?;
    let paging = paging?;
    let sequence = |place: &[u8]| place.try_into().map(u64::from_be_bytes).map_err(|_| bad_cursor());
    let before = paging.after.as_deref().map(sequence).transpose()?;
    let page = shared.catalog.read(move |view| {
        let shows = |id, owner: &UserId| match access.stands_for(owner) {
            true => visible(view, &access, id),
            false => Ok(None),
        };
        Ok(paging.cut(view.jobs(before, paging.limit + 1, shows)?, |job| job.sequence.to_be_bytes().into()))
    });
    let (jobs, next) = page.await?;
    let items = jobs::describe(&shared.jobs, jobs).await.into_iter().map(|job| Job { result: None, ..job });
    Ok(Json(JobPage { items: items.collect(), next }))
}

/// Show a job
#[utoipa::path(get, path = "/api/v1/jobs/{id}", tag = "jobs", params(("id" = String, Path)),
    responses((status = 200, description = "The job", body = Job), (status = 404, description = "No such job")))]
async fn get_job(shared: State, access: Access, path: Segment) -> Result<Json<Job>, Problem> {
    Ok(shown(&shared, find(&shared, &access, path).await?).await)
}

/// Cancel a job
///
/// A cancelled job changes nothing. One that has ended stays as it is, so see the answer's `state`.
#[utoipa::path(delete, path = "/api/v1/jobs/{id}", tag = "jobs", params(("id" = String, Path)),
    responses((status = 200, description = "The job, which has ended", body = Job), (status = 404, description = "No such job")))]
async fn cancel_job(shared: State, access: Access, path: Segment) -> Result<Json<Job>, Problem> {
    access.editor()?;
    let job = jobs::cancel(&shared.jobs, find(&shared, &access, path).await?).await?;
    Ok(shown(&shared, job).await)
}

async fn find(shared: &Shared, access: &Access, path: Segment) -> Result<JobRecord, Problem> {
    access.user()?;
    let id = path.0.parse().map_err(|cause| ProblemKind::NotFound.because(cause))?;
    let caller = access.clone();
    shared.catalog.read(move |view| visible(view, &caller, id)).await?.ok_or_else(|| access.not_found("job"))
}

/// A job tells of its rope, so it is hidden from an owner who may no longer play that.
fn visible(view: &View<'_>, access: &Access, id: JobId) -> Result<Option<JobRecord>, StoreError> {
    let Some(job) = view.job(id)?.filter(|job| access.stands_for(&job.owner)) else { return Ok(None) };
    Ok(view.head(job.rope)?.is_none_or(|head| access.may(Right::Play, &head)).then_some(job))
}

async fn shown(shared: &Shared, job: JobRecord) -> Json<Job> {
    Json(jobs::describe(&shared.jobs, vec![job]).await.swap_remove(0))
}
