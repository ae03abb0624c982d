//! The middle level of the index: one entry per block.

use std::ops::{Deref, Range};

use super::varint::{self, Reader};
use super::{Error, Sample, samples};
use crate::{RateProfile, RopeTime, Ticks, Timescale};

const STARTS_WITH_KEYFRAME: u8 = 1;
const HAS_OFFSETS: u8 = 2;
const HAS_NEGATIVE_OFFSETS: u8 = 4;
const SILENT: u8 = 8;
const SPACER: u8 = 16;
const HAS_LEADING_FRAMES: u8 = 32;

/// About a second of a strand: the unit of checksums and of reading.
///
/// The counts let a container's size be worked out without reading any sample table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Block {
    /// The decode time of its first sample.
    pub start: Ticks,
    /// Where it lies, from the first block's first byte.
    pub offset_bytes: u64,
    /// The size of its samples together.
    pub size_bytes: u32,
    /// CRC-32C of those bytes.
    pub checksum: u32,
    /// The number of its first sample in the strand, from zero.
    pub first_sample: u32,
    /// The composition offset of its first sample.
    pub first_composition_offset: i32,
    /// The duration of its samples, leaving out any that are much longer or shorter than the rest.
    pub usual_duration: u32,
    /// How many samples it has: at least one.
    pub sample_count: u16,
    /// How many of them are keyframes.
    pub keyframe_count: u16,
    /// How many runs of equal duration they make.
    pub duration_runs: u16,
    /// How many runs of equal composition offset they make.
    pub offset_runs: u16,
    /// The sample entry of all of them.
    pub entry: u8,
    flags: u8,
    table_start: u32,
    table_checksum: u32,
}

impl Block {
    /// Whether decoding can start at this block.
    pub fn starts_with_keyframe(&self) -> bool {
        self.flags & STARTS_WITH_KEYFRAME != 0
    }

    /// Whether any sample has a composition offset other than zero.
    pub fn has_composition_offsets(&self) -> bool {
        self.flags & HAS_OFFSETS != 0
    }

    /// Whether any sample has a composition offset below zero.
    pub fn has_negative_offsets(&self) -> bool {
        self.flags & HAS_NEGATIVE_OFFSETS != 0
    }

    /// Whether it starts an open group of pictures: the frame after its keyframe is shown before that.
    pub fn has_leading_frames(&self) -> bool {
        self.flags & HAS_LEADING_FRAMES != 0
    }

    /// Whether it stands for silence: its samples have their durations, and no bytes.
    pub fn is_silent(&self) -> bool {
        self.flags & SILENT != 0
    }

    /// When its first sample is shown.
    pub fn first_shown(&self) -> Ticks {
        self.start + Ticks(self.first_composition_offset.into())
    }

    /// Whether decoding from here gives every frame from `time` on. In an open group of pictures, the
    /// frames shown before the keyframe need the group before.
    pub fn opens_by(&self, time: Ticks) -> bool {
        self.starts_with_keyframe() && self.first_shown() <= time
    }

    /// Whether it only keeps two stretches of a gathered strand apart. It is never played.
    pub fn is_spacer(&self) -> bool {
        self.flags & SPACER != 0
    }
}

/// Every block of a strand, in order. It derefs to the slice of them.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct BlockTable {
    blocks: Vec<Block>,
    end: Ticks,
    tables_bytes: u32,
    /// The number of each silent block, and the size that it would have had.
    saved: Vec<(u32, u32)>,
}

impl Deref for BlockTable {
    type Target = [Block];

    fn deref(&self) -> &[Block] {
        &self.blocks
    }
}

impl BlockTable {
    /// The decode time at which block `number` starts; for one past the last, the strand's end.
    pub fn start_of(&self, number: usize) -> Ticks {
        self.get(number).map_or(self.end, |block| block.start)
    }

    /// Where block `number` lies; for one past the last, the size of all blocks.
    pub fn offset_of(&self, number: usize) -> u64 {
        let end = || self.last().map_or(0, |last| last.offset_bytes + u64::from(last.size_bytes));
        self.get(number).map_or_else(end, |block| block.offset_bytes)
    }

    /// Where the sample tables of `blocks` lie, from the first table's first byte.
    pub fn sample_tables(&self, blocks: Range<usize>) -> Range<usize> {
        let at = |number| self.get(number).map_or(self.tables_bytes, |block: &Block| block.table_start);
        at(blocks.start) as usize..at(blocks.end) as usize
    }

