//! What a title has besides its name and its media.

use std::collections::BTreeMap;

use jiff::civil::Date;
use ropewalk_rope::CollectionId;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::nullable;

/// What is known about a title. Whoever may play it sees this.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Details {
    /// Plain text.
    #[schema(required)]
    pub description: String,
    /// Words or phrases to find it by.
    #[schema(required)]
    pub tags: Vec<String>,
    /// The day on which it was recorded.
    #[schema(value_type = Option<String>, format = Date, required)]
    pub recorded_on: Option<Date>,
    /// Any others, by name.
    #[schema(required)]
    pub fields: BTreeMap<String, String>,
}

/// Changes to a title. What is absent stays as it is.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
// To a client it is the released type, with more fields.
#[schema(as = RopePatch)]
pub struct TitlePatch {
    /// Up to 500 characters.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub title: Option<String>,
    /// Whether it plays without a token.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public: Option<bool>,
    /// The collection to move it to; null for none.
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub collection: Option<Option<CollectionId>>,
    /// Up to 5,000 characters.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    /// Up to 50, of up to 100 characters each.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tags: Option<Vec<String>>,
    /// Such as `2024-10-07`; null clears it.
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = Date)]
    pub recorded_on: Option<Option<Date>>,
    /// Sets these, and removes those that are null. A title has up to 50, with names of up to 100 characters
    /// and values of up to 500.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub fields: Option<BTreeMap<String, Option<String>>>,
    /// Where `ropewalk sync` has found its file.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub source: Option<SourcePatch>,
}

/// A title's file as it now lies in a synced folder.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SourcePatch {
    pub filename: String,
    /// When it was last changed, in milliseconds since 1970.
    pub modified_ms: i64,
}
