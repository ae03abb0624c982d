//! A bitrate curve: when each block of one strand is needed, and where it lies in its file.

use std::ops::Range;

/// The blocks that a session reads from one strand, numbered from zero.
#[derive(Debug, Clone, PartialEq)]
pub struct Curve {
    /// Each block's time and offset, and then the end of the last.
    points: Vec<(f64, u64)>,
}

impl Curve {
    /// From each block's time and file offset, followed by the end of the last. Neither may decrease.
    pub fn new(points: Vec<(f64, u64)>) -> Self {
        assert!(!points.is_empty(), "a curve has at least its end");
        Self { points }
    }

    /// Blocks of a second with these sizes.
    pub fn of_sizes(sizes: impl IntoIterator<Item = u64>) -> Self {
        let mut points = vec![(0.0, 0)];
        for size in sizes {
            let (time_s, offset) = points[points.len() - 1];
            points.push((time_s + 1.0, offset + size));
        }
        Self { points }
    }

    /// How many blocks there are.
    pub fn count(&self) -> usize {
        self.points.len() - 1
    }

    /// When `block` is needed: never, for one past the last.
    pub fn due_s(&self, block: usize) -> f64 {
        if block < self.count() { self.points[block].0 } else { f64::INFINITY }
    }

    /// When the last block ends.
    pub fn end_s(&self) -> f64 {
        self.points[self.count()].0
    }

    /// Where `blocks` lie in the file.
    pub fn range(&self, blocks: Range<usize>) -> Range<u64> {
        self.points[blocks.start].1..self.points[blocks.end].1
    }

    /// The size of `blocks`; zero if the range is empty or reversed.
    pub fn bytes(&self, blocks: Range<usize>) -> u64 {
        self.points[blocks.end].1.saturating_sub(self.points[blocks.start].1)
    }

    /// How many blocks are needed before `time_s`.
    pub fn blocks_before(&self, time_s: f64) -> usize {
        self.points[..self.count()].partition_point(|point| point.0 < time_s)
    }

    /// The end of the longest run from `first` that has at most `bytes`.
    pub fn blocks_within(&self, first: usize, bytes: u64) -> usize {
        let limit = self.points[first].1.saturating_add(bytes);
        self.points.partition_point(|point| point.1 <= limit) - 1
    }

    /// The mean rate.
    pub fn mean_bytes_per_s(&self) -> f64 {
        self.bytes(0..self.count()) as f64 / (self.end_s() - self.points[0].0).max(1.0)
    }
}
