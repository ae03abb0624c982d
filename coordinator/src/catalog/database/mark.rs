//! The high-water mark: a small file that says how many batches the database has made durable.
//!
//! A batch is synced, then the mark, and only then is anyone told. So a database that is behind its
//! mark has lost something that was promised: an entry, a term or a vote. What is missing beyond the
//! mark was never promised.
//!
//! The file has two slots that are overwritten in turn, so a write changes no metadata and a torn one
//! leaves the other. A slot is a CRC-32C of its remainder, then JSON padded with spaces.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::catalog::records;
use crate::consensus::StoreError;

pub const MARK_NAME: &str = "catalog.mark";
const FORMAT_VERSION: u32 = 1;
const SLOT_BYTES: usize = 4096;

/// Whose catalog it is, which is needed when the catalog itself can't say.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Role {
    /// 0 between the end of a damaged catalog and the start of the next.
    pub member: u64,
    /// Whether no other member has a vote.
    pub only_voter: bool,
    pub removed: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub role: Role,
    /// The number of the last batch that is known to be durable.
    pub writes: u64,
    /// RocksDB starts a manifest at each opening. With another one, a release without marks has written since.
    pub manifest: String,
    /// Set from when a damaged catalog is set aside until its member has been removed: the ids that are known.
    pub replaces: Option<Vec<u64>>,
}

#[derive(Serialize, Deserialize)]
struct Slot<Content> {
    version: u32,
    /// The slot with the higher one counts.
    generation: u64,
    mark: Content,
}

pub struct MarkFile {
    pub path: PathBuf,
    /// `None` if the file is missing, damaged, or about another catalog.
    pub mark: Option<Mark>,
    generation: u64,
    file: Option<File>,
}

impl MarkFile {
    pub fn new(path: PathBuf) -> Self {
        Self { path, mark: None, generation: 0, file: None }
    }

    pub fn load(&mut self) -> Result<(), StoreError> {
        *self = Self::new(self.path.clone());
        let mut bytes = Vec::new();
        match File::open(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            file => file?.take(2 * SLOT_BYTES as u64).read_to_end(&mut bytes)?,
        };
        let slots: Vec<_> = bytes.chunks(SLOT_BYTES).filter_map(decode).collect();
        if slots.len() < 2 {
            tracing::warn!(file = %self.path.display(), "the catalog's mark is damaged, and is written anew");
        }
        let Some(slot) = slots.into_iter().max_by_key(|slot| slot.generation) else { return Ok(()) };
        if slot.version > FORMAT_VERSION {
            let (what, found) = ("the catalog's mark", slot.version);
            return Err(StoreError::Newer { what, found, known: FORMAT_VERSION });
        }
        (self.generation, self.mark) = (slot.generation, serde_json::from_value(slot.mark).ok());
        Ok(())
    }

    /// Records that so many batches are durable. A catalog that is no member's yet has no mark.
    pub fn raise(&mut self, writes: u64) -> Result<(), StoreError> {
        match self.mark.clone().filter(|_| self.file.is_some()) {
            Some(mark) if mark.role.member != 0 => self.save(Mark { writes, ..mark }),
            _ => Ok(()),
        }
    }

    pub fn set(&mut self, role: Role, writes: u64, manifest: String) -> Result<(), StoreError> {
        let replaces = self.mark.as_ref().and_then(|mark| mark.replaces.clone());
        self.save(Mark { role, writes, manifest, replaces })
    }

    pub fn save(&mut self, mark: Mark) -> Result<(), StoreError> {
        let (file, is_first) = match self.file.take() {
            Some(file) => (file, false),
            None => (File::options().write(true).create(true).truncate(false).open(&self.path)?, true),
        };
        // The first time, both slots, so that the file has its whole size and neither is damaged.
        for _ in 0..=u8::from(is_first) {
            let generation = self.generation + 1;
            let slot = encode(&Slot { version: FORMAT_VERSION, generation, mark: &mark });
            file.write_all_at(&slot, generation % 2 * SLOT_BYTES as u64)?;
            file.sync_data()?;
            self.generation = generation;
        }
        if is_first {
            sync_parent(&self.path)?;
        }
        (self.file, self.mark) = (Some(file), Some(mark));
        Ok(())
    }

    pub fn remove(&self) -> io::Result<()> {
        match fs::remove_file(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| sync_parent(&self.path)),
        }
    }
}

pub fn sync_parent(path: &Path) -> io::Result<()> {
    File::open(path.with_file_name("."))?.sync_all()
}

fn encode(slot: &Slot<&Mark>) -> Vec<u8> {
    let mut json = records::encode(slot);
    json.resize(SLOT_BYTES - size_of::<u32>(), b' ');
    [&crc32c::crc32c(&json).to_be_bytes(), &json[..]].concat()
}

fn decode(slot: &[u8]) -> Option<Slot<serde_json::Value>> {
    let (checksum, json) = slot.split_first_chunk()?;
    (crc32c::crc32c(json).to_be_bytes() == *checksum).then(|| serde_json::from_slice(json).ok())?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_damage_leaves_the_last_mark_or_the_one_before_or_none() {
        let directory = tempfile::tempdir().unwrap();
        let mut file = MarkFile::new(directory.path().join(MARK_NAME));
        file.set(Role { member: 7, ..Role::default() }, 1, "MANIFEST-000005".into()).unwrap();
        (2..=4).for_each(|writes| file.raise(writes).unwrap());
        let (whole, mut random) = (fs::read(&file.path).unwrap(), fastrand::Rng::with_seed(1));
        let mut load = |bytes: &[u8]| {
            fs::write(&file.path, bytes).unwrap();
            file.load().map(|()| file.mark.as_ref().map(|mark| mark.writes))
        };
        assert_eq!(load(&whole), Ok(Some(4)));
        for _ in 0..200 {
            let (mut bytes, at) = (whole.clone(), random.usize(..whole.len()));
            bytes[at] ^= 1 << random.u8(..8);
            assert_eq!(load(&bytes), Ok(Some(if at < SLOT_BYTES { 4 } else { 3 })));
            assert_eq!(load(&whole[..at]), Ok((at >= SLOT_BYTES).then_some(3)));
        }
        let newer = encode(&Slot { version: 2, generation: 9, mark: &Mark::default() });
        assert!(matches!(load(&newer), Err(StoreError::Newer { found: 2, .. })));
    }
}
