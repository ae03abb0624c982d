//! The catalog's part in the library: collections, the details and files of titles, search and the trash.
//!
//! What a collection passes on, rights or being in the trash, is never written to its titles. They look it
//! up as they are read, so that changing a collection is one small write however much it holds.

mod commands;
mod inheritance;
pub mod keys;
mod listing;
mod records;
mod search;
pub mod terms;
mod tree;

pub use commands::{CollectionChange, Command, Misfit, NewFile, TitleChange};
pub use inheritance::Inherited;
pub use records::{
    Collection, Cue, Document, Files, Filing, Item, LibrarySettings, Order, Sidecar, StoredFile, TitleFile,
    TrashEntry, Trashed,
};
pub use search::{Position, Query};
pub use tree::{Reach, Tree, TreeCache};

/// The cluster version that has all of this.
pub const SINCE_VERSION: u32 = 2;
pub const COLLECTIONS_MAX: u64 = 50_000;
pub const FIELDS_MAX: usize = 50;
pub const SIDECARS_MAX: usize = 50;
/// How many cues one record of a transcript has.
pub const CUES_PER_RECORD: usize = 32;

#[cfg(test)]
mod tests;
