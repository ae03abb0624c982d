//! Signing keys, and the share link that a grant stands for. Grants themselves are stored nowhere.

use jiff::Timestamp;
use ropewalk_api::access::{Grant, UserId};
use ropewalk_api::sites::{Algorithm, PlayGrant, Subject};
use serde::{Deserialize, Serialize};

use super::{SecretText, Share, keys};
use crate::catalog::{TokenHash, View};
use crate::consensus::StoreError;

/// A film or an upload that a grant has begun may go on for this long after the grant's expiry.
pub const GRANT_GRACE_S: i64 = 12 * 3600;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SigningKey {
    pub id: String,
    pub name: String,
    pub owner: UserId,
    pub verifier: Verifier,
    pub created_at: Timestamp,
}

/// What checks a signature. A key has one algorithm, whatever a grant's header says.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verifier {
    Secret(SecretText),
    /// An uncompressed point.
    P256(Vec<u8>),
    Ed25519([u8; 32]),
}

impl Verifier {
    pub fn algorithm(&self) -> Algorithm {
        match self {
            Self::Secret(_) => Algorithm::HS256,
            Self::P256(_) => Algorithm::ES256,
            Self::Ed25519(_) => Algorithm::EdDSA,
        }
    }
}

/// What a grant says beyond a share link.
#[derive(Debug, Clone)]
pub struct Granted {
    pub viewer: String,
    pub sessions_max: Option<u32>,
}

/// A session's ground as far as its rights go, which is the same for all viewers whom one key sends to one title.
pub fn without_viewer(ground: &Grant, now: Timestamp) -> Grant {
    let share = match ground.share.as_deref().and_then(PlayGrant::parse) {
        None => ground.share.clone(),
        Some(grant) if grant.expires_s.saturating_add(GRANT_GRACE_S) <= now.as_second() => None,
        Some(grant) => Some(PlayGrant { viewer: String::new(), expires_s: i64::MAX, ..grant }.to_string()),
    };
    Grant { share, ..ground.clone() }
}

impl View<'_> {
    /// The link that a key's owner could have made to `subject`, if the key exists and they could.
    pub fn share_by_key(
        &self,
        key: &str,
        subject: Subject,
        now: Timestamp,
    ) -> Result<Option<Share>, StoreError> {
        let Some(key) = self.get(&keys::signing_key(key))? else { return Ok(None) };
        let (rope, of_collection) = match subject {
            Subject::Rope(id) => (id, false),
            Subject::Collection(id) => (id.to_bytes().into(), true),
        };
        let (hash, creator, created_at, expires_at) = (TokenHash::of(b""), key.owner, now, Timestamp::MAX);
        let (listed, granted, name) = (None, None, None);
        let share = Share {
            id: key.id,
            hash,
            rope,
            of_collection,
            listed,
            granted,
            name,
            creator,
            created_at,
            expires_at,
        };
        self.if_working(share, now)
    }
}
