//! The whole catalog on its way to a member that the log can no longer bring up to date.
//!
//! It travels in parts, which the receiver gathers in a file. One synced batch then drops the old
//! catalog and sets a flag. From then on, a start that finds the flag loads the file again.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::Path;

use raft::prelude::Snapshot;
use rocksdb::{DB, Direction, IteratorMode, ReadOptions, WriteBatch};

use super::database::{Database, chain};
use super::log;
use crate::consensus::StoreError;

const FILE_NAME: &str = "incoming.snapshot";
const INSTALLING_KEY: &[u8] = b"I";
/// The catalog's keys lie between these, and Raft's own before them.
const RECORDS: [&[u8]; 2] = [b"a", b"\xff"];
/// A part ends with the record that takes it past this.
const PART_BYTES: usize = 512 << 10;

/// Hands every record of one state to `send`, a part at a time, and says which state that was.
pub fn export(
    database: &Database,
    send: impl FnMut(Vec<u8>) -> Result<(), StoreError>,
) -> Result<Snapshot, StoreError> {
    database.with(|db| {
        let state = db.snapshot();
        copy(&state, send)?;
        log::describe(&state)
    })
}

/// Hands every record of `state` to `send`, a part at a time. The last part may be empty.
pub(super) fn copy(
    state: &rocksdb::Snapshot<'_>,
    mut send: impl FnMut(Vec<u8>) -> Result<(), StoreError>,
) -> Result<(), StoreError> {
    let (mut options, mut part) = (ReadOptions::default(), Vec::new());
    options.fill_cache(false);
    for record in state.iterator_opt(IteratorMode::From(RECORDS[0], Direction::Forward), options) {
        let (key, value) = record?;
        put_field(&mut part, &key)?;
        put_field(&mut part, &value)?;
        if part.len() >= PART_BYTES {
            send(std::mem::take(&mut part))?;
        }
    }
    send(part)
}

/// Keys and their values.
pub(super) type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

/// The records of a part.
pub(super) fn pairs(mut part: &[u8]) -> Result<Pairs, StoreError> {
    let mut pairs = Vec::new();
    while !part.is_empty() {
        pairs.push((take_field(&mut part)?, take_field(&mut part)?));
    }
    Ok(pairs)
}

/// Whether the old catalog has been dropped, and the new one is not yet all there.
pub(super) fn is_being_installed(db: &DB) -> Result<bool, StoreError> {
    Ok(db.get(INSTALLING_KEY)?.is_some())
}

/// The file in which parts gather, each with its checksum.
pub struct Incoming(File);

impl Incoming {
    /// Drops whatever had gathered, unless it is being installed.
    pub fn create(database: &Database) -> Result<Self, StoreError> {
        // The database is open only while no installation is unfinished.
        let file = database.with(|_| Ok(File::create(database.directory().join(FILE_NAME))?))?;
        File::open(database.directory())?.sync_all()?;
        Ok(Self(file))
    }

    pub fn append(&mut self, part: &[u8]) -> Result<(), StoreError> {
        put_field(&mut self.0, part)?;
        Ok(self.0.write_all(&crc32c::crc32c(part).to_be_bytes())?)
    }

    /// Ends the file with an empty field, which a part's checksum never follows.
    pub fn finish(mut self) -> Result<(), StoreError> {
        put_field(&mut self.0, b"")?;
        Ok(self.0.sync_all()?)
    }
}

/// Replaces the catalog with the gathered one, and writes `batch` in the same step.
pub fn install(db: &DB, batch: WriteBatch) -> Result<(), StoreError> {
    commit_to(db, batch)?;
    resume(db)
}

pub(super) fn commit_to(db: &DB, mut batch: WriteBatch) -> Result<(), StoreError> {
    // There is no way back afterwards.
    read_parts(db.path(), |_| Ok(()))?;
    batch.delete_range(RECORDS[0], RECORDS[1]);
    batch.put(INSTALLING_KEY, b"");
    chain::write(db, batch, true).map(drop)
}

/// Finishes an installation if one was begun, and removes the file.
pub fn resume(db: &DB) -> Result<(), StoreError> {
    if is_being_installed(db)? {
        read_parts(db.path(), |part| {
            let mut batch = WriteBatch::default();
            pairs(part)?.into_iter().for_each(|(key, value)| batch.put(key, value));
            chain::write(db, batch, false).map(drop)
        })?;
        super::cluster::stamp_format(db)?;
        let mut batch = WriteBatch::default();
        batch.delete(INSTALLING_KEY);
        chain::write(db, batch, true)?;
    }
    match fs::remove_file(db.path().join(FILE_NAME)) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
        _ => Ok(()),
    }
}