    /// The samples of block `number`, from exactly the bytes of its sample table.
    pub fn samples(&self, number: usize, table: &[u8]) -> Result<Vec<Sample>, Error> {
        self.get(number)
            .filter(|block| crc32c::crc32c(table) == block.table_checksum)
            .and_then(|block| samples::decode(table, block.sample_count, block.entry))
            .ok_or(Error::Damaged("sample table"))
    }

    /// The size that its silent blocks would have had.
    pub fn silence_saved_bytes(&self) -> u64 {
        self.saved.iter().map(|&(_, size_bytes)| u64::from(size_bytes)).sum()
    }

    /// The same for block `number`, if it is silent.
    fn saved_by(&self, number: usize) -> Option<u32> {
        let place = self.saved.binary_search_by_key(&number, |&(silent, _)| silent as usize).ok()?;
        Some(self.saved[place].1)
    }

    /// The bitrate statistics of `blocks`.
    pub fn rate(&self, blocks: Range<usize>, timescale: Timescale) -> RateProfile {
        let time = |ticks| RopeTime::from_ticks(ticks, timescale);
        let (mut clock, mut points) = (self.start_of(blocks.start), Vec::with_capacity(blocks.len()));
        for number in blocks.filter(|&number| !self[number].is_spacer()) {
            points.push((time(clock), self[number].size_bytes.into()));
            clock = clock + (self.start_of(number + 1) - self[number].start);
        }
        RateProfile::of_blocks(points, time(clock))
    }

    /// Adds a block of `samples`, and its sample table to `tables`. Its checksum comes later.
    pub(crate) fn push_samples(&mut self, samples: &[Sample], tables: &mut Vec<u8>) {
        self.push_flagged(samples, 0, tables);
    }

    /// Adds a block that holds the time of `samples` and none of their bytes (Rangan and Vin 1991, 4).
    pub(super) fn push_silence(&mut self, samples: &[Sample], tables: &mut Vec<u8>) {
        self.saved.push((self.len() as u32, samples.iter().map(|sample| sample.size_bytes).sum()));
        let emptied: Vec<_> = samples.iter().map(|&sample| Sample { size_bytes: 0, ..sample }).collect();
        self.push_flagged(&emptied, SILENT, tables);
    }

    /// Adds a block that only takes time.
    pub(crate) fn push_spacer(&mut self, duration: u32, tables: &mut Vec<u8>) {
        let sample = Sample { size_bytes: 0, duration, composition_offset: 0, keyframe: false, entry: 0 };
        self.push_flagged(&[sample], SPACER, tables);
    }

    /// Adds block `number` of `source` as it is, but under another sample entry.
    pub(crate) fn push_copy(&mut self, source: &Self, number: usize, entry: u8) {
        let Block { start, offset_bytes, first_sample, table_start, .. } = self.next_block();
        let block = Block { start, offset_bytes, first_sample, table_start, entry, ..source[number] };
        self.saved.extend(source.saved_by(number).map(|size_bytes| (self.blocks.len() as u32, size_bytes)));
        let duration = source.start_of(number + 1) - source.start_of(number);
        self.push(block, duration.0, source.sample_tables(number..number + 1).len() as u32);
    }

    fn push_flagged(&mut self, samples: &[Sample], flags: u8, tables: &mut Vec<u8>) {
        let table_start = tables.len();
        samples::encode(samples, tables);
        let table = &tables[table_start..];
        let flag = |flag: u8, set: bool| u8::from(set) * flag;
        let leads = matches!(samples, [first, next, ..] if first.keyframe
            && i64::from(first.duration) + i64::from(next.composition_offset) < first.composition_offset.into());
        let block = Block {
            size_bytes: samples.iter().map(|sample| sample.size_bytes).sum(),
            first_composition_offset: samples[0].composition_offset,
            sample_count: samples.len() as u16,
            keyframe_count: samples.iter().filter(|sample| sample.keyframe).count() as u16,
            duration_runs: samples.chunk_by(|a, b| a.duration == b.duration).count() as u16,
            offset_runs: samples.chunk_by(|a, b| a.composition_offset == b.composition_offset).count() as u16,
            entry: samples[0].entry,
            usual_duration: usual_duration(samples),
            flags: flags
                | flag(HAS_LEADING_FRAMES, leads)
                | flag(STARTS_WITH_KEYFRAME, samples[0].keyframe)
                | flag(HAS_OFFSETS, samples.iter().any(|sample| sample.composition_offset != 0))
                | flag(HAS_NEGATIVE_OFFSETS, samples.iter().any(|sample| sample.composition_offset < 0)),
            table_checksum: crc32c::crc32c(table),
            ..self.next_block()
        };
        self.push(block, samples.iter().map(|sample| i64::from(sample.duration)).sum(), table.len() as u32);
    }

