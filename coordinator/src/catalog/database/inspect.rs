//! Finds out whether the files hold all that was written, without changing them.
//!
//! An opening for writing would delete the evidence: logs beyond a bad record, and tables that a
//! damaged manifest does not name.

use std::path::{Path, PathBuf};
use std::{fs, io};

use rocksdb::{DB, ReadOptions};

use super::mark::{Mark, MarkFile};
use super::{Database, chain, has_readable_format, tables, wal};
use crate::catalog::{View, log};
use crate::consensus::StoreError;

/// How much of the tables a start reads. The rest is left to the check in the background.
pub const BYTES_AT_START: usize = 256 << 20;

/// The database, open for reading, if it has lost nothing. `None` if there is none yet.
pub fn whole(directory: &Path, marks: &mut MarkFile, bytes_max: usize) -> Result<Option<DB>, StoreError> {
    marks.load()?;
    let Some(db) = open(directory)? else {
        return match &marks.mark {
            Some(mark) if mark.role.member != 0 => Err(StoreError::loss("they are missing")),
            _ => Ok(None),
        };
    };
    let member = consistent(&db)?;
    if let Some(mark) = &marks.mark {
        let is_replaced = mark.replaces.iter().flatten().any(|&id| Some(id) == member);
        match member {
            _ if is_replaced => return Err(StoreError::loss("they were found damaged before")),
            _ if mark.role.member == 0 => {}
            Some(member) if member == mark.role.member => reaches(&db, mark)?,
            None if View::new(&db).identity()?.is_none() => reaches(&db, mark)?,
            // Release 0.1.0, which leaves the mark alone, has restored or replaced the catalog.
            _ => marks.mark = None,
        }
    }
    let manifest = manifest(directory)?;
    if marks.mark.as_ref().is_none_or(|mark| mark.manifest != manifest) {
        check_logs(directory)?;
    }
    read_through(&db, &[], bytes_max)?;
    Ok(Some(db))
}

/// Opens for reading what comes before the first bad record of the logs.
pub fn open(directory: &Path) -> Result<Option<DB>, StoreError> {
    if !directory.join("CURRENT").try_exists()? {
        let has_content = !files(directory, "sst")?.is_empty() || !files(directory, "log")?.is_empty();
        return if has_content { Err(StoreError::loss("CURRENT is missing")) } else { Ok(None) };
    }
    // A later format may have more families, which an opening for reading need not name.
    match DB::open_for_read_only(&tables::options(), directory, false).map_err(StoreError::from) {
        Err(StoreError::Io(cause)) if cause.contains("No such file") || !is_outside_cause(&cause) => {
            Err(StoreError::loss(cause))
        }
        db => db.map(Some),
    }
}

/// Whether an opening failed for a reason other than what the files hold.
fn is_outside_cause(cause: &str) -> bool {
    cause.starts_with("IO error") || cause == tables::NEWER_FORMAT_REMEDY
}

/// Fails unless `db` is some past state of a catalog. Gives its member, if it has one yet.
pub fn consistent(db: &DB) -> Result<Option<u64>, StoreError> {
    let has_format = has_readable_format(db)?;
    let member = log::member(db)?;
    if member.is_some() && !has_format {
        return Err(StoreError::loss("the start of its history is missing"));
    }
    chain::check(db)?;
    log::terms(db)?;
    Ok(member)
}

fn reaches(db: &DB, mark: &Mark) -> Result<(), StoreError> {
    match chain::count(db)? {
        held if held < mark.writes => Err(StoreError::loss(format_args!(
            "it has gone back in time, and holds {held} of the {} writes that it had stored",
            mark.writes
        ))),
        _ => Ok(()),
    }
}

fn check_logs(directory: &Path) -> Result<(), StoreError> {
    for path in files(directory, "log")? {
        if let Some(at) = wal::first_damage(&fs::read(&path)?) {
            let name = path.file_name().unwrap_or_default().display();
            return Err(StoreError::loss(format_args!("{name} has a bad record at byte {at}")));
        }
    }
    Ok(())
}

/// Reads about `bytes_max` of records from `from` on, which checks them. Says where to go on, if anywhere.
pub fn read_through(db: &DB, from: &[u8], bytes_max: usize) -> Result<Option<Vec<u8>>, StoreError> {
    let mut options = ReadOptions::default();
    options.fill_cache(false);
    let (mut records, mut bytes) = (db.raw_iterator_opt(options), 0);
    records.seek(from);
    while let Some((key, value)) = records.item() {
        if bytes >= bytes_max {
            return Ok(Some(key.into()));
        }
        bytes += key.len() + value.len();
        records.next();
    }
    records.status()?;
    Ok(None)
}

/// The name of the manifest in use.
pub fn manifest(directory: &Path) -> io::Result<String> {
    Ok(String::from_utf8_lossy(&fs::read(directory.join("CURRENT"))?).trim().into())
}

/// The files in `directory` with this extension, in order; none if it is missing.
pub fn files(directory: &Path, extension: &str) -> io::Result<Vec<PathBuf>> {
    let mut paths = match fs::read_dir(directory) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        entries => entries?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>()?,
    };
    paths.retain(|path| path.extension().is_some_and(|found| found == extension));
    paths.sort();
    Ok(paths)
}

impl Database {
    /// Reads all of a database that is not open, and gives it if it has lost nothing.
    pub fn inspect(&self) -> Result<Option<DB>, StoreError> {
        whole(&self.directory, &mut self.mark.lock(), usize::MAX)
    }
}
