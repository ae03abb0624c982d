//! The storage pattern and central merging of Wang 1994, 3.3 and 3.4: streams are laid out with gaps
//! between their blocks, and later streams go into the middle of those gaps.
//!
//! Nodes store strands contiguously instead; `docs/design/papers.md` compares the two. Sizes are in sectors.

use std::ops::Range;

/// The longest gap between blocks of `block` sectors with which a stream still plays (eq. 3.3).
pub fn gap_max(block: u64, transfer_per_s: f64, consumption_per_s: f64) -> u64 {
    ((transfer_per_s / consumption_per_s - 1.0) * block as f64) as u64
}

/// How a new stream's blocks go into gaps.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Merge {
    /// The first and second cases: the stream can skip a whole gap, so each gets one block, in its
    /// middle (eq. 3.4 and 3.5).
    Central,
    /// The third: it can't, so each gap gets this many, evenly spaced (eq. 3.6 and 3.7).
    Spread(u64),
    /// The third, where the gaps that were left would be useless: each is filled with this many.
    Packed(u64),
}

impl Merge {
    /// How a stream that can skip `gap_max` sectors goes into gaps of `gap`, if a block fits at all.
    pub fn choose(block: u64, gap: u64, gap_max: u64) -> Option<Self> {
        if block == 0 || gap < block {
            return None;
        }
        if gap <= gap_max {
            return Some(Self::Central);
        }
        // From the last block in one gap to the first in the next are two new gaps and an old block.
        let left = gap_max.checked_sub(block)? / 2;
        Some(match left > block {
            true => Self::Spread((gap - left).div_ceil(block + left)),
            false => Self::Packed(gap / block),
        })
    }

    /// How many blocks go into each gap.
    pub fn blocks(self) -> u64 {
        match self {
            Self::Central => 1,
            Self::Spread(blocks) | Self::Packed(blocks) => blocks,
        }
    }

    /// Where they start in `gap`. What is left over is shared out, to within a sector.
    fn starts(self, block: u64, gap: &Range<u64>) -> impl Iterator<Item = u64> + use<> {
        let (count, start) = (self.blocks(), gap.start);
        let free = if matches!(self, Self::Packed(_)) { 0 } else { gap.end - gap.start - count * block };
        (0..count).map(move |number| start + number * block + (number + 1) * free / (count + 1))
    }
}

/// A stretch of a disk with its list of gaps. All its streams have blocks of one size.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Region {
    block: u64,
    sectors: u64,
    gaps: Vec<Range<u64>>,
}

impl Region {
    /// Lays out a first stream of `blocks` in the pattern (`block`, `gap`), and gives their starts.
    pub fn new(block: u64, gap: u64, blocks: u64) -> (Self, Vec<u64>) {
        let starts: Vec<_> = (0..blocks).map(|number| number * (block + gap)).collect();
        let gaps = starts.iter().map(|start| start + block..start + block + gap).collect();
        (Self { block, sectors: blocks * (block + gap), gaps }, starts)
    }

    /// Merges a stream that runs the region's length, and gives the starts of its blocks. If it would
    /// not fit, or would have to skip more than `gap_max` anywhere, nothing changes.
    pub fn merge(&mut self, gap_max: u64) -> Option<(Merge, Vec<u64>)> {
        let block = self.block;
        let merge = Merge::choose(block, self.gap()?, gap_max)?;
        let (mut starts, mut gaps) = (Vec::new(), Vec::new());
        for gap in &self.gaps {
            let mut from = gap.start;
            for start in merge.starts(block, gap) {
                gaps.push(from..start);
                starts.push(start);
                from = start + block;
            }
            gaps.push(from..gap.end);
        }
        let plays = starts.windows(2).all(|pair| pair[1] - pair[0] - block <= gap_max);
        plays.then(|| {
            self.gaps = gaps;
            (merge, starts)
        })
    }

    /// The size of its gaps: G. They differ by rounding, and this is the least.
    pub fn gap(&self) -> Option<u64> {
        self.gaps.iter().map(|gap| gap.end - gap.start).min()
    }

    /// The share of it that holds blocks.
    pub fn efficiency(&self) -> f64 {
        1.0 - self.gaps.iter().map(|gap| gap.end - gap.start).sum::<u64>() as f64 / self.sectors.max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_worked_example_gives_three_blocks_a_gap_with_gaps_of_four() {
        let (mut region, _) = Region::new(3, 25, 2);
        assert_eq!(region.merge(13), Some((Merge::Spread(3), vec![7, 14, 21, 35, 42, 49])));
        assert_eq!(region.gap(), Some(4));
    }

    #[test]
    fn a_stream_that_can_skip_a_gap_goes_into_its_middle() {
        assert_eq!(gap_max(3, 16.0, 4.0), 9);
        for gap_max in [9, 20] {
            let (mut region, _) = Region::new(3, 9, 2);
            assert_eq!(region.merge(gap_max), Some((Merge::Central, vec![6, 18])));
            assert_eq!((region.gap(), region.efficiency()), (Some(3), 0.5));
        }
    }

    #[test]
    fn a_fast_stream_fills_the_gaps_and_one_too_fast_to_pass_a_block_is_refused() {
        let (mut region, _) = Region::new(3, 10, 2);
        assert_eq!((region.merge(2), region.merge(3)), (None, None));
        assert_eq!(region.merge(4), Some((Merge::Packed(3), vec![3, 6, 9, 16, 19, 22])));
        assert_eq!(region.merge(100), None);
    }

    #[test]
    fn merged_streams_never_overlap_and_all_keep_to_their_gaps() {
        let (mut random, mut merged) = (fastrand::Rng::with_seed(1), 0);
        for _ in 0..500 {
            let block = random.u64(1..20);
            let (mut region, mut all) = Region::new(block, random.u64(..40 * block), 4);
            for gap_max in (0..8).map(|_| random.u64(..20 * block)) {
                let Some((_, starts)) = region.merge(gap_max) else { continue };
                assert!(starts.windows(2).all(|pair| pair[1] <= pair[0] + block + gap_max));
                all.extend(starts);
                merged += 1;
            }
            all.sort_unstable();
            assert!(all.windows(2).all(|pair| pair[0] + block <= pair[1]));
            let filled = (all.len() as u64 * block) as f64 / region.sectors as f64;
            assert!((region.efficiency() - filled).abs() < 1e-9);
        }
        assert!(merged > 500, "{merged}");
    }
}
