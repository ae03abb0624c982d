//! The worst-case test: the minimal feasible workahead-augmenting schedule of Anderson, Osawa and
//! Govindan 1992, which is eq. 5 and 6 of Vin, Goyal and Goyal 1995 with memory added.

use crate::admission::Shortage;
use crate::{CUSHION_S, Demand, DiskModel, Flow};

/// Blocks last about a second, so the schedules worth trying have rounds of whole seconds.
const ROUNDS_S: std::ops::RangeInclusive<u32> = 1..=60;

/// Workahead that a guaranteed session has memory for beyond its round, so that the disk can leave
/// it alone long enough to serve anyone else.
pub const SLACK_RESERVE_S: f64 = 4.0;

/// A round's read is one operation, so beside a recorder none may take longer than this.
const RECORDER_WAIT_S_MAX: f64 = 1.5;

/// The longest that one round's read of `lane` can take.
pub fn read_s(model: &DiskModel, lane: Flow, round_s: f64) -> f64 {
    model.worst_across_s(lane.peak_bytes(round_s), lane.peak_seams(round_s))
}

/// How far beyond the reader `lane` has memory of its own.
pub fn buffer_s(model: &DiskModel, lane: Flow, round_s: f64) -> f64 {
    round_s + read_s(model, lane, round_s) + CUSHION_S + SLACK_RESERVE_S
}

/// The memory set aside for `lane`: its buffer, and the block that is being sent.
pub fn reserve_bytes(model: &DiskModel, lane: Flow, round_s: f64) -> u64 {
    (lane.peak_bytes(buffer_s(model, lane, round_s)) + lane.peak_bytes(1.0)).min(lane.total_bytes())
}

/// The shortest round in which the disk can always read more for `demands` than they play,
/// and store what they record.
///
/// Each round leaves time to read one block more than it must (Rangan and Vin 1991, eq. 18), so
/// rounds can lengthen step by step for a newcomer without starving anyone.
pub fn minimal_round_s(model: &DiskModel, demands: &[&Demand], memory_bytes: u64) -> Result<f64, Shortage> {
    let lanes = || demands.iter().flat_map(|demand| demand.flows());
    let busy_s = |span_s| {
        let writes = demands.iter().filter_map(|demand| Some(demand.writes?.worst_s(model, span_s)));
        lanes().map(|lane| read_s(model, lane, span_s)).chain(writes).sum::<f64>()
    };
    let round_s = ROUNDS_S
        .map(f64::from)
        .find(|&round_s| busy_s(round_s + 1.0) <= round_s)
        .ok_or(Shortage::DiskTime)?;
    let is_recording = demands.iter().any(|demand| demand.writes.is_some());
    if is_recording && lanes().any(|lane| read_s(model, lane, round_s) > RECORDER_WAIT_S_MAX) {
        return Err(Shortage::DiskTime);
    }
    let buffers: u64 = lanes().map(|lane| reserve_bytes(model, lane, round_s)).sum();
    let fixed: u64 = demands.iter().map(|demand| demand.fixed_bytes).sum();
    if buffers + fixed <= memory_bytes { Ok(round_s) } else { Err(Shortage::Memory) }
}

/// How many of `demands`, from the first on, fit together, and their round.
pub fn longest_fitting(model: &DiskModel, demands: &[&Demand], memory_bytes: u64) -> (usize, f64) {
    let (mut fitting, mut too_many) = ((0, f64::from(*ROUNDS_S.start())), demands.len() + 1);
    let mut count = demands.len();
    while count > fitting.0 {
        match minimal_round_s(model, &demands[..count], memory_bytes) {
            Ok(round_s) => fitting = (count, round_s),
            Err(_) => too_many = count,
        }
        count = (fitting.0 + too_many) / 2;
    }
    fitting
}
