//! One strand file, read with plain calls.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ropewalk_rope::strand::{self, Sample, StrandIndex};
use ropewalk_rope::stripe::{Geometry, INDEX_BLOCK, Label, TABLES_BLOCK, Unit};
use ropewalk_rope::{RopeTime, StrandId, Ticks};

/// How much is read in search of the index, each in turn. No checksum vouches for its stated size.
const INDEX_BYTES: [u64; 3] = [64 << 10, 4 << 20, 128 << 20];

/// Where a strand's blocks are.
enum Source {
    File(PathBuf),
    /// By slot.
    Shards(Geometry, Vec<Option<StrandFile>>),
}

pub(super) struct StrandFile {
    source: Source,
    pub index: Arc<StrandIndex>,
    /// All sample tables.
    pub tables: Vec<u8>,
    /// The blocks whose bytes or sample table can't be read or fail their checksum, ascending.
    pub damaged: Vec<usize>,
    size_bytes: u64,
}

impl StrandFile {
    /// Reads the whole file. It is not kept open, since a recording may have thousands.
    pub fn examine(path: PathBuf, id: StrandId) -> io::Result<Self> {
        let file = File::open(&path)?;
        let (index, size_bytes) = (Arc::new(read_index(&file)?), file.metadata()?.len());
        if index.description.id != id {
            return Err(io::Error::other(format!("it holds another strand, {}", index.description.id)));
        }
        Label::of(&index.description.format).transpose().map_err(io::Error::other)?;
        let mut tables = vec![0; index.blocks.sample_tables(0..index.blocks.len()).len()];
        // Whatever is not read fails its checksum.
        let _ = file.read_exact_at(&mut tables, index.sections.sample_tables().start);
        let mut this = Self { source: Source::File(path), index, tables, damaged: Vec::new(), size_bytes };
        let is_damaged = |&number: &usize| this.samples(number).is_err() || this.read(&file, number).is_err();
        this.damaged = (0..this.index.blocks.len()).filter(is_damaged).collect();
        Ok(this)
    }

    /// The strand that `shards` are of, by slot. Its damaged blocks are those that too few of them have.
    pub fn of_shards(label: Label, shards: Vec<Option<Self>>) -> io::Result<Self> {
        let intact = |block| {
            shards
                .iter()
                .flatten()
                .filter(move |it| block < it.index.blocks.len() && !it.damaged.contains(&block))
        };
        let head = |block| intact(block).find_map(|shard| shard.block(block).ok());
        let index = head(INDEX_BLOCK).and_then(|bytes| StrandIndex::decode(&bytes).ok());
        let index = index.filter(|index| index.description.id == label.strand);
        let index =
            Arc::new(index.ok_or_else(|| io::Error::other("none of its shards has its index intact"))?);
        let (tables, size_bytes) = (head(TABLES_BLOCK).unwrap_or_default(), index.sections.file_bytes());
        let source = Source::Shards(Geometry::new(&label, &index.blocks), shards);
        let mut this = Self { source, index, tables, damaged: Vec::new(), size_bytes };
        let is_damaged = |&number: &usize| this.samples(number).is_err() || this.block(number).is_err();
        this.damaged = (0..this.index.blocks.len()).filter(is_damaged).collect();
        Ok(this)
    }

    /// What it says of itself, if it is a shard. Only its index is read.
    pub fn label(path: &Path) -> Option<Label> {
        Label::of(&read_index(&File::open(path).ok()?).ok()?.description.format)?.ok()
    }

    /// Whether it holds the rest of an uploaded file, and no media.
    pub fn is_remainder(&self) -> bool {
        self.index.description.format.codec == ropewalk_media::original::CODEC
    }

    pub fn id(&self) -> StrandId {
        self.index.description.id
    }

    /// A sentence on what is wrong with it.
    pub fn damage(&self) -> Option<String> {
        let (blocks, expected) = (&self.index.blocks, self.index.sections.file_bytes());
        let size =
            (self.size_bytes != expected).then(|| format!("it has {} bytes of {expected}", self.size_bytes));
        let content = self.damaged.first().map(|&first| {
            let (count, at_s) = (self.damaged.len(), self.time(blocks.start_of(first)).seconds());
            format!("{count} of its {} blocks are damaged, the first at {at_s:.1} s", blocks.len())
        });
        size.into_iter().chain(content).reduce(|size, content| format!("{size}; {content}"))
    }

    pub fn time(&self, ticks: Ticks) -> RopeTime {
        RopeTime::from_ticks(ticks, self.index.description.format.timescale)
    }

    pub fn tables_of(&self, blocks: Range<usize>) -> Option<&[u8]> {
        self.tables.get(self.index.blocks.sample_tables(blocks))
    }

    pub fn samples(&self, number: usize) -> Result<Vec<Sample>, strand::Error> {
        self.index.blocks.samples(number, self.tables_of(number..number + 1).unwrap_or_default())
    }

    /// A block's bytes, or zeros for one that is known to be damaged.
    pub fn block(&self, number: usize) -> io::Result<Vec<u8>> {
        if self.damaged.binary_search(&number).is_ok() {
            return Ok(vec![0; self.index.blocks[number].size_bytes as usize]);
        }
        let (geometry, shards) = match &self.source {
            Source::File(path) => return self.read(&File::open(path)?, number),
            Source::Shards(geometry, shards) => (geometry, shards),
        };
        let read = |unit: &Unit| {
            let shard =
                shards[unit.slot].as_ref().filter(|it| unit.shard_blocks.end <= it.index.blocks.len())?;
            let block =
                |block| shard.damaged.binary_search(&block).err().and_then(|_| shard.block(block).ok());
            Some(unit.shard_blocks.clone().map(block).collect::<Option<Vec<_>>>()?.concat())
        };
        let bytes = geometry.read_block((&self.index.blocks, number), read).map_err(io::Error::other)?;
        self.checked(number, bytes)
    }

    fn read(&self, file: &File, number: usize) -> io::Result<Vec<u8>> {
        let block = &self.index.blocks[number];
        let mut bytes = vec![0; block.size_bytes as usize];
        file.read_exact_at(&mut bytes, self.index.sections.blocks_start() + block.offset_bytes)?;
        self.checked(number, bytes)
    }

    fn checked(&self, number: usize, bytes: Vec<u8>) -> io::Result<Vec<u8>> {
        let block = &self.index.blocks[number];
        if bytes.len() != block.size_bytes as usize
            || (!bytes.is_empty() && crc32c::crc32c(&bytes) != block.checksum)
        {
            return Err(io::Error::other(strand::Error::Damaged("block")));
        }
        Ok(bytes)
    }
}

fn read_index(file: &File) -> io::Result<StrandIndex> {
    let (mut bytes, mut index) = (Vec::new(), Err(strand::Error::NotAStrand));
    for size_bytes in INDEX_BYTES {
        file.take(size_bytes - bytes.len() as u64).read_to_end(&mut bytes)?;
        index = StrandIndex::decode(&bytes);
        if !matches!(index, Err(strand::Error::Damaged(_))) {
            break;
        }
    }
    index.map_err(io::Error::other)
}
