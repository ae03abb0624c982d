//! The disk time that goes on viewers who seek or leave: what was read and never played, and starting again.

use super::Scheduler;
use super::stream::Stream;

/// The time over which it is averaged.
const WINDOW_S: f64 = 15.0;
/// How many deviations of that average are added to it.
const DEVIATIONS: f64 = 1.0;
/// Restless viewers may take this much from admission and no more.
const SHARE_MAX: f64 = 0.25;

/// Each seek is taken to come by chance, so the variance of their sum is the sum of their squares.
#[derive(Debug, Default)]
pub(super) struct Waste {
    sum_s: f64,
    squares: f64,
    at_s: f64,
}

impl Waste {
    pub fn add(&mut self, now_s: f64, wasted_s: f64) {
        let (sum_s, squares) = self.faded(now_s);
        *self = Self { sum_s: sum_s + wasted_s, squares: squares + wasted_s * wasted_s, at_s: now_s };
    }

    /// The share of the disk's time to expect of it, with a margin.
    pub fn share(&self, now_s: f64) -> f64 {
        let (sum_s, squares) = self.faded(now_s);
        ((sum_s + DEVIATIONS * squares.sqrt()) / WINDOW_S).min(SHARE_MAX)
    }

    fn faded(&self, now_s: f64) -> (f64, f64) {
        let weight = ((self.at_s - now_s) / WINDOW_S).exp();
        (self.sum_s * weight, self.squares * weight * weight)
    }
}

impl Scheduler {
    /// The disk time that is lost if `stream` plays no further from here.
    ///
    /// Workahead beyond a round was read in time that nobody wanted, and is no loss.
    pub(super) fn unplayed_s(&self, stream: &Stream) -> f64 {
        let model = &self.planning.conditions.expected;
        let lanes = stream.lanes.iter().map(|lane| {
            let needed_s = stream.clock_s + self.planning.plan.round_s * lane.stretch / 2.0;
            let end = lane.curve.blocks_before(needed_s).min(lane.asked());
            let bytes = lane.curve.bytes(lane.curve.blocks_before(stream.clock_s)..end);
            if bytes == 0 && lane.is_striped() { 0.0 } else { model.random_s(bytes as f64) }
        });
        lanes.sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_margin_is_wide_for_a_few_costly_seeks_and_narrow_for_many_cheap_ones() {
        let share = |interval_s: f64| {
            let mut waste = Waste::default();
            (1..=(150.0 / interval_s) as u32)
                .for_each(|it| waste.add(f64::from(it) * interval_s, interval_s / 10.0));
            (waste.share(150.0), waste.share(300.0))
        };
        let (many, few) = (share(0.1), share(5.0));
        assert!((0.1..0.11).contains(&many.0) && few.0 > 0.15, "{many:?} and {few:?}");
        assert!(few.1 < 1e-4);
    }
}
