//! Has ffprobe go through all of an upload, for what its header does not say.

use std::collections::{BTreeMap, BTreeSet};

use super::arguments::{self, Input};
use super::faults::{Fault, Faults};
use super::job::Job;
use super::probe::Probe;
use super::{Container, Error};

/// ffmpeg closes a longer jump in a transport stream's clock, so none is counted.
const STEP_S_MAX: f64 = 10.0;
/// Fewer frames in a format of their own are damage.
const FRAMES_MIN: usize = 3;
const CHANNELS_MAX: u32 = 64;
/// ffprobe does not give a frame's sample rate, so it is told from the time that so many frames take.
const STRETCH_FRAMES: usize = 24;
/// A step that differs from the one before by more than this is no rounding.
const JUMP_S_MIN: f64 = 0.0012;
const STRETCHES_MIN: usize = 3;
const RATES_HZ: [u32; 12] =
    [8000, 11_025, 12_000, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 64_000, 88_200, 96_000];

/// What the packets of one stream show.
#[derive(Debug, Default)]
pub(super) struct Packets {
    /// It plays for at least this long.
    pub length_s: f64,
    /// The times of its first frames.
    opening_s: Vec<f64>,
    latest_s: Option<f64>,
    has_new_parameters: bool,
    /// How many frames have each channel count.
    channels: BTreeMap<u32, usize>,
    /// The sample rates that it keeps to for a while.
    rates_hz: BTreeSet<u32>,
    /// When the frames began that are to show the next rate, how many they are, and their samples.
    stretch: (Option<f64>, usize, f64),
    /// What the stretches before those showed, and how many in a row.
    recent_rate: (Option<u32>, usize),
    /// The time of the last frame, and the usual step between frames.
    last_frame: (f64, f64),
    /// Whether the last frame came after the usual step.
    is_steady: bool,
}

/// By the index of the stream.
pub(super) fn read(job: &Job, input: Input, probe: &Probe) -> Result<BTreeMap<usize, Packets>, Error> {
    let mut all: BTreeMap<_, _> = probe.streams.iter().map(|it| (it.index, Packets::default())).collect();
    let (mut stream, mut time_s, mut samples) = (0, None, 0.0);
    let mut take = |line: &str| {
        let Some((key, value)) = line.split_once('=') else { return };
        match (key, all.get_mut(&stream)) {
            ("stream_index", _) => (stream, time_s) = (value.parse().unwrap_or(usize::MAX), None),
            ("pts_time" | "dts_time", _) => {
                time_s = time_s.or(value.parse().ok().filter(|it: &f64| it.is_finite()))
            }
            ("flags", Some(own)) => time_s.into_iter().for_each(|time_s| own.add(time_s, value)),
            ("side_data_type", Some(own)) => {
                own.has_new_parameters |= value == "New Extradata" && own.length_s > 0.0
            }
            ("nb_samples", _) => samples = value.parse().unwrap_or(0.0),
            ("channels", Some(own)) => own.add_sound(time_s, samples, value.parse().unwrap_or(0)),
            _ => {}
        }
    };
    let entries = "packet=stream_index,pts_time,dts_time,flags:packet_side_data=side_data_type";
    job.list(&arguments::list(input, entries), probe.duration(), &mut take)?;
    // A stream's header holds for all of these, or else it is converted anyway.
    let may_change = |name: &str| matches!(name, "aac" | "opus" | "ac3" | "eac3" | "mp3");
    if probe.streams.iter().any(|stream| may_change(&stream.codec_name)) {
        let entries = "frame=stream_index,pts_time,nb_samples,channels -select_streams a";
        job.list(&arguments::list(input, entries), probe.duration(), &mut take)?;
    }
    Ok(all)
}

/// The streams that change part-way, as far as packets show it.
pub(super) fn faults(all: &BTreeMap<usize, Packets>, probe: &Probe, input: Input) -> Faults {
    let fault = |index: usize, is_video: bool| {
        let own = all.get(&index)?;
        let channels = || own.channels.iter().filter(|it| *it.1 >= FRAMES_MIN).map(|it| *it.0);
        if channels().count() > 1 || own.rates_hz.len() > 1 {
            return channels().max().map(Fault::ChangingSound);
        }
        // Only Flash video keeps later parameter sets outside its frames, where a copy would lose them.
        (is_video && own.has_new_parameters && input.demuxer == Container::Flv.into())
            .then_some(Fault::ChangingPicture(None))
    };
    probe.streams.iter().filter_map(|it| Some((it.index, fault(it.index, it.width > 0)?))).collect()
}

impl Packets {
    /// How far apart its first three frames are.
    pub fn opening_span_s(&self) -> f64 {
        self.opening_s.iter().map(|time_s| time_s - self.opening_s[0]).fold(0.0, f64::max)
    }

    fn add_sound(&mut self, time_s: Option<f64>, samples: f64, channels: u32) {
        *self.channels.entry(channels.min(CHANNELS_MAX)).or_default() += 1;
        // A transport stream times one frame in several, and ffprobe guesses the rest by the first rate. So
        // a stretch is measured from one jump to another, if there are any.
        let step_s = time_s.unwrap_or(0.0) - self.last_frame.0;
        let is_jump = (step_s - self.last_frame.1).abs() > JUMP_S_MIN;
        self.last_frame =
            (time_s.unwrap_or(0.0), if is_jump && self.is_steady { self.last_frame.1 } else { step_s });
        self.is_steady = !is_jump;
        let frames_min = if is_jump { STRETCH_FRAMES / 3 } else { STRETCH_FRAMES };
        if let ((Some(start_s), count, total), Some(time_s)) = (self.stretch, time_s)
            && count >= frames_min
        {
            let rate_hz = RATES_HZ
                .into_iter()
                .find(|&it| (total / (time_s - start_s) / f64::from(it) - 1.0).abs() < 0.015);
            self.recent_rate =
                (rate_hz, if rate_hz == self.recent_rate.0 { self.recent_rate.1 + 1 } else { 1 });
            self.rates_hz.extend(rate_hz.filter(|_| self.recent_rate.1 >= STRETCHES_MIN));
            self.stretch.0 = None;
        }
        self.stretch = match self.stretch {
            (None, ..) => (time_s, 1, samples),
            (start_s, count, total) => (start_s, count + 1, total + samples),
        };
    }

    fn add(&mut self, time_s: f64, flags: &str) {
        // What an edit list hides, and what comes before the first keyframe, is not shown.
        if flags.contains('D') || (self.latest_s.is_none() && !flags.contains('K')) {
            return;
        }
        if self.opening_s.len() < 3 {
            self.opening_s.push(time_s);
        }
        let step_s = time_s - self.latest_s.unwrap_or(time_s);
        if (0.0..=STEP_S_MAX).contains(&step_s) {
            self.length_s += step_s;
        }
        if !(-STEP_S_MAX..0.0).contains(&step_s) {
            self.latest_s = Some(time_s);
        }
    }
}
