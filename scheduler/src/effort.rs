//! What a set of streams takes of the disk, in a form to which one more is quickly added.

use ropewalk_placement::admission::Conditions;
use ropewalk_placement::predictive::{Load, ROUND_S_MIN};
use ropewalk_placement::{Booking, DiskModel};

/// The reads that are taken to be put in order together.
pub(super) const BATCH_READS: usize = 8;
/// The share of its time that a disk needs in a safe round. With the rest, one that fell behind catches up.
pub(super) const UTILISATION_SAFE: f64 = 0.985;
/// Even a disk with time to spare reads for this many times as long as it seeks.
const TRANSFER_PER_SEEKING_MIN: f64 = 2.0;

/// In rounds of `T`, the streams take the share `transfer_share + seeks_s / T` of the disk's time.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Effort {
    transfer_share: f64,
    /// What they read beyond that if they can, though their tolerance lets it be late.
    unbooked_share: f64,
    seeks_s: f64,
    /// What it takes to reach a read.
    positioning_s: f64,
}

impl Effort {
    /// Fitted to the admission test in rounds a little shorter than `round_s`. That test counts on reads being put
    /// in order, which takes slack. So seeks take at least `positioning_s`, as they have lately.
    pub fn of(conditions: &Conditions, bookings: &[&Booking], round_s: f64, positioning_s: f64) -> Self {
        let load = Load::new(conditions, bookings, ROUND_S_MIN);
        let (long, short) = (load.utilisation(round_s), load.utilisation(round_s / 2.0));
        let seeks_s = (short - long).max(0.0) * round_s;
        let lanes = bookings.iter().flat_map(|booking| booking.demand.flows());
        let reads: f64 = lanes.map(|lane| lane.share() / lane.stretch()).sum();
        Self {
            transfer_share: long - seeks_s / round_s,
            unbooked_share: bookings
                .iter()
                .map(|booking| unbooked_share(&conditions.expected, booking))
                .sum(),
            seeks_s: seeks_s.max(reads * positioning_s),
            positioning_s: positioning_s.max(conditions.expected.ordered_positioning_s(BATCH_READS)),
        }
    }

    pub fn with(mut self, model: &DiskModel, booking: &Booking) -> Self {
        self.unbooked_share += unbooked_share(model, booking);
        for lane in booking.demand.flows() {
            let mean = lane.mean_bytes_per_s();
            self.transfer_share += booking.share()
                * (mean / model.transfer_bytes_per_s + lane.seams_per_s() * model.ordered_positioning_s(1));
            self.seeks_s += self.positioning_s * lane.share() / lane.stretch();
        }
        self
    }

    pub fn utilisation(self, round_s: f64) -> f64 {
        self.transfer_share + self.seeks_s / round_s
    }

    /// The share of the disk's time that is left in rounds of `round_s`.
    pub fn spare_share(self, round_s: f64) -> f64 {
        (1.0 - self.utilisation(round_s)).max(1.0 - UTILISATION_SAFE)
    }

    /// The shortest round in which the disk gains on its streams, or else `longest_s`.
    pub fn safe_round_s(self, longest_s: f64) -> f64 {
        let left_share =
            (UTILISATION_SAFE - self.transfer_share - self.unbooked_share).max(f64::MIN_POSITIVE);
        let least_share =
            left_share.min(self.transfer_share.max(f64::MIN_POSITIVE) / TRANSFER_PER_SEEKING_MIN);
        (self.seeks_s / least_share).min(longest_s).max(ROUND_S_MIN)
    }
}

fn unbooked_share(model: &DiskModel, booking: &Booking) -> f64 {
    (1.0 - booking.demand.tolerance) * booking.demand.mean_bytes_per_s() / model.transfer_bytes_per_s
}
