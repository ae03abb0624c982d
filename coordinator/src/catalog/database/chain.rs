//! Numbers the batches that are written, so that a missing one shows.
//!
//! The count tells how far the history goes. Each batch also puts a token and deletes the one before,
//! so a stretch that is missing from the middle, as after a cut to RocksDB's manifest, leaves two.
//! Release 0.1.0 touches neither, so both stay true while it has the catalog.

use rocksdb::{DB, IteratorMode, PrefixRange, ReadOptions, WriteBatch, WriteOptions};

use crate::consensus::StoreError;

const COUNT_KEY: &[u8] = b"N";
const TOKEN_PREFIX: &[u8] = b"T";

fn token(number: u64) -> Vec<u8> {
    [TOKEN_PREFIX, &number.to_be_bytes()].concat()
}

/// The number of the last batch.
pub fn count(db: &DB) -> Result<u64, StoreError> {
    let Some(bytes) = db.get(COUNT_KEY)? else { return Ok(0) };
    bytes.try_into().map(u64::from_be_bytes).map_err(|_| StoreError::loss("the count of writes is garbled"))
}

/// Writes `batch` as the next, and gives its number. Only one thread may write.
pub fn write(db: &DB, mut batch: WriteBatch, sync: bool) -> Result<u64, StoreError> {
    let number = count(db)? + 1;
    batch.delete(token(number - 1));
    batch.put(token(number), b"");
    batch.put(COUNT_KEY, number.to_be_bytes());
    let mut options = WriteOptions::default();
    options.set_sync(sync);
    db.write_opt(batch, &options)?;
    Ok(number)
}

/// Fails if batches are missing from the middle of the history.
pub fn check(db: &DB) -> Result<(), StoreError> {
    let mut options = ReadOptions::default();
    options.set_iterate_range(PrefixRange(TOKEN_PREFIX));
    match db.iterator_opt(IteratorMode::Start, options).next().transpose()? {
        Some((first, _)) if *first != token(count(db)?) => {
            Err(StoreError::loss("writes are missing from the middle of its history"))
        }
        _ => Ok(()),
    }
}
