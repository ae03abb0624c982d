//! The planner in a world of disks that come, go and rot, copies that fail, and leaders that change.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::convert::Infallible;

use super::*;
use crate::replicas::tests::{id, map};

const CAPACITY_BYTES: u64 = 10_000;

struct World {
    random: fastrand::Rng,
    now_s: f64,
    map: Map,
    policy: Policy,
    bundles: BTreeMap<UploadId, (u64, Layout)>,
    planner: Planner,
    copies: Vec<Job>,
    bundles_read: Cell<usize>,
}

impl Shelf for World {
    type Error = Infallible;

    fn bundles(
        &self,
        layout: &Layout,
        after: Option<UploadId>,
        limit: usize,
    ) -> Result<Vec<(UploadId, u64)>, Infallible> {
        let alike = self.bundles.iter().filter(|(id, bundle)| Some(**id) > after && bundle.1 == *layout);
        let page: Vec<_> = alike.take(limit).map(|(&id, bundle)| (id, bundle.0)).collect();
        self.bundles_read.set(self.bundles_read.get() + page.len());
        Ok(page)
    }
}

impl World {
    /// Four nodes with two disks each, in two zones.
    fn new(seed: u64, bundles: usize, replicas: usize) -> Self {
        let mut world = Self {
            random: fastrand::Rng::with_seed(seed),
            now_s: 0.0,
            map: map(&(0..8).map(|disk| (disk / 4, disk / 2, disk)).collect::<Vec<_>>()),
            policy: Policy { replicas, rebalance: true },
            bundles: BTreeMap::new(),
            planner: Planner::default(),
            copies: Vec::new(),
            bundles_read: Cell::new(0),
        };
        for number in 0..bundles {
            world.count_bytes();
            let size_bytes = world.random.u64(5..50);
            let disks = world.map.choose(id(number), size_bytes, replicas, &[], &[]);
            let replicas = disks.into_iter().map(|disk| (disk, Condition::Whole)).collect();
            world.bundles.insert(id(number), (size_bytes, Layout { replicas, extra: 0 }));
        }
        world
    }

    fn count_bytes(&mut self) {
        for (id, disk) in &mut self.map.disks {
            let here = self.bundles.values().filter(|bundle| bundle.1.replicas.contains_key(id));
            disk.stored_bytes = here.map(|bundle| bundle.0).sum();
            disk.room_bytes = CAPACITY_BYTES - disk.stored_bytes;
        }
    }

    fn fault(&mut self) {
        let (disk, bundle) = (id(self.random.usize(..8)), id(self.random.usize(..self.bundles.len())));
        let (place, layout) =
            (self.map.disks.get_mut(&disk).unwrap(), &mut self.bundles.get_mut(&bundle).unwrap().1);
        let whole: Vec<_> =
            layout.replicas.iter().filter(|it| *it.1 == Condition::Whole).map(|it| *it.0).collect();
        match self.random.u8(..10) {
            0 => place.presence = Presence::Away,
            1 => place.presence = Presence::Lost,
            2 => place.service = Service::Draining,
            3..=5 => (place.presence, place.service) = (Presence::Working, Service::Active),
            6 if whole.len() > 1 => drop(layout.replicas.insert(whole[0], Condition::Damaged)),
            7 => layout.extra = self.random.u8(..2),
            8 => (self.planner, self.copies) = Default::default(),
            _ => {}
        }
    }

