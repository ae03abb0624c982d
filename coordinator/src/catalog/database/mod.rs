//! The RocksDB database that holds both the log and the catalog.
//!
//! One database means one write-ahead log, so what survives a crash is a prefix of what was written:
//! the catalog is never ahead of the Raft log, nor behind what the log has dropped. Damage can leave
//! less than that, so the files are [inspected](inspect) before RocksDB may change them.

pub(super) mod chain;
pub(super) mod inspect;
mod mark;
mod rebuild;
mod room;
mod tables;
#[cfg(test)]
mod tests;
mod wal;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::{Mutex, RwLock};
use rocksdb::{DB, WriteBatch};

use super::snapshot;
use crate::consensus::StoreError;
pub use mark::Role;
use mark::{MARK_NAME, MarkFile};

/// The newest catalog format that this release reads. A catalog's own is its cluster's active version.
pub const FORMAT_VERSION: u32 = ropewalk_api::versions::CATALOG_FORMAT;
pub const FORMAT_KEY: &[u8] = b"F";
/// The database's name in a data directory.
const DIRECTORY_NAME: &str = "catalog";

/// A database that can be closed and opened again under its readers.
pub struct Database {
    directory: PathBuf,
    /// Taken before `mark` and `failure`.
    open: RwLock<Option<DB>>,
    /// Whether it was opened only for reading, for lack of space.
    read_only: AtomicBool,
    /// Whether it is empty because a damaged one was set aside.
    rebuilding: AtomicBool,
    mark: Mutex<MarkFile>,
    /// Why it takes no writes until it is opened again.
    failure: Mutex<Option<StoreError>>,
    writes: AtomicU64,
    pub(super) changes: super::changes::Changes,
}

impl Database {
    /// One that keeps everything in `directory`.
    pub fn new(directory: &Path) -> Self {
        Self::with_mark(directory.into(), directory.join(MARK_NAME))
    }

    /// The one in a data directory. Its mark lies beside it, and so also tells of a lost or swapped folder.
    pub fn in_data(data: &Path) -> Self {
        Self::with_mark(data.join(DIRECTORY_NAME), data.join(MARK_NAME))
    }

    fn with_mark(directory: PathBuf, mark: PathBuf) -> Self {
        let (open, read_only, rebuilding, failure, writes, changes) = Default::default();
        Self {
            directory,
            open,
            read_only,
            rebuilding,
            mark: MarkFile::new(mark).into(),
            failure,
            writes,
            changes,
        }
    }

    /// On a full file system it opens for reading, and [`Self::failure`] says so.
    pub fn reopen(&self) -> Result<(), StoreError> {
        // Whatever can still be read stays open meanwhile.
        match self.failure() {
            Some(failure) if failure.is_loss() => return Err(failure),
            Some(StoreError::Full) if self.read_only.load(Ordering::SeqCst) => {
                room::to_open(&self.directory)?
            }
            _ => {}
        }
        let mut open = self.open.write();
        *open = None;
        self.note_write();
        self.read_only.store(false, Ordering::SeqCst);
        let db = self.open_files().inspect_err(|error| self.fail(error))?;
        *self.failure.lock() = self.read_only.load(Ordering::SeqCst).then_some(StoreError::Full);
        *open = Some(db);
        Ok(())
    }

    fn open_files(&self) -> Result<DB, StoreError> {
        let inspected = inspect::whole(&self.directory, &mut self.mark.lock(), inspect::BYTES_AT_START)?;
        make_durably(&self.directory)?;
        match (room::to_open(&self.directory), inspected) {
            (Err(StoreError::Full), Some(db)) if !snapshot::is_being_installed(&db)? => {
                self.read_only.store(true, Ordering::SeqCst);
                return Ok(db);
            }
            (room, _) => room?,
        }
        let db = DB::open(&tables::options(), &self.directory)?;
        if !has_readable_format(&db)? {
            super::cluster::stamp_format(&db)?;
        }
        snapshot::resume(&db).map_err(|error| match error {
            StoreError::Damaged(what) => StoreError::loss(what),
            other => other,
        })?;
        tables::rewrite_foreign(&db)?;
        Ok(db)
    }

