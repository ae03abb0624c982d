//! How many sessions have a reservation on a device, whether or not they have a stream of their own.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use ropewalk_placement::Class;

#[derive(Debug, Clone, Default)]
pub(crate) struct SessionCounts(Arc<[AtomicUsize; 2]>);

/// One stream's reservation, counted until this is dropped.
pub(crate) struct Counted {
    counts: SessionCounts,
    class: Class,
    /// A session with several streams counts once.
    stands_for_session: bool,
}

impl SessionCounts {
    pub(crate) fn count(&self, class: Class, stands_for_session: bool) -> Counted {
        self.0[class as usize].fetch_add(stands_for_session.into(), Ordering::Relaxed);
        Counted { counts: self.clone(), class, stands_for_session }
    }

    pub fn of(&self, class: Class) -> usize {
        self.0[class as usize].load(Ordering::Relaxed)
    }

    pub fn total(&self) -> u32 {
        (self.of(Class::Guaranteed) + self.of(Class::Predictive)) as u32
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.counts.0[self.class as usize].fetch_sub(self.stands_for_session.into(), Ordering::Relaxed);
    }
}
