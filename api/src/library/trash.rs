//! Titles and collections that are deleted, and can still be restored.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// In the answer to a `DELETE` that only moved something to the trash.
pub const TRASHED_HEADER: &str = "ropewalk-trashed";

/// Whether it is a title (`rope`) or a `collection`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum TrashKind {
    Rope,
    Collection,
}

/// Something in the trash.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct TrashItem {
    /// The title's or the collection's id.
    pub id: String,
    pub kind: TrashKind,
    /// Its name.
    pub title: String,
    /// The path of the collection that it was in, if the caller may see that.
    #[schema(required)]
    pub path: Option<String>,
    /// What it holds.
    #[serde(flatten)]
    pub usage: TrashUsage,
    pub trashed_by: String,
    #[schema(value_type = String, format = DateTime)]
    pub trashed_at: Timestamp,
    /// When it is deleted for good.
    #[schema(value_type = String, format = DateTime)]
    pub expires_at: Timestamp,
}

/// Part of the trash, the latest first.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct TrashPage {
    pub items: Vec<TrashItem>,
    /// The `cursor` of the next page; null on the last.
    #[schema(required)]
    pub next: Option<String>,
}

/// What is held by the trash, or by part of it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct TrashUsage {
    /// How many titles.
    pub ropes: u64,
    /// One replica of their current versions and originals. Other titles may share some of it.
    pub size_bytes: u64,
}
