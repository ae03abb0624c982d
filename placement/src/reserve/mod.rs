//! Admission across the cluster: which replica serves a viewer, and what is kept in reserve.
//!
//! A node has the last word on whether a viewer fits. This asks the question that no node can: if a
//! disk or a node failed now, could the others take over its viewers? Each viewer would move to the
//! other replicas of its rope in equal parts, and need their devices' time and their nodes' networks.

mod readers;

use std::collections::BTreeMap;

use ropewalk_rope::{DiskId, NodeId};

#[doc(hidden)]
pub use self::readers::Readers;
use crate::replicas::Location;

/// The share of its transfer rate that a device is taken to deliver, until it is busy enough to tell.
const EFFICIENCY: f64 = 0.8;
const BOOKED_TELLING: f64 = 0.2;
/// Rounds shorten as a device fills, so viewers that it gains cost more than those that it has.
pub(crate) const CROWDING: f64 = 1.15;
/// How much more again for stripes. Whoever is near a lost unit needs its whole stripe at once, played or not.
pub(crate) const CATCHING_UP: f64 = 1.6;
/// A rate below this is what adding and removing a viewer leaves behind.
const ROUNDING: f64 = 1e-3;

/// What the cluster must be able to lose.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reserve {
    /// Nothing.
    None,
    /// Any one device.
    Disk,
    /// Any one node.
    Node,
}

impl Reserve {
    /// The default for a cluster with so many working devices. Of two, half would stand idle.
    pub fn automatic(devices: usize) -> Self {
        if devices >= 3 { Self::Disk } else { Self::None }
    }
}

/// A working disk, as its node reports it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Report {
    /// The disk.
    pub disk: DiskId,
    /// Where it is.
    pub location: Location,
    /// The share of its device's time that is promised.
    pub booked: f64,
    /// Its device's transfer rate.
    pub transfer_bytes_per_s: f64,
    /// What its node may promise of its network; infinite for no limit.
    pub network_bytes_per_s: f64,
    /// How much of that is promised.
    pub network_booked_bytes_per_s: f64,
}

/// Viewers of one rope on one disk.
#[derive(Debug, Clone, PartialEq)]
pub struct Viewers {
    /// The disk that they read.
    pub disk: DiskId,
    /// The rates of their streams together.
    pub bytes_per_s: f64,
    /// The rates of those who are fed from memory, and so take only of the network.
    pub shared_bytes_per_s: f64,
    /// The disks with a whole replica of the rope.
    pub holders: Vec<DiskId>,
}

impl Viewers {
    /// Viewers who each have a stream.
    pub fn new(disk: DiskId, bytes_per_s: f64, holders: Vec<DiskId>) -> Self {
        Self { disk, bytes_per_s, shared_bytes_per_s: 0.0, holders }
    }

    /// The same viewers, fed from memory.
    pub fn in_memory(self) -> Self {
        Self { bytes_per_s: 0.0, shared_bytes_per_s: self.shared_bytes_per_s + self.bytes_per_s, ..self }
    }

    fn rate_on(&self, part: Part) -> f64 {
        match part {
            Part::Device(_) => self.bytes_per_s,
            Part::Node(_) => self.bytes_per_s + self.shared_bytes_per_s,
        }
    }
}

/// A device's time or a node's network.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Part {
    Device(usize),
    Node(NodeId),
}

/// Rates are in bytes a second.
#[derive(Debug, Clone, Default)]
struct Budget {
    capacity: f64,
    booked: f64,
    /// What it would gain at the failure of each other part.
    inherited: BTreeMap<Part, f64>,
}

impl Budget {
    fn reserved(&self) -> f64 {
        self.inherited.values().copied().fold(0.0, f64::max)
    }

    fn spare(&self) -> f64 {
        self.capacity - self.booked - self.reserved()
    }

    fn share(&self, rate: f64) -> f64 {
        if self.capacity.is_finite() { rate / self.capacity } else { 0.0 }
    }
}

/// What is promised and what is reserved, on every working device and node.
#[derive(Debug, Clone)]
pub struct Load {
    reserve: Reserve,
    disks: BTreeMap<DiskId, Location>,
    budgets: BTreeMap<Part, Budget>,
}

