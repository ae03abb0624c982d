//! How likely something is, going by how often it has lately happened.

/// About how many trials are remembered.
const TRIALS_REMEMBERED: f64 = 200.0;
/// How many deviations above its mean a count is allowed for.
const DEVIATIONS: f64 = 2.0;

/// A chance that is taken for certain until trials show otherwise. A success is noted after its trial.
#[derive(Debug, Clone, Copy)]
pub struct Odds {
    trials: f64,
    successes: f64,
}

impl Default for Odds {
    fn default() -> Self {
        Self { trials: 1.0, successes: 1.0 }
    }
}

impl Odds {
    /// Counts a trial.
    pub fn note_trial(&mut self) {
        let kept = 1.0 - 1.0 / TRIALS_REMEMBERED;
        (self.trials, self.successes) = (self.trials * kept + 1.0, self.successes * kept);
    }

    /// Counts one of the trials as a success.
    pub fn note_success(&mut self) {
        self.successes = (self.successes + 1.0).min(self.trials);
    }

    /// The chance, from 0 to 1.
    pub fn chance(&self) -> f64 {
        self.successes / self.trials
    }

    /// How many of `count` further trials will succeed at most, but for bad luck.
    pub fn at_most(&self, count: f64) -> f64 {
        let chance = self.chance();
        (count * chance + DEVIATIONS * (count * chance * (1.0 - chance)).sqrt()).min(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_failures_prove_little_and_many_prove_much() {
        let after = |trials: u32, every: u32| {
            let mut odds = Odds::default();
            for trial in 1..=trials {
                odds.note_trial();
                (trial % every == 0).then(|| odds.note_success());
            }
            odds
        };
        assert_eq!(after(1, 100).at_most(1.0), 1.0);
        assert!(after(99, 100).at_most(50.0) < 2.0);
        assert!((30.0..34.0).contains(&after(1000, 2).at_most(50.0)));
    }
}
