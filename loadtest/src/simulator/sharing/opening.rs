//! Reading a title's indexes, as a node does: the lightest track's first, with its opening blocks.

use ropewalk_scheduler::sharing::SharingAccess;
use ropewalk_scheduler::{Operation, Task, TaskId};

use super::{Read, SharingViewer, SharingWorld};

const LIGHT_BYTES_PER_S: f64 = (48 << 10) as f64;
const OPENING_S: f64 = 60.0;

impl SharingWorld {
    /// Has a viewer ask for its title from the start, once the indexes are read.
    pub(super) fn open(&mut self, viewer: &mut SharingViewer) {
        for track in viewer.tracks() {
            if self.reads_indexes && self.indexed.insert(track.number) {
                let is_light = track.curve.mean_bytes_per_s() <= LIGHT_BYTES_PER_S;
                let blocks = if is_light { track.curve.blocks_before(OPENING_S) } else { 0 };
                let task = Task { has_sequel: true, ..Task::interactive(track.curve.bytes(0..blocks)) };
                let id = self.disk.call(|sharing, now| sharing.scheduler.submit(now, task));
                self.indexes.insert(id, (track, blocks));
                viewer.opening.push(id);
            }
        }
        if viewer.opening.is_empty() {
            viewer.request(&self.disk);
        }
    }

    pub(super) fn read_index(&mut self, operation: Operation, task: TaskId) {
        let (track, blocks) = self.indexes.remove(&task).expect("every task reads an index");
        let piece = (track.extents.span(0..1).start, track.curve.bytes(0..blocks));
        let missing = (0..blocks).map(|it| ((track.number, it), track.curve.bytes(it..it + 1))).collect();
        let ends_s = self.disk.now_s + self.drive.read_s(&mut self.head, [piece]);
        self.reading = Some(Read { operation, blocks: Vec::new(), missing, ends_s });
    }

    pub(super) fn finish_opening(&mut self, task: TaskId) {
        for viewer in self.viewers.iter_mut().filter(|viewer| viewer.opening.contains(&task)) {
            viewer.opening.retain(|other| *other != task);
            if viewer.opening.is_empty() && !viewer.gone {
                viewer.request(&self.disk);
            }
        }
    }
}
