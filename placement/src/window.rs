//! How a disk has lately compared with its model (Vin, Goyal and Goyal 1995, eq. 2).

use std::collections::VecDeque;

/// A round of measurement closes once the disk has read for this long.
const ROUND_BUSY_S: f64 = 0.25;
/// The averaging window: short enough that a busy disk's slowing shows within seconds.
const ROUNDS: usize = 12;
/// Rounds expire, or one bad moment could keep viewers off a disk that nothing then measures again.
const ROUND_AGE_S_MAX: f64 = 15.0;
/// How many deviations are added to the mean: the paper's second epsilon.
const DEVIATIONS: f64 = 0.25;
/// The reading time over which the long-run ratio forgets.
const LONG_RUN_S: f64 = 60.0;

/// One read, or the sum of several.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Observation {
    /// The time that it took.
    pub measured_s: f64,
    /// The time that the model expected.
    pub expected_s: f64,
    /// The model's bound.
    pub worst_s: f64,
}

impl Observation {
    fn add(&mut self, other: Self) {
        self.measured_s += other.measured_s;
        self.expected_s += other.expected_s;
        self.worst_s += other.worst_s;
    }

    fn ratio(&self) -> f64 {
        self.measured_s / self.expected_s
    }
}

/// The recent rounds. Times are ratios to the model, so that rounds of unlike reads compare.
#[derive(Debug, Clone)]
pub struct Window {
    open: Observation,
    rounds: VecDeque<(f64, Observation)>,
    long_run: f64,
}

impl Default for Window {
    fn default() -> Self {
        Self { open: Observation::default(), rounds: VecDeque::new(), long_run: 1.0 }
    }
}

impl Window {
    /// Takes a read that ended at `now_s`.
    pub fn observe(&mut self, now_s: f64, read: Observation) {
        self.open.add(read);
        if self.open.measured_s >= ROUND_BUSY_S && self.open.expected_s > 0.0 {
            let round = std::mem::take(&mut self.open);
            self.long_run +=
                (round.measured_s - self.long_run * round.expected_s) / LONG_RUN_S.max(round.measured_s);
            if self.rounds.len() == ROUNDS {
                self.rounds.pop_front();
            }
            self.rounds.push_back((now_s, round));
        }
    }

    /// How many times longer than the model expects a read should now be assumed to take.
    pub fn slowdown(&self, now_s: f64) -> f64 {
        let total = self.total(now_s);
        let mean = total.ratio();
        let squares: f64 =
            self.recent(now_s).map(|round| round.expected_s * (round.ratio() - mean).powi(2)).sum();
        // A single hiccup has a huge deviation, and says little about the next second.
        mean + (DEVIATIONS * (squares / total.expected_s).sqrt()).min(mean / 4.0)
    }

    /// How many times longer than even the model's bound reads have been taking: at least one.
    pub fn overrun(&self, now_s: f64) -> f64 {
        let total = self.total(now_s);
        (total.measured_s / total.worst_s).max(1.0)
    }

    fn recent(&self, now_s: f64) -> impl Iterator<Item = &Observation> {
        self.rounds.iter().filter(move |round| now_s - round.0 <= ROUND_AGE_S_MAX).map(|round| &round.1)
    }

    /// The recent rounds, with the long run standing in for those that are missing.
    fn total(&self, now_s: f64) -> Observation {
        let missing_s = (ROUNDS - self.recent(now_s).count()) as f64 * ROUND_BUSY_S;
        let mut total =
            Observation { measured_s: missing_s, expected_s: missing_s / self.long_run, worst_s: missing_s };
        self.recent(now_s).for_each(|round| total.add(*round));
        total
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(window: &mut Window, from_s: f64, to_s: f64, factor: f64) {
        let mut now_s = from_s;
        while now_s < to_s {
            now_s += 0.1 * factor;
            window.observe(now_s, Observation { measured_s: 0.1 * factor, expected_s: 0.1, worst_s: 0.12 });
        }
    }

    #[test]
    fn a_slower_disk_shows_in_full_within_four_seconds() {
        let mut window = Window::default();
        run(&mut window, 0.0, 60.0, 1.0);
        assert!((window.slowdown(60.0) - 1.0).abs() < 0.001);
        assert_eq!(window.overrun(60.0), 1.0);
        run(&mut window, 60.0, 64.0, 1.5);
        assert!((window.slowdown(64.0) - 1.5).abs() < 0.001);
        assert!((window.overrun(64.0) - 1.25).abs() < 0.001);
    }

    #[test]
    fn one_long_hiccup_is_forgotten_on_an_idle_disk() {
        let mut window = Window::default();
        window.observe(5.0, Observation { measured_s: 5.0, expected_s: 0.001, worst_s: 0.002 });
        assert!(window.slowdown(5.0) > 2.0);
        assert!(window.slowdown(30.0) < 1.1);
    }
}
