//! RocksDB's options, and a table format that is the same whichever RocksDB is linked.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use rocksdb::{
    BlockBasedOptions, BottommostLevelCompaction, Cache, ChecksumType, CompactOptions, DB, DBCompressionType,
    LogLevel, Options,
};

use super::inspect;
use crate::consensus::StoreError;

/// The newest that RocksDB 7.8 and the bundled 8.1 read.
pub const TABLE_FORMAT: u32 = 5;
/// What those say of the format that 8.11 and later write unless told otherwise.
pub const NEWER_FORMAT: &str = "unsupported format_version: 6";
pub const NEWER_FORMAT_REMEDY: &str = "its tables are not damaged, but were written with a newer RocksDB than \
    this build has; start and stop it once with this release built against that RocksDB, which rewrites them";

/// About 72 MiB at most, whatever the size of the library.
pub fn options() -> Options {
    let mut tables = BlockBasedOptions::default();
    tables.set_block_cache(&Cache::new_lru_cache(64 << 20));
    tables.set_cache_index_and_filter_blocks(true);
    tables.set_bloom_filter(10.0, false);
    tables.set_format_version(TABLE_FORMAT as i32);
    tables.set_checksum_type(ChecksumType::CRC32c);

    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_block_based_table_factory(&tables);
    // The bundled build of 0.1.0 has no codec. Its other builds wrote Snappy, which every build now reads.
    options.set_compression_type(DBCompressionType::None);
    options.set_write_buffer_size(4 << 20);
    options.set_max_write_buffer_number(2);
    // Small files have small indexes, which the cache can hold.
    options.set_target_file_size_base(8 << 20);
    options.set_max_bytes_for_level_base(32 << 20);
    options.set_max_open_files(256);
    options.set_max_file_opening_threads(1);
    // RocksDB's own log then gets nothing after the opening. A line that finds the disk full makes the
    // next one abort the process, and every error reaches the server's log anyway.
    options.set_log_level(LogLevel::Header);
    options.set_keep_log_file_num(3);
    options
}

/// Rewrites the tables if 0.1.0 left any in the format of the RocksDB that it was linked with.
pub fn rewrite_foreign(db: &DB) -> Result<(), StoreError> {
    let paths = inspect::files(db.path(), "sst")?;
    // One that can't be read has just been compacted away.
    if paths.iter().any(|path| format_of(path).is_ok_and(|format| format != TABLE_FORMAT)) {
        tracing::info!("rewriting the catalog's tables in the format that every build reads");
        let mut options = CompactOptions::default();
        options.set_bottommost_level_compaction(BottommostLevelCompaction::Force);
        db.compact_range_opt(None::<&[u8]>, None::<&[u8]>, &options);
    }
    Ok(())
}

/// A table ends with its format in four bytes and a magic number in eight.
pub fn format_of(table: &Path) -> io::Result<u32> {
    const MAGIC: u64 = 0x88e2_41b7_85f4_cff7;
    let (mut file, mut format, mut magic) = (File::open(table)?, [0; 4], [0; 8]);
    file.seek(SeekFrom::End(-12))?;
    file.read_exact(&mut format)?;
    file.read_exact(&mut magic)?;
    let is_whole = u64::from_le_bytes(magic) == MAGIC;
    is_whole.then_some(u32::from_le_bytes(format)).ok_or(io::ErrorKind::InvalidData.into())
}
