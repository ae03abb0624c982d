//! Stop, pause and resume, and who may call what.

use std::fs;

use reqwest::Method;
use ropewalk_api::recordings::{Recording, RecordingState};
use serde_json::json;

use crate::common::{Server, json, media_files, problem, until};
use crate::studio::*;

#[test]
fn what_arrives_during_a_pause_is_left_out_without_a_gap() {
    let (server, sent) = (Server::start(), stream(8, ""));
    let (bytes, offsets, all) = (fs::read(&sent).unwrap(), frame_offsets(&sent), pictures(&sent));
    for release in [false, true] {
        let recording = start(&server, json!({}));
        let mut feed = Feed::open(&recording);
        // A frame is known to be whole only when the next begins.
        feed.send(&bytes[..offsets[50] + 188]);
        await_state(&server, &recording, RecordingState::Recording);
        let paused = command(&server, &recording, json!({"op": "pause", "release": release}));
        assert_eq!((paused.state, paused.reserved), (RecordingState::Paused, !release));
        feed.send(&bytes[offsets[50] + 188..offsets[125]]);
        let resumed = command(&server, &recording, json!({"op": "resume"}));
        assert_eq!((resumed.state, resumed.reserved), (RecordingState::Recording, true));
        feed.send(&bytes[offsets[125]..]);
        feed.end();

        let ended = await_state(&server, &recording, RecordingState::Finished);
        assert_eq!(pictures(&kept(&server, &recording)), [&all[..50], &all[150..]].concat());
        assert!((4.0..4.5).contains(&ended.duration_s), "{ended:?}");
    }
}

#[test]
fn a_recording_that_is_kept_open_takes_pushes_until_it_is_stopped() {
    let (server, sent) = (Server::start(), stream(4, ""));
    let recording = start(&server, json!({"keep_open": true}));
    for _ in 0..2 {
        assert_eq!(put(&server, &recording, fs::read(&sent).unwrap()).status(), 204);
    }
    assert_eq!(command(&server, &recording, json!({"op": "stop"})).state, RecordingState::Finished);
    assert_eq!(pictures(&kept(&server, &recording)), [pictures(&sent), pictures(&sent)].concat());

    let again = server.request(Method::DELETE, &format!("/api/v1/recordings/{}", recording.id));
    assert_eq!(again.send().unwrap().status(), 204);
    problem(try_command(&server, &recording, json!({"op": "resume"})), 409);
    problem(put(&server, &recording, vec![0x47; 188]), 404);
}

#[test]
fn a_recording_without_media_leaves_no_rope_and_deleting_a_rope_ends_its_recording() {
    let server = Server::start();
    let unused = start(&server, json!({}));
    assert_eq!(command(&server, &unused, json!({"op": "stop"})).state, RecordingState::Finished);
    assert_eq!(server.ropes(), []);

    let recording = start(&server, json!({}));
    let _encoder = Encoder::live(&recording, &long_stream());
    await_recording(&server, &recording, |it| it.duration_s > 0.0);
    let deletion = server.request(Method::DELETE, &format!("/api/v1/ropes/{}", recording.rope));
    assert_eq!(deletion.send().unwrap().status(), 204);
    let ended = await_state(&server, &recording, RecordingState::Finished);
    assert_eq!(ended.reason.unwrap(), "its title was deleted");
    until("its strands are gone", || media_files(&server.disk()).is_empty());
}

#[test]
fn recordings_need_a_token_and_a_push_needs_its_secret() {
    let server = Server::start();
    let recording = start(&server, json!({"public": true}));
    problem(server.anonymous(Method::POST, "/api/v1/recordings").json(&json!({})).send().unwrap(), 401);
    problem(
        server.anonymous(Method::GET, &format!("/api/v1/recordings/{}", recording.id)).send().unwrap(),
        401,
    );
    let wrong = format!("/push/{}/{}", recording.id, "0".repeat(32));
    problem(server.request(Method::PUT, &wrong).body(vec![0x47; 188]).send().unwrap(), 404);
    assert_eq!(show(&server, &recording), recording);
}

#[test]
fn a_repeated_request_makes_one_recording() {
    let server = Server::start();
    let send = || {
        let request = server.request(Method::POST, "/api/v1/recordings").header("Idempotency-Key", "once");
        json::<Recording>(request.json(&json!({"title": "Once"})).send().unwrap(), 201)
    };
    assert_eq!(send(), send());
    assert_eq!(server.ropes().len(), 1);
}
