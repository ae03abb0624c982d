//! How many viewers some hardware carries, by the tests that admit them; and the other way round.

#[doc(hidden)]
pub mod striped;

use ropewalk_rope::RateProfile;

use crate::admission::{self, Conditions, NETWORK_SHARE_MAX, Shortage};
use crate::extra::EXTRA_MAX;
use crate::predictive::{LEAD_S_MAX, Load, ROUND_S_MIN};
use crate::reserve::{CROWDING, Reserve};
use crate::{Booking, CUSHION_S, Class, Demand, DiskModel};

/// The sound of a title that has a picture too.
const SOUND_BYTES_PER_S: u64 = 16_000;
/// What a session's connection and partly used pages take, and its indexes for each second of a lane.
const SESSION_BYTES: u64 = 384 << 10;
const INDEX_BYTES_PER_S: f64 = 72.0;
/// No disk is planned for more viewers than this, nor a cluster with more nodes.
const DISK_VIEWERS_MAX: usize = 20_000;
const NODES_MAX: usize = 10_000;

/// Who watches what.
#[derive(Debug, Clone, PartialEq)]
pub struct Workload {
    /// The bitrates, in bytes a second, which equally many viewers watch. At least one.
    pub rates: Vec<u64>,
    /// The class that they are booked in.
    pub class: Class,
    /// How long a title plays.
    pub title_s: f64,
    /// The size of one copy of the library. Zero leaves space and popularity out of the plan.
    pub library_bytes: f64,
    /// The title of rank `n` is watched in proportion to `n` to the minus this (Zipf's law).
    pub popularity: f64,
}

/// Like nodes with like disks.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Hardware {
    /// Each disk; its stroke is its size.
    pub disk: DiskModel,
    /// How many nodes.
    pub nodes: usize,
    /// How many disks in all, spread evenly over them.
    pub disks: usize,
    /// Each node's `--memory`.
    pub memory_bytes: u64,
    /// Each node's link; infinite for no limit.
    pub network_bytes_per_s: f64,
    /// How many replicas each title has.
    pub replicas: usize,
    /// What may fail with room left for its viewers.
    pub reserve: Reserve,
}

/// What keeps the next viewer out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bottleneck {
    /// The disks' time.
    DiskTime,
    /// Memory, without which the disks seek too often.
    Memory,
    /// The nodes' links.
    Network,
    /// The disks that the most popular title can be on.
    Popularity,
}

/// What one disk carries.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct DiskCapacity {
    /// How many viewers it admits.
    pub viewers: usize,
    /// Why no more.
    pub shortage: Shortage,
}

/// What is left after a failure.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Survival {
    /// How many of the viewers play on.
    pub viewers: usize,
    /// The share of the titles that can still be played.
    pub titles: f64,
}

/// What a cluster carries.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Forecast {
    /// How many viewers fit at once, with the reserve kept.
    pub viewers: usize,
    /// How many one disk takes at most.
    pub viewers_per_disk: usize,
    /// Why no more.
    pub bottleneck: Bottleneck,
    /// How long the server takes to start a viewer, on idle disks and on full ones.
    pub start_s: (f64, f64),
    /// The share of the disks' space that the library's replicas take. Above one they don't fit.
    pub space_share: f64,
    /// After the loss of a disk, at full load.
    pub without_a_disk: Survival,
    /// After the loss of a node.
    pub without_a_node: Survival,
}

/// What a viewer of a title at a constant `bytes_per_s` asks of a disk.
pub fn demand(bytes_per_s: u64, class: Class, title_s: f64) -> Demand {
    let rates = match bytes_per_s > 2 * SOUND_BYTES_PER_S {
        true => vec![bytes_per_s - SOUND_BYTES_PER_S, SOUND_BYTES_PER_S],
        false => vec![bytes_per_s],
    };
    Demand {
        class,
        tolerance: if class == Class::Guaranteed { 1.0 } else { 0.999 },
        // No round or buffer reaches further than this.
        lanes: rates
            .iter()
            .map(|&rate| RateProfile::constant(rate, title_s.clamp(1.0, 600.0) as u32))
            .collect(),
        duration_s: title_s,
        fixed_bytes: SESSION_BYTES + (INDEX_BYTES_PER_S * title_s) as u64 * rates.len() as u64,
        ..Demand::default()
    }
}

