//! The catalog's part in access control: its records, commands and queries.

mod commands;
pub mod keys;
mod library;
mod records;
mod view;

pub use commands::{AccessCommand, Denial, Note, UserChange};
pub use library::{Audience, Card, Listed, Search};
pub use records::{Directory, Group, Secret, Share, Token, User};
pub use view::Credential;

/// The most groups that a user is in.
pub const GROUPS_PER_USER_MAX: usize = 200;
/// The most users and groups on a rope's two lists.
pub const LISTED_MAX: usize = 200;
pub const TOKENS_PER_USER_MAX: usize = 100;
pub const SHARES_PER_ROPE_MAX: usize = 1000;

#[cfg(test)]
mod tests;
