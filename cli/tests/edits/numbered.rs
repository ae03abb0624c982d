//! Clips whose frames show their numbers as twelve bars, and that beep on every 25th for four frames.

use std::ffi::OsStr;
use std::ops::Range;
use std::path::{Path, PathBuf};

use ropewalk_api::Rope;
use serde_json::{Value, json};

use crate::common::media::{clip, ffmpeg};
use crate::common::{Server, json};

const BITS: usize = 12;
const FRAMES_PER_S: usize = 25;
const RATE_HZ: usize = 8000;
const PITCH_HZ: usize = 1000;

/// Six seconds with B-frames and a keyframe every two, numbered from `first`, a multiple of 25.
/// `options` override these.
pub fn numbered(first: u32, options: &str) -> PathBuf {
    clip(&format!(
        "-f lavfi -i color=s=12x2:r=25:d=6,format=gray,geq=255*mod(floor((N+{first})/pow(2\\,X))\\,2),\
         scale=192:96:flags=neighbor,setsar=1 \
         -f lavfi -i aevalsrc=sin(2*PI*{PITCH_HZ}*t)*lt(mod(t\\,1)\\,0.16)/2:s=48000:d=6 \
         -pix_fmt yuv420p -c:v libx264 -g 50 -keyint_min 50 -c:a aac {}",
        if options.contains("-c:v") {
            options.into()
        } else {
            format!("-sc_threshold 0 -b_strategy 0 {options}")
        }
    ))
}

pub fn frames<const N: usize>(runs: [Range<u32>; N]) -> Vec<u32> {
    runs.into_iter().flatten().collect()
}

/// Raw output, of a decoding that met no damage.
fn decode(input: impl AsRef<OsStr>, options: &str) -> Vec<u8> {
    let mut command = ffmpeg();
    let output = command.arg("-i").arg(input).args(options.split_whitespace()).arg("-").output().unwrap();
    let complaints = String::from_utf8_lossy(&output.stderr);
    // A stream that starts at an open keyframe tells the decoder to forget pictures that it never had.
    let is_harmless = |line: &str| line.contains("mmco: unref short") || line.contains("message repeated");
    assert!(output.status.success() && complaints.lines().all(is_harmless), "{command:?}: {complaints}");
    output.stdout
}

/// The number on each frame of the first picture, as a viewer sees it once `filters` have run.
pub fn numbers_after(input: impl AsRef<OsStr>, filters: &str) -> Vec<u32> {
    let options = format!(
        "-map 0:v:0 -fps_mode passthrough -vf {filters}scale={BITS}:1:flags=area -pix_fmt gray -enc_time_base -1 \
         -f rawvideo"
    );
    let number = |bars: &[u8]| bars.iter().rev().fold(0, |sum, &bar| sum << 1 | u32::from(bar > 127));
    decode(input, &options).chunks(BITS).map(number).collect()
}

pub fn numbers(input: impl AsRef<OsStr>) -> Vec<u32> {
    numbers_after(input, "")
}

/// For each frame's time, whether it beeps then. A beep must be at the right pitch.
pub fn beeps(file: &Path) -> Vec<bool> {
    let options = format!("-map 0:a:0 -af aresample={RATE_HZ}:async=1:first_pts=0 -ac 1 -f s8");
    let samples: Vec<_> = decode(file, &options).into_iter().map(|byte| byte as i8).collect();
    let beeps = |frame: &[i8]| {
        let loud: Vec<_> = frame.iter().filter(|sample| sample.unsigned_abs() > 12).collect();
        let turns = loud.windows(2).filter(|pair| (*pair[0] < 0) != (*pair[1] < 0)).count();
        turns.abs_diff(2 * PITCH_HZ / FRAMES_PER_S) <= 3
    };
    samples.chunks(RATE_HZ / FRAMES_PER_S).map(beeps).collect()
}

/// Checks that the sound goes with the frames `expected` to within one of them, except at seams.
#[track_caller]
pub fn assert_in_sync(file: &Path, expected: &[u32]) {
    let (beeps, mut heard) = (beeps(file), 0);
    assert!(
        beeps.len().abs_diff(expected.len()) <= 2,
        "{} frames of sound for {}",
        beeps.len(),
        expected.len()
    );
    for (place, around) in (1..).zip(expected.windows(3)).filter(|(_, it)| it[0] + 2 == it[2]) {
        match around[1] as usize % FRAMES_PER_S {
            0 | 3 => {}
            beat => assert_eq!(beeps[place], beat < 3, "at frame {place}, number {}", around[1]),
        }
        heard += usize::from(beeps[place]);
    }
    assert!(heard > 0);
}

/// Checks that a rope's MP4, HLS and DASH all decode to exactly `expected`. Gives the MP4.
#[track_caller]
pub fn assert_shows(server: &Server, rope: &Rope, expected: &[u32]) -> PathBuf {
    let mp4 = server.download(rope);
    assert_eq!(numbers(&mp4), expected, "in the MP4");
    for url in ["hls_url", "dash_url"] {
        let session: Value = json(server.try_open_session(&json!({"rope": rope.id})), 201);
        assert_eq!(numbers(session[url].as_str().unwrap()), expected, "at the {url}");
    }
    mp4
}

/// The same, with the sound in its place.
#[track_caller]
pub fn assert_plays(server: &Server, rope: &Rope, expected: &[u32]) {
    assert_in_sync(&assert_shows(server, rope, expected), expected);
}
