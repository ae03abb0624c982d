//! Where each block of a striped strand lies. It follows from the sizes of the blocks alone, so it is part
//! of the stored format, and any shard can be made again bit for bit.

use std::ops::Range;

use super::code::CHUNK_BYTES;
use super::shard::FIRST_UNIT_BLOCK;
use super::{Code, Label};
use crate::strand::BlockTable;

/// Parity is stored in blocks of this size, so that a bad sector costs only one of them.
const PARITY_BLOCK_BYTES: u64 = 1 << 20;
/// The sizes that are tried for a stripe's units, in 32nds of the usual one, the best first.
const SIZES_TRIED: [u64; 17] = [32, 33, 31, 34, 30, 35, 29, 36, 28, 37, 27, 38, 26, 39, 25, 40, 24];

/// Some or all of one unit.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Unit {
    /// Its place in its stripe. Data comes before parity.
    pub position: usize,
    /// Whose shard has it.
    pub slot: usize,
    /// The strand's numbers for its blocks. Parity has none.
    pub blocks: Range<usize>,
    /// The shard's numbers for them.
    pub shard_blocks: Range<usize>,
    /// Where they lie in the whole unit.
    pub bytes: Range<u64>,
    /// Where the whole unit starts, from the first byte of its shard's first one.
    pub offset_bytes: u64,
}

/// The stripes of one strand.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Geometry {
    code: Code,
    /// Where each block starts, and then the end of the last.
    offsets: Vec<u64>,
    /// Stripe by stripe, in the order of their positions.
    units: Vec<Unit>,
}

impl Geometry {
    /// That of the strand with these `blocks`.
    pub fn new(label: &Label, blocks: &BlockTable) -> Self {
        Self::of_sizes(label, blocks.iter().map(|block| block.size_bytes.into()))
    }

    /// The same from the size of each block.
    pub fn of_sizes(label: &Label, sizes: impl IntoIterator<Item = u64>) -> Self {
        let (code, mut offsets) = (label.code, vec![0]);
        sizes.into_iter().for_each(|size| offsets.push(offsets[offsets.len() - 1] + size));
        let mut this = Self { code, offsets, units: Vec::new() };
        let (mut first, mut next_blocks) = (0, vec![FIRST_UNIT_BLOCK; code.slots()]);
        let mut next_bytes = vec![0; code.slots()];
        // Data goes round the slots in turn, and each stripe's parity lies where the next one's data starts.
        let mut first_slot = (u128::from_be_bytes(label.strand.to_bytes()) % code.slots() as u128) as usize;
        while first < this.offsets.len() - 1 {
            let cuts = this.cut(first, label.unit_bytes.into());
            let parity_bytes = this.longest(&cuts).next_multiple_of(CHUNK_BYTES as u64);
            first = cuts[code.data()];
            for position in 0..code.slots() {
                let (blocks, count, size_bytes) = match cuts.get(position..position + 2) {
                    Some(&[start, end]) => (start..end, end - start, this.offsets[end] - this.offsets[start]),
                    _ => (first..first, parity_bytes.div_ceil(PARITY_BLOCK_BYTES) as usize, parity_bytes),
                };
                let slot = (first_slot + position) % code.slots();
                let shard_blocks = next_blocks[slot]..next_blocks[slot] + count;
                let (bytes, offset_bytes) = (0..size_bytes, next_bytes[slot]);
                (next_blocks[slot], next_bytes[slot]) = (shard_blocks.end, offset_bytes + size_bytes);
                this.units.push(Unit { position, slot, blocks, shard_blocks, bytes, offset_bytes });
            }
            first_slot += code.data();
        }
        this
    }

    /// The first block of each data unit of the stripe that starts at `first`, and then its end.
    ///
    /// Parity is as long as the longest unit, so the cut is the one that makes them most alike.
    fn cut(&self, first: usize, unit_bytes: u64) -> Vec<usize> {
        let (count, data) = (self.offsets.len() - 1, self.code.data());
        let filled = |limit_bytes: u64| {
            let next = |&start: &usize| {
                let fitting =
                    self.offsets.partition_point(|&end| end <= self.offsets[start] + limit_bytes) - 1;
                Some(fitting.max(start + 1).min(count))
            };
            std::iter::successors(Some(first), next).take(data + 1).collect::<Vec<_>>()
        };
        let rest_bytes = self.offsets[count] - self.offsets[first];
        if rest_bytes <= unit_bytes * data as u64 * 3 / 2 {
            let (mut short, mut enough) = (0, rest_bytes);
            while short < enough {
                let middle = short.midpoint(enough);
                if filled(middle)[data] == count { enough = middle } else { short = middle + 1 }
            }
            return filled(enough);
        }
        // In thousandths, so that a gain of a few bytes is no reason to leave the usual size.
        let padding = |cuts: &Vec<usize>| {
            1000 * data as u64 * self.longest(cuts) / (self.offsets[cuts[data]] - self.offsets[first]).max(1)
        };
        SIZES_TRIED
            .map(|size| filled(unit_bytes * size / 32))
            .into_iter()
            .min_by_key(padding)
            .unwrap_or_default()
    }

    fn longest(&self, cuts: &[usize]) -> u64 {
        cuts.windows(2).map(|unit| self.offsets[unit[1]] - self.offsets[unit[0]]).max().unwrap_or(0)
    }

    /// Its code.
    pub fn code(&self) -> Code {
        self.code
    }

    /// Each stripe's units, in the order of their positions.
    pub fn stripes(&self) -> std::slice::Chunks<'_, Unit> {
        self.units.chunks(self.code.slots())
    }

    /// The strand's blocks in a stripe.
    pub fn blocks_of(stripe: &[Unit]) -> Range<usize> {
        stripe[0].blocks.start..stripe[stripe.len() - 1].blocks.end
    }

    /// The number of the stripe that has `block`.
    pub(super) fn stripe_of(&self, block: usize) -> usize {
        self.units.partition_point(|unit| unit.blocks.end <= block) / self.code.slots()
    }

    /// The size of each block of a unit.
    pub fn sizes(&self, unit: &Unit) -> impl Iterator<Item = u64> {
        (0..unit.shard_blocks.len()).map(|count| self.end_of(unit, count + 1) - self.end_of(unit, count))
    }

    /// Where the first `count` blocks of `unit` end in the whole of it.
    fn end_of(&self, unit: &Unit, count: usize) -> u64 {
        let own_bytes = match unit.position < self.code.data() {
            true => self.offsets[unit.blocks.start + count] - self.offsets[unit.blocks.start],
            false => count as u64 * PARITY_BLOCK_BYTES,
        };
        (unit.bytes.start + own_bytes).min(unit.bytes.end)
    }

    /// Some of the blocks of `unit`, counted from its first.
    pub(super) fn part(&self, unit: &Unit, own: Range<usize>) -> Unit {
        let shift =
            |all: &Range<usize>| (all.start + own.start).min(all.end)..(all.start + own.end).min(all.end);
        let bytes = self.end_of(unit, own.start)..self.end_of(unit, own.end);
        Unit { blocks: shift(&unit.blocks), shard_blocks: shift(&unit.shard_blocks), bytes, ..*unit }
    }

    /// The blocks of `unit` that have any of `bytes`, counted from its first.
    pub(super) fn covering(&self, unit: &Unit, bytes: &Range<u64>) -> Range<usize> {
        let own = || 0..unit.shard_blocks.len();
        let start = own().take_while(|&block| self.end_of(unit, block + 1) <= bytes.start).count();
        start..own().take_while(|&block| self.end_of(unit, block) < bytes.end).count().max(start)
    }
}
