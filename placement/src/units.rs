//! What a lane of a striped track costs the disk that has some of its units.
//!
//! A viewer comes to the disk once in each turn of the slots, at a phase of its own. On average the disk
//! reads its share of the track. But viewers whose phases are close arrive together, and the margin here
//! is the spare time in which the disk works that off before anyone's workahead is used up.

use ropewalk_rope::{RateProfile, RopeTime};

use crate::predictive::{STOCK_S_MIN, deviations_for};
use crate::{CUSHION_S, Class, Curve, DiskModel, Flow, Seams};

/// A unit is read in one go if it takes no more than this many operations' time, since it is worth its seek
/// only whole.
pub const OPERATIONS_PER_READ_MAX: u64 = 2;

/// A disk's part in a striped track.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Units {
    /// The share of the track that it reads.
    pub share: f64,
    /// The mean size of its units.
    pub unit_bytes: f64,
}

impl Units {
    /// The profile and the seams of a demand's lane for the striped `curve`, whose whole track has `rate`.
    pub fn lane(curve: &Curve, rate: &RateProfile, share: f64, class: Class) -> (RateProfile, Seams) {
        let blocks = 0..curve.count();
        let starts = blocks.clone().filter(|&block| block == 0 || curve.unit_end(block - 1) == block);
        let seams = Seams::at(starts.map(|block| curve.due_s(block)), curve.end_s());
        let unit_bytes = curve.bytes(blocks.clone()) as f64 / f64::from(curve.seams(blocks.clone()) + 1);
        let mut profile = rate.clone();
        // The worst case needs the very peaks that fall on this disk.
        if class == Class::Guaranteed {
            let time = |time_s| RopeTime::from_seconds(time_s).unwrap_or_default();
            let sizes = blocks.map(|block| (time(curve.due_s(block)), curve.bytes(block..block + 1)));
            profile = RateProfile::of_blocks(sizes, time(curve.end_s()));
            profile.mean_bytes_per_s = rate.mean_bytes_per_s;
        }
        (profile, seams.between(Self { share, unit_bytes }))
    }
}

/// The share of a disk's time that is kept for the phases of striped `lanes`, in rounds of `round_s`.
/// `lead_s` is the workahead that their players are trusted to hold.
///
/// It is the lesser of two bounds. Kingman's (1970) has a queue of units outlast the workahead no more often
/// than `tolerance` allows. The other needs no workahead: the disk keeps up with as many viewers as are
/// that likely to be on it at once.
pub(crate) fn phase_margin<'a>(
    model: &DiskModel,
    lanes: impl Iterator<Item = Flow<'a>>,
    (round_s, lead_s): (f64, f64),
    tolerance: f64,
) -> f64 {
    let (mut queueing, mut variance) = (0.0, 0.0);
    for (lane, units) in lanes.filter_map(|lane| Some((lane, lane.units()?))) {
        let (unit_s, run_s) = (units.unit_bytes / lane.playing_bytes_per_s(), round_s * lane.stretch());
        let service_s = model.random_s(units.unit_bytes);
        let workahead_s = STOCK_S_MIN - CUSHION_S + (run_s - unit_s).max(0.0) / 2.0 + lead_s;
        queueing += units.share / unit_s * service_s.powi(2) / (2.0 * workahead_s);
        variance += units.share * (1.0 - units.share).max(0.0) * (service_s / unit_s).powi(2);
    }
    (queueing * -(1.0 - tolerance).max(1e-5).ln()).min(deviations_for(tolerance) * variance.sqrt())
}

/// The share of a track that a disk reads, where that is greatest. `units` are those on the disk, in order, each
/// as how many of the track's `total_bytes` come before it, and its size. `turn_bytes` is one turn of the slots.
pub fn share(units: &[(u64, u64)], total_bytes: u64, turn_bytes: u64) -> f64 {
    // Long enough that a unit more or less, which is left out, is little of it.
    let window_bytes = 4 * turn_bytes.max(1);
    let largest_bytes = units.iter().map(|unit| unit.1).max().unwrap_or(0);
    let within = |first: usize| {
        let later = units[first..].iter().take_while(|unit| unit.0 < units[first].0 + window_bytes);
        later.map(|unit| unit.1).sum::<u64>().saturating_sub(largest_bytes)
    };
    let busiest = (0..units.len()).map(within).max().unwrap_or(0) as f64 / window_bytes as f64;
    let overall = units.iter().map(|unit| unit.1).sum::<u64>() as f64 / total_bytes.max(1) as f64;
    busiest.max(overall)
}
