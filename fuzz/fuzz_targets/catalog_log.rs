//! No write-ahead log causes a panic, and damage is never placed beyond the end of one.

#![no_main]

// By its path, so that the fuzzer need not build RocksDB.
#[path = "../../coordinator/src/catalog/database/wal.rs"]
mod wal;

libfuzzer_sys::fuzz_target!(|log: &[u8]| {
    assert!(wal::first_damage(log).is_none_or(|at| at < log.len()));
});