    /// Moves what the write-ahead log holds into tables, so that a stopped member depends on no log.
    pub fn close(&self) {
        let open = self.open.write().take();
        self.note_write();
        if let Some(db) = open.filter(|_| self.failure().is_none()) {
            let flush = || {
                room::to_open(&self.directory)?;
                db.flush()?;
                self.mark.lock().raise(chain::count(&db)?)
            };
            if let Err(error) = flush() {
                tracing::warn!(%error, "could not flush the catalog; the next start replays its log");
            }
        }
    }

    /// Why it takes no writes, if it doesn't.
    pub fn failure(&self) -> Option<StoreError> {
        self.failure.lock().clone()
    }

    /// Takes it out of service until it is opened again. After a loss, it never is.
    pub fn fail(&self, error: &StoreError) {
        let mut failure = self.failure.lock();
        if !failure.as_ref().is_some_and(StoreError::is_loss) {
            *failure = Some(error.clone());
        }
    }

    /// Puts in the mark whose catalog this is. All that was written so far must be durable.
    pub fn mark_as(&self, role: Role) -> Result<(), StoreError> {
        if self.read_only.load(Ordering::SeqCst) {
            return Ok(());
        }
        let writes = self.with(chain::count)?;
        self.mark.lock().set(role, writes, inspect::manifest(&self.directory)?)
    }

    /// A number that has risen by the time that any change is answered.
    pub fn writes(&self) -> u64 {
        self.writes.load(Ordering::SeqCst)
    }

    fn note_write(&self) {
        self.writes.fetch_add(1, Ordering::SeqCst);
    }

    /// A file that fails `work` takes the database out of service, whoever was reading.
    pub fn with<T>(&self, work: impl FnOnce(&DB) -> Result<T, StoreError>) -> Result<T, StoreError> {
        let open = self.open.read();
        work(open.as_ref().ok_or_else(|| self.why_closed())?).inspect_err(|error| {
            if error.is_loss() || matches!(error, StoreError::Io(cause) if cause.starts_with("IO error")) {
                self.fail(error);
            }
        })
    }

    /// Keeps readers out during `work`. If that fails the database is closed, so none sees half of it.
    pub fn exclusively(&self, work: impl FnOnce(&DB) -> Result<(), StoreError>) -> Result<(), StoreError> {
        self.check_writable()?;
        let mut open = self.open.write();
        self.note_write();
        work(open.as_ref().ok_or_else(|| self.why_closed())?).inspect_err(|_| *open = None)
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// With `sync`, the batch is durable on return, and so is the mark that says so.
    pub fn write(&self, batch: WriteBatch, sync: bool) -> Result<(), StoreError> {
        self.check_writable()?;
        let written = self.with(|db| chain::write(db, batch, sync));
        self.note_write();
        if sync { self.mark.lock().raise(written?) } else { written.map(drop) }
    }

    fn check_writable(&self) -> Result<(), StoreError> {
        self.failure().map_or_else(|| room::to_write(&self.directory), Err)
    }

    fn why_closed(&self) -> StoreError {
        self.failure().unwrap_or_else(|| StoreError::Io("the database is closed".into()))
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

/// RocksDB syncs what is in its directory, but not the directory's own entry.
fn make_durably(directory: &Path) -> std::io::Result<()> {
    fs::create_dir_all(directory)?;
    File::open(directory.join(".."))?.sync_all()
}

impl From<std::io::Error> for StoreError {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded => Self::Full,
            _ => Self::Io(error.to_string()),
        }
    }
}

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> Self {
        // The C interface has no codes for these.
        let says = |words| error.as_ref().contains(words);
        match error.kind() {
            _ if says(tables::NEWER_FORMAT) => Self::Io(tables::NEWER_FORMAT_REMEDY.into()),
            rocksdb::ErrorKind::Corruption => Self::loss(error),
            _ if says("No space left") || says("quota exceeded") => Self::Full,
            _ => Self::Io(error.into_string()),
        }
    }
}
