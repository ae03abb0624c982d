//! Ropes as the API shows them.

use std::borrow::Cow;

use jiff::Timestamp;
use ropewalk_rope::{Medium, RopeId};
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
    /// When it was stored.
    #[schema(value_type = String, format = DateTime)]
    pub created_at: Timestamp,
    /// In the order that players list them.
    pub tracks: Vec<Track>,
    /// A sentence for each track of the uploaded file that was not stored.
    pub left_out: Vec<String>,
}

/// One medium along a rope. Fields that don't apply to the medium are absent.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Track {
    /// Its number within the rope, the same in every version.
    pub id: u32,
    /// Video, audio or text.
    #[schema(value_type = MediumSchema)]
    pub medium: Medium,
    /// The codec as RFC 6381 names it, such as `avc1.64001f`.
    pub codec: String,
    /// When it ends, from the start of the rope.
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

/// Part of the library, newest first.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct RopePage {
    /// The ropes.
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
    pub limit: Option<u32>,
    /// The `next` of the page before.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cursor: Option<String>,
}

/// What an upload is to be called, and who may play it.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct UploadOptions {
    /// Up to 500 characters; by default `Untitled`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    /// Whether it plays without a token; by default not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public: Option<bool>,
}

/// Changes to a rope. What is absent stays as it is.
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
        let names = [Medium::Video, Medium::Audio, Medium::Text].map(|medium| medium.to_string());
        ObjectBuilder::new().schema_type(Type::String).enum_values(Some(names)).into()
    }
}

impl ToSchema for MediumSchema {
    fn name() -> Cow<'static, str> {
        "Medium".into()
    }
}
