//! Media time as integers: ticks within a strand, and one common unit along a rope.

use std::iter::Sum;
use std::num::NonZeroU32;
use std::ops::{Add, Sub};

use serde::{Deserialize, Serialize};

/// How many of a strand's ticks make a second.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timescale(NonZeroU32);

impl Timescale {
    /// `None` for zero.
    pub fn new(ticks_per_s: u32) -> Option<Self> {
        NonZeroU32::new(ticks_per_s).map(Self)
    }

    /// Ticks in a second.
    pub fn get(self) -> u32 {
        self.0.get()
    }
}

/// A moment or a length within a strand, in the strand's [`Timescale`].
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ticks(pub i64);

/// A moment or a length along a rope, in 1/705,600,000 s.
///
/// The usual frame and sample rates divide that unit, and any coarser timescale converts to it and
/// back without loss, so pieces of different strands add up without drift.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RopeTime(pub i64);

impl RopeTime {
    /// The start of a rope.
    pub const ZERO: Self = Self(0);
    /// One second.
    pub const SECOND: Self = Self(705_600_000);

    /// The nearest rope time to `ticks`.
    pub fn from_ticks(ticks: Ticks, timescale: Timescale) -> Self {
        Self(rescale(ticks.0, Self::SECOND.0, timescale.get().into()))
    }

    /// The nearest tick of `timescale`.
    pub fn to_ticks(self, timescale: Timescale) -> Ticks {
        Ticks(rescale(self.0, timescale.get().into(), Self::SECOND.0))
    }

    /// From seconds as the API gives them; `None` if negative, not finite or absurdly large.
    pub fn from_seconds(seconds: f64) -> Option<Self> {
        (0.0..1e9).contains(&seconds).then(|| Self((seconds * Self::SECOND.0 as f64).round() as i64))
    }

    /// Seconds, for display and for estimates. Never compute positions with it.
    pub fn seconds(self) -> f64 {
        self.0 as f64 / Self::SECOND.0 as f64
    }
}

/// `value * to / from`, rounded to the nearest and saturating.
fn rescale(value: i64, to: i64, from: i64) -> i64 {
    let (scaled, from) = (i128::from(value) * i128::from(to), i128::from(from));
    (scaled + from / 2).div_euclid(from).clamp(i64::MIN.into(), i64::MAX.into()) as i64
}

// Saturating, because these values come from uploaded files.
macro_rules! arithmetic {
    ($name:ident) => {
        impl Add for $name {
            type Output = Self;

            fn add(self, other: Self) -> Self {
                Self(self.0.saturating_add(other.0))
            }
        }

        impl Sub for $name {
            type Output = Self;

            fn sub(self, other: Self) -> Self {
                Self(self.0.saturating_sub(other.0))
            }
        }

        impl Sum for $name {
            fn sum<I: Iterator<Item = Self>>(values: I) -> Self {
                values.fold(Self(0), Add::add)
            }
        }
    };
}

arithmetic!(Ticks);
arithmetic!(RopeTime);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn ticks_convert_to_rope_time_and_back(ticks in -(1i64 << 33)..1 << 33, scale in 1u32..700_000_000) {
            let timescale = Timescale::new(scale).unwrap();
            prop_assert_eq!(RopeTime::from_ticks(Ticks(ticks), timescale).to_ticks(timescale), Ticks(ticks));
        }
    }

    #[test]
    fn ntsc_frames_add_up_exactly() {
        let frame = RopeTime::from_ticks(Ticks(1001), Timescale::new(30_000).unwrap());
        assert_eq!(frame.0 * 30_000, RopeTime::SECOND.0 * 1001);
    }

    #[test]
    fn only_plausible_seconds_are_a_time() {
        assert_eq!(RopeTime::from_seconds(1.5), Some(RopeTime(1_058_400_000)));
        for seconds in [-0.1, f64::NAN, f64::INFINITY, 1e300] {
            assert_eq!(RopeTime::from_seconds(seconds), None);
        }
    }
}
