//! Live recordings as the API shows them.

use std::ops::RangeInclusive;

use jiff::Timestamp;
use reqwest::{Body, Method};
use ropewalk_rope::RopeId;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::internal::ByteStream;
use crate::{Client, ClientError, PageOptions, Problem, ProblemKind, SilenceThreshold};

const BITRATE_BPS: RangeInclusive<u64> = 8000..=1_000_000_000;
const BITRATE_BPS_DEFAULT: u64 = 8_000_000;
const RECONNECT_TIMEOUT_S: RangeInclusive<u32> = 1..=86_400;
const RECONNECT_TIMEOUT_S_DEFAULT: u32 = 60;

/// A request to record.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewRecording {
    /// The title's name: up to 500 characters, by default `Untitled`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    /// Whether the title plays without a token; by default not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public: Option<bool>,
    /// The rate to reserve, for all tracks together; by default 8,000,000.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 8000, maximum = 1_000_000_000)]
    pub max_bitrate_bps: Option<u64>,
    /// How long an encoder that has dropped out is waited for; by default 60.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1, maximum = 86_400)]
    pub reconnect_timeout_s: Option<u32>,
    /// Whether to wait for another push also after one that ended properly; by default that stops it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub keep_open: Option<bool>,
    /// Whether silent blocks of audio are stored as empty; by default not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub eliminate_silence: Option<bool>,
    /// The level, relative to full scale, below which audio is silent; by default -50. It implies the above.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<f64>, minimum = -100, maximum = -10)]
    pub silence_threshold_db: Option<SilenceThreshold>,
}

/// What a recording was asked for, checked and with the defaults filled in.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RecordingTerms {
    /// The rate that is reserved.
    pub max_bitrate_bps: u64,
    /// How long an encoder that has dropped out is waited for.
    pub reconnect_timeout_s: u32,
    /// Whether it waits for another push after one that ended properly.
    pub keep_open: bool,
    /// Present if silence is eliminated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<f64>, minimum = -100, maximum = -10)]
    pub silence_threshold_db: Option<SilenceThreshold>,
}

impl NewRecording {
    /// Its terms, or which field is wrong.
    pub fn terms(&self) -> Result<RecordingTerms, Problem> {
        let timeout_s = self.reconnect_timeout_s.unwrap_or(RECONNECT_TIMEOUT_S_DEFAULT);
        let bitrate_bps = self.max_bitrate_bps.unwrap_or(BITRATE_BPS_DEFAULT);
        Ok(RecordingTerms {
            max_bitrate_bps: within("max_bitrate_bps", bitrate_bps, BITRATE_BPS)?,
            reconnect_timeout_s: within("reconnect_timeout_s", timeout_s, RECONNECT_TIMEOUT_S)?,
            keep_open: self.keep_open.unwrap_or(false),
            silence_threshold_db: SilenceThreshold::chosen(self.eliminate_silence, self.silence_threshold_db),
        })
    }
}

fn within<T: PartialOrd + std::fmt::Display>(
    field: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<T, Problem> {
    let refusal = || format!("{field} must be from {} to {}", range.start(), range.end());
    if range.contains(&value) { Ok(value) } else { Err(ProblemKind::BadRequest.because(refusal())) }
}

/// A write session, and the title that it makes.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Recording {
    /// Its id.
    #[schema(value_type = String)]
    pub id: RopeId,
    /// The title, which plays while it grows. It is removed if the recording ends with nothing in it.
    #[schema(value_type = String)]
    pub rope: RopeId,
    /// The title's name, while there is a title.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    /// Where it stands.
    pub state: RecordingState,
    /// Takes MPEG-TS, FLV or fragmented MP4 by PUT or POST, with no token: keep it secret. Absent once it is over.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub push_url: Option<String>,
    /// What it was asked for.
    #[serde(flatten)]
    pub terms: RecordingTerms,
    /// Whether it holds its reservation.
    pub reserved: bool,
    /// How much is durable and can be played.
    pub duration_s: f64,
    /// The space that one replica of that took when it was written.
    pub size_bytes: u64,
    /// What has gone wrong without ending it, such as a bitrate above the reserved one.
    pub warnings: Vec<String>,
    /// Why it ended, unless it was stopped.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    /// When it was admitted.
    #[schema(value_type = String, format = DateTime)]
    pub created_at: Timestamp,
    /// When it ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub ended_at: Option<Timestamp>,
}

/// Where a recording stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RecordingState {
    /// No encoder is connected.
    Waiting,
    /// An encoder is.
    Recording,
    /// What arrives is left out.
    Paused,
    /// It was stopped, or its stream ended properly.
    Finished,
    /// Its encoder, its node or its disks were lost.
    Interrupted,
    /// Its stream could not be recorded any further.
    Failed,
}

impl RecordingState {
    /// Its name on the wire and in metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Waiting => "waiting",
            Self::Recording => "recording",
            Self::Paused => "paused",
            Self::Finished => "finished",
            Self::Interrupted => "interrupted",
            Self::Failed => "failed",
        }
    }

    /// Whether the recording has ended.
    pub fn is_over(self) -> bool {
        matches!(self, Self::Finished | Self::Interrupted | Self::Failed)
    }
}

/// What to do to a recording (Rangan and Vin 1991, 4.1).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "op", rename_all = "snake_case", deny_unknown_fields)]
pub enum RecordingCommand {
    /// Leave out what arrives from now on.
    Pause {
        /// Whether to give the reservation up; by default it is kept.
        #[serde(default)]
        release: bool,
    },
    /// Go on from the next keyframe. After a release it must be admitted again, and may be refused.
    Resume {},
    /// End it. The answer comes when the title is complete.
    Stop {},
}

/// Some recordings, newest first.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RecordingPage {
    /// The recordings. A page may be short without being the last.
    pub items: Vec<Recording>,
    /// The `cursor` of the next page; null on the last.
    #[schema(required)]
    pub next: Option<String>,
}

impl Client {
    /// Admits a recording, or is refused.
    pub async fn start_recording(&self, request: &NewRecording) -> Result<Recording, ClientError> {
        self.fetch(self.call(Method::POST, "recordings").json(request)).await
    }

    /// Sends a stream to a recording's `push_url`, and answers when the server has taken all of it.
    pub async fn push(&self, push_url: &str, stream: ByteStream) -> Result<(), ClientError> {
        self.send(self.http.put(push_url).body(Body::wrap_stream(stream))).await.map(drop)
    }

    /// One page of the recordings that the caller may edit.
    pub async fn recordings(&self, page: &PageOptions) -> Result<RecordingPage, ClientError> {
        self.fetch(self.call(Method::GET, "recordings").query(page)).await
    }

    /// A recording as it stands.
    pub async fn recording(&self, id: RopeId) -> Result<Recording, ClientError> {
        self.fetch(self.call(Method::GET, &format!("recordings/{id}"))).await
    }

    /// Pauses, resumes or stops a recording.
    pub async fn control_recording(
        &self,
        id: RopeId,
        command: RecordingCommand,
    ) -> Result<Recording, ClientError> {
        self.fetch(self.call(Method::POST, &format!("recordings/{id}/commands")).json(&command)).await
    }
}
