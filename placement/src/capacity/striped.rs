//! The same forecasts for a library that is kept as stripes.

use ropewalk_rope::stripe::{Code, UNIT_BYTES};

use super::{
    Bottleneck, DiskCapacity, Forecast, Hardware, NODES_MAX, Survival, Workload, conditions, of_disk, start_s,
};
use crate::admission::{NETWORK_SHARE_MAX, Shortage};
use crate::reserve::{CATCHING_UP, CROWDING, Reserve};
use crate::units::Units;
use crate::{Demand, Seams};

/// What a disk carries, in whole viewers: it has a share of the pictures of many, and the sound of some.
fn of_striped_disk(workload: &Workload, hardware: &Hardware, code: Code) -> DiskCapacity {
    let units = Units { share: 1.0 / code.slots() as f64, unit_bytes: UNIT_BYTES.into() };
    let spread = |whole: Demand| {
        let picture = std::iter::repeat_n(whole.lanes[0].clone(), code.slots());
        let lanes = picture.chain(whole.lanes[1..].iter().cloned()).collect();
        Demand { lanes, seams: vec![Seams::NONE.between(units); code.slots()], ..whole }
    };
    let demands: Vec<_> = workload.demands().into_iter().map(spread).collect();
    of_disk(&conditions(hardware.disk, hardware.memory_bytes / hardware.disks_per_node() as u64), &demands)
}

/// What `hardware`, which has a disk for each slot, carries of `workload`. Its `replicas` play no part.
pub fn forecast(workload: &Workload, hardware: &Hardware, code: Code) -> Forecast {
    let disk = of_striped_disk(workload, hardware, code);
    let conditions = conditions(hardware.disk, hardware.memory_bytes / hardware.disks_per_node() as u64);
    let whole = workload.demands();
    // A viewer opens a shard on each disk at once, and then reads from one.
    let opening_s = hardware.disk.random_s(0.0);
    let start_s = [1, disk.viewers].map(|viewers| start_s(&conditions, &whole, viewers) + opening_s);
    Forecast { start_s: start_s.into(), ..spread(workload, hardware, code, disk) }
}

/// As [`super::hardware_for`].
pub fn hardware_for(workload: &Workload, like: &Hardware, code: Code, audience: usize) -> Option<Hardware> {
    let mut disks = vec![None; like.disks_per_node() + 1];
    let mut suffices = |hardware: &Hardware| {
        let disk = *disks[hardware.disks_per_node()]
            .get_or_insert_with(|| of_striped_disk(workload, hardware, code));
        let forecast = spread(workload, hardware, code, disk);
        forecast.viewers >= audience && forecast.space_share <= 1.0
    };
    let nodes_min = if like.reserve == Reserve::Node { code.slots().div_ceil(code.parity()) } else { 1 };
    (nodes_min..=NODES_MAX).find_map(|nodes| {
        let counts =
            (1..=like.disks_per_node()).map(|each| nodes * each).filter(|&disks| disks >= code.slots());
        counts.map(|disks| Hardware { nodes, disks, ..*like }).find(&mut suffices)
    })
}

/// How many times the size of the library its stripes take. Sound is kept as copies.
pub fn space_factor(workload: &Workload, code: Code) -> f64 {
    let demands = workload.demands();
    let sound: u64 = demands.iter().flat_map(|it| &it.lanes[1..]).map(|lane| lane.mean_bytes_per_s).sum();
    let copied = sound as f64 / workload.rates.iter().sum::<u64>() as f64;
    copied * (code.parity() + 1) as f64 + (1.0 - copied) * code.slots() as f64 / code.data() as f64
}

fn spread(workload: &Workload, hardware: &Hardware, code: Code, disk: DiskCapacity) -> Forecast {
    let (&Hardware { nodes, disks, .. }, slots) = (hardware, code.slots());
    let (on_node, per_node) = (slots.div_ceil(nodes), hardware.disks_per_node());
    let survives_node = on_node <= code.parity();
    // A disk's part in the parity for `lost` others, of which it shares stripes with only some in a large cluster.
    let kept = |lost: usize| {
        let together = (lost * (slots - 1)) as f64 / (disks - 1).max(slots - 1) as f64;
        1.0 / (1.0 + CROWDING * CATCHING_UP * together.min(code.parity() as f64) / code.data() as f64)
    };
    let (disk_share, link_share) = match hardware.reserve {
        Reserve::None => (1.0, 1.0),
        Reserve::Node if survives_node => (kept(per_node), 1.0 - 1.0 / nodes as f64),
        _ => (kept(1), 1.0),
    };
    // What a viewer reads from other nodes crosses a link twice.
    let crossings = 2.0 - 1.0 / nodes as f64;
    let link_viewers =
        NETWORK_SHARE_MAX * hardware.network_bytes_per_s / (crossings * workload.mean_bytes_per_s());
    let own = if disk.shortage == Shortage::Memory { Bottleneck::Memory } else { Bottleneck::DiskTime };
    let (by_disks, by_links) = ((disks * disk.viewers) as f64, nodes as f64 * link_viewers.floor());
    let (viewers, bottleneck) = match (by_disks * disk_share, by_links * link_share) {
        (by_disks, by_links) if by_disks <= by_links => (by_disks, own),
        (_, by_links) => (by_links, Bottleneck::Network),
    };
    let survival = |lost: usize, links_left: usize| {
        let room = (by_disks * kept(lost)).min(links_left as f64 * link_viewers);
        Survival { viewers: viewers.min(room) as usize, titles: 1.0 }
    };
    Forecast {
        viewers: viewers as usize,
        viewers_per_disk: disk.viewers,
        bottleneck,
        start_s: (0.0, 0.0),
        space_share: workload.library_bytes * space_factor(workload, code)
            / (disks as f64 * hardware.disk.stroke_bytes as f64),
        without_a_disk: survival(1, nodes),
        without_a_node: if survives_node {
            survival(per_node, nodes - 1)
        } else {
            Survival { viewers: 0, titles: 0.0 }
        },
    }
}
