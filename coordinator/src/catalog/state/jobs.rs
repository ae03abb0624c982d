//! Jobs and resumable uploads.

use jiff::Timestamp;
use ropewalk_api::sites::EventKind;
use ropewalk_api::{JobId, JobState};
use ropewalk_rope::UploadId;
use serde_json::json;

use super::{Change, Result};
use crate::catalog::jobs::{self, Command, End, Ended, JobRecord, Mark};
use crate::catalog::{Garbage, Outcome, Rejection};

const ENDED_JOBS_MAX: u64 = 10_000;
const EVICTIONS_MAX: usize = 64;

impl Change<'_> {
    /// A command that comes too late has no effect, and its proposer reads what came of it.
    pub fn change_jobs(&mut self, command: Command) -> Result<Outcome> {
        match command {
            Command::Start { job, replaces } => self.start_job(*job, replaces)?,
            Command::End { job, run, end } => self.end_job(job, run, *end)?,
            Command::Forget { at } => self.forget_jobs(at)?,
            Command::Open { upload, mark } => {
                if let Some(hash) = mark {
                    // A grant has one upload at a time, however many requests race for it.
                    if upload.filing.as_ref().is_some_and(|it| it.granted.is_some())
                        && !upload.cleared
                        && let Some(earlier) = self.get(&jobs::mark(&hash))?
                        && self
                            .get(&jobs::resumable(earlier.upload))?
                            .is_some_and(|it| it.expires_at > upload.rope.created_at)
                    {
                        return Ok(Err(Rejection::GrantInUse));
                    }
                    self.put(jobs::mark(&hash), &Mark { hash, upload: upload.id, rope: upload.rope.id });
                }
                self.update(jobs::counts(), |counts| counts.resumables += 1)?;
                self.put(jobs::resumable(upload.id), &upload);
            }
            Command::Renew { upload, at, expires_at } => {
                if let Some(mut record) = self.get(&jobs::resumable(upload))?.filter(|it| it.expires_at > at)
                {
                    record.expires_at = expires_at;
                    self.put(jobs::resumable(upload), &record);
                }
            }
            Command::Move { upload, from, to } => {
                match self.get(&jobs::resumable(upload))?.filter(|it| !it.cleared) {
                    Some(record) if record.disk == to => {}
                    // Garbage of that name may be removed at any moment, and the copy with it.
                    Some(mut record)
                        if record.disk == from
                            && self.view.removal(to, Garbage::Upload(upload))?.is_none() =>
                    {
                        record.disk = to;
                        self.put(jobs::resumable(upload), &record);
                        self.discard(from, Garbage::Upload(upload))?;
                    }
                    _ => self.discard(to, Garbage::Upload(upload))?,
                }
            }
            Command::Clear { upload, expires_at } => {
                if let Some(mut record) = self.get(&jobs::resumable(upload))? {
                    (record.cleared, record.expires_at) = (true, expires_at);
                    self.put(jobs::resumable(upload), &record);
                }
            }
            Command::Close { upload } => {
                if self.remove(jobs::resumable(upload))?.is_some() {
                    self.update(jobs::counts(), |counts| counts.resumables -= 1)?;
                }
            }
            Command::Unmark { hashes } => {
                for key in hashes.iter().map(|hash| jobs::mark(hash)) {
                    if self.get(&key)?.map_or(Ok(false), |mark| self.view.is_stale(&mark))? {
                        self.remove(key)?;
                    }
                }
            }
        }
        Ok(Ok(()))
    }

    fn start_job(&mut self, mut job: JobRecord, replaces: Option<UploadId>) -> Result<()> {
        match (self.view.job(job.id)?, replaces) {
            (None, None) => {
                job.sequence = self.update(jobs::counts(), |counts| counts.sequence += 1)?.sequence;
                self.put(jobs::listing(job.sequence), &(job.id, job.owner.clone(), job.sequence));
            }
            (Some(earlier), None) if matches!(earlier.state(), JobState::Failed | JobState::Cancelled) => {
                job.sequence = earlier.sequence;
            }
            (Some(earlier), Some(run)) if earlier.end.is_none() && earlier.run == run => {
                (job.sequence, job.created_at) = (earlier.sequence, earlier.created_at);
                job.interruptions = earlier.interruptions + 1;
            }
            _ => return Ok(()),
        }
        self.put(jobs::running(job.id), &job.id);
        self.put(jobs::job(job.id), &job);
        Ok(())
    }

    fn end_job(&mut self, id: JobId, run: UploadId, mut end: End) -> Result<()> {
        let Some(job) = self.view.job(id)?.filter(|job| job.run == run) else { return Ok(()) };
        let receipt = self.view.receipt(&job.receipt.key_hash)?;
        if receipt.is_some_and(|it| it.request_hash == job.receipt.request_hash) {
            (end.state, end.problem) = (JobState::Succeeded, None);
        }
        // A run that was given up for dead may yet have committed.
        if job.end.is_some() && (end.state != JobState::Succeeded || job.state() == JobState::Succeeded) {
            return Ok(());
        }
        let (at, was_running) = (end.at, job.end.is_none());
        if end.state == JobState::Failed {
            let JobRecord { kind, title, rope, owner, .. } = &job;
            let detail = end.problem.as_ref().map(|problem| &problem.detail);
            let data = json!({"id": id, "kind": kind, "title": title, "rope": rope, "user": owner.name(), "detail": detail});
            self.announce(EventKind::JobFailed, at, data)?;
        }
        self.put(jobs::job(id), &JobRecord { end: Some(end), ..job });
        if was_running {
            self.remove(jobs::running(id))?;
            let next = self.update(jobs::counts(), |counts| counts.next_ended += 1)?.next_ended;
            self.put(jobs::ended(next - 1), &Ended { job: id, run, at });
        }
        self.forget_jobs(at)
    }

    fn forget_jobs(&mut self, now: Timestamp) -> Result<()> {
        let mut counts = self.get(&jobs::counts())?.unwrap_or_default();
        for _ in 0..EVICTIONS_MAX {
            let full = counts.next_ended - counts.first_ended > ENDED_JOBS_MAX;
            let oldest = self.get(&jobs::ended(counts.first_ended))?;
            let Some(oldest) = oldest.filter(|oldest| full || oldest.has_expired(now)) else { break };
            self.remove(jobs::ended(counts.first_ended))?;
            counts.first_ended += 1;
            // It may have been started again since.
            if let Some(job) = self.get(&jobs::job(oldest.job))?.filter(|job| job.run == oldest.run) {
                self.remove(jobs::job(job.id))?;
                self.remove(jobs::listing(job.sequence))?;
            }
        }
        self.put(jobs::counts(), &counts);
        Ok(())
    }
}
