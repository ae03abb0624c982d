//! Collections, the details and files of titles, search and the trash.

mod client;
mod collections;
mod files;
pub mod names;
mod search;
mod titles;
mod trash;

use serde::{Deserialize, Deserializer};

pub use self::collections::{
    Collection, CollectionKind, CollectionLink, CollectionLinkPage, CollectionOptions, CollectionPage,
    CollectionPatch, Crumb, DeletionOptions, IssuedCollectionLink, Neighbour, Neighbours, NewCollection,
    Order, Within,
};
pub use self::files::{
    FileOptions, FilePage, FileQuery, NewCopy, OriginalFile, SidecarKind, SidecarOptions, StoredFile,
    TitleFiles,
};
pub use self::search::{Hit, SearchOptions, SearchPage};
pub use self::titles::{Details, SourcePatch, TitlePatch};
pub use self::trash::{TRASHED_HEADER, TrashItem, TrashKind, TrashPage, TrashUsage};

/// How deep collections nest.
pub const DEPTH_MAX: usize = 16;
/// The most titles, and the most collections, that one order or playlist names.
pub const ORDERED_MAX: usize = 2000;

/// Tells a field that is null, and so is to be cleared, from one that is absent.
pub fn nullable<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Option<T>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

/// `text` with only letters, digits, `.` and `-` left as they are.
pub fn percent_encoded(text: &str) -> String {
    let encoded = |byte: u8| match byte.is_ascii_alphanumeric() || b".-".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    text.bytes().map(encoded).collect()
}
