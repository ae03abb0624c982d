//! An edit that is wrong names its field, and changes nothing.

use reqwest::Method;
use serde_json::json;

use crate::common::{Server, json, media_files, problem};
use crate::numbered::numbered;
use crate::{make, request};

#[test]
fn a_bad_edit_names_its_field_and_changes_nothing() {
    let server = Server::start();
    let rope = server.upload(&numbered(0, ""));
    let (before, stored) = (server.ropes(), media_files(&server.disk()));
    let (own, unknown) = (json!({"rope": rope.id}), json!({"rope": "0".repeat(26)}));
    let good = json!({"op": "delete", "start_s": 2.2, "end_s": 3, "exact": true});
    for (edit, status, field) in [
        (json!({}), 400, "op"),
        (json!({"op": "splice"}), 400, "op"),
        (json!({"op": "delete", "start": 2}), 400, "start"),
        (json!({"op": "delete", "start_s": 4, "end_s": 2}), 400, "end_s"),
        (json!({"op": "delete", "start_s": -1, "end_s": 2}), 400, "start_s"),
        (json!({"op": "delete", "start_s": "NaN", "end_s": 2}), 400, "start_s"),
        (json!({"op": "delete", "start_s": 2, "end_s": 1e300}), 400, "end_s"),
        (json!({"op": "delete", "start_s": 2, "end_s": 60}), 400, "end_s"),
        (json!({"op": "delete", "start_s": 0, "end_s": 6}), 400, "_s"),
        (json!({"op": "substring", "start_s": 7}), 400, "start_s"),
        (json!({"op": "substring", "start_s": 2, "end_s": 2}), 400, "end_s"),
        (json!({"op": "substring", "title": " "}), 400, "title"),
        (json!({"op": "substring", "with": own}), 400, "with"),
        (json!({"op": "delete", "end_s": 2, "title": "New"}), 400, "title"),
        (json!({"op": "delete", "end_s": 2, "media": ["smell"]}), 400, "media"),
        (json!({"op": "delete", "end_s": 2, "media": ["text"]}), 400, "media"),
        (json!({"op": "delete", "end_s": 2, "media": []}), 400, "media"),
        (json!({"op": "delete", "end_s": 2, "tracks": [99]}), 400, "tracks"),
        (json!({"op": "insert", "with": own}), 400, "at_s"),
        (json!({"op": "insert", "at_s": 60, "with": own}), 400, "at_s"),
        (json!({"op": "concat"}), 400, "with"),
        (json!({"op": "concat", "with": {"rope": "x"}}), 400, "with.rope"),
        (json!({"op": "concat", "with": unknown}), 404, "with.rope"),
        (json!({"op": "concat", "with": {"rope": rope.id, "start_s": 9}}), 400, "with.start_s"),
        (json!({"ops": []}), 400, "ops"),
        (json!({"op": "delete", "ops": [good]}), 400, "ops"),
        (json!({"ops": [good, {"op": "delete", "start_s": 2, "end_s": 5.9}]}), 400, "ops[1].end_s"),
        (json!({"ops": [good, {"op": "concat", "with": unknown}]}), 404, "ops[1].with.rope"),
    ] {
        let detail = problem(request(&server, &rope, edit.clone()).send().unwrap(), status).detail;
        assert!(detail.contains(field), "{edit}: {detail}");
    }
    let path = format!("/api/v1/ropes/{}/edits", rope.id);
    let infinite = server.request(Method::POST, &path).body(r#"{"op": "delete", "end_s": 1e999}"#);
    assert!(problem(infinite.send().unwrap(), 400).detail.contains("end_s"));
    problem(server.anonymous(Method::POST, &path).json(&good).send().unwrap(), 401);
    assert_eq!((server.ropes(), media_files(&server.disk())), (before, stored));
}

#[test]
fn a_new_rope_is_no_more_public_than_its_sources() {
    let server = Server::start();
    let public = server.upload(&numbered(0, ""));
    let private: ropewalk_api::Rope =
        json(server.try_upload(std::fs::read(numbered(1000, "")).unwrap()), 201);
    let with = json!({"rope": private.id});
    assert!(!make(&server, &public, json!({"op": "concat", "with": with})).rope.public);
    let forced = request(&server, &public, json!({"op": "concat", "with": with, "public": true}));
    assert!(problem(forced.send().unwrap(), 400).detail.starts_with("public"));
    assert!(!make(&server, &public, json!({"op": "substring", "public": false})).rope.public);
}
