//! The signed part of a session's URLs. It lets any node that holds the rope play the same bytes.

use data_encoding::BASE64URL_NOPAD;
use hmac::{Hmac, Mac};
use ropewalk_api::internal::Terms;
use ropewalk_rope::{RopeId, SessionId};
use serde::{Deserialize, Serialize};
use sha2::Sha256;

/// Changes when the fields do, and keeps other uses of the cluster key from passing for tickets.
const PURPOSE: &[u8] = b"ropewalk ticket 1\0";
const SIGNATURE_BYTES: usize = 16;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ticket {
    pub session: SessionId,
    pub rope: RopeId,
    pub version: u64,
    pub terms: Terms,
    /// Until when, in Unix seconds, a node that doesn't have the session may take it up.
    pub expires_s: u64,
}

impl Ticket {
    pub fn sign(&self, key: &[u8]) -> String {
        let mut bytes = serde_json::to_vec(self).expect("a ticket is plain data");
        let signature = signer(key, &bytes).finalize().into_bytes();
        bytes.extend(&signature[..SIGNATURE_BYTES]);
        BASE64URL_NOPAD.encode(&bytes)
    }

    pub fn verify(text: &str, key: &[u8]) -> Option<Self> {
        let bytes = BASE64URL_NOPAD.decode(text.as_bytes()).ok()?;
        let (fields, signature) = bytes.split_last_chunk::<SIGNATURE_BYTES>()?;
        signer(key, fields).verify_truncated_left(signature).ok()?;
        serde_json::from_slice(fields).ok()
    }
}

fn signer(key: &[u8], fields: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key)
        .expect("HMAC takes a key of any length")
        .chain_update(PURPOSE)
        .chain_update(fields)
}
