//! Who watches what, when, and with which habits.

use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use fastrand::Rng;

const VIEWERS_MAX: usize = 1_000_000;
const SECONDS_MAX: f64 = 1e7;

/// How arrivals are spread over the ramp.
#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Arrivals {
    /// At equal intervals.
    Even,
    /// At independent random moments.
    Poisson,
}

/// A number of seconds drawn evenly between two bounds, written `10..20` or `15`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Span(pub f64, pub f64);

impl Span {
    pub(crate) fn draw(self, rng: &mut Rng) -> f64 {
        self.0 + rng.f64() * (self.1 - self.0)
    }
}

impl FromStr for Span {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let (low, high) = text.split_once("..").unwrap_or((text, text));
        let bounds = low.parse().ok().zip(high.parse().ok());
        let (low, high) = bounds
            .filter(|&(low, high)| 0.0 < low && low <= high && high <= SECONDS_MAX)
            .context("expected seconds above zero, such as 15 or 10..20")?;
        Ok(Self(low, high))
    }
}

/// A load of viewers.
#[derive(Debug, Clone, Args)]
pub struct Audience {
    /// Viewers offered.
    #[arg(long)]
    pub count: usize,
    /// Seconds over which they arrive.
    #[arg(long, default_value_t = 30.0)]
    pub ramp_s: f64,
    /// Seconds that the run goes on after the ramp.
    #[arg(long, default_value_t = 30.0)]
    pub hold_s: f64,
    /// Consume at this constant rate instead of at each MP4's own bitrate curve.
    #[arg(long)]
    pub mbit: Option<f64>,
    /// Media held before playback starts.
    #[arg(long, default_value_t = 1.0)]
    pub start_s: f64,
    /// Most media held.
    #[arg(long, default_value_t = 10.0)]
    pub buffer_s: f64,
    /// The receive buffer of an MP4 viewer's socket.
    #[arg(long, default_value_t = crate::http::RECEIVE_BUFFER_BYTES >> 10)]
    pub receive_kib: u32,
    /// How arrivals are spread over the ramp.
    #[arg(long, value_enum, default_value_t = Arrivals::Even)]
    pub arrivals: Arrivals,
    /// Pick the nth URL in proportion to 1/n^EXPONENT instead of taking each in turn.
    #[arg(long, value_name = "EXPONENT")]
    pub zipf: Option<f64>,
    /// Share of the viewers who seek.
    #[arg(long, default_value_t = 0.0)]
    pub seek_share: f64,
    /// Seconds between a viewer's seeks.
    #[arg(long, default_value = "10..20")]
    pub seek_every_s: Span,
    /// Share of the viewers who pause.
    #[arg(long, default_value_t = 0.0)]
    pub pause_share: f64,
    /// Seconds of playing between a viewer's pauses.
    #[arg(long, default_value = "20..40")]
    pub pause_every_s: Span,
    /// Seconds that a pause lasts.
    #[arg(long, default_value = "5..15")]
    pub pause_s: Span,
    /// Seed of every random choice.
    #[arg(long, default_value_t = 1)]
    pub seed: u64,
}

/// One viewer's part in the run.
#[derive(Debug, PartialEq)]
pub(super) struct Part {
    pub arrival_s: f64,
    pub title: usize,
    pub seeks: bool,
    pub pauses: bool,
    pub rng: Rng,
}

impl Audience {
    /// Viewers with every other setting at its default.
    pub fn new(count: usize, ramp_s: f64, hold_s: f64) -> Self {
        let flags = Self::augment_args(clap::Command::default()).get_matches_from(["", "--count=0"]);
        let defaults = clap::FromArgMatches::from_arg_matches(&flags).expect("the defaults are valid");
        Self { count, ramp_s, hold_s, ..defaults }
    }

    pub(super) fn cast(&self, titles: usize) -> Result<Vec<Part>> {
        self.check()?;
        ensure!(titles > 0, "the list of URLs is empty");
        let mut rng = Rng::with_seed(self.seed);
        // Given their number, Poisson arrivals are independent and uniform.
        let mut moments: Vec<f64> = (0..self.count)
            .map(|index| match self.arrivals {
                Arrivals::Even => index as f64 / self.count as f64,
                Arrivals::Poisson => rng.f64(),
            })
            .collect();
        moments.sort_by(f64::total_cmp);
        let zipf = self.zipf.map(|exponent| Zipf::new(titles, exponent));
        let part = |(index, moment): (usize, f64)| Part {
            arrival_s: moment * self.ramp_s,
            title: zipf.as_ref().map_or(index % titles, |zipf| zipf.draw(&mut rng)),
            seeks: is_among(index, self.seek_share),
            pauses: is_among(self.count - 1 - index, self.pause_share),
            rng: rng.fork(),
        };
        Ok(moments.into_iter().enumerate().map(part).collect())
    }

