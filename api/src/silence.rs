//! The option of silence elimination, which uploads and recordings share.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

const REFUSAL: &str = "a silence threshold is from -100 to -10 dB";

/// The level below which audio is silent, in decibels relative to full scale.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub struct SilenceThreshold(f64);

impl SilenceThreshold {
    /// Above the hiss of a quiet room, and well below soft speech.
    pub const DEFAULT: Self = Self(-50.0);

    /// What `eliminate_silence` and `silence_threshold_db` come to; `None` if silence is kept.
    pub fn chosen(eliminate: Option<bool>, threshold: Option<Self>) -> Option<Self> {
        eliminate.unwrap_or(threshold.is_some()).then(|| threshold.unwrap_or(Self::DEFAULT))
    }
}

impl TryFrom<f64> for SilenceThreshold {
    type Error = &'static str;

    fn try_from(level_db: f64) -> Result<Self, Self::Error> {
        (-100.0..=-10.0).contains(&level_db).then_some(Self(level_db)).ok_or(REFUSAL)
    }
}

impl FromStr for SilenceThreshold {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse::<f64>().map_err(|_| REFUSAL)?.try_into()
    }
}

impl From<SilenceThreshold> for f64 {
    fn from(threshold: SilenceThreshold) -> Self {
        threshold.0
    }
}
