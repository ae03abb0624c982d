//! Extra replicas for a title in demand.

use ropewalk_rope::DiskId;

use crate::replicas::Map;
use crate::reserve::Load;

/// The most that a title gains.
pub const EXTRA_MAX: u8 = 8;
/// A copy runs in spare time, so it starts while the holders still have some.
const HEADROOM_SHORT: f64 = 0.3;
/// A disk with less is no relief.
const HEADROOM_AMPLE: f64 = 0.5;
/// A title is in demand from this share of what its holders can carry, and no longer below half of it.
const DEMAND_SHARE: f64 = 0.15;

/// What a title's demand calls for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    /// One more replica would let more viewers in.
    Gain,
    /// It has as many as it should.
    Keep,
    /// One fewer would do.
    Shed,
}

/// Judges a title that `viewers` play from `holders`, each at `bytes_per_s`.
pub fn judge(map: &Map, load: &Load, holders: &[DiskId], viewers: u32, bytes_per_s: f64) -> Verdict {
    let capacity: f64 = holders.iter().map(|&disk| load.capacity_bytes_per_s(disk)).sum();
    let demand = f64::from(viewers) * bytes_per_s;
    if demand <= DEMAND_SHARE / 2.0 * capacity {
        return Verdict::Shed;
    }
    let pressed = holders.iter().all(|&disk| load.headroom(disk) < HEADROOM_SHORT);
    let relief =
        map.disks.iter().any(|(&id, disk)| disk.is_writable() && load.headroom(id) >= HEADROOM_AMPLE);
    if viewers > 1 && demand >= DEMAND_SHARE * capacity && pressed && relief {
        Verdict::Gain
    } else {
        Verdict::Keep
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replicas::tests::{id, map};
    use crate::reserve::{Report, Reserve};

    fn verdict(booked: [f64; 2], viewers: u32) -> Verdict {
        let map = map(&[(0, 0, 0), (1, 1, 1)]);
        let reports = map.disks.iter().zip(booked).map(|((&disk, place), booked)| Report {
            disk,
            location: place.location,
            booked,
            transfer_bytes_per_s: 125.0,
            network_bytes_per_s: f64::INFINITY,
            network_booked_bytes_per_s: 0.0,
        });
        judge(&map, &Load::new(Reserve::None, &reports.collect::<Vec<_>>(), &[]), &[id(0)], viewers, 1.0)
    }

    #[test]
    fn a_title_gains_when_it_fills_its_disks_and_another_has_room() {
        assert_eq!(verdict([0.8, 0.1], 40), Verdict::Gain);
        assert_eq!(verdict([0.5, 0.1], 40), Verdict::Keep);
        assert_eq!(verdict([0.8, 0.8], 40), Verdict::Keep);
        assert_eq!(verdict([0.8, 0.1], 10), Verdict::Keep, "others fill the disk");
        assert_eq!(verdict([0.8, 0.1], 5), Verdict::Shed);
    }
}
