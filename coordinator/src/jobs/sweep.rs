//! Resumes or fails the jobs that no run of a coordinator has in hand, and forgets old ones.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use ropewalk_api::{JobState, Problem, ProblemKind};

use super::{RUNS_PATH, finish, resumable};
use crate::Shared;
use crate::catalog::jobs::{Command, End, JobRecord};
use crate::uploads::live_at;

const INTERVAL: Duration = Duration::from_secs(1);
/// A job that has been cut short this often may be what stops the server.
const INTERRUPTIONS_MAX: u32 = 3;

pub async fn sweep(shared: Arc<Shared>) {
    let mut silent_since = HashMap::new();
    loop {
        if let Err(problem) = round(&shared, &mut silent_since).await {
            tracing::debug!(%problem, "could not look for unfinished jobs");
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

/// A run is live before its record exists, so one that was read first and is then not live is over.
async fn round(shared: &Arc<Shared>, silent_since: &mut HashMap<u64, Instant>) -> Result<(), Problem> {
    let (own, leading, at) = (shared.catalog.member(), shared.catalog.is_leader(), Timestamp::now());
    let (jobs, has_expired) =
        shared.catalog.read_local(move |view| Ok((view.running_jobs()?, view.has_expired_jobs(at)?))).await?;
    let members: BTreeSet<_> = jobs.iter().map(|job| job.member).filter(|&it| it == own || leading).collect();
    silent_since.retain(|member, _| members.contains(member));
    for member in members {
        let runs = match member == own {
            true => Some(shared.jobs.runs()),
            false => live_at(shared, member, RUNS_PATH, silent_since).await,
        };
        let Some(runs) = runs else { continue };
        for job in jobs.iter().filter(|job| job.member == member && runs.iter().all(|run| run.0 != job.run)) {
            settle(shared, job).await?;
        }
    }
    if leading && has_expired {
        shared.catalog.write(Command::Forget { at }.into()).await?;
    }
    Ok(())
}

async fn settle(shared: &Arc<Shared>, job: &JobRecord) -> Result<(), Problem> {
    let id = job.id.0;
    match shared.catalog.read(move |view| view.resumable(id)).await? {
        Some((upload, _)) if !upload.cleared && job.interruptions < INTERRUPTIONS_MAX => {
            tracing::info!(job = %job.id, "resuming a job");
            resumable::start_job(shared, upload, Some(job.run)).await.map(drop)
        }
        _ => {
            let detail = "the server stopped during the job, which changed nothing; send the request again";
            finish(shared, job, End::now(JobState::Failed, Some(ProblemKind::Unavailable.because(detail))))
                .await
        }
    }
}
