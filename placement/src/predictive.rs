//! The adaptive test of Vin, Goyal and Goyal 1995 (eq. 3, 7 and 8), and the read sizes that follow.
//!
//! Longer rounds waste less time on seeks and need more memory. The test asks whether the longest
//! round that memory allows leaves the disk enough time.

use std::collections::BTreeMap;

use crate::admission::Conditions;
use crate::units::phase_margin;
use crate::{Booking, CUSHION_S, Class, Flow, Writes, guaranteed};

/// The share of a disk's time that may be promised. The rest starts newcomers and absorbs error.
pub const UTILISATION_MAX: f64 = 0.98;

/// The share of its time at which a disk only just keeps up.
const UTILISATION_FULL: f64 = 0.995;

/// The most reads that are put in order together.
pub const BATCH_READS_MAX: usize = 32;
/// The batch that admission counts on. Memory is booked for waiting that long.
const BATCH_READS_BOOKED: usize = 16;

const KEPT_SLACK_S_MAX: f64 = 3.0;
/// How much longer than the least a round is, where memory leaves a choice.
const RECOVERY_S: f64 = 5.0;

/// The shortest round: a block.
pub const ROUND_S_MIN: f64 = 1.0;
/// Longer rounds gain next to nothing.
pub const ROUND_S_MAX: f64 = 60.0;

/// What a lane holds when its next read is due: the cushion, the wait for its turn in a batch, and
/// the block that is being sent.
pub const STOCK_S_MIN: f64 = CUSHION_S + 1.5;
/// More would mostly be read for viewers who leave or seek.
const STOCK_S_MAX: f64 = 20.0;

/// The most of a player's own buffer that counts as workahead when booking memory.
pub const LEAD_S_MAX: f64 = 10.0;

/// How many rounds one read of a lane lasts.
///
/// For given memory, seeks are fewest when periods go as the inverse root of the rates. So audio is
/// read in long runs, which cost little memory.
pub fn stretch(mean_bytes_per_s: f64) -> f64 {
    (1e6 / mean_bytes_per_s.max(1.0)).sqrt().clamp(1.0, 8.0)
}

/// How a disk serves its sessions at its present load.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Plan {
    /// The round that slack is measured against: a little above the shortest in which the disk keeps up.
    pub round_s: f64,
    /// How much playing time a read should fetch, when nothing is urgent. It grows with load.
    pub run_s: f64,
    /// How much playing time a lane may still hold when its next read is due.
    pub stock_s: f64,
    /// The share of the disk's time that is promised.
    pub utilisation: f64,
    /// The part of that which recorders take, ahead of any read.
    pub writing_share: f64,
}

impl Plan {
    /// The share of the time that may be promised and is not.
    pub fn headroom(&self) -> f64 {
        (1.0 - self.utilisation / UTILISATION_MAX).max(0.0)
    }

    /// How long reads that take `busy_s` last, with the recorders' writes in between.
    pub fn elapsed_s(&self, busy_s: f64) -> f64 {
        busy_s / (1.0 - self.writing_share).max(1.0 - UTILISATION_MAX)
    }

    /// The slack that is never spent. Reads can be put in order only while they can wait for each
    /// other, and the fuller the disk, the more it depends on that.
    pub fn kept_slack_s(&self) -> f64 {
        (self.round_s / 4.0).min(KEPT_SLACK_S_MAX)
    }
}

/// The bookings on one disk.
#[derive(Debug)]
pub struct Load<'a> {
    conditions: &'a Conditions,
    bookings: &'a [&'a Booking],
    guaranteed_round_s: f64,
}