fn read_parts(
    directory: &Path,
    mut take: impl FnMut(&[u8]) -> Result<(), StoreError>,
) -> Result<(), StoreError> {
    let mut file = match File::open(directory.join(FILE_NAME)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Err(damaged()),
        file => BufReader::new(file?),
    };
    loop {
        let (part, mut checksum) = (take_field(&mut file)?, [0; 4]);
        if part.is_empty() && file.fill_buf()?.is_empty() {
            return Ok(());
        }
        if file.read_exact(&mut checksum).is_err() || crc32c::crc32c(&part).to_be_bytes() != checksum {
            return Err(damaged());
        }
        take(&part)?;
    }
}

fn put_field(to: &mut impl Write, field: &[u8]) -> io::Result<()> {
    to.write_all(&(field.len() as u32).to_be_bytes())?;
    to.write_all(field)
}

fn take_field(from: &mut impl Read) -> Result<Vec<u8>, StoreError> {
    let (mut length, mut field) = ([0; 4], Vec::new());
    from.read_exact(&mut length).map_err(|_| damaged())?;
    let length = u32::from_be_bytes(length);
    from.take(length.into()).read_to_end(&mut field)?;
    if field.len() == length as usize { Ok(field) } else { Err(damaged()) }
}

fn damaged() -> StoreError {
    StoreError::Damaged("a snapshot from the leader".into())
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use raft::Storage;
    use raft::prelude::HardState;
    use tempfile::{TempDir, tempdir};

    use super::super::Origin;
    use super::super::log::Log;
    use super::*;
    use crate::consensus::Store;

    type Records = Vec<(Box<[u8]>, Box<[u8]>)>;

    fn member(origin: Origin, keys: std::ops::Range<u32>) -> (TempDir, Arc<Database>, Log) {
        let directory = tempdir().unwrap();
        let database = Arc::new(Database::new(directory.path()));
        let log = Log::open(database.clone(), origin).unwrap();
        for key in keys {
            database.with(|db| Ok(db.put(format!("r{key}"), [key as u8; 1000])?)).unwrap();
        }
        (directory, database, log)
    }

    fn records(database: &Database) -> Records {
        let from = IteratorMode::From(RECORDS[0], Direction::Forward);
        database.with(|db| Ok(db.iterator(from).map(Result::unwrap).collect())).unwrap()
    }

    fn transfer(from: &Database, to: &Database) -> Snapshot {
        let mut incoming = Incoming::create(to).unwrap();
        let snapshot = export(from, |part| {
            assert!(part.len() < PART_BYTES + 1100);
            incoming.append(&part)
        });
        incoming.finish().unwrap();
        snapshot.unwrap()
    }

    #[test]
    fn a_snapshot_in_many_parts_replaces_everything_but_the_member_s_id() {
        let (_one, leader, leader_log) = member(Origin::Founder, 0..2000);
        let (_other, follower, mut log) = member(Origin::Newcomer, 1990..2010);
        let id = log.member();
        log.install(&transfer(&leader, &follower), HardState { term: 3, vote: 9, commit: 7 }).unwrap();

        let log = Log::open(follower.clone(), Origin::Newcomer).unwrap();
        assert!(records(&follower) == records(&leader));
        assert_eq!((log.member(), log.applied(), log.roster()), (id, 1, leader_log.roster()));
        assert_eq!(log.initial_state().unwrap().hard_state, HardState { term: 3, vote: 9, commit: 1 });
    }

    #[test]
    fn a_crash_leaves_the_old_catalog_or_the_new_and_never_a_mixture() {
        let (_one, leader, _) = member(Origin::Founder, 0..2000);
        let (other, follower, _) = member(Origin::Newcomer, 1990..2010);
        let old = records(&follower);
        transfer(&leader, &follower);
        follower.reopen().unwrap();
        assert!(records(&follower) == old);

        transfer(&leader, &follower);
        follower.with(|db| commit_to(db, WriteBatch::default())).unwrap();
        follower.reopen().unwrap();
        assert!(records(&follower) == records(&leader));
        assert!(!other.path().join(FILE_NAME).exists());
    }

    #[test]
    fn a_damaged_file_is_refused_before_anything_is_dropped() {
        let (_one, leader, _) = member(Origin::Founder, 0..10);
        let (other, follower, _) = member(Origin::Newcomer, 20..30);
        let (old, path) = (records(&follower), other.path().join(FILE_NAME));
        let damages: [fn(&mut Vec<u8>); 2] = [|file| file[500] ^= 1, |file| file.truncate(file.len() - 4)];
        for damage in damages {
            transfer(&leader, &follower);
            let mut file = fs::read(&path).unwrap();
            damage(&mut file);
            fs::write(&path, file).unwrap();
            assert_eq!(follower.with(|db| install(db, WriteBatch::default())), Err(damaged()));
            assert!(records(&follower) == old);
        }
    }
}
