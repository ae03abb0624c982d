//! Signing keys, and what a session keeps of the grant that opened it.

use std::fmt;

use jiff::Timestamp;
use ropewalk_rope::{CollectionId, RopeId};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// How a key's grants are signed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub enum Algorithm {
    HS256,
    ES256,
    EdDSA,
}

/// A key that signs grants, without its secret.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SigningKey {
    /// What a grant's header gives as `kid`.
    pub id: String,
    /// What it is for.
    pub name: String,
    pub algorithm: Algorithm,
    /// Its grants open only what this user may edit.
    pub owner: String,
    #[schema(value_type = String, format = DateTime)]
    pub created_at: Timestamp,
}

/// A key that was just made.
#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct IssuedSigningKey {
    #[serde(flatten)]
    pub key: SigningKey,
    /// For HS256: sign with its UTF-8 bytes. It is never shown again.
    #[schema(required)]
    pub secret: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct SigningKeyPage {
    pub items: Vec<SigningKey>,
    /// The `cursor` of the next page; null on the last.
    #[schema(required)]
    pub next: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewSigningKey {
    /// What it is for, in up to 100 characters.
    #[schema(min_length = 1, max_length = 100)]
    pub name: String,
    /// A P-256 or Ed25519 public key, as the text of a PEM file or of a JWK. Without one, the server makes a
    /// secret for HS256.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub public_key: Option<String>,
}

/// What a grant plays.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Rope(RopeId),
    Collection(CollectionId),
}

/// A grant whose signature has been checked. A ticket has it as text, in the place of a share link's id.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PlayGrant {
    pub key: String,
    pub subject: Subject,
    /// In Unix seconds.
    pub expires_s: i64,
    pub viewer: String,
}

impl PlayGrant {
    /// `None` for the id of a share link, which has no colon.
    pub fn parse(text: &str) -> Option<Self> {
        let mut fields = text.splitn(5, ':');
        let [key, kind, id, expires_s, viewer] = std::array::from_fn(|_| fields.next());
        let subject = match kind? {
            "r" => Subject::Rope(id?.parse().ok()?),
            _ => Subject::Collection(id?.parse().ok()?),
        };
        Some(Self { key: key?.into(), subject, expires_s: expires_s?.parse().ok()?, viewer: viewer?.into() })
    }
}

impl fmt::Display for PlayGrant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { key, subject, expires_s, viewer } = self;
        match subject {
            Subject::Rope(id) => write!(f, "{key}:r:{id}:{expires_s}:{viewer}"),
            Subject::Collection(id) => write!(f, "{key}:c:{id}:{expires_s}:{viewer}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_reads_back_whatever_its_viewer_is_called_and_a_share_link_is_none() {
        for subject in [Subject::Rope([7; 16].into()), Subject::Collection([7; 16].into())] {
            let grant = PlayGrant { key: "ab".into(), subject, expires_s: 9, viewer: "urn:a:1.2#ü".into() };
            assert_eq!(PlayGrant::parse(&grant.to_string()), Some(grant));
        }
        assert_eq!(PlayGrant::parse(&format!("{}.0123abcd", RopeId::from([7; 16]))), None);
    }
}
