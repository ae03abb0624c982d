//! The catalog's records and their keys, which start with a small letter. Values are JSON.

use std::marker::PhantomData;

use jiff::Timestamp;
use ropewalk_api::Settings;
use ropewalk_api::access::UserId;
use ropewalk_api::internal::NodeRegistration;
use ropewalk_placement::repair::arrangement::Arrangement;
use ropewalk_placement::replicas::Service;
use ropewalk_rope::CollectionId;
use ropewalk_rope::strand::StrandInfo;
use ropewalk_rope::{ClusterId, DiskId, NodeId, RopeId, StrandId, Timeline, UploadId};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::library::{Inherited, Trashed};
use crate::catalog::access::RopeAccess;
use crate::consensus::StoreError;

/// What a cluster is given at its first start.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Identity {
    /// Its id.
    pub cluster: ClusterId,
    /// Its first admin's first token, which may since have been revoked.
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

    pub(crate) fn hex(&self) -> &str {
        &self.0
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
    /// Rises whenever a bundle changes, so that a reader of all layouts knows when to read again.
    pub revision: u64,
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
    pub access: RopeAccess,
    /// Whether a recording is still adding to its current version.
    pub recording: bool,
    /// Whether the recording that made it was cut short.
    pub interrupted: bool,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    pub converted: Vec<String>,
    pub left_out: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub collection: Option<CollectionId>,
    /// Present if it is in the trash by itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub trashed: Option<Trashed>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub renditions: Option<super::WantedRenditions>,
    /// The oldest version from which the current one differs only by renditions that were made in the background.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub equivalent_since: Option<u64>,
    /// A [view](super::View::head) fills it in.
    #[serde(skip)]
    pub inherited: Inherited,
}

impl Head {
    /// Whether someone who has seen `version` has missed no edit.
    pub fn is_equivalent_to(&self, version: u64) -> bool {
        (self.equivalent_since.unwrap_or(self.version)..=self.version).contains(&version)
    }
}

/// One version of a rope. It never changes, and holds one interest in each of its strands.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Version {
    pub number: u64,
    /// See [`ropewalk_api::internal::Playable::identity`].
    pub identity: String,
    pub author: UserId,
    pub summary: String,
    pub timeline: Timeline,
    pub created_at: Timestamp,
}

/// A strand, and how many versions use it (Rangan and Vin 1991, 4).
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Strand {
    pub info: StrandInfo,
    pub bundle: UploadId,
    pub interests: u64,
    /// If it is striped, its shards by slot.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shards: Vec<StrandId>,
}

/// The strands of one upload, which lie together on each of their disks.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bundle {
    pub id: UploadId,
    pub strands: Vec<StrandId>,
    /// The size of one replica.
    pub size_bytes: u64,
    pub layout: Arrangement,
    /// Rises with every change, so that a step decided on an older state has no effect.
    pub revision: u64,
    /// If it has stripes, the files of each slot with their sizes: shards, and copies of small strands.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub slot_files: Vec<Vec<(StrandId, u64)>>,
    /// Absent if it was stored at the first cluster version.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stored_at: Option<Timestamp>,
}

/// How much some bundles hold.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub strands: u64,
    pub bytes: u64,
}

/// The bundles that share a layout.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    pub layout: Arrangement,
    pub usage: Usage,
}

/// A node. One that was removed stays on record, so that it can't slip back in.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub registration: NodeRegistration,
    pub service: Service,
}

/// A disk. One that was removed stays on record too.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Disk {
    pub id: DiskId,
    pub node: NodeId,
    pub path: String,
    pub service: Service,
    pub added_at: Timestamp,
    pub scrub: Option<Scrub>,
    pub scrubbed_at: Option<Timestamp>,
    /// How many strand files it had, when last listed, that the catalog does not account for.
    pub unknown_files: u64,
}

/// A scrub under way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scrub {
    pub started_at: Timestamp,
    /// The last bundle that it has read.
    pub after: Option<UploadId>,
}

/// An upload that may have files on some disks, and is not yet a rope.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Intent {
    pub upload: UploadId,
    /// The coordinator that took the request, and so knows whether it is still under way.
    pub member: u64,
    pub disks: Vec<DiskId>,
    pub started_at: Timestamp,
}

/// A write that was made under an `Idempotency-Key`. Hashes are SHA-256, in hexadecimal.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    pub key_hash: String,
    pub request_hash: String,
    pub at: Timestamp,
    /// The rope that it made, or made a version of.
    pub rope: Option<RopeId>,
}