/// A disk with `memory_bytes`, whose players keep the usual buffer.
pub fn conditions(model: DiskModel, memory_bytes: u64) -> Conditions {
    let usable_bytes = memory_bytes - admission::watermark_bytes(memory_bytes);
    Conditions { lead_s: LEAD_S_MAX, ..Conditions::new(model, usable_bytes) }
}

/// How many viewers a disk admits, who ask for each of `demands` in turn.
pub fn of_disk(conditions: &Conditions, demands: &[Demand]) -> DiskCapacity {
    let refusal = |count: usize| {
        let mut booked = bookings(demands, count);
        let newcomer = booked.pop()?.demand;
        admission::admit(conditions, &booked.iter().collect::<Vec<_>>(), newcomer, 0.0).err()
    };
    let refused = least(DISK_VIEWERS_MAX, |count| refusal(count).is_some());
    let shortage = refused.and_then(refusal).unwrap_or(Shortage::DiskTime);
    DiskCapacity { viewers: refused.map_or(DISK_VIEWERS_MAX, |count| count - 1), shortage }
}

/// The share of a disk's time that `viewers` book.
pub fn booked(conditions: &Conditions, demands: &[Demand], viewers: usize) -> f64 {
    let bookings = bookings(demands, viewers);
    let plan = Load::new(conditions, &bookings.iter().collect::<Vec<_>>(), ROUND_S_MIN).plan();
    plan.map_or(1.0, |plan| 1.0 - plan.headroom())
}

/// What `hardware` carries of `workload`.
pub fn forecast(workload: &Workload, hardware: &Hardware) -> Forecast {
    let conditions = conditions(hardware.disk, hardware.memory_bytes / hardware.disks_per_node() as u64);
    let demands = workload.demands();
    let disk = of_disk(&conditions, &demands);
    let start_s = [1, disk.viewers].map(|viewers| start_s(&conditions, &demands, viewers));
    Forecast { start_s: start_s.into(), ..spread(workload, hardware, disk) }
}

/// The least hardware that holds the library and carries `audience`, made of nodes like those of
/// `like` with at most as many disks each. `None` if no cluster does.
pub fn hardware_for(workload: &Workload, like: &Hardware, audience: usize) -> Option<Hardware> {
    let demands = workload.demands();
    let mut disks = vec![None; like.disks_per_node() + 1];
    let mut suffices = |hardware: &Hardware| {
        let per_node = hardware.disks_per_node();
        let measure = || of_disk(&conditions(like.disk, like.memory_bytes / per_node as u64), &demands);
        let forecast = spread(workload, hardware, *disks[per_node].get_or_insert_with(measure));
        forecast.viewers >= audience && forecast.space_share <= 1.0
    };
    // Replicas go to different disks, and a node's reserve needs another node.
    let nodes_min = if like.reserve == Reserve::Node { 2 } else { 1 };
    (nodes_min..=NODES_MAX).find_map(|nodes| {
        let counts =
            (1..=like.disks_per_node()).map(|each| nodes * each).filter(|&disks| disks >= like.replicas);
        counts.map(|disks| Hardware { nodes, disks, ..*like }).find(&mut suffices)
    })
}

impl Workload {
    fn demands(&self) -> Vec<Demand> {
        self.rates.iter().map(|&rate| demand(rate, self.class, self.title_s)).collect()
    }

    fn mean_bytes_per_s(&self) -> f64 {
        self.rates.iter().sum::<u64>() as f64 / self.rates.len() as f64
    }

    /// The share of the viewers who watch the most popular title.
    fn hottest_share(&self) -> f64 {
        let titles = (self.library_bytes / (self.mean_bytes_per_s() * self.title_s)).ceil();
        let head = titles.min(1000.0);
        let sum: f64 = (1..=head as u32).map(|rank| f64::from(rank).powf(-self.popularity)).sum();
        // The long tail as an integral.
        let (from, to, power) = (head + 0.5, titles + 0.5, 1.0 - self.popularity);
        let tail =
            if power.abs() < 1e-6 { (to / from).ln() } else { (to.powf(power) - from.powf(power)) / power };
        if titles >= 1.0 { 1.0 / (sum + tail) } else { 0.0 }
    }
}

impl Hardware {
    fn disks_per_node(&self) -> usize {
        self.disks.div_ceil(self.nodes)
    }
}

