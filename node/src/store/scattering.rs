//! Finds the strands that lie in too many pieces (Rangan and Vin 1991, 3.3.4). Repair rewrites them.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use ropewalk_placement::{Extents, layout};
use ropewalk_rope::StrandId;
use ropewalk_rope::strand::{StrandIndex, StrandInfo};

use super::Disk;

/// Further strands wait until they are next opened.
const QUEUED_MAX: usize = 256;

/// A disk's strands that wait to be rewritten.
#[derive(Default)]
pub(crate) struct Scattered {
    /// Each with the number of its pieces.
    pub queue: Mutex<VecDeque<(StrandInfo, usize)>>,
    /// Held by whoever works through the queue.
    pub turn: Arc<tokio::sync::Mutex<()>>,
}

impl Disk {
    /// Queues the strand if it is beyond the scattering bound, unless it has been queued before.
    pub fn check_scattering(&self, index: &StrandIndex, extents: &Extents) {
        if layout::within_scattering_bound(&self.device.model, extents, index.sections.file_bytes()) {
            return;
        }
        let mut queue = self.scattered.queue.lock();
        if queue.len() < QUEUED_MAX && self.interests.lock().rewritten.insert(index.description.id) {
            queue.push_back((index.info(), extents.count()));
        }
    }

    /// Its bytes now lie elsewhere. Sessions that have the old file open read on from that.
    pub fn note_rewritten(&self, id: StrandId) {
        self.interests.lock().recent.forget(id);
        self.device.metrics.rewrites.with_label_values(&[&self.device.name]).inc();
    }
}
