//! Sessions' interests in strands (Rangan and Vin 1991, 4.1): a strand that is held is not removed.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use parking_lot::Mutex;
use ropewalk_rope::StrandId;

use super::Disk;

/// How many holds each strand of a disk has. Nothing else is locked under its lock.
#[derive(Debug, Clone, Default)]
pub(crate) struct Holds(Arc<Mutex<HashMap<StrandId, usize>>>);

/// Keeps strands on their disk until it is dropped.
#[derive(Debug)]
#[must_use]
pub(crate) struct Hold {
    holds: Holds,
    ids: Vec<StrandId>,
}

impl Holds {
    pub fn contains(&self, id: StrandId) -> bool {
        self.0.lock().contains_key(&id)
    }
}

impl Disk {
    /// Holds strands without opening them, or even looking whether they are there.
    pub fn hold(&self, ids: impl IntoIterator<Item = StrandId>) -> Hold {
        let ids: Vec<_> = ids.into_iter().collect();
        let mut counts = self.holds.0.lock();
        ids.iter().for_each(|&id| *counts.entry(id).or_default() += 1);
        Hold { holds: self.holds.clone(), ids }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut counts = self.holds.0.lock();
        for &id in &self.ids {
            if let Entry::Occupied(mut count) = counts.entry(id) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
        }
    }
}
