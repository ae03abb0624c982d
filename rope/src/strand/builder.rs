//! Makes a strand's index while its bytes stream past.

use super::{BlockTable, Description, Sample, Sections, StrandIndex, header, samples};
use crate::{RopeTime, Ticks};

/// How large a block may grow (Rangan and Vin 1991, 3.3.4). A single sample may exceed both.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Granularity {
    /// A block ends when it plays this long, or at a keyframe of video unless it opened on one less
    /// than half as long ago.
    pub duration: RopeTime,
    /// A block ends before it would pass this size.
    pub size_bytes_max: u32,
}

/// Divides samples into blocks up front, so that the file's size is known before its first byte.
#[derive(Debug)]
pub struct Builder {
    index: StrandIndex,
    sample_tables: Vec<u8>,
    block: usize,
    fed_bytes: u64,
}

/// A finished index.
#[derive(Debug)]
pub struct Sealed {
    /// The index, as [`StrandIndex::decode`] would give it.
    pub index: StrandIndex,
    /// The file's bytes up to [`Sections::blocks_start`].
    pub head: Vec<u8>,
}

impl Builder {
    /// Plans a strand of `samples`, in decode order.
    pub fn new(description: Description, samples: &[Sample], granularity: Granularity) -> Self {
        let duration = granularity.duration.to_ticks(description.format.timescale);
        let (mut blocks, mut sample_tables) = (BlockTable::default(), Vec::new());
        let mut rest = samples;
        while !rest.is_empty() {
            let block;
            (block, rest) = rest.split_at(block_length(rest, duration, granularity.size_bytes_max));
            let table_start = sample_tables.len();
            samples::encode(block, &mut sample_tables);
            blocks.push_samples(block, &sample_tables[table_start..]);
        }
        // Checksums have a fixed width, so the index has its final size already.
        let sections = Sections {
            index_bytes: header::encode(&description, &blocks).len() as u64,
            sample_tables_bytes: sample_tables.len() as u64,
            blocks_bytes: blocks.offset_of(blocks.len()),
        };
        Self { index: StrandIndex { description, sections, blocks }, sample_tables, block: 0, fed_bytes: 0 }
    }

    /// The strand that it makes.
    pub fn id(&self) -> crate::StrandId {
        self.index.description.id
    }

    /// The sizes of the file's parts.
    pub fn sections(&self) -> Sections {
        self.index.sections
    }

    /// Takes the next bytes of the samples, in pieces of any size.
    pub fn feed(&mut self, mut bytes: &[u8]) {
        let blocks = &mut self.index.blocks;
        while !bytes.is_empty() && self.block < blocks.len() {
            let missing = blocks.offset_of(self.block + 1) - self.fed_bytes;
            let piece;
            (piece, bytes) = bytes.split_at(bytes.len().min(missing as usize));
            let checksum = blocks.checksum_mut(self.block);
            *checksum = crc32c::crc32c_append(*checksum, piece);
            self.fed_bytes += piece.len() as u64;
            self.block += usize::from(piece.len() as u64 == missing);
        }
        self.fed_bytes += bytes.len() as u64;
    }

    /// `None` unless exactly the samples' bytes were fed.
    pub fn seal(self) -> Option<Sealed> {
        (self.fed_bytes == self.index.sections.blocks_bytes).then(|| {
            let mut head = header::encode(&self.index.description, &self.index.blocks);
            head.extend(self.sample_tables);
            head.resize(self.index.sections.blocks_start() as usize, 0);
            Sealed { index: self.index, head }
        })
    }
}

/// How many of `samples` go into the next block.
fn block_length(samples: &[Sample], duration_max: Ticks, size_bytes_max: u32) -> usize {
    let (mut duration, mut size_bytes, mut count) = (0, 0, 0);
    for sample in samples.iter().take(u16::MAX.into()) {
        size_bytes += u64::from(sample.size_bytes);
        let starts_group = count > 0 && sample.keyframe && !samples[count - 1].keyframe;
        let full = duration >= duration_max.0
            || (starts_group && (duration * 2 >= duration_max.0 || !samples[0].keyframe))
            || size_bytes > size_bytes_max.into()
            || sample.entry != samples[0].entry;
        if count > 0 && full {
            break;
        }
        duration += i64::from(sample.duration);
        count += 1;
    }
    count
}
