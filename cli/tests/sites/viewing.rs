//! Viewing records, and live sessions.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::cast::{Caller, admin, nobody};
use crate::common::{Server, cluster, eventually, media, problem, until};
use crate::{Key, add_collection, run, text};

/// A private title of 20 s, in `collection`.
fn upload(server: &Server, title: &str, collection: &str) -> String {
    let rope = server.upload(&media::sized(20, 100_000)).id;
    let patch = json!({"title": title, "public": false, "collection": collection});
    text(&admin(server).expect(200, &format!("PATCH /api/v1/ropes/{rope}"), patch)["id"])
}

fn watch(viewer: &Caller<'_>, rope: &str, ranges_s: Value) {
    let id = text(&viewer.expect(201, "POST /api/v1/sessions", json!({"rope": rope}))["id"]);
    viewer.expect(
        200,
        &format!("POST /api/v1/sessions/{id}/commands"),
        json!({"op": "report", "startup_s": 0.5, "stalls": 1}),
    );
    viewer.expect(
        204,
        &format!("POST /api/v1/sessions/{id}/watched"),
        json!({"ranges_s": ranges_s, "ends": true}),
    );
}

#[track_caller]
fn await_plays(server: &Server, path: &str, plays: u64) -> Value {
    eventually(&format!("{plays} plays are recorded"), || {
        Some(admin(server).get(path)).filter(|it| it["plays"] == plays)
    })
}

fn viewers(viewing: &Value, fields: &[&str]) -> Value {
    viewing["viewers"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| Value::from_iter(fields.iter().map(|&name| it[name].clone())))
        .collect()
}

#[test]
fn reports_add_up_by_title_collection_and_viewer_and_export_safely() {
    let server = Server::start_as("coordinator", &[]);
    let _node = Server::join_as("node", &server, &[]);
    until("it is ready", || server.get("/readyz").status() == 200);
    let admin = admin(&server);
    let (key, course) = (Key::of(&admin), add_collection(&admin, json!({"name": "Course"})));
    let week = add_collection(&admin, json!({"name": "Week", "parent": course}));
    let (first, second) = (upload(&server, "=1+1", &course), upload(&server, "Second", &week));
    let student = |name| key.holder(&server, json!({"collection": course, "sub": name}));
    watch(&student("admin"), &first, json!([[0, 10], [5, 10]]));
    watch(&student("@bob"), &first, json!([[15, 20], [0, 4]]));
    watch(&student("@bob"), &second, json!([[0, 20]]));
    watch(&admin, &first, json!([[0, 1]]));
    watch(&student("idle"), &first, json!([]));
    let link = admin.expect(201, &format!("POST /api/v1/ropes/{first}/shares"), json!({}));
    watch(&admin.with(crate::cast::Proof::Link(text(&link["secret"]))), &first, json!([[0, 2]]));

    let (of_title, of_course) =
        (format!("/api/v1/ropes/{first}/viewing"), format!("/api/v1/collections/{course}/viewing"));
    let (all, one) = (await_plays(&server, &of_course, 5), admin.get(&of_title));
    assert_eq!(
        json!([one["plays"], one["watched_s"], one["viewer_count"], one["startup_s"], one["stalls"]]),
        json!([4, 27.0, 3, 0.5, 4])
    );
    assert_eq!(
        Value::from_iter([0, 7, 15, 30, 60, 90].map(|part| one["curve"][part].clone())),
        json!([4, 3, 2, 1, 0, 1])
    );
    assert_eq!(
        viewers(&one, &["viewer", "kind", "watched_s", "watched_share", "stopped_at_s"]),
        json!([
            ["@bob", "grant", 9.0, 0.45, 4.0],
            ["admin", "grant", 15.0, 0.5, 10.0],
            ["admin", "user", 1.0, 0.05, 1.0]
        ])
    );
    assert_eq!(viewers(&all, &["plays", "watched_share"]), json!([[2, 0.725], [1, 0.25], [1, 0.025]]));
    let page = admin.get(&format!("{of_course}?limit=2"));
    assert_eq!(
        viewers(&admin.get(&format!("{of_course}?cursor={}", text(&page["next"]))), &["kind"]),
        json!([["user"]])
    );
    let bobs = admin.get(&format!("{of_course}?viewer=@bob"));
    assert_eq!(
        (viewers(&bobs, &["viewer"]), &bobs["titles"][1]["viewer"]["stopped_at_s"]),
        (json!([["@bob"]]), &json!(20.0))
    );
    assert_eq!(student("@bob").get(&format!("{of_title}/own"))["record"]["stopped_at_s"], 4.0);
    assert!(student("idle").get(&format!("{of_title}/own"))["record"].is_null());

    let csv = run(&server, &["viewing", "--collection", "Course", "--csv", "viewers"]);
    assert!(
        csv.contains(&format!("\r\n{first},\"'=1+1\",\"'@bob\",grant,1,9,0.45,4,"))
            && csv.lines().count() == 5,
        "{csv}"
    );
    assert!(run(&server, &["viewing", &second, "--csv", "days"]).ends_with(",1,20,0.5,1,0,0\r\n"));
    assert!(run(&server, &["viewing", &first]).contains("45%") && !all.to_string().contains("127.0.0.1"));

    assert_eq!(run(&server, &["erase-viewer", "@bob"]), "Erased the records of 2 titles\n");
    assert_eq!(admin.expect(200, "DELETE /api/v1/viewers/adm", Value::Null)["erased"], 0);
    let after = admin.get(&of_course);
    assert_eq!((viewers(&after, &["viewer"]), &after["plays"]), (json!([["admin"], ["admin"]]), &json!(5)));
}

