//! Long work that outlives its request.
//!
//! The catalog says which coordinator runs a job and how it ended. Progress stays in that
//! coordinator's memory, and the others ask it.

pub mod resumable;
mod sweep;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use axum::routing::post;
use axum::{Json, Router};
use futures_util::future::join_all;
use jiff::Timestamp;
use parking_lot::Mutex;
use prometheus::{IntCounterVec, IntGauge, Opts, Registry};
use ropewalk_api::access::UserId;
use ropewalk_api::internal::Advance;
use ropewalk_api::peer::{Call, Peer};
use ropewalk_api::{Job, JobId, JobKind, JobState, Problem, ProblemKind, random_id};
use ropewalk_rope::{RopeId, UploadId};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::access::call;
use crate::catalog::Catalog;
use crate::catalog::jobs::{Command, End, JobRecord};
use crate::catalog::records::Receipt;
use crate::nodes::Nodes;
use crate::progress::Progress;
use crate::register;
use crate::uploads::{Uploads, work_max};
pub use sweep::sweep;

/// Answers with the runs that a coordinator has in hand, and how far each has come.
const RUNS_PATH: &str = "/internal/v1/jobs/runs";
const CANCEL_PATH: &str = "/internal/v1/jobs/cancel";
const CALL_PATIENCE: Duration = Duration::from_secs(2);
const CANCEL_PATIENCE: Duration = Duration::from_secs(20);
/// How often a run looks whether another coordinator has ended it.
const GLANCE_INTERVAL: Duration = Duration::from_secs(1);

/// The jobs that this coordinator runs.
pub struct Jobs {
    catalog: Catalog,
    nodes: Arc<Nodes>,
    uploads: Arc<Uploads>,
    peer: Peer,
    runs: Mutex<HashMap<UploadId, Run>>,
    /// The resumable uploads that are being copied to another disk.
    moving: Mutex<BTreeSet<UploadId>>,
    running: IntGauge,
    ended: IntCounterVec,
}

#[derive(Clone, Default)]
struct Run {
    progress: Progress,
    cancel: CancellationToken,
    ended: CancellationToken,
}

/// Keeps a run live from before it is proposed until its end is recorded.
struct Live(Arc<Jobs>, UploadId);

/// What a job is about.
pub struct NewJob {
    pub kind: JobKind,
    pub owner: UserId,
    pub title: String,
    /// The rope that it makes or changes.
    pub rope: RopeId,
    /// That of the client's `Idempotency-Key`. Requests with the same one share a job.
    pub receipt: Option<Receipt>,
}

/// How a job is started, if not afresh.
#[derive(Default)]
pub struct Start {
    pub id: Option<JobId>,
    /// The run that was cut short.
    pub replaces: Option<UploadId>,
    pub progress: Progress,
}

/// What a job's work is handed.
pub struct Task {
    pub progress: Progress,
    /// To commit with, so that it is known after a crash whether the job had succeeded.
    pub receipt: Receipt,
}

impl Jobs {
    pub fn new(
        catalog: Catalog,
        nodes: Arc<Nodes>,
        uploads: Arc<Uploads>,
        peer: Peer,
        registry: &Registry,
    ) -> Self {
        let ended =
            Opts::new("ropewalk_jobs_ended_total", "Jobs that this coordinator has seen to their end.");
        let running = IntGauge::new("ropewalk_jobs_running", "Jobs that this coordinator runs.");
        let ended = register(registry, IntCounterVec::new(ended, &["kind", "state"]));
        for state in [JobState::Succeeded, JobState::Failed] {
            for kind in [JobKind::Upload, JobKind::Edit, JobKind::Ladder] {
                ended.with_label_values(&[kind.name(), state.name()]);
            }
        }
        Self {
            catalog,
            nodes,
            uploads,
            peer,
            runs: Mutex::default(),
            moving: Mutex::default(),
            running: register(registry, running),
            ended,
        }
    }

    fn runs(&self) -> Vec<(UploadId, Advance)> {
        self.runs.lock().iter().map(|(&id, run)| (id, run.progress.get())).collect()
    }

    async fn cancel(&self, run: UploadId) {
        let Some(run) = self.runs.lock().get(&run).cloned() else { return };
        run.cancel.cancel();
        let _ = timeout(CANCEL_PATIENCE, run.ended.cancelled()).await;
    }
}

