//! The backup file.
//!
//! ```text
//! RWBACKUP | format version | header | parts ... | an empty field | SHA-256 of all before it
//! ```
//!
//! The header and each part are a field: a length in four bytes, big-endian, and that many bytes.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use jiff::Timestamp;
use ropewalk_rope::ClusterId;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::catalog::{records, snapshot};
use crate::consensus::StoreError;

const MAGIC: &[u8; 8] = b"RWBACKUP";
const FORMAT_VERSION: u32 = 1;
/// A part ends with the record that takes it past 512 KiB, and no record comes near this.
const FIELD_BYTES_MAX: u32 = 64 << 20;

/// Why a backup, or a catalog that stands in for one, can't be used.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The file is something else.
    #[error("it is not a Ropewalk backup; `ropewalk backup FILE` makes one")]
    Foreign,
    /// The file ends early.
    #[error("the backup is cut short; copy it again, or use another")]
    Truncated,
    /// The file does not match its checksum.
    #[error("the backup is damaged; copy it again, or use another")]
    Damaged,
    /// The catalog holds no whole state.
    #[error("this coordinator had not yet received the whole catalog; use another, or a backup")]
    Unfinished,
    /// The file can't be read.
    #[error(transparent)]
    Io(io::Error),
    /// It is too new, or a database failed.
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof { Self::Truncated } else { Self::Io(error) }
    }
}

/// What a backup says about itself.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    /// The cluster that it was taken of.
    pub cluster: ClusterId,
    /// The release that took it.
    pub release: String,
    /// The format of its records.
    pub catalog_format: u32,
    /// When it was taken.
    pub taken_at: Timestamp,
}

/// A backup that was read to its end and found whole.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Summary {
    /// Its header.
    #[serde(flatten)]
    pub header: Header,
    /// How many ropes it has.
    pub ropes: u64,
    /// The size of its file.
    pub size_bytes: u64,
}

/// Makes the file piece by piece.
pub(super) struct Writer {
    pending: Vec<u8>,
    checksum: Sha256,
}

impl Writer {
    pub fn new(header: &Header) -> Self {
        let pending = [&MAGIC[..], &FORMAT_VERSION.to_be_bytes(), &field(&records::encode(header))].concat();
        Self { pending, checksum: Sha256::new() }
    }

    pub fn part(&mut self, part: &[u8]) -> Vec<u8> {
        if !part.is_empty() {
            self.pending.extend(field(part));
        }
        self.checksum.update(&self.pending);
        std::mem::take(&mut self.pending)
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.pending.extend(field(&[]));
        [self.part(&[]), self.checksum.finalize().to_vec()].concat()
    }
}

fn field(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

struct Reader {
    file: BufReader<File>,
    checksum: Sha256,
}

impl Reader {
    fn bytes(&mut self, count: u32) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        self.file.by_ref().take(count.into()).read_to_end(&mut bytes)?;
        self.checksum.update(&bytes);
        if bytes.len() == count as usize { Ok(bytes) } else { Err(Error::Truncated) }
    }

    fn number(&mut self) -> Result<u32, Error> {
        Ok(self.bytes(4)?.into_iter().fold(0, |sum, byte| sum << 8 | u32::from(byte)))
    }

    fn field(&mut self) -> Result<Vec<u8>, Error> {
        match self.number()? {
            length @ ..=FIELD_BYTES_MAX => self.bytes(length),
            _ => Err(Error::Damaged),
        }
    }
}

/// Whether the file starts as a backup does.
pub fn is_backup(path: &Path) -> io::Result<bool> {
    let mut start = Vec::new();
    File::open(path)?.take(MAGIC.len() as u64).read_to_end(&mut start)?;
    Ok(start == MAGIC)
}

/// Reads the whole file, and says what it holds if this release can restore it.
pub fn verify(path: &Path) -> Result<Summary, Error> {
    read(path, |_| Ok(()))
}

/// Hands each part's records to `take`. They can be trusted only once this has succeeded.
pub(super) fn read(
    path: &Path,
    mut take: impl FnMut(snapshot::Pairs) -> Result<(), StoreError>,
) -> Result<Summary, Error> {
    let file = File::open(path)?;
    let size_bytes = file.metadata()?.len();
    let mut reader = Reader { file: BufReader::new(file), checksum: Sha256::new() };
    match reader.bytes(MAGIC.len() as u32) {
        Ok(start) if start == MAGIC => {}
        Err(error @ Error::Io(_)) => return Err(error),
        _ => return Err(Error::Foreign),
    }
    refuse_newer("the backup", reader.number()?, FORMAT_VERSION)?;
    let header: Header = serde_json::from_slice(&reader.field()?).map_err(|_| Error::Damaged)?;
    refuse_newer("the catalog in the backup", header.catalog_format, crate::catalog::FORMAT_VERSION)?;

    let (mut ropes, totals) = (0, records::totals());
    loop {
        let part = reader.field()?;
        if part.is_empty() {
            break;
        }
        let pairs = snapshot::pairs(&part).map_err(|_| Error::Damaged)?;
        if let Some((_, value)) = pairs.iter().find(|pair| pair.0 == totals.0) {
            ropes = records::decode::<records::Totals>(value).map_err(|_| Error::Damaged)?.ropes;
        }
        take(pairs)?;
    }
    let expected = reader.checksum.clone().finalize();
    if reader.bytes(expected.len() as u32)? != expected[..] || reader.file.read(&mut [0])? > 0 {
        return Err(Error::Damaged);
    }
    Ok(Summary { header, ropes, size_bytes })
}

fn refuse_newer(what: &'static str, found: u32, known: u32) -> Result<(), StoreError> {
    if found > known { Err(StoreError::Newer { what, found, known }) } else { Ok(()) }
}