/// The forecast, but for the start-up, from what one disk carries.
fn spread(workload: &Workload, hardware: &Hardware, disk: DiskCapacity) -> Forecast {
    let &Hardware { nodes, disks, .. } = hardware;
    let (replicas, per_node) = (hardware.replicas.min(disks), hardware.disks_per_node());
    let link_viewers =
        (NETWORK_SHARE_MAX * hardware.network_bytes_per_s / workload.mean_bytes_per_s()).floor();
    let (by_disks, by_links) = ((disks * disk.viewers) as f64, nodes as f64 * link_viewers);
    // The survivors of `parts` keep room for the viewers of one, each at `cost` times their own.
    let kept =
        |parts: usize, cost: f64| if parts > 1 { 1.0 / (1.0 + cost / (parts - 1) as f64) } else { 1.0 };
    let (disk_share, link_share) = match hardware.reserve {
        _ if replicas < 2 => (1.0, 1.0),
        Reserve::None => (1.0, 1.0),
        Reserve::Node if nodes > 1 => (kept(nodes, CROWDING), kept(nodes, 1.0)),
        // Replicas are on different nodes where there are several, so only other nodes' disks inherit.
        _ if nodes > 1 => (kept(disks - per_node + 1, CROWDING), kept(disks - per_node + 1, 1.0)),
        _ => (kept(disks, CROWDING), 1.0),
    };
    let hottest_disks = replicas + usize::from(EXTRA_MAX);
    let by_popularity = match hottest_disks < disks && disk.viewers > 0 {
        true => (hottest_disks * disk.viewers) as f64 / workload.hottest_share(),
        false => f64::INFINITY,
    };
    let own = if disk.shortage == Shortage::Memory { Bottleneck::Memory } else { Bottleneck::DiskTime };
    let limits = [
        (by_disks * disk_share, own),
        (by_links * link_share, Bottleneck::Network),
        (by_popularity, Bottleneck::Popularity),
    ];
    let (viewers, bottleneck) = limits.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or(limits[0]);

    let survival = |lost_disks: usize, links_left: usize, has_copy: bool| {
        let titles = if has_copy { 1.0 } else { 1.0 - lost_disks as f64 / disks as f64 };
        let room = (((disks - lost_disks) * disk.viewers) as f64).min(links_left as f64 * link_viewers);
        Survival { viewers: (viewers * titles).min(room) as usize, titles }
    };
    Forecast {
        viewers: viewers as usize,
        viewers_per_disk: disk.viewers,
        bottleneck,
        start_s: (0.0, 0.0),
        space_share: workload.library_bytes * replicas as f64
            / (disks as f64 * hardware.disk.stroke_bytes as f64),
        without_a_disk: survival(1, nodes, replicas > 1),
        without_a_node: survival(per_node, nodes - 1, replicas > 1 && nodes > 1),
    }
}

/// The time until the last of `viewers` is answered: the read under way ends, then come its indexes,
/// and then its first read.
fn start_s(conditions: &Conditions, demands: &[Demand], viewers: usize) -> f64 {
    let (model, bookings) = (&conditions.expected, bookings(demands, viewers));
    let booked: Vec<_> = bookings.iter().collect();
    let Some(plan) = Load::new(conditions, &booked, ROUND_S_MIN).plan() else { return 0.0 };
    let rate = demands.iter().map(Demand::mean_bytes_per_s).sum::<f64>() / demands.len() as f64;
    let read_s =
        model.random_s((rate * plan.run_s.max(2.0 * CUSHION_S)).min(model.operation_bytes_max() as f64));
    let lanes = demands.iter().map(|demand| demand.lanes.len()).max().unwrap_or(0);
    plan.utilisation * read_s / 2.0 + lanes as f64 * model.random_s(0.0) + read_s
}

fn bookings(demands: &[Demand], count: usize) -> Vec<Booking> {
    let booking = |(title, demand): (u64, &Demand)| Booking {
        demand: Demand { title, ..demand.clone() },
        advance_bytes: 0,
    };
    (0..count as u64).zip(demands.iter().cycle()).map(booking).collect()
}

/// The least count from 1 to `most` for which `holds`, which then holds for all above.
fn least(most: usize, holds: impl Fn(usize) -> bool) -> Option<usize> {
    let (mut below, mut found) = (0, 1);
    while !holds(found) {
        (below, found) = (found, (found < most).then(|| (2 * found).min(most))?);
    }
    while found - below > 1 {
        let middle = below.midpoint(found);
        if holds(middle) { found = middle } else { below = middle }
    }
    Some(found)
}

#[cfg(test)]
mod tests;
