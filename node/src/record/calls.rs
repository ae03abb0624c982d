//! What a recorder sends to the nodes that hold its replicas. The encoding is that of protocol 1.

use ropewalk_rope::StrandId;
use serde::{Deserialize, Serialize};

use super::write_leases::{Booking, ReplicaKey};

/// Changes or renews a replica's reservation. Encoded as an array.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "(ReplicaKey, Booking)", into = "(ReplicaKey, Booking)")]
pub(super) struct BookRequest {
    pub key: ReplicaKey,
    pub booking: Booking,
}

/// What comes before a seal's bytes.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct StoreHeader {
    #[serde(rename = "place")]
    pub key: ReplicaKey,
    pub files: Vec<FileHeader>,
}

/// One strand file of a seal. Encoded as an array.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "(StrandId, usize, u32)", into = "(StrandId, usize, u32)")]
pub(super) struct FileHeader {
    pub id: StrandId,
    pub size_bytes: usize,
    pub checksum: u32,
}

impl From<(ReplicaKey, Booking)> for BookRequest {
    fn from((key, booking): (ReplicaKey, Booking)) -> Self {
        Self { key, booking }
    }
}

impl From<BookRequest> for (ReplicaKey, Booking) {
    fn from(request: BookRequest) -> Self {
        (request.key, request.booking)
    }
}

impl From<(StrandId, usize, u32)> for FileHeader {
    fn from((id, size_bytes, checksum): (StrandId, usize, u32)) -> Self {
        Self { id, size_bytes, checksum }
    }
}

impl From<FileHeader> for (StrandId, usize, u32) {
    fn from(file: FileHeader) -> Self {
        (file.id, file.size_bytes, file.checksum)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json, to_value};

    use super::*;

    #[test]
    fn the_calls_are_encoded_as_the_first_release_reads_them() {
        let key = ReplicaKey { rope: [1; 16].into(), disk: [2; 16].into() };
        let (id, encoded_key) = (StrandId::from([3; 16]), json!({"rope": key.rope, "disk": key.disk}));

        let book = BookRequest { key, booking: Booking::Reserved { bitrate_bps: 8 } };
        let encoded = json!([encoded_key, {"Reserved": {"bitrate_bps": 8}}]);
        assert_eq!((to_value(&book).unwrap(), from_value(encoded.clone()).unwrap()), (encoded, book));

        let store = StoreHeader { key, files: vec![FileHeader { id, size_bytes: 4096, checksum: 7 }] };
        let encoded = json!({"place": encoded_key, "files": [[id, 4096, 7]]});
        assert_eq!((to_value(&store).unwrap(), from_value(encoded.clone()).unwrap()), (encoded, store));
    }
}
