//! Lanes that are read together from one disk. All who play the same share one plan, and while the
//! whole of it is pinned in memory they need no disk.

use std::ops::{Deref, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use ropewalk_placement::{Curve, Demand, Extents};

/// Where the blocks of a plan are kept while they are in memory.
pub trait BlockSource {
    /// Keeps a block in memory for as long as any clone lives.
    type Block: Clone;

    /// The size of a block.
    fn size_bytes(block: &Self::Block) -> u64;

    /// The memory that all blocks of a lane take.
    fn memory_bytes(lane: &Curve) -> u64;

    /// Those of a lane's `blocks` that come before the first that is not in memory.
    fn cached(&self, lane: usize, blocks: Range<usize>) -> Vec<Self::Block>;
}

/// A source of blocks, with when each is due and where it lies. Only readers of the same one share.
pub struct ReadPlan<S: BlockSource> {
    /// What one viewer needs at normal speed.
    pub demand: Demand,
    /// Whether viewers may be admitted on the strength of what is in memory.
    pub(super) is_shareable: bool,
    pub(super) curves: Vec<(Curve, Arc<Extents>)>,
    /// The most playing time that falls due at one moment: a block, or a segment.
    pub(super) grain_s: f64,
    source: S,
    pinned: Mutex<Option<Arc<PinnedTitle<S::Block>>>>,
}

/// Every block of a plan, by lane. It never changes, so reading it takes no lock.
pub(super) struct PinnedTitle<Block> {
    pub lanes: Vec<Vec<Block>>,
    _memory: PinnedBytes,
}

/// Memory that a disk's scheduler must do without, until this is dropped.
pub(super) struct PinnedBytes {
    total_bytes: Arc<AtomicU64>,
    bytes: u64,
}

impl PinnedBytes {
    pub fn new(total_bytes: &Arc<AtomicU64>, bytes: u64) -> Self {
        total_bytes.fetch_add(bytes, Ordering::Relaxed);
        Self { total_bytes: total_bytes.clone(), bytes }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

impl Drop for PinnedBytes {
    fn drop(&mut self) {
        self.total_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

impl<S: BlockSource> Deref for ReadPlan<S> {
    type Target = S;

    fn deref(&self) -> &S {
        &self.source
    }
}

impl<S: BlockSource> ReadPlan<S> {
    /// `curves` describe the lanes of `source`. A title that still grows is not shareable.
    pub fn new(source: S, curves: Vec<(Curve, Arc<Extents>)>, demand: Demand, is_shareable: bool) -> Self {
        let longest_step_s = |curve: &Curve| {
            let steps_s = (1..curve.count()).map(|block| curve.due_s(block) - curve.due_s(block - 1));
            curve.striped_step_s().unwrap_or_else(|| steps_s.fold(0.0, f64::max))
        };
        let grain_s = curves.iter().map(|it| longest_step_s(&it.0)).fold(1.0, f64::max);
        Self { demand, is_shareable, curves, grain_s, source, pinned: Mutex::default() }
    }

    /// Lets no further viewer rely on what is pinned: `always`, or if none does now.
    pub fn unpin(&self, always: bool) {
        let _unpinned = self.pinned.lock().take_if(|it| always || Arc::strong_count(it) == 1);
    }

    /// If its lanes are striped, the playing time that falls due at one moment.
    pub(super) fn striped_step_s(&self) -> Option<f64> {
        self.curves.first()?.0.striped_step_s()
    }

    /// When a reader before `gets` needs its next block, at normal speed. Of striped lanes, it says so itself.
    pub(super) fn due_s(&self, gets: &[usize], reader_s: f64) -> f64 {
        if self.striped_step_s().is_some() {
            return reader_s.min(self.end_s());
        }
        let due = self.curves.iter().zip(gets).map(|(lane, &get)| lane.0.due_s(get));
        due.fold(self.end_s(), f64::min)
    }

    pub(super) fn end_s(&self) -> f64 {
        self.curves.iter().map(|lane| lane.0.end_s()).fold(0.0, f64::max)
    }

    /// For each lane, how many blocks it has.
    pub(super) fn counts(&self) -> impl Iterator<Item = usize> {
        self.curves.iter().map(|lane| lane.0.count())
    }

    pub(super) fn pinned(&self) -> Option<Arc<PinnedTitle<S::Block>>> {
        self.pinned.lock().clone()
    }

    /// Pins it, if it is all in memory and `grant` gives the bytes.
    pub(super) fn pin(
        &self,
        grant: impl FnOnce(u64) -> Option<PinnedBytes>,
    ) -> Option<Arc<PinnedTitle<S::Block>>> {
        // A title that is only in part in memory nearly always lacks its end.
        let lacks_end = |(lane, count)| count > 0 && self.cached(lane, count - 1..count).is_empty();
        if self.counts().enumerate().any(lacks_end) {
            return None;
        }
        let _memory = grant(self.curves.iter().map(|lane| S::memory_bytes(&lane.0)).sum())?;
        let whole = |(lane, count)| Some(self.cached(lane, 0..count)).filter(|it| it.len() == count);
        let lanes = self.counts().enumerate().map(whole).collect::<Option<_>>()?;
        Some(self.pinned.lock().insert(Arc::new(PinnedTitle { lanes, _memory })).clone())
    }
}
