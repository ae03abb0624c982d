//! Users, groups, tokens and share links as they are stored.

use std::collections::BTreeSet;

use jiff::{SignedDuration, Timestamp};
use ropewalk_api::access::{Scope, UserId, UserRole};
use ropewalk_rope::CollectionId;
use ropewalk_rope::RopeId;
use serde::{Deserialize, Serialize};

use crate::catalog::TokenHash;
use crate::catalog::access::GroupId;

/// A login that runs out in the middle of a film does not stop it.
const LOGIN_GRACE: SignedDuration = SignedDuration::from_hours(12);

/// Counters, and what would otherwise take a scan.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Directory {
    /// The serial number of the last user or group made.
    pub serial: u64,
    /// The admins who are not disabled.
    pub admins: BTreeSet<UserId>,
    /// How many ropes were ever deleted.
    pub deletions: u64,
    /// The number of the last entry of the audit log.
    pub audit_last: u64,
    /// That of the last one dropped from it.
    pub audit_dropped: u64,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct User {
    pub id: UserId,
    pub role: UserRole,
    pub groups: BTreeSet<GroupId>,
    pub disabled: bool,
    pub password_hash: Option<String>,
    pub created_at: Timestamp,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Group {
    pub id: GroupId,
    pub members: u64,
    pub created_at: Timestamp,
}

/// An API token, or a login to the console.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Token {
    pub id: String,
    pub hash: TokenHash,
    pub user: UserId,
    pub name: String,
    pub is_login: bool,
    pub scope: Scope,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
}

impl Token {
    /// One with all of its user's role, which never expires.
    pub fn lasting(id: String, hash: TokenHash, user: UserId, name: &str, created_at: Timestamp) -> Self {
        let (name, scope) = (name.into(), Scope::Full);
        Self { id, hash, user, name, is_login: false, scope, created_at, expires_at: None }
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.expires_at.is_some_and(|end| end <= now)
    }

    /// Whether the sessions that it opened are to end too.
    pub fn is_spent(&self, now: Timestamp) -> bool {
        self.has_expired(if self.is_login { now - LOGIN_GRACE } else { now })
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Share {
    pub id: String,
    pub hash: TokenHash,
    /// For a link to a collection, the bytes of that one's id.
    pub rope: RopeId,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub of_collection: bool,
    /// For a link to a playlist: its maker, and the titles on the list. A view fills it in.
    #[serde(skip)]
    pub listed: Option<(User, Vec<RopeId>)>,
    /// Present if it stands for a signed grant, and so is stored nowhere.
    #[serde(skip)]
    pub granted: Option<super::Granted>,
    pub name: Option<String>,
    pub creator: UserId,
    pub created_at: Timestamp,
    pub expires_at: Timestamp,
}

impl Share {
    pub fn collection(&self) -> Option<CollectionId> {
        self.of_collection.then(|| self.rope.to_bytes().into())
    }
}

/// A secret that the server must sign with or send, and so cannot keep as a hash. No log shows it.
#[derive(Clone, Serialize, Deserialize)]
pub struct SecretText(pub String);

impl std::fmt::Debug for SecretText {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("(a secret)")
    }
}

/// What a secret's hash leads to.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Secret {
    Token(String),
    Share(RopeId, String),
}