impl Live {
    fn new(service: &Arc<Jobs>, run: Run) -> Result<Self, Problem> {
        let (id, mut runs) = (random_id(), service.runs.lock());
        let runs_max = work_max(&service.nodes.view());
        if runs.len() >= runs_max {
            let detail = format!("{runs_max} jobs are running; wait for some to finish");
            return Err(ProblemKind::Unavailable.because(detail));
        }
        runs.insert(id, run);
        service.running.inc();
        Ok(Self(service.clone(), id))
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        self.0.running.dec();
        if let Some(run) = self.0.runs.lock().remove(&self.1) {
            run.ended.cancel();
        }
    }
}

/// Records a job and runs `work`, which is dropped if the job is cancelled. A job that runs already,
/// or has succeeded, is given back instead.
pub async fn start<T: Serialize, Work: Future<Output = Result<T, Problem>> + Send + 'static>(
    service: &Arc<Jobs>,
    NewJob { kind, owner, title, rope, receipt }: NewJob,
    Start { id, replaces, progress }: Start,
    work: impl FnOnce(Task) -> Work,
) -> Result<JobRecord, Problem> {
    let run = Run { progress: progress.clone(), ..Run::default() };
    let live = Live::new(service, run.clone())?;
    let id = id.or(receipt.as_ref().map(id_of)).unwrap_or_else(|| JobId(random_id()));
    let created_at = Timestamp::now();
    let own =
        || Receipt { key_hash: format!("job {id}"), request_hash: String::new(), at: created_at, rope: None };
    let receipt = receipt.unwrap_or_else(own);
    let job = JobRecord {
        id,
        sequence: 0,
        kind,
        owner,
        title,
        rope,
        receipt: receipt.clone(),
        member: service.catalog.member(),
        run: live.1,
        interruptions: 0,
        created_at,
        end: None,
    };
    call::write(&service.catalog, Command::Start { job: job.into(), replaces }.into()).await?;
    let job = find(service, id).await?;
    if job.run == live.1 {
        let work = work(Task { progress, receipt });
        let work = async move { Ok(serde_json::to_value(work.await?).ok()) };
        tokio::spawn(carry_out(live, job.clone(), run.cancel, work));
    }
    Ok(job)
}

fn id_of(receipt: &Receipt) -> JobId {
    let digest = Sha256::new_with_prefix(&receipt.key_hash).chain_update(&receipt.request_hash).finalize();
    JobId((*digest.first_chunk::<16>().expect("a SHA-256 has 32 bytes")).into())
}

async fn carry_out(
    live: Live,
    job: JobRecord,
    cancel: CancellationToken,
    work: impl Future<Output = Result<Option<serde_json::Value>, Problem>>,
) {
    let service = &live.0;
    let overruled = async {
        while !find(service, job.id).await.is_ok_and(|now| now.run != job.run || now.end.is_some()) {
            sleep(GLANCE_INTERVAL).await;
        }
    };
    let end = tokio::select! {
        outcome = work => match outcome {
            Ok(result) => End { result, ..End::now(JobState::Succeeded, None) },
            Err(problem) => End::now(JobState::Failed, Some(problem)),
        },
        () = cancel.cancelled() => End::now(JobState::Cancelled, None),
        () = overruled => return,
    };
    // If this fails, the sweep finds the run gone and settles the job.
    if let Err(problem) = finish(service, &job, end).await {
        tracing::warn!(job = %job.id, %problem, "could not record a job's end");
    }
}

async fn finish(service: &Jobs, job: &JobRecord, mut end: End) -> Result<(), Problem> {
    if job.kind == JobKind::Upload && end.result.is_none() {
        // It may have healed a title before it was cut short.
        let key_hash = job.receipt.key_hash.clone();
        let receipt = service.catalog.read_local(move |view| view.receipt(&key_hash)).await?;
        if let Some(healed) = receipt.and_then(|receipt| receipt.rope).filter(|&rope| rope != job.rope) {
            let rope = crate::describe::current(&service.catalog, &service.nodes, healed).await;
            end.result = rope.ok().and_then(|rope| serde_json::to_value(rope).ok());
        }
    }
    let cause = end.problem.as_ref().map(|problem| problem.detail.clone());
    call::write(&service.catalog, Command::End { job: job.id, run: job.run, end: end.into() }.into()).await?;
    let state = find(service, job.id).await?.state().name();
    tracing::info!(job = %job.id, state, cause, "a job ended");
    service.ended.with_label_values(&[job.kind.name(), state]).inc();
    resumable::tidy(service, job.id.0).await;
    Ok(())
}

