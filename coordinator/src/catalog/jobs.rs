//! The records and commands of jobs and resumable uploads. Their keys start with `j`.

use jiff::Timestamp;
use ropewalk_api::access::UserId;
use ropewalk_api::internal::Conversion;
use ropewalk_api::{JobId, JobKind, JobState, Problem};
use ropewalk_rope::{DiskId, RopeId, UploadId};
use serde::{Deserialize, Serialize};

use super::records::{Key, Receipt, key};
use super::{NewRope, View};
use crate::consensus::StoreError;

type Result<T> = std::result::Result<T, StoreError>;

/// How long a job is kept after its end.
const JOB_KEPT_S: i64 = 7 * 24 * 3600;

/// A change to jobs or resumable uploads.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Command {
    /// Records a job, unless it runs or has succeeded. With `replaces`, it only takes over from that run.
    Start { job: Box<JobRecord>, replaces: Option<UploadId> },
    /// Ends a run. If the job's receipt is there, it has succeeded whatever `end` says.
    End { job: JobId, run: UploadId, end: Box<End> },
    /// Forgets some of the jobs that have expired.
    Forget { at: Timestamp },
    /// Comes before a resumable upload's file is made.
    Open { upload: Box<Resumable>, mark: Option<String> },
    /// Moves an upload's expiry, unless it has passed.
    Renew { upload: UploadId, at: Timestamp, expires_at: Timestamp },
    /// Notes that an upload's file has been copied from a failed disk. The copy that is not used is garbage.
    Move { upload: UploadId, from: DiskId, to: DiskId },
    /// Notes that an upload has been dealt with, and its file is gone.
    Clear { upload: UploadId, expires_at: Timestamp },
    /// Forgets an upload whose file is gone.
    Close { upload: UploadId },
    /// Forgets those of these marks that lead to neither an upload nor a rope.
    Unmark { hashes: Vec<String> },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct JobRecord {
    pub id: JobId,
    /// Its place in the order of creation, which the state machine fills in.
    pub sequence: u64,
    pub kind: JobKind,
    pub owner: UserId,
    pub title: String,
    pub rope: RopeId,
    /// What its commit leaves behind.
    pub receipt: Receipt,
    /// The coordinator that runs it.
    pub member: u64,
    /// Names this attempt.
    pub run: UploadId,
    /// How many attempts before this one were cut short.
    pub interruptions: u32,
    pub created_at: Timestamp,
    pub end: Option<End>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct End {
    pub state: JobState,
    pub at: Timestamp,
    pub result: Option<serde_json::Value>,
    pub problem: Option<Problem>,
}

/// A job in the order of ending.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Ended {
    pub job: JobId,
    pub run: UploadId,
    pub at: Timestamp,
}

/// A file that arrives in parts. How much has come is known only to its disk.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Resumable {
    pub id: UploadId,
    pub disk: DiskId,
    pub size_bytes: u64,
    /// Its `Upload-Metadata`, as it was sent.
    pub metadata: Option<String>,
    pub rope: NewRope,
    pub conversion: Conversion,
    pub expires_at: Timestamp,
    pub cleared: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub filing: Option<super::library::Filing>,
}

/// What a user's file with some fingerprint was last uploaded as.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Mark {
    /// Of the user and the fingerprint.
    pub hash: String,
    pub upload: UploadId,
    pub rope: RopeId,
}

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counts {
    pub sequence: u64,
    /// The numbers of the oldest [`Ended`] and of the next.
    pub first_ended: u64,
    pub next_ended: u64,
    pub resumables: u64,
}

impl JobRecord {
    pub fn state(&self) -> JobState {
        self.end.as_ref().map_or(JobState::Running, |end| end.state)
    }

    /// The title that it made or changed. An upload may heal another than the one it was to make.
    pub fn changed_rope(&self) -> Option<RopeId> {
        let end = self.end.as_ref().filter(|end| end.state == JobState::Succeeded)?;
        let result = end.result.as_ref().filter(|_| self.kind == JobKind::Upload);
        Some(result.and_then(|rope| rope["id"].as_str()?.parse().ok()).unwrap_or(self.rope))
    }
}

