//! A title's bitrate curve: how much of the file a player needs to play up to each moment.

use anyhow::{Result, ensure};

use super::mp4;

const STEP_S: f64 = 0.1;
const DURATION_S_MAX: f64 = 48.0 * 3600.0;

/// Converts between file offsets and seconds of media.
#[derive(Debug)]
pub struct Curve {
    duration_s: f64,
    step_s: f64,
    /// For each step, the offset by which every earlier sample has arrived.
    needed: Vec<u64>,
    /// The time and offset at which each group of pictures begins; empty if any place will do.
    keyframes: Vec<(f64, u64)>,
}

impl Curve {
    /// A file of any kind, consumed at one rate.
    pub fn constant(length: u64, bytes_per_s: f64) -> Self {
        let duration_s = length.max(1) as f64 / bytes_per_s;
        Self { duration_s, step_s: duration_s, needed: vec![0, length], keyframes: Vec::new() }
    }

    /// The curve of the sound and picture tracks, from the contents of a `moov` box.
    pub fn from_moov(moov: &[u8]) -> Result<Self> {
        // For each step, the lowest and highest offsets of its samples.
        let mut spans: Vec<(u64, u64)> = Vec::new();
        let mut keyframes_s = Vec::new();
        let mut duration_s = 0.0_f64;
        mp4::for_each_sample(moov, |sample| {
            ensure!(sample.end_s < DURATION_S_MAX, "the title is longer than 48 hours");
            duration_s = duration_s.max(sample.end_s);
            let step = step_of(sample.start_s);
            if spans.len() <= step {
                spans.resize(step + 1, (u64::MAX, 0));
            }
            spans[step] = (spans[step].0.min(sample.bytes.start), spans[step].1.max(sample.bytes.end));
            if sample.is_listed_keyframe {
                keyframes_s.push(sample.start_s);
            }
            Ok(())
        })?;
        ensure!(duration_s > 0.0, "the file lists no samples; for a fragmented MP4, give --mbit");

        for step in (1..spans.len()).rev() {
            spans[step - 1].0 = spans[step - 1].0.min(spans[step].0);
        }
        let mut needed = vec![spans[0].0];
        for (step, span) in spans.iter().enumerate() {
            needed.push(needed[step].max(span.1));
        }
        keyframes_s.sort_by(f64::total_cmp);
        let keyframes = keyframes_s.into_iter().map(|at_s| (at_s, spans[step_of(at_s)].0)).collect();
        Ok(Self { duration_s, step_s: STEP_S, needed, keyframes })
    }

    /// The title's length.
    pub fn duration_s(&self) -> f64 {
        self.duration_s
    }

    /// The offset up to which the file is needed to play until `time_s`.
    pub fn offset_at(&self, time_s: f64) -> u64 {
        let steps = time_s / self.step_s;
        match self.needed.get(steps as usize..) {
            Some(&[from, to, ..]) if time_s < self.duration_s => {
                from.saturating_add(((to - from) as f64 * steps.fract()).ceil() as u64)
            }
            _ => self.needed[self.needed.len() - 1],
        }
    }

    /// How far the file plays once it has arrived up to `offset`.
    pub fn time_at(&self, offset: u64) -> f64 {
        let Some(step) = self.needed.partition_point(|&needed| needed <= offset).checked_sub(1) else {
            return 0.0;
        };
        let &[from, to, ..] = &self.needed[step..] else { return self.duration_s };
        ((step as f64 + (offset - from) as f64 / (to - from) as f64) * self.step_s).min(self.duration_s)
    }

    /// The time and offset from which a player reads to show `time_s`: the keyframe before it.
    pub fn seek_point(&self, time_s: f64) -> (f64, u64) {
        let later = self.keyframes.partition_point(|&(at_s, _)| at_s <= time_s);
        self.keyframes.get(later.saturating_sub(1)).copied().unwrap_or((time_s, self.offset_at(time_s)))
    }
}

fn step_of(time_s: f64) -> usize {
    // A sample on a boundary belongs to the later step, however the division rounds.
    (time_s / STEP_S + 1e-9) as usize
}
