//! Ropes as the API shows them.

use std::borrow::Cow;

use jiff::Timestamp;
use ropewalk_rope::{DiskId, Medium, NodeId, Role, RopeId};
use serde::{Deserialize, Serialize};
use utoipa::openapi::{ObjectBuilder, RefOr, Schema, Type};
use utoipa::{IntoParams, PartialSchema, ToSchema};

/// The longest title, in characters.
pub const TITLE_CHARS_MAX: usize = 500;

/// The most ropes in one page of a list.
pub const PAGE_ITEMS_MAX: u32 = 1000;

/// A title in the library, at its current version.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Rope {
    /// Its id, the same in every version.
    #[schema(value_type = String)]
    pub id: RopeId,
    /// The version of its media, from 1. A new title or visibility makes no version.
    pub version: u64,
    /// What people call it.
    pub title: String,
    /// When its longest track ends.
    pub duration_s: f64,
    /// Whether it plays without a token.
    pub public: bool,
    /// The space that one replica of its strands takes.
    pub size_bytes: u64,
    /// How much more its audio would take if its silence had not been eliminated.
    pub silence_saved_bytes: u64,
    /// Whether a recording is still adding to it.
    pub recording: bool,
    /// Whether the recording that made it was cut short.
    pub interrupted: bool,
    /// How many whole replicas its least replicated strand has on working disks.
    pub replicas: u32,
    /// How many it should have.
    pub replicas_wanted: u32,
    /// When it was stored.
    #[schema(value_type = String, format = DateTime)]
    pub created_at: Timestamp,
    /// In the order that players list them.
    pub tracks: Vec<Track>,
    /// A sentence for each track of the uploaded file that was converted, or gained a rendition.
    pub converted: Vec<String>,
    /// A sentence for each track of the uploaded file that was not stored.
    pub left_out: Vec<String>,
}

/// One medium along a title. Fields that don't apply to the medium are absent.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Track {
    /// Its number within the title, the same in every version.
    pub id: u32,
    /// Video, audio, text or image.
    #[schema(value_type = MediumSchema)]
    pub medium: Medium,
    /// What it is for.
    #[schema(value_type = RoleSchema)]
    pub role: Role,
    /// What a player's menu calls it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// Whether a player picks it unasked.
    pub default: bool,
    /// The track that this one repeats in another codec or bitrate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rendition_of: Option<u32>,
    /// The codec as RFC 6381 names it, such as `avc1.64001f`.
    pub codec: String,
    /// When it ends, from the start of the title.
    pub duration_s: f64,
    /// Its mean bitrate.
    pub bitrate_bps: u64,
    /// An ISO 639 code, if the language is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub language: Option<String>,
    /// The coded width of video in pixels, before rotation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub width: Option<u32>,
    /// The coded height of video in pixels, before rotation.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub height: Option<u32>,
    /// How far a player turns video clockwise.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rotation_degrees: Option<u32>,
    /// Audio samples a second, per channel.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sample_rate_hz: Option<u32>,
    /// How many channels audio has.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub channels: Option<u16>,
}

/// Where a title's replicas are, and how much room they have for viewers.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Replicas {
    /// The replicas.
    pub items: Vec<Replica>,
    /// How many the cluster's setting asks for.
    pub wanted: u32,
    /// How many more it is to have because it is in demand.
    pub extra: u32,
    /// The headroom beyond the reserve, added up over the devices with a whole replica: 1 is an idle one.
    pub headroom: f64,
    /// An estimate of the same as a rate.
    pub headroom_bps: u64,
}

/// A copy of a title's strands on one disk.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Replica {
    /// The disk.
    #[schema(value_type = String)]
    pub disk: DiskId,
    /// The disk's node.
    #[schema(value_type = String)]
    pub node: NodeId,
    /// Where it stands.
    pub state: ReplicaState,
    /// Whether the disk has only some of the strands, as it may for an edited title.
    pub partial: bool,
}

/// Where a replica stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum ReplicaState {
    /// It can be played.
    Whole,
    /// It is being made.
    Copying,
    /// Some of it is wrong or missing.
    Damaged,
    /// Its disk is out of service.
    Absent,
}

/// Part of the library.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RopePage {
    /// The titles.
    pub items: Vec<Rope>,
    /// The `cursor` of the next page; null on the last.
    #[schema(required)]
    pub next: Option<String>,
}

/// Which page of a list to give.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PageOptions {
    /// The most items to give: 1 to 1000, by default 100.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[param(minimum = 1, maximum = 1000)]
    pub limit: Option<u32>,
    /// The `next` of the page before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
}

/// Changes to a title. What is absent stays as it is.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RopePatch {
    /// Up to 500 characters.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    /// Whether it plays without a token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public: Option<bool>,
}

/// Describes [`Medium`], whose crate knows nothing of OpenAPI.
pub(crate) struct MediumSchema;

impl PartialSchema for MediumSchema {
    fn schema() -> RefOr<Schema> {
        let names =
            [Medium::Video, Medium::Audio, Medium::Text, Medium::Image].map(|medium| medium.to_string());
        ObjectBuilder::new().schema_type(Type::String).enum_values(Some(names)).into()
    }
}

impl ToSchema for MediumSchema {
    fn name() -> Cow<'static, str> {
        "Medium".into()
    }
}

/// Describes a track's [`Role`].
pub(crate) struct RoleSchema;

impl PartialSchema for RoleSchema {
    fn schema() -> RefOr<Schema> {
        let roles = [Role::Main, Role::Subtitles, Role::Chapters, Role::Poster, Role::Sprite, Role::Slides];
        let names = roles.map(|role| serde_json::json!(role));
        ObjectBuilder::new().schema_type(Type::String).enum_values(Some(names)).into()
    }
}

impl ToSchema for RoleSchema {
    fn name() -> Cow<'static, str> {
        "TrackRole".into()
    }
}