    fn check(&self) -> Result<()> {
        ensure!(self.count <= VIEWERS_MAX, "--count must be at most {VIEWERS_MAX}");
        for (flag, value, least, most) in [
            ("ramp-s", self.ramp_s, 0.0, SECONDS_MAX),
            ("hold-s", self.hold_s, 0.0, SECONDS_MAX),
            ("buffer-s", self.buffer_s, 0.2, SECONDS_MAX),
            ("start-s", self.start_s, 0.01, self.buffer_s),
            ("mbit", self.mbit.unwrap_or(1.0), 0.001, 1e6),
            ("receive-kib", self.receive_kib.into(), 4.0, 65_536.0),
            ("zipf", self.zipf.unwrap_or(1.0), 0.0, 100.0),
            ("seek-share", self.seek_share, 0.0, 1.0),
            ("pause-share", self.pause_share, 0.0, 1.0),
        ] {
            ensure!((least..=most).contains(&value), "--{flag} must be between {least} and {most}");
        }
        Ok(())
    }
}

/// Picks a share of a sequence at equal intervals.
fn is_among(index: usize, share: f64) -> bool {
    ((index + 1) as f64 * share).floor() > (index as f64 * share).floor()
}

/// Popularity that falls with a power of the rank.
#[derive(Debug)]
pub struct Zipf {
    cumulative: Vec<f64>,
}

impl Zipf {
    /// Title `n`, counted from 1, has the weight `1 / n^exponent`.
    pub fn new(titles: usize, exponent: f64) -> Self {
        let running_total = |total: &mut f64, rank: usize| {
            *total += (rank as f64).powf(-exponent);
            Some(*total)
        };
        Self { cumulative: (1..=titles).scan(0.0, running_total).collect() }
    }

    /// A title's index; 0 is the most popular.
    pub fn draw(&self, rng: &mut Rng) -> usize {
        let point = rng.f64() * self.cumulative.last().unwrap_or(&0.0);
        self.cumulative.partition_point(|&total| total < point)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zipf_draws_each_title_in_proportion_to_its_weight() {
        let (zipf, mut rng) = (Zipf::new(4, 1.0), Rng::with_seed(7));
        let mut counts = [0.0_f64; 4];
        (0..100_000).for_each(|_| counts[zipf.draw(&mut rng)] += 1.0);
        for (count, expected) in counts.iter().zip([48_000.0, 24_000.0, 16_000.0, 12_000.0]) {
            assert!((count - expected).abs() < 600.0, "{counts:?}");
        }
    }

    #[test]
    fn by_default_viewers_arrive_evenly_and_take_the_titles_in_turn() {
        let parts = Audience::new(4, 60.0, 0.0).cast(3).unwrap();
        let cast: Vec<_> = parts.iter().map(|part| (part.arrival_s, part.title)).collect();
        assert_eq!(cast, [(0.0, 0), (15.0, 1), (30.0, 2), (45.0, 0)]);
    }

    #[test]
    fn poisson_gaps_are_exponential_and_follow_the_seed() {
        let audience = Audience { arrivals: Arrivals::Poisson, ..Audience::new(10_000, 10_000.0, 0.0) };
        let parts = audience.cast(1).unwrap();
        let long_gaps = parts.windows(2).filter(|pair| pair[1].arrival_s - pair[0].arrival_s > 1.0).count();
        assert!((3550..3800).contains(&long_gaps), "1/e of the gaps exceed the mean, not {long_gaps}");
        assert_eq!(parts, audience.cast(1).unwrap());
        assert_ne!(parts, Audience { seed: 2, ..audience }.cast(1).unwrap());
    }

    #[test]
    fn a_share_of_seekers_is_exact_and_spread_over_the_ramp() {
        let parts = Audience { seek_share: 0.1, ..Audience::new(220, 60.0, 0.0) }.cast(1).unwrap();
        assert!(parts.chunks(10).all(|ten| ten.iter().filter(|part| part.seeks).count() == 1));
    }

    #[test]
    fn impossible_settings_name_their_flag() {
        let error = |audience: Audience| audience.cast(1).unwrap_err().to_string();
        assert!(error(Audience::new(1, f64::NAN, 1.0)).contains("--ramp-s"));
        assert!(error(Audience { start_s: 11.0, ..Audience::new(1, 1.0, 1.0) }).contains("--start-s"));
        assert!("20..10".parse::<Span>().is_err());
    }
}
