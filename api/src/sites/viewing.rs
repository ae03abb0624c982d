//! Viewing records, and the sessions that are open now.

use jiff::Timestamp;
use jiff::civil::Date;
use ropewalk_rope::{NodeId, RopeId, SessionId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::SessionState;

/// What a player has shown since its last report.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Watched {
    /// Up to 100 pairs of a start and an end, in seconds from the start of what the session plays.
    #[serde(default)]
    #[schema(value_type = Vec<Vec<f64>>)]
    pub ranges_s: Vec<[f64; 2]>,
    /// Where it stands now; by default at the end of the last range.
    #[serde(default)]
    pub position_s: Option<f64>,
    /// Whether the session took the place of an earlier one in mid-play, and so is no new play.
    #[serde(default)]
    pub continues: bool,
    /// Whether to end the session too. A page that is closing can send only one request.
    #[serde(default)]
    pub ends: bool,
}

/// Figures for all viewers, named or not.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Counts {
    /// Sessions in which something was watched.
    pub plays: u64,
    /// Seconds of the title that were watched, repeats included.
    pub watched_s: f64,
    /// The mean time to the first picture; null if no player reported one.
    #[schema(required)]
    pub startup_s: Option<f64>,
    pub stalls: u64,
    pub stalled_s: f64,
    /// Viewers who were told that there is no room.
    pub refusals: u64,
}

/// The viewing of a title, or of the titles in a collection.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct Viewing {
    /// Whether records are being kept now.
    pub enabled: bool,
    #[serde(flatten)]
    pub counts: Counts,
    /// How many named viewers there are, on all pages.
    pub viewer_count: u64,
    /// For each hundredth of the length, how many plays reached it.
    pub curve: Vec<u64>,
    /// The days, in UTC, on which anything happened.
    pub days: Vec<DayViewing>,
    /// For a collection: up to 1,000 titles, the most played first.
    pub titles: Vec<TitleViewing>,
    /// One page of the named viewers, by name.
    pub viewers: Vec<ViewerViewing>,
    /// The `cursor` of the next page of viewers; null on the last.
    #[schema(required)]
    pub next: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct DayViewing {
    #[schema(value_type = String, format = Date)]
    pub day: Date,
    #[serde(flatten)]
    pub counts: Counts,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct TitleViewing {
    #[schema(value_type = String)]
    pub rope: RopeId,
    pub title: String,
    #[serde(flatten)]
    pub counts: Counts,
    pub viewer_count: u64,
    /// What the viewer whom the query names has watched of it.
    #[schema(required)]
    pub viewer: Option<ViewerViewing>,
}

/// Where a viewer's name comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ViewerKind {
    /// An account.
    User,
    /// A grant's `sub`.
    Grant,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ViewerViewing {
    pub viewer: String,
    pub kind: ViewerKind,
    pub plays: u64,
    /// Seconds of the title that they watched, repeats included.
    pub watched_s: f64,
    /// How much of the title they have seen, from 0 to 1. For a collection, of all its titles by length.
    pub watched_share: f64,
    /// The title that they last watched.
    #[schema(value_type = String)]
    pub rope: RopeId,
    /// The version of it that they played.
    pub version: u64,
    /// Where they stopped in that.
    pub stopped_at_s: f64,
    #[schema(value_type = String, format = DateTime)]
    pub last_watched_at: Timestamp,
}

/// What the caller has watched of a title.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct OwnViewing {
    /// Null for a caller without a name.
    #[schema(required)]
    pub viewer: Option<String>,
    /// Null if there is none, or records are off.
    #[schema(required)]
    pub record: Option<ViewerViewing>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Erasure {
    /// How many records there were: one for each title that was watched.
    pub erased: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct LiveSession {
    #[schema(value_type = String)]
    pub id: SessionId,
    #[schema(value_type = String)]
    pub node: NodeId,
    #[schema(value_type = String)]
    pub rope: RopeId,
    /// Null once the title is deleted.
    #[schema(required)]
    pub title: Option<String>,
    /// Null for a viewer without a name.
    #[schema(required)]
    pub viewer: Option<String>,
    #[schema(required)]
    pub kind: Option<ViewerKind>,
    pub state: SessionState,
    /// Its logical clock.
    pub position_s: f64,
    /// How long its blocks have been late in all.
    pub late_s: f64,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct LiveSessionPage {
    pub items: Vec<LiveSession>,
    /// The `cursor` of the next page; null on the last.
    #[schema(required)]
    pub next: Option<String>,
    /// The nodes that did not answer, whose sessions are missing.
    #[schema(value_type = Vec<String>)]
    pub absent_nodes: Vec<NodeId>,
}
