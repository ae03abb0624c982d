//! HMAC-SHA-256 proofs of calls and answers, and the memory that refuses a replay.

use std::collections::BTreeSet;
use std::fmt;

use axum::http::{HeaderMap, HeaderValue, StatusCode};
use data_encoding::HEXLOWER;
use hmac::{Hmac, Mac};
use ropewalk_rope::ClusterId;
use sha2::{Digest, Sha256};

/// The protocol that this release speaks.
pub const PROTOCOL: u32 = 1;
pub const PROTOCOL_HEADER: &str = "ropewalk-protocol";
const CLAIM_HEADER: &str = "ropewalk-call";
const PROOF_HEADER: &str = "ropewalk-proof";
/// How far the clocks of two members may differ.
pub const SKEW_MS_MAX: i64 = 60_000;
const SEEN_MAX: usize = 1 << 18;

/// What a call says about itself.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Claim {
    pub cluster: ClusterId,
    /// The host and port that it is made to.
    pub callee: String,
    pub time_ms: i64,
    pub nonce: u64,
    /// How much of the body is JSON.
    pub json_bytes: usize,
    pub json_hash: String,
}

/// Why a call is not taken.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("this route is for the cluster's members, and the call has no proof of the cluster key")]
    NoProof,
    #[error("the caller speaks protocol {0} and the callee {PROTOCOL}; upgrade the older of the two")]
    Protocol(u32),
    #[error("the cluster keys differ; give every member the same ROPEWALK_CLUSTER_KEY")]
    WrongKey,
    #[error(
        "the caller is in cluster {caller} and the callee in another cluster, {callee}; \
         check the address, or join with an empty data directory"
    )]
    OtherCluster { caller: ClusterId, callee: ClusterId },
    #[error("the call is {0} s off the callee's clock; keep the members' clocks within a minute, with NTP")]
    Skew(u64),
    #[error(
        "the call is for the member at {0}; if this one has moved, give the caller --join with its new URL"
    )]
    OtherMember(String),
    #[error(
        "the cluster is at version {active}, and the member's release supports only up to {max}; \
         upgrade Ropewalk on it"
    )]
    TooOld { active: u32, max: u32 },
    #[error("the call was made before")]
    Replay,
    #[error("the call was cut short or changed on its way")]
    Changed,
}

pub fn now_ms() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

pub fn hash(json: &[u8]) -> String {
    HEXLOWER.encode(&Sha256::digest(json))
}

/// The host and port of a member's URL.
pub fn authority(base_url: &str) -> &str {
    base_url.split_once("://").map_or(base_url, |(_, rest)| rest).trim_end_matches('/')
}

impl Claim {
    pub fn new(cluster: ClusterId, base_url: &str, json: &[u8]) -> Self {
        let nonce = u128::from_le_bytes(crate::random_id()) as u64;
        let callee = authority(base_url).chars().filter(char::is_ascii_graphic).collect();
        Self { cluster, callee, time_ms: now_ms(), nonce, json_bytes: json.len(), json_hash: hash(json) }
    }

    fn parse(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        Some(Self {
            cluster: words.next()?.parse().ok()?,
            callee: words.next()?.into(),
            time_ms: words.next()?.parse().ok()?,
            nonce: words.next()?.parse().ok()?,
            json_bytes: words.next()?.parse().ok()?,
            json_hash: words.next()?.into(),
        })
    }
}

impl fmt::Display for Claim {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cluster, callee, time_ms, nonce, json_bytes, json_hash } = self;
        write!(f, "{cluster} {callee} {time_ms} {nonce} {json_bytes} {json_hash}")
    }
}

/// Derived from the cluster key, so that no proof can stand in for a ticket's signature.
pub struct Key(Hmac<Sha256>);

impl Key {
    pub fn new(cluster_key: &[u8]) -> Self {
        let keyed = |key: &[u8]| Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any size");
        Self(keyed(&keyed(cluster_key).chain_update("ropewalk peer").finalize().into_bytes()))
    }

    /// It is made with a key of its own, so it is never the proof of any call.
    pub fn derive_secret(&self, seed: [u8; 16]) -> Vec<u8> {
        let own = Self::new(&self.0.clone().chain_update("issued secrets").finalize().into_bytes());
        own.0.chain_update(seed).finalize().into_bytes().to_vec()
    }

