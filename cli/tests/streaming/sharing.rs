//! Viewers of one title, who share its blocks and its disk time.

use std::fs;
use std::io::Read;

use reqwest::Method;
use reqwest::blocking::Response;
use ropewalk_api::{Rope, Session, SessionState};
use serde_json::json;

use crate::common::{Server, cluster, json, media, problem, until};
use crate::{command, fetch, metric, refreshed, reservations};

/// A server with half as much memory as its one rope takes, none of which it has read, and the rope's MP4.
fn cramped() -> (Server, Rope, Vec<u8>) {
    let mut server = Server::start_with(&["--memory=32MiB"]);
    let rope = server.upload(&media::sized(60, 8_000_000));
    let whole = fs::read(server.download(&rope)).unwrap();
    server.restart();
    (server, rope, whole)
}

fn read_bytes(server: &Server) -> usize {
    metric(server, "ropewalk_cache_bytes_total", "miss") as usize
}

/// A session whose lease won't lapse however slowly the test runs, or `None` if it is refused.
fn try_held(server: &Server, request: serde_json::Value) -> Option<Session> {
    let opened = Some(server.try_open_session(&request)).filter(|response| response.status() != 503)?;
    Some(json(command(server, &json(opened, 201), json!({"op": "pause"})), 200))
}

fn end(server: &Server, session: &Session) {
    let ended = server.request(Method::DELETE, &format!("/api/v1/sessions/{}", session.id)).send().unwrap();
    assert_eq!(ended.status(), 204);
}

/// Sessions that share nothing, since each plays another stretch, until one is refused.
fn fill(server: &Server, rope: &Rope) -> Vec<Session> {
    let held = |end_s| try_held(server, json!({"rope": rope.id, "end_s": end_s}));
    let sessions: Vec<_> = (30..59).map_while(held).collect();
    assert!((1..29).contains(&sessions.len()), "{} were admitted", sessions.len());
    sessions
}

#[track_caller]
fn expect(response: &mut Response, bytes: &[u8]) {
    let mut received = vec![0; bytes.len()];
    response.read_exact(&mut received).unwrap();
    assert!(received == bytes, "the bytes differ");
}

fn from(server: &Server, session: &Session, offset: usize) -> Response {
    fetch(server, &session.mp4_url, &[("range", &format!("bytes={offset}-"))])
}

#[test]
fn a_class_that_opens_a_cold_title_together_is_all_admitted_and_fed_by_one_stream() {
    let (server, rope, whole) = cramped();
    let open = || try_held(&server, json!({"rope": rope.id})).expect("a viewer was refused");
    let class: Vec<_> = std::thread::scope(|scope| {
        Vec::from_iter((0..24).map(|_| scope.spawn(open))).into_iter().map(|it| it.join().unwrap()).collect()
    });
    assert_eq!(reservations(&server), 24);
    let mut responses: Vec<_> = class.iter().map(|session| from(&server, session, 0)).collect();
    // Players that are further ahead than this count as downloads, and get streams of their own.
    let watched = &whole[..whole.len() / 2];
    for step in watched.chunks(256 << 10) {
        responses.iter_mut().for_each(|response| expect(response, step));
    }
    assert!(read_bytes(&server) <= whole.len(), "{} bytes were read", read_bytes(&server));
    assert_eq!(cluster::metric(&server, "ropewalk_convoy_fall_outs_total"), 0.0);
}

#[test]
fn a_viewer_who_seeks_out_of_a_share_group_on_a_full_disk_waits_and_gets_the_next_reservation() {
    let (server, rope, whole) = cramped();
    let [first, second] = [(); 2].map(|()| try_held(&server, json!({"rope": rope.id})).unwrap());
    let others = fill(&server, &rope);

    let offset = whole.len() / 2;
    let mut response = from(&server, &second, offset);
    until("it has left its group", || cluster::metric(&server, "ropewalk_convoy_fall_outs_total") == 1.0);
    assert_eq!(refreshed(&server, &first).state, SessionState::Paused);
    assert_eq!(refreshed(&server, &second).state, SessionState::Released);

    // While it waits, a newcomer who needs no disk time is still welcome.
    assert!(try_held(&server, json!({"rope": rope.id})).is_some());
    end(&server, &others[0]);
    problem(server.try_open_session(&json!({"rope": rope.id, "end_s": 59})), 503);
    assert_eq!(refreshed(&server, &second).state, SessionState::Paused);
    expect(&mut response, &whole[offset..]);
}

