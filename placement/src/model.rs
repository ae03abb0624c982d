//! The time that a disk takes, as a function of distance and size.

use crate::Span;

/// No operation should hold a disk longer than this, or newcomers and seeks wait too long behind it.
const OPERATION_S_MAX: f64 = 0.2;
const OPERATION_BYTES_MAX: f64 = (48 << 20) as f64;

/// The share of its time that a strand within its scattering bound may lose between extents.
pub(crate) const SCATTERING_SHARE: f64 = 0.05;

/// A disk whose shortest positioning is above this has moving heads.
const ROTATIONAL_S: f64 = 0.001;

/// A measured disk. Drives hide their geometry, so rotation shows only as a mean and a maximum.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct DiskModel {
    /// The mean transfer rate at `queue_depth`.
    pub transfer_bytes_per_s: f64,
    /// The transfer rate in the slowest place measured.
    pub transfer_bytes_per_s_min: f64,
    /// The mean time to reach a place next to the head: settling and half a turn.
    pub settle_s: f64,
    /// What a seek across the whole disk adds. Shorter ones add this times the root of their share.
    pub stroke_s: f64,
    /// The size of the whole disk.
    pub stroke_bytes: u64,
    /// How many operations it usefully takes at once.
    pub queue_depth: usize,
}

/// What probing a disk found.
#[derive(Debug, Clone, Default)]
pub struct Measurements {
    /// The size of the whole disk.
    pub stroke_bytes: u64,
    /// For small reads, the distance moved in bytes and the time taken.
    pub positionings: Vec<(u64, f64)>,
    /// The rates of long reads, at different places, in bytes a second.
    pub transfers: Vec<f64>,
}

impl DiskModel {
    /// A 7200 rpm hard drive of 4 TB: the assumption for whatever could not be measured.
    pub const HARD_DRIVE: Self = Self {
        transfer_bytes_per_s: 180e6,
        transfer_bytes_per_s_min: 180e6,
        settle_s: 0.005,
        stroke_s: 0.0144,
        stroke_bytes: 4_000_000_000_000,
        queue_depth: 1,
    };

    /// The model that best explains `measured`, at a queue depth of one.
    pub fn fit(measured: &Measurements) -> Self {
        let mut model = Self { stroke_bytes: measured.stroke_bytes.max(1), ..Self::HARD_DRIVE };
        if let Some(rate) = median(measured.transfers.iter().copied()) {
            let slowest = measured.transfers.iter().copied().fold(rate, f64::min);
            model.transfer_bytes_per_s = rate;
            // A drive's inner tracks have half the rate of its outer ones; less than that is noise.
            model.transfer_bytes_per_s_min = slowest.max(rate / 2.0);
        }
        if let Some(typical_s) = median(measured.positionings.iter().map(|sample| sample.1)) {
            let points: Vec<_> = (measured.positionings.iter())
                .filter(|sample| sample.1 <= typical_s * 5.0)
                .map(|&(distance, time_s)| (model.reach(distance), time_s))
                .collect();
            (model.settle_s, model.stroke_s) = fit_line(&points, typical_s);
        }
        model
    }

    /// A disk of which only the transfer rate and the mean positioning time are known.
    pub fn reported(transfer_bytes_per_s: f64, positioning_s: f64) -> Self {
        let shape = Self::HARD_DRIVE.slowed(positioning_s / Self::HARD_DRIVE.ordered_positioning_s(1));
        Self { transfer_bytes_per_s, transfer_bytes_per_s_min: transfer_bytes_per_s, ..shape }
    }

    /// Whether the order of reads matters.
    pub fn is_rotational(&self) -> bool {
        self.settle_s >= ROTATIONAL_S
    }

    /// The mean time to move from one place to another.
    pub fn positioning_s(&self, from: u64, to: u64) -> f64 {
        match from.abs_diff(to) {
            0 => 0.0,
            distance => self.settle_s + self.stroke_s * self.reach(distance),
        }
    }

    /// The mean time to reach the next of `count` random places that are visited in the best order.
    pub fn ordered_positioning_s(&self, count: usize) -> f64 {
        // The mean root of the distance between two random places is 8/15.
        self.settle_s + self.stroke_s * (1.0 / count.max(1) as f64).sqrt().min(8.0 / 15.0)
    }

    /// The longest positioning: a whole stroke and a whole turn.
    pub fn positioning_s_max(&self) -> f64 {
        2.0 * self.settle_s + self.stroke_s
    }

    /// The expected time to move `bytes` that lie at `span`, with the head at `head`.
    pub fn expected_s(&self, head: u64, span: Span, bytes: u64) -> f64 {
        // A read that goes on where the last one ended shares a sector with it.
        let follows_on = head.abs_diff(span.start) <= 4096;
        let reaching = if follows_on { 0.0 } else { self.positioning_s(head, span.start) };
        let strokes = span.jump_roots as f64 / (self.stroke_bytes as f64).sqrt();
        let jumping = f64::from(span.jumps) * self.settle_s + strokes.min(span.jumps.into()) * self.stroke_s;
        reaching + jumping + bytes as f64 / self.transfer_bytes_per_s
    }

