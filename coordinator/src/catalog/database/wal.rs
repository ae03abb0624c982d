//! Tells damage from a torn tail in a write-ahead log that no mark covers.
//!
//! RocksDB stops quietly at the first bad record. Even its stricter mode takes a record with a damaged
//! length for the end of the file. A log is blocks of 32 KiB, filled with records: a masked CRC-32C of
//! the kind and the content in four bytes, the length in two, the kind in one, and the content.

const BLOCK_BYTES: usize = 32 << 10;
const HEADER_BYTES: usize = 7;
const MASK_DELTA: u32 = 0xa282_ead8;

/// Where the first bad record starts, unless it is only what an interrupted write leaves: one that is
/// cut short or has sectors of zeros, with no good one after it.
pub fn first_damage(log: &[u8]) -> Option<usize> {
    let mut at = 0;
    while at < log.len() {
        let left_in_block = BLOCK_BYTES - at % BLOCK_BYTES;
        at = match record_end(log, at) {
            _ if left_in_block < HEADER_BYTES => at + left_in_block,
            Some(end) if is_good(&log[at..end]) => end,
            end => {
                let is_followed = (at + 1..log.len())
                    .any(|at| record_end(log, at).is_some_and(|end| is_good(&log[at..end])));
                let is_torn = end.is_none_or(|end| log[at..end].ends_with(&[0; HEADER_BYTES]));
                // With only its length damaged, the last record still matches its checksum.
                return (is_followed || !is_torn || is_good(&log[at..])).then_some(at);
            }
        };
    }
    None
}

/// Where the record at `at` says that it ends, if that is within the file and the block.
fn record_end(log: &[u8], at: usize) -> Option<usize> {
    let &[.., low, high, _]: &[u8; HEADER_BYTES] = log[at..].first_chunk()?;
    let size = HEADER_BYTES + usize::from(u16::from_le_bytes([low, high]));
    (at + size <= log.len() && at % BLOCK_BYTES + size <= BLOCK_BYTES).then_some(at + size)
}

fn is_good(record: &[u8]) -> bool {
    let Some((checksum, [_, _, covered @ ..])) = record.split_first_chunk() else { return false };
    matches!(covered, [1..=4, ..])
        && crc32c::crc32c(covered).rotate_right(15).wrapping_add(MASK_DELTA) == u32::from_le_bytes(*checksum)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flipped_bit_is_damage_wherever_it_lies_and_a_cut_is_not() {
        let (directory, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        let db = rocksdb::DB::open_default(directory.path()).unwrap();
        for size in [100, 20_000, 20_000, 50, 50] {
            db.put("key", std::iter::repeat_with(|| random.alphabetic()).take(size).collect::<String>())
                .unwrap();
        }
        drop(db);
        let logs = super::super::inspect::files(directory.path(), "log").unwrap();
        let log = std::fs::read(&logs[0]).unwrap();
        assert!(log.len() > BLOCK_BYTES && first_damage(&log).is_none());

        let anywhere: Vec<_> = (0..50).map(|_| random.usize(..log.len())).collect();
        for at in (0..20).chain(log.len() - 160..log.len()).chain(anywhere) {
            let mut flipped = log.clone();
            flipped[at] ^= 1 << random.u8(..8);
            assert!(first_damage(&flipped).is_some_and(|found| found <= at), "{at}");
            assert_eq!(first_damage(&log[..at]), None, "{at}");
        }
        assert_eq!(first_damage(&[&log[..log.len() - 30], &[0; 600]].concat()), None);
        for size in 0..300 {
            let noise: Vec<_> = (0..size).map(|_| random.u8(..5)).collect();
            assert!(first_damage(&noise).is_none_or(|at| at == 0));
        }
    }
}
