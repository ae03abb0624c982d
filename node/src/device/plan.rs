//! Lanes that are read together from one disk. All who play the same share one programme, and while
//! the whole of it is pinned in memory they need no disk.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use ropewalk_placement::{Curve, Demand, Extents};

use super::track::OpenTrack;
use crate::memory::cache::Block;
use crate::memory::pool::PAGE_BYTES;
use crate::store::strand::StrandFile;

pub(crate) struct OpenPlan {
    /// What one viewer needs at normal speed, on the terms of whoever came first.
    pub demand: Demand,
    /// Whether viewers may be admitted on the strength of what is in memory.
    pub(crate) creditable: bool,
    pub(crate) lanes: Vec<OpenTrack>,
    pub(crate) curves: Vec<(Curve, Arc<Extents>)>,
    /// The most playing time that falls due at one moment: a block, or a segment.
    pub(crate) grain_s: f64,
    files: Vec<Arc<StrandFile>>,
    resident: Mutex<Option<Arc<Resident>>>,
}

/// Every block of a programme, by lane. It never changes, so reading it takes no lock.
pub(crate) struct Resident {
    pub lanes: Vec<Vec<Arc<Block>>>,
    _pin: Pin,
}

/// Memory that a device's scheduler must do without, until this is dropped.
pub(crate) struct Pin {
    total_bytes: Arc<AtomicU64>,
    bytes: u64,
}

impl Pin {
    pub fn new(total_bytes: &Arc<AtomicU64>, bytes: u64) -> Self {
        total_bytes.fetch_add(bytes, Ordering::Relaxed);
        Self { total_bytes: total_bytes.clone(), bytes }
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        self.total_bytes.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

impl OpenPlan {
    /// `files` are those that `lanes` read.
    pub fn new(lanes: Vec<OpenTrack>, files: Vec<Arc<StrandFile>>, demand: Demand, creditable: bool) -> Self {
        let curves = OpenTrack::schedule(&lanes);
        let steps_s = curves
            .iter()
            .flat_map(|(it, _)| (1..it.count()).map(|block| it.due_s(block) - it.due_s(block - 1)));
        let grain_s = steps_s.fold(1.0, f64::max);
        Self { demand, creditable, curves, grain_s, lanes, files, resident: Mutex::default() }
    }

    /// Whether it reads these very files, and not ones that repair has since replaced.
    pub fn reads(&self, files: &[Arc<StrandFile>]) -> bool {
        self.files.iter().map(Arc::as_ptr).eq(files.iter().map(Arc::as_ptr))
    }

    pub(crate) fn note_play(&self) {
        self.files.iter().for_each(|file| file.cache.note_play());
    }

    /// When a reader before `gets` needs its next block, at normal speed.
    pub(crate) fn due_s(&self, gets: &[usize]) -> f64 {
        let due = self.curves.iter().zip(gets).map(|(lane, &get)| lane.0.due_s(get));
        due.fold(self.end_s(), f64::min)
    }

    pub(crate) fn end_s(&self) -> f64 {
        self.curves.iter().map(|lane| lane.0.end_s()).fold(0.0, f64::max)
    }

    /// For each lane, how many blocks it has.
    pub(crate) fn counts(&self) -> Vec<usize> {
        self.curves.iter().map(|lane| lane.0.count()).collect()
    }

    pub(crate) fn resident(&self) -> Option<Arc<Resident>> {
        self.resident.lock().clone()
    }

    /// Makes it resident, if it is all in memory and `pin` grants the bytes.
    pub(crate) fn make_resident(&self, pin: impl FnOnce(u64) -> Option<Pin>) -> Option<Arc<Resident>> {
        let counted = || self.lanes.iter().zip(self.counts());
        // A title that is only in part in memory nearly always lacks its end.
        if counted().any(|(lane, count)| count > 0 && lane.cached(count - 1..count).is_empty()) {
            return None;
        }
        // The pages at the ends of a read are only partly used.
        let bytes = |(curve, _): &(Curve, _)| {
            let all = 0..curve.count();
            curve.bytes(all.clone()) * 33 / 32 + (u64::from(curve.seams(all)) + 1) * 2 * PAGE_BYTES as u64
        };
        let _pin = pin(self.curves.iter().map(bytes).sum())?;
        let whole =
            |(lane, count): (&OpenTrack, usize)| Some(lane.cached(0..count)).filter(|it| it.len() == count);
        let lanes = counted().map(whole).collect::<Option<_>>()?;
        Some(self.resident.lock().insert(Arc::new(Resident { lanes, _pin })).clone())
    }

    /// Lets no further viewer rely on what is pinned: `always`, or if none does now.
    pub(crate) fn unpin(&self, always: bool) {
        let _unpinned = self.resident.lock().take_if(|it| always || Arc::strong_count(it) == 1);
    }
}
