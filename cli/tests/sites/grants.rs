//! Grants that play.

use serde_json::{Value, json};

use crate::cast::{Caller, Proof, admin, altered, nobody};
use crate::common::{Server, cluster, eventually, problem, until};
use crate::{Key, add_collection, now_s, run, text};

#[track_caller]
fn refusal(caller: &Caller<'_>, path: &str) -> String {
    let problem = problem(caller.send(&format!("GET {path}"), Value::Null), 403);
    problem.kind.strip_prefix("urn:ropewalk:problem:grant-").unwrap_or(&problem.detail).into()
}

#[test]
fn a_grant_works_where_a_share_link_does_and_opening_a_session_writes_nothing() {
    let server = Server::start().without_fallbacks();
    let (admin, stranger) = (admin(&server), nobody(&server));
    let (key, course) = (Key::of(&admin), add_collection(&admin, json!({"name": "Course"})));
    let week = add_collection(&admin, json!({"name": "Week", "parent": course}));
    let (rope, other) = (admin.upload("Film").id, admin.upload("Other").id);
    admin.expect(200, &format!("PATCH /api/v1/ropes/{rope}"), json!({"collection": week}));
    for claims in [json!({"rope": rope}), json!({"collection": course})] {
        let grant = key.sign(claims);
        for extension in ["mp4", "m3u8", "mpd"] {
            assert_eq!(stranger.status(&format!("GET /play/{rope}.{extension}?grant={grant}")), 307);
        }
        let holder = stranger.with(Proof::Token(grant));
        assert_eq!(holder.get(&format!("/api/v1/ropes/{rope}"))["title"], "Film");
        assert_eq!(refusal(&holder, &format!("/play/{other}.mp4")), "other-title");
        for route in [format!("DELETE /api/v1/ropes/{rope}"), format!("GET /api/v1/ropes/{rope}/viewing")] {
            assert_eq!(holder.status(&route), 401, "{route}");
        }
    }
    let student = key.holder(&server, json!({"collection": course}));
    assert_eq!(student.titles(&format!("collection={week}")), ["Film"]);

    // Background work may write now and then, but not once for each session.
    eventually("ten sessions pass without a write", || {
        let before = cluster::metric(&server, "ropewalk_raft_proposals_total");
        for _ in 0..10 {
            let session = student.expect(201, "POST /api/v1/sessions", json!({"rope": rope}));
            assert_eq!(student.status(&format!("DELETE /api/v1/sessions/{}", text(&session["id"]))), 204);
        }
        (cluster::metric(&server, "ropewalk_raft_proposals_total") == before).then_some(())
    });
}

#[test]
fn a_bad_grant_is_refused_with_its_cause_and_no_secret_is_logged() {
    let mut server = Server::unstarted();
    server.env.push(("ROPEWALK_LOG".into(), "debug".into()));
    server.restart();
    let (admin, stranger) = (admin(&server), nobody(&server));
    let (key, rope, other) = (Key::of(&admin), admin.upload("Film").id, admin.upload("Other").id);
    let good = key.sign(json!({"rope": rope}));
    let [head, _, signature] = <[_; 3]>::try_from(Vec::from_iter(good.split('.'))).unwrap();
    let forged = key.sign(json!({"rope": rope, "sub": "bob"}));
    let unsigned = key.sign_as("none", json!({"rope": rope}));
    let stranger_key = Key { id: "0".repeat(16), secret: key.secret.clone() };
    let course = add_collection(&admin, json!({"name": "Course"}));
    let cases = [
        (key.sign(json!({"rope": rope, "exp": now_s() - 1})), "expired"),
        (format!("{head}.{}.{signature}", forged.split('.').nth(1).unwrap()), "signature"),
        (altered(&good, good.len() - 5), "signature"),
        (unsigned[..=unsigned.rfind('.').unwrap()].into(), "unsigned"),
        (unsigned, "unsigned"),
        (key.sign_as("HS512", json!({"rope": rope})), "algorithm"),
        (key.sign_as("ES256", json!({"rope": rope})), "algorithm"),
        (stranger_key.sign(json!({"rope": rope})), "unknown-key"),
        (key.sign(json!({"rope": other})), "other-title"),
        (key.sign(json!({"upload_to": course, "max_bytes": 1})), "other-purpose"),
        (key.sign(json!({"rope": rope, "exp": null})), "malformed"),
    ];
    for (grant, cause) in &cases {
        assert_eq!(refusal(&stranger, &format!("/play/{rope}.mp4?grant={grant}")), *cause);
        assert_eq!(
            refusal(&stranger.with(Proof::Token(grant.clone())), &format!("/api/v1/ropes/{rope}")),
            *cause
        );
    }
    assert_eq!(refusal(&stranger, &format!("/play/{rope}.mp4?grant=nonsense")), "malformed");
    assert_eq!(stranger.status(&format!("GET /play/{rope}.mp4?grant={good}")), 307);
    assert_eq!(stranger.status(&format!("GET /embed/{rope}?grant={good}")), 200);

    let shown = [
        server.log(),
        admin.get("/api/v1/audit").to_string(),
        run(&server, &["signing-key", "ls", "--json"]),
    ];
    assert!(shown[0].contains("request answered") && shown[2].contains(&key.id));
    assert!(!shown.concat().contains(&key.secret[4..]) && !shown.concat().contains(signature));
}

