//! A strand's bitrate statistics, small enough for the catalog, so that admission reads no disk.

use serde::{Deserialize, Serialize};

use crate::RopeTime;

/// Statistics are kept for windows of 1, 2, 4 … 128 seconds.
const WINDOWS: usize = 8;

/// How many bytes a run of blocks needs over windows of different lengths.
///
/// These are the mean, deviation and maximum of Vin, Goyal and Goyal 1995, 3.1 and 3.2, for rounds
/// of any length. A block counts wholly at the moment that it starts.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RateProfile {
    /// The size of all blocks.
    pub total_bytes: u64,
    /// The size over the duration.
    pub mean_bytes_per_s: u64,
    /// The most bytes in any window of each length.
    peaks: [u64; WINDOWS],
    /// The standard deviation of the bytes in a window of each length.
    deviations: [u64; WINDOWS],
}

impl RateProfile {
    /// From each block's start and size, in order, and the moment at which the last one ends.
    pub fn of_blocks(blocks: impl IntoIterator<Item = (RopeTime, u64)>, end: RopeTime) -> Self {
        let (mut starts, mut before) = (Vec::new(), vec![0u64]);
        for (start, size) in blocks {
            before.push(before[starts.len()] + size);
            starts.push(start);
        }
        let total_bytes = before[starts.len()];
        let duration = end - starts.first().copied().unwrap_or(end);
        // A title shorter than a second still has a second to arrive in.
        let mean = total_bytes as f64 / duration.max(RopeTime::SECOND).seconds();
        starts.push(end);

        let mut profile = Self {
            total_bytes,
            mean_bytes_per_s: mean.ceil() as u64,
            peaks: [0; WINDOWS],
            deviations: [0; WINDOWS],
        };
        let count = starts.len() - 1;
        for window in 0..WINDOWS {
            let span = RopeTime(RopeTime::SECOND.0 << window);
            let (mut past, mut squares, mut samples) = (0, 0.0, 0u32);
            for first in 0..count {
                while past < count && starts[past] < starts[first] + span {
                    past += 1;
                }
                let bytes = before[past] - before[first];
                profile.peaks[window] = profile.peaks[window].max(bytes);
                let covered = starts[past] - starts[first];
                if covered >= span {
                    // Scaled to the window, or the edges of blocks would pass for variation.
                    let scaled = bytes as f64 * span.seconds() / covered.seconds();
                    squares += (scaled - mean * span.seconds()).powi(2);
                    samples += 1;
                }
            }
            profile.deviations[window] = (squares / f64::from(samples.max(1))).sqrt() as u64;
        }
        profile
    }

    /// The profile of a constant rate, in blocks of a second.
    pub fn constant(bytes_per_s: u64, duration_s: u32) -> Self {
        let second = |n: u32| RopeTime(RopeTime::SECOND.0 * i64::from(n));
        Self::of_blocks((0..duration_s).map(|n| (second(n), bytes_per_s)), second(duration_s))
    }

    /// An upper bound on the bytes that start within any `span_s` seconds.
    pub fn peak_bytes(&self, span_s: f64) -> u64 {
        let seconds = span_s.ceil().max(1.0) as u64;
        // A window is covered by the windows of its binary digits, and by any longer one.
        let longest = WINDOWS - 1;
        let mut digits = (seconds >> longest).saturating_mul(self.peaks[longest]);
        let mut longer = self.total_bytes;
        for (window, &peak) in self.peaks.iter().enumerate() {
            if window < longest && (seconds >> window) & 1 == 1 {
                digits = digits.saturating_add(peak);
            }
            if 1 << window >= seconds {
                longer = longer.min(peak);
            }
        }
        digits.min(longer)
    }

    /// The standard deviation of the rate averaged over `span_s` seconds.
    pub fn deviation_bytes_per_s(&self, span_s: f64) -> f64 {
        let place = span_s.max(1.0).log2().min((WINDOWS - 1) as f64);
        let at = |window: f64| self.deviations[window as usize] as f64 / window.exp2();
        at(place.floor()) + (at(place.ceil()) - at(place.floor())) * place.fract()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn ms(milliseconds: i64) -> RopeTime {
        RopeTime(RopeTime::SECOND.0 / 1000 * milliseconds)
    }

    #[test]
    fn a_constant_rate_has_no_deviation() {
        let profile = RateProfile::constant(1000, 600);
        assert_eq!(profile.mean_bytes_per_s, 1000);
        assert_eq!(profile.peak_bytes(21.0), 21_000);
        assert_eq!(profile.peak_bytes(300.0), 300_000);
        assert_eq!(profile.deviation_bytes_per_s(21.0), 0.0);
    }

    #[test]
    fn short_bursts_even_out_over_long_windows() {
        let blocks = (0..600).map(|n| (ms(n * 1000), if n % 2 == 0 { 1900 } else { 100 }));
        let profile = RateProfile::of_blocks(blocks, ms(600_000));
        assert_eq!(profile.deviation_bytes_per_s(1.0), 900.0);
        assert_eq!(profile.deviation_bytes_per_s(16.0), 0.0);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn no_window_holds_more_than_the_peak(
            shape in prop::collection::vec((0i64..2500, 0u64..100_000), 1..300),
            span_ms in 1i64..300_000,
        ) {
            let mut end = 0;
            let blocks: Vec<_> = shape.iter().map(|&(length, size)| {
                end += length;
                (ms(end - length), size)
            }).collect();
            let peak = RateProfile::of_blocks(blocks.clone(), ms(end)).peak_bytes(span_ms as f64 / 1e3);
            for &(from, _) in &blocks {
                let window = from..from + ms(span_ms);
                let held: u64 = blocks.iter().filter(|b| window.contains(&b.0)).map(|b| b.1).sum();
                prop_assert!(held <= peak);
            }
        }
    }
}
