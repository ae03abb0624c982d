//! The loss of a process in mid-recording.

use std::fs;

use ropewalk_api::recordings::RecordingState;
use rustix::process::Signal;
use serde_json::json;

use crate::common::{Server, cluster, media, until};
use crate::studio::*;

#[test]
fn after_kill_9_the_rope_holds_all_but_the_last_seconds_and_is_marked() {
    let (mut server, sent) = (Server::start(), long_stream());
    let recording = start(&server, json!({}));
    let _encoder = Encoder::live(&recording, &sent);
    let seen = await_recording(&server, &recording, |it| {
        rope_of(&server, it).tracks.iter().any(|it| it.duration_s > 3.0)
    });
    server.restart();

    let ended = await_state(&server, &recording, RecordingState::Interrupted);
    assert!(ended.duration_s >= seen.duration_s && ended.reason.unwrap().contains("crashed"));
    let rope = rope_of(&server, &recording);
    assert!(rope.interrupted && !rope.recording);
    assert!(count_leading_frames(&server.download(&rope), &sent) as f64 >= 2.9 * FRAMES_PER_S as f64);
    await_gathering(&server, &recording);
}

#[test]
fn what_has_arrived_becomes_durable_without_anything_following_it() {
    let (mut server, sent) = (Server::start(), stream(8, "-g 250"));
    let recording = start(&server, json!({}));
    let mut feed = Feed::open(&recording);
    feed.send(&fs::read(&sent).unwrap()[..frame_offsets(&sent)[160]]);
    await_recording(&server, &recording, |it| it.duration_s > 5.0);
    server.restart();
    await_state(&server, &recording, RecordingState::Interrupted);
    assert!(count_leading_frames(&kept(&server, &recording), &sent) >= 150);
}

#[test]
fn a_server_that_is_stopped_keeps_all_that_has_arrived() {
    let (mut server, sent) = (Server::start(), stream(6, ""));
    let recording = start(&server, json!({}));
    let mut feed = Feed::open(&recording);
    feed.send(&fs::read(&sent).unwrap()[..frame_offsets(&sent)[30] + 188]);
    await_state(&server, &recording, RecordingState::Recording);
    server.signal(Signal::TERM);
    assert!(server.wait().success());
    server.restart();
    assert_eq!(show(&server, &recording).reason.unwrap(), "its node was stopped");
    assert_eq!(count_leading_frames(&kept(&server, &recording), &sent), 30);
}

#[test]
fn a_replica_that_hangs_holds_nothing_up_and_is_repaired() {
    let (owner, sent) = (Server::start(), stream(8, ""));
    let other = Server::join_as("node", &owner, &[]);
    until("both disks work", || {
        owner.cluster().nodes.iter().filter(|node| !node.disks.is_empty()).count() == 2
    });
    media::run(&mut owner.client(&["cluster", "set", "--min-replicas=1"]));
    let recording = start(&owner, json!({}));
    other.signal(Signal::STOP);
    assert_eq!(put(&owner, &recording, fs::read(&sent).unwrap()).status(), 204);
    let ended = show(&owner, &recording);
    assert!(ended.state == RecordingState::Finished && ended.warnings[0].contains("replica"), "{ended:?}");
    other.signal(Signal::CONT);
    until("it has both replicas", || rope_of(&owner, &recording).replicas == 2);
    assert_same_frames(&kept(&owner, &recording), &sent);
}

#[test]
fn an_election_loses_no_frame_and_a_lost_node_leaves_its_rope_on_the_other_replica() {
    let (mut servers, sent) = (cluster::start(3, &[]), stream(8, ""));
    let (bytes, offsets) = (fs::read(&sent).unwrap(), frame_offsets(&sent));
    let leader = cluster::leader(&servers);
    let (witness, owner_of) = ((leader + 1) % 3, |servers: &[Server], recording: &_| {
        servers.iter().position(|server| url(recording).starts_with(&format!("{}/", server.url))).unwrap()
    });
    let on_a_follower = (0..50).map(|_| start(&servers[witness], json!({"max_bitrate_bps": 500_000})));
    let recording = on_a_follower.into_iter().find(|it| owner_of(&servers, it) != leader).unwrap();
    let mut feed = Feed::open(&recording);
    feed.send(&bytes[..offsets[60]]);
    await_recording(&servers[witness], &recording, |it| it.duration_s > 1.0);
    servers[leader].kill();
    feed.send(&bytes[offsets[60]..]);
    feed.end();
    await_state(&servers[witness], &recording, RecordingState::Finished);
    assert_same_frames(&kept(&servers[witness], &recording), &sent);

    servers[leader].restart();
    until("all nodes are back", || {
        cluster::view(&servers[witness]).is_some_and(|it| it.nodes.iter().all(|node| node.fault.is_none()))
    });
    let recording = start(&servers[witness], json!({}));
    let (owner, mut feed) = (owner_of(&servers, &recording), Feed::open(&recording));
    feed.send(&bytes[..offsets[110]]);
    await_recording(&servers[witness], &recording, |it| {
        let rope = rope_of(&servers[witness], it);
        rope.replicas == 2 && rope.tracks.first().is_some_and(|video| video.duration_s > 4.1)
    });
    servers[owner].kill();
    let survivor = &servers[(owner + 1) % 3];
    let ended = await_state(survivor, &recording, RecordingState::Interrupted);
    assert_eq!(ended.reason.unwrap(), "its node was lost");
    assert!(count_leading_frames(&kept(survivor, &recording), &sent) >= 100);
}
