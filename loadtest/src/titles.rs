//! Valid MP4s of any length and bitrate curve, made cheaply: one short encode is repeated, its
//! frames are padded with H.264 filler, and ffmpeg copies them into a file.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;

use crate::process::{Process, run};

const FRAMES_PER_S: usize = 25;
const ACCESS_UNIT_DELIMITER: [u8; 5] = [0, 0, 0, 1, 9];
const FILLER_START: [u8; 5] = [0, 0, 0, 1, 12];
const SOUND_LOOP_S: f64 = 8.0;
/// About what the sample tables take.
const TABLE_BYTES_PER_S: f64 = 500.0;

/// How a title's bytes are spread over its length. Rates are those of the whole file.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Bitrate {
    /// AAC alone, at about 128 kbit/s.
    SoundOnly,
    /// The same in every second.
    Constant {
        /// The rate.
        mbit: f64,
    },
    /// Quiet and busy scenes in turn, 2 to 20 s long, whose rates differ two- to eightfold.
    Scenes {
        /// The mean rate.
        mbit: f64,
        /// Decides the scenes.
        seed: u64,
    },
}

impl Bitrate {
    /// The mean rate asked for.
    pub fn mbit(self) -> f64 {
        match self {
            Self::SoundOnly => 0.128,
            Self::Constant { mbit } | Self::Scenes { mbit, .. } => mbit,
        }
    }

    /// The bytes of each second.
    pub fn seconds(self, duration_s: usize) -> Vec<f64> {
        let mut weights = Vec::new();
        if let Self::Scenes { seed, .. } = self {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut is_busy = rng.bool();
            while weights.len() < duration_s {
                let weight = (1.0 + rng.f64()) * if is_busy { 4.0 } else { 1.0 };
                weights.extend(std::iter::repeat_n(weight, rng.usize(2..=20)));
                is_busy = !is_busy;
            }
        }
        weights.resize(duration_s, 1.0);
        let scale = self.mbit() * 125_000.0 * duration_s as f64 / weights.iter().sum::<f64>();
        weights.iter().map(|weight| weight * scale).collect()
    }
}

/// Where a file has its sample tables.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Moov {
    /// Before the media, as for streaming.
    First,
    /// After the media, as from a camera.
    Last,
}

/// The short encodes that titles are made of.
#[derive(Debug)]
pub struct Clip {
    /// One two-second group of pictures, in Annex B form.
    frames: Vec<Vec<u8>>,
    sound: PathBuf,
    sound_bytes_per_s: f64,
}

impl Clip {
    /// Encodes the clip, keeping its files in `dir`.
    pub fn encode(dir: &Path) -> Result<Self> {
        let (picture, sound) = (dir.join("clip.h264"), dir.join("clip.m4a"));
        let source = format!("-f lavfi -i testsrc2=s=160x90:r={FRAMES_PER_S}:d=2");
        run(ffmpeg(&source)
            .args(words("-c:v libx264 -preset veryfast -bf 0 -x264-params aud=1"))
            .arg(&picture))?;
        let source = format!("-f lavfi -i anoisesrc=r=48000:d={SOUND_LOOP_S}:a=0.05:seed=1");
        run(ffmpeg(&source).args(words("-ac 2 -c:a aac -aac_coder fast -b:a 126k")).arg(&sound))?;

        let stream = fs::read(picture)?;
        let mut starts: Vec<_> =
            (0..stream.len()).filter(|&at| stream[at..].starts_with(&ACCESS_UNIT_DELIMITER)).collect();
        ensure!(starts.len() == 2 * FRAMES_PER_S, "ffmpeg encoded {} frames for two seconds", starts.len());
        starts.push(stream.len());
        let frames = starts.windows(2).map(|frame| stream[frame[0]..frame[1]].to_vec()).collect();
        Ok(Self { frames, sound_bytes_per_s: fs::metadata(&sound)?.len() as f64 / SOUND_LOOP_S, sound })
    }

    /// Writes a title to `path`, and returns its mean rate in Mbit/s.
    pub async fn write_title(
        &self,
        path: &Path,
        bitrate: Bitrate,
        duration_s: usize,
        moov: Moov,
    ) -> Result<f64> {
        let has_picture = bitrate != Bitrate::SoundOnly;
        let mut command = ffmpeg("");
        if has_picture {
            command.args(words(&format!("-probesize 32 -f h264 -framerate {FRAMES_PER_S} -i pipe:0")));
        }
        command.args(words("-stream_loop -1 -i")).arg(&self.sound);
        command.args(words(&format!("-c copy -t {duration_s} -f mp4")));
        if moov == Moov::First {
            command.args(words("-movflags +faststart"));
        }
        let mut muxer = Process::spawn(command.arg(path).stdin(Stdio::piped()))?;
        let pipe = muxer.child.stdin.take().context("ffmpeg has no input")?;
        let mut pipe = tokio::process::ChildStdin::from_std(pipe)?;
        if has_picture {
            let mut frames = self.frames.iter().cycle();
            for bytes in bitrate.seconds(duration_s) {
                let bytes = (bytes - self.sound_bytes_per_s - TABLE_BYTES_PER_S) as usize;
                let second = pad(frames.by_ref().take(FRAMES_PER_S).collect(), bytes)?;
                pipe.write_all(&second).await.context("ffmpeg stopped reading")?;
            }
        }
        drop(pipe);
        muxer.succeed().await?;
        Ok(fs::metadata(path)?.len() as f64 / 125_000.0 / duration_s as f64)
    }
}

/// The frames, each followed by a filler unit (ITU-T H.264, 7.3.2.7), so that they take `bytes`.
fn pad(frames: Vec<&Vec<u8>>, bytes: usize) -> Result<Vec<u8>> {
    let least: usize = frames.iter().map(|frame| frame.len() + FILLER_START.len() + 1).sum();
    let filler =
        vec![0xff; bytes.checked_sub(least).context("the bitrate is below the clip's own")? / frames.len()];
    let mut padded = Vec::with_capacity(bytes);
    for frame in frames {
        for piece in [frame.as_slice(), &FILLER_START, &filler, &[0x80]] {
            padded.extend_from_slice(piece);
        }
    }
    Ok(padded)
}

/// A quiet ffmpeg with these first arguments.
pub(crate) fn ffmpeg(arguments: &str) -> Command {
    let mut command = Command::new("ffmpeg");
    command.args(words("-nostdin -v error -y")).args(words(arguments));
    command
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split_whitespace()
}
