//! The catalog's records and their keys, which start with a small letter. Values are JSON.

use std::marker::PhantomData;

use jiff::Timestamp;
use ropewalk_api::internal::StoredStrand;
use ropewalk_rope::{ClusterId, DiskId, NodeId, RopeId, StrandId, Timeline, UploadId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::consensus::StoreError;

/// What a cluster is given at its first start.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Identity {
    /// Its id.
    pub cluster: ClusterId,
    /// Its first admin's token.
    pub admin_token: TokenHash,
    /// When that start was.
    pub created_at: Timestamp,
}

/// The SHA-256 of a token, in hexadecimal.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TokenHash(String);

impl TokenHash {
    /// The hash of `token`.
    pub fn of(token: &[u8]) -> Self {
        Self(data_encoding::HEXLOWER.encode(&Sha256::digest(token)))
    }

    /// Whether it is the hash of `token`, in a time that does not depend on the hash.
    pub fn matches(&self, token: &[u8]) -> bool {
        self.0.as_bytes().ct_eq(Self::of(token).0.as_bytes()).into()
    }
}

/// Counts that would otherwise take a scan.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub ropes: u64,
    pub replicas: u64,
    /// The [`Head::sequence`] of the last rope made.
    pub sequence: u64,
}

/// What can change about a rope.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub id: RopeId,
    /// Its place in the order of creation, which no clock can upset.
    pub sequence: u64,
    /// Its current version.
    pub version: u64,
    pub title: String,
    pub public: bool,
    pub creator: String,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    pub left_out: Vec<String>,
}

/// One version of a rope. It never changes, and holds one interest in each of its strands.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub number: u64,
    pub timeline: Timeline,
    pub created_at: Timestamp,
}

/// A strand, and how many versions use it (Rangan and Vin 1991, 4).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Strand {
    pub stored: StoredStrand,
    pub interests: u64,
}

/// An upload that may have files on a disk, and is not yet a rope.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intent {
    pub upload: UploadId,
    /// The coordinator that took the request, and so knows whether it is still under way.
    pub member: u64,
    pub node: NodeId,
    pub disk: DiskId,
    pub started_at: Timestamp,
}

/// Something to remove from a disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Garbage {
    Strand(StrandId),
    Upload(UploadId),
}

/// The key of a `Value`, or the start of several.
pub struct Key<Value>(pub Vec<u8>, PhantomData<Value>);

fn key<Value>(parts: &[&[u8]]) -> Key<Value> {
    Key(parts.concat(), PhantomData)
}

pub fn identity() -> Key<Identity> {
    key(&[b"i"])
}

pub fn totals() -> Key<Totals> {
    key(&[b"t"])
}

pub fn head(rope: RopeId) -> Key<Head> {
    key(&[b"r", &rope.to_bytes()])
}

pub fn versions(rope: RopeId) -> Key<Version> {
    key(&[b"v", &rope.to_bytes()])
}

pub fn version(rope: RopeId, number: u64) -> Key<Version> {
    key(&[&versions(rope).0, &number.to_be_bytes()])
}

pub fn listings() -> Key<RopeId> {
    key(&[b"n"])
}

/// Inverted, so that the newest comes first in a forward scan.
pub fn listing(sequence: u64) -> Key<RopeId> {
    key(&[&listings().0, &(!sequence).to_be_bytes()])
}

pub fn strand(strand: StrandId) -> Key<Strand> {
    key(&[b"s", &strand.to_bytes()])
}

/// How many replicas a disk holds.
pub fn replicas_on(disk: DiskId) -> Key<u64> {
    key(&[b"d", &disk.to_bytes()])
}

pub fn intents() -> Key<Intent> {
    key(&[b"u"])
}

pub fn intent(upload: UploadId) -> Key<Intent> {
    key(&[&intents().0, &upload.to_bytes()])
}

pub fn garbage_on(disk: DiskId) -> Key<Garbage> {
    key(&[b"g", &disk.to_bytes()])
}

pub fn garbage(disk: DiskId, item: Garbage) -> Key<Garbage> {
    match item {
        Garbage::Strand(strand) => key(&[&garbage_on(disk).0, b"s", &strand.to_bytes()]),
        Garbage::Upload(upload) => key(&[&garbage_on(disk).0, b"u", &upload.to_bytes()]),
    }
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("a record is plain data")
}

pub fn decode<Value: DeserializeOwned>(bytes: &[u8]) -> Result<Value, StoreError> {
    serde_json::from_slice(bytes).map_err(|error| StoreError::Damaged(format!("a record: {error}")))
}
