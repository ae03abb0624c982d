//! A bitrate curve: when each block of one lane is needed, and where it lies among the lane's bytes.

use std::ops::Range;
use std::sync::Arc;

#[derive(Debug, Clone, Copy, PartialEq)]
struct Point {
    time_s: f64,
    offset: u64,
    /// The seams before this block's first byte.
    seams: u32,
}

/// The blocks that a session reads in one lane, numbered from zero. Clones share them.
#[derive(Debug, Clone, PartialEq)]
pub struct Curve {
    /// Each block, and then the end of the last.
    points: Arc<[Point]>,
    /// How much of its length the lane has nothing to play.
    idle_s: f64,
    speed: f64,
    /// Present if it is striped: how long a block or a segment of its track usually plays.
    step_s: Option<f64>,
}

impl Curve {
    /// From each block's time and offset, followed by the end of the last. Neither may decrease.
    pub fn new(points: Vec<(f64, u64)>) -> Self {
        Self::pieced(points, [], 0.0)
    }

    /// The same for a lane in pieces. `seams` are the blocks, in order, that don't lie right after
    /// the one before, and `idle_s` is the length of its holes together.
    pub fn pieced(points: Vec<(f64, u64)>, seams: impl IntoIterator<Item = usize>, idle_s: f64) -> Self {
        assert!(!points.is_empty(), "a curve has at least its end");
        let (mut ahead, mut seams) = (seams.into_iter().peekable(), 0);
        let point = |(block, (time_s, offset))| {
            seams += u32::from(ahead.next_if_eq(&block).is_some());
            Point { time_s, offset, seams }
        };
        Self { points: points.into_iter().enumerate().map(point).collect(), idle_s, speed: 1.0, step_s: None }
    }

    /// The units of a striped track that lie on one disk. `seams` are the first blocks of all but the first.
    /// The whole track plays at `bytes_per_s`, and `step_s` of it falls due at a time.
    #[doc(hidden)]
    pub fn striped(
        points: Vec<(f64, u64)>,
        seams: impl IntoIterator<Item = usize>,
        (bytes_per_s, step_s): (f64, f64),
    ) -> Self {
        let all = Self::pieced(points, seams, 0.0);
        let playing_s = all.bytes(0..all.count()) as f64 / bytes_per_s.max(1.0);
        Self { idle_s: all.end_s() - all.points[0].time_s - playing_s, step_s: Some(step_s), ..all }
    }

    /// If it is striped, the playing time that falls due at one moment.
    #[doc(hidden)]
    pub fn striped_step_s(&self) -> Option<f64> {
        self.step_s.map(|step_s| step_s / self.speed)
    }

    /// If it is striped, how long its units play on average.
    #[doc(hidden)]
    pub fn unit_s(&self) -> Option<f64> {
        self.step_s.map(|_| self.playing_s() / f64::from(self.seams(0..self.count()) + 1))
    }

    /// The first seam after `block`, or the end.
    #[doc(hidden)]
    pub fn unit_end(&self, block: usize) -> usize {
        let seams = self.points[block].seams;
        self.points[..self.count()].partition_point(|point| point.seams <= seams)
    }

    /// Whether the reader of a striped track, who is at `reader_s`, has begun whatever comes after `block`.
    #[doc(hidden)]
    pub fn is_left_behind(&self, block: usize, reader_s: f64) -> bool {
        self.striped_step_s().is_some_and(|step_s| self.due_s(block) + 1.5 * step_s < reader_s)
    }

    /// Blocks of a second with these sizes.
    #[cfg(test)]
    pub(crate) fn of_sizes(sizes: impl IntoIterator<Item = u64>) -> Self {
        let mut points = vec![(0.0, 0)];
        for size in sizes {
            let (time_s, offset) = points[points.len() - 1];
            points.push((time_s + 1.0, offset + size));
        }
        Self::new(points)
    }

    /// The same blocks, played at `speed` times their normal speed.
    pub fn at_speed(&self, speed: f64) -> Self {
        Self { speed, ..self.clone() }
    }

    /// How many blocks there are.
    pub fn count(&self) -> usize {
        self.points.len() - 1
    }

