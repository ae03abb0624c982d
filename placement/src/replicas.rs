//! Which disks take a rope's replicas.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use ropewalk_rope::{DiskId, NodeId, UploadId};
use serde::{Deserialize, Serialize};

/// How far chance may tip the choice between like disks. Without it they would pair off, and a
/// failed disk's viewers would all fall on its twin.
const JITTER: f64 = 0.1;

/// What the operator wants of a disk or a node.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Service {
    /// It keeps replicas and takes more.
    #[default]
    Active,
    /// Its replicas are to move elsewhere.
    Draining,
    /// It is no part of the cluster.
    Removed,
}

/// Whether a disk answers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Presence {
    /// It does.
    Working,
    /// It doesn't, and may yet come back within the grace period.
    Away,
    /// It has been away for longer.
    Lost,
}

/// What a disk may fail together with. The numbers only tell zones and devices apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Location {
    /// A node without a zone is in one of its own.
    pub zone: usize,
    /// Its node.
    pub node: NodeId,
    /// Unique in the cluster, and shared by the directories on one device.
    pub device: usize,
}

/// A disk as placement sees it.
#[derive(Debug, Clone, PartialEq)]
pub struct Disk {
    /// Where it is.
    pub location: Location,
    /// What is wanted of it, or of its node.
    pub service: Service,
    /// Whether it answers.
    pub presence: Presence,
    /// The size of its replicas, with those that are being made.
    pub stored_bytes: u64,
    /// How much more it can take.
    pub room_bytes: u64,
    /// The share of its time, or of its node's network, that is not promised.
    pub headroom: f64,
    /// The uploads and copies that are being written to it.
    pub writes: usize,
}

impl Disk {
    /// Whether it can be read.
    pub fn is_readable(&self) -> bool {
        self.presence == Presence::Working && self.service != Service::Removed
    }

    /// Whether it may be written to.
    pub fn is_writable(&self) -> bool {
        self.presence == Presence::Working && self.service == Service::Active
    }

    /// How bad a place it is, as disk `id`, for `size_bytes` of `bundle`.
    pub(crate) fn cost(&self, (bundle, id): (UploadId, DiskId), size_bytes: u64) -> f64 {
        // A fully booked disk still takes a copy in its spare time, so headroom never counts as none.
        let cost = self.fill(size_bytes as f64) * (1 + self.writes) as f64 / (0.5 + self.headroom);
        cost * (1.0 + JITTER * chance(bundle, id))
    }

    /// The share of its space that its replicas would take with `change_bytes` more.
    pub fn fill(&self, change_bytes: f64) -> f64 {
        (self.stored_bytes as f64 + change_bytes) / (self.stored_bytes + self.room_bytes).max(1) as f64
    }
}

/// How many zones, nodes and devices some replicas are in. More is safer, in that order.
pub type Spread = [usize; 3];

/// The cluster's disks.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Map {
    /// Every disk that the catalog knows.
    pub disks: BTreeMap<DiskId, Disk>,
}

impl Map {
    /// The spread of replicas on `disks`.
    pub fn spread(&self, disks: impl IntoIterator<Item = DiskId>) -> Spread {
        let all: Vec<_> = disks.into_iter().filter_map(|id| Some(self.disks.get(&id)?.location)).collect();
        let distinct = |same: fn(&Location, &Location) -> bool| {
            (0..all.len()).filter(|&at| !all[..at].iter().any(|earlier| same(earlier, &all[at]))).count()
        };
        [
            distinct(|a, b| a.zone == b.zone),
            distinct(|a, b| a.node == b.node),
            distinct(|a, b| a.device == b.device),
        ]
    }

    /// The disks that have room for one more replica beside those on `held`, and are as far from
    /// them as any such disk is, best first. Those in `barred` are left out.
    pub fn targets(
        &self,
        bundle: UploadId,
        size_bytes: u64,
        held: &[DiskId],
        barred: &[DiskId],
    ) -> Vec<DiskId> {
        let size_bytes = size_bytes.max(1);
        let open = self.disks.iter().filter(|(id, disk)| {
            disk.is_writable() && disk.room_bytes >= size_bytes && !held.contains(id) && !barred.contains(id)
        });
        let mut rated: Vec<_> = open
            .map(|(&id, disk)| {
                (self.spread(held.iter().copied().chain([id])), disk.cost((bundle, id), size_bytes), id)
            })
            .collect();
        let widest = rated.iter().map(|rated| rated.0).max();
        rated.retain(|rated| Some(rated.0) == widest);
        rated.sort_by(|a, b| a.1.total_cmp(&b.1));
        rated.into_iter().map(|rated| rated.2).collect()
    }