impl Load {
    /// The load that `reports` show. `playing` says whose it is.
    pub fn new(reserve: Reserve, reports: &[Report], playing: &[Viewers]) -> Self {
        Self::of_readers(reserve, reports, &Vec::from_iter(playing.iter().cloned().map(Readers::from)))
    }

    /// The same, where some may read stripes.
    #[doc(hidden)]
    pub fn of_readers(reserve: Reserve, reports: &[Report], playing: &[Readers]) -> Self {
        let disks: BTreeMap<_, _> = reports.iter().map(|report| (report.disk, report.location)).collect();
        let mut played = BTreeMap::<usize, f64>::new();
        for viewers in playing.iter().flat_map(|readers| &readers.parts) {
            if let Some(location) = disks.get(&viewers.disk) {
                *played.entry(location.device).or_default() += viewers.bytes_per_s;
            }
        }
        let mut budgets = BTreeMap::new();
        for report in reports {
            let capacity = match played.get(&report.location.device) {
                Some(&rate) if report.booked >= BOOKED_TELLING && rate > 0.0 => {
                    // Titles that play from memory add to the rate and book nothing.
                    (rate / report.booked).min(report.transfer_bytes_per_s.max(1.0))
                }
                _ => (EFFICIENCY * report.transfer_bytes_per_s).max(1.0),
            };
            let budget = |capacity, booked| Budget { capacity, booked, inherited: BTreeMap::new() };
            budgets.insert(Part::Device(report.location.device), budget(capacity, report.booked * capacity));
            let network = budget(report.network_bytes_per_s, report.network_booked_bytes_per_s);
            budgets.insert(Part::Node(report.location.node), network);
        }
        let mut load = Self { reserve, disks, budgets };
        for readers in playing {
            readers.parts.iter().for_each(|viewers| load.bequeath(viewers, readers.data_shards));
        }
        load
    }

    /// Adds viewers whom the reports do not show yet.
    pub fn add(&mut self, viewers: &Viewers) {
        self.add_part(viewers, None);
    }

    fn add_part(&mut self, viewers: &Viewers, data_shards: Option<usize>) {
        for part in self.parts(viewers.disk) {
            self.budgets.entry(part).or_default().booked += viewers.rate_on(part);
        }
        self.bequeath(viewers, data_shards);
    }

    /// Takes back viewers who were added.
    pub fn remove(&mut self, viewers: Viewers) {
        let (bytes_per_s, shared_bytes_per_s) = (-viewers.bytes_per_s, -viewers.shared_bytes_per_s);
        self.add(&Viewers { bytes_per_s, shared_bytes_per_s, ..viewers });
    }

    /// Whether the reserve is still whole with `viewers` added.
    ///
    /// Where nothing is reserved it says yes, however full the disk: that is for its node to judge.
    pub fn keeps_reserve(&self, viewers: &Viewers) -> bool {
        let own = self.parts(viewers.disk).map(|part| (&self.budgets[&part], viewers.rate_on(part)));
        let mut own = own.filter(|&(budget, rate)| budget.reserved() > ROUNDING && rate > 0.0);
        own.all(|(budget, rate)| budget.spare() >= rate)
            && self.legacy(viewers, None).into_iter().filter(|it| it.1 > 0.0).all(|((heir, failed), more)| {
                let budget = &self.budgets[&heir];
                // A part that is too small for one such viewer is no reason to keep the rope from all.
                more > budget.capacity
                    || budget.booked + budget.inherited.get(&failed).unwrap_or(&0.0) + more <= budget.capacity
            })
    }

    /// The working disks among `holders`, the one that a viewer would leave with most headroom first.
    pub fn rank(&self, holders: &[DiskId], bytes_per_s: f64) -> Vec<DiskId> {
        let used = |disk| {
            let budgets = self.parts(disk).map(|part| &self.budgets[&part]);
            budgets.map(|it| it.share(it.booked + it.reserved() + bytes_per_s)).fold(0.0, f64::max)
        };
        let mut working: Vec<_> =
            holders.iter().copied().filter(|disk| self.disks.contains_key(disk)).collect();
        working.sort_by(|&a, &b| used(a).total_cmp(&used(b)));
        working
    }

