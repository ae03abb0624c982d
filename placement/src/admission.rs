//! Whether a disk takes one more session (Vin, Goyal and Goyal 1995, 3.3; Wang 1994, 4.4).

use crate::predictive::{Load, Plan, ROUND_S_MAX, UTILISATION_MAX};
use crate::{Booking, Class, Demand, DiskModel, guaranteed};

/// A disk as it is now.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Conditions {
    /// Its model, adjusted to what reads have lately taken.
    pub expected: DiskModel,
    /// Its model, adjusted only if reads have lately broken its bounds.
    pub worst: DiskModel,
    /// The memory for its sessions.
    pub memory_bytes: u64,
    /// The share of its time that has lately gone on reads that seeks threw away.
    pub seeking_share: f64,
    /// How far ahead of their clocks its players have been seen to read, on average.
    pub lead_s: f64,
}

impl Conditions {
    /// A disk that keeps to `model`, with players of which nothing is known.
    pub fn new(model: DiskModel, memory_bytes: u64) -> Self {
        Self { expected: model, worst: model, memory_bytes, seeking_share: 0.0, lead_s: 0.0 }
    }
}

/// The part of a disk's memory that is kept free for newcomers and urgent reads.
pub fn watermark_bytes(memory_bytes: u64) -> u64 {
    (memory_bytes / 32).min(32 << 20)
}

/// The share of a link that media may be promised; headers and everything else take the rest.
pub const NETWORK_SHARE_MAX: f64 = 0.9;

/// What ran out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Shortage {
    /// More memory would make little difference.
    DiskTime,
    /// The disk has time, given more memory.
    Memory,
}

/// Admits `demand` beside `booked` and gives the plan for them all, or names what is short.
///
/// A predictive demand that nearly fits is admitted with a smaller share of the disk if the
/// difference can be read in advance within `max_wait_s`.
pub fn admit(
    conditions: &Conditions,
    booked: &[&Booking],
    demand: Demand,
    max_wait_s: f64,
) -> Result<(Booking, Plan), Shortage> {
    let mut booking = Booking { demand, advance_bytes: 0 };
    let shortage = match test(conditions, booked, &booking) {
        Ok(plan) => return Ok((booking, plan)),
        Err(shortage) => shortage,
    };
    // No disk of a stripe could read in advance for the others.
    if booking.demand.class == Class::Guaranteed || max_wait_s <= 0.0 || booking.demand.is_striped() {
        return Err(shortage);
    }
    // Wang's eq. 4.9 gives the advance from the rate that is left over. Holding the advance
    // shortens everyone's rounds and so lowers that rate, hence the search.
    const STEPS: u64 = 40;
    let (total_bytes, rate) = (booking.demand.total_bytes(), booking.demand.mean_bytes_per_s());
    let block_bytes: u64 = booking.demand.flows().map(|lane| lane.peak_bytes(1.0)).sum();
    let most =
        total_bytes as f64 * max_wait_s / (booking.demand.duration_s / booking.demand.speed + max_wait_s);
    for step in 1..=STEPS {
        booking.advance_bytes = (most as u64 * step / STEPS).max(block_bytes);
        let wait_s = booking.advance_bytes as f64 / (rate * booking.share());
        if let Some(plan) = test(conditions, booked, &booking).ok().filter(|_| wait_s <= max_wait_s) {
            return Ok((booking, plan));
        }
    }
    Err(shortage)
}

/// Eq. 6 if the newcomer is guaranteed, then eq. 7 or 8 over everyone.
fn test(conditions: &Conditions, booked: &[&Booking], newcomer: &Booking) -> Result<Plan, Shortage> {
    let all: Vec<_> = booked.iter().copied().chain([newcomer]).collect();
    let firm: Vec<_> = all
        .iter()
        .map(|booking| &booking.demand)
        .filter(|demand| demand.class == Class::Guaranteed)
        .collect();
    let round_s = guaranteed::minimal_round_s(&conditions.worst, &firm, conditions.memory_bytes)?;
    let load = Load::new(conditions, &all, round_s);
    match load.plan() {
        Some(plan) if plan.utilisation <= UTILISATION_MAX => Ok(plan),
        _ if load.utilisation(ROUND_S_MAX) <= UTILISATION_MAX - 0.05 => Err(Shortage::Memory),
        _ => Err(Shortage::DiskTime),
    }
}

/// The rate that `demand` is booked at on the network, where nothing averages over rounds.
pub fn network_bytes_per_s(demand: &Demand) -> f64 {
    // Players ride out shorter peaks on their own buffers.
    const SPAN_S: f64 = 8.0;
    (demand.flows())
        .map(|lane| {
            let mean = lane.mean_bytes_per_s();
            match demand.class {
                Class::Guaranteed => mean.max(lane.peak_bytes(SPAN_S) as f64 / SPAN_S),
                Class::Predictive => mean + lane.deviation_bytes_per_s(SPAN_S) / 2.0,
            }
        })
        .sum()
}

#[cfg(test)]
mod tests;
