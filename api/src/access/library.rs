//! Searching and sorting the library.

use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::Right;

/// The order of a list of titles.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum RopeOrder {
    /// The last made comes first.
    #[default]
    Newest,
    /// The first made comes first.
    Oldest,
    /// From A to Z, with numbers by their value.
    Title,
    /// The longest comes first.
    Duration,
}

/// Which titles to list, and how.
#[derive(Debug, Clone, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct LibraryOptions {
    /// Words that must each begin a word of the title. Case and accents don't count.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[param(max_length = 500)]
    pub q: Option<String>,
    /// By default `newest`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[param(inline)]
    pub sort: Option<RopeOrder>,
    /// What the caller must be allowed to do with them; by default `play`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[param(inline)]
    pub right: Option<Right>,
}
