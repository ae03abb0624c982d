//! Silence takes no space, and plays for exactly as long as it did.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use reqwest::Method;
use ropewalk_api::Rope;
use ropewalk_api::recordings::RecordingState;
use serde_json::json;

use crate::common::media::{clip_as, ffmpeg, frames};
use crate::common::{Server, json, media_files, problem, until};
use crate::studio::*;

/// Forty seconds of noise, which the encoder spends its whole bitrate on. The middle half is at -70 dB.
fn half_silent(extension: &str, options: &str) -> PathBuf {
    let sound = "aevalsrc=(random(0)-0.5)*if(between(t\\,10\\,30)\\,0.001\\,0.5):s=48000:d=40";
    clip_as(
        extension,
        &format!("-f lavfi -i color=s=16x16:r=5:d=40 -f lavfi -i {sound} {CODECS} -g 10 {options}"),
    )
}

fn upload(server: &Server, file: &Path, query: &str) -> Rope {
    let request = server.request(Method::POST, &format!("/api/v1/ropes?images=false&{query}"));
    json(request.body(File::open(file).unwrap()).send().unwrap(), 201)
}

/// The sound on the file's timeline, with any gap filled.
fn samples(file: &Path) -> Vec<i16> {
    let options = "-vn -af aresample=async=1:min_hard_comp=0.001:first_pts=0 -f s16le -";
    let output = ffmpeg().arg("-i").arg(file).args(options.split(' ')).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    output.stdout.as_chunks().0.iter().map(|&pair| i16::from_le_bytes(pair)).collect()
}

#[track_caller]
fn assert_half_the_space_and_the_same_sound(server: &Server, lean: &Rope, whole: &Rope) {
    let share = lean.size_bytes as f64 / whole.size_bytes as f64;
    assert!((0.45..0.62).contains(&share), "{} of {} bytes", lean.size_bytes, whole.size_bytes);
    assert!(lean.silence_saved_bytes.abs_diff(whole.size_bytes - lean.size_bytes) < 16 << 10, "{lean:?}");
    assert_eq!((whole.silence_saved_bytes, whole.duration_s), (0, lean.duration_s));

    let (lean, whole) = (server.download(lean), server.download(whole));
    assert_eq!(frames(&lean).len(), frames(&whole).len());
    let (lean, whole) = (samples(&lean), samples(&whole));
    assert_eq!(lean.len(), whole.len());
    assert!(lean[15 * 48_000..25 * 48_000].iter().all(|&sample| sample == 0));
    // Noise that was one sample out of place would differ by thousands.
    assert!(lean.iter().zip(&whole).map(|(a, b)| a.abs_diff(*b)).max().unwrap() < 100);
}

#[test]
fn an_upload_that_is_half_silence_takes_half_the_space() {
    let (server, file) = (Server::start(), half_silent("mp4", "-b:a 96k -aac_pns 0"));
    let whole = upload(&server, &file, "");
    assert_half_the_space_and_the_same_sound(
        &server,
        &upload(&server, &file, "eliminate_silence=true"),
        &whole,
    );
    assert_eq!(upload(&server, &file, "silence_threshold_db=-90").silence_saved_bytes, 0);
    let request = server.request(Method::POST, "/api/v1/ropes?silence_threshold_db=0");
    assert!(problem(request.body("x").send().unwrap(), 400).detail.contains("from -100 to -10"));
}

#[test]
fn a_recording_that_is_half_silence_takes_half_the_space() {
    let (server, file) = (Server::start(), half_silent("ts", "-b:a 96k -aac_pns 0"));
    let recordings = [true, false].map(|eliminate| {
        let recording = start(&server, json!({"eliminate_silence": eliminate}));
        assert_eq!(put(&server, &recording, fs::read(&file).unwrap()).status(), 204);
        // On a busy machine, the last, short seal may not wait for ffmpeg.
        let warnings = await_state(&server, &recording, RecordingState::Finished).warnings;
        assert!(warnings.iter().all(|it| eliminate && it.ends_with("ffmpeg was busy.")), "{warnings:?}");
        recording
    });
    until("their strands are gathered", || media_files(&server.disk()).len() == 4);
    let [lean, whole] = recordings.map(|recording| rope_of(&server, &recording));
    assert_half_the_space_and_the_same_sound(&server, &lean, &whole);
}

#[test]
fn a_codec_without_silent_packets_is_stored_whole_and_says_so() {
    let server = Server::start();
    let rope = upload(
        &server,
        &clip_as("mp3", "-f lavfi -i anullsrc=d=3"),
        "eliminate_silence=true&renditions=false",
    );
    assert_eq!(rope.silence_saved_bytes, 0);
    assert!(rope.left_out.iter().any(|note| note.contains("AAC and Opus")), "{rope:?}");
}
