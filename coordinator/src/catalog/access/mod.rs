//! The catalog's part in access control: its records, commands and queries.

mod commands;
mod grants;
pub mod keys;
mod library;
mod lists;
mod records;
mod rights;
mod sso;
pub mod text;
mod view;
pub mod words;

pub use commands::{AccessCommand, Denial, Note, UserChange, list_sentences};
pub use grants::{GRANT_GRACE_S, Granted, SigningKey, Verifier, without_viewer};
pub use library::{Audience, IndexEntry, Listed, Search};
pub use lists::{GroupId, RopeAccess};
pub use records::{Directory, Group, Secret, SecretText, Share, Token, User};
pub use rights::{Access, Caller, bad_grant};
pub use ropewalk_api::access::Right;
pub use sso::{Link, Person, StoredProvider};
pub use view::Credential;

/// The most groups that a user is in.
pub const GROUPS_PER_USER_MAX: usize = 200;
/// The most users and groups on a rope's two lists.
pub const LISTED_MAX: usize = 200;
pub const TOKENS_PER_USER_MAX: usize = 100;
pub const SIGNING_KEYS_PER_USER_MAX: usize = 100;
pub const SHARES_PER_ROPE_MAX: usize = 1000;

#[cfg(test)]
mod tests;
