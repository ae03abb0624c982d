//! Searching names, details and subtitles.

use ropewalk_rope::RopeId;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::Collection;

/// What to look for.
#[derive(Debug, Clone, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct SearchOptions {
    /// Up to 16 words, which must each begin a word. Case, accents and punctuation don't count.
    #[param(max_length = 500)]
    pub q: String,
}

/// A title that has the words, or a moment at which its subtitles have them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Hit {
    #[schema(value_type = String)]
    pub rope: RopeId,
    pub title: String,
    /// The path of its collection, if the caller may see that.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// For a hit in subtitles, when it is shown.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub at_s: Option<f64>,
    /// For a hit in subtitles, what they say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub text: Option<String>,
}

/// Hits in names and details, newest first, and then hits in subtitles, up to three for a title.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct SearchPage {
    pub items: Vec<Hit>,
    /// On the first page, up to 20 collections whose names have the words.
    pub collections: Vec<Collection>,
    /// Whether some titles or subtitles have yet to be indexed, so that hits may be missing.
    pub indexing: bool,
    /// The `cursor` of the next page; null on the last.
    #[schema(required)]
    pub next: Option<String>,
}
