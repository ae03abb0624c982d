//! Resumes or fails the jobs that no run of a coordinator has in hand, and forgets old ones.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use ropewalk_api::{JobState, Problem, ProblemKind};

use super::Jobs;
use super::{RUNS_PATH, finish, resumable};
use crate::catalog::jobs::{Command, End, JobRecord};
use crate::uploads::live_at;

const INTERVAL: Duration = Duration::from_secs(1);
/// A job that has been cut short this often may be what stops the server.
const INTERRUPTIONS_MAX: u32 = 3;

pub async fn sweep(service: Arc<Jobs>) {
    let mut silent_since = HashMap::new();
    loop {
        if let Err(problem) = round(&service, &mut silent_since).await {
            tracing::debug!(%problem, "could not look for unfinished jobs");
        }
        tokio::time::sleep(INTERVAL).await;
    }
}

/// A run is live before its record exists, so one that was read first and is then not live is over.
async fn round(service: &Arc<Jobs>, silent_since: &mut HashMap<u64, Instant>) -> Result<(), Problem> {
    let (own, leading, at) = (service.catalog.member(), service.catalog.is_leader(), Timestamp::now());
    let (jobs, has_expired) = service
        .catalog
        .read_local(move |view| Ok((view.running_jobs()?, view.has_expired_jobs(at)?)))
        .await?;
    let members: BTreeSet<_> = jobs.iter().map(|job| job.member).filter(|&it| it == own || leading).collect();
    silent_since.retain(|member, _| members.contains(member));
    for member in members {
        let runs = match member == own {
            true => Some(service.runs()),
            false => live_at(&service.uploads, member, RUNS_PATH, silent_since).await,
        };
        let Some(runs) = runs else { continue };
        for job in jobs.iter().filter(|job| job.member == member && runs.iter().all(|run| run.0 != job.run)) {
            settle(service, job).await?;
        }
    }
    if leading && has_expired {
        service.catalog.write(Command::Forget { at }.into(), None).await?;
    }
    Ok(())
}

async fn settle(service: &Arc<Jobs>, job: &JobRecord) -> Result<(), Problem> {
    let id = job.id.0;
    match service.catalog.read(move |view| view.resumable(id)).await? {
        Some((upload, _)) if !upload.cleared && job.interruptions < INTERRUPTIONS_MAX => {
            tracing::info!(job = %job.id, "resuming a job");
            resumable::start_job(service, upload, Some(job.run)).await.map(drop)
        }
        _ => {
            let detail = "the server stopped during the job, which changed nothing; send the request again";
            finish(service, job, End::now(JobState::Failed, Some(ProblemKind::Unavailable.because(detail))))
                .await
        }
    }
}
