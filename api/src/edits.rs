//! Edits, versions, and what an editor is shown of a rope.

use jiff::Timestamp;
use reqwest::{Method, RequestBuilder, header};
use ropewalk_rope::{Medium, RopeId, StrandId};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::ropes::MediumSchema;
use crate::{Client, ClientError, PageOptions, Rope};

/// The most operations in one batch.
pub const OPERATIONS_MAX: usize = 500;
/// The most keyframes in one answer.
pub const KEYFRAMES_MAX: usize = 10_000;

/// The operations of Rangan and Vin 1991, 4.1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum OperationKind {
    /// A new title of `start_s` to `end_s`.
    Substring,
    /// A new title of this one and then `with`.
    Concat,
    /// Puts `with` in at `at_s`.
    Insert,
    /// Puts `with` in the place of `start_s` to `end_s`.
    Replace,
    /// Takes out `start_s` to `end_s`.
    Delete,
}

/// One operation. Its times are those of the title as the operations before it left it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Operation {
    /// What to do. It is required.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub op: Option<OperationKind>,
    /// Where `insert` inserts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at_s: Option<f64>,
    /// Where the stretch starts; by default at the title's start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start_s: Option<f64>,
    /// Where it ends; by default at the title's end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub end_s: Option<f64>,
    /// What `concat`, `insert` and `replace` add.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub with: Option<Clip>,
    /// The media to act on; by default all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<MediumSchema>>)]
    pub media: Option<Vec<Medium>>,
    /// The tracks to act on, by id, each with its renditions; by default all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tracks: Option<Vec<u32>>,
    /// Whether to cut on the nearest frame, and not the nearest keyframe.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exact: Option<bool>,
}

/// A title, or a stretch of one, that an operation adds. The caller needs edit rights on it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Clip {
    /// The title, which may be the one that is edited, as it was before the request.
    #[schema(value_type = String)]
    pub rope: RopeId,
    /// Where the stretch starts; by default at the title's start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start_s: Option<f64>,
    /// Where it ends; by default at the title's end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub end_s: Option<f64>,
}

/// One operation, or a batch in `ops` that takes effect whole or not at all.
///
/// With a `substring` or a `concat` the result is a new title, and otherwise a new version.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Edit {
    /// What to do, unless there are `ops`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub op: Option<OperationKind>,
    /// Where `insert` inserts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at_s: Option<f64>,
    /// Where the stretch starts; by default at the title's start.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub start_s: Option<f64>,
    /// Where it ends; by default at the title's end.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub end_s: Option<f64>,
    /// What `concat`, `insert` and `replace` add.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub with: Option<Clip>,
    /// The media to act on; by default all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<MediumSchema>>)]
    pub media: Option<Vec<Medium>>,
    /// The tracks to act on, by id, each with its renditions; by default all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tracks: Option<Vec<u32>>,
    /// Whether to cut on the nearest frame, and not the nearest keyframe. It is the default for `ops`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exact: Option<bool>,
    /// A batch of 1 to 500 operations, in order.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ops: Option<Vec<Operation>>,
    /// A new title's name; by default that of the title that is edited.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    /// Whether a new title is public; by default it is if all its sources are, and otherwise it can't be.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public: Option<bool>,
    /// Whether only to say what would come of it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dry_run: Option<bool>,
}

/// The query of an edit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct EditOptions {
    /// The same as `dry_run` in the body.
    pub dry_run: Option<bool>,
}

/// The title that an edit made, or that a dry run would have.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Edited {
    /// After a dry run, its `id` and `version` are those of the title as it still is.
    #[serde(flatten)]
    pub rope: Rope,
    /// Where each time in the request landed.
    pub cuts: Vec<Cut>,
    /// How much media was encoded anew, over all tracks. Zero means that nothing was written.
    pub recoded_s: f64,
    /// A sentence for each track that was converted in part, or left out.
    pub notes: Vec<String>,
    /// Whether nothing was changed.
    pub dry_run: bool,
}

/// Where one time of a request landed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Cut {
    /// The field that gave it, such as `start_s` or `ops[2].with.end_s`.
    pub field: String,
    /// The time that was asked for.
    pub requested_s: f64,
    /// The time of the cut, on the same clock.
    pub at_s: f64,
}

/// The version to go back to. That makes a new version, so it can be undone too.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Revert {
    /// One of those that are kept.
    pub version: u64,
}

/// One version in a title's history.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RopeVersion {
    /// Its number, from 1.
    pub version: u64,
    /// How it came about.
    pub summary: String,
    /// The id of the user who made it.
    pub author: String,
    /// When its longest track ends.
    pub duration_s: f64,
    /// When it was made.
    #[schema(value_type = String, format = DateTime)]
    pub created_at: Timestamp,
    /// When it will be forgotten; null for the current version.
    #[schema(required, value_type = Option<String>, format = DateTime)]
    pub expires_at: Option<Timestamp>,
}

