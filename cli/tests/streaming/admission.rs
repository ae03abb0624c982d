//! Who is admitted, and for how long.

use std::io::Read;

use ropewalk_api::{Resource, Rope, Session, SessionState};
use serde_json::json;

use crate::common::{Server, json, media, problem, until};
use crate::{command, fetch, header, refreshed, reservations};

/// A server whose network has room for one viewer of its one rope.
pub fn narrow() -> (Server, Rope) {
    let server = Server::start_with(&["--network-rate", "14Mbit/s"]);
    let rope = server.upload(&media::sized(60, 8_000_000));
    (server, rope)
}

/// A session whose lease won't lapse however slowly the test runs.
pub fn held_session(server: &Server, rope: &Rope) -> Session {
    json(command(server, &server.open_session(rope), json!({"op": "pause"})), 200)
}

#[test]
fn a_refusal_names_what_ran_out_and_when_to_come_back() {
    let (server, rope) = narrow();
    held_session(&server, &rope);
    let refused = fetch(&server, &format!("/play/{}.mp4", rope.id), &[]);
    assert!(header(&refused, "retry-after").parse::<u32>().unwrap() > 0);
    assert_eq!(problem(refused, 503).resource, Some(Resource::Network));

    let server = Server::start_with(&["--memory", "32MiB"]);
    let rope = server.upload(&media::sized(60, 8_000_000));
    for class in ["guaranteed", "predictive"] {
        let refused = (0..20).find_map(|_| {
            let answer = server.try_open_session(&json!({"rope": rope.id, "class": class}));
            if answer.status() != 201 {
                return Some(answer);
            }
            // Or the first might lapse before the memory is full.
            command(&server, &json(answer, 201), json!({"op": "pause"}));
            None
        });
        assert_eq!(problem(refused.unwrap(), 503).resource, Some(Resource::Memory));
    }
}

#[test]
fn the_read_ahead_is_held_when_the_session_is_answered() {
    let (server, rope) = narrow();
    let session = held_session(&server, &rope);
    assert!(session.read_ahead_s >= 1.0 && session.buffered_s >= session.read_ahead_s, "{session:?}");
    let sought: Session = json(command(&server, &session, json!({"op": "seek", "to_s": 41})), 200);
    assert!(
        (38.0..=41.0).contains(&sought.position_s) && sought.buffered_s >= sought.read_ahead_s,
        "{sought:?}"
    );
    problem(command(&server, &session, json!({"op": "seek", "to_s": 61})), 400);
}

#[test]
fn a_pause_keeps_the_reservation_unless_it_gives_it_back() {
    let (server, rope) = narrow();
    let first = held_session(&server, &rope);
    assert_eq!(first.state, SessionState::Paused);
    problem(server.try_open_session(&json!({"rope": rope.id})), 503);

    let released: Session = json(command(&server, &first, json!({"op": "pause", "release": true})), 200);
    assert_eq!(released.state, SessionState::Released);
    let second = held_session(&server, &rope);
    problem(command(&server, &first, json!({"op": "resume"})), 503);
    command(&server, &second, json!({"op": "pause", "release": true}));
    assert_eq!(
        json::<Session>(command(&server, &first, json!({"op": "resume"})), 200).state,
        SessionState::Playing
    );
}

#[test]
fn a_lapsed_session_is_never_refused_and_comes_before_newcomers() {
    let (server, rope) = narrow();
    let first = server.open_session(&rope);
    until("the unread session lapses", || reservations(&server) == 0);
    let second = held_session(&server, &rope);

    // The network is promised to the second, so the first gets what is left of it.
    let mut response = fetch(&server, &first.mp4_url, &[("range", "bytes=1000000-")]);
    assert_eq!(response.status(), 206);
    response.read_exact(&mut vec![0; 100_000]).unwrap();
    assert_eq!(refreshed(&server, &first).state, SessionState::Released);

    std::thread::spawn(move || std::io::copy(&mut response, &mut std::io::sink()));
    command(&server, &second, json!({"op": "pause", "release": true}));
    problem(server.try_open_session(&json!({"rope": rope.id})), 503);
    assert_eq!(refreshed(&server, &first).state, SessionState::Playing);
}