/// A job as this member has it, which includes all that this member has written.
async fn find(service: &Jobs, id: JobId) -> Result<JobRecord, Problem> {
    let job = service.catalog.read_local(move |view| view.job(id)).await?;
    job.ok_or_else(|| ProblemKind::NotFound.because("there is no job with that id"))
}

/// Waits for a job to end, wherever it runs.
pub async fn ended(service: &Jobs, mut job: JobRecord) -> Result<JobRecord, Problem> {
    while job.end.is_none() {
        let run = service.runs.lock().get(&job.run).cloned().unwrap_or_default();
        let _ = timeout(GLANCE_INTERVAL / 4, run.ended.cancelled()).await;
        job = find(service, job.id).await?;
    }
    Ok(job)
}

/// Stops a job that runs, and gives it as it then stands.
pub async fn cancel(service: &Jobs, job: JobRecord) -> Result<JobRecord, Problem> {
    if job.end.is_some() {
        return Ok(job);
    }
    // Its own coordinator goes first, so that no commit follows the answer.
    if job.member == service.catalog.member() {
        service.cancel(job.run).await;
    } else {
        ask::<()>(service, job.member, CANCEL_PATH, &job.run, CANCEL_PATIENCE).await;
    }
    service.catalog.read(|_| Ok(())).await?;
    let job = find(service, job.id).await?;
    if job.end.is_none() {
        finish(service, &job, End::now(JobState::Cancelled, None)).await?;
    }
    find(service, job.id).await
}

/// Jobs as the API shows them, with the progress that their coordinators report.
pub async fn describe(service: &Jobs, jobs: Vec<JobRecord>) -> Vec<Job> {
    let mut members: BTreeSet<_> =
        jobs.iter().filter(|job| job.end.is_none()).map(|job| job.member).collect();
    members.remove(&service.catalog.member());
    let asking = members.into_iter().map(|it| ask::<Vec<_>>(service, it, RUNS_PATH, &(), CALL_PATIENCE));
    let theirs = join_all(asking).await.into_iter().flatten().flatten();
    let runs: HashMap<UploadId, Advance> = theirs.chain(service.runs()).collect();
    let describe = |job: JobRecord| {
        let (state, advance) = (job.state(), runs.get(&job.run).copied().unwrap_or_default());
        let (running, succeeded) = (state == JobState::Running, state == JobState::Succeeded);
        let rope = job.changed_rope();
        let finished_at = job.end.as_ref().map(|end| end.at);
        let (result, problem) = job.end.map(|end| (end.result, end.problem)).unwrap_or_default();
        Job {
            id: job.id,
            kind: job.kind,
            title: job.title,
            state,
            stage: running.then_some(advance.stage),
            progress: if running { advance.share } else { f64::from(u8::from(succeeded)) },
            rope,
            result,
            problem,
            created_at: job.created_at,
            finished_at,
        }
    };
    jobs.into_iter().map(describe).collect()
}

async fn ask<Answer: DeserializeOwned>(
    service: &Jobs,
    member: u64,
    path: &str,
    request: &(impl Serialize + Sync),
    patience: Duration,
) -> Option<Answer> {
    let url = crate::uploads::url_of(&service.catalog, member).await?;
    service.peer.call(&url, path, request, patience).await.ok()
}

/// What coordinators ask of each other about jobs.
pub fn internal_routes<S>(service: Arc<Jobs>) -> Router<S> {
    type State = axum::extract::State<Arc<Jobs>>;
    Router::new()
        .route(RUNS_PATH, post(async |service: State, Call(()): Call<()>| Json(service.runs())))
        .route(CANCEL_PATH, post(async |service: State, Call(run)| service.cancel(run).await))
        .with_state(service)
}
