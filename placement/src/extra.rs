//! Extra replicas for a title in demand.

use ropewalk_rope::DiskId;

use crate::replicas::{Disk, Map};
use crate::reserve::Load;

/// The most that a title gains. Only a large cluster has the disks for so many.
pub const EXTRA_MAX: u8 = 120;
/// A copy runs in spare time, so it starts while the holders still have some.
const HEADROOM_SHORT: f64 = 0.3;
/// A disk is a relief if it has this much more headroom than the holders.
const RELIEF: f64 = 0.1;
/// A title is in demand from this share of what its holders can carry, and no longer below half of it.
/// Its viewers would all fall on one twin, so even a small share is dear to keep a reserve for.
const DEMAND_SHARE: f64 = 0.05;
/// From this share it gains even while its holders have room: once they are full, a copy is too slow.
const LEADING_SHARE: f64 = 0.3;

/// The most bundles that have extra replicas at one time.
pub fn favoured_max(map: &Map) -> usize {
    (2 * map.disks.len()).max(256)
}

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

/// How many viewers to [`judge`] a title by, when `streams` from the disks feed its `sessions`.
///
/// Viewers who share a stream count once for the disks, but each for the network.
pub fn viewers_counted(load: &Load, holders: &[DiskId], sessions: u32, streams: u32) -> u32 {
    let capacity: f64 = holders.iter().map(|&disk| load.capacity_bytes_per_s(disk)).sum();
    let network: f64 = holders.iter().map(|&disk| load.network_bytes_per_s(disk)).sum();
    streams.max((f64::from(sessions) * (capacity / network)) as u32)
}

/// Judges a title that `viewers` play from `holders`, each at `bytes_per_s`.
pub fn judge(map: &Map, load: &Load, holders: &[DiskId], viewers: u32, bytes_per_s: f64) -> Verdict {
    let capacity: f64 = holders.iter().map(|&disk| load.capacity_bytes_per_s(disk)).sum();
    let demand = f64::from(viewers) * bytes_per_s;
    if demand <= DEMAND_SHARE / 2.0 * capacity {
        return Verdict::Shed;
    }
    // The second best counts, since a reserve lets nobody onto the best unless another can take over.
    let mut headrooms: Vec<_> = holders.iter().map(|&disk| load.headroom(disk)).collect();
    headrooms.sort_by(|a, b| b.total_cmp(a));
    let headroom = headrooms.get(1).or(headrooms.first()).copied().unwrap_or(0.0);
    let share = if headroom < HEADROOM_SHORT { DEMAND_SHARE } else { LEADING_SHARE };
    let relieves = |(id, disk): (&DiskId, &Disk)| {
        disk.is_writable() && !holders.contains(id) && load.headroom(*id) >= headroom + RELIEF
    };
    let gains = viewers > 1 && demand >= share * capacity && map.disks.iter().any(relieves);
    if gains { Verdict::Gain } else { Verdict::Keep }
}

/// The same for a title that has stripes on `shards`, and whole `replicas` beside them.
///
/// Its viewers need room on every shard's disk, and share reads on each apart. So a first replica is a relief
/// wherever it lies.
#[doc(hidden)]
pub fn judge_striped(
    map: &Map,
    load: &Load,
    (shards, replicas): (&[DiskId], &[DiskId]),
    viewers: u32,
    bytes_per_s: f64,
) -> Verdict {
    let capacity = shards.iter().map(|&disk| load.capacity_bytes_per_s(disk)).fold(0.0, f64::max);
    let is_leading = viewers > 1 && f64::from(viewers) * bytes_per_s >= LEADING_SHARE * capacity;
    let holders: Vec<_> =
        shards.iter().chain(replicas.iter().filter(|it| !shards.contains(it))).copied().collect();
    match judge(map, load, &holders, viewers, bytes_per_s) {
        _ if is_leading && replicas.is_empty() => Verdict::Gain,
        Verdict::Shed if is_leading => Verdict::Keep,
        verdict => verdict,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::replicas::tests::{id, map};
    use crate::reserve::{Report, Reserve};

    fn load(map: &Map, booked: [f64; 2], network_bytes_per_s: f64) -> Load {
        let reports = map.disks.iter().zip(booked).map(|((&disk, place), booked)| Report {
            disk,
            location: place.location,
            booked,
            transfer_bytes_per_s: 125.0,
            network_bytes_per_s,
            network_booked_bytes_per_s: 0.0,
        });
        Load::new(Reserve::None, &reports.collect::<Vec<_>>(), &[])
    }

    fn verdict(booked: [f64; 2], viewers: u32) -> Verdict {
        let map = map(&[(0, 0, 0), (1, 1, 1)]);
        judge(&map, &load(&map, booked, f64::INFINITY), &[id(0)], viewers, 1.0)
    }

    #[test]
    fn viewers_who_share_a_stream_count_by_their_share_of_the_network() {
        let map = map(&[(0, 0, 0), (1, 1, 1)]);
        let disk_bytes_per_s = load(&map, [0.0; 2], f64::INFINITY).capacity_bytes_per_s(id(0));
        let counted = |network| viewers_counted(&load(&map, [0.0; 2], network), &[id(0)], 40, 2);
        assert_eq!([0.5, 1.0, 4.0, f64::INFINITY].map(|it| counted(it * disk_bytes_per_s)), [40, 40, 10, 2]);
        assert_eq!(viewers_counted(&load(&map, [0.0; 2], 1.0), &[], 40, 2), 2);
    }

    #[test]
    fn a_title_gains_when_it_fills_its_disks_and_another_has_room() {
        assert_eq!(verdict([0.8, 0.1], 40), Verdict::Gain);
        assert_eq!(verdict([0.5, 0.1], 40), Verdict::Gain, "it soon will");
        assert_eq!(verdict([0.5, 0.1], 10), Verdict::Keep);
        assert_eq!(verdict([0.8, 0.1], 10), Verdict::Gain);
        assert_eq!(verdict([0.8, 0.8], 40), Verdict::Keep);
        assert_eq!(verdict([0.8, 0.1], 4), Verdict::Keep, "others fill the disk");
        assert_eq!(verdict([0.8, 0.1], 2), Verdict::Shed);
    }
}
