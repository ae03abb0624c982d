//! The RocksDB database that holds both the log and the catalog.
//!
//! One database means one write-ahead log, so what survives a crash is a prefix of what was written:
//! the catalog is never ahead of the Raft log, nor behind what the log has dropped.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::RwLock;
use rocksdb::{BlockBasedOptions, Cache, DB, LogLevel, Options, WriteBatch, WriteOptions};

use super::snapshot;
use crate::consensus::StoreError;

/// The newest catalog format that this release reads. A catalog's own is its cluster's active version.
pub const FORMAT_VERSION: u32 = ropewalk_api::versions::CATALOG_FORMAT;
pub const FORMAT_KEY: &[u8] = b"F";

/// A database that can be closed and opened again under its readers.
pub struct Database {
    directory: PathBuf,
    open: RwLock<Option<DB>>,
    writes: AtomicU64,
}

impl Database {
    pub fn new(directory: &Path) -> Self {
        Self { directory: directory.into(), open: RwLock::new(None), writes: AtomicU64::new(0) }
    }

    pub fn reopen(&self) -> Result<(), StoreError> {
        self.close();
        make_durably(&self.directory)?;
        let options = options();
        // A later format may have more families, and RocksDB opens all or none.
        let families = DB::list_cf(&options, &self.directory).unwrap_or_default();
        let db = DB::open_cf(&options, &self.directory, families.iter().filter(|name| *name != "default"))?;
        if !has_readable_format(&db)? {
            super::cluster::stamp_format(&db)?;
        }
        snapshot::resume(&db)?;
        *self.open.write() = Some(db);
        Ok(())
    }

    pub fn close(&self) {
        *self.open.write() = None;
        self.note_write();
    }

    /// A number that has risen by the time that any change is answered.
    pub fn writes(&self) -> u64 {
        self.writes.load(Ordering::SeqCst)
    }

    fn note_write(&self) {
        self.writes.fetch_add(1, Ordering::SeqCst);
    }

    pub fn with<T>(&self, work: impl FnOnce(&DB) -> Result<T, StoreError>) -> Result<T, StoreError> {
        work(self.open.read().as_ref().ok_or_else(closed)?)
    }

    /// Keeps readers out during `work`. If that fails the database is closed, so none sees half of it.
    pub fn exclusively(&self, work: impl FnOnce(&DB) -> Result<(), StoreError>) -> Result<(), StoreError> {
        let mut open = self.open.write();
        self.note_write();
        work(open.as_ref().ok_or_else(closed)?).inspect_err(|_| *open = None)
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn write(&self, batch: WriteBatch, sync: bool) -> Result<(), StoreError> {
        let mut options = WriteOptions::default();
        options.set_sync(sync);
        let written = self.with(|db| Ok(db.write_opt(batch, &options)?));
        self.note_write();
        written
    }
}

/// False if it has no format yet, and an error if it has a newer one.
pub fn has_readable_format(db: &DB) -> Result<bool, StoreError> {
    let Some(bytes) = db.get(FORMAT_KEY)? else { return Ok(false) };
    let bytes = bytes.try_into().map_err(|_| StoreError::Damaged("its format version".into()))?;
    match u32::from_be_bytes(bytes) {
        ..=FORMAT_VERSION => Ok(true),
        found => Err(StoreError::Newer { what: "the catalog", found, known: FORMAT_VERSION }),
    }
}

fn closed() -> StoreError {
    StoreError::Io("the database is closed".into())
}

/// RocksDB syncs what is in its directory, but not the directory's own entry.
fn make_durably(directory: &Path) -> std::io::Result<()> {
    fs::create_dir_all(directory)?;
    File::open(directory.join(".."))?.sync_all()
}

/// About 72 MiB at most, whatever the size of the library.
fn options() -> Options {
    let mut tables = BlockBasedOptions::default();
    tables.set_block_cache(&Cache::new_lru_cache(64 << 20));
    tables.set_cache_index_and_filter_blocks(true);
    tables.set_bloom_filter(10.0, false);

    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_block_based_table_factory(&tables);
    options.set_write_buffer_size(4 << 20);
    options.set_max_write_buffer_number(2);
    // Small files have small indexes, which the cache can hold.
    options.set_target_file_size_base(8 << 20);
    options.set_max_bytes_for_level_base(32 << 20);
    options.set_max_open_files(256);
    options.set_max_file_opening_threads(1);
    options.set_log_level(LogLevel::Warn);
    options.set_max_log_file_size(1 << 20);
    options.set_keep_log_file_num(3);
    options
}

impl From<std::io::Error> for StoreError {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::StorageFull => Self::Full,
            _ => Self::Io(error.to_string()),
        }
    }
}

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> Self {
        match error.kind() {
            rocksdb::ErrorKind::Corruption => Self::Damaged(error.into_string()),
            // The C interface has no code for it.
            _ if error.as_ref().contains("No space left") => Self::Full,
            _ => Self::Io(error.into_string()),
        }
    }
}