#[test]
fn a_grant_never_has_more_than_the_owner_of_its_key_and_revoking_ends_its_sessions() {
    let server = Server::start();
    let (admin, stranger) = (admin(&server), nobody(&server));
    let (ed, rope) = (admin.add_user("ed", "editor"), admin.upload("Film"));
    let (key, lasting) = (Key::of(&ed), Key::of(&ed));
    let play = |key: &Key| format!("/play/{}.mp4?grant={}", rope.id, key.sign(json!({"rope": rope.id})));
    let open = |key: &Key| {
        text(
            &stranger.send(&format!("GET {}", play(key)), Value::Null).headers()["location"]
                .to_str()
                .unwrap()
                .into(),
        )
    };
    for right in ["none", "play"] {
        admin.allow(&rope, json!({"users": {"ed": right}}));
        assert_eq!(refusal(&stranger, &play(&key)), "beyond-key");
    }
    admin.allow(&rope, json!({"users": {"ed": "edit"}}));
    let (first, second) = (open(&key), open(&lasting));
    assert_eq!([stranger.peek(&first), stranger.peek(&second)], [206; 2]);

    run(&server, &["signing-key", "revoke", &key.id]);
    assert_eq!(refusal(&stranger, &play(&key)), "unknown-key");
    until("its session ends", || stranger.peek(&first) == 403);
    assert_eq!(stranger.peek(&second), 206);
    admin.expect(200, "PATCH /api/v1/users/ed", json!({"disabled": true}));
    until("the other key's session ends", || stranger.peek(&second) == 403);
    assert_eq!(admin.status("DELETE /api/v1/users/ed"), 204);
    assert_eq!(admin.get("/api/v1/signing-keys")["items"], json!([]));
}

#[test]
fn a_session_outlasts_its_grant_and_a_repeat_gets_the_same_key() {
    let server = Server::start();
    let admin = admin(&server);
    let make = || {
        admin.request("POST /api/v1/signing-keys").header("idempotency-key", "k").json(&json!({"name": "n"}))
    };
    let [made, again] = [(); 2].map(|()| crate::common::json::<Value>(make().send().unwrap(), 201));
    assert_eq!(made, again);

    let (key, rope) = (Key { id: text(&made["id"]), secret: text(&made["secret"]) }, admin.upload("Film").id);
    let (student, session) = eventually("a brief grant is used in time", || {
        let student = key.holder(&server, json!({"rope": rope, "exp": now_s() + 2}));
        let answer = student.send("POST /api/v1/sessions", json!({"rope": rope}));
        (answer.status() == 201).then(|| (student, answer.json::<Value>().unwrap()))
    });
    until("the grant expires", || student.status(&format!("GET /api/v1/ropes/{rope}")) == 403);
    student.expect(
        200,
        &format!("POST /api/v1/sessions/{}/commands", text(&session["id"])),
        json!({"op": "renew"}),
    );
    assert_eq!(nobody(&server).peek(&text(&session["mp4_url"])), 206);
}

#[test]
fn a_viewer_has_only_so_many_sessions_in_the_whole_cluster() {
    let servers = cluster::start(2, &[]);
    let admin = admin(&servers[0]);
    let (keys, rope) = ([Key::of(&admin), Key::of(&admin)], admin.upload("Film").id);
    let open = |key: &Key, viewer| {
        let holder = key.holder(&servers[1], json!({"rope": rope, "sub": viewer, "max_sessions": 1}));
        holder.send("POST /api/v1/sessions", json!({"rope": rope}))
    };
    let first =
        format!("/api/v1/sessions/{}", text(&crate::common::json::<Value>(open(&keys[0], "ada"), 201)["id"]));
    admin.expect(200, &format!("POST {first}/commands"), json!({"op": "pause"}));
    for key in keys.iter().cycle().take(6) {
        assert!(problem(open(key, "ada"), 429).detail.contains("max_sessions"));
    }
    assert_eq!(open(&keys[0], "bob").status(), 201);
    assert_eq!(admin.status(&format!("DELETE {first}")), 204);
    assert_eq!(open(&keys[1], "ada").status(), 201);
}
