//! The keys of the records about access. All start with `a`.

use ropewalk_api::access::{AuditEntry, UserId};
use ropewalk_rope::RopeId;

use super::{
    Audience, Directory, Group, IndexEntry, Link, Listed, Secret, Share, SigningKey, StoredProvider, Token,
    User,
};
use crate::catalog::access::GroupId;
use crate::catalog::records::{Key, key};
use crate::catalog::{Head, TokenHash};

/// A longer word is indexed by its start.
const WORD_BYTES_MAX: usize = 32;

/// The key that has `rest` after `start`.
pub fn within<Value>(start: &Key<Value>, rest: &[u8]) -> Key<Value> {
    key(&[&start.0, rest])
}

pub fn directory() -> Key<Directory> {
    key(&[b"aa"])
}

/// With an empty name, the start of them all.
pub fn user(name: &str) -> Key<User> {
    key(&[b"au", name.as_bytes()])
}

pub fn group(name: &str) -> Key<Group> {
    key(&[b"ag", name.as_bytes()])
}

pub fn member(group: &GroupId, user_name: &str) -> Key<UserId> {
    key(&[b"am", group.0.as_bytes(), b"\0", user_name.as_bytes()])
}

pub fn secret(hash: &TokenHash) -> Key<Secret> {
    key(&[b"ah", hash.hex().as_bytes()])
}

pub fn token(id: &str) -> Key<Token> {
    key(&[b"at", id.as_bytes()])
}

/// The ids of all logins, or of all API tokens.
pub fn tokens(is_login: bool) -> Key<String> {
    key(&[if is_login { b"ai" } else { b"ak" }])
}

pub fn tokens_of(user: &UserId, is_login: bool) -> Key<String> {
    key(&[&tokens(is_login).0, user.0.as_bytes(), b"\0"])
}

pub fn token_entry(token: &Token) -> Key<String> {
    within(&tokens_of(&token.user, token.is_login), token.id.as_bytes())
}

pub fn share(rope: RopeId, id: &str) -> Key<Share> {
    key(&[b"as", &rope.to_bytes(), id.as_bytes()])
}

pub fn signing_key(id: &str) -> Key<SigningKey> {
    key(&[b"an", id.as_bytes()])
}

/// The ids of all signing keys, by their owners.
pub fn signing_key_entries() -> Key<(UserId, String)> {
    key(&[b"ao"])
}

/// With an empty id, the start of all of that owner's.
pub fn signing_key_entry(owner: &UserId, id: &str) -> Key<(UserId, String)> {
    key(&[&signing_key_entries().0, owner.0.as_bytes(), b"\0", id.as_bytes()])
}

pub fn provider() -> Key<StoredProvider> {
    key(&[b"ap"])
}

pub fn link(identity: &str) -> Key<Link> {
    key(&[b"ae", identity.as_bytes()])
}

/// The identity of a user who was made by single sign-on.
pub fn identity_of(user: &UserId) -> Key<String> {
    key(&[b"af", user.0.as_bytes()])
}

/// The last head of a deleted rope, by which its sessions are still judged.
pub fn tombstone(rope: RopeId) -> Key<Head> {
    key(&[b"ad", &rope.to_bytes()])
}

pub fn deletion(number: u64) -> Key<RopeId> {
    key(&[b"aq", &number.to_be_bytes()])
}

pub fn audit_entries() -> Key<AuditEntry> {
    key(&[b"al"])
}

/// Inverted, so that the newest comes first in a forward scan.
pub fn audit_entry(number: u64) -> Key<AuditEntry> {
    within(&audit_entries(), &(!number).to_be_bytes())
}

pub fn index_entry(rope: RopeId) -> Key<IndexEntry> {
    key(&[b"ac", &rope.to_bytes()])
}

/// A rope's place in one of the orders follows it.
pub fn listing(audience: &Audience) -> Key<Listed> {
    key(&[b"ax", audience.0.as_bytes(), b"\0"])
}

/// The ropes with a word that starts with `word`.
pub fn postings(word: &str) -> Key<RopeId> {
    key(&[b"aw", &word.as_bytes()[..word.len().min(WORD_BYTES_MAX)]])
}

pub fn posting(word: &str, sequence: u64) -> Key<RopeId> {
    key(&[&postings(word).0, b"\0", &sequence.to_be_bytes()])
}
