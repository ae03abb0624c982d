//! A whole cluster, run by `placement`'s replica choice, reserve, extra replicas and repair planner.
//!
//! All its disks are alike and so are its titles, so what a disk does depends only on how many viewers
//! it has. That is worked out once, from the admission tests and from a [`super::World`].

mod disks;
mod loss;
mod repair;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use ropewalk_placement::extra::{self, EXTRA_MAX, Verdict};
use ropewalk_placement::repair::{Condition, Layout};
use ropewalk_placement::replicas::{Disk, Location, Map, Presence, Service};
use ropewalk_placement::reserve::{Load, Report, Reserve, Viewers};
use ropewalk_rope::DiskId;

pub use self::disks::Disks;
pub use self::loss::Loss;
use self::repair::Repair;

/// How often the nodes' reports are taken in and repair looks for work. Coordinators do both far
/// more often, which would only help.
const REPORT_S: f64 = 120.0;
const REPLICAS: usize = 2;
const DISK_BYTES: u64 = 4_000_000_000_000;
/// A title is two hours long, and a viewer stays for any part of that.
const TITLE_S: f64 = 7200.0;

/// A cluster's size and its library.
#[derive(Debug, Clone, Copy)]
pub struct Shape {
    /// How many nodes. Their links are no limit.
    pub nodes: usize,
    /// How many disks each has.
    pub disks_per_node: usize,
    /// How many titles there are, with two replicas each.
    pub titles: usize,
}

/// Arrivals that grow steadily from none.
#[derive(Debug, Clone, Copy)]
pub struct Rush {
    /// The exponent of Zipf's law.
    pub popularity: f64,
    /// When they reach the rate that would keep every disk full.
    pub ramp_s: f64,
    /// What admission keeps room for.
    pub reserve: Reserve,
}

/// The cluster at the end of one interval between reports.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Sample {
    /// Its viewers, over the headroom of all its disks when idle.
    pub filled: f64,
    /// The share of that interval's arrivals who were refused.
    pub refused: f64,
    /// The same for all arrivals so far.
    pub refused_in_all: f64,
}

#[derive(Debug, Clone)]
struct Title {
    layout: Layout,
    /// The disks with a whole replica, as of the last report.
    holders: Vec<DiskId>,
    viewers: BTreeMap<DiskId, u32>,
}

/// A cluster with its library and its viewers.
#[derive(Debug, Clone)]
pub struct Cluster<'a> {
    disks: &'a Disks,
    random: fastrand::Rng,
    map: Map,
    /// The most popular first.
    titles: Vec<Title>,
    /// By disk.
    viewers: Vec<usize>,
    /// Each viewer's time in milliseconds, title and disk.
    departures: BinaryHeap<Reverse<(u64, usize, usize)>>,
}

fn id<Id: From<[u8; 16]>>(number: usize) -> Id {
    (number as u128).to_be_bytes().into()
}

fn number(id: DiskId) -> usize {
    u128::from_be_bytes(id.to_bytes()) as usize
}

impl<'a> Cluster<'a> {
    /// An idle cluster whose titles were uploaded one by one, with no thought of their popularity.
    pub fn new(disks: &'a Disks, shape: Shape, seed: u64) -> Self {
        let count = shape.nodes * shape.disks_per_node;
        let disk = |device| {
            let node = device / shape.disks_per_node;
            let location = Location { zone: node, node: id(node), device };
            let (service, presence) = (Service::Active, Presence::Working);
            let disk = Disk {
                location,
                service,
                presence,
                stored_bytes: 0,
                room_bytes: DISK_BYTES,
                headroom: 1.0,
                writes: 0,
            };
            (id(device), disk)
        };
        let mut cluster = Self {
            disks,
            random: fastrand::Rng::with_seed(seed),
            map: Map { disks: (0..count).map(disk).collect() },
            titles: Vec::new(),
            viewers: vec![0; count],
            departures: BinaryHeap::new(),
        };
        for title in 0..shape.titles {
            let holders = cluster.map.choose(id(title), cluster.title_bytes(), REPLICAS, &[], &[]);
            holders.iter().for_each(|&disk| cluster.count_bytes(disk, 1));
            let replicas = holders.iter().map(|&disk| (disk, Condition::Whole)).collect();
            cluster.titles.push(Title {
                layout: Layout { replicas, extra: 0 },
                holders,
                viewers: BTreeMap::new(),
            });
        }
        cluster.random.shuffle(&mut cluster.titles);
        cluster
    }

    /// Lets viewers come and go until 1% of all who came have been refused. None tries again.
    pub fn fill(&mut self, rush: Rush) -> Vec<Sample> {
        let weights = (1..=self.titles.len()).scan(0.0, |sum, rank| {
            *sum += (rank as f64).powf(-rush.popularity);
            Some(*sum)
        });
        let (weights, mut repair, mut samples): (Vec<_>, _, _) =
            (weights.collect(), Repair::default(), Vec::new());
        let (mut now_s, mut arrived, mut refused) = (0.0, 0, 0);
        while refused * 100 <= arrived {
            let mut load = self.report(rush.reserve);
            self.follow_demand(&load, &mut repair);
            let (until_s, before) = (now_s + REPORT_S, (arrived, refused));
            let per_s = self.headroom_when_idle() as f64 / (TITLE_S / 2.0) * until_s / rush.ramp_s;
            while now_s < until_s {
                now_s -= (1.0 - self.random.f64()).ln() / per_s;
                self.depart(now_s, &mut load);
                let drawn = self.random.f64() * weights[weights.len() - 1];
                arrived += 1;
                refused +=
                    usize::from(!self.arrive(now_s, weights.partition_point(|&sum| sum < drawn), &mut load));
            }
            repair.run(self, now_s, REPORT_S);
            samples.push(Sample {
                filled: self.viewers() as f64 / self.headroom_when_idle() as f64,
                refused: (refused - before.1) as f64 / (arrived - before.0) as f64,
                refused_in_all: refused as f64 / arrived as f64,
            });
        }
        samples
    }

