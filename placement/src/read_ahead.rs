//! How much must be in memory before playback starts (Vin, Goyal and Goyal 1995, 2).

use crate::Curve;

/// Later peaks are met by the workahead that builds up while playing.
const HORIZON_S: f64 = 600.0;

/// What a session can count on once it plays.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Service {
    /// How long until more data arrives, with the cushion.
    pub latency_s: f64,
    /// The rate at which it arrives from then on.
    pub bytes_per_s: f64,
}

/// The least playing time to hold so that the share `tolerance` of the blocks is on time.
///
/// `lanes` gives each curve and the first block to be played; `start_s` is when that is.
pub fn least_s(lanes: &[(&Curve, usize)], start_s: f64, service: Service, tolerance: f64) -> f64 {
    let blocks = in_order(lanes, start_s, HORIZON_S);
    // What must have been read beforehand for each block to be on time.
    let mut shortfalls: Vec<f64> = (blocks.iter())
        .map(|&(due_s, through)| through as f64 - service.bytes_per_s * (due_s - service.latency_s).max(0.0))
        .collect();
    let late_allowed = ((1.0 - tolerance) * shortfalls.len() as f64) as usize;
    if late_allowed >= shortfalls.len() {
        return service.latency_s;
    }
    let needed = *shortfalls.select_nth_unstable_by(late_allowed, |a, b| b.total_cmp(a)).1;
    span_holding(&blocks, needed).max(service.latency_s)
}

/// The playing time of the first `bytes` of `lanes`.
pub fn span_of_bytes_s(lanes: &[(&Curve, usize)], start_s: f64, bytes: u64) -> f64 {
    span_holding(&in_order(lanes, start_s, f64::INFINITY), bytes as f64)
}

/// Each block's time from the start, and the bytes of all blocks up to and including it.
fn in_order(lanes: &[(&Curve, usize)], start_s: f64, horizon_s: f64) -> Vec<(f64, u64)> {
    let mut blocks: Vec<_> = (lanes.iter())
        .flat_map(|&(curve, first)| {
            (first..curve.blocks_before(start_s + horizon_s))
                .map(move |block| (curve.due_s(block) - start_s, curve.bytes(block..block + 1)))
        })
        .collect();
    blocks.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut through = 0;
    for block in &mut blocks {
        through += block.1;
        block.1 = through;
    }
    blocks
}

/// A span that takes in every block needed to hold `bytes`.
fn span_holding(blocks: &[(f64, u64)], bytes: f64) -> f64 {
    let last = blocks.partition_point(|block| (block.1 as f64) < bytes);
    blocks.get(last).or(blocks.last()).map_or(0.0, |block| block.0 + 1e-3)
}

#[cfg(test)]
mod tests {
    use super::*;

    const SERVICE: Service = Service { latency_s: 1.5, bytes_per_s: 100.0 };

    fn late_blocks(curve: &Curve, held: usize) -> usize {
        let ready_s = |block| SERVICE.latency_s + curve.bytes(held..block + 1) as f64 / SERVICE.bytes_per_s;
        (held..curve.count()).filter(|&block| ready_s(block) > curve.due_s(block)).count()
    }

    #[test]
    fn a_steady_title_needs_only_to_outlast_the_wait_for_its_next_read() {
        let curve = Curve::of_sizes([20; 100]);
        assert_eq!(least_s(&[(&curve, 0)], 0.0, SERVICE, 0.999), 1.5);
    }

    #[test]
    fn the_read_ahead_is_the_least_that_meets_the_tolerance() {
        let mut random = fastrand::Rng::with_seed(3);
        for _ in 0..50 {
            let curve = Curve::of_sizes((0..200).map(|n| random.u64(1..if n < 40 { 400 } else { 120 })));
            for (tolerance, allowed) in [(1.0, 0), (0.875, 25)] {
                let held = curve.blocks_before(least_s(&[(&curve, 0)], 0.0, SERVICE, tolerance));
                assert!(late_blocks(&curve, held) <= allowed);
                assert!(late_blocks(&curve, held - 1) > allowed);
            }
        }
    }

    #[test]
    fn a_busy_opening_costs_nothing_after_a_seek_past_it() {
        let curve = Curve::of_sizes((0..100).map(|n| if n < 20 { 300 } else { 20 }));
        assert!(least_s(&[(&curve, 0)], 0.0, SERVICE, 1.0) > 13.0);
        assert_eq!(least_s(&[(&curve, 50)], 50.0, SERVICE, 1.0), 1.5);
    }
}