/// Part of a title's history, newest first.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct VersionPage {
    /// The versions.
    pub items: Vec<RopeVersion>,
    /// The `cursor` of the next page; null on the last.
    #[schema(required)]
    pub next: Option<String>,
}

/// Which stretch of which version an editor looks at.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Window {
    /// By default the current one.
    pub version: Option<u64>,
    /// By default the title's start.
    pub start_s: Option<f64>,
    /// By default the title's end.
    pub end_s: Option<f64>,
}

/// Where a title can be cut with nothing encoded anew.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RopeKeyframes {
    /// The version that they are of.
    pub version: u64,
    /// Up to 10,000 times, in order. A title without video has none, and can be cut anywhere.
    pub times_s: Vec<f64>,
    /// The `start_s` that gives the rest; null if there are no more.
    #[schema(required)]
    pub next_s: Option<f64>,
}

/// What plays when.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RopeTimeline {
    /// The version that it is of.
    pub version: u64,
    /// When its longest track ends.
    pub duration_s: f64,
    /// In the order of the title's `tracks`.
    pub tracks: Vec<TrackPieces>,
}

/// The pieces of one track that reach into the stretch that was asked for. Between them are gaps.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TrackPieces {
    /// The track.
    pub id: u32,
    /// Its medium.
    #[schema(value_type = MediumSchema)]
    pub medium: Medium,
    /// The mean rate of the frames of a video track's first strand.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub frames_per_s: Option<f64>,
    /// In order.
    pub pieces: Vec<TrackPiece>,
}

/// An interval of a strand, placed on a title.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TrackPiece {
    /// When it starts on the title.
    pub start_s: f64,
    /// When it ends on the title.
    pub end_s: f64,
    /// The strand.
    #[schema(value_type = String)]
    pub strand: StrandId,
    /// When it starts on the strand's own clock.
    pub strand_start_s: f64,
}

/// The media that a title holds in all its versions. Sizes are those of one replica.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Sharing {
    /// What other titles hold too.
    pub shared_bytes: u64,
    /// What no other title holds, and so what deleting this one would free.
    pub exclusive_bytes: u64,
    /// Up to 100 of those other titles that the caller may play, the largest share first.
    pub ropes: Vec<Sharer>,
}

/// A title that holds some of the same strands.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Sharer {
    /// The title.
    #[schema(value_type = String)]
    pub id: RopeId,
    /// What people call it.
    pub title: String,
    /// The size of those strands.
    pub shared_bytes: u64,
}

impl From<Operation> for Edit {
    fn from(Operation { op, at_s, start_s, end_s, with, media, tracks, exact }: Operation) -> Self {
        Self { op, at_s, start_s, end_s, with, media, tracks, exact, ..Self::default() }
    }
}

impl Edit {
    /// What it says outside `ops`.
    pub fn own_operation(&self) -> Operation {
        let Self { op, at_s, start_s, end_s, with, media, tracks, exact, .. } = self.clone();
        Operation { op, at_s, start_s, end_s, with, media, tracks, exact }
    }
}

impl Client {
    /// Edits a rope, if it is still at `if_version`. It waits for whatever has to be encoded.
    pub async fn edit(
        &self,
        id: RopeId,
        edit: &Edit,
        if_version: Option<u64>,
    ) -> Result<Edited, ClientError> {
        const CONVERSION_TIME_MAX: std::time::Duration = std::time::Duration::from_secs(24 * 3600);
        let call = self.call(Method::POST, &format!("ropes/{id}/edits")).timeout(CONVERSION_TIME_MAX);
        self.fetch(only_at(call, if_version).json(edit)).await
    }

    /// Makes an old version the current one again, if the rope is still at `if_version`.
    pub async fn revert(&self, id: RopeId, to: Revert, if_version: Option<u64>) -> Result<Rope, ClientError> {
        self.fetch(only_at(self.call(Method::POST, &format!("ropes/{id}/revert")), if_version).json(&to))
            .await
    }

    /// One page of a rope's history.
    pub async fn versions(&self, id: RopeId, page: &PageOptions) -> Result<VersionPage, ClientError> {
        self.fetch(self.call(Method::GET, &format!("ropes/{id}/versions")).query(page)).await
    }

    /// What a rope shares with others.
    pub async fn sharing(&self, id: RopeId) -> Result<Sharing, ClientError> {
        self.fetch(self.call(Method::GET, &format!("ropes/{id}/sharing"))).await
    }
}

fn only_at(call: RequestBuilder, version: Option<u64>) -> RequestBuilder {
    version.into_iter().fold(call, |call, version| call.header(header::IF_MATCH, format!("\"{version}\"")))
}
