//! A rope's play list, edit list and share links.

use std::collections::BTreeMap;

use jiff::Timestamp;
use ropewalk_rope::RopeId;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// What a caller wants to do with a title. Whoever may edit may play.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Right {
    /// See and play its current version.
    Play,
    /// Also change, share and delete it, and use it in edits.
    Edit,
}

/// Who has rights on a title, besides admins.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct AccessLists {
    /// Who made it; null if that user was removed.
    #[schema(required)]
    pub creator: Option<String>,
    /// Whether anyone may play it.
    pub public: bool,
    /// Whether the caller may edit it.
    pub may_edit: bool,
    /// Who may play it; null unless the caller may edit.
    #[schema(required)]
    pub play: Option<AccessList>,
    /// Who may edit it, if their role allows, and play it; null unless the caller may edit.
    #[schema(required)]
    pub edit: Option<AccessList>,
}

/// Users and groups, by name.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct AccessList {
    /// The users.
    pub users: Vec<String>,
    /// The groups. Every user is in `everyone`.
    pub groups: Vec<String>,
}

/// Which of a title's lists someone is to be on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Permission {
    /// Neither.
    None,
    /// The play list.
    Play,
    /// The edit list.
    Edit,
}

/// Changes to a title's lists. Whoever is not named stays as they are.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct AccessPatch {
    /// By the user's name.
    #[serde(default)]
    pub users: BTreeMap<String, Permission>,
    /// By the group's name.
    #[serde(default)]
    pub groups: BTreeMap<String, Permission>,
}

/// A link that plays one title, without its secret.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Share {
    /// What it is revoked by.
    pub id: String,
    /// The title.
    #[schema(value_type = String)]
    pub rope: RopeId,
    /// Whom it is for; null if that was not said.
    #[schema(required)]
    pub name: Option<String>,
    /// Who made it. It works only while they may edit the title.
    pub creator: String,
    /// Whether it works now.
    pub active: bool,
    /// When it was made.
    #[schema(value_type = String, format = DateTime)]
    pub created_at: Timestamp,
    /// When it stops working.
    #[schema(value_type = String, format = DateTime)]
    pub expires_at: Timestamp,
}

/// A share link that was just made. Its secret and URLs are never shown again.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct IssuedShare {
    /// What the catalog keeps of it.
    #[serde(flatten)]
    pub share: Share,
    /// Any route takes it as `?share=SECRET`, or as a bearer token.
    pub secret: String,
    /// For a `<video>` element, VLC or a download.
    pub mp4_url: String,
    /// For an HLS player.
    pub hls_url: String,
    /// For a DASH player.
    pub dash_url: String,
    /// The player's page.
    pub watch_url: String,
    /// The bare player, for an `<iframe>`.
    pub embed_url: String,
}

/// A title's share links, newest first.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SharePage {
    /// The links.
    pub items: Vec<Share>,
    /// Always null: one page holds them all.
    #[schema(required)]
    pub next: Option<String>,
}

/// A share link to make.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewShare {
    /// Whom it is for, in up to 100 characters.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(min_length = 1, max_length = 100)]
    pub name: Option<String>,
    /// How long it works, up to ten years; by default seven days.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(minimum = 1, maximum = 315_360_000)]
    pub expires_in_s: Option<u64>,
}