#[test]
fn blocks_that_merely_happen_to_be_in_memory_admit_nobody() {
    let (server, rope, _) = cramped();
    let cold = fill(&server, &rope);
    cold.iter().for_each(|session| end(&server, session));
    let before = read_bytes(&server);
    assert_eq!(fill(&server, &rope).len(), cold.len());
    assert!(read_bytes(&server) - before < before / 2, "the openings were to be in memory");
}

#[test]
fn a_title_in_memory_takes_no_disk_time_and_outlasts_a_pass_over_the_library() {
    let server = Server::start_with(&["--memory=64MiB"]);
    let popular = server.upload(&media::sized(10, 2_000_000));
    let library = [(); 3].map(|()| server.upload(&media::sized(60, 8_000_000)));
    let whole = fs::read(server.download(&popular)).unwrap();
    server.download(&popular);
    assert!(read_bytes(&server) <= whole.len());
    library.iter().for_each(|rope| drop(server.download(rope)));

    let before = read_bytes(&server);
    let headroom = || server.cluster().nodes[0].disks[0].headroom;
    let (idle, open) =
        (headroom(), |class| try_held(&server, json!({"rope": popular.id, "class": class})).unwrap());
    let viewers: Vec<_> = ["predictive", "guaranteed"].repeat(50).into_iter().map(open).collect();
    assert_eq!((reservations(&server), headroom()), (100, idle));
    for session in &viewers[..2] {
        expect(&mut from(&server, session, 1_500_000), &whole[1_500_000..]);
        expect(&mut from(&server, session, 0), &whole);
    }
    assert_eq!(read_bytes(&server), before);
    viewers.iter().for_each(|session| end(&server, session));
    until("nothing is pinned", || metric(&server, "ropewalk_disk_pinned_bytes", "") == 0.0);
}

#[test]
fn a_response_goes_on_whichever_way_its_session_loses_and_regains_a_place_in_memory() {
    let server = Server::start();
    let rope = server.upload(&media::sized(60, 8_000_000));
    let whole = fs::read(server.download(&rope)).unwrap();
    let session = try_held(&server, json!({"rope": rope.id})).unwrap();
    let (release, resume) = (json!({"op": "pause", "release": true}), json!({"op": "resume"}));
    let (mut response, mut parts) = (from(&server, &session, 0), whole.chunks(whole.len() / 4 + 1));
    for orders in [&[][..], &[&release, &resume], &[&release], &[&resume]] {
        orders
            .iter()
            .for_each(|&order| drop(json::<Session>(command(&server, &session, order.clone()), 200)));
        expect(&mut response, parts.next().unwrap());
    }
}

#[test]
fn one_session_may_fetch_many_ranges_of_a_title_in_memory_at_once() {
    let server = Server::start();
    let rope = server.upload(&media::sized(60, 8_000_000));
    let (whole, session) = (fs::read(server.download(&rope)).unwrap(), server.open_session(&rope));
    std::thread::scope(|scope| {
        for start in (0..24).map(|number| number * 2_000_000) {
            let (server, session, wanted) = (&server, &session, &whole[start..start + 2_000_000]);
            let range = format!("bytes={start}-{}", start + wanted.len() - 1);
            scope.spawn(move || {
                (0..5)
                    .for_each(|_| expect(&mut fetch(server, &session.mp4_url, &[("range", &range)]), wanted))
            });
        }
    });
}

#[test]
fn viewers_who_come_seek_stop_and_leave_at_random_get_the_right_bytes_and_leave_nothing_booked() {
    let (server, rope, whole) = cramped();
    let watch = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..4 {
            let Some(session) = try_held(&server, json!({"rope": rope.id})) else { continue };
            let mut offset = 0;
            for _ in 0..random.usize(1..5) {
                let length = random.usize(1..6_000_000);
                expect(&mut from(&server, &session, offset), &whole[offset..offset + length]);
                offset = if random.bool() { offset + length } else { random.usize(..20_000_000) };
                let orders = [json!({"op": "pause", "release": true}), json!({"op": "speed", "speed": 2})];
                orders
                    .into_iter()
                    .filter(|_| random.u8(..8) == 0)
                    .for_each(|it| drop(command(&server, &session, it)));
            }
            end(&server, &session);
        }
    };
    std::thread::scope(|scope| (0..10).for_each(|seed| drop(scope.spawn(move || watch(seed)))));
    until("nothing is held", || {
        let held = ["ropewalk_disk_pinned_bytes", "ropewalk_disk_buffered_bytes", "ropewalk_sessions"];
        held.iter().all(|name| metric(&server, name, "") == 0.0)
    });
    assert!(!server.log().contains("panicked"));
}
