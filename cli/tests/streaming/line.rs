//! The waiting line.

use std::time::Duration;

use reqwest::Method;
use reqwest::blocking::Response;
use ropewalk_api::{LinePlace, Refusal, Resource, Rope, Session};
use serde_json::json;

use crate::admission::{held_session, narrow};
use crate::common::{Server, cluster, eventually, json, media};
use crate::{command, fetch, header};

fn ask(server: &Server, rope: &Rope, viewer: &str, token: Option<&str>) -> Response {
    let query = token.map(|token| format!("?line={token}")).unwrap_or_default();
    let request = server.request(Method::POST, &format!("/api/v1/sessions{query}"));
    request.header("user-agent", viewer).json(&json!({"rope": rope.id})).send().unwrap()
}

#[track_caller]
fn refused(answer: Response) -> LinePlace {
    assert!((1..=10).contains(&header(&answer, "retry-after").parse::<u32>().unwrap()));
    *json::<Refusal>(answer, 503).line.unwrap()
}

fn end(server: &Server, session: &Session) {
    let ended = server.request(Method::DELETE, &format!("/api/v1/sessions/{}", session.id)).send().unwrap();
    assert_eq!(ended.status(), 204);
}

/// Three viewers wait, each at one of `servers`. They get in one by one, however eager others are.
fn get_in_in_order(servers: &[&Server], rope: &Rope, mut playing: Session) {
    let server = |viewer: usize| servers[viewer % servers.len()];
    let ask =
        |viewer: usize, token: Option<&str>| ask(server(viewer), rope, &format!("viewer {viewer}"), token);
    let mut tokens: Vec<_> = (0..3).map(|viewer| refused(ask(viewer, None)).token).collect();
    for first in 0..3 {
        // A place is held for some seconds, which a busy machine may let pass. So all ask until they see each other.
        eventually("all are in their places", || {
            let mut place = |viewer: usize| {
                let line = refused(ask(viewer, Some(&tokens[viewer])));
                tokens[viewer] = line.token;
                line.place as usize + first == viewer + 1
            };
            (first..3).filter(|&viewer| !place(viewer)).count().eq(&0).then_some(())
        });
        end(servers[0], &playing);
        assert!(refused(ask(9 + first, None)).place > 1);
        (first + 1..3).rev().for_each(|viewer| drop(refused(ask(viewer, Some(&tokens[viewer])))));
        playing = json(ask(first, Some(&tokens[first])), 201);
        command(servers[0], &playing, json!({"op": "pause"}));
    }
}

#[test]
fn those_who_come_back_keep_their_order_and_nothing_is_written_to_raft() {
    let (server, rope) = narrow();
    let playing = held_session(&server, &rope);
    // They would count the refusals, in a batch.
    assert!(server.client(&["cluster", "set", "--viewing-records=off"]).output().unwrap().status.success());
    let proposals = cluster::metric(&server, "ropewalk_raft_proposals_total");
    get_in_in_order(&[&server], &rope, playing);
    assert_eq!(cluster::metric(&server, "ropewalk_raft_proposals_total"), proposals);
    assert!(cluster::metric(&server, "ropewalk_line_refusals_total") >= 6.0);
}

#[test]
fn a_cluster_has_one_line_whichever_member_is_asked() {
    let (server, rope) = narrow();
    let other = Server::join_as("coordinator", &server, &[]);
    cluster::await_members(&other, 1, 1);
    get_in_in_order(&[&server, &other], &rope, held_session(&server, &rope));
}

#[test]
fn a_token_outlasts_a_restart_and_is_no_use_when_altered_or_for_another_title() {
    let (mut server, rope) = narrow();
    let other = server.upload(&media::sized(30, 8_000_000));
    held_session(&server, &rope);
    let oldest = refused(ask(&server, &rope, "first", None)).token;
    server.restart();
    held_session(&server, &rope);

    let later = refused(ask(&server, &rope, "later", None)).token;
    let altered = format!("{}{}", if oldest.starts_with('A') { 'B' } else { 'A' }, &oldest[1..]);
    let long = "A".repeat(5000);
    for (rope_asked, token) in
        [(&rope, &*altered), (&other, &oldest), (&rope, "%00"), (&rope, ""), (&rope, &long)]
    {
        assert_eq!(refused(ask(&server, &rope, "later", Some(&later))).place, 1);
        assert!(refused(ask(&server, rope_asked, "forger", Some(token))).place > 1, "{token}");
    }
    assert_eq!(refused(ask(&server, &rope, "first", Some(&oldest))).place, 1);
}

#[test]
fn a_client_that_only_obeys_retry_after_gets_in() {
    let (server, rope) = narrow();
    let (playing, path) = (held_session(&server, &rope), format!("/play/{}.mp4", rope.id));
    let mut answer = fetch(&server, &path, &[("user-agent", "plain")]);
    assert_eq!(answer.status(), 503);
    let later = refused(ask(&server, &rope, "later", None)).token;
    end(&server, &playing);
    refused(ask(&server, &rope, "later", Some(&later)));
    while answer.status() == 503 {
        std::thread::sleep(Duration::from_secs(header(&answer, "retry-after").parse().unwrap()));
        answer = fetch(&server, &path, &[("user-agent", "plain")]);
    }
    assert_eq!(answer.status(), 307);
}

#[test]
fn a_full_disk_says_when_a_title_will_end_and_a_viewer_who_needs_only_memory_passes_the_line() {
    let server = Server::start_with(&["--drive-profile=2MB/s@1ms"]);
    let [clip, film, waited_for] =
        [(4, 400_000), (60, 8_000_000), (61, 8_000_000)].map(|it| server.upload(&media::sized(it.0, it.1)));
    server.download(&clip);
    let playing = held_session(&server, &film);
    let fastest = |viewer: &str, token: &str| {
        let request = server.request(Method::POST, &format!("/api/v1/sessions?line={token}"));
        request
            .header("user-agent", viewer)
            .json(&json!({"rope": waited_for.id, "speed": 4, "class": "guaranteed"}))
    };
    let refusal: Refusal = json(fastest("first", "").send().unwrap(), 503);
    let line = refusal.line.unwrap();
    assert_eq!(refusal.problem.resource, Some(Resource::DiskTime));
    assert!(line.wait_s.is_some_and(|wait_s| wait_s <= 61), "{line:?} beside {playing:?}");

    refused(fastest("first", &line.token).send().unwrap());
    assert_eq!(ask(&server, &clip, "second", None).status(), 201);
}