impl Receipt {
    const KEPT_S: i64 = 24 * 3600;

    pub fn has_expired(&self, now: Timestamp) -> bool {
        now.as_second() - self.at.as_second() > Self::KEPT_S
    }
}

/// The numbers of the oldest receipt and of the next.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ReceiptQueue {
    pub first: u64,
    pub next: u64,
}

/// Garbage, and who is removing it. While it is on record, its strand is not copied to its disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Removal {
    pub item: Garbage,
    /// Names the calls that may be removing it. A collector takes a new one after a call without an answer.
    pub claim: Option<u64>,
    /// Whether a call under an earlier claim may still be on its way.
    pub doubtful: bool,
    /// Once a doubtful strand is gone: when no such call can arrive any more.
    pub rests_until: Option<Timestamp>,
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

pub fn key<Value>(parts: &[&[u8]]) -> Key<Value> {
    Key(parts.concat(), PhantomData)
}

pub fn identity() -> Key<Identity> {
    key(&[b"i"])
}

pub fn totals() -> Key<Totals> {
    key(&[b"t"])
}

pub fn heads() -> Key<Head> {
    key(&[b"r"])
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

pub fn strand(strand: StrandId) -> Key<Strand> {
    key(&[b"s", &strand.to_bytes()])
}

pub fn settings() -> Key<Settings> {
    key(&[b"o"])
}

pub fn nodes() -> Key<Node> {
    key(&[b"h"])
}

pub fn node(node: NodeId) -> Key<Node> {
    key(&[&nodes().0, &node.to_bytes()])
}

pub fn disks() -> Key<Disk> {
    key(&[b"k"])
}

pub fn disk(disk: DiskId) -> Key<Disk> {
    key(&[&disks().0, &disk.to_bytes()])
}

pub fn usage(disk: DiskId) -> Key<Usage> {
    key(&[b"d", &disk.to_bytes()])
}

pub fn bundle(bundle: UploadId) -> Key<Bundle> {
    key(&[b"b", &bundle.to_bytes()])
}

pub fn bundles_on(disk: DiskId) -> Key<UploadId> {
    key(&[b"c", &disk.to_bytes()])
}

pub fn bundle_on(disk: DiskId, bundle: UploadId) -> Key<UploadId> {
    key(&[&bundles_on(disk).0, &bundle.to_bytes()])
}

/// Spelled out, so that a key does not depend on how JSON is written.
fn layout_hash(layout: &Arrangement) -> [u8; 16] {
    let mut hasher = Sha256::new_with_prefix([layout.whole.extra]);
    for (disk, condition) in layout.conditions() {
        hasher.update(disk.to_bytes());
        hasher.update([condition as u8]);
    }
    if let Some(stripes) = &layout.stripes {
        let counts = stripes
            .slots
            .iter()
            .map(|slot| slot.len())
            .chain([stripes.code.data(), stripes.is_complete.into()]);
        counts.chain([stripes.slots.len()]).for_each(|count| hasher.update((count as u32).to_be_bytes()));
    }
    *hasher.finalize().first_chunk().expect("a SHA-256 has 32 bytes")
}

pub fn tallies() -> Key<Tally> {
    key(&[b"p"])
}

pub fn tally(layout: &Arrangement) -> Key<Tally> {
    key(&[&tallies().0, &layout_hash(layout)])
}

/// Each value is a bundle's id and size.
pub fn bundles_with(layout: &Arrangement) -> Key<(UploadId, u64)> {
    key(&[b"q", &layout_hash(layout)])
}

pub fn bundle_with(layout: &Arrangement, bundle: UploadId) -> Key<(UploadId, u64)> {
    key(&[&bundles_with(layout).0, &bundle.to_bytes()])
}

pub fn receipt(key_hash: &str) -> Key<Receipt> {
    key(&[b"y", key_hash.as_bytes()])
}

pub fn receipt_queue() -> Key<ReceiptQueue> {
    key(&[b"w"])
}

pub fn queued_receipt(number: u64) -> Key<Receipt> {
    key(&[b"x", &number.to_be_bytes()])
}

pub fn intents() -> Key<Intent> {
    key(&[b"u"])
}

pub fn intent(upload: UploadId) -> Key<Intent> {
    key(&[&intents().0, &upload.to_bytes()])
}

pub fn garbage_on(disk: DiskId) -> Key<Removal> {
    key(&[b"g", &disk.to_bytes()])
}

pub fn garbage(disk: DiskId, item: Garbage) -> Key<Removal> {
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