    pub(super) fn checksum_mut(&mut self, number: usize) -> &mut u32 {
        &mut self.blocks[number].checksum
    }

    /// An empty block with the fields that follow from the blocks before it.
    fn next_block(&self) -> Block {
        Block {
            start: self.end,
            offset_bytes: self.offset_of(self.len()),
            first_sample: self
                .last()
                .map_or(0, |last| last.first_sample.saturating_add(last.sample_count.into())),
            table_start: self.tables_bytes,
            size_bytes: 0,
            checksum: 0,
            first_composition_offset: 0,
            usual_duration: 0,
            sample_count: 0,
            keyframe_count: 0,
            duration_runs: 0,
            offset_runs: 0,
            entry: 0,
            flags: 0,
            table_checksum: 0,
        }
    }

    fn push(&mut self, block: Block, duration: i64, table_bytes: u32) {
        self.blocks.push(block);
        self.end = self.end + Ticks(duration);
        self.tables_bytes = self.tables_bytes.saturating_add(table_bytes);
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        for (number, block) in self.iter().enumerate() {
            out.extend([block.flags, block.entry]);
            out.extend(block.checksum.to_le_bytes());
            out.extend(block.table_checksum.to_le_bytes());
            for value in [
                block.size_bytes.into(),
                block.sample_count.into(),
                block.keyframe_count.into(),
                block.duration_runs.into(),
                block.offset_runs.into(),
                block.usual_duration.into(),
                (self.start_of(number + 1) - block.start).0 as u64,
                self.sample_tables(number..number + 1).len() as u64,
            ] {
                varint::put(&mut out, value);
            }
            varint::put_signed(&mut out, block.first_composition_offset);
            if let Some(size_bytes) = self.saved_by(number) {
                varint::put(&mut out, size_bytes.into());
            }
        }
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let (mut reader, mut table) = (Reader(bytes), Self::default());
        while let Some([flags, entry]) = reader.array() {
            let mut block = Block {
                flags,
                entry,
                checksum: reader.fixed()?,
                table_checksum: reader.fixed()?,
                size_bytes: reader.unsigned()?,
                sample_count: reader.unsigned()?,
                keyframe_count: reader.unsigned()?,
                duration_runs: reader.unsigned()?,
                offset_runs: reader.unsigned()?,
                usual_duration: reader.unsigned()?,
                ..table.next_block()
            };
            let (duration, table_bytes) = (reader.unsigned()?, reader.unsigned()?);
            block.first_composition_offset = reader.signed()?;
            if block.is_silent() {
                if block.size_bytes > 0 {
                    return None;
                }
                table.saved.push((table.blocks.len() as u32, reader.unsigned()?));
            }
            table.push(block, duration, table_bytes);
        }
        table.blocks.shrink_to_fit();
        Some(table)
    }
}

/// The mean of the durations that are within a tenth of the median. Containers that count in
/// milliseconds make durations jitter, and a track's last one is often cut short.
fn usual_duration(samples: &[Sample]) -> u32 {
    let mut durations: Vec<_> = samples.iter().map(|sample| u64::from(sample.duration)).collect();
    let median = *durations.select_nth_unstable(samples.len() / 2).1;
    durations.retain(|duration| duration.abs_diff(median) <= median / 10);
    let count = durations.len() as u64;
    ((durations.iter().sum::<u64>() + count / 2) / count) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_silent_block_that_has_bytes_is_refused() {
        let entry =
            |size_bytes| [&[SILENT, 0][..], &[0; 8], &[size_bytes, 1, 1, 1, 1, 1, 1, 2, 0, 9]].concat();
        assert!(BlockTable::decode(&entry(0)).is_some_and(|table| table[0].is_silent()));
        assert!(BlockTable::decode(&entry(5)).is_none());
    }
}
