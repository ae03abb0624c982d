//! What is pushed is what the rope holds.

use std::fs;

use reqwest::Method;
use ropewalk_api::Rope;
use ropewalk_api::recordings::{RecordingPage, RecordingState};
use serde_json::json;

use crate::common::media::{clip_as, ffmpeg, run};
use crate::common::{Server, json, problem};
use crate::studio::*;

#[test]
fn a_live_push_grows_a_rope_that_ends_up_with_every_frame() {
    let (server, sent) = (Server::start(), stream(6, ""));
    let recording = start(&server, json!({"title": "Lecture", "public": true, "max_bitrate_bps": 1_000_000}));
    assert_eq!((recording.state, recording.reserved), (RecordingState::Waiting, true));
    assert!(rope_of(&server, &recording).recording);

    Encoder::live(&recording, &sent).finish();
    let ended = await_state(&server, &recording, RecordingState::Finished);
    assert_eq!((ended.push_url, ended.reason, ended.reserved), (None, None, false));
    let rope = rope_of(&server, &recording);
    assert_eq!((&*rope.title, rope.recording, rope.interrupted), ("Lecture", false, false));
    assert!((rope.duration_s - 6.0).abs() < 0.1, "{rope:?}");
    assert_same_frames(&server.download(&rope), &sent);

    await_gathering(&server, &recording);
    assert_eq!(rope_of(&server, &recording).version, 2, "only its images make a version");
    assert_same_frames(&server.download(&rope), &sent);
    let listed: RecordingPage = json(server.get("/api/v1/recordings"), 200);
    assert_eq!(Vec::from_iter(listed.items.iter().map(|it| it.id)), [recording.id]);
    assert!(!server.log().contains(url(&recording).rsplit('/').next().unwrap()));
}

#[test]
fn every_container_and_codec_keeps_every_frame() {
    let server = Server::start().without_fallbacks();
    let fragments = "-f mp4 -movflags";
    for (encoding, writing) in [
        ("", format!("{fragments} frag_keyframe+empty_moov -method PUT")),
        ("", format!("{fragments} empty_moov+default_base_moof -frag_duration 300000 -method POST")),
        ("-c:v libx265 -preset ultrafast -x265-params log-level=none", "-f mpegts".into()),
        ("-c:a libmp3lame -ar 44100", "-f mpegts -output_ts_offset 95441".into()),
    ] {
        let (recording, sent) = (start(&server, json!({})), stream(5, encoding));
        // ffmpeg knows the setup of AAC in time for an empty `moov` only if it reads an MP4.
        let remux = || clip_as("mp4", &format!("-i {} -c copy", sent.display()));
        let source = if writing.starts_with(fragments) { remux() } else { sent.clone() };
        Encoder::push(&recording, "", &source, &writing).finish();
        await_state(&server, &recording, RecordingState::Finished);
        let kept = kept(&server, &recording);
        assert_eq!(pictures(&kept), pictures(&sent), "{writing}");
        // With an empty `moov`, ffmpeg leaves a gap after the first packet of sound, and silence fills it.
        let (kept, sent, is_gapped) = (sounds(&kept), sounds(&sent), writing.starts_with(fragments));
        let (filled, altered) = if is_gapped { (3, 2) } else { (0, 0) };
        assert!(kept.len() == sent.len() + filled && kept.ends_with(&sent[altered..]), "{writing}");
    }
}

#[test]
fn rare_keyframes_do_not_hold_the_recording_back() {
    let (server, sent) = (Server::start(), stream(8, "-g 250"));
    let (recording, bytes) = (start(&server, json!({})), fs::read(&sent).unwrap());
    let (first, rest) = bytes.split_at(frame_offsets(&sent)[4 * FRAMES_PER_S]);
    let mut feed = Feed::open(&recording);
    feed.send(first);
    await_recording(&server, &recording, |it| it.duration_s > 3.5);
    feed.send(rest);
    feed.end();
    await_state(&server, &recording, RecordingState::Finished);
    assert_same_frames(&kept(&server, &recording), &sent);
}

#[test]
fn a_clip_can_be_cut_from_a_rope_that_still_grows() {
    let (server, sent) = (Server::start(), stream(6, ""));
    let (recording, bytes) = (start(&server, json!({})), fs::read(&sent).unwrap());
    let (first, rest) = bytes.split_at(frame_offsets(&sent)[5 * FRAMES_PER_S]);
    let mut feed = Feed::open(&recording);
    feed.send(first);
    await_recording(&server, &recording, |it| {
        it.duration_s > 4.5 && rope_of(&server, it).tracks[0].duration_s > 4.5
    });

    let edit = |op| {
        let request = server.request(Method::POST, &format!("/api/v1/ropes/{}/edits", recording.rope));
        request.json(&json!({"op": op, "start_s": 2, "end_s": 4})).send().unwrap()
    };
    problem(edit("delete"), 409);
    let clip: Rope = json(edit("substring"), 201);
    feed.send(rest);
    feed.end();
    await_state(&server, &recording, RecordingState::Finished);
    assert_eq!(pictures(&server.download(&clip)), pictures(&sent)[2 * FRAMES_PER_S..4 * FRAMES_PER_S]);
    assert_same_frames(&kept(&server, &recording), &sent);
    assert_eq!(edit("delete").status(), 200);
}

#[test]
fn an_encoder_that_is_killed_and_started_again_continues_the_rope() {
    let (server, first, second) = (Server::start(), long_stream(), stream(4, "-s 192x108"));
    let recording = start(&server, json!({}));
    let encoder = Encoder::live(&recording, &first);
    await_recording(&server, &recording, |it| it.duration_s > 1.0);
    drop(encoder);
    await_state(&server, &recording, RecordingState::Waiting);
    Encoder::push(&recording, "", &second, "-f mpegts -method PUT").finish();
    await_state(&server, &recording, RecordingState::Finished);

    let rope = rope_of(&server, &recording);
    let (file, mut command) = (server.download(&rope), ffmpeg());
    command.arg("-i").arg(&file).args("-an -fps_mode passthrough -autoscale 0 -f framemd5 -".split(' '));
    let output = run(&mut command);
    let kept: Vec<_> = output
        .lines()
        .filter(|it| !it.starts_with('#'))
        .map(|it| it.split(',').nth(5).unwrap().trim())
        .collect();
    assert_eq!(kept[..40], pictures(&first)[..40]);
    assert_eq!(kept[kept.len() - 100..], pictures(&second));
    assert!((rope.duration_s - kept.len() as f64 / 25.0).abs() < 0.3 && !rope.interrupted, "{rope:?}");
}

#[test]
fn an_encoder_that_never_returns_leaves_an_interrupted_rope() {
    let (server, sent) = (Server::start(), stream(6, ""));
    let recording = start(&server, json!({"reconnect_timeout_s": 1}));
    Feed::open(&recording).send(&fs::read(&sent).unwrap()[..frame_offsets(&sent)[80] + 100]);
    let ended = await_state(&server, &recording, RecordingState::Interrupted);
    assert_eq!(ended.reason.unwrap(), "the encoder sent nothing for 1 s");
    assert!(rope_of(&server, &recording).interrupted);
    assert!((79..=80).contains(&count_leading_frames(&kept(&server, &recording), &sent)));
}
