//! A strand stays for as long as a version or a session holds it, and no longer.

use reqwest::Method;
use ropewalk_api::edits::Sharing;
use serde_json::json;

use crate::common::{Server, media_files, until};
use crate::numbered::{frames, numbered, numbers};
use crate::{change, look, make, remove, set};

#[test]
fn deleting_a_source_harms_neither_a_sharer_nor_a_viewer() {
    let server = Server::start();
    let [a, b, marker] = [0, 1000, 2000].map(|first| server.upload(&numbered(first, "")));
    let joined = make(&server, &a, json!({"op": "concat", "with": {"rope": b.id, "end_s": 2}})).rope;
    let sharing: Sharing = look(&server, &b, "/sharing");
    assert_eq!(sharing.shared_bytes + sharing.exclusive_bytes, b.size_bytes);
    assert_eq!((sharing.ropes[0].id, sharing.ropes[0].shared_bytes), (joined.id, sharing.shared_bytes));

    remove(&server, &a);
    remove(&server, &b);
    let sharing: Sharing = look(&server, &joined, "/sharing");
    assert_eq!(sharing, Sharing { exclusive_bytes: joined.size_bytes, ..Sharing::default() });
    assert_eq!(numbers(server.download(&joined)), frames([0..150, 1000..1050]));

    // Once the marker's files are gone, the collector has been past the others too.
    let session = server.open_session(&joined);
    remove(&server, &joined);
    let marked: ropewalk_api::edits::RopeTimeline = look(&server, &marker, "/timeline");
    remove(&server, &marker);
    let marked = marked.tracks[0].pieces[0].strand.to_string();
    until("the marker is collected", || !media_files(&server.disk()).concat().contains(&marked));
    assert_eq!(numbers(&session.mp4_url), frames([0..150, 1000..1050]));
    server.request(Method::DELETE, &format!("/api/v1/sessions/{}", session.id)).send().unwrap();
    until("every strand is gone", || media_files(&server.disk()).is_empty());
}

#[test]
fn strands_that_only_old_versions_hold_go_when_those_expire() {
    let server = Server::start();
    let rope = server.upload(&numbered(0, ""));
    let own = media_files(&server.disk());
    let clip = server.upload(&numbered(1000, ""));
    change(
        &server,
        &rope,
        json!({"op": "insert", "at_s": 6, "with": {"rope": clip.id, "end_s": 1}, "exact": true}),
    );
    remove(&server, &clip);
    let edited = change(&server, &rope, json!({"op": "delete", "start_s": 6})).rope;
    assert!(look::<Sharing>(&server, &rope, "/sharing").exclusive_bytes > edited.size_bytes);
    set(&server, json!({"version_keep_s": 0}));
    until("only the first strands are left", || media_files(&server.disk()) == own);
    assert_eq!(numbers(server.download(&rope)), Vec::from_iter(0..150));
}
