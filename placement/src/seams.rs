//! The seeks that an edited rope costs at its seams (Rangan and Vin 1991, 4.2).

use ropewalk_rope::Track;

use crate::DiskModel;
use crate::predictive::stretch;
use crate::units::Units;

/// A rope that is dearer than this should have its short pieces gathered.
pub const DEARNESS_MAX: f64 = 1.25;

/// The round in which ropes are compared: that of a nearly full hard drive with ordinary memory.
const COMPARED_ROUND_S: f64 = 16.0;

/// Counts are kept for windows of 1, 2, 4 … 64 seconds.
const WINDOWS: usize = 7;

/// How often one lane jumps to another place on the disk.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Seams {
    /// The mean.
    pub per_s: f64,
    /// The most in any window of each length.
    peaks: [u32; WINDOWS],
    /// Present if they lie between the units of a striped track.
    units: Option<Units>,
}

impl Seams {
    /// Those of a plain title.
    pub const NONE: Self = Self { per_s: 0.0, peaks: [0; WINDOWS], units: None };

    /// Seams at `times_s`, in order, of a lane that plays for `duration_s`.
    pub fn at(times_s: impl IntoIterator<Item = f64>, duration_s: f64) -> Self {
        let times_s: Vec<_> = times_s.into_iter().collect();
        let peak = |window: usize| {
            let within = |first: usize| {
                let end_s = times_s[first] + f64::from(1u32 << window);
                times_s[first..].partition_point(|&time_s| time_s < end_s) as u32
            };
            (0..times_s.len()).map(within).max().unwrap_or(0)
        };
        Self {
            per_s: times_s.len() as f64 / duration_s.max(1.0),
            peaks: std::array::from_fn(peak),
            units: None,
        }
    }

    /// The same, as the seams between `units`.
    #[doc(hidden)]
    pub fn between(self, units: Units) -> Self {
        Self { units: Some(units), ..self }
    }

    pub(crate) fn units(&self) -> Option<Units> {
        self.units
    }

    /// One at the start of every interval but the first. Gaps take no time, as they cost none.
    pub fn of_track(track: &Track) -> Self {
        let (mut starts_s, mut played_s) = (Vec::new(), 0.0);
        for interval in track.intervals() {
            starts_s.push(played_s);
            played_s += interval.duration.seconds();
        }
        Self::at(starts_s.into_iter().skip(1), played_s)
    }

    /// An upper bound on the seams within any `span_s` seconds.
    pub fn peak(&self, span_s: f64) -> u32 {
        if self.peaks[0] == 0 {
            return 0;
        }
        let covering = |(window, &peak): (usize, &u32)| {
            peak.saturating_mul((span_s / f64::from(1u32 << window)).ceil().max(1.0) as u32)
        };
        self.peaks.iter().enumerate().map(covering).min().unwrap_or(0)
    }

    /// The rate that the predictive class books: that of its busiest minute, since a montage is
    /// too long for workahead to cover, however plain the rest of the rope is.
    pub fn busy_per_s(&self) -> f64 {
        let longest = WINDOWS - 1;
        self.per_s.max(f64::from(self.peaks[longest].saturating_sub(1)) / f64::from(1u32 << longest))
    }
}

/// The disk time that `tracks` take to play, each at its mean rate, over that of a plain title.
pub fn dearness(model: &DiskModel, tracks: &[(&Track, f64)]) -> f64 {
    let seams_per_s: f64 = tracks.iter().map(|(track, _)| Seams::of_track(track).busy_per_s()).sum();
    let plain: f64 = tracks.iter().map(|&(_, rate)| plain_share(model, rate)).sum();
    1.0 + seams_per_s * model.ordered_positioning_s(1) / plain.max(f64::MIN_POSITIVE)
}

/// The shortest pieces into which tracks of these rates can all be cut within [`DEARNESS_MAX`].
pub fn piece_s_min(model: &DiskModel, rates: &[f64]) -> f64 {
    let plain: f64 = rates.iter().map(|&rate| plain_share(model, rate)).sum();
    rates.len() as f64 * model.ordered_positioning_s(1)
        / ((DEARNESS_MAX - 1.0) * plain).max(f64::MIN_POSITIVE)
}

fn plain_share(model: &DiskModel, bytes_per_s: f64) -> f64 {
    let period_s = COMPARED_ROUND_S * stretch(bytes_per_s);
    model.random_s(bytes_per_s * period_s) / period_s
}

#[cfg(test)]
mod tests {
    use ropewalk_rope::{Interval, Medium, Piece, RopeTime, StrandId, Ticks, TrackId};

    use super::*;

    fn track(pieces: usize, piece_s: f64) -> Track {
        let strand = StrandId::from([0; 16]);
        let interval =
            Interval { strand, start: Ticks(0), duration: RopeTime::from_seconds(piece_s).unwrap() };
        Track {
            id: TrackId(1),
            medium: Medium::Video,
            role: Default::default(),
            name: None,
            language: None,
            default: true,
            rendition_of: None,
            pieces: vec![Piece::Interval(interval); pieces],
        }
    }

    #[test]
    fn a_rope_is_a_quarter_dearer_at_the_least_piece_length() {
        let (model, rates) = (DiskModel::HARD_DRIVE, [1e6, 16e3]);
        let cut = |pieces, piece_s| {
            let track = track(pieces, piece_s);
            dearness(&model, &rates.map(|rate| (&track, rate)))
        };
        let least_s = piece_s_min(&model, &rates);
        assert!((14.0..17.0).contains(&least_s), "{least_s}");
        assert!((cut(1000, least_s) - DEARNESS_MAX).abs() < 0.01);
        assert_eq!(cut(1, 7200.0), 1.0);
        assert!(cut(2, 3600.0) < 1.001 && cut(1000, 2.0) > 2.5);
    }

    #[test]
    fn no_window_holds_more_seams_than_the_peak() {
        let mut random = fastrand::Rng::with_seed(2);
        let mut times_s: Vec<_> = (0..300).map(|_| random.f64().powi(3) * 900.0).collect();
        times_s.sort_by(f64::total_cmp);
        let seams = Seams::at(times_s.clone(), 900.0);
        for _ in 0..2000 {
            let (from_s, span_s) = (times_s[random.usize(..300)], random.f64() * 200.0);
            let within = times_s.iter().filter(|time_s| (from_s..from_s + span_s).contains(time_s));
            assert!(within.count() as u32 <= seams.peak(span_s));
        }
    }
}
