//! What a viewer needs of which disks, and what it could make do with.

use std::collections::{BTreeMap, HashMap};

use ropewalk_api::Delivery;
use ropewalk_api::internal::{Playable, Terms};
use ropewalk_rope::{DiskId, Medium, RopeTime, Track, TrackId};

/// Those of a viewer's strands that have the same replicas.
#[derive(Debug, Clone, PartialEq)]
pub struct Part {
    pub disks: Vec<DiskId>,
    /// The rate while they play. The viewer may be anywhere in the rope, so every part counts in full.
    pub bytes_per_s: f64,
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

/// The parts of what a viewer reads, the largest first. Where some disk has it all, there is one.
pub fn parts(playable: &Playable, terms: &Terms, delivery: Delivery) -> Vec<Part> {
    let strands: HashMap<_, _> = playable.strands.iter().map(|strand| (strand.info.id, strand)).collect();
    // For each set of disks: the bytes that play from it, and the rate.
    let mut found = BTreeMap::<&[DiskId], (f64, f64)>::new();
    for track in tracks(playable, terms, delivery) {
        let mut own = BTreeMap::<&[DiskId], (f64, RopeTime)>::new();
        for (interval, strand) in track.intervals().filter_map(|it| Some((it, *strands.get(&it.strand)?))) {
            let (bytes, time) = own.entry(&strand.disks).or_default();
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
    let whole = bytes_per_s(playable, terms, delivery);
    let mut common = found.first().map_or_else(Vec::new, |first| first.0.to_vec());
    common.retain(|disk| found.iter().all(|part| part.0.contains(disk)));
    if !common.is_empty() {
        return vec![Part { disks: common, bytes_per_s: whole }];
    }
    found.into_iter().map(|(disks, sum)| Part { disks: disks.to_vec(), bytes_per_s: sum.1 }).collect()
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