    /// Plans, carries out some of what is under way, and gives the jobs that it started.
    fn round(&mut self, failures: f64) -> Vec<Job> {
        self.now_s += 30.0;
        self.count_bytes();
        let layouts =
            std::collections::BTreeSet::from_iter(self.bundles.values().map(|bundle| bundle.1.clone()));
        let mut planner = std::mem::take(&mut self.planner);
        let Ok(jobs) =
            planner.plan(self.now_s, self.map.clone(), self.policy, &Vec::from_iter(layouts), self);
        for job in &jobs {
            let layout = &mut self.bundles.get_mut(&job.bundle).unwrap().1;
            assert!(self.copies.iter().all(|other| other.bundle != job.bundle), "two jobs for one bundle");
            match job.step {
                Step::Copy(disk) => {
                    assert!(self.map.disks[&disk].is_writable());
                    layout.replicas.entry(disk).or_insert(Condition::Copying);
                    self.copies.push(job.clone());
                    assert!(self.copies.iter().filter(|other| other.step == job.step).count() <= 2);
                }
                Step::Drop(disk) => {
                    let was = layout.replicas.remove(&disk).unwrap();
                    let left = layout.readable(&self.map, Condition::Whole).len();
                    assert!(
                        left >= if was == Condition::Copying { 1 } else { self.policy.replicas },
                        "{job:?}"
                    );
                    planner.finish(self.now_s, job, true);
                }
            }
        }
        for job in std::mem::take(&mut self.copies) {
            if self.random.u8(..3) == 0 {
                self.copies.push(job);
                continue;
            }
            let (disk, layout) = (job.step.disk(), &mut self.bundles.get_mut(&job.bundle).unwrap().1);
            let possible = self.map.disks[&disk].is_readable()
                && !layout.readable(&self.map, Condition::Whole).is_empty();
            let succeeded = possible && self.random.f64() >= failures;
            if succeeded {
                layout.replicas.insert(disk, Condition::Whole);
            }
            planner.finish(self.now_s, &job, succeeded);
        }
        self.planner = planner;
        jobs
    }

    /// Runs until nothing has happened for longer than any disk is shunned, and counts the copies.
    fn settle(&mut self) -> usize {
        let (mut quiet, mut copies) = (0, 0);
        for _ in 0..2000 {
            let jobs = self.round(0.0);
            copies += jobs.iter().filter(|job| matches!(job.step, Step::Copy(_))).count();
            quiet = if jobs.is_empty() && self.copies.is_empty() { quiet + 1 } else { 0 };
            if quiet > 32 {
                return copies;
            }
        }
        panic!("the planner never comes to rest");
    }

    fn set(&mut self, disks: &[usize], presence: Presence) {
        disks.iter().for_each(|&disk| self.map.disks.get_mut(&id(disk)).unwrap().presence = presence);
    }
}

#[test]
fn after_any_faults_heal_every_bundle_is_whole_spread_and_balanced() {
    for seed in 0..24 {
        let mut world = World::new(seed, 100, 2 + seed as usize % 2);
        for _ in 0..150 {
            world.fault();
            world.round(0.2);
        }
        for disk in world.map.disks.values_mut() {
            (disk.presence, disk.service) = (Presence::Working, Service::Active);
        }
        world.map.disks.get_mut(&id(0)).unwrap().service = Service::Draining;
        world.settle();

        for (_, layout) in world.bundles.values() {
            let wanted = world.policy.replicas + usize::from(layout.extra);
            let whole = layout.readable(&world.map, Condition::Whole);
            assert_eq!((whole.len(), layout.replicas.len()), (wanted, wanted), "seed {seed}");
            assert_eq!(world.map.spread(whole), [2, wanted, wanted], "seed {seed}");
        }
        let stored: Vec<_> = world.map.disks.values().map(|disk| disk.stored_bytes).collect();
        assert_eq!(stored[0], 0, "seed {seed}");
        let zone = &stored[4..];
        assert!(zone.iter().min().unwrap() * 10 >= zone.iter().max().unwrap() * 7, "seed {seed}: {stored:?}");
    }
}

#[test]
fn a_node_that_is_back_within_the_grace_moves_nothing() {
    let mut world = World::new(1, 200, 2);
    world.settle();
    world.set(&[2, 3], Presence::Away);
    assert_eq!(world.settle(), 0);
    world.set(&[2, 3], Presence::Working);
    assert_eq!(world.settle(), 0);
}

#[test]
fn the_bundles_with_one_replica_left_are_copied_first() {
    let mut world = World::new(2, 400, 3);
    world.set(&[0, 1, 4, 5], Presence::Lost);
    let jobs = world.round(0.0);
    assert!(
        jobs.len() >= 4
            && jobs.iter().all(|job| job.layout.readable(&world.map, Condition::Whole).len() == 1)
    );
    assert!(world.bundles.values().any(|bundle| bundle.1.readable(&world.map, Condition::Whole).len() == 2));
}

#[test]
fn a_healthy_library_is_surveyed_without_reading_a_bundle() {
    let mut world = World::new(3, 1000, 2);
    assert_eq!((world.settle(), world.bundles_read.get()), (0, 0));
}