    /// `held`, and then the best disks to bring it to `replicas`, or as near as the cluster allows.
    pub fn choose(
        &self,
        bundle: UploadId,
        size_bytes: u64,
        replicas: usize,
        held: &[DiskId],
        barred: &[DiskId],
    ) -> Vec<DiskId> {
        let mut chosen = held.to_vec();
        while chosen.len() < replicas {
            let Some(&best) = self.targets(bundle, size_bytes, &chosen, barred).first() else { break };
            chosen.push(best);
        }
        chosen
    }
}

/// From 0 to 1, and always the same for the two.
fn chance(bundle: UploadId, disk: DiskId) -> f64 {
    let mut hasher = DefaultHasher::new();
    (bundle, disk).hash(&mut hasher);
    hasher.finish() as f64 / u64::MAX as f64
}

#[cfg(test)]
pub(crate) mod tests {
    use std::collections::BTreeSet;

    use super::*;

    pub fn id<Id: From<[u8; 16]>>(number: usize) -> Id {
        (number as u128).to_be_bytes().into()
    }

    /// Empty disks of 1,000 bytes, numbered from 0, each given as zone, node and device.
    pub fn map(places: &[(usize, usize, usize)]) -> Map {
        let disk = |&(zone, node, device)| Disk {
            location: Location { zone, node: id(node), device },
            service: Service::Active,
            presence: Presence::Working,
            stored_bytes: 0,
            room_bytes: 1000,
            headroom: 1.0,
            writes: 0,
        };
        Map { disks: places.iter().enumerate().map(|(number, place)| (id(number), disk(place))).collect() }
    }

    fn first_choice(change: impl FnOnce(&mut Disk)) -> DiskId {
        let mut map = map(&[(0, 0, 0), (1, 1, 1)]);
        change(map.disks.get_mut(&id(0)).unwrap());
        map.choose(id(9), 10, 1, &[], &[])[0]
    }

    #[test]
    fn replicas_are_spread_as_widely_as_any_set_of_disks_would() {
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..300 {
            let devices = (0..random.usize(1..8)).map(|_| random.usize(..12));
            let map = map(&devices.map(|device| (device / 4, device / 2, device)).collect::<Vec<_>>());
            let (count, replicas) = (map.disks.len(), random.usize(1..5));
            let sets = (0u32..1 << count).filter(|set| set.count_ones() as usize == replicas.min(count));
            let widest = sets.map(|set| map.spread((0..count).filter(|n| set >> n & 1 == 1).map(id))).max();

            let chosen = map.choose(id(round), 10, replicas, &[], &[]);
            assert_eq!(BTreeSet::from_iter(&chosen).len(), replicas.min(count));
            assert_eq!(Some(map.spread(chosen)), widest);
        }
    }

    #[test]
    fn space_load_and_writes_all_count() {
        assert_eq!(first_choice(|disk| disk.room_bytes = 2000), id(0));
        assert_eq!(first_choice(|disk| disk.stored_bytes = 100), id(1));
        assert_eq!(first_choice(|disk| (disk.room_bytes, disk.headroom) = (2000, 0.0)), id(1));
        assert_eq!(first_choice(|disk| (disk.room_bytes, disk.writes) = (2000, 2)), id(1));
    }

    #[test]
    fn a_disk_that_is_full_away_or_draining_is_never_chosen() {
        let mut map = map(&[(0, 0, 0), (1, 1, 1), (2, 2, 2), (3, 3, 3)]);
        map.disks.get_mut(&id(0)).unwrap().room_bytes = 9;
        map.disks.get_mut(&id(1)).unwrap().presence = Presence::Away;
        map.disks.get_mut(&id(2)).unwrap().service = Service::Draining;
        assert_eq!(map.choose(id(9), 10, 4, &[], &[]), [id(3)]);
    }

    #[test]
    fn like_disks_fill_evenly_and_do_not_pair_off() {
        let (mut map, mut pairs) = (map(&[(0, 0, 0), (1, 1, 1), (2, 2, 2), (3, 3, 3)]), BTreeMap::new());
        for bundle in 0..600 {
            let chosen = map.choose(id(bundle), 1, 2, &[], &[]);
            for disk in &chosen {
                let disk = map.disks.get_mut(disk).unwrap();
                (disk.stored_bytes, disk.room_bytes) = (disk.stored_bytes + 1, disk.room_bytes - 1);
            }
            *pairs.entry(BTreeSet::from_iter(chosen)).or_insert(0) += 1;
        }
        assert!(map.disks.values().all(|disk| disk.stored_bytes.abs_diff(300) < 15));
        assert!(pairs.len() == 6 && pairs.values().all(|&count| count > 60), "{pairs:?}");
    }
}