impl<'a> Load<'a> {
    /// `guaranteed_round_s` sizes the memory that the guaranteed bookings have set aside.
    pub fn new(conditions: &'a Conditions, bookings: &'a [&'a Booking], guaranteed_round_s: f64) -> Self {
        Self { conditions, bookings, guaranteed_round_s }
    }

    /// The plan, or `None` if memory does not allow even the shortest round.
    pub fn plan(&self) -> Option<Plan> {
        let fits = |round_s| self.memory_bytes(round_s, STOCK_S_MIN) <= self.conditions.memory_bytes as f64;
        fits(ROUND_S_MIN).then(|| self.plan_within(last_true(ROUND_S_MIN, ROUND_S_MAX, fits)))
    }

    /// The plan when no round may be longer than `longest_s`.
    pub fn plan_within(&self, longest_s: f64) -> Plan {
        let least_s =
            last_true(ROUND_S_MIN, longest_s, |round_s| self.utilisation(round_s) > UTILISATION_FULL);
        // Longer than the least (Rangan and Vin 1991, eq. 18), or a disk that fell behind would stay behind.
        let round_s =
            (least_s + (1.5 * least_s).min(RECOVERY_S * (1.0 - least_s / longest_s))).min(longest_s);
        // Well above the least, so that the disk has time over for everything else.
        let run_s = (8.0 * least_s).min(longest_s);
        let budget = self.conditions.memory_bytes as f64;
        let stock_s =
            last_true(STOCK_S_MIN, STOCK_S_MAX, |stock_s| self.memory_bytes(run_s, stock_s) <= budget);
        Plan {
            round_s,
            run_s,
            stock_s,
            utilisation: self.utilisation(longest_s),
            writing_share: self.writing_share(),
        }
    }

    /// The estimated service time of a round over its length: the left of eq. 3 over the right.
    pub fn utilisation(&self, round_s: f64) -> f64 {
        let model = &self.conditions.expected;
        let (mut reads_per_s, mut bytes_per_s, mut seams_per_s, mut lanes) = (0.0, 0.0, 0.0, 0.0);
        for (booking, lane) in self.lanes() {
            reads_per_s += booking.share() * lane.reads_per_s(model, round_s);
            bytes_per_s += booking.share() * lane.mean_bytes_per_s();
            seams_per_s += booking.share() * lane.seams_per_s();
            lanes += lane.share();
        }
        // Only a small part of the lanes is due at any moment.
        let positioning_s = model.ordered_positioning_s((lanes as usize / 8).min(BATCH_READS_BOOKED));
        reads_per_s * positioning_s
            + seams_per_s * model.ordered_positioning_s(1)
            + self.writing_share()
            + (bytes_per_s + self.surge_bytes_per_s(round_s)) / model.transfer_bytes_per_s
            + phase_margin(model, self.lanes().map(|it| it.1), (round_s, self.credit_s()), self.tolerance())
            + self.conditions.seeking_share
    }

    /// The strictest of those that read.
    fn tolerance(&self) -> f64 {
        self.lanes().map(|(booking, _)| booking.demand.tolerance).fold(0.0, f64::max)
    }

    /// Workahead that players hold needs no memory here; half of what they were seen to take counts.
    fn credit_s(&self) -> f64 {
        self.conditions.lead_s.min(LEAD_S_MAX) / 2.0
    }

    /// The share of the disk's time that is booked for recorders.
    fn writing_share(&self) -> f64 {
        let writes = self.bookings.iter().filter_map(|booking| booking.demand.writes);
        Writes::share_together(&self.conditions.expected, writes)
    }

    /// How far above their means the sessions together may be in one round.
    ///
    /// The paper adds a fixed multiple of every strand's deviation. Different titles vary
    /// independently, so here their variances add, and the multiple follows from the tolerance.
    fn surge_bytes_per_s(&self, round_s: f64) -> f64 {
        let mut titles = BTreeMap::<u64, f64>::new();
        let mut to_peaks = 0.0;
        for (booking, lane) in self.lanes() {
            *titles.entry(booking.demand.title).or_default() += lane.deviation_bytes_per_s(round_s);
            to_peaks += (lane.peak_bytes(round_s) as f64 / round_s - lane.mean_bytes_per_s()).max(0.0);
        }
        let variance: f64 = titles.values().map(|deviation| deviation * deviation).sum();
        (deviations_for(self.tolerance()) * variance.sqrt()).min(to_peaks)
    }

    /// The memory in use on average. Reads are staggered, so a lane holds half of one.
    fn memory_bytes(&self, round_s: f64, stock_s: f64) -> f64 {
        let credit_s = self.credit_s();
        let (mut total, mut largest_half) = (0.0, 0.0f64);
        for (booking, lane) in self.lanes() {
            let mean = lane.mean_bytes_per_s();
            let half_s = round_s * lane.stretch() / 2.0;
            let held_s = stock_s + half_s - credit_s.min(half_s / 2.0);
            let mut bytes = (mean * held_s)
                .max(lane.peak_bytes(STOCK_S_MIN) as f64 * lane.share())
                .min(lane.total_bytes() as f64);
            if booking.demand.class == Class::Guaranteed {
                let reserve =
                    guaranteed::reserve_bytes(&self.conditions.worst, lane, self.guaranteed_round_s);
                bytes = bytes.max(reserve as f64);
            }
            total += bytes;
            largest_half = largest_half.max((mean * half_s).min(lane.total_bytes() as f64 - bytes));
        }
        let fixed: u64 =
            self.bookings.iter().map(|booking| booking.demand.fixed_bytes + booking.advance_bytes).sum();
        total + largest_half + fixed as f64
    }

    fn lanes(&self) -> impl Iterator<Item = (&Booking, Flow<'_>)> {
        self.bookings.iter().flat_map(|&booking| booking.demand.flows().map(move |lane| (booking, lane)))
    }
}

/// How many deviations above its mean a normal variable stays with probability `tolerance`
/// (Abramowitz and Stegun 1964, 26.2.22).
pub fn deviations_for(tolerance: f64) -> f64 {
    let root = (-2.0 * (1.0 - tolerance).clamp(1e-5, 0.5).ln()).sqrt();
    (root - (2.307_53 + 0.270_61 * root) / (1.0 + 0.992_29 * root + 0.044_81 * root * root)).max(0.0)
}

/// Where `holds` stops being true between `low` and `high`, to within a percent.
fn last_true(mut low: f64, mut high: f64, holds: impl Fn(f64) -> bool) -> f64 {
    if !holds(low) {
        return low;
    }
    if holds(high) {
        return high;
    }
    while high > low * 1.01 {
        let middle = (low * high).sqrt();
        if holds(middle) { low = middle } else { high = middle }
    }
    low
}
