//! Collections and playlists.

use jiff::Timestamp;
use ropewalk_rope::{CollectionId, RopeId};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::nullable;

/// A `folder` holds titles and collections, and passes its access on to them. A `playlist` lists titles that
/// live anywhere.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum CollectionKind {
    #[default]
    Folder,
    Playlist,
}

/// A collection or a playlist. Collections above it that the caller may not see are left out.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Collection {
    #[schema(value_type = String)]
    pub id: CollectionId,
    pub name: String,
    pub kind: CollectionKind,
    /// The collection that it is in.
    #[schema(value_type = Option<String>, required)]
    pub parent: Option<CollectionId>,
    /// Its ancestors' names and its own, with `/` between them.
    pub path: String,
    /// The collections above it, from the top down.
    pub ancestors: Vec<Crumb>,
    pub description: String,
    /// The title whose poster stands for it: the one that was chosen, or else its first.
    #[schema(value_type = Option<String>, required)]
    pub cover: Option<RopeId>,
    /// Whether it opens without a token.
    pub public: bool,
    /// Whether it is public because a collection above it is.
    pub public_by_collection: bool,
    /// Whether the caller may change it and add to it.
    pub may_edit: bool,
    /// How many titles are directly in it. A playlist counts also those that the caller may not play.
    pub ropes: u64,
    #[schema(value_type = String, format = DateTime)]
    pub created_at: Timestamp,
}

/// A collection's id and name.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Crumb {
    #[schema(value_type = String)]
    pub id: CollectionId,
    pub name: String,
}

/// Some collections.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub struct CollectionPage {
    pub items: Vec<Collection>,
    /// The `cursor` of the next page; null on the last.
    #[schema(required)]
    pub next: Option<String>,
}

/// Which collections to list. With none of these, it is the topmost ones that the caller may see.
#[derive(Debug, Clone, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct CollectionOptions {
    /// Those directly in this one, in its order.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[param(value_type = Option<String>)]
    pub parent: Option<CollectionId>,
    /// Those at any depth in this one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[param(value_type = Option<String>)]
    pub under: Option<CollectionId>,
    /// Those with this path, whatever its case.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
}

/// A collection to make.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewCollection {
    /// Up to 255 bytes, without `/`. No other in its parent may have it, whatever the case.
    pub name: String,
    /// The collection to put it in; by default none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub parent: Option<CollectionId>,
    /// Whether it, and what a folder holds, opens without a token; by default not.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public: Option<bool>,
    /// By default `folder`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kind: Option<CollectionKind>,
    /// Up to 5,000 characters.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
}

/// Changes to a collection. What is absent stays as it is.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct CollectionPatch {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// The collection to move it to; null for the top.
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub parent: Option<Option<CollectionId>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public: Option<bool>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub description: Option<String>,
    /// The title whose poster is to stand for it; null for its first.
    #[serde(default, deserialize_with = "nullable", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub cover: Option<Option<RopeId>>,
}

/// Whether to delete a collection that is not empty.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct DeletionOptions {
    /// Delete all that it holds too.
    #[serde(default)]
    pub recursive: bool,
}

/// An order by hand. In a folder, what it does not name follows by name. In a playlist, `ropes` is the list.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Order {
    /// Up to 2,000 titles. In a request, absent leaves them as they are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<String>>)]
    pub ropes: Option<Vec<RopeId>>,
    /// The same for collections.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<String>>)]
    pub collections: Option<Vec<CollectionId>>,
    /// It rises with each change. A request that gives another than the present one gets a 412.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revision: Option<u64>,
}

/// A collection to look in.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct Within {
    /// A collection or a playlist, whose own order is then the default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[param(value_type = Option<String>)]
    pub collection: Option<CollectionId>,
}

/// Where a title stands in a collection. All is null if the caller may not see one.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Neighbours {
    #[schema(required)]
    pub collection: Option<Crumb>,
    #[schema(required)]
    pub previous: Option<Neighbour>,
    #[schema(required)]
    pub next: Option<Neighbour>,
}

/// A title's id and name.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Neighbour {
    #[schema(value_type = String)]
    pub id: RopeId,
    pub title: String,
}

/// A link that opens a collection and plays what is in it, without its secret.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct CollectionLink {
    /// What it is revoked by.
    pub id: String,
    #[schema(value_type = String)]
    pub collection: CollectionId,
    /// Whom it is for; null if that was not said.
    #[schema(required)]
    pub name: Option<String>,
    /// Who made it. It plays only what they may edit.
    pub creator: String,
    /// Whether it works now.
    pub active: bool,
    #[schema(value_type = String, format = DateTime)]
    pub created_at: Timestamp,
    #[schema(value_type = String, format = DateTime)]
    pub expires_at: Timestamp,
}

/// A link that was just made. Its secret and URLs are never shown again.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct IssuedCollectionLink {
    #[serde(flatten)]
    pub share: CollectionLink,
    /// Any route takes it as `?share=SECRET`, or as a bearer token.
    pub secret: String,
    /// The collection's page.
    pub watch_url: String,
    /// The same for an `<iframe>`.
    pub embed_url: String,
}

/// A collection's share links, newest first.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct CollectionLinkPage {
    pub items: Vec<CollectionLink>,
    /// Always null: one page holds them all.
    #[schema(required)]
    pub next: Option<String>,
}
