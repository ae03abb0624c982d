//! The library's records as they are stored.

use std::collections::BTreeMap;

use jiff::Timestamp;
use ropewalk_api::access::UserId;
use ropewalk_api::internal::original::{FileDigest, Original};
use ropewalk_api::library::{CollectionKind, FileOptions};
use ropewalk_rope::{CollectionId, RopeId, StrandId, Timeline};
use serde::{Deserialize, Serialize};

use super::Inherited;
use crate::catalog::access::RopeAccess;

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counts {
    pub collections: u64,
    /// Rises whenever a collection changes, so that a reader of them all knows when to read again.
    pub revision: u64,
    /// Grows whenever a title is filed in a collection.
    #[serde(default)]
    pub filings: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Collection {
    pub id: CollectionId,
    pub name: String,
    pub kind: CollectionKind,
    pub parent: Option<CollectionId>,
    pub description: String,
    pub cover: Option<RopeId>,
    pub public: bool,
    pub access: RopeAccess,
    pub created_at: Timestamp,
    pub trashed: Option<Trashed>,
    #[serde(skip)]
    pub inherited: Inherited,
}

/// An order by hand, or a playlist's titles. It may name what has since left or been deleted.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Order {
    pub ropes: Vec<RopeId>,
    pub collections: Vec<CollectionId>,
    pub revision: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Item {
    Rope(RopeId),
    Collection(CollectionId),
}

impl Item {
    pub fn to_bytes(self) -> [u8; 16] {
        match self {
            Self::Rope(id) => id.to_bytes(),
            Self::Collection(id) => id.to_bytes(),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trashed {
    pub at: Timestamp,
    pub by: UserId,
    /// A collection that is deleted for good, while what it holds is being removed.
    pub is_final: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrashEntry {
    pub item: Item,
    pub at: Timestamp,
}

/// What is absent has its default.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LibrarySettings {
    pub trash_keep_s: Option<u64>,
    pub delete_to_trash: Option<bool>,
    pub fallback_renditions: Option<bool>,
    pub viewing_records: Option<bool>,
    pub viewing_keep_s: Option<u64>,
    pub embed_sites: Option<Vec<String>>,
    pub parity: Option<ropewalk_api::Parity>,
    pub stripe_after_s: Option<u64>,
}

/// What an upload asks beyond making a title.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Filing {
    pub options: FileOptions,
    /// Whether it is a new file for the title of that id.
    pub replaces: bool,
    /// Present if it is sent with an upload grant: the fields that the grant gives the title.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub granted: Option<BTreeMap<String, String>>,
}

/// The files that a title was made from. It holds an interest in each strand of their originals.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Files {
    pub own: Option<TitleFile>,
    /// By what follows the stem of the title's own file in their names.
    pub sidecars: BTreeMap<String, Sidecar>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct TitleFile {
    pub name: String,
    pub file: StoredFile,
    /// What the file became, from which another title can be made for as long as its strands exist.
    pub timeline: Timeline,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sidecar {
    pub file: StoredFile,
    /// The strand of the track that it became.
    pub strand: StrandId,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredFile {
    pub digest: FileDigest,
    /// Present if it is in a synced folder.
    pub modified_ms: Option<i64>,
    pub original: Option<Original>,
}

impl Files {
    /// Each strand as often as an original uses it.
    pub fn strands(&self) -> impl Iterator<Item = StrandId> {
        let files = self.own.iter().map(|own| &own.file).chain(self.sidecars.values().map(|it| &it.file));
        files.flat_map(|file| &file.original).flat_map(Original::strands)
    }

    /// The name by which its collection's synced folder has it.
    pub fn synced_name(&self) -> Option<&str> {
        self.own.as_ref().filter(|own| own.file.modified_ms.is_some()).map(|own| own.name.as_str())
    }
}

/// What the search index has of a title.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Document {
    pub rope: RopeId,
    /// Those of its name and details, with a space between each two.
    pub terms: String,
    /// Stands for the subtitles of its current version, if that has any.
    pub subtitles: Option<String>,
}

/// When a subtitle is shown, in milliseconds, and what it says.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cue(pub u64, pub String);
