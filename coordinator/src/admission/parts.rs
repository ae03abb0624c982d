//! What a viewer needs of which disks, and what it could make do with.

use std::collections::{BTreeMap, HashMap};

use ropewalk_api::Delivery;
use ropewalk_api::internal::{Playable, Terms};
use ropewalk_rope::stripe::Label;
use ropewalk_rope::{DiskId, Medium, RopeTime, StrandId, Track, TrackId};

use crate::nodes::ClusterView;

/// Those of a viewer's strands that have the same replicas.
#[derive(Debug, Clone, PartialEq)]
pub struct Part {
    pub disks: Vec<DiskId>,
    /// The rate while they play. The viewer may be anywhere in the rope, so every part counts in full.
    pub bytes_per_s: f64,
    /// Present if it is read from stripes, whose shards are on `disks`.
    pub stripes: Option<Shards>,
}

/// The disks of each slot of some stripes, the best first, and how many slots it takes to read them.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Shards {
    pub slots: Vec<Vec<DiskId>>,
    pub needed: usize,
}

impl Shards {
    /// A working disk for each slot that has one, if they are enough.
    pub fn working(&self, cluster: &ClusterView) -> Option<Vec<DiskId>> {
        let first = |disks: &Vec<DiskId>| disks.iter().copied().find(|&disk| cluster.is_readable(disk));
        Some(Vec::from_iter(self.slots.iter().filter_map(first))).filter(|disks| disks.len() >= self.needed)
    }
}

fn shards(playable: &Playable) -> HashMap<StrandId, Shards> {
    let mut all = HashMap::new();
    for (label, shard) in playable.strands.iter().filter_map(|it| Some((Label::known(&it.info)?, it))) {
        let own = all.entry(label.strand).or_insert(Shards { slots: Vec::new(), needed: label.code.data() });
        own.slots.push(shard.disks.clone());
    }
    all
}

/// The tracks that a viewer is likely to read. Its node may take a rendition in a track's place.
fn tracks<'a>(playable: &'a Playable, terms: &Terms, delivery: Delivery) -> Vec<&'a Track> {
    let originals = playable.timeline.tracks.iter().filter(|it| it.rendition_of.is_none() && terms.plays(it));
    let mut tracks: Vec<_> = originals.collect();
    if delivery != Delivery::Mp4 {
        tracks.sort_by_key(|track| (track.medium, !track.default));
        tracks.dedup_by_key(|track| track.medium);
    }
    tracks.into_iter().map(|track| playable.offered_for(track, terms)).collect()
}

/// About the rate that a session is booked at.
pub fn bytes_per_s(playable: &Playable, terms: &Terms, delivery: Delivery) -> f64 {
    let rates = tracks(playable, terms, delivery).into_iter().map(|track| playable.bytes_per_s(track));
    terms.speed * rates.sum::<u64>() as f64
}

/// The ways to read what a viewer needs, best first, each as parts with the largest first. One from
/// stripes comes last.
pub fn ways(playable: &Playable, terms: &Terms, delivery: Delivery) -> Vec<Vec<Part>> {
    let (shards, whole) = (shards(playable), parts(playable, terms, delivery, &HashMap::new()));
    let striped = (!shards.is_empty()).then(|| parts(playable, terms, delivery, &shards));
    let striped = striped.filter(|parts| parts.iter().any(|part| part.stripes.is_some()));
    if let Some(only) = striped.clone().filter(|_| whole.iter().any(|part| part.disks.is_empty())) {
        return vec![only];
    }
    combine(whole, bytes_per_s(playable, terms, delivery)).into_iter().chain(striped).collect()
}

