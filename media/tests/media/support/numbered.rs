//! Media whose frames carry their numbers, with a beep at the start of every second.

use std::fs;
use std::ops::Range;
use std::path::Path;

use ropewalk_media::cmaf::Name;
use ropewalk_media::mp4::Selection;

use super::published::Published;
use super::{Stored, ffmpeg};

pub const H264: &str =
    "-c:v libx264 -preset veryfast -qp 10 -g 50 -sc_threshold 0 -x264-params b-adapt=0 -bf 3";
pub const HEVC: &str =
    "-c:v libx265 -preset ultrafast -g 50 -x265-params log-level=none:qp=10:scenecut=0:bframes=3";

/// Frames at 25 a second from number `first`. The left half of each is its number modulo 25, and the right
/// half the quotient.
pub fn video(first: u32, size: &str, duration_s: f64) -> String {
    let number = format!("(N+{first})");
    let level = format!("20+8*if(lt(X,W/2),mod({number},25),floor({number}/25))");
    format!("-f lavfi -i color=s={size}:r=25:d={duration_s},geq=lum='{level}':cb=128:cr=128")
}

pub fn beeps(duration_s: f64) -> String {
    format!("-f lavfi -i aevalsrc='0.5*sin(2*PI*880*t)*lt(mod(t,1),0.1)':s=48000:d={duration_s}")
}

/// Six seconds of both.
pub fn clip(first: u32, options: &str) -> Vec<u8> {
    ffmpeg::make(&format!("{} {} {options} out.mp4", video(first, "64x64", 6.0), beeps(6.0)))
}

/// Each frame's time and number, for ranges of numbers that start at the given times.
pub fn timed(parts: &[(f64, Range<u32>)]) -> Vec<(f64, u32)> {
    let frames = |(start_s, numbers): (f64, Range<u32>)| {
        numbers.enumerate().map(move |(place, number)| (start_s + place as f64 / 25.0, number))
    };
    parts.iter().cloned().flat_map(frames).collect()
}

/// The same for ranges that follow each other.
pub fn joined(parts: &[Range<u32>]) -> Vec<(f64, u32)> {
    parts.iter().cloned().flatten().enumerate().map(|(place, number)| (place as f64 / 25.0, number)).collect()
}

/// When the beeps that go with `frames` sound.
pub fn beeps_of(frames: &[(f64, u32)]) -> Vec<f64> {
    frames.iter().filter(|frame| frame.1 % 25 == 0).map(|frame| frame.0).collect()
}

/// The time and number of every frame of a file.
pub fn pictures(folder: &Path, name: &str) -> Vec<(f64, u32)> {
    let output =
        "-map 0:v:0 -fps_mode passthrough -enc_time_base:v -1 -vf scale=4:2:flags=neighbor -pix_fmt yuv420p";
    let arguments = format!("-y -copyts -i {name} {output} -f rawvideo frames {output} -f framemd5 -");
    let times = ffmpeg::checksums(folder, &arguments);
    let digit = |level: u8| u32::from(level - 16) / 8;
    let frames = fs::read(folder.join("frames")).unwrap();
    times
        .iter()
        .zip(frames.chunks(12))
        .map(|(time, row)| (time.1.time_s, digit(row[0]) + 25 * digit(row[3])))
        .collect()
}

/// When each beep starts, and when the sound ends, with the packets played back to back as a browser does.
pub fn onsets(folder: &Path, name: &str) -> (Vec<f64>, f64) {
    let arguments =
        format!("-y -copyts -i {name} -map 0:a:0 -ar 8000 -ac 1 -f s16le sound -map 0:a:0 -f framemd5 -");
    let start_s = ffmpeg::checksums(folder, &arguments)[0].1.time_s;
    let (sound, mut onsets, mut last_loud_s) = (fs::read(folder.join("sound")).unwrap(), Vec::new(), -1.0);
    for (number, sample) in sound.chunks(2).enumerate() {
        let time_s = start_s + number as f64 / 8000.0;
        if i16::from_le_bytes([sample[0], sample[1]]).unsigned_abs() > 3000 {
            onsets.extend((time_s - last_loud_s > 0.1).then_some(time_s));
            last_loud_s = time_s;
        }
    }
    (onsets, start_s + sound.len() as f64 / 16_000.0)
}

/// Asserts that the MP4, HLS and DASH of `stored` show exactly `frames`, and beep within an audio frame of
/// `beeps`. A track is not looked at if its list is empty.
#[track_caller]
pub fn assert_plays(stored: &Stored, frames: &[(f64, u32)], beeps: &[f64]) {
    let published = Published::new(stored, &Selection::default());
    let folder = published.folder.path();
    fs::write(folder.join("all.mp4"), stored.serve(&Selection::default())).unwrap();
    for name in ["all.mp4".into(), Name::Multivariant.to_string(), Name::Manifest.to_string()] {
        if !frames.is_empty() {
            assert_pictures(folder, &name, frames);
        }
        if !beeps.is_empty() {
            assert_beeps(folder, &name, beeps);
        }
    }
}

#[track_caller]
pub fn assert_pictures(folder: &Path, name: &str, frames: &[(f64, u32)]) {
    let shown = pictures(folder, name);
    let numbers = |frames: &[(f64, u32)]| frames.iter().map(|frame| frame.1).collect::<Vec<_>>();
    assert_eq!(numbers(&shown), numbers(frames), "{name}");
    for (shown, expected) in shown.iter().zip(frames) {
        assert!((shown.0 - expected.0).abs() < 0.002, "{name}: {shown:?} is not {expected:?}");
    }
}

#[track_caller]
pub fn assert_beeps(folder: &Path, name: &str, beeps: &[f64]) {
    // ffmpeg plays the last packet to its end, past the edit.
    let (mut heard, end_s) = onsets(folder, name);
    heard.retain(|&time_s| end_s - time_s > 1024.0 / 48_000.0);
    let is_near = |(heard, expected): (&f64, &f64)| (heard - expected).abs() < 1024.0 / 48_000.0;
    assert!(
        heard.len() == beeps.len() && heard.iter().zip(beeps).all(is_near),
        "{name}: {heard:?}, not {beeps:?}"
    );
}
