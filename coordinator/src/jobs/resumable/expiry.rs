//! The end of a resumable upload. Its file goes first and its record last, so no file is ever unaccounted for.

use std::sync::Arc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use ropewalk_api::internal::PartialStep;
use ropewalk_api::{Problem, ProblemKind};
use ropewalk_rope::UploadId;

use super::{is_final, next_expiry, no_body, step};
use crate::access::call;
use crate::catalog::jobs::{Command, JobRecord, Resumable};
use crate::jobs::Jobs;

const INTERVAL_MAX: Duration = Duration::from_secs(30);
/// How long an upload that has been dealt with still answers a client that missed the news.
const CLEARED_KEPT: SignedDuration = SignedDuration::from_mins(10);
const MARKS_PER_ROUND: usize = 500;

pub(super) fn has_expired(upload: &Resumable, job: Option<&JobRecord>) -> bool {
    upload.expires_at <= Timestamp::now() && job.is_none_or(|job| job.end.is_some())
}

/// Stops an upload's job and removes the upload. If its disk is away, the file goes once that is back.
pub async fn terminate(service: &Jobs, upload: &Resumable, job: Option<JobRecord>) -> Result<(), Problem> {
    if let Some(job) = job {
        crate::jobs::cancel(service, job).await?;
    }
    let (at, expires_at) = (Timestamp::now(), Timestamp::UNIX_EPOCH);
    call::write(&service.catalog, Command::Renew { upload: upload.id, at, expires_at }.into()).await?;
    remove_file(service, upload, Command::Close { upload: upload.id }).await;
    Ok(())
}

/// Frees the space of the upload with this id, if there is one and its job is over for good.
pub async fn tidy(service: &Jobs, id: UploadId) {
    if let Ok(Some((upload, Some(job)))) = service.catalog.read_local(move |view| view.resumable(id)).await
        && !upload.cleared
        && is_final(&job)
    {
        let expires_at = next_expiry(service).min(Timestamp::now() + CLEARED_KEPT);
        remove_file(service, &upload, Command::Clear { upload: id, expires_at }).await;
    }
}

/// Whatever fails here is tried again by [`expire`].
async fn remove_file(service: &Jobs, upload: &Resumable, then: Command) {
    let cluster = service.nodes.view();
    if !upload.cleared && cluster.map.disks.contains_key(&upload.disk) {
        if !cluster.is_readable(upload.disk) {
            return;
        }
        match step(service, upload, PartialStep::Remove, no_body()).await {
            Err(problem) if !problem.is(ProblemKind::NotFound) => {
                return tracing::debug!(%problem, "could not remove an upload's file");
            }
            _ => {}
        }
    }
    if let Err(problem) = call::write(&service.catalog, then.into()).await {
        tracing::debug!(%problem, "could not record that an upload's file is gone");
    }
}

/// Removes what has expired, whenever this coordinator leads.
pub async fn expire(service: Arc<Jobs>) {
    let mut last_mark = None;
    loop {
        tokio::time::sleep((service.uploads.limits.expiry / 4).min(INTERVAL_MAX)).await;
        if service.catalog.is_leader()
            && let Err(problem) = round(&service, &mut last_mark).await
        {
            tracing::debug!(%problem, "could not look for expired uploads");
        }
    }
}

async fn round(service: &Jobs, last_mark: &mut Option<String>) -> Result<(), Problem> {
    let uploads = service.catalog.read(|view| view.resumables()).await?;
    service.nodes.reload().await?;
    for (upload, job) in uploads {
        if has_expired(&upload, job.as_ref()) {
            remove_file(service, &upload, Command::Close { upload: upload.id }).await;
        } else if !upload.cleared && job.as_ref().is_some_and(is_final) {
            tidy(service, upload.id).await;
        }
    }
    let after = last_mark.take();
    let look = service.catalog.read_local(move |view| {
        let (marks, mut stale) = (view.marks(after.as_deref(), MARKS_PER_ROUND)?, Vec::new());
        for mark in &marks {
            stale.extend(view.is_stale(mark)?.then(|| mark.hash.clone()));
        }
        Ok((marks.get(MARKS_PER_ROUND - 1).map(|mark| mark.hash.clone()), stale))
    });
    let hashes;
    (*last_mark, hashes) = look.await?;
    if !hashes.is_empty() {
        call::write(&service.catalog, Command::Unmark { hashes }.into()).await?;
    }
    Ok(())
}
