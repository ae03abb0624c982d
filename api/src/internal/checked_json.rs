//! A checksum inside the small JSON files that say who a member or a disk is.
//!
//! One changed character would otherwise be another valid id, path or address. Release 0.1.0 ignores the
//! field and leaves it out when it writes, so a file without one is taken as it is.

use data_encoding::HEXLOWER;
use serde::Serialize;
use serde_json::{Map, Value};
use sha2::{Digest, Sha256};

const FIELD: &str = "checksum";

/// `record`, which is a struct, as indented JSON with its checksum.
pub fn encode(record: &impl Serialize) -> serde_json::Result<String> {
    let mut fields: Map<String, Value> = serde_json::from_value(serde_json::to_value(record)?)?;
    fields.insert(FIELD.into(), checksum(&fields)?.into());
    serde_json::to_string_pretty(&fields)
}

/// Fails if `json` has a checksum that its other fields don't match.
pub fn verify(json: &[u8]) -> serde_json::Result<()> {
    let mut fields: Map<String, Value> = serde_json::from_slice(json)?;
    match fields.remove(FIELD) {
        Some(stated) if stated != checksum(&fields)? => Err(serde::de::Error::custom(
            "it does not match its checksum (after an edit by hand, remove that field)",
        )),
        _ => Ok(()),
    }
}

/// Whether two files say the same, with a checksum or without.
pub fn is_same(one: &[u8], other: &[u8]) -> bool {
    let fields = |json| {
        let mut fields: Map<String, Value> = serde_json::from_slice(json).ok()?;
        fields.remove(FIELD);
        Some(fields)
    };
    fields(one).is_some_and(|one| Some(one) == fields(other))
}

fn checksum(fields: &Map<String, Value>) -> serde_json::Result<String> {
    Ok(HEXLOWER.encode(&Sha256::digest(serde_json::to_vec(fields)?)[..8]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_measured_number_keeps_its_checksum() {
        for n in 1..1000 {
            let record = serde_json::json!({"settle_s": 1e-3 / f64::from(n)});
            assert!(verify(encode(&record).unwrap().as_bytes()).is_ok(), "{record}");
        }
    }

    #[test]
    fn no_flipped_bit_changes_a_field_unnoticed() {
        let record = serde_json::json!({"version": 1, "coordinators": ["http://127.0.0.1:8080"]});
        let json = encode(&record).unwrap().into_bytes();
        assert!(verify(&json).is_ok() && verify(record.to_string().as_bytes()).is_ok());
        for bit in 0..8 * json.len() {
            let mut flipped = json.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            if verify(&flipped).is_ok() {
                let read: Value = serde_json::from_slice(&flipped).unwrap();
                assert_eq!(
                    (&read["version"], &read["coordinators"]),
                    (&record["version"], &record["coordinators"])
                );
            }
        }
    }
}
