//! Pushes that can't be recorded fail so that the encoder and the operator both notice.

use std::io::{Read, Write};
use std::net::TcpStream;

use reqwest::Method;
use ropewalk_api::channels::{Channel, RefusedPushPage};
use serde_json::{Value, json};

use crate::common::media::clip_as;
use crate::common::{PATIENCE, Server, json, until};
use crate::studio::*;

/// Waits until the log, the console's list and the events all give `reason`.
#[track_caller]
fn await_refusal(server: &Server, reason: &str) {
    until(reason, || {
        let listed: RefusedPushPage = json(server.get("/api/v1/refused-pushes"), 200);
        listed.items.iter().any(|it| it.reason.contains(reason))
    });
    assert!(server.log().lines().any(|line| line.contains("refused a push") && line.contains(reason)));
    let events: Value = json(server.get("/api/v1/events"), 200);
    let tells = |it: &Value| it["type"] == "push.refused" && it["data"].to_string().contains(reason);
    assert!(events["items"].as_array().unwrap().iter().any(tells), "{events}");
}

/// What an RTMP port does with `bytes`: it must hang up by itself.
fn assert_hangs_up(channel: &Channel, bytes: &[u8]) {
    let mut socket = TcpStream::connect(rtmp(channel).split('/').nth(2).unwrap()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.write_all(bytes).unwrap();
    let end = socket.read_to_end(&mut Vec::new());
    assert!(end.as_ref().err().is_none_or(|it| it.kind() == std::io::ErrorKind::ConnectionReset), "{end:?}");
}

#[test]
fn a_wrong_key_another_codec_and_a_bad_handshake_cost_no_reservation() {
    let (server, sent) = (Server::start_with(&[RTMP, "--request-timeout=3s"]), long_stream());
    let old = add_channel(&server, json!({"name": "Hall"}));
    let channel: Channel =
        json(server.request(Method::POST, &format!("/api/v1/channels/{}/key", old.id)).send().unwrap(), 200);
    assert!(!Encoder::push_to(rtmp(&old), "-re", &sent, "-f flv").succeeds());
    assert!(!Encoder::push_to(&old.push_url, "-re", &sent, "-f mpegts -method PUT").succeeds());
    await_refusal(&server, "the stream key is wrong");

    let other = clip_as("flv", "-f lavfi -i testsrc2=s=160x90:r=25:d=60 -c:v flv1");
    assert!(!Encoder::push_to(rtmp(&channel), "-re", &other, "-f flv").succeeds());
    await_refusal(&server, "H.264");

    assert_hangs_up(&channel, &[3, 0, 0]);
    // A handshake, and then the header of a command of 16 MiB.
    let header = [3, 0, 0, 0, 0xff, 0xff, 0xff, 20, 0, 0, 0, 0];
    assert_hangs_up(&channel, &[&[3][..], &[0; 2 * 1536], &header].concat());
    let ends: Vec<_> =
        server.log().lines().filter(|it| it.contains("ended an RTMP")).map(String::from).collect();
    assert!(ends.len() == 2 && ends[0].contains("no stream key") && ends[1].contains("bytes"), "{ends:?}");

    assert!(server.ropes().is_empty());
    assert_eq!(json::<Value>(server.get("/api/v1/recordings"), 200)["items"], json!([]));
}

#[test]
fn the_push_url_of_a_recording_that_has_ended_makes_ffmpeg_fail() {
    let server = Server::start();
    let recording = start(&server, json!({"title": "Monday"}));
    Encoder::push(&recording, "", &stream(3, ""), "-f mpegts -method PUT").finish();
    await_titles(&server, 1);
    assert!(!Encoder::live(&recording, &long_stream()).succeeds());
    await_refusal(&server, "its recording has ended");
    let listed = crate::common::media::run(&mut server.client(&["channel", "refused"]));
    assert!(listed.contains("Monday") && listed.contains("127.0.0.1"), "{listed}");
}