impl End {
    pub fn now(state: JobState, problem: Option<Problem>) -> Self {
        Self { state, at: Timestamp::now(), result: None, problem }
    }
}

impl Ended {
    pub fn has_expired(&self, now: Timestamp) -> bool {
        now.as_second() - self.at.as_second() > JOB_KEPT_S
    }
}

impl From<Command> for super::Command {
    fn from(command: Command) -> Self {
        Self::Jobs(command)
    }
}

pub fn counts() -> Key<Counts> {
    key(&[b"jc"])
}

pub fn job(job: JobId) -> Key<JobRecord> {
    key(&[b"jj", &job.0.to_bytes()])
}

/// Inverted, so that the newest comes first in a forward scan.
pub fn listing(sequence: u64) -> Key<(JobId, UserId, u64)> {
    key(&[b"jn", &(!sequence).to_be_bytes()])
}

pub fn running(job: JobId) -> Key<JobId> {
    key(&[b"jr", &job.0.to_bytes()])
}

pub fn ended(number: u64) -> Key<Ended> {
    key(&[b"je", &number.to_be_bytes()])
}

pub fn resumable(upload: UploadId) -> Key<Resumable> {
    key(&[b"ju", &upload.to_bytes()])
}

pub fn mark(hash: &str) -> Key<Mark> {
    key(&[b"jm", hash.as_bytes()])
}

impl View<'_> {
    pub fn job(&self, id: JobId) -> Result<Option<JobRecord>> {
        self.get(&job(id))
    }

    /// The newest jobs whose sequence is below `before`, as far as `show` gives them.
    pub fn jobs(
        &self,
        mut before: Option<u64>,
        limit: usize,
        show: impl Fn(JobId, &UserId) -> Result<Option<JobRecord>>,
    ) -> Result<Vec<JobRecord>> {
        let mut jobs = Vec::new();
        while jobs.len() < limit {
            let page = self.scan(&key(&[b"jn"]), before.map(listing), limit.max(256))?;
            let Some(&(.., last)) = page.last() else { break };
            before = Some(last);
            for (id, owner, _) in page {
                jobs.extend(show(id, &owner)?);
                if jobs.len() == limit {
                    break;
                }
            }
        }
        Ok(jobs)
    }

    pub fn running_jobs(&self) -> Result<Vec<JobRecord>> {
        let ids = self.scan::<JobId>(&key(&[b"jr"]), None, usize::MAX)?;
        ids.into_iter().filter_map(|id| self.job(id).transpose()).collect()
    }

    pub fn job_counts(&self) -> Result<Counts> {
        Ok(self.get(&counts())?.unwrap_or_default())
    }

    pub fn has_expired_jobs(&self, now: Timestamp) -> Result<bool> {
        Ok(self.get(&ended(self.job_counts()?.first_ended))?.is_some_and(|oldest| oldest.has_expired(now)))
    }

    /// An upload, and its job once it has one.
    pub fn resumable(&self, id: UploadId) -> Result<Option<(Resumable, Option<JobRecord>)>> {
        self.get(&resumable(id))?.map(|upload| Ok((upload, self.job(JobId(id))?))).transpose()
    }

    pub fn resumables(&self) -> Result<Vec<(Resumable, Option<JobRecord>)>> {
        let uploads = self.scan::<Resumable>(&key(&[b"ju"]), None, usize::MAX)?;
        uploads.into_iter().map(|upload| self.job(JobId(upload.id)).map(|job| (upload, job))).collect()
    }

    pub fn marks(&self, after: Option<&str>, limit: usize) -> Result<Vec<Mark>> {
        self.scan(&key(&[b"jm"]), after.map(mark), limit)
    }

    pub fn is_stale(&self, mark: &Mark) -> Result<bool> {
        Ok(self.stored_head(mark.rope)?.is_none() && self.get(&resumable(mark.upload))?.is_none())
    }
}