/// The strands that have `shards` are read from those.
fn parts(
    playable: &Playable,
    terms: &Terms,
    delivery: Delivery,
    shards: &HashMap<StrandId, Shards>,
) -> Vec<Part> {
    type Place<'a> = (&'a [DiskId], Option<&'a Shards>);
    let strands: HashMap<_, _> = playable.strands.iter().map(|strand| (strand.info.id, strand)).collect();
    // For each set of disks: the bytes that play from it, and the rate.
    let mut found = BTreeMap::<Place, (f64, f64)>::new();
    for track in tracks(playable, terms, delivery) {
        let mut own = BTreeMap::<Place, (f64, RopeTime)>::new();
        for (interval, strand) in track.intervals().filter_map(|it| Some((it, *strands.get(&it.strand)?))) {
            let place =
                shards.get(&interval.strand).map_or((&strand.disks[..], None), |shards| (&[], Some(shards)));
            let (bytes, time) = own.entry(place).or_default();
            *bytes += strand.info.rate.mean_bytes_per_s as f64 * interval.duration.seconds();
            *time = *time + interval.duration;
        }
        for (disks, (bytes, time)) in own {
            let sum = found.entry(disks).or_default();
            *sum = (sum.0 + bytes, sum.1 + terms.speed * bytes / time.seconds().max(f64::MIN_POSITIVE));
        }
    }
    let mut found: Vec<_> = found.into_iter().collect();
    found.sort_by(|a, b| b.1.0.total_cmp(&a.1.0));
    // Disks that have been removed are left out.
    let known = |disk: &DiskId| playable.holders.iter().any(|holder| holder.disk == *disk);
    let part = |((disks, stripes), sum): (Place, (f64, f64))| Part {
        disks: disks
            .iter()
            .chain(stripes.iter().flat_map(|it| it.slots.iter().flatten()))
            .copied()
            .filter(known)
            .collect(),
        bytes_per_s: sum.1,
        stripes: stripes.cloned(),
    };
    found.into_iter().map(part).collect()
}

/// First from one disk that has all of `parts`, and then, as that may be full or dead, from the others.
fn combine(mut parts: Vec<Part>, bytes_per_s: f64) -> Vec<Vec<Part>> {
    let mut common = parts.first().map_or_else(Vec::new, |first| first.disks.clone());
    common.retain(|disk| parts.iter().all(|part| part.disks.contains(disk)));
    if common.is_empty() {
        return vec![parts];
    }
    parts.iter_mut().for_each(|part| part.disks.retain(|disk| !common.contains(disk)));
    let apart = Some(parts).filter(|parts| parts.iter().all(|part| !part.disks.is_empty()));
    [vec![Part { disks: common, bytes_per_s, stripes: None }]].into_iter().chain(apart).collect()
}

/// The video tracks to withhold at each step down the ladder. A rendition always stays, since the
/// track as uploaded may be in a codec that the player lacks.
pub fn fallbacks(playable: &Playable, terms: &Terms) -> Vec<Vec<TrackId>> {
    let pictures = playable.timeline.tracks.iter().filter(|it| it.medium == Medium::Video && terms.plays(it));
    let rates: Vec<_> = pictures.map(|track| (track, playable.bytes_per_s(track))).collect();
    let mut ceilings: Vec<_> = rates.iter().filter(|it| it.0.rendition_of.is_some()).map(|it| it.1).collect();
    ceilings.sort_by(|a, b| b.cmp(a));
    let withheld = |ceiling: u64| -> Vec<_> {
        let has_lighter = |track: &Track| {
            let group = Some(track.rendition_of.unwrap_or(track.id));
            rates.iter().any(|other| other.0.rendition_of == group && other.1 <= ceiling)
        };
        rates.iter().filter(|it| it.1 > ceiling && has_lighter(it.0)).map(|it| it.0.id).collect()
    };
    let mut steps: Vec<_> = ceilings.into_iter().map(withheld).filter(|step| !step.is_empty()).collect();
    steps.dedup();
    steps
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rope_is_read_from_one_disk_if_it_can_be_and_from_the_others_if_that_fails() {
        let part = |disks: &[u8]| Part {
            stripes: None,
            disks: disks.iter().map(|&it| [it; 16].into()).collect(),
            bytes_per_s: 1.0,
        };
        let ways = |parts: &[&[u8]]| combine(parts.iter().map(|disks| part(disks)).collect(), 1.0);
        assert_eq!(ways(&[&[1, 2]]), [[part(&[1, 2])]]);
        assert_eq!(ways(&[&[1, 2], &[1]]), [[part(&[1])]]);
        assert_eq!(ways(&[&[1], &[2, 3]]), [[part(&[1]), part(&[2, 3])]]);
        assert_eq!(ways(&[&[1, 2], &[1, 3]]), [vec![part(&[1])], vec![part(&[2]), part(&[3])]]);
    }
}
