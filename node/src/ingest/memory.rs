//! Bounds the memory in which uploads are read and built, so that many at once queue.
//!
//! Nothing waits for an [`Allowance`] while it has a claim on the same one, and whoever needs both
//! claims `reading` first. So no two uploads wait for each other.

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::sync::CancellationToken;

/// So much of each claim is not counted, so that ordinary subtitles and short clips never wait.
pub(super) const UNCOUNTED_BYTES: u64 = 1 << 20;
const UNIT_BYTES: u64 = 64 << 10;
/// A node with little `--memory` still takes what one with this much does.
const MEMORY_BYTES_MIN: u64 = 256 << 20;

pub(super) struct UploadMemory {
    /// For what is read from a file: an MP4's index, cues, or an image.
    pub reading: Allowance,
    /// For text strands, which can be far larger than their cues.
    pub building: Allowance,
    /// The most that one MP4's index and text may take.
    pub index_bytes_max: u64,
}

/// Memory that uploads share. A claim for more than all of it has it alone.
pub(super) struct Allowance {
    units: Arc<Semaphore>,
    unit_count: u32,
}

/// Part of an allowance, until it is dropped.
pub(super) struct Claim<'a> {
    allowance: &'a Allowance,
    permit: Option<OwnedSemaphorePermit>,
}

impl UploadMemory {
    pub fn new(memory_bytes: u64) -> Self {
        let memory_bytes = memory_bytes.max(MEMORY_BYTES_MIN);
        Self {
            reading: Allowance::new(memory_bytes / 4),
            building: Allowance::new(memory_bytes / 8),
            index_bytes_max: memory_bytes / 4 * 3,
        }
    }
}

impl Allowance {
    fn new(bytes: u64) -> Self {
        let unit_count = u32::try_from(bytes / UNIT_BYTES).unwrap_or(u32::MAX);
        Self { units: Semaphore::new(unit_count as usize).into(), unit_count }
    }

    pub fn nothing(&self) -> Claim<'_> {
        Claim { allowance: self, permit: None }
    }

    /// Blocks until it is the caller's turn. `None` if the work is cancelled first.
    pub fn claim(&self, bytes: u64, cancel: &CancellationToken) -> Option<Claim<'_>> {
        let waiting = self.units.clone().acquire_many_owned(self.units_of(bytes));
        let permit = Handle::current().block_on(cancel.run_until_cancelled(waiting))?.ok();
        Some(Claim { allowance: self, permit })
    }

    fn units_of(&self, bytes: u64) -> u32 {
        bytes.saturating_sub(UNCOUNTED_BYTES).div_ceil(UNIT_BYTES).min(self.unit_count.into()) as u32
    }
}

impl Claim<'_> {
    /// Makes it cover `bytes` in all, if that takes no waiting.
    pub fn try_cover(&mut self, bytes: u64) -> bool {
        let held = self.permit.as_ref().map_or(0, |permit| permit.num_permits() as u32);
        let lacking = self.allowance.units_of(bytes).saturating_sub(held);
        if lacking == 0 {
            return true;
        }
        let Ok(mut more) = self.allowance.units.clone().try_acquire_many_owned(lacking) else { return false };
        self.permit.take().into_iter().for_each(|permit| more.merge(permit));
        self.permit = Some(more);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_claim_is_alone_and_a_small_one_passes_it_and_those_who_wait() {
        let (runtime, cancel) = (tokio::runtime::Runtime::new().unwrap(), CancellationToken::new());
        let (_inside, allowance) = (runtime.enter(), Allowance::new(8 << 20));
        let (mut first, mut second) = (allowance.nothing(), allowance.nothing());
        assert!(first.try_cover(4 << 20) && second.try_cover(4 << 20) && !first.try_cover(u64::MAX));
        drop(second);
        assert!(first.try_cover(u64::MAX) && !allowance.nothing().try_cover(2 << 20));
        std::thread::scope(|scope| {
            let waiter = scope.spawn(|| {
                let _inside = runtime.enter();
                allowance.claim(2 << 20, &cancel).is_some()
            });
            assert!(allowance.claim(UNCOUNTED_BYTES, &cancel).is_some());
            drop(first);
            assert!(waiter.join().unwrap());
        });
    }
}
