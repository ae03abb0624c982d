use reqwest::Method;
use ropewalk_api::{Rope, Session};
use ropewalk_rope::Medium;
use serde_json::json;

use crate::common::{Server, json, media, media_files, problem, until};

#[test]
fn a_rope_is_uploaded_described_renamed_played_and_deleted() {
    let mut server = Server::start();
    let rope = server.upload(&media::base());
    assert_eq!((rope.version, rope.title.as_str(), rope.public), (1, "Untitled", true));
    assert!((rope.duration_s - 6.0).abs() < 0.05, "{rope:?}");
    let [video, audio] = &rope.tracks[..] else { panic!("{rope:?}") };
    assert_eq!((video.medium, video.width, video.height), (Medium::Video, Some(160), Some(90)));
    assert!(video.codec.starts_with("avc1.") && video.rotation_degrees == Some(0), "{video:?}");
    assert_eq!(
        (audio.codec.as_str(), audio.sample_rate_hz, audio.channels),
        ("mp4a.40.2", Some(48_000), Some(1))
    );
    assert!((50_000..100_000).contains(&audio.bitrate_bps), "{audio:?}");
    let sizes = media_files(&server.disk())
        .into_iter()
        .map(|name| server.disk().join(name).metadata().unwrap().len());
    assert_eq!(rope.size_bytes, sizes.sum::<u64>());

    let path = format!("/api/v1/ropes/{}", rope.id);
    let renaming = server.request(Method::PATCH, &path).json(&json!({"title": "Café & 講義"}));
    let rope = Rope { title: "Café & 講義".into(), ..rope };
    assert_eq!(json::<Rope>(renaming.send().unwrap(), 200), rope);

    server.restart();
    assert_eq!(server.ropes(), std::slice::from_ref(&rope));
    assert_eq!(media::frames(&server.download(&rope)), media::frames(&media::base()));

    assert_eq!(server.request(Method::DELETE, &path).send().unwrap().status(), 204);
    problem(server.get(&path), 404);
    until("the strands are gone", || media_files(&server.disk()).is_empty());
    assert_eq!(server.cluster().ropes, 0);
}

#[test]
fn a_rope_is_private_until_it_is_made_public() {
    let server = Server::start();
    let rope: Rope = json(server.try_upload(std::fs::read(media::base()).unwrap()), 201);
    let play = format!("/play/{}.mp4", rope.id);
    let open =
        || server.anonymous(Method::POST, "/api/v1/sessions").json(&json!({"rope": rope.id})).send().unwrap();
    problem(server.anonymous(Method::GET, "/api/v1/ropes").send().unwrap(), 401);
    problem(server.anonymous(Method::GET, &play).send().unwrap(), 404);
    problem(open(), 404);
    assert_eq!(server.get(&play).status(), 307);

    let patch = server.request(Method::PATCH, &format!("/api/v1/ropes/{}", rope.id));
    assert!(json::<Rope>(patch.json(&json!({"public": true})).send().unwrap(), 200).public);
    assert!(json::<Session>(open(), 201).mp4_url.starts_with(&format!("{}/stream/", server.url)));
    for method in [Method::GET, Method::HEAD] {
        let redirect = server.anonymous(method.clone(), &play).send().unwrap();
        let stream =
            server.anonymous(method, redirect.headers()["location"].to_str().unwrap()).send().unwrap();
        assert_eq!((redirect.status().as_u16(), stream.status().as_u16()), (307, 200));
    }
}

#[test]
fn one_port_has_the_pages_the_metrics_and_problems_for_the_rest() {
    let server = Server::start();
    assert_eq!(server.get("/").headers()["content-type"], "text/html; charset=utf-8");
    for path in ["/healthz", "/readyz"] {
        assert_eq!(server.get(path).status(), 200);
    }
    let metrics = server.get("/metrics").text().unwrap();
    for name in ["process_resident_memory_bytes ", "ropewalk_raft_leader 1", "ropewalk_http_requests_total{"]
    {
        assert!(metrics.lines().any(|line| line.starts_with(name)), "{name}");
    }
    for path in ["/nowhere", "/assets/none.js", "/stream"] {
        problem(server.get(path), 404);
    }
    let stream = server.open_session(&server.upload(&media::base())).mp4_url;
    for path in ["/", "/readyz", &stream] {
        problem(server.request(Method::PUT, path).send().unwrap(), 405);
    }
}

#[test]
fn no_secret_reaches_the_log_or_the_metrics() {
    let mut server = Server::unstarted();
    server.env = vec![("ROPEWALK_LOG".into(), "trace".into()), ("ROPEWALK_LOG_FORMAT".into(), "json".into())];
    server.restart();
    let url = server.open_session(&server.upload(&media::base())).mp4_url;
    assert_eq!(server.get(&url).status(), 200);
    problem(server.get(&format!("{url}/nowhere")), 404);

    let ticket = url.split('/').nth(4).unwrap();
    let key = std::fs::read_to_string(server.data().join("cluster-key")).unwrap();
    let metrics = server.get("/metrics").text().unwrap();
    server.kill();
    let log = server.log();
    for secret in [ticket, &server.token, key.trim()] {
        assert!(secret.len() > 16 && !log.contains(secret) && !metrics.contains(secret), "{secret}");
    }
    let events: Vec<serde_json::Value> =
        log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(events.iter().any(|event| event["route"] == "/api/v1/sessions" && event["status"] == 201));
}
