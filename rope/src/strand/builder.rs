//! Makes a strand's index while its bytes stream past.

use std::ops::Range;

use super::{BlockTable, Description, Error, Sample, Sections, StrandIndex, header};
use crate::{Piece, RopeTime, StrandId, Ticks};

/// Shorter pauses are kept: they are part of speech, and would save next to nothing.
const SILENCE_MIN: RopeTime = RopeTime(RopeTime::SECOND.0 / 2);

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
    /// For each block, how many bytes have been fed at its end. Those of silence count.
    ends: Vec<u64>,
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

impl Sealed {
    /// The index and head of a strand whose blocks have their checksums.
    pub(crate) fn new(description: Description, blocks: BlockTable, sample_tables: &[u8]) -> Self {
        let mut head = header::encode(&description, &blocks);
        let sections = sections(head.len(), &blocks);
        head.extend(sample_tables);
        head.resize(sections.blocks_start() as usize, 0);
        Self { index: StrandIndex { description, sections, blocks }, head }
    }

    /// The strand with this `head` as it would be if it had been made under `id`. Its blocks are the same.
    pub fn renamed(head: &[u8], id: StrandId) -> Result<Self, Error> {
        let StrandIndex { mut description, sections, blocks } = StrandIndex::decode(head)?;
        let tables = sections.sample_tables();
        let tables =
            head.get(tables.start as usize..tables.end as usize).ok_or(Error::Damaged("sample table"))?;
        for piece in &mut description.origin.pieces {
            match piece {
                Piece::Interval(interval) if interval.strand == description.id => interval.strand = id,
                _ => {}
            }
        }
        Ok(Self::new(Description { id, ..description }, blocks, tables))
    }
}

fn sections(index_bytes: usize, blocks: &BlockTable) -> Sections {
    Sections {
        index_bytes: index_bytes as u64,
        sample_tables_bytes: blocks.sample_tables(0..blocks.len()).len() as u64,
        blocks_bytes: blocks.offset_of(blocks.len()),
    }
}

impl Builder {
    /// Plans a strand of `samples`, in decode order.
    pub fn new(description: Description, samples: &[Sample], granularity: Granularity) -> Self {
        Self::with_silence(description, samples, granularity, &[])
    }

    /// The same for audio, of which each sample is `silent` or not. Stretches of silence that last half
    /// a second or fill a block become blocks with no bytes; write only what [`Self::stored`] returns.
    pub fn with_silence(
        description: Description,
        samples: &[Sample],
        granularity: Granularity,
        silent: &[bool],
    ) -> Self {
        let timescale = description.format.timescale;
        let duration = granularity.duration.to_ticks(timescale);
        let pause = duration.min(SILENCE_MIN.to_ticks(timescale));
        let (mut blocks, mut sample_tables, mut ends) = (BlockTable::default(), Vec::new(), Vec::new());
        let mut end = 0;
        for (mut rest, is_silent) in stretches(samples, silent, pause) {
            while !rest.is_empty() {
                let block;
                (block, rest) = rest.split_at(block_length(rest, duration, granularity.size_bytes_max));
                if is_silent {
                    blocks.push_silence(block, &mut sample_tables);
                } else {
                    blocks.push_samples(block, &mut sample_tables);
                }
                end += block.iter().map(|sample| u64::from(sample.size_bytes)).sum::<u64>();
                ends.push(end);
            }
        }
        // Checksums have a fixed width, so the index has its final size already.
        let sections = sections(header::encode(&description, &blocks).len(), &blocks);
        let index = StrandIndex { description, sections, blocks };
        Self { index, sample_tables, ends, block: 0, fed_bytes: 0 }
    }

    /// The strand that it makes.
    pub fn id(&self) -> crate::StrandId {
        self.index.description.id
    }

    /// The sizes of the file's parts.
    pub fn sections(&self) -> Sections {
        self.index.sections
    }

    /// What the catalog will keep of it. No checksum is among that.
    #[doc(hidden)]
    pub fn info(&self) -> super::StrandInfo {
        self.index.info()
    }

    /// Takes the next bytes of the samples, in pieces of any size.
    pub fn feed(&mut self, bytes: &[u8]) {
        self.stored(bytes);
    }

    /// Does what [`Self::feed`] does, and returns the parts of `bytes` that belong in the file: all but
    /// those of silent blocks.
    pub fn stored(&mut self, bytes: &[u8]) -> Vec<Range<usize>> {
        let (mut kept, mut at) = (Vec::<Range<usize>>::new(), 0);
        while at < bytes.len() && self.block < self.ends.len() {
            let missing = self.ends[self.block] - self.fed_bytes;
            let piece = at..at + (bytes.len() - at).min(missing as usize);
            if !self.index.blocks[self.block].is_silent() {
                let checksum = self.index.blocks.checksum_mut(self.block);
                *checksum = crc32c::crc32c_append(*checksum, &bytes[piece.clone()]);
                match kept.last_mut() {
                    Some(last) if last.end == at => last.end = piece.end,
                    _ => kept.push(piece.clone()),
                }
            }
            self.fed_bytes += piece.len() as u64;
            self.block += usize::from(piece.len() as u64 == missing);
            at = piece.end;
        }
        self.fed_bytes += (bytes.len() - at) as u64;
        kept
    }

    /// The index, for one who knows the blocks' checksums and so feeds nothing.
    pub(crate) fn with_checksums(mut self, checksums: impl Iterator<Item = u32>) -> StrandIndex {
        for (number, checksum) in (0..self.index.blocks.len()).zip(checksums) {
            *self.index.blocks.checksum_mut(number) = checksum;
        }
        self.index
    }

    /// `None` unless exactly the samples' bytes were fed.
    pub fn seal(self) -> Option<Sealed> {
        (self.fed_bytes == self.ends.last().copied().unwrap_or(0))
            .then(|| Sealed::new(self.index.description, self.index.blocks, &self.sample_tables))
    }
}

/// Divides `samples` into sound and silence. Silence counts if it lasts `pause` or is all there is.
fn stretches<'a>(samples: &'a [Sample], silent: &[bool], pause: Ticks) -> Vec<(&'a [Sample], bool)> {
    let (mut stretches, mut sound_start, mut at) = (Vec::new(), 0, 0);
    for run in silent[..silent.len().min(samples.len())].chunk_by(|a, b| a == b) {
        let own = &samples[at..at + run.len()];
        let duration: i64 = own.iter().map(|sample| i64::from(sample.duration)).sum();
        if run[0] && (duration >= pause.0 || own.len() == samples.len()) {
            stretches.extend([(&samples[sound_start..at], false), (own, true)]);
            sound_start = at + run.len();
        }
        at += run.len();
    }
    stretches.push((&samples[sound_start..], false));
    stretches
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
