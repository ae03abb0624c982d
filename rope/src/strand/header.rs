//! The top level of the index: what the strand is, and where the other levels lie.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::varint::Reader;
use super::{ALIGNMENT_BYTES, Block, BlockTable, Error};
use crate::{Format, RateProfile, StrandId, Ticks, Track};

/// The strand format that this release writes, and the newest that it reads.
pub const FORMAT_VERSION: u32 = 1;

const MAGIC: [u8; 8] = *b"RWSTRAND";
/// The magic and six 32-bit words.
pub(super) const PREFIX_BYTES: usize = 32;

/// What a strand says about itself: enough to play it with no catalog.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    /// Its id.
    pub id: StrandId,
    /// Its coding.
    pub format: Format,
    /// The codec configurations, as whole MP4 sample entry boxes.
    #[serde(with = "base64_list")]
    pub sample_entries: Vec<Vec<u8>>,
    /// The track that it was first stored for.
    pub origin: Track,
}

/// The sizes of the parts of a strand file.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sections {
    /// The header and the block table: what [`StrandIndex::decode`] needs.
    pub index_bytes: u64,
    /// All sample tables.
    pub sample_tables_bytes: u64,
    /// All blocks.
    pub blocks_bytes: u64,
}

impl Sections {
    /// Where the sample tables lie in the file.
    pub fn sample_tables(&self) -> Range<u64> {
        self.index_bytes..self.index_bytes + self.sample_tables_bytes
    }

    /// Where the first block lies in the file.
    pub fn blocks_start(&self) -> u64 {
        self.sample_tables().end.next_multiple_of(ALIGNMENT_BYTES)
    }

    /// The size of the file.
    pub fn file_bytes(&self) -> u64 {
        (self.blocks_start() + self.blocks_bytes).next_multiple_of(ALIGNMENT_BYTES)
    }
}

/// What the catalog keeps of a strand: enough to describe a rope and admit a viewer with no disk read.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct StrandInfo {
    /// Its id.
    pub id: StrandId,
    /// Its coding.
    pub format: Format,
    /// The sum of its samples' durations.
    pub duration: Ticks,
    /// How many samples it has.
    pub sample_count: u32,
    /// How many blocks it has.
    pub block_count: u32,
    /// The sizes of its file's parts.
    pub sections: Sections,
    /// Its bitrate statistics.
    pub rate: RateProfile,
    /// The size that its silent blocks would have had.
    #[serde(default)]
    pub silence_saved_bytes: u64,
    /// Whether it was [gathered](crate::gather) from pieces of others.
    #[serde(default)]
    pub is_gathered: bool,
}

/// The two upper levels of a strand's index.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct StrandIndex {
    /// What it is.
    pub description: Description,
    /// The sizes of its file's parts.
    pub sections: Sections,
    /// Its blocks.
    pub blocks: BlockTable,
}

impl StrandIndex {
    /// From the first [`Sections::index_bytes`] of the file, or more.
    pub fn decode(bytes: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader(bytes);
        if reader.array() != Some(MAGIC) {
            return Err(Error::NotAStrand);
        }
        let mut word = || reader.fixed().ok_or(Error::Damaged("header"));
        let version = word()?;
        if version > FORMAT_VERSION {
            return Err(Error::Newer(version));
        }
        let (checksum, description_bytes) = (word()?, word()? as usize);
        let (table_bytes, table_checksum, sample_tables_bytes) = (word()? as usize, word()?, word()?);

        let header_end = PREFIX_BYTES + description_bytes;
        let description = bytes
            .get(CHECKED_FROM..header_end)
            .filter(|checked| version > 0 && crc32c::crc32c(checked) == checksum)
            .and_then(|_| serde_json::from_slice(&bytes[PREFIX_BYTES..header_end]).ok())
            .ok_or(Error::Damaged("header"))?;
        let blocks = bytes
            .get(header_end..header_end + table_bytes)
            .filter(|table| crc32c::crc32c(table) == table_checksum)
            .and_then(BlockTable::decode)
            .ok_or(Error::Damaged("block table"))?;
        let sections = Sections {
            index_bytes: (header_end + table_bytes) as u64,
            sample_tables_bytes: sample_tables_bytes.into(),
            blocks_bytes: blocks.offset_of(blocks.len()),
        };
        Ok(Self { description, sections, blocks })
    }

    /// What the catalog keeps of it.
    pub fn info(&self) -> StrandInfo {
        let format = self.description.format.clone();
        StrandInfo {
            id: self.description.id,
            duration: self.blocks.start_of(self.blocks.len()),
            sample_count: self.blocks.iter().map(|block| u32::from(block.sample_count)).sum(),
            block_count: self.blocks.len() as u32,
            sections: self.sections,
            rate: self.blocks.rate(0..self.blocks.len(), format.timescale),
            is_gathered: self.blocks.last().is_some_and(Block::is_spacer),
            silence_saved_bytes: self.blocks.silence_saved_bytes(),
            format,
        }
    }
}

/// The header's checksum covers all of the header that follows it.
const CHECKED_FROM: usize = 16;

/// The header and the block table.
pub(super) fn encode(description: &Description, blocks: &BlockTable) -> Vec<u8> {
    let description = serde_json::to_vec(description).expect("a description is plain data");
    let table = blocks.encode();
    let mut out = MAGIC.to_vec();
    for word in [
        FORMAT_VERSION,
        0,
        description.len() as u32,
        table.len() as u32,
        crc32c::crc32c(&table),
        blocks.sample_tables(0..blocks.len()).len() as u32,
    ] {
        out.extend(word.to_le_bytes());
    }
    out.extend(description);
    let checksum = crc32c::crc32c(&out[CHECKED_FROM..]);
    out[CHECKED_FROM - 4..CHECKED_FROM].copy_from_slice(&checksum.to_le_bytes());
    out.extend(table);
    out
}

mod base64_list {
    use data_encoding::BASE64;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(list: &[Vec<u8>], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(list.iter().map(|bytes| BASE64.encode(bytes)))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Vec<u8>>, D::Error> {
        Vec::<String>::deserialize(deserializer)?
            .iter()
            .map(|text| BASE64.decode(text.as_bytes()).map_err(serde::de::Error::custom))
            .collect()
    }
}