    pub fn prove_call(&self, claim: &Claim, method: &str, path: &str) -> HeaderMap {
        let mut headers = HeaderMap::new();
        headers.insert(PROTOCOL_HEADER, HeaderValue::from(PROTOCOL));
        headers.insert(CLAIM_HEADER, header_value(claim.to_string()));
        put_proof(self.of_call(claim, method, path), &mut headers);
        headers
    }

    /// What the holder of the key claims.
    pub fn check_call(&self, headers: &HeaderMap, method: &str, path: &str) -> Result<Claim, Refusal> {
        let text = |name| headers.get(name).and_then(|value| value.to_str().ok()).ok_or(Refusal::NoProof);
        let protocol = text(PROTOCOL_HEADER)?;
        if protocol.parse() != Ok(PROTOCOL) {
            return Err(protocol.parse().map_or(Refusal::NoProof, Refusal::Protocol));
        }
        let claim = Claim::parse(text(CLAIM_HEADER)?).ok_or(Refusal::NoProof)?;
        has_proof(self.of_call(&claim, method, path), headers).then_some(claim).ok_or(Refusal::WrongKey)
    }

    /// `json` is empty for a stream.
    pub fn prove_answer(&self, claim: &Claim, status: StatusCode, headers: &mut HeaderMap, json: &[u8]) {
        put_proof(self.of_answer(claim, status, json), headers);
    }

    pub fn proves_answer(&self, claim: &Claim, status: StatusCode, headers: &HeaderMap, json: &[u8]) -> bool {
        has_proof(self.of_answer(claim, status, json), headers)
    }

    /// For `text` that goes with a call or its answer, outside what release 0.1.0 checks.
    pub fn prove_statement(&self, claim: &Claim, text: &str) -> String {
        HEXLOWER.encode(&self.of_statement(claim, text).finalize().into_bytes())
    }

    pub fn proves_statement(&self, claim: &Claim, text: &str, proof: &str) -> bool {
        let proof = HEXLOWER.decode(proof.as_bytes());
        proof.is_ok_and(|proof| self.of_statement(claim, text).verify_slice(&proof).is_ok())
    }

    fn of_statement(&self, claim: &Claim, text: &str) -> Hmac<Sha256> {
        self.0.clone().chain_update(format!("statement\n{claim}\n{text}"))
    }

    fn of_call(&self, claim: &Claim, method: &str, path: &str) -> Hmac<Sha256> {
        self.0.clone().chain_update(format!("call {PROTOCOL}\n{method}\n{path}\n{claim}"))
    }

    fn of_answer(&self, claim: &Claim, status: StatusCode, json: &[u8]) -> Hmac<Sha256> {
        self.0.clone().chain_update(format!("answer {}\n{claim}\n", status.as_u16())).chain_update(json)
    }
}

fn header_value(text: String) -> HeaderValue {
    text.try_into().expect("printable ASCII")
}

fn put_proof(mac: Hmac<Sha256>, headers: &mut HeaderMap) {
    headers.insert(PROOF_HEADER, header_value(HEXLOWER.encode(&mac.finalize().into_bytes())));
}

fn has_proof(mac: Hmac<Sha256>, headers: &HeaderMap) -> bool {
    let proof = headers.get(PROOF_HEADER).and_then(|value| HEXLOWER.decode(value.as_bytes()).ok());
    proof.is_some_and(|proof| mac.verify_slice(&proof).is_ok())
}

/// The calls taken that are not yet too old to be taken.
#[derive(Default)]
pub struct Seen {
    calls: BTreeSet<(i64, u64)>,
    /// Calls up to this time were forgotten early for lack of room, so no more such are taken.
    forgotten_ms: i64,
}

impl Seen {
    pub fn admit(&mut self, now_ms: i64, claim: &Claim) -> Result<(), Refusal> {
        let skew_ms = now_ms.abs_diff(claim.time_ms);
        if skew_ms > SKEW_MS_MAX as u64 || claim.time_ms <= self.forgotten_ms {
            return Err(Refusal::Skew(skew_ms / 1000));
        }
        if !self.calls.insert((claim.time_ms, claim.nonce)) {
            return Err(Refusal::Replay);
        }
        while self.calls.first().is_some_and(|&(time_ms, _)| time_ms < now_ms - SKEW_MS_MAX) {
            self.calls.pop_first();
        }
        if self.calls.len() > SEEN_MAX {
            self.forgotten_ms = self.calls.pop_first().map_or(0, |(time_ms, _)| time_ms);
        }
        Ok(())
    }
}
