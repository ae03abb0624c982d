//! Reservations, and encoders that exceed them.

use std::fs;

use ropewalk_api::ProblemKind;
use ropewalk_api::recordings::{Recording, RecordingState};
use serde_json::json;

use crate::common::{Server, json, problem};
use crate::studio::*;

#[test]
fn a_recording_that_does_not_fit_is_refused_until_another_releases_its_share() {
    let server = Server::start_with(&["--memory=64MiB"]);
    let request = json!({"max_bitrate_bps": 16_000_000});
    let mut admitted: Vec<Recording> = Vec::new();
    let refusal = loop {
        let answer = try_start(&server, &request);
        if answer.status() != 201 {
            break answer;
        }
        admitted.push(json(answer, 201));
        assert!(admitted.len() <= 4, "each needs 16 MB of buffer");
    };
    assert!(refusal.headers().contains_key("retry-after"));
    assert!(problem(refusal, 503).is(ProblemKind::Refused));
    assert_eq!(server.ropes().len(), admitted.len());

    command(&server, &admitted[0], json!({"op": "pause"}));
    problem(try_start(&server, &request), 503);
    command(&server, &admitted[0], json!({"op": "pause", "release": true}));
    let newcomer = start(&server, request);
    problem(try_command(&server, &admitted[0], json!({"op": "resume"})), 503);
    assert_eq!(show(&server, &admitted[0]).state, RecordingState::Paused);
    command(&server, &newcomer, json!({"op": "stop"}));
    assert!(command(&server, &admitted[0], json!({"op": "resume"})).reserved);
}

#[test]
fn an_encoder_far_over_its_bitrate_is_warned_and_loses_nothing() {
    let server = Server::start();
    let sent = stream(8, "-b:v 4M -maxrate 4M -bufsize 4M -x264-params filler=1");
    let recording = start(&server, json!({"max_bitrate_bps": 100_000}));
    assert!(fs::metadata(&sent).unwrap().len() > 2 << 20);
    assert_eq!(put(&server, &recording, fs::read(&sent).unwrap()).status(), 204);
    let ended = show(&server, &recording);
    assert_eq!(ended.state, RecordingState::Finished);
    assert!(ended.warnings[0].contains("exceeded the reserved bitrate"), "{ended:?}");
    assert_same_frames(&kept(&server, &recording), &sent);
}