    /// How many are watching.
    pub fn viewers(&self) -> usize {
        self.viewers.iter().sum()
    }

    /// How many viewers its disks would admit, each by itself.
    pub fn headroom_when_idle(&self) -> usize {
        self.viewers.len() * self.disks.viewers_max()
    }

    /// How many replicas the most popular title has, and how many extra ones there are in all.
    pub fn replicas(&self) -> (usize, usize) {
        (self.titles[0].holders.len(), self.titles.iter().map(|title| usize::from(title.layout.extra)).sum())
    }

    fn title_bytes(&self) -> u64 {
        (self.disks.bytes_per_s as f64 * TITLE_S) as u64
    }

    fn count_bytes(&mut self, disk: DiskId, replicas: i64) {
        let bytes = replicas * self.title_bytes() as i64;
        self.map.disks.entry(disk).and_modify(|disk| {
            disk.stored_bytes = disk.stored_bytes.saturating_add_signed(bytes);
            disk.room_bytes = DISK_BYTES.saturating_sub(disk.stored_bytes);
        });
    }

    fn watching(&self, title: usize, disk: DiskId, viewers: u32) -> Viewers {
        let bytes_per_s = f64::from(viewers) * self.disks.bytes_per_s as f64;
        Viewers::new(disk, bytes_per_s, self.titles[title].holders.clone())
    }

    fn note_headroom(&mut self) {
        for (&id, disk) in &mut self.map.disks {
            disk.headroom = 1.0 - self.disks.booked(self.viewers[number(id)]);
        }
    }

    /// What a coordinator makes of the nodes' reports.
    fn report(&mut self, reserve: Reserve) -> Load {
        self.note_headroom();
        let report = |(&disk, place): (&DiskId, &Disk)| Report {
            disk,
            location: place.location,
            booked: 1.0 - place.headroom,
            transfer_bytes_per_s: self.disks.drive.bytes_per_s,
            network_bytes_per_s: f64::INFINITY,
            network_booked_bytes_per_s: 0.0,
        };
        let mut playing = Vec::new();
        for (number, title) in self.titles.iter().enumerate() {
            let watched = title.viewers.iter().filter(|(_, viewers)| **viewers > 0);
            playing.extend(watched.map(|(&disk, &viewers)| self.watching(number, disk, viewers)));
        }
        Load::new(reserve, &self.map.disks.iter().map(report).collect::<Vec<_>>(), &playing)
    }

    /// Gives titles in demand one more replica, once they have all that they were given.
    fn follow_demand(&mut self, load: &Load, repair: &mut Repair) {
        let mut favoured = self.titles.iter().filter(|title| title.layout.extra > 0).count();
        for (number, title) in self.titles.iter_mut().enumerate() {
            let (viewers, extra) = (title.viewers.values().sum(), title.layout.extra);
            let may_gain = title.holders.len() >= REPLICAS + usize::from(extra)
                && extra < EXTRA_MAX
                && (extra > 0 || favoured < extra::favoured_max(&self.map));
            let judge =
                || extra::judge(&self.map, load, &title.holders, viewers, self.disks.bytes_per_s as f64);
            if may_gain && judge() == Verdict::Gain {
                favoured += usize::from(extra == 0);
                title.layout.extra += 1;
                repair.needy.insert(number);
            }
        }
    }

    /// Tries the replicas as a coordinator does. The node has the last word.
    fn arrive(&mut self, now_s: f64, title: usize, load: &mut Load) -> bool {
        let ranked = load.rank(&self.titles[title].holders, self.disks.bytes_per_s as f64);
        let with_room =
            ranked.into_iter().filter(|&disk| self.viewers[number(disk)] < self.disks.viewers_max());
        let mut options = with_room.map(|disk| self.watching(title, disk, 1));
        let Some(viewer) = options.find(|viewer| load.keeps_reserve(viewer)) else { return false };
        load.add(&viewer);
        self.viewers[number(viewer.disk)] += 1;
        *self.titles[title].viewers.entry(viewer.disk).or_default() += 1;
        let leaves_ms = ((now_s + self.random.f64() * TITLE_S) * 1e3) as u64;
        self.departures.push(Reverse((leaves_ms, title, number(viewer.disk))));
        true
    }

    fn depart(&mut self, now_s: f64, load: &mut Load) {
        while let Some(&Reverse((leaves_ms, title, disk))) = self.departures.peek()
            && leaves_ms as f64 <= now_s * 1e3
        {
            self.departures.pop();
            load.remove(self.watching(title, id(disk), 1));
            self.viewers[disk] -= 1;
            self.titles[title].viewers.entry(id(disk)).and_modify(|viewers| *viewers -= 1);
        }
    }
}