    /// The expected time to move `bytes` at a random place.
    pub fn random_s(&self, bytes: f64) -> f64 {
        self.ordered_positioning_s(1) + bytes / self.transfer_bytes_per_s
    }

    /// The same for a read that crosses `seams`.
    pub fn random_across_s(&self, bytes: f64, seams: f64) -> f64 {
        self.random_s(bytes) + seams * self.ordered_positioning_s(1)
    }

    /// A bound on the time to move `bytes` of a strand from anywhere: U in Anderson, Osawa and
    /// Govindan 1992.
    pub fn worst_s(&self, bytes: u64) -> f64 {
        self.positioning_s_max()
            + bytes as f64 / self.transfer_bytes_per_s_min * (1.0 + 2.0 * SCATTERING_SHARE)
    }

    /// The same for a read that crosses `seams`.
    pub fn worst_across_s(&self, bytes: u64, seams: u32) -> f64 {
        self.worst_s(bytes) + f64::from(seams) * self.positioning_s_max()
    }

    /// The most bytes for which [`Self::worst_s`] is within `time_s`.
    pub fn bytes_within(&self, time_s: f64) -> u64 {
        let rate = self.transfer_bytes_per_s_min / (1.0 + 2.0 * SCATTERING_SHARE);
        ((time_s - self.positioning_s_max()) * rate) as u64
    }

    /// The most that one operation should move.
    pub fn operation_bytes_max(&self) -> u64 {
        (self.transfer_bytes_per_s * OPERATION_S_MAX).min(OPERATION_BYTES_MAX) as u64
    }

    /// The same disk, taking `factor` times as long over everything.
    pub fn slowed(&self, factor: f64) -> Self {
        Self {
            transfer_bytes_per_s: self.transfer_bytes_per_s / factor,
            transfer_bytes_per_s_min: self.transfer_bytes_per_s_min / factor,
            settle_s: self.settle_s * factor,
            stroke_s: self.stroke_s * factor,
            ..*self
        }
    }

    fn reach(&self, distance: u64) -> f64 {
        (distance as f64 / self.stroke_bytes as f64).min(1.0).sqrt()
    }
}

/// Least squares for `time = settle + stroke * reach`.
///
/// A nearly empty disk offers only short distances, so the slope leans on what is usual for hard
/// drives until the points say otherwise.
fn fit_line(points: &[(f64, f64)], typical_s: f64) -> (f64, f64) {
    const PRIOR_WEIGHT: f64 = 0.2;
    let count = points.len() as f64;
    let mean_reach = points.iter().map(|point| point.0).sum::<f64>() / count;
    let mean_s = points.iter().map(|point| point.1).sum::<f64>() / count;
    let usual_ratio = DiskModel::HARD_DRIVE.stroke_s / DiskModel::HARD_DRIVE.settle_s;
    let prior =
        if typical_s < ROTATIONAL_S { 0.0 } else { mean_s * usual_ratio / (1.0 + usual_ratio * mean_reach) };
    let spread: f64 = points.iter().map(|point| (point.0 - mean_reach).powi(2)).sum();
    let together: f64 = points.iter().map(|point| (point.0 - mean_reach) * (point.1 - mean_s)).sum();
    let stroke_s = ((together + PRIOR_WEIGHT * prior) / (spread + PRIOR_WEIGHT)).max(0.0);
    ((mean_s - stroke_s * mean_reach).max(mean_s / 4.0), stroke_s)
}

fn median(values: impl Iterator<Item = f64>) -> Option<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values.get(values.len() / 2).copied()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn probe(distance_max: u64, time_s: impl Fn(f64, f64) -> f64) -> DiskModel {
        let mut random = fastrand::Rng::with_seed(1);
        let stroke_bytes = 1 << 40;
        let positionings = (0..200)
            .map(|_| random.u64(1..distance_max))
            .collect::<Vec<_>>()
            .into_iter()
            .map(|distance| (distance, time_s(distance as f64 / stroke_bytes as f64, random.f64())))
            .collect();
        DiskModel::fit(&Measurements {
            stroke_bytes,
            positionings,
            transfers: vec![150e6, 200e6, 20e6, 190e6],
        })
    }

    fn drive(share: f64, turn: f64) -> f64 {
        0.0008 + 0.0144 * share.sqrt() + turn / 120.0
    }

    #[test]
    fn a_hard_drive_s_seek_curve_is_recovered_through_its_rotation() {
        let model = probe(1 << 40, drive);
        assert!((model.settle_s - 0.005).abs() < 0.001, "{model:?}");
        assert!((model.stroke_s - 0.0144).abs() < 0.002, "{model:?}");
        assert_eq!((model.transfer_bytes_per_s, model.transfer_bytes_per_s_min), (190e6, 95e6));
    }

    #[test]
    fn an_empty_hard_drive_is_assumed_to_have_long_seeks_too() {
        let model = probe(1 << 26, drive);
        assert!(model.is_rotational() && (0.012..0.017).contains(&model.stroke_s), "{model:?}");
    }

    #[test]
    fn distance_costs_a_solid_state_drive_nothing_despite_hiccups() {
        let model = probe(1 << 40, |_, luck| if luck < 0.02 { 0.05 } else { 0.0001 });
        assert!(!model.is_rotational() && model.positioning_s_max() < 0.0003, "{model:?}");
    }
}
