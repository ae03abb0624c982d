//! Channels: each push becomes a title, and an encoder that comes back continues one.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use reqwest::Method;
use ropewalk_api::channels::{Channel, ChannelState, StandingReservation};
use ropewalk_api::recordings::RecordingState;
use serde_json::{Value, json};

use crate::common::media::{clip_as, run};
use crate::common::{Server, cluster, eventually, json, until};
use crate::studio::*;

fn lecture(duration_s: u32) -> PathBuf {
    clip_as("flv", &format!("-i {} -c copy", stream(duration_s, "").display()))
}

fn push_with_gstreamer(url: &str, file: &Path) {
    let pipeline = format!(
        "-q filesrc location={} ! flvdemux name=in in.video ! queue ! h264parse ! flvmux name=out streamable=true \
         ! rtmp2sink location={url} in.audio ! queue ! aacparse ! out.",
        file.display()
    );
    run(Command::new("gst-launch-1.0").args(pipeline.split(' ')));
}

#[test]
fn two_lectures_with_one_key_become_two_titles_with_every_frame() {
    let (server, sent) = (Server::start_with(&[RTMP]), [lecture(5), lecture(3), stream(4, "")]);
    let request = server.request(Method::POST, "/api/v1/collections").json(&json!({"name": "Physics"}));
    let collection: Value = json(request.send().unwrap(), 201);
    let settings =
        json!({"name": "Hall", "collection": collection["id"], "title_pattern": "{date} in {channel}"});
    let channel = add_channel(&server, settings);

    Encoder::push_to(rtmp(&channel), "", &sent[0], "-f flv").finish();
    await_titles(&server, 1);
    push_with_gstreamer(rtmp(&channel), &sent[1]);
    await_titles(&server, 2);
    Encoder::push_to(&channel.push_url, "", &sent[2], "-f mpegts -method PUT").finish();
    for (rope, sent) in await_titles(&server, 3).iter().zip(&sent) {
        assert!(
            rope.title.starts_with("20") && rope.title.ends_with(" in Hall") && !rope.interrupted,
            "{rope:?}"
        );
        let shown: Value = json(server.get(&format!("/api/v1/ropes/{}", rope.id)), 200);
        assert_eq!(shown["collection"], collection["id"]);
        assert_same_frames(&server.download(rope), sent);
    }
    assert_eq!(show_channel(&server, &channel).state, ChannelState::Idle);
    assert!(!server.log().contains(&channel.key));
}

#[test]
fn a_dropped_connection_continues_the_title_while_its_playlist_keeps_moving() {
    let (server, first, second) = (Server::start_with(&[RTMP]), long_stream(), lecture(3));
    let channel = add_channel(&server, json!({"name": "Hall", "public": true, "reconnect_timeout_s": 600}));
    let encoder = Encoder::push_to(rtmp(&channel), "-re", &first, "-f flv");
    let recording = on_air(&server, &channel);
    let live = server.anonymous(Method::GET, &format!("/api/v1/channels/{}/live", channel.id));
    assert_eq!(json::<Value>(live.send().unwrap(), 200), json!({"name": "Hall", "rope": recording.rope}));
    await_recording(&server, &recording, |it| it.duration_s > 4.0);
    drop(encoder);
    until("it waits", || show_channel(&server, &channel).state == ChannelState::Waiting);

    let session: Value =
        json(server.try_open_session(&json!({"rope": recording.rope, "delivery": "hls"})), 201);
    let address = format!("{}/t1.m3u8", session["hls_url"].as_str().unwrap().rsplit_once('/').unwrap().0);
    let playlist = || server.anonymous(Method::GET, &address).send().unwrap().text().unwrap();
    let mut seen = playlist();
    while seen.matches("#EXT-X-GAP").count() < 3 {
        let next = eventually("the playlist moves", || Some(playlist()).filter(|it| *it != seen));
        assert!(next.starts_with(&seen), "{seen}\n{next}");
        seen = next;
    }

    Encoder::push_to(rtmp(&channel), "", &second, "-f flv").finish();
    let kept = pictures(&server.download(&await_titles(&server, 1)[0]));
    assert!(kept.starts_with(&pictures(&first)[..90]) && kept.ends_with(&pictures(&second)));
}

