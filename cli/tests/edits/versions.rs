//! History, revert, races and repeats.

use reqwest::Method;
use ropewalk_api::Rope;
use ropewalk_api::edits::{Edited, VersionPage};
use serde_json::json;

use crate::common::{Server, json, problem, until};
use crate::numbered::{frames, numbered, numbers};
use crate::{change, look, request, set};

fn history(server: &Server, rope: &Rope, query: &str) -> (Vec<(u64, f64)>, Option<String>) {
    let page: VersionPage = look(server, rope, &format!("/versions?{query}"));
    (page.items.iter().map(|it| (it.version, it.duration_s)).collect(), page.next)
}

#[test]
fn an_edit_is_undone_from_the_history_also_after_a_crash_until_its_version_expires() {
    let mut server = Server::start();
    let rope = server.upload(&numbered(0, ""));
    change(&server, &rope, json!({"op": "delete", "end_s": 2}));
    change(&server, &rope, json!({"op": "delete", "start_s": 2}));
    server.restart();
    let (newest, next) = history(&server, &rope, "limit=2");
    assert_eq!(newest, [(3, 2.0), (2, 4.0)]);
    assert_eq!(history(&server, &rope, &format!("cursor={}", next.unwrap())), (vec![(1, 6.0)], None));

    let revert = |version: u64| {
        let request = server.request(Method::POST, &format!("/api/v1/ropes/{}/revert", rope.id));
        request.json(&json!({"version": version})).send().unwrap()
    };
    assert_eq!(json::<Rope>(revert(2), 200).version, 4);
    assert_eq!(numbers(server.download(&rope)), Vec::from_iter(50..150));

    set(&server, json!({"version_keep_s": 0}));
    until("the old versions expire", || history(&server, &rope, "").0 == [(4, 4.0)]);
    assert!(problem(revert(1), 404).detail.starts_with("version"));
}

#[test]
fn of_edits_that_race_with_if_match_one_wins() {
    let server = Server::start();
    let rope = server.upload(&numbered(0, ""));
    let etag = server.get(&format!("/api/v1/ropes/{}", rope.id)).headers()["etag"].clone();
    let send =
        || request(&server, &rope, json!({"op": "delete", "end_s": 2})).header("If-Match", &etag).send();
    let mut answers =
        std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(send)).map(|it| it.join().unwrap().unwrap()));
    answers.sort_by_key(|answer| answer.status());
    assert_eq!(answers.each_ref().map(|answer| answer.status().as_u16()), [200, 412, 412, 412]);
    assert_eq!(answers[0].headers()["etag"], "\"2\"");
    assert_eq!(look::<Rope>(&server, &rope, "").duration_s, 4.0);
}

#[test]
fn a_repeated_edit_is_made_once_and_answered_the_same() {
    let server = Server::start();
    let rope = server.upload(&numbered(0, ""));
    for (key, edit, status) in [
        ("new", json!({"op": "substring", "start_s": 1, "exact": true}), 201),
        ("own", json!({"op": "delete", "end_s": 2.2}), 200),
    ] {
        let send = |edit| request(&server, &rope, edit).header("Idempotency-Key", key).send().unwrap();
        let first: Edited = json(send(edit.clone()), status);
        change(&server, &first.rope, json!({"op": "insert", "at_s": 0, "with": {"rope": rope.id}}));
        assert_eq!(json::<Edited>(send(edit), status), first);
        problem(send(json!({"op": "delete", "start_s": 2})), 422);
    }
    assert_eq!((server.ropes().len(), look::<Rope>(&server, &rope, "").version), (2, 3));
}

#[test]
fn a_viewer_keeps_the_version_that_was_opened() {
    let server = Server::start();
    let rope = server.upload(&numbered(0, ""));
    let session = server.open_session(&rope);
    change(&server, &rope, json!({"op": "delete", "start_s": 2, "end_s": 4}));
    assert_eq!(numbers(&session.mp4_url), Vec::from_iter(0..150));
    assert_eq!(numbers(server.download(&rope)), frames([0..50, 100..150]));
}
