//! Long work that goes on after its request has been answered.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use reqwest::Method;
use ropewalk_rope::{RopeId, UploadId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Client, ClientError, PageOptions, Problem};

/// Names a job. That of a resumable upload has the upload's id.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct JobId(pub UploadId);

impl fmt::Display for JobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl FromStr for JobId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().map(Self).map_err(|_| "not a job id: an id is 26 lower-case letters and digits")
    }
}

/// Long work, and what has become of it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Job {
    /// Its id.
    #[schema(value_type = String)]
    pub id: JobId,
    /// What it does.
    pub kind: JobKind,
    /// The name of the title that it is about.
    pub title: String,
    /// Where it stands.
    pub state: JobState,
    /// What it is doing, while it runs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stage: Option<JobStage>,
    /// How much of that stage is done, from 0 to 1; 1 once it has succeeded.
    pub progress: f64,
    /// The title that it made or changed, once it has succeeded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub rope: Option<RopeId>,
    /// What the call would have answered had it waited. Absent from lists, and if the server stopped
    /// just as the job ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub result: Option<serde_json::Value>,
    /// Why it failed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub problem: Option<Problem>,
    /// When it was started.
    #[schema(value_type = String, format = DateTime)]
    pub created_at: Timestamp,
    /// When it ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub finished_at: Option<Timestamp>,
}

macro_rules! words {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $word:literal,)* }) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
        $(#[$meta])*
        #[serde(rename_all = "snake_case")]
        pub enum $name {
            $($(#[$doc])* $variant,)*
        }

        impl $name {
            /// Its name on the wire and in metrics.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)*
                }
            }
        }
    };
}

words! {
    /// What a job does.
    JobKind {
        /// Makes a title of a file.
        Upload = "upload",
        /// Edits a title.
        Edit = "edit",
        /// Gives a title a bitrate ladder.
        Ladder = "ladder",
    }
}

words! {
    /// Where a job stands.
    JobState {
        /// It has not ended.
        Running = "running",
        /// Its work is durable.
        Succeeded = "succeeded",
        /// It changed nothing.
        Failed = "failed",
        /// It was stopped on request, and changed nothing.
        Cancelled = "cancelled",
    }
}

words! {
    /// What a running job is doing.
    #[derive(Default)]
    JobStage {
        /// It waits for its turn.
        #[default]
        Waiting = "waiting",
        /// ffmpeg is at work.
        Converting = "converting",
        /// Strands are being written.
        Storing = "storing",
        /// They are being copied to other disks.
        Copying = "copying",
    }
}

/// Some jobs, newest first.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct JobPage {
    /// The jobs.
    pub items: Vec<Job>,
    /// The `cursor` of the next page; null on the last.
    #[schema(required)]
    pub next: Option<String>,
}

impl Client {
    /// One page of the jobs that the caller may see, newest first.
    pub async fn jobs(&self, page: &PageOptions) -> Result<JobPage, ClientError> {
        self.fetch(self.call(Method::GET, "jobs").query(page)).await
    }

    /// A job as it stands.
    pub async fn job(&self, id: JobId) -> Result<Job, ClientError> {
        self.fetch(self.call(Method::GET, &format!("jobs/{id}"))).await
    }

    /// Stops a job. One that has ended stays as it is.
    pub async fn cancel_job(&self, id: JobId) -> Result<Job, ClientError> {
        self.fetch(self.call(Method::DELETE, &format!("jobs/{id}"))).await
    }
}