    /// The share of a disk's time, or of its node's network if that is less, that is neither
    /// promised nor reserved.
    pub fn headroom(&self, disk: DiskId) -> f64 {
        let left = |part| {
            let budget: &Budget = &self.budgets[&part];
            1.0 - budget.share(budget.booked + budget.reserved())
        };
        self.parts(disk).map(left).reduce(f64::min).unwrap_or(0.0).max(0.0)
    }

    /// The rate that a disk can carry in all, within its node's network.
    pub fn capacity_bytes_per_s(&self, disk: DiskId) -> f64 {
        self.parts(disk).map(|part| self.budgets[&part].capacity).reduce(f64::min).unwrap_or(0.0)
    }

    /// The rate that a disk's node can send.
    pub(crate) fn network_bytes_per_s(&self, disk: DiskId) -> f64 {
        self.disks.get(&disk).map_or(0.0, |at| self.budgets[&Part::Node(at.node)].capacity)
    }

    /// The headroom of `disks` added up, in devices and as a rate. A device counts once, and so
    /// does a network.
    pub fn total_headroom(&self, disks: impl IntoIterator<Item = DiskId>) -> (f64, f64) {
        let placed = disks.into_iter().filter_map(|disk| Some((*self.disks.get(&disk)?, disk)));
        let devices: BTreeMap<_, _> =
            placed.map(|(location, disk)| (location.device, (location.node, disk))).collect();
        let (mut shares, mut nodes) = (0.0, BTreeMap::<NodeId, f64>::new());
        for (device, (node, disk)) in devices {
            shares += self.headroom(disk);
            *nodes.entry(node).or_default() += self.budgets[&Part::Device(device)].spare().max(0.0);
        }
        let rates =
            nodes.into_iter().map(|(node, rate)| rate.min(self.budgets[&Part::Node(node)].spare().max(0.0)));
        (shares, rates.sum())
    }

    fn parts(&self, disk: DiskId) -> impl Iterator<Item = Part> + use<> {
        self.disks.get(&disk).map(|at| [Part::Device(at.device), Part::Node(at.node)]).into_iter().flatten()
    }

    fn bequeath(&mut self, viewers: &Viewers, data_shards: Option<usize>) {
        for ((heir, failed), rate) in self.legacy(viewers, data_shards) {
            *self.budgets.entry(heir).or_default().inherited.entry(failed).or_default() += rate;
        }
    }

    /// What each part would gain of `viewers`, and at whose failure. A lost shard is made up for with
    /// parity, of which no disk gives more than one unit for every `data_shards` that are lost.
    fn legacy(&self, viewers: &Viewers, data_shards: Option<usize>) -> BTreeMap<(Part, Part), f64> {
        let (mut legacy, by_node) = (BTreeMap::new(), self.reserve == Reserve::Node);
        let Some(own) = self.disks.get(&viewers.disk).filter(|_| self.reserve != Reserve::None) else {
            return legacy;
        };
        let others = viewers.holders.iter().filter_map(|disk| self.disks.get(disk));
        let others: BTreeMap<_, _> =
            others.filter(|at| at.device != own.device).map(|at| (at.device, at.node)).collect();
        // A node's reserve covers one of its devices too, for ropes that no other node has.
        let failed = match by_node && others.values().any(|&node| node != own.node) {
            true => Part::Node(own.node),
            false => Part::Device(own.device),
        };
        let heirs: Vec<_> = others.into_iter().filter(|&(_, node)| Part::Node(node) != failed).collect();
        let share = data_shards.map_or(1.0 / heirs.len() as f64, |data| CATCHING_UP / data as f64);
        for (device, node) in heirs {
            *legacy.entry((Part::Device(device), failed)).or_default() +=
                CROWDING * share * viewers.bytes_per_s;
            if node != own.node {
                *legacy.entry((Part::Node(node), failed)).or_default() +=
                    share * viewers.rate_on(Part::Node(node));
            }
        }
        legacy
    }
}

#[cfg(test)]
mod tests;
