//! The fewest copies with which new media is acknowledged.

use std::collections::HashSet;

use ropewalk_api::{MinReplicas, Problem, ProblemKind};
use ropewalk_placement::replicas::{Map, Service};
use ropewalk_rope::{DiskId, UploadId};

use super::ClusterView;

/// How many of the disks that take no copy a refusal names.
const NAMED_DISKS_MAX: usize = 4;

/// The minimum that is in force.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Minimum {
    pub copies: usize,
    /// How many devices the copies must be on: one each, as far as the cluster has them.
    devices: usize,
}

impl Minimum {
    /// It is never more than the `replicas` that are wanted, which repair would bring it down to.
    fn new(setting: Option<MinReplicas>, replicas: usize, devices: usize) -> Self {
        let copies = match setting {
            None => 1,
            Some(MinReplicas::Count(count)) => count.into(),
            Some(_) => devices.clamp(1, 2),
        };
        let copies = copies.min(replicas);
        Self { copies, devices: copies.min(devices) }
    }
}

impl ClusterView {
    pub fn minimum(&self) -> Minimum {
        Minimum::new(self.roster.min_replicas, self.policy().replicas, self.device_count())
    }

    /// How many devices the cluster has, working or not.
    pub fn device_count(&self) -> usize {
        self.devices_of(self.disks().map(|(id, _)| id))
    }

    /// A disk whose device is not known counts as one of its own.
    fn devices_of(&self, disks: impl Iterator<Item = DiskId>) -> usize {
        let device = |disk| {
            let name = self.disk_report(disk).map(|report| &report.device).filter(|name| !name.is_empty());
            (self.node_of(disk), name.ok_or(disk))
        };
        disks.map(device).collect::<HashSet<_>>().len()
    }

    /// Whether copies on `disks` are enough.
    pub fn meets_minimum(&self, disks: &[DiskId]) -> bool {
        let (minimum, kept) = (self.minimum(), self.still_in_cluster(disks));
        kept.len() >= minimum.copies && self.devices_of(kept.into_iter()) >= minimum.devices
    }

    fn still_in_cluster(&self, disks: &[DiskId]) -> Vec<DiskId> {
        let stays = |id: &DiskId| self.map.disks.get(id).is_some_and(|disk| disk.service != Service::Removed);
        disks.iter().copied().filter(stays).collect()
    }

    /// Like [`Map::choose`] for the replicas that are wanted, with more if `held` share a device.
    pub fn choose(
        &self,
        map: &Map,
        (bundle, size_bytes): (UploadId, u64),
        held: &[DiskId],
        barred: &[DiskId],
    ) -> Vec<DiskId> {
        let wanted = self.policy().replicas;
        let choose = |count| map.choose(bundle, size_bytes, count, held, barred);
        let mut choices = (wanted..wanted + self.minimum().copies).map(choose);
        choices.find(|disks| self.meets_minimum(disks)).unwrap_or_else(|| choose(wanted))
    }

    /// Whether enough disks would now take `size_bytes` that lie on `held`, and if not, why not.
    pub fn check_minimum_room(&self, size_bytes: u64, held: &[DiskId]) -> Result<(), Problem> {
        let disks = self.choose(&self.map, ([0; 16].into(), size_bytes), held, &[]);
        self.check_minimum(&disks, size_bytes)
    }

    /// Refuses if `disks` are too few, and says why the others have no copy of `size_bytes`.
    pub fn check_minimum(&self, disks: &[DiskId], size_bytes: u64) -> Result<(), Problem> {
        if self.meets_minimum(disks) {
            return Ok(());
        }
        let (minimum, kept) = (self.minimum(), self.still_in_cluster(disks));
        let (needed, stored) = match kept.len() < minimum.copies {
            true => (minimum.copies, kept.len()),
            false => (minimum.devices, self.devices_of(kept.into_iter())),
        };
        let others = self.disks().filter(|(id, _)| !disks.contains(id));
        let causes = others.take(NAMED_DISKS_MAX).map(|(id, disk)| {
            let cause =
                self.write_obstacle(id).unwrap_or_else(|| match disk.room_bytes < size_bytes.max(1) {
                    true => "it has no room".into(),
                    false => "it has not taken a copy".into(),
                });
            format!("disk {id}: {cause}")
        });
        let causes = causes.reduce(|all, next| all + "; " + &next);
        Err(ProblemKind::Unavailable.because(format!(
            "the cluster's minimum is {needed} copies on separate devices, and only {stored} can be stored ({}); \
             bring back or add a disk, or accept fewer with `ropewalk cluster set --min-replicas {}`",
            causes.unwrap_or_else(|| "the cluster has no other disk".into()),
            stored.max(1)
        )))
    }

    /// A sentence for the operator, if disks work and the minimum keeps uploads from them.
    pub fn minimum_problem(&self) -> Option<String> {
        self.disks().find(|(_, disk)| disk.is_writable() && disk.room_bytes > 0)?;
        Some(format!("uploads are refused: {}", self.check_minimum_room(0, &[]).err()?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_minimum_follows_the_setting_the_replicas_wanted_and_the_devices() {
        let (auto, count) = (Some(MinReplicas::Auto), |count| Some(MinReplicas::Count(count)));
        for (setting, replicas, devices, expected) in [
            (None, 3, 3, (1, 1)),
            (auto, 2, 1, (1, 1)),
            (auto, 2, 2, (2, 2)),
            (auto, 3, 9, (2, 2)),
            (auto, 1, 9, (1, 1)),
            (count(2), 2, 1, (2, 1)),
            (count(3), 3, 9, (3, 3)),
            (count(3), 2, 9, (2, 2)),
        ] {
            let minimum = Minimum::new(setting, replicas, devices);
            assert_eq!((minimum.copies, minimum.devices), expected, "{setting:?} {replicas} {devices}");
        }
    }
}
