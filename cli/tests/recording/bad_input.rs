//! Streams and requests that can't be recorded.

use std::fs;

use ropewalk_api::recordings::RecordingState;
use serde_json::json;

use crate::common::media::{base, clip_as};
use crate::common::{Server, problem};
use crate::studio::*;

fn noise(size_bytes: usize) -> Vec<u8> {
    let mut bytes = vec![0; size_bytes];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

#[test]
fn garbage_or_a_new_codec_ends_the_recording_and_keeps_what_came_before() {
    let (server, sent) = (Server::start(), stream(4, ""));
    let hevc = stream(1, "-c:v libx265 -preset ultrafast -x265-params log-level=none");
    for (sequel, status, reason) in [
        (noise(200_000), 422, "turned to garbage"),
        (noise(5000), 422, "turned to garbage"),
        (fs::read(hevc).unwrap(), 415, "changed codec: its video went from avc1"),
        (fs::read(stream(1, "-ar 44100")).unwrap(), 415, "at 44100 Hz"),
        (fs::read(clip_as("ts", "-f lavfi -i testsrc2=s=160x90:d=1")).unwrap(), 415, "changed codec"),
    ] {
        let recording = start(&server, json!({}));
        let refusal = problem(put(&server, &recording, [fs::read(&sent).unwrap(), sequel].concat()), status);
        let ended = show(&server, &recording);
        assert!(refusal.detail.contains(reason), "{refusal}");
        assert_eq!((ended.state, ended.reason), (RecordingState::Failed, Some(refusal.detail)));
        assert!(rope_of(&server, &recording).interrupted);
        assert!(pictures(&kept(&server, &recording)).starts_with(&pictures(&sent)[..95]));
    }
}

#[test]
fn what_browsers_cannot_play_is_refused_with_the_flags_that_mend_it() {
    let server = Server::start();
    let defaults = clip_as("ts", "-f lavfi -i testsrc2=s=160x90:d=1");
    let hasty = format!("-i {} -c copy -bsf:a aac_adtstoasc -movflags empty_moov", stream(1, "").display());
    for (bytes, remedy) in [
        (fs::read(defaults).unwrap(), "-c:v libx264"),
        (fs::read(stream(1, "-c:a mp2")).unwrap(), "-c:a aac"),
        (fs::read(base()).unwrap(), "-movflags frag_keyframe+empty_moov"),
        (fs::read(clip_as("mkv", "-f lavfi -i sine=d=1")).unwrap(), "-f mpegts"),
        (fs::read(clip_as("mp4", &hasty)).unwrap(), "+delay_moov"),
        (noise(100_000), "-f mpegts"),
    ] {
        let recording = start(&server, json!({}));
        let refusal = problem(put(&server, &recording, bytes), 415);
        assert!(refusal.detail.contains(remedy), "{refusal}");
        assert_eq!(show(&server, &recording).reason, Some(refusal.detail));
    }
    assert_eq!(server.ropes(), []);
}

#[test]
fn a_bad_request_names_its_field() {
    let server = Server::start();
    for (field, value) in [
        ("max_bitrate_bps", json!(0)),
        ("max_bitrate_bps", json!(-1)),
        ("max_bitrate_bps", json!(u64::MAX)),
        ("reconnect_timeout_s", json!(0)),
        ("silence_threshold_db", json!(3)),
        ("title", json!(" ")),
        ("bitrate", json!(1)),
    ] {
        let refusal = problem(try_start(&server, &json!({field: value})), 400);
        assert!(refusal.detail.contains(field), "{refusal}");
    }
    assert_eq!(server.ropes(), []);
}
