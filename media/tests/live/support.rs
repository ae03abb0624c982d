use std::process::Command;
use std::time::{Duration, Instant};

use ropewalk_media::live::{Error, Portion, Reel};
use ropewalk_rope::{Medium, RopeTime, Ticks};

pub const TS: &str = "-f mpegts";
pub const FRAGMENTS: &str = "-f mp4 -movflags frag_keyframe+empty_moov";

/// Picture with B-frames at 25 a second and a keyframe every 50, and AAC, unless `options` say otherwise.
pub fn encode(duration_s: u32, options: &str) -> Vec<u8> {
    let arguments = format!(
        "-nostdin -v error -f lavfi -i testsrc2=s=64x36:r=25:d={duration_s} -f lavfi -i sine=r=48000:d={duration_s} \
         -c:v libx264 -preset veryfast -g 50 -sc_threshold 0 -c:a aac -b:a 24k {options} pipe:1"
    );
    let output = Command::new("ffmpeg").args(arguments.split_whitespace()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// A reel, its clock, and what it has sealed when.
pub struct Run {
    pub reel: Reel,
    start: Instant,
    pub elapsed: Duration,
    pub sealed: Vec<(Duration, Portion)>,
}

impl Run {
    pub fn new() -> Self {
        Self { reel: Reel::default(), start: Instant::now(), elapsed: Duration::ZERO, sealed: Vec::new() }
    }

    /// One whole connection that takes `duration_s`.
    pub fn of(bytes: &[u8], duration_s: u32) -> Self {
        let mut run = Self::new();
        run.feed(bytes, duration_s).and_then(|()| run.end(true)).unwrap();
        run
    }

    /// In pieces that fit no packet or box, spread evenly over `duration_s`.
    pub fn feed(&mut self, bytes: &[u8], duration_s: u32) -> Result<(), Error> {
        for piece in bytes.chunks(211) {
            self.elapsed +=
                Duration::from_secs(duration_s.into()).mul_f64(piece.len() as f64 / bytes.len() as f64);
            self.reel.push(piece, self.start + self.elapsed)?;
            self.seal();
        }
        Ok(())
    }

    pub fn end(&mut self, whole: bool) -> Result<(), Error> {
        let outcome = self.reel.end_stream(whole, self.start + self.elapsed);
        self.seal();
        assert_eq!(self.reel.waiting_bytes(), 0);
        outcome
    }

    fn seal(&mut self) {
        loop {
            let portions = self.reel.seal(self.start + self.elapsed, false);
            if portions.is_empty() {
                return;
            }
            self.sealed.extend(portions.into_iter().map(|portion| (self.elapsed, portion)));
        }
    }

    pub fn portions(&self, medium: Medium) -> impl Iterator<Item = &Portion> {
        self.sealed
            .iter()
            .map(|sealed| &sealed.1)
            .filter(move |portion| portion.track.format.medium == medium)
    }

    /// When each frame is shown along the rope, in seconds and in order. Every sample must be in an edit.
    pub fn times_s(&self, medium: Medium) -> Vec<f64> {
        let (mut position, mut times) = (RopeTime::ZERO, Vec::new());
        for Portion { track, .. } in self.portions(medium) {
            let (count, time) = (times.len(), |ticks| RopeTime::from_ticks(ticks, track.format.timescale));
            for edit in &track.edits {
                let mut decoded = 0;
                for (sample, start) in track.samples.iter().zip(edit.start.into_iter().cycle()) {
                    let within = time(Ticks(decoded + i64::from(sample.composition_offset)) - start);
                    if (RopeTime::ZERO..edit.duration).contains(&within) {
                        times.push(position + within);
                    }
                    decoded += i64::from(sample.duration);
                }
                position = position + edit.duration;
            }
            assert_eq!(times.len() - count, track.samples.len());
        }
        times.sort();
        times.into_iter().map(RopeTime::seconds).collect()
    }

    /// The steps from one frame to the next that are not of the usual length, in milliseconds.
    pub fn odd_steps_ms(&self, medium: Medium) -> Vec<i64> {
        let usual_s = if medium == Medium::Video { 0.04 } else { 1024.0 / 48_000.0 };
        let times = self.times_s(medium);
        let steps = times.windows(2).map(|pair| pair[1] - pair[0]);
        steps
            .filter(|step_s| (step_s - usual_s).abs() > 1e-4)
            .map(|step_s| (step_s * 1e3).round() as i64)
            .collect()
    }
}
