//! What is amiss with disks that still serve reads: they can't be written, or their speed is only assumed.

use std::time::Duration;

use ropewalk_api::{DiskCondition, Problem, ProblemKind};
use ropewalk_rope::DiskId;

use super::{ClusterView, Nodes, REPORT_PATIENCE};

impl Nodes {
    /// Whether `problem`, which work on `disk` ended with, came about because the disk takes no writes.
    pub async fn has_failed(&self, disk: DiskId, problem: &Problem) -> bool {
        if !problem.is(ProblemKind::Unavailable) {
            return false;
        }
        let cluster = self.freshen(Duration::ZERO, 2 * REPORT_PATIENCE).await;
        !cluster.is_readable(disk) || cluster.write_fault(disk).is_some()
    }
}

impl ClusterView {
    /// The disks with which something is amiss.
    pub fn conditions(&self) -> impl Iterator<Item = (DiskId, DiskCondition)> {
        self.disks().map(|(id, _)| (id, self.condition(id))).filter(|it| it.1 != DiskCondition::default())
    }

    /// As its node last reported it. Nothing is known of a disk that is out of service.
    pub fn condition(&self, disk: DiskId) -> DiskCondition {
        let heard = self.node_of(disk).and_then(|node| self.heard.get(&node));
        heard.and_then(|heard| heard.conditions.get(&disk)).cloned().unwrap_or_default()
    }

    /// Why a working disk can't be written. In the map, such a disk has no room.
    pub fn write_fault(&self, disk: DiskId) -> Option<String> {
        self.condition(disk).write_fault
    }

    /// Whether a disk is given new media while it has room.
    pub fn takes_writes(&self, disk: DiskId) -> bool {
        self.map.disks.get(&disk).is_some_and(|it| it.is_writable()) && self.write_fault(disk).is_none()
    }

    /// Why a disk is given no new media, whatever its room.
    pub fn write_obstacle(&self, disk: DiskId) -> Option<String> {
        let unwritable = || self.write_fault(disk).map(|cause| format!("it can't be written: {cause}"));
        let draining = || (!self.takes_writes(disk)).then(|| "it is draining".into());
        self.fault(disk).or_else(unwritable).or_else(draining)
    }
}