#[test]
fn after_its_node_has_died_the_title_goes_on_through_another_member() {
    let (mut servers, first, second) = (cluster::start(3, &[RTMP]), long_stream(), lecture(4));
    let channel = add_channel(&servers[0], json!({"name": "Hall", "reconnect_timeout_s": 600}));
    let encoder = Encoder::push_to(rtmp(&channel), "-re", &first, "-f flv");
    let recording = on_air(&servers[0], &channel);
    await_recording(&servers[0], &recording, |it| it.duration_s > 4.0);
    let is_recording = |it: &Server| cluster::metric(it, "ropewalk_recordings") > 0.0;
    servers.remove(servers.iter().position(is_recording).unwrap()).kill();
    drop(encoder);

    // An encoder tries until it is taken.
    let channel = show_channel(&servers[0], &channel);
    let mut encoder = Encoder::push_to(rtmp(&channel), "-re", &second, "-f flv");
    while !encoder.succeeds() {
        assert!(!show(&servers[0], &recording).state.is_over());
        encoder = Encoder::push_to(rtmp(&channel), "-re", &second, "-f flv");
    }
    await_state(&servers[0], &recording, RecordingState::Finished);
    let kept = pictures(&servers[0].download(&await_titles(&servers[0], 1)[0]));
    assert!(kept.starts_with(&pictures(&first)[..90]) && kept.ends_with(&pictures(&second)));
}

#[test]
fn a_channel_that_keeps_its_reservation_records_when_all_else_is_refused() {
    let (server, sent) = (Server::start_with(&["--memory=64MiB"]), stream(3, ""));
    let add = |reserve| {
        add_channel(&server, json!({"name": "Hall", "max_bitrate_bps": 16_000_000, "reserve": reserve}))
    };
    let (kept, other) = (add("mon-sun 00:00-24:00"), add("never"));
    let is_held = |channel: &Channel| show_channel(&server, channel).reservation == StandingReservation::Held;
    until("it has its room", || is_held(&kept));
    let push = |channel: &Channel| {
        server
            .anonymous(Method::PUT, &channel.push_url)
            .body(fs::read(&sent).unwrap())
            .send()
            .unwrap()
            .status()
    };
    for _lecture in 0..2 {
        until("the rest is taken", || {
            try_start(&server, &json!({"max_bitrate_bps": 16_000_000})).status() == 503
        });
        assert_eq!((push(&other).as_u16(), push(&kept).as_u16()), (503, 204));
    }

    let path = format!("/api/v1/channels/{}", kept.id);
    json::<Channel>(
        server.request(Method::PATCH, &path).json(&json!({"reserve": "never"})).send().unwrap(),
        200,
    );
    until("its room is free", || push(&other) == 204);
}

#[test]
fn a_title_gets_its_images_and_the_ladder_of_its_channel() {
    let (server, sent) = (Server::start(), stream(4, ""));
    let printed = run(&mut server.client(&["channel", "add", "Hall", "--ladder=54", "--json"]));
    let channel: Channel = serde_json::from_str(&printed).unwrap();
    assert!(run(&mut server.client(&["channel", "show", &channel.id.to_string()])).contains("--rtmp-listen"));
    Encoder::push_to(&channel.push_url, "", &sent, "-f flv -method PUT").finish();
    let path = format!("/api/v1/ropes/{}", await_titles(&server, 1)[0].id);
    until("it has them all", || {
        let tracks = json::<Value>(server.get(&path), 200)["tracks"].take();
        let has = |field: &str, value: Value| tracks.as_array().unwrap().iter().any(|it| it[field] == value);
        has("role", json!("poster")) && has("role", json!("sprite")) && has("height", json!(54))
    });
}

#[test]
fn lost_packets_cost_the_frames_up_to_the_next_keyframe_and_are_reported() {
    let (server, sent) = (Server::start(), stream(6, ""));
    let (mut bytes, offsets) = (fs::read(&sent).unwrap(), frame_offsets(&sent));
    // The second packet of the second keyframe.
    bytes.drain(offsets[50] + 188..offsets[50] + 376);
    let recording = start(&server, json!({}));
    assert_eq!(put(&server, &recording, bytes).status(), 204);
    let ended = await_state(&server, &recording, RecordingState::Finished);
    assert!(ended.warnings.iter().any(|it| it.contains("missing or damaged")), "{ended:?}");
    let sent = pictures(&sent);
    assert!(pictures(&kept(&server, &recording)) == [&sent[..50], &sent[100..]].concat());
}
