//! Ropes whose strands lie on several nodes.

use std::io::Read;

use reqwest::Method;
use ropewalk_api::{Replicas, Resource};

use crate::common::{Server, eventually, media, media_files, problem, until};
use crate::*;

struct Spread {
    servers: [Server; 2],
    /// One on each node.
    sources: [Rope; 2],
    /// The first, and then the second.
    joined: Rope,
}

/// The flags are those of the node that has the second, shorter source.
fn spread(flags: &[&str]) -> Spread {
    let first = Server::start_with(&["--memory=32MiB"]);
    let settings = json!({"replicas": 1, "rebalance": false, "extra_replicas": false});
    json::<Value>(send(&first, Method::PATCH, "/api/v1/cluster/settings", settings), 200);
    let long = first.upload(&media::sized(60, 8_000_000));
    let second = Server::join_as("node", &first, flags);
    let disks = |rope: &Rope| {
        let replicas: Replicas = json(first.get(&format!("/api/v1/ropes/{}/replicas", rope.id)), 200);
        Vec::from_iter(replicas.items.into_iter().map(|replica| replica.disk))
    };
    let short = eventually("an upload goes to the other node", || {
        let rope = first.upload(&media::sized(12, 8_000_000));
        let apart = disks(&rope) != disks(&long);
        Some(rope).filter(|rope| apart || !delete(&first, rope))
    });
    let concat = json!({"op": "concat", "with": {"rope": short.id}, "public": true});
    let joined = json(send(&first, Method::POST, &format!("/api/v1/ropes/{}/edits", long.id), concat), 201);
    Spread { servers: [first, second], sources: [long, short], joined }
}

fn delete(server: &Server, rope: &Rope) -> bool {
    server.request(Method::DELETE, &format!("/api/v1/ropes/{}", rope.id)).send().unwrap().status() == 204
}

fn by_node(server: &Server) -> Vec<u32> {
    server.cluster().nodes.iter().map(|node| node.sessions).collect()
}

#[test]
fn a_rope_on_two_nodes_reserves_on_both_and_is_refused_if_either_is_full() {
    let Spread { servers: [first, _second], sources, joined } = spread(&["--network-rate=14Mbit/s"]);
    let other = held(&first, &sources[1]);
    let refused = problem(first.try_open_session(&json!({"rope": joined.id})), 503);
    assert_eq!(refused.resource, Some(Resource::Network));
    stop(&first, &other);
    until("the refused viewer holds nothing", || by_node(&first) == [0, 0]);

    let session = first.open_session(&joined);
    command(&first, &session, json!({"op": "pause"}));
    assert_eq!(by_node(&first), [1, 1]);
    problem(first.try_open_session(&json!({"rope": sources[1].id})), 503);
    stop(&first, &session);
    until("both are given back", || by_node(&first) == [0, 0]);
}

#[test]
fn a_rope_on_two_nodes_has_every_frame_in_every_delivery() {
    let Spread { servers: [first, second], joined, .. } = spread(&[]);
    let expected = [60, 12].map(|length_s| decoded(media::sized(length_s, 8_000_000), "v:0")).concat();
    let session = first.open_session(&joined);
    // Through the other node, so that the redirect leads away from it.
    let dash_url = format!("{}/play/{}.mpd", second.url, joined.id);
    for url in [&session.mp4_url, &session.hls_url, &dash_url] {
        assert!(decoded(url, "v:0") == expected, "{}", url.rsplit('/').next().unwrap());
    }
}

#[test]
fn a_viewer_keeps_the_strands_on_every_node_through_deletion() {
    let Spread { servers, sources, joined } = spread(&[]);
    let first = &servers[0];
    let whole = std::fs::read(first.download(&joined)).unwrap();
    let session = first.open_session(&joined);
    let (mut watching, mut received) = (fetch(first, &session.mp4_url), vec![0; 1 << 20]);
    watching.read_exact(&mut received).unwrap();
    let marker = first.upload(&media::base());
    let count = || servers.iter().map(|server| media_files(&server.disk()).len()).sum::<usize>();
    assert!(sources.iter().chain([&joined, &marker]).all(|rope| delete(first, rope)));
    until("what nobody watches is collected", || count() == 4);
    watching.read_to_end(&mut received).unwrap();
    assert!(received == whole);
    stop(first, &session);
    until("the rest is collected", || count() == 0);
}
