//! Whose a session is, and for how long.

use std::io::Read;
use std::time::{Duration, Instant};

use reqwest::Method;

use crate::common::{Server, media, problem, until};
use crate::*;

/// The token of a new user with the viewer's role.
fn viewer(server: &Server, name: &str) -> String {
    let user = json!({"name": name, "role": "viewer"});
    json::<Value>(send(server, Method::POST, "/api/v1/users", user), 201);
    let token = send(server, Method::POST, "/api/v1/tokens", json!({"name": "test", "user": name}));
    json::<Value>(token, 201)["secret"].as_str().unwrap().into()
}

fn open_as(server: &Server, token: &str, request: Value) -> Response {
    server.anonymous(Method::POST, "/api/v1/sessions").bearer_auth(token).json(&request).send().unwrap()
}

fn set(server: &Server, settings: Value) {
    json::<Value>(send(server, Method::PATCH, "/api/v1/cluster/settings", settings), 200);
}

#[test]
fn withdrawing_access_ends_open_sessions_and_their_tickets_for_good() {
    let mut server = Server::start();
    let rope = server.upload(&media::sized(60, 8_000_000));
    let url = header(&fetch(&server, &format!("/play/{}.mp4", rope.id)), "location");
    let (mut watching, own) = (fetch(&server, &url), held(&server, &rope));
    send(&server, Method::PATCH, &format!("/api/v1/ropes/{}", rope.id), json!({"public": false}));
    until("the session has ended", || metric(&server, "ropewalk_sessions_withdrawn_total", "") == 1.0);
    assert!(watching.read_to_end(&mut Vec::new()).is_err());
    problem(fetch(&server, &url), 403);
    bytes(&server, &own.hls_url);

    server.restart();
    problem(fetch(&server, &url), 403);
    bytes(&server, &own.hls_url);
    let ticket = url.split('/').nth_back(1).unwrap();
    assert!(!server.log().contains(ticket));
}

#[test]
fn only_its_holder_and_admins_control_a_session_and_only_editors_play_old_versions() {
    let server = Server::start();
    let rope = server.upload(&media::base());
    let (holder, other) = (viewer(&server, "holder"), viewer(&server, "other"));
    let session: Session = json(open_as(&server, &holder, json!({"rope": rope.id})), 201);
    let path = format!("/api/v1/sessions/{}", session.id);
    for method in [Method::GET, Method::DELETE] {
        problem(server.anonymous(method.clone(), &path).send().unwrap(), 404);
        problem(server.anonymous(method, &path).bearer_auth(&other).send().unwrap(), 404);
    }
    assert_eq!(server.anonymous(Method::GET, &path).bearer_auth(&holder).send().unwrap().status(), 200);
    stop(&server, &session);

    crate::extras::add_subtitles(&server, &rope);
    let at = |version| json!({"rope": rope.id, "version": version});
    problem(open_as(&server, &holder, at(1)), 403);
    assert_eq!(open_as(&server, &holder, at(2)).status(), 201);
    problem(server.try_open_session(&at(3)), 404);
    let old: Session = json(server.try_open_session(&at(1)), 201);
    assert!(old.version == 1 && !text(&server, &old.hls_url).contains("SUBTITLES"));
}

#[test]
fn a_user_has_only_so_many_sessions() {
    let server = Server::start();
    let rope = server.upload(&media::base());
    set(&server, json!({"sessions_per_user": 2, "sessions_per_address": 1}));
    let sessions = [held(&server, &rope), held(&server, &rope)];
    problem(server.try_open_session(&json!({"rope": rope.id})), 429);
    assert_eq!(open_as(&server, &viewer(&server, "other"), json!({"rope": rope.id})).status(), 201);
    for _ in 0..2 {
        assert_eq!(fetch(&server, &format!("/play/{}.m3u8", rope.id)).status(), 307, "loopback is exempt");
    }
    // One that gave its reservation back plays on, but takes none beyond the limit.
    command(&server, &sessions[0], json!({"op": "pause", "release": true}));
    held(&server, &rope);
    bytes(&server, &segments(&server, &sessions[0].hls_url, 1)[0]);
    problem(command(&server, &sessions[0], json!({"op": "resume"})), 429);
}

#[test]
fn a_ticket_expires_when_unused_and_never_under_a_viewer_even_across_a_restart() {
    let mut server = Server::start();
    let rope = server.upload(&media::base());
    // A ticket is sure to last for half the setting. A machine too busy to use it that often proves
    // nothing, and tries again with more time.
    let is_proven = |idle_s: u64| {
        set(&server, json!({"ticket_idle_s": idle_s}));
        let mut used = Instant::now();
        let (watched, unused) = (server.open_session(&rope), server.open_session(&rope));
        let mut use_in_time = |server: &Server, url: &str| {
            let (asked, status) = (Instant::now(), fetch(server, url).status());
            let in_time = std::mem::replace(&mut used, asked).elapsed().as_secs() < idle_s / 2;
            assert!(status == 200 || !in_time, "{status}");
            status == 200
        };
        // Asking would use the other ticket, so the test can only watch the clock.
        let opened = Instant::now();
        while opened.elapsed().as_secs() < idle_s + 3 {
            if !use_in_time(&server, &beside(&watched.hls_url, "t1-0.m4s")) {
                return false;
            }
            std::thread::sleep(Duration::from_millis(250));
        }
        problem(fetch(&server, &unused.hls_url), 403);
        server.restart();
        let survived = use_in_time(&server, &watched.hls_url);
        problem(fetch(&server, &unused.hls_url), 403);
        survived
    };
    assert!([12, 60].into_iter().any(is_proven));
}
