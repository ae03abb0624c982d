use std::sync::Arc;

use ropewalk_api::{Problem, Resource};
use serde_json::json;

use crate::{Rig, as_admin, as_anyone};

#[tokio::test]
async fn a_session_has_the_terms_asked_for_or_the_defaults() {
    let rig = Rig::new().await;
    let rope = rig.upload(false).await;
    let terms = async |request| {
        let session = rig.call("POST /api/v1/sessions", request).await.expect(201).body;
        json!(["class", "tolerance", "start_s", "end_s", "media"].map(|field| &session[field]))
    };
    assert_eq!(terms(json!({"rope": rope})).await, json!(["predictive", 0.999, null, null, []]));
    let request = json!({"rope": rope, "class": "guaranteed", "start_s": 0, "end_s": 600});
    assert_eq!(terms(request).await, json!(["guaranteed", 1.0, null, null, []]));
    let media = ["audio", "video", "audio"];
    let request = json!({"rope": rope, "tolerance": 0.9, "start_s": 1.5, "end_s": 4, "media": media});
    assert_eq!(terms(request).await, json!(["predictive", 0.9, 1.5, 4.0, ["video", "audio"]]));
}

#[tokio::test]
async fn bad_terms_are_refused_by_name() {
    let rig = Rig::new().await;
    let rope = rig.upload(false).await;
    for (mut request, field) in [
        (json!({"class": "gold"}), "class"),
        (json!({"tolerance": 0}), "tolerance"),
        (json!({"tolerance": 1.01}), "tolerance"),
        (json!({"class": "guaranteed", "tolerance": 0.9}), "tolerance"),
        (json!({"max_wait_s": -1}), "max_wait_s"),
        (json!({"max_wait_s": 61}), "max_wait_s"),
        (json!({"start_s": -1}), "start_s"),
        (json!({"start_s": 6}), "start_s"),
        (json!({"start_s": 3, "end_s": 3}), "end_s"),
        (json!({"end_s": 0}), "end_s"),
        (json!({"media": []}), "media"),
        (json!({"media": ["text"]}), "media"),
        (json!({"media": ["smell"]}), "media"),
        (json!({"speed": 0}), "speed"),
    ] {
        request["rope"] = rope.as_str().into();
        rig.call("POST /api/v1/sessions", request).await.expect_problem(400, field);
    }
    for (field, value) in [("tolerance", "NaN"), ("max_wait_s", "NaN"), ("end_s", "inf"), ("media", "audio,")]
    {
        rig.call(&format!("GET /play/{rope}.mp4?{field}={value}"), "").await.expect_problem(400, field);
    }
    assert!(rig.node.0.lock().sessions.is_empty());
}

#[tokio::test]
async fn a_session_can_be_shown_commanded_and_ended() {
    let rig = Rig::new().await;
    let opened = rig.call("POST /api/v1/sessions", json!({"rope": rig.upload(false).await})).await;
    let path = opened.headers["location"].to_str().unwrap();
    assert_eq!(rig.call(&format!("GET {path}"), "").await.body, opened.body);
    let commands = format!("POST {path}/commands");
    assert_eq!(rig.call(&commands, json!({"op": "seek", "to_s": 2.5})).await.body["position_s"], 2.5);
    rig.call(&commands, json!({"op": "seek", "to_s": -1})).await.expect_problem(400, "to_s");
    rig.call(&commands, json!({"op": "rewind"})).await.expect_problem(400, "rewind");
    rig.call(&format!("DELETE {path}"), "").await.expect(204);
    rig.call(&format!("GET {path}"), "").await.expect(404);
}

#[tokio::test]
async fn the_mp4_url_is_under_the_public_url_or_else_the_host_that_was_called() {
    for (public_url, host, base) in [
        (Some("https://video.example"), "inner:8080", "https://video.example"),
        (None, "[::1]:8080", "http://[::1]:8080"),
        (None, "not a/host", "http://127.0.0.1:1"),
    ] {
        let rig = Rig::start(tempfile::tempdir().unwrap(), Arc::default(), public_url).await;
        let request = json!({"rope": rig.upload(false).await}).to_string();
        let session = rig.send(as_admin("POST /api/v1/sessions").header("host", host), request).await;
        assert_eq!(session.text("mp4_url"), format!("{base}/stream/ticket/video.mp4"));
    }
}

#[tokio::test]
async fn play_leads_to_the_stream_and_tells_the_node_who_asks() {
    let rig = Rig::new().await;
    let rope = rig.upload(true).await;
    for (method, range, mid_file) in [
        ("GET", "bytes=0-", false),
        ("HEAD", "bytes=0-1", false),
        ("GET", "nonsense", false),
        ("GET", "bytes=100-", true),
        ("GET", "bytes=-100", true),
    ] {
        let request = as_anyone(&format!("{method} /play/{rope}.mp4?max_wait_s=3&media=audio&CMCD=bl%3D100"));
        let request = request.header("range", range).header("user-agent", "x".repeat(300));
        let answer = rig.send(request, "").await.expect(307);
        assert_eq!(answer.headers["location"], "/stream/ticket/video.mp4");
        assert_eq!(answer.headers["cache-control"], "no-store");

        let (asked, _) = rig.node.0.lock().sessions.pop().unwrap();
        assert_eq!((asked.max_wait_s, asked.terms.media), (3.0, vec![ropewalk_rope::Medium::Audio]));
        let caller = asked.caller.unwrap();
        assert_eq!((caller.mid_file, caller.user_agent.len()), (mid_file, 256), "{range}");
        assert_eq!(caller.address.to_string(), "127.0.0.7");
    }
}

#[tokio::test]
async fn a_page_on_another_origin_can_read_a_refusal() {
    let rig = Rig::new().await;
    let rope = rig.upload(true).await;
    rig.node.0.lock().refusal = Some(Problem::refused(Resource::DiskTime, 7, "the disk is busy"));
    let answer = rig.send(as_anyone(&format!("GET /play/{rope}.mp4")), "").await.expect(503);
    assert_eq!(answer.text("resource"), "disk_time");
    assert_eq!(
        answer.headers["retry-after"], "2",
        "the first in line asks again sooner than room is expected"
    );
    assert!(answer.headers["access-control-expose-headers"].to_str().unwrap().contains("retry-after"));
}