#[test]
fn what_is_sent_counts_for_a_player_that_does_not_report_and_a_stop_loses_nothing() {
    let mut server = Server::start();
    let (key, course) =
        (Key::of(&admin(&server)), add_collection(&admin(&server), json!({"name": "Course"})));
    let rope = upload(&server, "Film", &course);
    let url = |viewer, extension| {
        format!(
            "{}/play/{rope}.{extension}?grant={}",
            server.url,
            key.sign(json!({"rope": rope, "sub": viewer}))
        )
    };
    for (viewer, extension) in [("file", "mp4"), ("segments", "m3u8")] {
        media::run(media::ffmpeg().args(["-i", &url(viewer, extension), "-c", "copy", "-f", "null", "-"]));
    }
    server.signal(Signal::TERM);
    assert!(server.wait().success());
    server.restart();
    let viewing = admin(&server).get(&format!("/api/v1/ropes/{rope}/viewing"));
    assert_eq!(
        viewers(&viewing, &["viewer", "plays", "watched_share"]),
        json!([["file", 1, 1.0], ["segments", 1, 1.0]])
    );
    assert!((39.5..41.0).contains(&viewing["watched_s"].as_f64().unwrap()), "{viewing}");
}

#[test]
fn records_can_be_turned_off_and_expire() {
    let server = Server::start();
    let admin = admin(&server);
    let rope = upload(&server, "Film", &add_collection(&admin, json!({"name": "Course"})));
    let path = format!("/api/v1/ropes/{rope}/viewing");
    watch(&admin, &rope, json!([[0, 9]]));
    await_plays(&server, &path, 1);
    run(&server, &["cluster", "set", "--viewing-keep-s", "1"]);
    assert_eq!(await_plays(&server, &path, 0)["viewers"], json!([]));
    eventually("they are removed, and not only hidden", || {
        let before = cluster::metric(&server, "ropewalk_raft_proposals_total");
        let waited = std::time::Instant::now();
        // The sweep comes each second, and may have been already.
        until("it has had its turn", || {
            cluster::metric(&server, "ropewalk_raft_proposals_total") > before + 1.0
                || waited.elapsed().as_secs() >= 3
        });
        run(&server, &["cluster", "set", "--viewing-keep-s", "1000"]);
        let found = admin.get(&path);
        run(&server, &["cluster", "set", "--viewing-keep-s", "1"]);
        (found["plays"] == 0 && found["viewer_count"] == 0).then_some(())
    });

    let mut server = server;
    run(&server, &["cluster", "set", "--viewing-keep-s", "1000", "--viewing-records", "off"]);
    watch(&crate::cast::admin(&server), &rope, json!([[0, 9]]));
    server.signal(Signal::TERM);
    server.wait();
    server.restart();
    let viewing = crate::cast::admin(&server).get(&path);
    assert_eq!(json!([viewing["enabled"], viewing["plays"]]), json!([false, 0]));
}

#[test]
fn a_refusal_is_counted_once_and_an_admin_sees_and_ends_a_session() {
    let server = Server::start_with(&["--network-rate", "14Mbit/s"]);
    let (admin, stranger) = (admin(&server), nobody(&server));
    let rope = server.upload(&media::sized(60, 8_000_000)).id;
    let student = Key::of(&admin).holder(&server, json!({"rope": rope}));
    let session = student.expect(201, "POST /api/v1/sessions", json!({"rope": rope}));
    let id = text(&session["id"]);
    student.expect(200, &format!("POST /api/v1/sessions/{id}/commands"), json!({"op": "pause"}));
    let line = text(&stranger.expect(503, "POST /api/v1/sessions", json!({"rope": rope}))["line"]["token"]);
    stranger.expect(503, &format!("POST /api/v1/sessions?line={line}"), json!({"rope": rope}));
    let refusals = || {
        admin.get(&format!("/api/v1/ropes/{rope}/viewing"))["refusals"].as_u64().filter(|&count| count > 0)
    };
    assert_eq!(eventually("the refusal is recorded", refusals), 1);

    for bad in [
        json!({"ranges_s": [[2, 1]]}),
        json!({"ranges_s": [[-1, 1]]}),
        json!({"position_s": 1e300}),
        json!({"ranges_s": vec![[0, 1]; 101]}),
    ] {
        problem(student.send(&format!("POST /api/v1/sessions/{id}/watched"), bad), 400);
    }
    let live = &admin.get("/api/v1/sessions")["items"];
    assert_eq!(
        json!([live[0]["id"], live[0]["viewer"], live[0]["state"], live[1]]),
        json!([id, "ada", "paused", null])
    );
    assert!(run(&server, &["sessions"]).contains(&id));
    run(&server, &["end-session", &id]);
    assert_eq!(
        (stranger.peek(&text(&session["mp4_url"])), &admin.get("/api/v1/sessions")["items"]),
        (410, &json!([]))
    );
}