    /// When `block` is needed: never, for one past the last.
    pub fn due_s(&self, block: usize) -> f64 {
        if block < self.count() { self.points[block].time_s / self.speed } else { f64::INFINITY }
    }

    /// When the last block ends.
    pub fn end_s(&self) -> f64 {
        self.points[self.count()].time_s / self.speed
    }

    /// Where `blocks` lie among the lane's bytes.
    pub fn range(&self, blocks: Range<usize>) -> Range<u64> {
        self.points[blocks.start].offset..self.points[blocks.end].offset
    }

    /// The size of `blocks`; zero if the range is empty or reversed.
    pub fn bytes(&self, blocks: Range<usize>) -> u64 {
        self.points[blocks.end].offset.saturating_sub(self.points[blocks.start].offset)
    }

    /// How many seams a read of `blocks` crosses.
    pub fn seams(&self, blocks: Range<usize>) -> u32 {
        self.points[blocks.end.saturating_sub(1)].seams.saturating_sub(self.points[blocks.start].seams)
    }

    /// How many blocks are needed before `time_s`.
    pub fn blocks_before(&self, time_s: f64) -> usize {
        let blocks = &self.points[..self.count()];
        // The scheduler spends much of its time here, and most of that would go on dividing by one.
        if self.speed == 1.0 {
            return blocks.partition_point(|point| point.time_s < time_s);
        }
        blocks.partition_point(|point| point.time_s / self.speed < time_s)
    }

    /// The end of the longest run from `first` that has at most `bytes`.
    pub fn blocks_within(&self, first: usize, bytes: u64) -> usize {
        self.blocks_weighing(first, bytes, 0)
    }

    /// The same, if each seam that the run crosses counts as `seam_bytes`.
    pub fn blocks_weighing(&self, first: usize, bytes: u64, seam_bytes: u64) -> usize {
        let weight = |point: &Point| point.offset + u64::from(point.seams) * seam_bytes;
        let limit = weight(&self.points[first]).saturating_add(bytes);
        // A seam at the very end of the run is not crossed.
        let end = self.points.partition_point(|point| weight(point) <= limit).max(first + 1) - 1;
        let next = self.points.get(end + 1).map(|next| Point { offset: next.offset, ..self.points[end] });
        end + usize::from(next.is_some_and(|next| weight(&next) <= limit))
    }

    /// The mean rate while it plays.
    pub fn mean_bytes_per_s(&self) -> f64 {
        self.bytes(0..self.count()) as f64 / self.playing_s()
    }

    /// How often it comes to a seam while it plays.
    pub fn seams_per_s(&self) -> f64 {
        f64::from(self.seams(0..self.count())) / self.playing_s()
    }

    fn playing_s(&self) -> f64 {
        (self.points[self.count()].time_s - self.points[0].time_s - self.idle_s).max(1.0) / self.speed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_longest_run_within_a_weight_agrees_with_counting() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..500 {
            let mut offset = 0;
            let mut point = |block| {
                offset += random.u64(..4);
                (f64::from(block), offset)
            };
            let points = (0..=20).map(&mut point).collect();
            let curve = Curve::pieced(points, (1..20).filter(|_| random.bool()), 0.0);
            let (first, bytes, seam_bytes) = (random.usize(..=20), random.u64(..30), random.u64(..5));
            let weight = |end| curve.bytes(first..end) + u64::from(curve.seams(first..end)) * seam_bytes;
            let longest = (first..=20).rfind(|&end| weight(end) <= bytes);
            assert_eq!(Some(curve.blocks_weighing(first, bytes, seam_bytes)), longest);
        }
    }

    #[test]
    fn speed_brings_blocks_forward_and_holes_do_not_lower_the_rate() {
        let curve = Curve::pieced(vec![(0.0, 0), (100.0, 10), (101.0, 20)], [1], 99.0).at_speed(2.0);
        assert_eq!((curve.due_s(1), curve.blocks_before(50.1)), (50.0, 2));
        assert_eq!((curve.mean_bytes_per_s(), curve.seams_per_s()), (20.0, 1.0));
    }
}
