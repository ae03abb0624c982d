//! What one of a cluster's disks does with any number of viewers.

use ropewalk_placement::{Class, Demand, capacity};

use crate::simulator::{Drive, Player, Title, World};

/// The loads, as shares of the most viewers, at which the rate of copies is measured.
const MEASURED_LOADS: [f64; 5] = [0.0, 0.5, 0.8, 0.92, 1.0];
/// Long enough for every experiment on one disk.
const TITLE_S: usize = 900;
/// How long a disk is watched after it has inherited viewers.
const AFTERMATH_S: usize = 120;

/// Like drives with like memory, whose viewers all watch at one bitrate.
#[derive(Debug)]
pub struct Disks {
    pub(super) drive: Drive,
    pub(super) bytes_per_s: u64,
    memory_bytes: u64,
    title: Title,
    demand: Demand,
    /// By the number of viewers, up to the most that are admitted.
    booked: Vec<f64>,
    /// At each of the measured loads.
    copy_rates: Vec<f64>,
}

impl Disks {
    /// Asks the admission tests, and runs the scheduler with a copy beside ever more viewers.
    pub fn measure(drive: Drive, memory_bytes: u64, bytes_per_s: u64) -> Self {
        let conditions = capacity::conditions(drive.model(), memory_bytes);
        let demands = [capacity::demand(bytes_per_s, Class::Predictive, super::TITLE_S)];
        let most = capacity::of_disk(&conditions, &demands).viewers;
        let booked = (0..=most).map(|viewers| capacity::booked(&conditions, &demands, viewers)).collect();
        let title = Title::steady(bytes_per_s, TITLE_S);
        let demand = title.demand(Class::Predictive);
        let mut disks =
            Self { drive, bytes_per_s, memory_bytes, title, demand, booked, copy_rates: Vec::new() };
        let mut world = World::new(drive, memory_bytes, 0);
        for load in MEASURED_LOADS {
            disks.bring_to(&mut world, (load * most as f64) as usize);
            world.uploads = 2;
            world.run(10.0);
            let before = world.uploaded_bytes;
            world.run(20.0);
            disks.copy_rates.push((world.uploaded_bytes - before) as f64 / 20.0);
            world.uploads = 0;
        }
        disks
    }

    /// The most viewers that one admits.
    pub fn viewers_max(&self) -> usize {
        self.booked.len() - 1
    }

    pub(super) fn booked(&self, viewers: usize) -> f64 {
        self.booked.get(viewers).copied().unwrap_or(1.0)
    }

    /// The rate at which one reads or writes in the background.
    pub(super) fn copy_bytes_per_s(&self, viewers: usize) -> f64 {
        let load = (viewers as f64 / self.viewers_max() as f64).min(1.0);
        let above = MEASURED_LOADS.partition_point(|&measured| measured < load).max(1);
        let along = (load - MEASURED_LOADS[above - 1]) / (MEASURED_LOADS[above] - MEASURED_LOADS[above - 1]);
        self.copy_rates[above - 1] * (1.0 - along) + self.copy_rates[above] * along
    }

    /// How many stall on a disk that has `own` viewers and suddenly inherits others: of its own, and
    /// of those.
    pub(super) fn stalls(&self, own: usize, inherited: usize, seed: u64) -> (usize, usize) {
        let mut world = World::new(self.drive, self.memory_bytes, seed);
        self.bring_to(&mut world, own);
        world.run(30.0);
        let first = world.viewers.len();
        let inherit = |_| world.inherit(self.demand.clone(), &self.title, Player::PROGRESSIVE);
        let mut unbooked: Vec<_> = (0..inherited).map(inherit).collect();
        for _ in 0..AFTERMATH_S {
            while unbooked.pop_if(|&mut viewer| world.rebook(viewer, 1.0).is_ok()).is_some() {}
            world.run(1.0);
        }
        let stalled = world.viewers[..first].iter().filter(|viewer| viewer.stalled_s > 0.0).count();
        (stalled, world.stalled() - stalled)
    }

    /// Offers viewers until there are `count`, or none has got in for a long time.
    fn bring_to(&self, world: &mut World, count: usize) {
        let mut refusals = 0;
        while world.viewers.len() < count && refusals < 20 {
            let admitted = world.arrive_with(self.demand.clone(), &self.title, Player::PROGRESSIVE).is_ok();
            refusals = if admitted { 0 } else { refusals + 1 };
            world.run(if admitted { 0.3 } else { 2.0 });
        }
    }
}
