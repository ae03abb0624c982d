//! When memory may take the place of disk time, for viewers who share blocks.

use crate::admission::Conditions;
use crate::predictive::{Load, STOCK_S_MIN};
use crate::{Booking, Class, Demand, DiskModel, Flow, guaranteed};

/// The share of a disk's time that its streams may need once pins have shortened their rounds.
///
/// It is above what newcomers may bring it to, so that a full disk still has memory for viewers who
/// need no more of it.
const UTILISATION_PINNED_MAX: f64 = 0.99;
/// The round that a stream's seeks and buffers are priced at.
const ROUND_S: f64 = 10.0;

/// The most of a disk's memory that may be pinned. The rest keeps the disk itself useful.
pub fn pinned_bytes_max(memory_bytes: u64) -> u64 {
    memory_bytes / 4 * 3
}

/// Whether `booked` keep their promises with `bytes` less memory.
pub fn can_spare(conditions: &Conditions, booked: &[&Booking], bytes: u64) -> bool {
    let Some(memory_bytes) = conditions.memory_bytes.checked_sub(bytes) else { return false };
    let conditions = Conditions { memory_bytes, ..*conditions };
    let demands = booked.iter().map(|booking| &booking.demand);
    let firm: Vec<_> = demands.filter(|demand| demand.class == Class::Guaranteed).collect();
    guaranteed::minimal_round_s(&conditions.worst, &firm, memory_bytes).is_ok_and(|round_s| {
        let plan = Load::new(&conditions, booked, round_s).plan();
        plan.is_some_and(|plan| plan.utilisation <= UTILISATION_PINNED_MAX)
    })
}

/// About the share of a disk's time that a stream for `demand` takes.
pub fn stream_share(model: &DiskModel, demand: &Demand) -> f64 {
    let share = |lane: Flow| {
        lane.mean_bytes_per_s() / model.transfer_bytes_per_s
            + lane.share() * model.ordered_positioning_s(1) / (ROUND_S * lane.stretch())
    };
    demand.flows().map(share).sum()
}

/// The gap at which a follower costs as large a share of the memory as a stream of its own would
/// cost of the disk's time, with that stream's buffer on top.
pub fn worth_s(model: &DiskModel, memory_bytes: u64, demand: &Demand) -> f64 {
    let bytes = stream_share(model, demand) * memory_bytes as f64;
    bytes / demand.mean_bytes_per_s().max(1.0) + STOCK_S_MIN + ROUND_S / 4.0
}
